"""Initial values as parameters: "X.initial" is a variable's, or a factor on a density."""

from dataclasses import replace

from agepop.errors import ModelError
from agepop.expression import TIME, evaluate, suggest
from agepop.model import Model
from agepop.model.equations import parameter_values
from agepop.model.model import unused_name

INITIAL = ".initial"


def held_by_parameter(model: Model, name: str, argument: str) -> tuple[Model, str]:
    """The model and the parameter that stands for a name. Errors name the caller's `argument`."""
    if name in model.parameters:
        return model, name
    initials = [part + INITIAL for part in (*model.variables, *model.populations)]
    if name not in initials:
        advice = suggest(str(name), [*model.parameters, *initials])
        raise ModelError(f"{argument}: unknown parameter {name!r:.40}. {advice}")
    part = name.removesuffix(INITIAL)
    if model.state and part in (*model.state.variables, *model.state.densities):
        raise ModelError(
            f"{argument}: {name} has no effect, as the model starts from a computed state. "
            "Leave it out, or use the model without that state."
        )
    if held := model._holder(part):
        return model, held
    return (_variable_start if part in model.variables else _population_scale)(model, part)


def _variable_start(model: Model, name: str) -> tuple[Model, str]:
    variable = model.variables[name]
    values = {**parameter_values(model.parameters), TIME: model.run.start}
    guess = float(evaluate(model.equations.variables[name].initial, values))
    model, parameter = _with_new_parameter(model, f"{name}_initial", guess)
    variables = {**model.variables, name: replace(variable, initial=parameter)}
    return model._replace(variables=variables), parameter


def _population_scale(model: Model, name: str) -> tuple[Model, str]:
    population = model.populations[name]
    model, parameter = _with_new_parameter(model, f"{name}_initial", 1.0)
    scaled = replace(population, initial=f"{parameter} * ({population.initial})")
    return model._replace(populations={**model.populations, name: scaled}), parameter


def _with_new_parameter(model: Model, name: str, value: float) -> tuple[Model, str]:
    """Return the model and the parameter's name, which is longer if the one wanted is taken."""
    name = unused_name(model, name)
    return model._replace(parameters={**model.parameters, name: value}), name
