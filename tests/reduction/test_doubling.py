"""Definitions that double at each level are reduced or refused, and never multiplied out."""

import pytest

import agepop


def doubling(first, step, **rates):
    define = {"d0": first} | {f"d{i + 1}": step.format(f"d{i}") for i in range(60)}
    population = {"mortality": "k", "initial": "exp(-a)", **rates}
    return agepop.Model(parameters={"k": 0.1}, define=define, populations={"n": population})


@pytest.mark.parametrize(
    ("first", "fertility"),
    [
        ("0.9", "exp(-d60 * a)"),
        ("9", "exp(-d60 * a)"),
        ("k + 1", "exp(-d60 * a)"),
        ("a", "d60"),
        ("a + 1", "d60"),
        ("a + t", "d60"),
    ],
)
def test_repeated_squares_are_refused(first, fertility):
    with pytest.raises(agepop.NotReducible, match="too many terms"):
        agepop.reduce(doubling(first, "{0} * {0}", fertility=fertility))


def test_nested_integrals_are_reduced_once_each():
    model = doubling("n.total", "integral({0} * n.density) / (1 + {0})", mortality="d60")
    assert list(agepop.reduce(model).variables) == ["n_total"]
