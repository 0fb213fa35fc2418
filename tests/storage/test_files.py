import csv
import errno
import os

import pytest

from agepop import ModelError, storage

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permissions")


def write(path, content, then=None):
    with storage.replacing(path) as file:
        file.write(content)
        if then:
            raise then


@pytest.mark.parametrize(
    ("accident", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left on device"), ModelError),
    ],
)
def test_an_interrupted_write_leaves_the_old_file_and_no_draft(tmp_path, accident, raised):
    write(tmp_path / "a", b"old")
    with pytest.raises(raised):
        write(tmp_path / "a", b"new", then=accident)
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_checking_a_path_leaves_nothing_behind(tmp_path):
    storage.check_writable(tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "reason"),
    [(".", "it is a folder"), ("absent/a.h5", "there is no folder"), ("x" * 300, "")],
)
def test_an_unwritable_path_is_refused_with_its_reason(tmp_path, name, reason):
    with pytest.raises(ModelError, match=f"Cannot write .*{reason}"):
        storage.check_writable(tmp_path / name)


@posix_only
def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ModelError, match="not an ordinary file"):
        write(tmp_path / "pipe", b"new")


@posix_only
def test_writing_through_a_link_keeps_the_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write(link, b"new")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o600)


def test_csv_keeps_every_digit_and_no_heading_is_a_formula(tmp_path):
    storage.write_csv(tmp_path / "a.csv", {"t": [0, 1], "μ, x": [1 / 3, 1e-300], "=1": [2, 3]})
    header, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8").splitlines())
    assert header == ["t", "μ, x", "'=1"]
    assert [[float(cell) for cell in row] for row in rows] == [[0, 1 / 3, 2], [1, 1e-300, 3]]
