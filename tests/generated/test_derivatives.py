"""The variational equations of generated models, against extrapolated differences of their runs."""

import numpy as np
import pytest

import agepop
from agepop.analysis.sensitivity.extrapolation import extrapolated

from .verdicts import drafts


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 5, 6, 12, 17, 21, 27, 32, 43, 44])
def test_they_agree_to_six_digits(seed):
    draft = drafts(seed)[2]
    model, times = draft.model(), draft.tick * (draft.start + draft.span * np.array([0.137, 0.711]))
    found = agepop.sensitivities(model, list(model.parameters)[:5], times=times)
    assert not found.differenced.all()
    sizes = np.abs(found.values).max(axis=0)
    for j, (name, value) in enumerate(found.parameters.items()):

        def solved(h, name=name, value=value):
            moved = model.with_parameters(**{name: value * (1 + h)})
            run = agepop.simulate(moved, times=times, rtol=1e-11)
            return np.column_stack([run[y] for y in found.series])

        expected = extrapolated(solved, sizes, noise=1e-11, goal=1e-7).slopes
        allowed = 1e-6 * (np.abs(expected).max(axis=0) + sizes)
        assert (np.abs(value * found.jacobian[..., j] - expected) <= allowed).all(), name
