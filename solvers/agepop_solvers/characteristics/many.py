"""Runs that differ only in their constants, one after another without a return to Python.

A run that has anything to report is left in the workspace, for the caller to read as it would a
single run. A workspace without `constants` is that of a single run.
"""

import math
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from agepop_solvers.characteristics.work import Work
from agepop_solvers.compiling import inline, kernel
from agepop_solvers.lanes import store

_LARGEST_LOGARITHM = 709.0


@intrinsic
def _copy_bytes(typing: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = [builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2]]
        cgutils.raw_memcpy(builder, *pointers, args[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@kernel
def begin_run(w: Work) -> None:
    """If a run is due, put the workspace back as it was at the first start, with its constants."""
    if len(w.constants) and w.batch.due:
        w.batch.due = False
        for k in range(len(w.resets)):
            _copy_bytes(w.resets[k, 0], w.resets[k, 1], w.resets[k, 2])
        for k in range(len(w.varied)):
            store(w.memory, w.varied[k], w.constants[w.batch.run, k])


@kernel
def end_run(w: Work) -> bool:
    """Keep the wanted series of a run that is done. True if another is to follow at once."""
    if not len(w.constants):
        return False
    for s in range(len(w.wanted)):
        for k in range(len(w.times)):
            w.kept[w.batch.run, s, k] = w.values[w.wanted[s], k]
    if _may_warn(w) or _has_gaps(w):
        return False
    w.batch.run += 1
    w.batch.due = True
    return bool(w.batch.run < len(w.constants))


@inline
def _may_warn(w: Work) -> bool:
    found = False
    for k in range(len(w.sign_checks)):
        found |= w.sign_checks[k].seen
    for g in range(len(w.groups)):
        found |= w.groups[g].outgrown
    for c in range(len(w.components)):
        component = w.components[c]
        found |= component.underflowed | component.recovering | component.recovered
    for v in range(w.plan.variables):
        found |= w.variables[v].underflowed
    return found


@inline
def _has_gaps(w: Work) -> bool:
    """Whether any series, wanted or not, is somewhere not a finite number."""
    for s in range(len(w.series)):
        is_logarithm = s >= w.plan.outputs and w.variables[s - w.plan.outputs].logarithm
        most = _LARGEST_LOGARITHM if is_logarithm else math.inf
        for k in range(len(w.times)):
            if not -math.inf < w.values[s, k] < most:
                return True
    return False
