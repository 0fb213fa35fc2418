"""The rates at the centres of equal cells of age: his along axis 0, and hers along axis 1."""

from typing import Any

import numpy as np

from agepop.analysis.couples.rates import AGES, SINGLES, Rates, leaves, summed_axis
from agepop.errors import ModelError
from agepop.expression import OPERATIONS, Expr, postorder, to_text
from agepop.types import Floats

_RESOLVED = 0.1  # the most by which the mean size of a term may differ from that on a fine grid
_STEEPEST = 0.75  # the share of its range that a continuous term may cross between two cells


class GridFailed(ArithmeticError):
    """A grid gave no solution. A finer one may."""


class Grid:
    @np.errstate(all="ignore")
    def __init__(self, rates: Rates, cells: int) -> None:
        self.rates, self.cells, self.h = rates, cells, rates.max_age / cells
        self.ages = (np.arange(cells) + 0.5) * self.h
        self._fixed: dict[Expr, Any] = {AGES[0]: self.ages[:, None], AGES[1]: self.ages[None]}
        self._varying: list[tuple[Expr, int | None]] = []
        for part in postorder(rates.formulas.values()):
            if part.op == "number":
                self._fixed[part] = np.float64(part.value)
            elif part.args and leaves(part).isdisjoint(SINGLES):
                self._fixed[part] = OPERATIONS[part.op].value(*map(self._fixed.get, part.args))  # type: ignore[misc]
            elif part.args:
                self._varying.append((part, summed_axis(part) if part.op == "integral" else None))
        self.sizes = np.array([np.abs(values).mean() for values in self._fixed.values()])
        self.fertility = np.ascontiguousarray(self.values("fertility"))
        self.mortality = self.by_sex("mortality")
        self.dissolution = self.mortality[0, :, None] + self.mortality[1] + self.values("divorce")

    def values(self, key: str) -> Floats:
        """A formula that reads no singles, over both ages."""
        values = self._fixed[self.rates.formulas[key]]
        return self._checked(key, np.broadcast_to(values, (self.cells, self.cells)))

    def by_sex(self, key: str) -> Floats:
        return np.array([self.values(f"men.{key}")[:, 0], self.values(f"women.{key}")[0]])

    def singles(self, people: Floats, couples: Floats) -> Floats:
        return people - self.married(couples)

    def married(self, couples: Floats) -> Floats:
        """The densities of husbands and of wives."""
        return np.array([self.h * couples.sum(axis=k) for k in (1, 0)])

    def births(self, couples: Floats) -> float:
        return self.h**2 * float(np.einsum("ij,ij->", self.fertility, couples))

    @np.errstate(invalid="ignore")
    def mean_ages(self, couples: Floats) -> Floats:
        return np.asarray(self.married(couples) @ self.ages / (self.h * couples.sum()))

    def marriages(self, singles: Floats) -> Floats:
        """The marriage function. Where it is 0/0 for want of singles, it is 0."""
        men, women = np.maximum(singles, 0)
        done = {**self._fixed, SINGLES[0]: men[:, None], SINGLES[1]: women[None]}
        for part, axis in self._varying:
            args = [done[arg] for arg in part.args]
            if axis is None:
                done[part] = OPERATIONS[part.op].value(*args)  # type: ignore[misc]
            else:
                done[part] = self.h * args[0].sum(axis=axis, keepdims=True)
        values = np.broadcast_to(done[self.rates.formulas["marriage"]], self.fertility.shape)
        if (least := values.min()) >= 0 or not np.isfinite(singles).all():
            return values
        if np.isnan(least):
            values = np.where(np.isnan(values) & (np.outer(men, women) == 0), 0, values)
        if not values.min() >= -1e-12 * values.max():
            raise GridFailed("marriage is negative or undefined. Check its formula")
        return values

    def check_start(self) -> None:
        """Refuse a start with more married than people, and marriages without singles."""
        people = self.by_sex("initial")
        if self.singles(people, self.values("initial")).min() < -1e-4 * people.max():
            raise ModelError("initial has more couples than there are men or women of some age.")
        for sex in range(2):
            singles = np.ones((2, self.cells))
            singles[sex, ::2] = 0
            try:
                marriages = np.moveaxis(self.marriages(singles), sex, 0)
            except GridFailed:
                continue  # which a run reports, if it holds for the singles that occur
            if marriages[::2].any():
                raise ModelError(
                    f"marriage is not 0 at an age without {SINGLES[sex].value}, so their number "
                    f"would turn negative. Give it the factor {SINGLES[sex].value}."
                )

    def check_resolution(self, fine_sizes: Floats) -> None:
        """Grids that all miss a narrow peak or a steep rise could agree, and be wrong."""
        if (np.abs(self.sizes - fine_sizes) > _RESOLVED * fine_sizes).any():
            raise GridFailed("a formula has a pole or too narrow a peak. Widen or remove it")
        for term in self.rates.continuous_terms():
            values = np.atleast_2d(self._fixed[term])
            rise = max(np.abs(np.diff(values, axis=k)).max(initial=0) for k in range(2))
            if rise > _STEEPEST * np.ptp(values) + 1e-12 * np.abs(values).max():
                raise GridFailed(
                    f"{to_text(term, limit=60)} changes too steeply. Widen it, or write a step"
                )

    def _checked(self, key: str, values: Floats) -> Floats:
        if not 0 <= values.min() <= values.max() < np.inf:
            i, j = np.argwhere(~np.isfinite(values) | (values < 0))[0]
            raise ModelError(
                f"{key} is {values[i, j]:g} at a = {self.ages[i]:.3g}, s = {self.ages[j]:.3g}, "
                "but must be finite and not negative."
            )
        return values
