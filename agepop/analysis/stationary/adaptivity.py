"""A stationary profile on a given mesh, or on one that is chosen for it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from agepop.analysis.stationary.profile import AgeProblem, PanelNotConverged, Profile
from agepop.analysis.stationary.workspace import Ages, LifeWorkspace
from agepop.numerics.legendre import Mesh
from agepop.numerics.roots import NotConverged
from agepop.types import Floats
from agepop_solvers.stationary.entry import Task
from agepop_solvers.stationary.work import NOTHING, TRACE

__all__ = ["MOST_PANELS", "NOTHING", "TRACE", "adapted", "resolved", "solve"]
MOST_PANELS = 50_000
_MOST_LEVELS, _MOST_FAILURES = 400, 20


def solve(problem: AgeProblem, mesh: Mesh) -> Profile:
    """The profile on this mesh, with more edges where cohorts cross a threshold, empty or fill."""
    workspace = LifeWorkspace.holding(problem)
    workspace.follow(Task.MARCH, Ages(problem.domain, mesh.edges, grid=mesh.edges))
    return workspace.profile(problem)


def resolved(problem: AgeProblem, edges: Floats, tolerance: float) -> Profile:
    """A profile whose integrals meet the tolerance."""
    workspace = LifeWorkspace.holding(problem)
    workspace.follow(Task.RESOLVE, Ages(problem.domain, edges, tolerance))
    return workspace.profile(problem)


def adapted(
    problem: AgeProblem, mesh: Mesh, too_coarse: Callable[[Profile], NDArray[np.bool_]]
) -> tuple[Profile, Mesh]:
    """The profile, on a mesh that is bisected where `too_coarse` marks it or a panel fails.

    The mesh is returned too, without the edges that the profile adds at crossings and emptyings.
    """
    failures = 0
    for _ in range(_MOST_LEVELS):
        try:
            profile = solve(problem, mesh)
        except PanelNotConverged as failure:
            failures, finer = failures + 1, _bisected(mesh, np.array([failure.age]))
            if failures > _MOST_FAILURES or finer is mesh:
                raise
        else:
            mesh = Mesh(np.union1d(mesh.edges, profile.grid), mesh.order)
            if (finer := _bisected(mesh, profile.mesh.nodes[too_coarse(profile), 0])) is mesh:
                return profile, mesh
        if len(mesh := finer) > MOST_PANELS:
            break
    raise NotConverged("there is too much detail to resolve")


def _bisected(mesh: Mesh, ages: Floats) -> Mesh:
    """With the panels that hold these ages cut in two."""
    return mesh.bisected(np.unique(mesh.edges[1:-1].searchsorted(ages, side="right")))
