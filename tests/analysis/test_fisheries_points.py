"""Reference points against closed forms and the published values for plaice."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import xarray

import agepop
from agepop import ModelError, reference_points
from agepop.analysis.harvest.branches import HarvestBranches, SteadyState
from agepop.analysis.stationary.system import StationaryProblem


def stock(recruitment, variables=None, **rates):
    """With Z = 0.2 + F, a recruit yields F / Z and makes 1 / Z^2 of the spawners S."""
    fish = {"mortality": 0.2, "effort": "F", "recruitment": recruitment, "initial": "exp(-a)"}
    return agepop.Model(
        parameters={"F": 0.1},
        define={"S": "integral(a * fish.density)", "weighed": "integral(F * a * fish.density)"},
        populations={"fish": fish | rates},
        variables=variables,
    )


@pytest.fixture(scope="module")
def found():
    return reference_points(stock("S / (1 + S)"), "fish.catch", "F", (0, 2), shares=[0.25, 0.01])


@pytest.mark.slow
def test_beverton_holt_points_have_their_closed_forms(found):
    efforts = {"unfished": 0, "Fmsy": 0.3, "F0.1": 0.4**0.5 - 0.2, "F25%": 0.2, "F1%": 1.8}
    assert {x: p.at for x, p in found.points.items()} == pytest.approx(efforts | {"Fcrash": 0.8})
    best = found["Fmsy"]
    assert (best.value, best.recruits, best.spawners) == pytest.approx((0.45, 0.75, 3))
    assert best["fish.total"] == pytest.approx(1.5)
    assert best.stable
    assert not found.notes


def test_values_per_recruit_go_on_beyond_the_crash(found):
    z = 0.2 + found.efforts
    assert found.curves["per_recruit.yield"] == pytest.approx(found.efforts / z)
    assert found.curves["per_recruit.spawners"] == pytest.approx(z**-2)
    assert found.curves["fish.recruits"] == pytest.approx(np.maximum(1 - z**2, 0), abs=1e-8)


def test_a_curve_without_a_peak_has_no_point(found):
    assert "Fmax" not in found
    with pytest.raises(ModelError, match="no Fmax: the yield per recruit has no peak"):
        found["Fmax"]


@pytest.mark.slow
def test_constant_recruitment_never_crashes_and_points_below_the_span_are_left_out():
    found = reference_points(stock(1), "weighed", "F", (0.18, 1), spawners="S")
    assert (found["Fmax"].at, found["Fmsy"].at) == pytest.approx((0.2, 0.2))
    assert "persists" in found.missing["Fcrash"]
    assert "below the span" in found.missing["F30%"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recruitment", "crash", "recruits"),
    [("S^2 / (1 + S^2)", 0.5**0.5 - 0.2, 0.5), ("min(S, 1)", 0.8, 1)],
    ids=["depensation", "hockey stick"],
)
def test_a_sudden_crash_gives_the_last_state(recruitment, crash, recruits):
    found = reference_points(stock(recruitment), "fish.catch", "F", (0, 1))
    assert (found["Fcrash"].at, found["Fcrash"].recruits) == pytest.approx((crash, recruits))
    assert "sudden" in str(found)


@pytest.mark.slow
def test_crowding_holds_spawners_per_recruit_at_replacement_until_the_crash():
    found = reference_points(stock("S", mortality="0.2 + fish.total"), "fish.catch", "F", (0, 1))
    assert (found["Fmsy"].at, found["Fcrash"].at) == pytest.approx((0.4, 0.8))
    expected = np.minimum(1, (0.2 + found.efforts) ** -2)
    assert found.curves["per_recruit.spawners"] == pytest.approx(expected)
    assert "crowding" in str(found)


@pytest.mark.slow
def test_a_predator_is_present_until_fishing_starves_it():
    pike = {"pike": {"rate": "pike * (fish.total - 1 - pike)", "initial": 1}}
    model = stock(1, pike, mortality="0.2 + pike")
    found = reference_points(model, "fish.catch", "F", (0, 1.5), spawners="S")
    own = 0.2 + found.efforts  # pike solves (1 + pike) (own + pike) = 1
    expected = np.maximum((np.sqrt((1 - own) ** 2 + 4) - 1 - own) / 2, 0)
    assert found.curves["pike"] == pytest.approx(expected, abs=1e-8)
    assert found.curves["per_recruit.yield"] == pytest.approx(found.efforts / (own + expected))


@pytest.mark.slow
def test_plaice_has_the_published_points(load_case, reference_data):
    model = load_case("plaice")
    counted = replace(model.tables["weight"], as_="pulses")
    model = agepop.Model(
        parameters=model.parameters,
        tables={**model.tables, "birthday_weight": counted},
        define={**model.define, "biomass": "integral(birthday_weight * fish.density)"},
        populations=model.populations,
        folder=reference_data,
    )
    found = reference_points(model, "landings", "F", (0, 0.6), shares=0.3)
    names = ["unfished", "Fmsy", "Fcrash", "F0.1", "Fmax", "F30%"]
    _, *rows = csv.reader((reference_data / "plaice/reference-points.csv").read_text().splitlines())
    for name, (_, *row) in zip(names, rows, strict=True):
        p = found[name]
        assert p.at == pytest.approx(float(row[0]), rel=2e-5)
        ours = [p.value, p.recruits, p.spawners, p["biomass"]]
        assert ours == pytest.approx(list(map(float, row[1:])), rel=2e-5, abs=1e-4)


def test_the_file_comes_back_whole_and_opens_in_xarray(found, tmp_path):
    found.save(path := tmp_path / "points.h5")
    back = agepop.read(path)
    assert back.summary() == found.summary()
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert data["S"].sel(F=0) == pytest.approx(24)
    assert "fish.catch per recruit" in [ax.get_ylabel() for ax in back.plot().axes]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (stock("S"), {"shares": [30]}, "between 0 and 1"),
        (stock("S"), {"span": (-1, 1)}, "0 or more"),
        (stock("S"), {"objective": "fish.cach"}, "fish.catch"),
        (stock("S"), {"population": "fsh"}, "no population"),
        (stock(1), {"spawners": "fish.births"}, "other spawners"),
        (stock("S", quota=0.1), {}, "largest_quota"),
        (stock("0.01 * S / (1 + S)"), {}, "dies out"),
        (agepop.load("krill-whale"), {"parameter": "E"}, "with ages"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(model, changes, message):
    arguments = {"objective": "fish.catch", "parameter": "F", "span": (0, 1)}
    with pytest.raises(ModelError, match=message):
        reference_points(model, **arguments | changes)


@pytest.mark.slow
@pytest.mark.parametrize("high", [0.8, 1, 3])
def test_a_gradual_crash_is_where_a_rare_stock_just_replaces_itself(high):
    model = agepop.load("fishery")
    crash = reference_points(model, "landings", "F", (0, high))["Fcrash"].at
    offspring = agepop.demography(model.with_parameters(F=crash)).R0
    assert offspring == pytest.approx(1, abs=1e-7)


def test_the_report_fits_a_terminal(found):
    assert max(map(len, str(found).splitlines())) <= 100


@pytest.mark.slow
def test_a_span_far_too_wide_gives_the_same_points(found):
    wide = reference_points(stock("S / (1 + S)"), "fish.catch", "F", (0, 2e4))
    assert (wide["Fcrash"].at, wide["Fmsy"].at) == pytest.approx((0.8, found["Fmsy"].at), rel=1e-5)


def test_lives_of_millions_of_units_of_time_have_their_equilibrium():
    slow = stock(
        "1e-18 * S / (1e-6 + 1e-12 * S)", mortality=2e-7, initial="1e-6 * exp(-a / 1e6)"
    ).with_parameters(F=0)
    assert agepop.equilibria(slow)[0]["fish.recruits"] == pytest.approx(0.96e-6)


@pytest.mark.slow
@pytest.mark.parametrize("top", [2, 2e4])
def test_values_per_recruit_need_no_spawners_and_no_apt_span(top):
    found = reference_points(stock(1), "weighed", "F", (0, top))
    assert found["Fmax"].at == pytest.approx(0.2, rel=1e-5)
    effort = found["F0.1"].at  # the yield per recruit is F / (0.2 + F)^2
    assert (0.2 - effort) / (0.2 + effort) ** 3 == pytest.approx(2.5, rel=1e-4)
    assert "spawners=" in found.missing["F30%"]


@pytest.mark.slow
def test_of_two_equilibria_the_larger_counts_exactly_as_far_as_it_is_stable():
    growth = "(F + x - 3.5)"
    rates = {
        "x": "(1 - x) * (x - 2) * (x - 3)",
        "u": f"{growth} * (u - 5) - (v - 5)",
        "v": f"{growth} * (v - 5) + (u - 5)",
    }
    variables = {name: {"rate": rate, "initial": 2.5} for name, rate in rates.items()}
    model = agepop.Model(parameters={"F": 0}, variables=variables)
    branches = HarvestBranches(model, "F", 1.0, hopf=False)
    found = [branches.at(effort, branches.chords).series["x"] for effort in (0.499, 0.501)]
    assert found == pytest.approx([3, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "stable"), [(1.55, True), (1.59, False)])
def test_a_count_of_eigenvalues_puts_hutchinsons_limit_at_a_lag_of_half_pi(lag, stable):
    x = {"rate": f"x * (1 - delay(x, {lag}))", "initial": 1}
    steady = StationaryProblem(agepop.Model(variables={"x": x}))
    state = SteadyState(steady, np.ones(len(steady.typical)))
    assert state.is_stable() == steady.characteristic(state.z).surely_decays() == stable
