"""The files that commands write."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from agepop.cli import summary, terminal
from agepop.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from agepop import Model, Result
    from agepop.simulation.finding import Finding

_INPUT = "is one of the model's own files. Choose another name, or replace it with --force."
_TWICE = "is named for two outputs. Give each its own name."


@dataclass(frozen=True)
class Outputs:
    """Where a result goes: its HDF5 file, and if asked for a figure and a CSV file."""

    result: Path
    figure: Path | None
    csv: Path | None
    force: bool

    def check(self, model: Model) -> None:
        """Refuse, before the work starts, whatever would be refused or regretted after it."""
        from agepop import plot, storage

        taken = {} if self.force else dict.fromkeys(map(storage.resolved, _inputs(model)), _INPUT)
        for path in filter(None, (self.result, self.figure, self.csv)):
            storage.check_writable(path)
            if problem := taken.get(storage.resolved(path)):
                raise ModelError(f"{path} {problem}")
            taken[storage.resolved(path)] = _TWICE
        storage.check_replaceable(self.result, force=self.force)
        if self.figure:
            plot.check_figure_path(self.figure)

    def deliver(self, result: Result | Finding, as_json: bool, *, saved: bool = False) -> None:
        """Write the files, but for a result that is `saved` already, and print the summary."""
        if not saved:
            result.save(self.result, force=self.force)
        written = self._write(result)
        if as_json:
            terminal.say_json({**summary.as_json(result), "files": written})
            return
        summary.say_summary(result)
        what = "Wrote" if result.complete else "Saved the partial result in"
        terminal.say(f"{what} {', '.join(written.values())}")

    def _write(self, run: Result | Finding) -> dict[str, str]:
        """Write the other files, and return all the paths by what they hold."""
        written = {"result": str(self.result)}
        if self.csv:
            run.to_csv(self.csv)
            written["csv"] = str(self.csv)
        if self.figure and (run.complete or len(getattr(run, "t", ()))):
            write_figure(run.plot(), self.figure)
            written["plot"] = str(self.figure)
        return written


def default_output(model: str, command: str = "") -> Path:
    """MODEL.h5 for a run, and MODEL-COMMAND.h5 for anything else, in the current folder."""
    return Path("-".join(filter(None, [Path(model).name.removesuffix(".toml"), command])) + ".h5")


def write_figure(figure: Figure, path: Path) -> None:
    from agepop import plot, storage

    with storage.replacing(path) as file:
        plot.save_figure(figure, file, plot.check_figure_path(path))


def _inputs(model: Model) -> list[Path]:
    """Return the model's file and those of its tables."""
    tables = [(model.folder or Path()) / t.file for t in model.tables.values() if t.file]
    return [model.source, *tables] if model.source else tables
