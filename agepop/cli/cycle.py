"""`agepop cycle`."""

from agepop.cli import terminal
from agepop.cli.arguments import (
    AsJson,
    CsvFile,
    Force,
    Frozen,
    ModelName,
    Output,
    PlotFile,
    Settings,
    load,
)
from agepop.cli.outputs import Outputs, default_output


def cycle(
    name: ModelName,
    settings: Settings = None,
    frozen: Frozen = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Find the cycle that a model reaches: its period, ranges and Floquet multipliers."""
    from agepop.analysis import cycles

    model = load(name, settings, frozen)
    outputs = Outputs(output or default_output(name, "cycle"), plot, csv, force)
    outputs.check(model)
    with terminal.progress_bar("Following the orbit") as progress:
        found = cycles.cycle(model, progress=progress)
    outputs.deliver(found, as_json)
