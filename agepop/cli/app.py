"""The commands put together, and what an error turns into."""

from collections.abc import Sequence
from typing import Annotated

import typer

from agepop import __version__
from agepop.cli import (
    bifurcations,
    check,
    compare,
    cycle,
    demography,
    equilibria,
    max_yield,
    models,
    plot,
    reduce,
    run,
    sweep,
    terminal,
)
from agepop.errors import AgepopError, SolverError

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("run")(run.run)
app.command("compare")(compare.compare)
app.command("sweep")(sweep.sweep)
app.command("reduce")(reduce.reduce)
app.command("cycle")(cycle.cycle)
app.command("bifurcations")(bifurcations.bifurcations)
app.command("boundaries")(bifurcations.boundaries)
app.command("equilibria")(equilibria.equilibria)
app.command("demography")(demography.demography)
app.command("max-yield")(max_yield.max_yield)
app.command("list")(models.list_models)
app.command("show")(models.show)
app.command("new")(models.new)
app.command("check")(check.check)
app.command("plot")(plot.plot)


def _print_version(asked: bool) -> None:
    if asked:
        terminal.say(f"agepop {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Age-structured population models, solved as accurately as you ask.

    Exit status: 0 done, 1 the computation failed, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default the process's own, and return its exit status."""
    try:
        with terminal.tidy_warnings():
            app(arguments, prog_name="agepop")
    except SystemExit as stop:
        return int(stop.code or 0)
    except AgepopError as error:
        terminal.complain("error", str(error))
        return FAILED if isinstance(error, SolverError) else BAD_INPUT
    except MemoryError:
        terminal.complain("error", "Out of memory. Ask for fewer outputs or a looser tolerance.")
        return FAILED
    return 0
