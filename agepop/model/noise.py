"""Environmental noise: a stationary AR(1) process, each value of which holds for a while.

    x_0 = sd e_0,        x_k = correlation x_(k-1) + sd sqrt(1 - correlation^2) e_k,

where the e_k are independent and standard normal, and x_k holds from origin + k every on.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from agepop.errors import ModelError
from agepop.expression import Expr, evaluate, substitute
from agepop.expression.evaluate import Values
from agepop.model.equations import Equations, map_expressions
from agepop.tables import Piecewise


class Process(NamedTuple):
    """A noise's keys as numbers."""

    every: float
    sd: float
    correlation: float


@dataclass(frozen=True, eq=False)
class PathTable(Piecewise):
    """A drawn path, as the value of a `table` node. Those of many runs have a class for each."""

    name: str = ""
    """That of its noise, by which formulas print it."""


def is_path(expr: Expr) -> bool:
    return isinstance(expr.value, PathTable)


def process_of(equations: Equations, name: str, values: Values) -> Process:
    """Refuses the values that make no process."""
    stated = vars(equations.noise[name])
    found = Process(**{key: float(evaluate(x, values)) for key, x in stated.items()})
    for key, is_sound, rule in (
        ("every", 0 < found.every < math.inf, "positive"),
        ("sd", 0 <= found.sd < math.inf, "0 or more"),
        ("correlation", abs(found.correlation) <= 1, "from -1 to 1"),
    ):
        if not is_sound:
            raise ModelError(
                f"noise.{name}.{key}: it comes to {getattr(found, key):g}, but must be {rule}."
                + " Check the parameters that it uses." * (stated[key].op != "number")
            )
    return found


def noise_node(equations: Equations, name: str) -> Expr:
    """What formulas read a noise through: a `noise` leaf, until a path takes its place."""
    return equations.series[name]


def is_drawn(equations: Equations) -> bool:
    """Whether any noise that they have has been given its path."""
    return all(noise_node(equations, name).op != "noise" for name in equations.noise)


def with_paths(equations: Equations, paths: Mapping[str, Expr]) -> Equations:
    """The equations with a formula of time in place of each noise."""
    new = {noise_node(equations, name): path for name, path in paths.items()}

    def drawn(expr: Expr) -> Expr:
        return substitute(expr, new)

    labels = {drawn(expr): label for expr, label in equations.unfrozen_labels.items()}
    changed = map_expressions(replace(equations, unfrozen_labels={}), drawn)
    return replace(changed, unfrozen_labels=labels)
