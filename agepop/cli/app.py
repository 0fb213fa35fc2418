"""The commands put together, and what an error turns into."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from agepop import __version__
from agepop.cli import (
    chaos,
    counts,
    forecast,
    harvest,
    models,
    plot,
    solving,
    species,
    stability,
    terminal,
)
from agepop.cli.arguments import Command
from agepop.cli.stopping import notes
from agepop.errors import AgepopError, ModelError, SolverError

FAILED, BAD_INPUT = 1, 2


def _commands(*modules: ModuleType) -> dict[str, Command]:
    """The functions in these modules that `takes` has made commands, in their order."""
    return {
        name.rstrip("_").replace("_", "-"): function
        for module in modules
        for name, function in vars(module).items()
        if inspect.isfunction(function) and hasattr(function, "__signature__")
    }


GROUPS = {
    "Models and results": _commands(models, plot),
    "Solving": _commands(solving),
    "Growth and stability": _commands(stability, chaos),
    "Harvest": _commands(harvest),
    "Species together": _commands(species),
    "Counts": _commands(counts, forecast),
}
COMMANDS = {name: command for group in GROUPS.values() for name, command in group.items()}


class _Program(TyperGroup):
    """Lists the commands by group, and reports a mistake in usage like any other bad input."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for title, group in GROUPS.items():
            rows = [(name.ljust(width), purpose(name)) for name in group]
            with formatter.section(title):
                formatter.write_dl(rows)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args:  # which prints the help
            return super().parse_args(ctx, args)
        with _as_bad_input(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _as_bad_input(ctx):
            return super().invoke(ctx)


def purpose(name: str) -> str:
    """The first line of a command's help."""
    return (inspect.getdoc(COMMANDS[name]) or "").partition("\n")[0]


@contextmanager
def _as_bad_input(ctx: Any) -> Iterator[None]:
    usage_error: Any = typer.BadParameter.__base__  # Typer has no public name for it
    try:
        yield
    except usage_error as error:
        command = " ".join(filter(None, ["agepop", ctx.invoked_subcommand]))
        message = error.format_message()
        stop = "" if message.endswith((".", "?")) else "."
        raise ModelError(f"{message}{stop} See `{command} --help`.") from None


app = typer.Typer(
    cls=_Program,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name, _command in COMMANDS.items():
    app.command(_name)(_command)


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

    Exit status: 0 done, 1 the computation failed, 2 bad input, 130 interrupted.
    """


def execute(arguments: Sequence[str] | None) -> int:
    """Run one command and return its exit status."""
    try:
        with terminal.tidy_warnings():
            app(arguments, prog_name="agepop")
    except SystemExit as stop:
        cause = stop.__context__ and stop.__context__.__cause__
        if isinstance(cause, KeyboardInterrupt):  # which Typer has made an exit
            raise cause from None
        return int(stop.code or 0)
    except AgepopError as error:
        terminal.complain("error", " ".join([str(error), *notes(error)]))
        return FAILED if isinstance(error, SolverError) else BAD_INPUT
    except MemoryError:
        terminal.complain("error", "Out of memory. Ask for fewer outputs or a looser tolerance.")
        return FAILED
    return 0
