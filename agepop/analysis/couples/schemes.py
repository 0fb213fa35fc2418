"""A run, and the solution with a fixed shape, on one Lexis grid. Both are of order 2.

With men ρ₁(a), women ρ₂(s), couples c(a, s) and singles u₁ = ρ₁ - ∫c ds, u₂ = ρ₂ - ∫c da,

    ∂ρᵢ/∂t + ∂ρᵢ/∂age = -μᵢ ρᵢ,            ρ₁(0) = θB,  ρ₂(0) = (1 - θ)B,  B = ∬βc,
    ∂c/∂t + ∂c/∂a + ∂c/∂s = -(μ₁ + μ₂ + divorce) c + S(u₁, u₂),    c = 0 at a = 0 and s = 0.

The time step is the width h of a cell. The schemes are symmetric, so that the leading terms of
their errors are in h² and h⁴, and they read rates only at the centres of cells, so that a step
on an edge costs no order.
"""

import numpy as np

from agepop.analysis.couples.grid import Grid, GridFailed
from agepop.importing import IMPORT_LOCK
from agepop.types import Floats

SERIES = ("men", "women", "couples", "births", "husbands_age", "wives_age")
_SWEEPS = 30


def run(grid: Grid, *, steps: int, slack: float) -> tuple[Floats, Floats]:
    """The `SERIES` at each step, and the last couples, by Strang splitting.

    Everyone moves one cell older in the middle of each step. Between two such moves the ages are
    held, and the classical Runge-Kutta method takes the deaths, divorces and marriages.
    The state has a row of men, a row of women, and then the couples. Singles may be negative by
    `slack` of the largest density.
    """
    state = np.vstack([grid.by_sex("initial"), grid.values("initial")])
    decay = -np.vstack([grid.mortality, grid.dissolution])

    def slope(y: Floats) -> Floats:
        change = decay * y
        change[2:] += grid.marriages(grid.singles(y[:2], y[2:]))
        return change

    def advance(y: Floats, h: float) -> tuple[Floats, Floats]:
        """The state half-way, by the method's continuous extension, and at the end."""
        first = slope(y)
        inner = slope(y + h / 2 * first)
        inner += (third := slope(y + h / 2 * inner))
        last = slope(y + h * third)
        return y + h / 24 * (5 * first + 4 * inner - last), y + h / 6 * (first + 2 * inner + last)

    series, now = [_totals(grid, state)], state
    state = advance(state, grid.h / 2)[1]
    for _ in range(steps):
        now, state = advance(_aged(grid, state), grid.h)
        if not grid.singles(now[:2], now[2:]).min() >= -slack * now[:2].max() > -np.inf:
            raise GridFailed(
                f"singles turn negative or overflow by t = {len(series) * grid.h:.3g}. "
                "A rate is too fast, or marriage does not fall in proportion to the singles"
            )
        series.append(_totals(grid, now))
    return np.array(series), now[2:]


def _aged(grid: Grid, state: Floats) -> Floats:
    older = np.zeros_like(state)
    older[:2, 1:], older[3:, 1:] = state[:2, :-1], state[2:-1, :-1]
    older[:2, 0] = _sexes(grid) * (grid.births(state[2:]) + grid.births(older[2:])) / 2
    return older


def _sexes(grid: Grid) -> Floats:
    return np.array([grid.rates.sons, 1 - grid.rates.sons])


def _totals(grid: Grid, state: Floats) -> list[float]:
    people, couples = grid.h * state[:2].sum(axis=1), state[2:]
    return [*people, grid.h**2 * couples.sum(), grid.births(couples), *grid.mean_ages(couples)]


def fixed_shape(grid: Grid) -> tuple[float, Floats]:
    """The rate r and the couples c of the solution exp(rt) c(a, s) that has B = 1.

    The unknowns are r and the logarithms of the shares that are single. Given those, ρ is known
    and c follows along the diagonals by the trapezoidal rule with an integrating factor.
    A fixed-point iteration that keeps the shares positive starts a Newton-Krylov method.
    """
    with IMPORT_LOCK:
        from scipy.optimize import root

    h, span = grid.h, grid.rates.max_age
    hazard = h * (np.cumsum(grid.mortality, axis=1) - grid.mortality / 2)
    lasting = np.exp(-h / 2 * (grid.dissolution[1:, 1:] + grid.dissolution[:-1, :-1]))

    def solution(x: Floats) -> tuple[Floats, Floats]:
        r, log_shares = x[0] / span, x[1:].reshape(2, -1)
        singles = _sexes(grid)[:, None] * np.exp(log_shares - hazard - r * grid.ages)
        couples, kept = h / 2 * grid.marriages(singles), lasting * np.exp(-r * h)
        couples[1:, 1:] += kept * couples[:-1, :-1]
        for i in range(1, grid.cells):
            couples[i, 1:] += kept[i - 1] * couples[i - 1, :-1]
        return singles, couples

    def correction(x: Floats) -> Floats:
        singles, couples = solution(x)
        parents = span / grid.mean_ages(grid.fertility * couples).mean()
        odds = np.where(singles > 1e-200, grid.married(couples) / singles, 0)
        return np.append(
            parents * np.log(grid.births(couples)), -np.log1p(odds) - x[1:].reshape(2, -1)
        )

    x = np.zeros(1 + 2 * grid.cells)
    for _ in range(_SWEEPS):
        x += 0.7 * correction(x)
    try:
        found = root(correction, x, method="krylov", options={"fatol": 1e-11, "maxiter": 30})
    except ValueError:  # SciPy's answer to values that are not finite
        found = None
    if found is None or not found.success:
        raise GridFailed("no solution with a fixed shape was found")
    return found.x[0] / span, solution(found.x)[1]
