"""Lines that are cut into columns, many at a time, give the rows that they give one by one."""

import pytest

from agepop.tables import splitting

ODD_LINES = ["", ",,", " , ,", ",5,", "1,2", "1,2,3,4", ' "a, b",2,3', '"a" ,2,3', '"a\nb",2,3']


@pytest.mark.parametrize("delimiter", [",", ";", splitting.SPACE, splitting.GAP])
@pytest.mark.parametrize("size", [1, 2, 3, 100])
def test_the_size_of_a_chunk_changes_no_row(monkeypatch, delimiter, size):
    monkeypatch.setattr(splitting, "_CHUNK", size)
    for odd in [*ODD_LINES, "1,2\n3,4,5,6", "85 and over,2,3"]:
        lines = f"x,y,z\n{odd}\n0,1 ,2\n3,4,5\n{odd}".replace(",", delimiter).split("\n")
        chunks = splitting.chunks_of(iter(lines), delimiter, "life.csv")
        found = [(n, [*cells]) for chunk in chunks for n, cells in chunk.rows()]
        assert found == [(n, [*cells]) for n, cells in splitting.split(lines, delimiter)]
        assert (odd.count("\n") + 4, ["3", "4", "5"]) in found
