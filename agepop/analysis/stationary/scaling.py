"""The natural sizes of the unknowns, from the balance of the terms in the rates.

Each term is taken as a power law, whose logarithm is linear in x, the logarithms of the unknowns,
of what cohorts carry, of age and of time. A model changes its behaviour where two terms that are
added or compared are equal, and where the argument of a function such as exp is 1. Those conditions
are a linear system A x = b, with more rows than unknowns. Its best fit changes with the units just
as the equilibria do, and owes nothing to the initial values.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from agepop.analysis.stationary.equations import AgeEquations, StationaryEquations
from agepop.analysis.stationary.galerkin import Array
from agepop.expression import AGE, Expr, Uses, evaluate, postorder
from agepop.expression.evaluate import Formulas, Values
from agepop.expression.operations import COMPARISONS
from agepop.system.mesh.stationary import StationaryMesh
from agepop.system.thresholds import NEWBORN
from agepop.types import Floats
from agepop_solvers.stationary.entry import act
from agepop_solvers.stationary.newton.work import Action, Vector, Work

Terms = Floats
"""A sum of power laws. Each row holds the exponents of one, and then its coefficient's log."""

_MOST_TERMS = 8
_WEAK = 1e-2
"""The weight of a condition that only settles what the others leave open."""
_Walk = tuple[list[Expr], Formulas]
"""The parts of some formulas, each after its arguments, and those among them that are constant."""
_WALKS: WeakKeyDictionary[StationaryEquations, dict[tuple[Expr, ...], _Walk]] = WeakKeyDictionary()


