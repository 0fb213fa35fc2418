"""Controllability, against Swart's reactor and closed forms."""

import math

import numpy as np
import pytest

import agepop
from agepop import ModelError

pytestmark = pytest.mark.slow


def reactor(crowding):
    cells = {
        "mortality": "0.5 * exp(x) - 1.5 + 1.5 * exp(-x) + u",
        "fertility": f"2.25 * {crowding} * a * exp(-alpha * a)",
        "initial": "exp(-0.5 * a)",
    }
    model = agepop.Model(
        parameters={"u": 0, "alpha": 1},
        define={"x": "cells.total - 2"},
        populations={"cells": cells},
    )
    return min(agepop.equilibria(model), key=lambda e: abs(e["cells.total"] - 2))


def steered(**rates):
    variables = {x: {"rate": rate, "initial": 1} for x, rate in rates.items()}
    model = agepop.Model(parameters={"u": 1}, variables=variables)
    return agepop.equilibria(model)[0].controllability("u")


def test_a_cull_blind_to_age_cannot_change_the_shares_of_the_ages():
    found = reactor("1").controllability("u")
    assert (found.rank, found.controllable) == (1, False)
    effort = found.least_effort("cells.total", change=0.1, within=1)
    assert effort == pytest.approx(0.01 / math.expm1(4))


def test_crowded_fertility_brings_every_moment_within_reach():
    rest = reactor("exp(-2 * x)")
    found = rest.controllability("u")
    f, g = found.jacobian, found.input
    assert found.rank == 3
    assert sorted(-g) == pytest.approx([4 / 9, 2 / 3, 2])
    assert abs(np.linalg.det([g, f @ g, f @ f @ g])) == pytest.approx(128 / 9)
    assert found.least_effort("cells.total", change=0.1, within=1) == pytest.approx(0.002280785)
    with pytest.raises(ModelError, match="only while alpha is constant"):
        rest.controllability("alpha")
    with pytest.raises(ModelError, match="unknown parameter"):
        rest.controllability("v")
    with pytest.raises(ModelError, match="at once"):
        found.least_effort("cells.deaths", change=0.1, within=1)
    with pytest.raises(ModelError, match="positive time"):
        found.least_effort("cells.total", change=0.1, within=0)


def test_a_stiff_chain_in_odd_units_has_its_closed_form():
    found = steered(x="1e4 * (u - x)", y="1e9 * x - y", z="1 - z")
    assert found.rank == 2
    effort = found.least_effort("y", change=1e9, within=1e3)
    assert effort == pytest.approx(2 * (1e4 + 1) / 1e4)
    assert found.least_effort("z", change=1, within=1) == math.inf


def test_a_factor_of_the_whole_rate_steers_nothing():
    found = steered(x="u * (0.7 * x - 0.3 * x^2)")
    assert (found.rank, found.least_effort("x", change=1, within=1)) == (0, math.inf)
