"""`agepop equilibria`."""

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


def equilibria(
    name: ModelName,
    settings: Settings = None,
    frozen: Frozen = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Find the states in which nothing changes, and whether they are stable."""
    from agepop.analysis import steady

    model = load(name, settings, frozen)
    outputs = Outputs(output or default_output(name, "equilibria"), plot, csv, force)
    outputs.check(model)
    with terminal.progress_bar("Searching") as progress:
        found = steady.equilibria(model, progress=progress)
    outputs.deliver(found, as_json)
