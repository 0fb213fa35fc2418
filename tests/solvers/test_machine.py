"""The compiled machine computes what NumPy does."""

import numpy as np
import pytest

from agepop import Model, simulate
from agepop.expression import evaluate, parse

EXPRESSIONS = [
    "exp(700 * (t - 1))",
    "log(1 + t) - sqrt(t + 1)",
    "sin(t) * cos(3 * t) + tan(t / 2)",
    "tanh(t) + erf(t) + gamma(1 + t)",
    "(1 + t)^2.5 + (1 + t)^-3 + (1 + t)^0.3 + 2^t",
    "min(t, 0.7) + max(t, 1.1) + abs(t - 0.4)",
    "floor(3.1 * t) + mod(-t - 0.01, 0.33)",
    "((t > 0.3) and (t <= 1.3)) + (not t < 1.7) + ((t - 5) or 0) + (floor(t + 0.01) != 1)",
    "where(t > 0.9, log(t), -t)",
]


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_each_operation(text):
    model = Model(variables={"y": {"rate": 0, "initial": 0}}, define={"f": text})
    run = simulate(model, times=np.linspace(0.0137, 1.98, 41), rtol=1e-12)
    expected = evaluate(parse(text), {parse("t"): run.t})
    np.testing.assert_allclose(run["f"], expected, rtol=0, atol=1e-11 * np.abs(expected).max())
