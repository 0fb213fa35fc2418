"""One life in a constant environment, as formulas: its states, and the flows between them.

States between which individuals pass without a change of age form a *stage*. With traits x(a),
those who enter a stage at age 0 are at age a spread over its states as l(a), where

    l' = A(a, x) l,        A = transfers - diag(loss).

The flow through each entry is a sum of parts, B_e(t) = Σ_p ∫ m_p(a, x) n_p(a, t - lag_p) da, in
which n_p is the density in one state. A part that reads `cohort` counts the dead too.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.demography.environment import Environment
from agepop.analysis.demography.flows import Flow, balance
from agepop.analysis.demography.life_cycle import LifeCycle
from agepop.analysis.demography.stage import reachable
from agepop.analysis.stationary.adaptivity import solve
from agepop.analysis.stationary.equations import within_life
from agepop.analysis.stationary.linearisation import moments_jacobian
from agepop.analysis.stationary.profile import AgeProblem
from agepop.expression import AGE, ZERO, Expr, Uses, node, number
from agepop.system.system import Component, limit_of
from agepop.types import Floats

_GROWTH_RATE = node("parameter", value="agepop.r")

Link = tuple[str, str]
"""The state that gives, and the one that gains."""


class Entry(NamedTuple):
    """A way into a state: at age 0, or through the inflow that a scalar drives."""

    state: str
    driver: Expr = ZERO


class Part(NamedTuple):
    source: str
    target: Entry
    lag: float = 0.0
    living: bool = True
    """Whether it needs those in its source alive."""
    offspring: bool = False
    """Whether it is counted as the births are by which its source renews itself."""
    by_fertility: bool = False
    is_transition: bool = False


class LifeHistory:
    """Its formulas are in age, the parameters and the traits of its states.

    The first state is a population, and the first entry is its recruitment.
    """

    def __init__(self, environment: Environment, *states: str) -> None:
        self.environment, self.population = environment, states[0]
        self.balances = {x: balance(environment, x, states) for x in states}
        pairs = self.transfers(states)
        joined = paths(states, [*pairs, *(pair[::-1] for pair in pairs)])
        groups = (tuple(x for x in states if (y, x) in joined) for y in states)
        self.stages = list(dict.fromkeys(groups))
        self.states = tuple(x for stage in self.stages for x in stage)
        self.entries = [e for stage in self.stages for e in self.entries_to(stage)]
        self.parts: dict[Part, list[Expr]] = {}
        """The terms of each m_p."""
        for entry in self.entries:
            for flow in self.balances[entry.state].flows[entry.driver]:
                terms = self.parts.setdefault(self._part(flow, entry), [])
                terms.append(flow.factor * self.hold(flow.per_head))

    def hold(self, expr: Expr) -> Expr:
        return self.environment.hold(expr, self.states)

    def max_age(self, state: str) -> float:
        return self.environment.values.get(limit_of(state), math.inf)

    def transfers(self, states: Iterable[str]) -> list[Link]:
        """The flows at one age into these states."""
        return [(giver, x) for x in states for giver in self.balances[x].transfers]

    def parts_from(self, *states: str) -> dict[Part, list[Expr]]:
        return {part: terms for part, terms in self.parts.items() if part.source in states}

    def stage_of(self, state: str) -> tuple[str, ...]:
        return next(stage for stage in self.stages if state in stage)

    def entries_to(self, stage: Sequence[str]) -> list[Entry]:
        inflows = (Entry(x, driver) for x in stage for driver in self.balances[x].shapes)
        return [*map(Entry, stage), *inflows]

    def while_in(self, expr: Expr, *states: str) -> Expr:
        """0 past the greatest age of any of these states, where their stage may go on."""
        end = max(map(self.max_age, self.stage_of(states[0])))
        for state in (x for x in states if self.max_age(x) < end):
            if expr.uses & Uses.PULSE:  # a litter at that very age counts
                expr = within_life(expr, state)
            else:
                expr = node("where", node("lt", AGE, limit_of(state)), expr, ZERO)
        return expr

    def jump(self, state: str, giver: str) -> Expr:
        """What a state gains at the ages of pulses, per head of those who arrive in the giver."""
        shares = self.balances[state].jumps.get(giver)
        return ZERO if shares is None else self.while_in(shares, state, giver)

    def age_problem(
        self, integrands: Sequence[Sequence[Expr]], end: float, state: str | None = None
    ) -> AgeProblem:
        """The ODE of a stage's traits up to an age, with held formulas to evaluate along it."""
        stage = self.stage_of(state or self.population)
        loss = sum((self.while_in(self.balances[x].loss, x) for x in stage), ZERO)
        return self.environment.age_problem(integrands, end, self._traits(stage), loss)

    def growth_gradient(self, cycle: LifeCycle) -> Floats:
        """dr/dθ = -ψ_θ / ψ_r for the environment's inputs θ, where ψ(r, θ) = vᵀ K(r, θ) w.

        The cycle is this life in numbers, and v and w are its eigenvectors. So ψ is the value of
        the flows out of the stable population u, which solves u' = (A - r) u + inflows.
        """
        values, inputs = self.environment.values, self.environment.inputs
        with_r = replace(
            self.environment,
            values={**values, _GROWTH_RATE: cycle.r},
            inputs=(*inputs, _GROWTH_RATE),
        )
        v, w = (dict(zip(self.entries, np.nan_to_num(x), strict=True)) for x in (cycle.v, cycle.w))
        slopes = np.zeros(len(with_r.inputs))
        for stage, sampled in zip(self.stages, cycle.stages, strict=True):
            parts = self.parts_from(*stage)
            integrands = [
                self.while_in(term, p.source)
                * (v[p.target] * node("exp", -_GROWTH_RATE * p.lag))
                * _stable(p.source, p.living)
                for p, terms in parts.items()
                for term in terms
            ]
            bearing = {
                y for y, x in paths(stage, self.transfers(stage)) if x in {p.source for p in parts}
            }
            carried = self._traits(stage) + [
                self._stable_density(x, w) for x in stage if x in bearing
            ]
            for x in {p.source for p in parts if not p.living}:
                born = number(w[Entry(x)])
                carried += [
                    Component("trait", x, _stable(x, False), _GROWTH_RATE, ZERO, born, ZERO)
                ]
            problem = with_r.age_problem([integrands], sampled.max_age, carried)
            slopes += moments_jacobian(solve(problem, sampled.mesh))[0] if integrands else 0
        return np.asarray(-slopes[:-1] / slopes[-1])

    def _stable_density(self, state: str, flows: Mapping[Entry, float]) -> Component:
        own = self.balances[state]
        gains = [self.while_in(rate, x) * _stable(x) for x, rate in own.transfers.items()]
        gains += [shape * flows[Entry(state, driver)] for driver, shape in own.shapes.items()]
        loss, source = (
            self.while_in(f, state) for f in (own.loss + _GROWTH_RATE, sum(gains, ZERO))
        )
        born = number(flows[Entry(state)])
        jump = sum((self.jump(state, x) * _stable(x) for x in own.jumps), ZERO)
        return Component("trait", state, _stable(state), loss, source, born, ZERO, jump=jump)

    def _traits(self, stage: Sequence[str]) -> list[Component]:
        return [
            replace(
                c,
                source=self.while_in(self.hold(c.source), c.population),
                at_birth=self.hold(c.at_birth),
                jump=self.hold(c.jump),
            )
            for c in self.environment.scalars.traits(*stage)
        ]

    def _part(self, flow: Flow, entry: Entry) -> Part:
        source = flow.carrier.value
        if flow.is_transition:
            return Part(source, entry, is_transition=True)
        own = (f for f in self.balances[source].every_flow if not f.is_transition)
        offspring = any(f.carrier is flow.carrier and f.path[-1] is flow.path[-1] for f in own)
        births = self.environment.scalars.system.series.get(f"{source}.births")
        living = flow.carrier.op != "cohort"
        return Part(source, entry, flow.lag, living, offspring, births in flow.path)


def paths(states: Sequence[str], links: Iterable[Link]) -> set[Link]:
    """The pairs of states of which the first leads to the second, or is the second."""
    matrix: NDArray[np.bool_] = np.zeros((len(states), len(states)), bool)
    for source, target in links:
        matrix[states.index(target), states.index(source)] = True
    return {(states[j], states[i]) for i, j in np.argwhere(reachable(matrix))}


def _stable(state: str, living: bool = True) -> Expr:
    return node("trait", value=("agepop", f"{'living' if living else 'born'} {state}"))
