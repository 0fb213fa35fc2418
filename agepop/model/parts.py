"""The parts of a model as its author states them. `Model` checks them."""

from dataclasses import dataclass, fields
from typing import Any

Stated = float | str
"""A number, or the text of an expression."""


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


def stated_keys(part: Population | Variable | Run) -> dict[str, Any]:
    """The keys of a part that are not at their defaults."""
    values = {key: getattr(part, key.name) for key in fields(part)}
    return {key.name: value for key, value in values.items() if value != key.default}
