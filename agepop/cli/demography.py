"""`agepop demography`."""

from pathlib import Path
from typing import Annotated

import typer

import agepop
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
from agepop.errors import ModelError

Population = Annotated[
    str | None, typer.Option(metavar="X", help="By default the only one that renews itself.")
]
At = Annotated[
    int | None,
    typer.Option(metavar="N", help="Hold the rates at number N of `agepop equilibria`, from 0."),
]
Leslie = Annotated[
    tuple[float, Path] | None,
    typer.Option(metavar="STEP FILE", help="Write the Leslie matrix for this step as CSV."),
]


def demography(
    name: ModelName,
    settings: Settings = None,
    population: Population = None,
    at: At = None,
    frozen: Frozen = None,
    leslie: Leslie = None,
    output: Output = None,
    plot: PlotFile = None,
    csv: CsvFile = None,
    as_json: AsJson = False,
    force: Force = False,
) -> None:
    """Give a population's growth rate, life table, stable ages and sensitivities."""
    from agepop import storage
    from agepop.analysis.demography import demography as analyse

    model = load(name, settings, frozen)
    outputs = Outputs(output or default_output(name, "demography"), plot, csv, force)
    outputs.check(model)
    if leslie:
        Outputs(outputs.result, plot, leslie[1], force).check(model)
        if csv and storage.resolved(csv) == storage.resolved(leslie[1]):
            raise ModelError(f"{csv} is named for two outputs. Give each its own name.")
    found = analyse(model, population, None if at is None else _equilibrium(model, at))
    if leslie:
        step, path = leslie
        columns = enumerate(found.leslie(step).T)
        storage.write_csv(path, {f"{k * step:.10g}": column for k, column in columns})
    outputs.deliver(found, as_json)
    if leslie and not as_json:
        terminal.say(f"Wrote the Leslie matrix to {leslie[1]}")


def _equilibrium(model: agepop.Model, number: int) -> object:
    from agepop.analysis.steady import equilibria

    found = equilibria(model)
    if not 0 <= number < len(found):
        raise ModelError(
            f"--at {number}: the model has {len(found)} equilibria, numbered from 0. "
            "`agepop equilibria` lists them."
        )
    return found[number]
