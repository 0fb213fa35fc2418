"""The largest yield while other series stay above their floors."""

import json

import numpy as np
import pytest

import agepop
from agepop.catalog import text
from agepop.cli import main

pytestmark = pytest.mark.slow
BOTH = ["D", "E"], [(0, 0.9), (0, 0.9)]


@pytest.fixture
def sea(tmp_path):
    """At equilibrium, krill = (1 - D) / (2 - E) and whales = (1 - E) krill."""
    path, series = tmp_path / "sea.toml", '[define]\nY = "D * krill"\nhump = "-(D - 0.7123)^2"'
    path.write_text(text("krill-whale").replace("[define]", series))
    return path


def test_krill_are_fished_until_half_of_the_whales_are_left(sea):
    best = agepop.max_yield(agepop.load(sea), "Y", *BOTH, floors={"whales": 0.25, "krill": 0.1})
    assert best.at == pytest.approx((3 / 8, 1 / 3), abs=1e-5)
    assert best.value == pytest.approx(9 / 64, rel=1e-8)
    assert best.binding == ("whales",)
    assert np.isnan(best.values[-1, -1])


def test_two_floors_bind_at_a_corner(sea):
    best = agepop.max_yield(agepop.load(sea), "Y", *BOTH, floors={"whales": 0.25, "krill": 0.5})
    assert best.at == pytest.approx((1 / 4, 1 / 2), abs=1e-7)
    assert best.binding == ("whales", "krill")


@pytest.mark.parametrize(
    ("floors", "effort", "bound"),
    [
        ({"whales": 0.3}, 1 - 0.3 * 1.8 / 0.8, ("whales",)),
        ({"whales": 0.1}, 0.5, ()),
        ({"whales": 0.01, "hump": -1e-6}, 0.7113, ("hump",)),  # kept only between grid points
    ],
)
def test_one_effort_stops_at_the_floor_that_binds(sea, floors, effort, bound):
    best = agepop.max_yield(agepop.load(sea), "Y", "D", (0, 0.9), floors=floors)
    assert (best.at, best.binding) == (pytest.approx(effort, abs=1e-6), bound)
    assert best.value == pytest.approx(effort * (1 - effort) / 1.8, rel=1e-6)


def test_a_floor_holds_with_ages():
    """The total is 0.8 - F."""
    rates = {"mortality": "0.2 + x.total", "fertility": 1, "effort": "F", "initial": "exp(-a)"}
    model = agepop.Model(parameters={"F": 0.1}, populations={"x": rates})
    best = agepop.max_yield(model, "x.catch", "F", (0, 1), floors={"x.total": 0.57})
    assert (best.at, best.binding) == (pytest.approx(0.23, abs=1e-7), ("x.total",))


def test_a_floor_does_not_bind_where_a_collapse_ends_the_yield_first():
    """The stock folds at F = 0.16, where it is 0.6."""
    stock = {"x": {"rate": "x * ((x - 0.2) * (1 - x) - F)", "initial": 0.9}}
    model = agepop.Model(parameters={"F": 0}, define={"Y": "F * (x > 0.1)"}, variables=stock)
    best = agepop.max_yield(model, "Y", "F", (0, 1), floors={"x": 0.01})
    assert (best.at, best.binding) == (pytest.approx(0.16), ())


def test_the_command_reports_and_saves_its_floors(sea, capsys):
    saved = sea.with_name("y.h5")
    options = ["--vary", "D=0:0.9", "--floor", "whales=0.3", "-o", str(saved), "--json"]
    assert main(["max-yield", str(sea), "Y", *options]) == 0
    assert json.loads(capsys.readouterr().out)["binding"] == ["whales"]
    best = agepop.read(saved)
    assert (best.floors, best.binding) == ({"whales": 0.3}, ("whales",))
    assert "whales >= 0.3 binds" in str(best)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floors": {"whales": 0.6}}, "nearest on the grid has whales = 0.444444, at D = 0"),
        ({"floors": {"whale": 0.1}}, "no series 'whale'"),
        ({"floors": {"whales": np.nan}}, "finite level"),
        ({"floors": 0.25}, "finite level"),
        ({"floors": {"whales": 0.1}, "period": 1}, "no floors under seasons"),
    ],
)
def test_floors_that_cannot_serve_are_refused(sea, options, message):
    with pytest.raises(agepop.ModelError, match=message):
        agepop.max_yield(agepop.load(sea), "Y", "D", (0, 0.9), **options)
