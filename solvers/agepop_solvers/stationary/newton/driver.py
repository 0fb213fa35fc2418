"""Newton's method from a start to its end, with the values that the stationary kernels give."""

from agepop_solvers.compiling import kernel
from agepop_solvers.stationary.equations import differentiate, evaluate
from agepop_solvers.stationary.newton.steps import advance
from agepop_solvers.stationary.newton.work import Action, Outcome, Work
from agepop_solvers.stationary.work import NOTHING, Stationary, Status, stationary_at


@kernel
def drive(w: Work) -> int:
    """Unless the status is DONE, the evaluation at the point has failed, and may be tried again."""
    s, integrals = stationary_at(w.state.problem), w.state.integrals != 0
    while True:
        if w.state.action == Action.STEP.value:
            differentiate(s, integrals)
            _take_slopes(w, s)
        else:
            for j in range(len(s.z)):
                s.z[j] = w.point[j]
            status = evaluate(s, integrals)
            if status:
                return status
            if w.state.action == Action.PLAIN_STEP.value:
                differentiate(s, integrals)
                _take_equations(w, s)
            else:
                _take_terms(w, s)
        w.state.outcome = advance(w)
        if w.state.outcome >= Outcome.DONE.value:
            return Status.DONE.value


@kernel
def _take_terms(w: Work, s: Stationary) -> None:
    """Those of φ, and then the integrals."""
    count = len(s.local) - len(s.z)
    for k in range(len(w.terms)):
        w.terms[k] = s.local[len(s.z) + k] if k < count else s.moments[k - count]


@kernel
def _take_slopes(w: Work, s: Stationary) -> None:
    count = len(s.local) - len(s.z)
    for k in range(len(w.terms)):
        row = s.local_jacobian[len(s.z) + k] if k < count else s.moments_jacobian[k - count]
        for j in range(len(row)):
            w.slopes[k, j] = row[j]


@kernel
def _take_equations(w: Work, s: Stationary) -> None:
    """Each as one term."""
    for i in range(len(s.z)):
        residual = s.local[i] + s.moments[i]
        w.terms[i] = 0.0 if abs(residual) < NOTHING else residual
        for j in range(len(s.z)):
            w.slopes[i, j] = s.local_jacobian[i, j] + s.moments_jacobian[i, j]
