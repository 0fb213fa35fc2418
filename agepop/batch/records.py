"""Where answers go as they arrive: into memory, or into a file."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from agepop import storage
from agepop.batch.outcomes import JOURNAL, NOTES, STATE, Outcomes
from agepop.batch.workers.tasks import Answer, BadJob
from agepop.errors import ModelError
from agepop.simulation.request import MAX_VALUES
from agepop.storage import PathLike
from agepop.storage.incremental import Blank, IncrementalFile
from agepop.types import Floats, Integers

_TEXT = f"{JOURNAL}/text"
_FIRST_JOURNAL = 2**16  # bytes
_LONGEST_NOTE = 2000


class InMemory:
    """Fills in the arrays of `result`. A measure may bring new names at any point."""

    def __init__(self, result: Outcomes, names: Sequence[str]) -> None:
        self.result, self._rows = result, names
        self._names = list(result.names)
        self._add([name for name in names if name not in result])

    def record(self, answers: Sequence[Answer]) -> None:
        """A point is marked last, so that one cut short by a kill or a power cut is done again."""
        columns = self._numbers(answers) if self.result.t is None else self._series(answers)
        self._note({a.task: a.note[:_LONGEST_NOTE] for a in answers if a.note})
        points = np.array([answer.task for answer in answers])
        for part in _consecutive(points):
            for name, column in columns.items():
                self._put(name, int(points[part.start]), column[part])
        self._mark(points, np.array([answer.status for answer in answers], np.int8))

    def _numbers(self, answers: Sequence[Answer]) -> dict[str, Floats]:
        """A measure answers with numbers by name."""
        values = [answer.value or {} for answer in answers]
        names = dict.fromkeys(name for value in values for name in value)
        if new := [self._checked(name) for name in names if name not in self._names]:
            self._add(new)
        return {name: np.array([x.get(name, np.nan) for x in values]) for name in self._names}

    def _series(self, answers: Sequence[Answer]) -> dict[str, Floats]:
        """A run answers with a row for each series, unless its worker died."""
        blank = np.broadcast_to(np.nan, (len(self._rows), len(self.result.axes["t"])))
        values = np.stack([blank if a.value is None else a.value for a in answers], axis=1)
        return dict(zip(self._rows, values, strict=True))

    def finish(self) -> Outcomes:
        self.result.status = "complete"
        return self.result

    def close(self) -> None:
        """Let go of any file."""

    def _add(self, names: Sequence[str]) -> None:
        self._names += names
        shape = tuple(map(len, self.result.axes.values()))
        if (count := len(self._names) * np.prod(shape, dtype=float)) > MAX_VALUES:
            raise ModelError(
                f"the {self.result.KIND} would hold {count:,.0f} values in memory. "
                "Write it to a file with out, or keep fewer series or times."
            )
        self.result.arrays |= {name: np.full(shape, np.nan) for name in names}

    def _note(self, notes: dict[int, str]) -> None:
        self.result.notes |= notes

    def _put(self, name: str, first: int, rows: Floats) -> None:
        self.result.arrays[name].reshape(-1, *rows.shape[1:])[first : first + len(rows)] = rows

    def _mark(self, points: Integers, states: NDArray[np.int8]) -> None:
        self.result.states.flat[points] = states

    def _checked(self, name: object) -> str:
        plain = isinstance(name, str) and name.isprintable() and "/" not in name
        if (
            not plain
            or name in ("", ".", "t", *self.result.axes)
            or str(name).startswith("agepop.")
        ):
            raise BadJob(
                f"measure returned a number called {name!r:.40}. Give it another name: "
                "a text without a slash, other than t and the swept parameters."
            )
        return str(name)


class InFile(InMemory):
    """Until the end, notes are lines of JSON in a journal, as HDF5's strings cannot be patched."""

    def __init__(
        self, result: Outcomes, names: Sequence[str], path: PathLike, resumed: bool
    ) -> None:
        self.result, self._rows, self._path = result, names, path
        self._file = IncrementalFile(path)
        self._names = list(result.names if resumed else names)
        if resumed:
            result.arrays.clear()  # which frees the copy that they are mapped from
            self._file.open()
            self._empty_journal()
        else:
            blanks = {name: Blank(tuple(result.axes)) for name in names}
            self._file.create(result.to_document(), blanks | self._new_journal())

    def finish(self) -> Outcomes:
        groups = {NOTES: self.result.notes_group(), JOURNAL: None}
        self._file.revise(groups=groups, attrs={"status": "complete"}, last=True)
        return self.result.from_document(storage.read(self._path, mapped=True))

    def close(self) -> None:
        self._file.close()

    def _add(self, names: Sequence[str]) -> None:
        self._file.revise(blanks={name: Blank(tuple(self.result.axes)) for name in names})
        self._names += names

    def _note(self, notes: dict[int, str]) -> None:
        super()._note(notes)
        text = "".join(f"{json.dumps(item)}\n" for item in notes.items()).encode()
        if self._written + len(text) > self._room:
            self._empty_journal()
        elif text:
            self._file.put(_TEXT, self._written, np.frombuffer(text, np.uint8))
            self._written += len(text)

    def _empty_journal(self) -> None:
        groups = {NOTES: self.result.notes_group(), JOURNAL: None}
        self._file.revise(groups=groups, blanks=self._new_journal())

    def _new_journal(self) -> dict[str, Blank]:
        """Each is larger than all before it, so that few are needed."""
        self._written = 0
        self._room = _FIRST_JOURNAL + 4 * sum(map(len, self.result.notes.values()))
        return {_TEXT: Blank(("byte",), np.uint8(0), self._room)}

    def _put(self, name: str, first: int, rows: Floats) -> None:
        self._file.put(name, first * rows[0].size, rows)

    def _mark(self, points: Integers, states: NDArray[np.int8]) -> None:
        self._file.sync()
        for part in _consecutive(points):
            self._file.put(STATE, int(points[part.start]), states[part])
        super()._mark(points, states)


def _consecutive(points: Integers) -> Iterator[slice]:
    gaps = np.flatnonzero(np.diff(points) != 1) + 1
    return itertools.starmap(slice, itertools.pairwise([0, *gaps.tolist(), len(points)]))
