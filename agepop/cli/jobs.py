"""What the commands that compute a result share: their last options, and their first steps."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agepop.cli import arguments
from agepop.cli.outputs import Outputs, default_output

if TYPE_CHECKING:
    from agepop import Model

Command = Callable[..., object]


@dataclass(frozen=True)
class Job:
    """A model with its parameters set, and outputs that are known to be writable."""

    model: Model
    outputs: Outputs


@dataclass(frozen=True)
class DataJob:
    """The same for a command that reads a table and no model."""

    data: Path
    outputs: Outputs


def _option(name: str, annotation: object, default: object = None) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, annotation=annotation, default=default)


_MODEL = _option("name", arguments.ModelName, inspect.Parameter.empty)
_DATA = _option("data", arguments.Data, inspect.Parameter.empty)
_SET = _option("settings", arguments.Settings)
_FROZEN = _option("frozen", arguments.Frozen)
_OUTPUTS = (
    _option("output", arguments.Output),
    _option("plot", arguments.PlotFile),
    _option("csv", arguments.CsvFile),
    _option("as_json", arguments.AsJson, False),
    _option("force", arguments.Force, False),
)


def on_model(function: Command) -> Command:
    """Make a command of a function whose first parameter is a `Job`, and the rest its options."""
    return _command(function, _model_job, _MODEL, _SET)


def on_steady_model(function: Command) -> Command:
    """The same, with `--frozen`, for an analysis of rates that do not depend on time."""
    return _command(function, _model_job, _MODEL, _SET, _FROZEN)


def on_data(function: Command) -> Command:
    """The same for a function that takes a `DataJob`."""
    return _command(function, _data_job, _DATA)


def _model_job(
    command: str, name: str, settings: list[str] | None, frozen: float | None = None, **files: Any
) -> Job:
    model = arguments.load(name, settings, frozen)
    outputs = _outputs(default_output(name, command), **files)
    outputs.check(model)
    return Job(model, outputs)


def _data_job(command: str, data: Path, **files: Any) -> DataJob:
    outputs = _outputs(default_output(data.stem, command), **files)
    outputs.check(None, data=data)
    return DataJob(data, outputs)


def _outputs(default: Path, output: Path | None, **others: Any) -> Outputs:
    return Outputs(output or default, **others)


def _command(
    function: Command,
    prepare: Callable[..., object],
    subject: inspect.Parameter,
    *shared: inspect.Parameter,
) -> Command:
    """Typer reads a signature, so make one: the subject, the function's options, the shared."""
    _, *rest = inspect.signature(function, eval_str=True).parameters.values()
    own = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in rest]
    parameters = [subject, *own, *shared, *_OUTPUTS]

    def command(**given: Any) -> None:
        options = {parameter.name: given.pop(parameter.name) for parameter in own}
        function(prepare(function.__name__.replace("_", "-"), **given), **options)

    command.__doc__ = function.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(command)["__signature__"] = inspect.Signature(parameters)
    return command
