import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from agepop.expression import evaluate, node, number
from agepop.expression.signs import sign

X, Y, Z = (node("variable", value=name) for name in "xyz")
FORMULAS = st.recursive(
    st.sampled_from([X, Y, Z, number(2), number(-3)]),
    lambda parts: st.builds(node, st.sampled_from(["add", "sub", "mul", "div"]), parts, parts),
    max_leaves=8,
)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(FORMULAS, st.floats(0.01, 100), st.floats(0.01, 100))
def test_a_sign_that_is_told_holds_for_all_values(formula, x, y):
    told, value = sign(formula, {X: 1, Y: -1, Z: 0}), evaluate(formula, {X: x, Y: -y, Z: 0.0})
    assert math.isnan(told) or math.isnan(value) or told == np.sign(value)


def test_a_sum_of_gains_is_positive():
    assert sign(X * X - Y + Z * (X + Y), {X: 1, Y: -1, Z: 0}) == 1
