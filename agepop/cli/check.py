"""`agepop check`."""

from __future__ import annotations

import agepop
from agepop.cli import summary, terminal
from agepop.cli.arguments import ModelOrResult, Settings, is_result, load

_INSTANT = 1e-6  # of the model's own run, or of its unit of time if it states no end


def check(name: ModelOrResult, settings: Settings = None) -> None:
    """Look for mistakes in a model, or damage in a result.

    A model's first instant is solved too. Nothing is written.
    """
    if is_result(name) and not settings:
        terminal.say(f"{name} is an intact result. Its status: {agepop.read(name).status}")
        return
    model = load(name, settings)
    start, until = model.run.start, model.run.until
    if until is not None:
        model.check_span(start, until)
    instant = _INSTANT * (1 if until is None else until - start)
    trial = agepop.simulate(model, times=[start, start + instant])
    _say_parts(model)
    summary.say_values(trial, 0)
    terminal.say(f"{name} is ready to run{' with --until T' if until is None else ''}.")


def _say_parts(model: agepop.Model) -> None:
    if model.name:
        terminal.say(model.name, "bold")
    parts = {
        "populations": list(model.populations),
        "variables": list(model.variables),
        "tables": list(model.tables),
        "parameters": [f"{name} = {value:g}" for name, value in model.parameters.items()],
    }
    terminal.say_columns([(f"{kind}:", ", ".join(names)) for kind, names in parts.items() if names])
