"""Draw error against time."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.race import Race
from benchmarks.timing import Run

_STYLES = [("#0072B2", "o-"), ("#56B4E9", "o--"), ("#000000", "s-")]
_STYLES += [("#D55E00", "^-"), ("#E69F00", "v-"), ("#009E73", "D-")]


def _front(runs: list[Run]) -> list[Run]:
    """The runs that are more accurate than every faster one."""
    front: list[Run] = []
    for run in sorted(runs, key=lambda run: run.seconds):
        if run.error < (front[-1].error if front else 1):
            front.append(run)
    return front


def draw(race: Race, path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for panel, (title, solvers) in zip(panels.flat, race.items(), strict=True):
        for (name, runs), (colour, style) in zip(solvers.items(), _STYLES, strict=False):
            front = _front(runs)
            seconds, errors = [run.seconds for run in front], [run.error for run in front]
            panel.loglog(seconds, errors, style, color=colour, label=name, markersize=3)
        panel.set(title=title, xlabel="CPU seconds", ylabel="relative error", ylim=(1e-11, 1))
        panel.grid(alpha=0.3)
        panel.label_outer()
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)
