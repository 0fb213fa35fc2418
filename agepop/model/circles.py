"""Put definitions in order, and refuse quantities that are needed to compute themselves."""

from graphlib import CycleError, TopologicalSorter

from agepop.errors import ModelError
from agepop.expression import clip
from agepop.model.formula import Formula, Formulas

# X.total is a state, and the solver solves for X.births at each instant: both end any circle.
_RATES_BEHIND = {
    "recruits": ("recruitment",),
    "catch": ("effort", "quota"),
    "deaths": ("mortality",),
}


def definition_order(formulas: Formulas) -> list[str]:
    """The definitions' names, each after those that it uses."""
    sources = _sources(formulas)
    needs = {
        quantity: [name.value for formula in stated for name in formula.names()]
        for quantity, stated in sources.items()
    }
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise _circle_error(circle, sources[circle[0]]) from None
    return [name for name in order if name in formulas.definitions]


def _sources(formulas: Formulas) -> dict[str, list[Formula]]:
    """The formulas from which each computed quantity comes."""
    sources = {name: [formula] for name, formula in formulas.definitions.items()}
    for population, stated in formulas.populations.items():
        for total, rates in _RATES_BEHIND.items():
            sources[f"{population}.{total}"] = [stated[rate] for rate in rates if rate in stated]
    return sources


def _circle_error(circle: list[str], sources: list[Formula]) -> ModelError:
    formula, name = next((f, n) for f in sources for n in f.names() if n.value == circle[1])
    return formula.error(
        name,
        f"{circle[0]} is needed to compute itself: {clip(' -> '.join(circle), 300)}. "
        "Break the circle, for instance with a variable that follows one of these. "
        "(A delay is not enough: it needs a value at the start.)",
    )