class DominantBalance:
    @np.errstate(all="ignore")
    def __init__(
        self, equations: StationaryEquations, domains: Sequence[StationaryMesh], values: Values
    ) -> None:
        self._count, self._values, groups = len(equations.unknowns), values, equations.groups
        self._walks = _WALKS.setdefault(equations, {})
        leaves = [*equations.unknowns, *(leaf for group in groups for leaf in group.state)]
        units = np.eye(len(leaves) + len(groups) + 1, len(leaves) + len(groups) + 2)[:, None]
        self._leaves = dict(zip(leaves, units, strict=False))
        self._one: Terms = 0 * units[0]
        self._rows = [self._one[:0]]
        rates = self._terms(equations.unfloored, self._leaves)
        for unit, rate in zip(units, rates[: len(equations.variables)], strict=False):
            self._equate(_WEAK * rate, _WEAK * (unit - units[-1]))
        for group, domain, age in zip(groups, domains, units[len(leaves) :], strict=False):
            self._add_group(group, domain, age, units[: self._count])
            self._equate(_WEAK * age, _WEAK * units[-1])
        rows = np.concatenate(self._rows)
        self._conditions = rows[np.isfinite(rows).all(axis=1) & rows[:, :-1].any(axis=1)]
        self._x = _Fit(self._conditions).least_deviations(np.zeros(len(units)))
        self.sizes: Floats = np.exp(self._x[: self._count])
        self.ages: Floats = np.exp(self._x[len(leaves) : -1])
        """The scale of age in each group."""
        self.time = float(np.exp(self._x[-1]))

    def regimes(self, present: Array) -> Iterator[Floats]:
        """Sizes without end for when only these unknowns are not 0.

        The first is the best fit. Each other meets a few conditions, drawn at random, at the cost
        of the rest. So they visit every scale that the rates have, however far apart.
        """
        absent = np.flatnonzero(~present)
        conditions = self._conditions[~self._conditions[:, absent].any(axis=1)]
        fit = _Fit(conditions)
        best, random = fit.least_deviations(self._x), np.random.default_rng(0)
        yield present * np.exp(best[: self._count])
        while True:
            x = fit.least_squares(best, np.exp(random.normal(0, 3, len(conditions))))
            yield present * np.exp(x[: self._count] + random.normal(0, 1, self._count))

    def _add_group(
        self, group: AgeEquations, domain: StationaryMesh, age: Terms, unknowns: Floats
    ) -> None:
        """u ~ b, u / a ~ F, and each moment ~ a m."""
        edges = domain.first_edges()
        known = self._leaves | {AGE: age} | dict.fromkeys(group.gates, self._one)
        known |= {pulse: self._constant(m) - age for pulse, m in domain.masses(edges).items()}
        for threshold in group.thresholds:
            known |= dict.fromkeys([threshold.mode, threshold.previous, NEWBORN], self._one)
        formulas = [
            *group.events.exprs,
            *group.rates.exprs,
            *group.integrands.exprs,
            *group.masses.exprs,
        ]
        formulas += group.jumps.exprs
        for part in postorder(formulas):
            if part.op == "table" and not _varies(part, Uses.SYSTEM | Uses.COHORT):
                known[part] = self._constant(evaluate(part, {**self._values, AGE: edges}))
        self._equate(age, self._constant(domain.last_breakpoint))
        terms = functools.partial(self._terms, known=known)
        for threshold, g in zip(group.thresholds, terms(group.events.exprs), strict=True):
            for level in {*threshold.levels[:1], *threshold.levels[-1:]}:
                self._equate(g, self._constant(level))
        parts = (terms(f.exprs) for f in (group.at_birth, group.rates, group.jumps))

        def span(on_edges: Expr) -> Terms:
            """A pulse is a rate, whereas a crossing is 0 or 1."""
            return 0 * age if NEWBORN in postorder([on_edges]) else age

        for u, e, b, rate, jump in zip(group.state, group.jumps.exprs, *parts, strict=True):
            self._equate(known[u], np.concatenate([b, rate + age, jump + span(e)]))
        for integrands in (group.integrands.exprs, group.masses.exprs):
            read = np.flatnonzero(group.linearised)
            for k, m in zip(read, terms([integrands[k] for k in read]), strict=True):
                self._equate(unknowns[group.rows[k]], m + span(integrands[k]))

    def _terms(self, exprs: Sequence[Expr], known: dict[Expr, Terms]) -> list[Terms]:
        """The terms of each expression. The conditions inside them are recorded."""
        done, key = dict(known), (*exprs, *known)
        if key not in self._walks:
            parts = postorder(exprs, opaque=lambda e: e in known or not _varies(e))
            self._walks[key] = parts, Formulas(e for e in parts if not _varies(e))
        parts, fixed = self._walks[key]
        constants = dict(zip(fixed.exprs, fixed(self._values), strict=True))
        for part in (part for part in parts if part not in known):
            if part in constants:
                done[part] = self._constant(constants[part])
                continue
            args = [done[arg] for arg in part.args]
            if part.op == "pow" and part.args[1] in constants:
                terms = args[0] * constants[part.args[1]]
            else:
                terms = self._combined(part.op, args)
            done[part] = terms[:: 1 + len(terms) // (_MOST_TERMS + 1)]
        return [done[expr] for expr in exprs]

    def _combined(self, op: str, args: list[Terms]) -> Terms:
        match op, args:
            case "mul" | "div", [x, y]:
                return _products(x, y if op == "mul" else -y)
            case "neg" | "abs" | "floor" | "sqrt", [x]:
                return x / 2 if op == "sqrt" else x
            case "add" | "sub" | "min" | "max" | "mod" | "where", [*_, x, y]:
                self._equate(x, y)
                return np.concatenate([x, y])
            case "pow", [x, y]:  # exp(y log x)
                self._equate(y, self._one)
            case _, [x, y] if op in COMPARISONS:
                self._equate(x, y)
            case _, [x]:
                self._equate(x, self._one)
        return self._one

    def _constant(self, values: Iterable[float] | float) -> Terms:
        """The largest of some values. Zero has no terms."""
        sizes = np.abs(np.asarray(values, float))
        size = sizes.max(where=sizes < np.inf, initial=0.0) if sizes.ndim else sizes
        if not 0 < size < np.inf:
            return self._one[:0]
        term = self._one.copy()
        term[0, -1] = np.log(size)
        return term

    def _equate(self, x: Terms, y: Terms) -> None:
        self._rows.append(_products(x, -y))


def _varies(expr: Expr, uses: Uses = Uses.SYSTEM | Uses.BY_AGE) -> bool:
    return bool(expr.uses & uses)


def _products(x: Terms, y: Terms) -> Terms:
    return np.asarray(x[:, None] + y).reshape(-1, x.shape[1])


class _Fit:
    """Fits of x to conditions A x + c = 0, which are the rows [A c]."""

    def __init__(self, conditions: Floats) -> None:
        self._matrix, self._constants = conditions[:, :-1].T.copy(), conditions[:, -1]
        count, rows = self._matrix.shape
        self._work = Work(unknowns=count, equations=rows, free=count)
        self._work.state["action"] = Action.FIT.value
        self._right = self._work.vectors[Vector.RIGHT.value, :rows]
        self._step = self._work.vectors[Vector.STEP.value, :count]

    def least_squares(self, near: Floats, weights: Floats) -> Floats:
        """The weighted fit that is nearest to a given x."""
        np.multiply(self._matrix, weights, out=self._work.columns)
        np.multiply(self._errors(near), weights, out=self._right)
        act(self._work)
        return np.asarray(near - self._step)

    def least_deviations(self, x: Floats) -> Floats:
        """By iteratively reweighted least squares, so that a negligible term moves nothing far."""
        weights = np.ones(len(self._constants))
        for _ in range(5):
            x = self.least_squares(x, weights)
            weights = np.hypot(1, self._errors(x)) ** -0.5
        return x

    def _errors(self, x: Floats) -> Floats:
        return np.asarray(x @ self._matrix + self._constants)
