"""A jump among the founders whose age c moves, and which makes the tangent a point mass.

The jump travels along a = c + t. The cohorts on its two sides are carried as variables u⁻ and u⁺,
and an integral of F gains (F(u⁻) - F(u⁺)) δc at that age.
"""

from dataclasses import dataclass

from agepop.analysis.sensitivity.dynamics import Dynamics, NotVariational
from agepop.analysis.sensitivity.edges import ORIGIN, Change, across
from agepop.expression import AGE, TIME, ZERO, Expr, is_scalar, node, rewrite, substitute
from agepop.expression.algebra import separate_pulses
from agepop.model.equations import VariableEquations


@dataclass(frozen=True, eq=False)
class Front:
    dynamics: Dynamics
    change: Change
    place: Expr
    speed: Expr
    variables: dict[str, VariableEquations]
    """It takes those that the two cohorts need."""

    def gain(self, integral: Expr) -> Expr:
        """A series that reads one age has a spike as the front passes, and is otherwise unmoved."""
        smooth, massed = separate_pulses(integral.args[0])
        if massed is not ZERO and integral in self.dynamics.parts:
            raise NotVariational("it moves a jump that passes a pulse")
        if smooth is ZERO:
            return ZERO
        gap = self._on(smooth, 0) - self._on(smooth, 1)
        shift = substitute(self.speed, {AGE: self.place})
        return shift * self._while_alive(gap, self.dynamics.last_age(smooth)[1])

    @property
    def _age(self) -> Expr:
        return self.place + (TIME - ORIGIN)

    def _while_alive(self, expr: Expr, max_age: Expr | None) -> Expr:
        return node("where", node("lt", self._age, max_age), expr, ZERO) if max_age else expr

    def _on(self, expr: Expr, side: int) -> Expr:
        """A formula by age, for the cohort on the younger side, 0, or on the older, 1."""

        def rule(part: Expr) -> Expr:
            if part.op in ("density", "trait"):
                return self._carried(part, side)
            is_table = part.op == "table" and len(part.value.age_edges)
            if is_table or part.op in ("pulse", "pulses", "older", "cohort"):
                raise NotVariational(f"it moves a jump that travels through a {part.op}")
            return self._age if part is AGE else part

        return rewrite(expr, rule, opaque=is_scalar)

    def _carried(self, leaf: Expr, side: int) -> Expr:
        stock = self.dynamics.stocks[leaf]
        name, last = (
            f"side {side} of {self.place.value} in {stock.name}",
            self.dynamics.max_ages[str(stock.population)],
        )
        if name not in self.variables:
            initial = substitute(across(stock.initial, self.change)[side], {AGE: self.place})
            self.variables[name] = VariableEquations(ZERO, initial, None)  # its rate may read it
            try:
                rate = self._while_alive(self._on(self.dynamics.rate(leaf), side), last)
            except NotVariational:
                del self.variables[name]
                raise
            self.variables[name] = VariableEquations(rate, initial, None)
        return self._while_alive(node("variable", value=name), last)
