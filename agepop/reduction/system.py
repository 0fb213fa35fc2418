"""What a reduction finds: ODEs as trees, and what is needed to start them and to undo them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from agepop.expression import Expr
from agepop.model import VariableEquations
from agepop.reduction.separation import Parts
from agepop.reduction.weights import Weights


class Quadrature(NamedTuple):
    """The integral over all ages of `weight` times `shape`, which comes from the model's `key`."""

    weight: Expr
    shape: Expr
    key: str


class Cohorts(NamedTuple):
    """Along life, n' = -loss n + source, from n = recruits. Coefficients are in the moments."""

    recruits: Expr
    loss: Expr
    source: Parts
    mortality: Parts
    fertility: Parts


@dataclass(frozen=True)
class MomentSystem:
    variables: Mapping[str, VariableEquations]
    series: Mapping[str, Expr]
    """Under the names that they have in the model with ages."""
    plain_names: Mapping[str, str]
    """For a series such as `prey.births`, a name that a model file can declare."""
    meanings: Mapping[str, Expr]
    """What each new variable stands for in the model with ages."""
    quadratures: Mapping[str, Quadrature]
    """The new parameters: moments of initial densities, quotas and inflows."""
    loops: Mapping[Expr, Expr]
    """The variables that stand for births in a fertility, and the formulas that they equal."""
    cohorts: Mapping[str, Cohorts]
    expansions: Mapping[Expr, Weights]
    """The shapes in age that are sums of several weights."""
