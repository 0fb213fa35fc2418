"""Remember how large things have been, and note those that have been too small to follow."""

from agepop_solvers.characteristics.panels import LENIENCE
from agepop_solvers.characteristics.polynomials import mean
from agepop_solvers.characteristics.work import FADED, FAINT, Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.elementary import is_finite
from agepop_solvers.lanes import largest, load


@kernel
def remember_scales(w: Work) -> None:
    """Keep what an accepted step says about sizes."""
    for m in range(w.plan.moments):
        w.memories[m] = w.sizes[m]
    for v in range(w.plan.variables):
        w.highest[v] = max(w.highest[v], w.sizes[v])
        w.variables[v].faded |= 0 < w.sizes[v] < FADED <= w.highest[v]
    for k in range(len(w.terms)):
        m = w.terms[k].moment
        w.highest[m] = max(w.highest[m], w.sizes[m] * w.terms[k].exposed)
    for g in range(len(w.groups)):
        for c in range(w.groups[g].first, w.groups[g].last):
            component = w.components[c]
            component.highest = max(component.highest, component.peak)
            component.faded |= 0 < component.peak < FADED <= component.highest
            if component.exposed:
                _follow_trough(w, g, c)
    for k in range(len(w.checks)):
        check = w.checks[k]
        values = load(w.memory, check.value)
        if is_finite(values):
            size = largest(abs(values))
            check.highest = max(check.highest, size)
            least = max(1e-3 * size, FAINT * (w.now.emptied and check.exposed) * check.highest)
            check.scale = least if check.local else check.highest


@inline
def _follow_trough(w: Work, g: int, c: int) -> None:
    """This goes by the number alive, as the noise in a sliver of ages may have a high peak."""
    component, alive = w.components[c], 0.0
    for k in range(w.groups[g].panels):
        alive += max(mean(load(w.held, (c, k))), 0.0) * (w.panels[g, k].hi - w.panels[g, k].lo)
    component.most = max(component.most, alive)
    if w.now.emptied and alive < FAINT * component.most:
        component.trough = min(component.trough, alive)
    if alive > LENIENCE * w.plan.tolerance * component.most:
        component.rebounded |= 0 < component.trough < FAINT * alive
