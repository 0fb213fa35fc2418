"""Everything that a command prints. Users' text stays text: never markup, never control codes."""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TextIO

from rich.console import Console
from rich.text import Text

from agepop.errors import AgepopWarning

_PATIENCE = 0.5  # seconds of work before a progress bar appears


def say(text: str, style: str = "") -> None:
    _print(Text(_printable(text, sys.stdout), style), sys.stdout)


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def say_columns(rows: Sequence[tuple[str, str]], *, indent: int = 0, right: bool = False) -> None:
    """Print names and values, with the values lined up on their left or their right."""
    names, values = (max((len(row[i]) for row in rows), default=0) for i in (0, 1))
    for name, value in rows:
        say(f"{'':{indent}}{name:{names}}  {value.rjust(values) if right else value}".rstrip())


def say_verbatim(text: str) -> None:
    """Print a file's text, so that redirecting it to a file gives the file."""
    if sys.stdout.isatty():
        say(text.rstrip("\n"))
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)


def complain(kind: str, text: str) -> None:
    """Print an "error" or a "warning" to standard error."""
    label = (f"{kind}: ", "bold red" if kind == "error" else "bold yellow")
    _print(Text.assemble(label, _printable(text, sys.stderr)), sys.stderr)


@contextmanager
def tidy_warnings() -> Iterator[None]:
    """Print each warning once, as one line without its place in the source."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        line = " ".join(str(message).split())
        if line not in seen:
            seen.add(line)
            complain("warning", line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AgepopWarning)
        warnings.showwarning = show
        yield


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that takes the fraction done, or None where there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return

    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=1.0)
    began = time.monotonic()

    def report(fraction: float) -> None:
        bar.update(task, completed=fraction)
        if not bar.live.is_started and fraction < 1 and time.monotonic() - began >= _PATIENCE:
            shown.enter_context(bar)

    with ExitStack() as shown:
        yield report


def _print(text: Text, stream: TextIO) -> None:
    Console(file=stream, highlight=False, soft_wrap=True).print(text)


def _printable(text: str, stream: TextIO) -> str:
    """Spell out control codes, and characters that the stream's encoding lacks."""
    lines = text.replace("\r\n", "\n")
    safe = "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in lines)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return safe.encode(encoding, "backslashreplace").decode(encoding)
