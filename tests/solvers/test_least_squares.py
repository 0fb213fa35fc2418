"""The kernel's least squares against LAPACK's, by the singular values."""

import numpy as np
import pytest

from agepop_solvers.stationary.entry import act
from agepop_solvers.stationary.newton.work import Action, Vector, Work


@pytest.mark.parametrize(("rows", "count"), [(1, 1), (6, 6), (12, 4), (3, 7), (30, 30), (0, 2)])
def test_the_solution_is_the_shortest_of_the_best_at_every_rank(rows, count):
    random = np.random.default_rng(0)
    w = Work(unknowns=count, equations=rows, free=count)
    for rank in range(min(rows, count) + 1):
        matrix = random.normal(size=(rows, rank)) @ random.normal(size=(rank, count))
        right = random.normal(size=rows)
        w.state["action"], w.columns[:], w.vectors[Vector.RIGHT, :rows] = (
            Action.FIT,
            matrix.T,
            right,
        )
        act(w)
        expected = np.linalg.lstsq(matrix, right, rcond=1e-9)[0]
        assert w.vectors[Vector.STEP, :count] == pytest.approx(expected, rel=1e-8, abs=1e-10)
