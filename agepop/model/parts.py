"""The parts of a model as its author states them. `Model` checks them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

Stated = float | str | Callable[..., Any]
"""A number, the text of an expression, or a function or a block, which `Model` turns into text."""


@dataclass(frozen=True, kw_only=True)
class Trait:
    """A quantity L(a, t) that each cohort carries, such as its size: L_t + L_a = rate."""

    rate: Stated
    """Its change along life, per unit of time."""
    at_birth: Stated
    """Its value in newborns."""
    initial: Stated
    """Its value by age at the start."""


@dataclass(frozen=True, kw_only=True)
class Population:
    """A density n(a, t) with n_t + n_a = -(mortality + effort) n - quota + inflow."""

    max_age: Stated | None = None
    """The age at which everyone leaves. Without it, ages are unbounded."""
    mortality: Stated = 0
    """Deaths per head and unit of time."""
    fertility: Stated = 0
    """Births per head and unit of time."""
    effort: Stated = 0
    """Harvest per head and unit of time."""
    quota: Stated = 0
    """Harvest per unit of age and time, as far as there is anything to take."""
    inflow: Stated = 0
    """Arrivals per unit of age and time."""
    recruitment: Stated | None = None
    """The density n(0, t) of newborns. Without it, the population's own births."""
    initial: Stated
    """The density at the start."""
    traits: Mapping[str, Trait] = field(default_factory=dict, hash=False)
    """What each cohort carries. The trait L of the population X is read as X.L."""


@dataclass(frozen=True, kw_only=True)
class Variable:
    """A quantity without ages: dy/dt = rate."""

    rate: Stated
    initial: Stated
    floor: Stated | None = None
    """A level at which the variable rests until its rate turns positive."""


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a run of the model uses unless it is told otherwise."""

    start: float = 0
    until: float | None = None
    every: float | None = None
    """The interval between outputs."""
    rtol: float = 1e-6


def stated_keys(part: Population | Trait | Variable | Run) -> dict[str, Any]:
    """The keys of a part that are not at their defaults, its traits aside."""
    values = {key: getattr(part, key.name) for key in fields(part) if key.name != "traits"}
    return {key.name: value for key, value in values.items() if value != key.default}
