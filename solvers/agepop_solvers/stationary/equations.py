"""The equations φ(z) + ∫ m da of all groups together, and their Jacobian."""

from agepop_solvers.compiling import kernel
from agepop_solvers.machine import Section
from agepop_solvers.stationary.adaptivity import resolve
from agepop_solvers.stationary.formulas import number, put, run_scalars, run_sections
from agepop_solvers.stationary.panel import dot
from agepop_solvers.stationary.saltation import clear
from agepop_solvers.stationary.tangents import add_jacobian
from agepop_solvers.stationary.work import TRACE, Life, Stationary, Status, as_machine, life_at


@kernel
def forget(s: Stationary) -> None:
    """Let the next lives owe nothing to the last, as suits a z far from it."""
    for address in s.lives:
        life_at(address).plan.grid = 0


@kernel
def _add_life(s: Stationary, w: Life, real: bool) -> int:
    """Unless the state is `real`, densities may go below 0, so that branches go on smoothly."""
    for j in range(len(w.inputs)):
        put(w, w.inputs[j].register, number(s, s.unknowns[w.inputs[j].column]))
    for i in range(len(w.components)):
        component = w.components[i]
        component.stops = component.can_empty and (real or component.has_quota != 0)
    run_scalars(w)
    status = resolve(w)
    for q in range(0 if status else len(w.moments)):
        moment = w.masses[w.plan.panels, q]
        for p in range(w.plan.panels):
            width = w.edges[p + 1] - w.edges[p]
            moment += w.masses[p, q] + width * dot(w.rule[1], w.integrands[p, q])
        s.moments[w.moments[q].row] += moment
    return status


@kernel
def evaluate(s: Stationary, integrals: bool) -> int:
    """Fill `local`, and `moments` or zeros, at `z`. Unless the status is DONE, there are none."""
    real, first = True, s.plan.variables
    for j in range(len(s.z)):
        trace = TRACE * s.typical[j]
        put(s, s.unknowns[j], trace if abs(s.z[j]) < abs(trace) else s.z[j])
        real &= not (first <= j < first + 2 * s.plan.populations and s.z[j] < 0)
    run_scalars(s)
    for j in range(len(s.local)):
        s.local[j] = number(s, s.outputs[j])
    for j in range(len(s.moments)):
        s.moments[j] = 0.0
    for g in range(len(s.lives) if integrals else 0):
        status = _add_life(s, life_at(s.lives[g]), real)
        if status:
            s.plan.failed_life = g
            return status
    return Status.DONE.value


@kernel
def differentiate(s: Stationary, integrals: bool) -> None:
    """Fill `local_jacobian`, and `moments_jacobian` or zeros, after `evaluate`."""
    run_sections(as_machine(s), Section.SERIES.value, Section.SERIES.value, 1)
    for e in range(len(s.entries)):
        entry = s.entries[e]
        s.local_jacobian[entry.row, entry.column] = number(s, entry.register)
    clear(s.moments_jacobian)
    for g in range(len(s.lives) if integrals else 0):
        add_jacobian(life_at(s.lives[g]), s.moments_jacobian)
