"""The stationary problem in symbols. Nothing here depends on the parameters' values."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from agepop.expression import AGE, ONE, ZERO, Expr, Uses, is_scalar, node, postorder
from agepop.expression.algebra import factor_out, magnitude
from agepop.expression.derivative import derivative
from agepop.expression.evaluate import Formulas
from agepop.expression.tree import bottom_up
from agepop.model.equations import Equations, once_for_each
from agepop.system.lower import lower_plain
from agepop.system.mesh.ages import AgeMesher
from agepop.system.surfaces import moving_surfaces
from agepop.system.system import PopulationGroup, Term, limit_of, unknown
from agepop.system.thresholds import with_modes

_MOST_TERMS = 16


class StationaryEquations:
    """One equation for each unknown z_i, and the equations in age of each group.

    A variable's equation is its rate, and any other's is "its formula, less itself". With a floor,
    the rate f of y becomes max(f, floor - y). A delay is a group of its own: see `Delay.transport`.
    """

    def __init__(self, equations: Equations) -> None:
        system = self.system = lower_plain(equations)
        self.variables = tuple(v.name for v in system.variables)
        self.populations = tuple(system.populations)
        quotas = {x: p.channels["quota"].flow for x, p in system.populations.items()}
        self.with_quota = tuple(x for x, quota in quotas.items() if quota is not ZERO)
        self.per_head = [factor_out(v.rate, v.state) is not None for v in system.variables]
        """Which variables have themselves as a factor of their rate."""

        local, mass_matrix, rates = {}, [], {}
        for v, per_head in zip(system.variables, self.per_head, strict=True):
            free = not v.has_floor or (per_head and v.floor is ZERO)
            local[v.state] = v.rate if free else node("max", v.rate, v.floor - v.state)
            rates[v.state] = v.rate if v.floor is ZERO else local[v.state]
            mass_matrix.append(ONE if free else node("ge", v.rate, v.floor - v.state))
        local |= {
            system.series[f"{x}.total"]: -system.series[f"{x}.total"] for x in self.populations
        }
        local |= {_born(x): p.boundary - _born(x) for x, p in system.populations.items()}
        local |= {u.value: u.formula - u.value for u in system.algebraic}
        groups = [*system.groups, *(delay.transport() for delay in system.delays)]
        moments = dict.fromkeys(m.value for group in groups for m, _ in group.terms)
        read = set(postorder([*local.values(), *system.rates()]))
        local |= {m: -m for m in moments if m in read}

        self.unknowns = tuple(local)
        """Variables, then the populations' totals, then their densities at 0, then the rest."""
        self.scalars = (*local, *(m for m in moments if m not in local))
        """The unknowns, and the moments that no rate reads."""
        self.local = Formulas(local.values(), environment=self.unknowns)
        """φ(z): the equations without their integrals over age."""
        self.unfloored = tuple((local | rates).values())
        """The same where every variable is positive, so that a floor of 0 holds none."""
        quotients = list(map(factor_out, self.unfloored, local))[: len(self.variables)]
        self.is_divided = np.pad(
            [q is not None for q in quotients], (0, len(local) - len(quotients))
        )
        """The equations whose `terms` are per head."""
        terms = [_terms(q or f) for f, q in itertools.zip_longest(self.unfloored, quotients)]
        self.terms = Formulas([term for row in terms for term in row], environment=self.unknowns)
        owners = np.eye(len(local), dtype=bool)
        self.term_owners = np.hstack([owners.repeat(list(map(len, terms)), axis=1), owners])
        """By equation: which of `terms`, and then of the integrals over age, it is the sum of."""
        formulas = {u.value: u.formula for u in system.algebraic}
        formulas |= {delay.value: delay.argument for delay in system.delays}
        self.derived = {i: formulas[leaf] for i, leaf in enumerate(local) if leaf in formulas}
        """What each delayed value, and each total that reads itself, comes to at rest."""
        self.mass_matrix = Formulas(mass_matrix + [ZERO] * (len(local) - len(mass_matrix)))
        self.series = Formulas(system.series.values())
        self.groups = [AgeEquations(g, self.unknowns, self.scalars[len(local) :]) for g in groups]

    @property
    def species(self) -> tuple[str, ...]:
        """The variables and populations, whose sizes are the first unknowns."""
        return self.variables + self.populations


stationary_equations = once_for_each(StationaryEquations)


