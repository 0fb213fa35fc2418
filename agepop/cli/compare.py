"""`agepop compare`."""

import agepop
from agepop.cli import terminal
from agepop.cli.arguments import (
    AsJson,
    Cells,
    CsvFile,
    Every,
    Force,
    ModelName,
    Output,
    PlotFile,
    Rtol,
    Settings,
    Until,
    load,
)
from agepop.cli.outputs import Outputs, default_output


def compare(
    name: ModelName,
    settings: Settings = None,
    until: Until = None,
    every: Every = None,
    rtol: Rtol = None,
    cells: Cells = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Solve a model by every method, and show their differences and times."""
    model = load(name, settings)
    outputs = Outputs(output or default_output(name, "compare"), plot, csv, force)
    outputs.check(model)
    with terminal.progress_bar("Comparing") as progress:
        comparison = agepop.compare(
            model, until=until, every=every, rtol=rtol, cells=cells, progress=progress
        )
    outputs.deliver(comparison, as_json)
