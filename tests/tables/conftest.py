import pytest

from agepop.tables import Table, read_table


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as life.csv, and read it as a table with the given keys."""

    def save_and_read(content, *, max_age=None, **keys):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "life.csv").write_bytes(data)
        return read_table(Table("life.csv", **keys), folder=tmp_path, max_age=max_age)

    return save_and_read
