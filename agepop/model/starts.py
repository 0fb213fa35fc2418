"""A computed state as the start of a model."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from agepop.errors import ModelError
from agepop.expression import AGE, ZERO, Expr, node, number, postorder, suggest, to_text
from agepop.model.equations import Equations, PopulationEquations
from agepop.tables import Piecewise

if TYPE_CHECKING:
    from agepop.model.model import Model

_CURVES = ("densities", "carried", "pasts")


@dataclass(frozen=True, eq=False)
class State:
    """All that a run needs to go on from one instant."""

    t: float | None
    """None for a state that holds at any time."""
    variables: Mapping[str, float] = field(default_factory=dict)
    densities: Mapping[str, Piecewise] = field(default_factory=dict)
    carried: Mapping[str, Piecewise] = field(default_factory=dict)
    """Traits and `cohort`, by names such as "fish.length"."""
    pasts: Mapping[str, Piecewise] = field(default_factory=dict)
    """What is delayed, by the names of `delayed`, against the time before this instant."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self.to_mapping() == other.to_mapping()

    def __hash__(self) -> int:
        return hash(self.t)

    def to_mapping(self) -> dict[str, Any]:
        """The section `[state]` of a model file."""
        keys: dict[str, Any] = {} if self.t is None else {"t": self.t}
        if self.variables:
            keys["variables"] = dict(self.variables)
        for kind in _CURVES:
            if curves := getattr(self, kind):
                keys[kind] = {
                    name: {
                        "edges": c.age_edges.tolist(),
                        "coefficients": c.coefficients[0].tolist(),
                    }
                    for name, c in curves.items()
                }
        return keys

    @classmethod
    def from_mapping(cls, keys: Mapping[str, Any]) -> State:
        try:
            if unknown := set(keys) - {"t", "variables", *_CURVES}:
                raise ValueError(f"unknown key {min(unknown)!r}")
            return cls(
                _finite(keys["t"]) if "t" in keys else None,
                {name: _finite(value) for name, value in keys.get("variables", {}).items()},
                *(
                    {name: _curve(**c) for name, c in keys.get(kind, {}).items()}
                    for kind in _CURVES
                ),
            )
        except (AttributeError, OverflowError, TypeError, ValueError) as error:
            raise ModelError(
                f"state: this section is damaged ({error}). Make it again with starting_from, "
                "or remove it to start from the initial values."
            ) from None

    def applied_to(self, equations: Equations) -> Equations:
        """The equations, with this state in place of the initial values that it has."""
        for kind, own in (("variables", equations.variables), ("densities", equations.populations)):
            for name in getattr(self, kind).keys() - own.keys():
                raise ModelError(f"state.{kind}: the model has no {name!r}. {suggest(name, own)}")
        variables = {
            name: replace(v, initial=number(self.variables[name])) if name in self.variables else v
            for name, v in equations.variables.items()
        }
        populations = {name: self._population(name, p) for name, p in equations.populations.items()}
        known = delayed(equations).items()
        pasts = {
            argument: _table(self.pasts[name]) for argument, name in known if name in self.pasts
        }
        return replace(equations, variables=variables, populations=populations, pasts=pasts)

    def _population(self, name: str, stated: PopulationEquations) -> PopulationEquations:
        def carried(what: str) -> Expr | None:
            curve = self.carried.get(f"{name}.{what}")
            return None if curve is None else _table(curve)

        if name not in self.densities:
            return stated
        return replace(
            stated,
            initial=node("max", _table(self.densities[name]), ZERO),
            initial_cohort=carried("cohort"),
            traits={
                k: replace(t, initial=carried(k) or t.initial) for k, t in stated.traits.items()
            },
        )


def state_of(
    model: Model, source: object, t: float | None, scale: Mapping[str, float] | None
) -> State:
    """What a model has of the state of a result or an equilibrium, with some parts scaled."""
    if not hasattr(source, "state_at"):
        raise ModelError(f"starting_from takes a run or an equilibrium, not {source!r:.60}.")
    state: State = source.state_at(t)
    densities = {name: c for name, c in state.densities.items() if name in model.populations}
    variables = {name: value for name, value in state.variables.items() if name in model.variables}
    if not (densities or variables):
        raise ModelError("starting_from: the two models have no population or variable in common.")
    for name, factor in (scale or {}).items():
        if name not in densities and name not in variables:
            raise ModelError(
                f"scale: there is no {name!r}. {suggest(name, [*densities, *variables])}"
            )
        if not isinstance(factor, numbers.Real) or not 0 <= factor < math.inf:
            raise ModelError(f"scale: the factor for {name} must be 0 or more, not {factor!r:.40}.")
        if name in variables:
            variables[name] *= float(factor)
        else:
            scaled = densities[name].coefficients * float(factor)
            densities[name] = replace(densities[name], coefficients=scaled)
    return replace(state, variables=variables, densities=densities)


def delayed(equations: Equations) -> dict[Expr, str]:
    """What a model delays, each with a name that stays the same when the model is saved."""
    names: dict[Expr, str] = {}
    seen: Counter[str] = Counter()
    for part in postorder(_rates(equations)):
        if part.op == "delay" and part.args[0] not in names:
            text = to_text(part.args[0], limit=200)
            seen[text] += 1
            names[part.args[0]] = text if seen[text] == 1 else f"{text} ({seen[text]})"
    return names


def _rates(equations: Equations) -> Iterator[Expr]:
    for p in equations.populations.values():
        yield from (p.mortality, p.fertility, p.effort, p.quota, p.inflow, p.recruitment)
        yield from (
            formula for trait in p.traits.values() for formula in (trait.rate, trait.at_birth)
        )
    yield from (variable.rate for variable in equations.variables.values())
    yield from equations.series.values()


def _table(curve: Piecewise) -> Expr:
    return node("table", AGE, ZERO, value=curve)


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)


def _curve(edges: Any, coefficients: Any) -> Piecewise:
    edges, coefficients = np.array(edges, float), np.array(coefficients, float)
    if edges.ndim != 1 or coefficients.ndim != 2 or len(edges) != len(coefficients) + 1:
        raise ValueError("a curve needs one edge more than it has rows of coefficients")
    if not (coefficients.size and (np.diff(edges) > 0).all() and np.isfinite(coefficients).all()):
        raise ValueError("a curve needs rising edges and finite coefficients")
    return Piecewise(edges, np.empty(0), coefficients[np.newaxis])
