"""Writing a file so that a crash leaves the old one or the new one, never a broken one."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from agepop.errors import ModelError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise ModelError now if `replacing(path)` would be refused after the work is done."""
    with explaining(path):
        draft = _draft_beside(_target(path))
        draft.touch(exist_ok=False)
        draft.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, which takes its place if the block ends without an error."""
    with explaining(path):
        target = _target(path)
        draft = _draft_beside(target)
        try:
            with draft.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):  # there is no old file, or the disk keeps no permissions
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def resolved(path: PathLike) -> Path:
    """Return the file that `path` stands for, past `~` and links."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _target(path: PathLike) -> Path:
    target = resolved(path)
    if target.is_dir():
        problem = "it is a folder. Give the name of a file"
    elif not target.parent.is_dir():
        problem = f"there is no folder {Path(path).parent}. Create it, or choose another place"
    elif target.exists() and not target.is_file():
        problem = "it is not an ordinary file. Choose another name"
    elif target.exists() and not os.access(target, os.W_OK):
        problem = "it is read-only. Choose another name"
    else:
        return target
    raise ModelError(f"Cannot write {path}: {problem}.")


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.part")


@contextmanager
def explaining(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write into a ModelError."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise ModelError(f"Cannot write {path}: {reason}. Choose another place.") from error
