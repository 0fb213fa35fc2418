"""The equilibria from which branches are followed."""

from collections.abc import Callable

import numpy as np

from agepop.analysis.bifurcations.family import EquilibriumFamily
from agepop.analysis.equilibria.faces import Faces
from agepop.analysis.equilibria.newton import LogEquations, refined
from agepop.analysis.equilibria.search import search
from agepop.analysis.stationary.galerkin import Array
from agepop.analysis.stationary.system import StationaryProblem
from agepop.model import Model
from agepop.numerics.differences import derivative
from agepop.types import Floats
from agepop_solvers.stationary.entry import act
from agepop_solvers.stationary.newton.work import Outcome, Work

EDGES = (0.00137, 0.99719)
"""Places beside the ends of a span. They avoid round values, where special points often lie."""
_SPAN_LENGTH = 4.0  # in the logarithms of the state


def seeds(
    model: Model, family: EquilibriumFamily, searches: int, wanted: Callable[[Floats], bool]
) -> list[Floats]:
    """All the equilibria at so many places, in the sets of species that are `wanted`.

    Those with the fewest stocks come first: branch points are sharpest on their branches.
    """
    found = [
        np.append(root.z, place)
        for place in _places(searches)
        for root in search(
            StationaryProblem(family.axes[0].applied_to(model, place)), wanted=wanted
        )
    ]
    return sorted(found, key=lambda u: (np.count_nonzero(u), u[-1], u.sum()))


@np.errstate(all="ignore")
def stray_seeds(family: EquilibriumFamily, known: list[Floats], searches: int) -> list[Floats]:
    """Equilibria that Newton's method reaches when it may move the parameter too.

    A closed branch, or isola, draws it from values of the parameter at which it has no state.
    """
    found, places = [], _places(searches)
    middle = family.split(np.array([0.5]))[0]
    faces = Faces(middle, any_sign=False)
    for face in (face for face in faces.listed() if face and not faces.has_doomed(face)):
        free = faces.free(face)
        equations, regimes = _WithParameter(family, middle, free), middle.balance.regimes(free)
        inside = [u for u in known if ((u[:-1] != 0) == free).all()]
        for place, sizes in zip([*places, *places], regimes, strict=False):
            start = np.append(sizes * np.sign(middle.typical), place * _SPAN_LENGTH)
            end = equations.descend(start, [u for u in inside if u[-1] == place])
            u = None if end is None else _placed(end)
            if u is not None and 0 < u[-1] < 1:
                steady, near = family.split(u)
                if (z := refined(steady, near, free)) is not None and steady.admissible(z):
                    found.append(np.append(z, u[-1]))
    return found


def _places(searches: int) -> Floats:
    return np.linspace(*EDGES, searches) if searches > 1 else np.array([0.49928])


def _placed(z: Floats) -> Floats:
    u = z.copy()
    u[-1] /= _SPAN_LENGTH
    return u


class _WithParameter(LogEquations):
    """The parameter's place, times `_SPAN_LENGTH`, is one more unknown."""

    def __init__(self, family: EquilibriumFamily, middle: StationaryProblem, free: Array) -> None:
        super().__init__(middle, free, _SPAN_LENGTH)
        self._family = family

    def terms(self, z: Floats) -> Floats:
        self.problem = self._family.split(_placed(z))[0]
        return super().terms(z[:-1])

    def slopes(self, z: Floats) -> Floats:
        terms, by_state = self.terms(z), super().slopes(z[:-1])
        is_finite, unit = np.isfinite(terms), np.eye(len(z))[-1]

        def beside(h: float) -> Floats:
            """Terms that are not finite belong to absent species, or G would not be."""
            return np.where(is_finite, self.terms(z + h * unit), 0.0)

        here, room = np.where(is_finite, terms, 0.0), (-z[-1], _SPAN_LENGTH - z[-1])
        by_place = derivative(beside, 1e-6 * _SPAN_LENGTH, order=1, value=here, bounds=room)
        return np.column_stack([by_state, by_place])

    def forget(self) -> None:
        self._family.forget()

    def _iterate(self, w: Work) -> int:
        outcome = Outcome.NEEDS_TERMS.value
        while outcome < Outcome.DONE:
            if outcome == Outcome.NEEDS_TERMS:
                w.terms[:] = self.terms(w.point)
            else:
                w.slopes[:] = self.slopes(w.point)
            outcome = act(w)
        return outcome
