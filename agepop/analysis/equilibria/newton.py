"""Newton's method for the stationary problem: in logarithms from afar, and plainly from near by.

Each equation is a sum of terms, of which the positive are gains and the negative losses. As

    G(x) = log(gains / losses) = 0,        x = log |z|,

it is linear wherever one gain and one loss outweigh the others, it has no units, and extinction
is no root of it. The steps are taken in `agepop_solvers.stationary.newton`.
"""

from collections.abc import Sequence

import numpy as np

from agepop.analysis.stationary.galerkin import Array
from agepop.analysis.stationary.system import StationaryProblem
from agepop.types import Floats
from agepop_solvers.stationary.entry import act
from agepop_solvers.stationary.newton.work import Action, Outcome, Vector, Work

_LARGEST = np.finfo(float).max


class LogEquations:
    """G for the `free` unknowns, while the others are 0.

    With a `span`, a further unknown lies between 0 and that, and a subclass supplies the values.
    """

    def __init__(self, problem: StationaryProblem, free: Array, span: float | None = None) -> None:
        self.problem, self.free, structure = problem, free, problem.structure
        rows = (row for group in structure.groups for row in group.rows)
        self._integrals = any(row < len(free) and free[row] for row in rows)
        owners = structure.term_owners[free]
        moving = free if span is None else np.append(free, True)
        places = np.flatnonzero(moving)
        w = self._work = Work(
            unknowns=len(moving), terms=owners.shape[1], equations=len(owners), free=len(places)
        )
        w.free, w.owners = places, np.arange(1, len(owners) + 1) @ owners - 1
        w.state["integrals"] = self._integrals
        w.per_head, w.bounds = structure.is_divided.astype(bool), np.array([span or 0.0])

    def __call__(self, z: Floats) -> Floats:
        w = self._work
        w.point[:], w.terms[:], w.state["action"] = z, self.terms(z), Action.LOGARITHMS.value
        act(w)
        return np.array(w.vectors[Vector.LATEST.value, : len(w.jacobian)])

    def linearised(self, z: Floats) -> tuple[Floats, Floats]:
        """G and dG/dx."""
        self._work.slopes[:] = self.slopes(z)
        return self(z), self._work.jacobian.copy()

    def terms(self, z: Floats) -> Floats:
        return self.problem.terms(z, integrals=self._integrals)

    def slopes(self, z: Floats) -> Floats:
        return self.problem.term_jacobian(z, integrals=self._integrals)

    def moved(self, z: Floats, step: Floats) -> Floats:
        z = z.copy()
        z[self.free] *= np.exp(step)
        return z

    def forget(self) -> None:
        self.problem.forget()

    def descend(self, z: Floats, known: Sequence[Floats] = ()) -> Floats | None:
        """Where damped Newton steps on G come to rest, if they do: at a root, or a least residual.

        They are deflated: G is multiplied by 1 + 1 / distance for each `known` root.
        """
        self.forget()
        w = self._work
        w.point[:], w.state["action"] = z, Action.START.value
        w.known = np.array(known, float).reshape(len(known), len(z))
        return np.array(w.point) if self._iterate(w) == Outcome.DONE else None

    def _iterate(self, w: Work) -> int:
        return self.problem.iterate(w)


@np.errstate(all="ignore")
def refined(problem: StationaryProblem, z: Floats, free: Array | None = None) -> Floats | None:
    """The root that plain Newton steps in the `free` unknowns reach from z, if they do."""
    places = np.arange(len(z)) if free is None else np.flatnonzero(free)
    w = Work(unknowns=len(z), terms=len(z), equations=len(places), free=len(places))
    least, point = problem.scales(np.zeros(len(z))), w.point
    w.free, w.bounds, point[:] = places, 1e-6 * least, z
    w.state["action"], w.state["integrals"] = Action.PLAIN_STEP.value, True
    if (outcome := problem.iterate(w)) is Outcome.FAILED:
        return None
    if outcome is Outcome.DONE:
        rounded = np.where(np.abs(point) < 1e-14 * least, 0.0, point)
        return next((x for x in (rounded, point) if relative_residual(problem, x) < 1e-9), None)
    # Beside a branch point, rounding alone keeps the steps from shrinking further.
    is_short = np.abs(w.vectors[Vector.STEP.value]).max() < 1e-5
    return point if is_short and relative_residual(problem, point) < 1e-13 else None


@np.errstate(all="ignore")
def relative_residual(problem: StationaryProblem, z: Floats) -> float:
    """The largest residual, each relative to the size of the terms of its equation."""
    terms, residual = term_sizes(problem, z), np.abs(problem.residual(z))
    return float(np.where(residual == 0, 0.0, residual / terms).max())


def term_sizes(problem: StationaryProblem, z: Floats) -> Floats:
    """|J| |z|, in which a slope that is no number counts for nothing."""
    return np.asarray(np.minimum(np.fmax(np.abs(problem.jacobian(z)), 0), _LARGEST) @ np.abs(z))


def shortest_solution(matrix: Floats, right: Floats) -> Floats:
    """By least squares, so that a continuum is no obstacle."""
    rows = np.abs(matrix).max(axis=1, initial=0.0) + 1e-300
    return np.asarray(np.linalg.lstsq(matrix / rows[:, None], right / rows, rcond=1e-11)[0])
