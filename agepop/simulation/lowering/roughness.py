"""Find features too narrow for a solver to come upon by itself: spikes, layers and poles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from agepop.expression import ONE, Expr, Uses, evaluate, is_scalar, postorder, rewrite
from agepop.expression.factors import expand, product

Floats = NDArray[np.float64]

_X, _W = legendre.leggauss(8)
_LAST_TWO = (legendre.legvander(_X, 7) * np.outer(_W, np.arange(8) + 0.5))[:, 6:]
_HALVINGS = 0.5 ** np.arange(101)
_CURVED = {"exp", "log", "sqrt", "pow", "tan", "tanh", "erf", "gamma", "div"}


def stand_in(expr: Expr) -> Expr:
    """An expression by age, with 1 for whatever depends on time or on the state."""
    moving = Uses.TIME | Uses.SYSTEM

    def is_unknown(e: Expr) -> bool:
        return bool(e.uses & moving) if is_scalar(e) else not e.args and bool(e.uses & Uses.COHORT)

    def is_dated_table(e: Expr) -> bool:
        return e.op == "table" and bool(e.uses & Uses.TIME)

    def is_replaced(e: Expr) -> bool:
        return is_unknown(e) or is_dated_table(e)

    return rewrite(expr, lambda e: ONE if is_replaced(e) else e, opaque=is_replaced)


def shapes(exprs: Iterable[Expr]) -> list[Expr]:
    """The functions of age alone that these expressions are sums of, up to scalar factors."""
    found = (stand_in(product(term.factors)) for expr in exprs for term in expand(expr))
    return list(dict.fromkeys(found))


def is_curved(shape: Expr, axis: Expr) -> bool:
    """Whether a shape can be anything but a low polynomial between its jumps."""
    return any(
        e.op in _CURVED and e.args[-1 if e.op == "div" else 0].uses & axis.uses
        or (e.op == "pow" and e.uses & axis.uses)
        for e in postorder([shape])
    )


@dataclass(frozen=True)
class Sides:
    """Stretches that begin at a centre and run for a signed distance, up to the next jump."""

    centres: Floats
    rooms: Floats

    @classmethod
    def about(cls, centres: Floats, bounds: Floats) -> "Sides":
        """Both sides of each centre, within rising bounds that include the two ends."""
        margin = 1e-12 * np.abs(centres)
        above = np.searchsorted(bounds, centres + margin, side="right")
        below = np.searchsorted(bounds, centres - margin, side="left") - 1
        up, down = above < len(bounds), below >= 0
        ends = np.concatenate([bounds[above[up]], bounds[below[down]]])
        centres = np.concatenate([centres[up], centres[down]])
        return cls(centres, ends - centres)

    def widths(self) -> Floats:
        """Each stretch, halved again and again for as long as rounding lets it be."""
        levels = len(_HALVINGS) if (self.centres == 0).any() else 40
        widths = self.rooms[:, None] * _HALVINGS[:levels]
        return np.where(np.abs(widths) > 1e-11 * np.abs(self.centres[:, None]), widths, np.nan)

    def sample(self, shape: Expr, axis: Expr, values: Mapping[Expr, float]) -> Floats:
        """A shape at the Gauss nodes of each of the widths."""
        places = self.centres[:, None, None] + self.widths()[..., None] * (_X + 1) / 2
        return np.asarray(evaluate(shape, {**values, axis: places}))

    def depths(self, samples: Floats, tolerance: float) -> NDArray[np.intp]:
        """How often each stretch must be halved before one polynomial fits next to the centre."""
        widths = np.abs(self.widths())
        with np.errstate(all="ignore"):
            error = np.abs(samples @ _LAST_TWO) @ [0.1, 1.0]
            size = np.abs(samples).max(axis=-1)
            whole = np.nan_to_num(np.abs(samples) @ _W / 2 * widths, posinf=0).max(axis=1)
            rough = error > 1e-5 * np.ptp(samples, axis=-1) + 1e-13 * size
            rough &= error * widths > 0.1 * tolerance * whole[:, None]
        return (rough * np.arange(1, rough.shape[1] + 1)).max(axis=1, initial=0)

    def graded(self, depths: NDArray[np.intp], widest: float = np.inf) -> Floats:
        """The centres that need it, and the ends of their widths down to these depths."""
        widths = self.widths()
        level = np.arange(widths.shape[1])
        wanted = (level > 0) & (level <= depths[:, None]) & (np.abs(widths) <= widest)
        return np.concatenate([(self.centres[:, None] + widths)[wanted], self.centres[depths > 0]])
