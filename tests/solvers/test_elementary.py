"""The machine's functions are right to a few units in the last place, and at their limits."""

import numba
import numpy as np
import pytest

from agepop_solvers.lanes import WIDTH, load, store
from agepop_solvers.machine import Op, _operation

pytestmark = pytest.mark.slow

FUNCTIONS = {Op.EXP: np.exp, Op.LOG: np.log, Op.TANH: np.tanh}
LIMITS = np.array(
    [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1.7e308, -800.0, 2.0, -3.0, 0.5]
)


@numba.njit(error_model="numpy")
def operate(op, x, y):
    for i in range(0, len(x), WIDTH):
        store(x, i, _operation(op, load(x, i), load(y, i)))
    return x


def computed(op, x, y=0.0):
    return operate(int(op), x.copy(), y + np.zeros_like(x))


def uniform(lo, hi):
    return np.random.default_rng(abs(hi)).uniform(lo, hi, 1000 * WIDTH)


@pytest.mark.parametrize(
    ("op", "x"),
    [
        (Op.EXP, uniform(-700, 700)),
        (Op.EXP, uniform(-1, 1)),
        (Op.LOG, np.exp(uniform(-744, 709))),
        (Op.LOG, uniform(0, 3)),
        (Op.LOG, 1 + 1e-9 * uniform(-1, 1)),
        (Op.TANH, uniform(-25, 25)),
        (Op.TANH, np.exp(uniform(-700, 1))),
        (Op.TANH, uniform(-1, 1)),
    ],
)
def test_a_function_is_accurate(op, x):
    np.testing.assert_array_max_ulp(computed(op, x), FUNCTIONS[op](x), 4)


@pytest.mark.parametrize(
    ("reach", "most", "ulps"), [(1, 2, 3), (300, 2, 3), (30, 16, 12), (9, 70, 12)]
)
def test_a_power_is_accurate(reach, most, ulps):
    x, y = np.exp(uniform(-reach, reach)), uniform(-most, most)
    np.testing.assert_array_max_ulp(computed(Op.POW, x, y), x**y, ulps)


@np.errstate(all="ignore")
def test_limits_are_those_of_the_c_library():
    rows = np.where(np.arange(WIDTH) == 3, LIMITS[:, None], 1.25).ravel()
    for op, function in FUNCTIONS.items():
        np.testing.assert_allclose(computed(op, rows), function(rows), rtol=1e-15)
    for y in np.outer(LIMITS, np.ones_like(rows)):
        np.testing.assert_allclose(computed(Op.POW, rows, y), rows**y, rtol=1e-15)


def test_a_constant_power_is_exact():
    assert (computed(Op.POW, np.full(WIDTH, 10.0), 5.0) == 1e5).all()