class AgeEquations:
    """u' = rates and u(0) = at_birth for one group, and its share of some moments:

        ∫ integrands da + the sum of `masses` over the ages of the pulses.

    There u changes by `jumps`. Jacobians are by the state u, and by the scalars in `environment`.
    The moments that are only `reported` need none. The formulas have a mode in place of each step
    or kink that moves: see `with_modes`.
    """

    def __init__(
        self, group: PopulationGroup, environment: Sequence[Expr], reported: Sequence[Expr] = ()
    ) -> None:
        self.stated, self.mesher = group, AgeMesher(group)
        group, self.thresholds = with_modes(group)
        self.components = group.components
        self.state = [c.value for c in group.components]
        self.gates = [unknown(f"{c.name} is there") for c in group.components]
        """For each component, a leaf that is 0 at the ages where it is empty, and otherwise 1."""
        self.densities = [i for i, c in enumerate(group.components) if c.kind == "density"]
        self.carried = [i for i, c in enumerate(group.components) if c.kind != "density"]
        self.mass_matrix = np.diag([float(c.kind != "older") for c in group.components])
        """The factors of u_t. An integral over the older ages has no derivative in time."""
        moments = list(dict.fromkeys(moment for moment, _ in group.terms))
        terms = [[term for m, term in group.terms if m is moment] for moment in moments]
        scalars = [*environment, *reported, *(m.value for m in moments)]
        self.rows = np.array([scalars.index(m.value) for m in moments], int)
        """Where the moments stand among the scalars."""
        self.linearised = np.array([m.value not in reported for m in moments], bool)
        self.decides_tail = np.array([m.decides_tail for m in moments], bool)
        self.owners = [{term.owners for term in row} for row in terms]

        def formulas(exprs: Iterable[Expr]) -> Formulas:
            return Formulas(exprs, state=self.state, environment=environment)

        def summed(row: Iterable[Term], on_edges: bool) -> Expr:
            return sum((self._integrand(t, group) for t in row if t.on_edges == on_edges), ZERO)

        self.rates = formulas(c.source - c.loss * c.value for c in group.components)
        self.jumps = formulas(c.jump for c in group.components)
        self.has_jumps = any(c.jump is not ZERO for c in group.components)
        self.at_birth = formulas(
            _born(c.population) if c.kind in ("density", "cohort") else c.at_birth
            for c in group.components
        )
        self.integrands = formulas(summed(row, on_edges=False) for row in terms)
        self.masses = formulas(summed(row, on_edges=True) for row in terms)
        self.has_pulses = any(term.on_edges for _, term in group.terms)
        by_age = [rate for c in group.components for rate in (c.loss, c.source)]
        by_age += [term.weight for _, term in group.terms if not term.on_edges]
        by_age += [t.event_function for t in self.thresholds]
        self.events = formulas(t.event_function for t in self.thresholds)
        self.event_sizes = formulas(magnitude(g, {}) for g in self.events.exprs)
        """For each threshold, g and the size of its terms."""
        self.surfaces = [s for s in moving_surfaces(by_age) if not is_scalar(s.event_function)]

    def event_slopes(self, gates: Sequence[Expr]) -> list[Expr]:
        """dg/da = g_a + g_u F along a life, where each component has one of these gates."""
        flows = [
            node("where", gate, f, ZERO) for gate, f in zip(gates, self.rates.exprs, strict=True)
        ]
        return [
            sum(
                (derivative(g, u) * flow for u, flow in zip(self.state, flows, strict=True)),
                derivative(g, AGE),
            )
            for g in self.events.exprs
        ]

    def _integrand(self, term: Term, group: PopulationGroup) -> Expr:
        weight = term.weight
        if term.gate is not None and term.gate is not term.carrier:
            weight *= self.gates[self.state.index(term.gate)]
        for owner in term.owners if term.on_edges and len(group.max_ages) > 1 else ():
            weight = within_life(weight, owner)
        return weight * term.carrier


def within_life(expr: Expr, population: str) -> Expr:
    """The expression up to and at a population's greatest age, and 0 beyond it."""
    return node("where", node("le", AGE, limit_of(population) * (1 + 1e-12)), expr, ZERO)


def _terms(expr: Expr) -> list[Expr]:
    """Scalars whose sum is the expression, with its products multiplied out if they are few."""

    def split(part: Expr, args: list[list[Expr]]) -> list[Expr]:
        match part.op, args:
            case "add" | "sub", [x, y]:
                return x + (y if part.op == "add" else [-term for term in y])
            case "neg", [x]:
                return [-term for term in x]
            case "mul", [x, y] if len(x) * len(y) <= max(len(x), len(y), _MOST_TERMS):
                return [p * q for p in x for q in y]
            case "div", [x, _]:
                return [term / part.args[1] for term in x]
            case "where" | "max" | "min", [*_, x, y]:
                order = "ge" if part.op == "max" else "le"
                test = part.args[0] if part.op == "where" else node(order, *part.args)
                chosen = [node("where", test, term, ZERO) for term in x]
                return chosen + [node("where", test, ZERO, term) for term in y]
        return [part]

    return bottom_up(expr, split, opaque=lambda e: not e.uses & Uses.SYSTEM)


def _born(population: str) -> Expr:
    return unknown(f"{population} born")
