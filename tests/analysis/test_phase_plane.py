"""Phase planes, against closed forms and the models of Johnstone's (1981) review."""

import numpy as np
import pytest
import xarray

import agepop
from agepop import ModelError, phase_plane


def pair(x, y, start=(2, 1), floor=None):
    first = agepop.Variable(rate=x, initial=start[0], floor=floor)
    return agepop.Model(variables={"x": first, "y": agepop.Variable(rate=y, initial=start[1])})


def gause(capacity, kills="x / (1 + x)", quota=0, floor=None):
    prey = f"x * (1 - x / {capacity}) - y * {kills}" + (f" - {quota}" if quota else "")
    return pair(prey, f"y * ({kills} - 0.5)", floor=floor)


def types(plane):
    return {tuple(e.point.round(6).tolist()): e.type for e in plane.equilibria}


@pytest.fixture(scope="module")
def enriched():
    return phase_plane(gause(4))


@pytest.fixture(scope="module")
def rivals():
    return phase_plane(pair("x * (1 - x - 2 * y)", "y * (1 - y - 2 * x)", start=(0.1, 0.2)))


@pytest.mark.slow
def test_the_enriched_prey_has_one_stable_cycle(enriched):
    [cycle] = enriched.cycles
    assert cycle.stable
    assert cycle.period == pytest.approx(18.43629, abs=1e-5)
    expected = np.array([[0.140143, 3.156552], [0.367823, 2.704029]])
    assert cycle.ranges == pytest.approx(expected, rel=3e-5)
    assert types(enriched) == {(1, 1.5): "unstable focus", (4, 0): "saddle", (0, 0): "saddle"}
    assert (enriched.window[:, 0] == 0).all()
    assert (enriched.window[:, 1] > [4, 2.71]).all()


def test_isoclines_and_field_match_their_formulas(enriched):
    [hump], [upright] = enriched.isoclines["x"], enriched.isoclines["y"]
    x, y = hump.T
    assert y == pytest.approx((1 - x / 4) * (1 + x), abs=1e-4)
    assert upright[:, 0] == pytest.approx(1, abs=1e-4)
    x, y = np.meshgrid(*enriched.axes, indexing="ij")
    assert enriched.field[..., 1] == pytest.approx(y * (x / (1 + x) - 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "periods"),
    [
        (gause(3.6, "tanh(x)"), [11.1330, 12.2511]),
        (pair("x * (1 - x / 10) - y * min(x, 1.2)", "y * (min(x, 1.2) - 1)"), [7.2380, 29.383]),
    ],
    ids=["tanh", "Gruber and Dubois"],
)
def test_two_cycles_can_surround_a_stable_focus(model, periods):
    plane = phase_plane(model)
    assert plane.equilibria[0].type == "stable focus"
    assert [c.stable for c in plane.cycles] == [False, True]
    assert [c.period for c in plane.cycles] == pytest.approx(periods, rel=1e-5)


def test_a_centre_has_closed_orbits_and_no_limit_cycle():
    plane = phase_plane(pair("x * (1 - 0.5 * y)", "y * (0.25 * x - 0.75)", start=(3, 5)))
    assert types(plane)[3, 2] == "centre"
    assert not plane.cycles
    assert len(plane.closed_orbits) > 2
    for x, y in (line.T for line in [*plane.closed_orbits, plane.orbit]):
        assert np.ptp(0.25 * x - 0.75 * np.log(x) + 0.5 * y - np.log(y)) < 1e-4


def test_a_hopf_point_is_not_taken_for_a_centre():
    plane = phase_plane(gause(3))
    assert plane.equilibria[0].type == "undecided"
    assert not plane.cycles
    assert not plane.closed_orbits


@pytest.mark.slow
def test_a_prey_quota_puts_two_saddles_on_the_axis():
    plane = phase_plane(gause(2.5, quota=0.1, floor=0))
    saddles = [point for point, kind in types(plane).items() if kind == "saddle"]
    assert saddles == [(0.104356, 0), (2.395644, 0)]
    assert all((s.points >= 0).all() for s in plane.separatrices)
    assert len(plane.separatrices) == 6
    assert not plane.cycles


@pytest.mark.slow
def test_leslies_origin_is_singular():
    plane = phase_plane(pair("x * (1 - x / 10) - x * y / (x + 1)", "0.1 * y * (1 - y / x)"))
    assert types(plane)[0, 0] == "singular"
    assert [c.period for c in plane.cycles] == pytest.approx([34.06739], abs=1e-5)


def test_equal_rivals_are_parted_by_the_diagonal(rivals):
    assert types(rivals)[0.333333, 0.333333] == "saddle"
    inward = [s.points for s in rivals.separatrices if s.stable]
    assert len(inward) == 2
    for line in inward:
        assert line[:, 0] == pytest.approx(line[:, 1], abs=1e-6)
        assert line[-1] == pytest.approx(1 / 3)
    ends = sorted(s.points[-1].round(4).tolist() for s in rivals.separatrices if not s.stable)
    assert ends == [[0, 1], [1, 0]]


@pytest.mark.slow
def test_a_model_with_ages_is_reduced_and_agrees_with_its_own_cycle():
    model = agepop.load("reactor")
    plane = phase_plane(model, window={"cells_total": (0.8, 1.2)})
    assert plane.window[0].tolist() == [0.8, 1.2]
    assert [c.period for c in plane.cycles] == pytest.approx([agepop.cycle(model).period], rel=1e-5)
    assert "exp(-alpha * a)" in plane.plot().axes[0].get_ylabel()


@pytest.mark.parametrize("name", ["enriched", "rivals"])
def test_a_file_gives_all_back_and_opens_in_xarray(name, request, tmp_path):
    plane = request.getfixturevalue(name)
    plane.save(tmp_path / "plane.h5")
    back = agepop.read(tmp_path / "plane.h5")
    assert back.summary() == plane.summary()
    np.testing.assert_equal(back.columns(), plane.columns())
    assert [s.saddle for s in back.separatrices] == [s.saddle for s in plane.separatrices]
    with xarray.open_dataset(tmp_path / "plane.h5", engine="h5netcdf") as data:
        assert data["y.rate"].sel(x=plane.axes[0][3]).values == pytest.approx(plane.field[3, :, 1])


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (agepop.load("egg-predation"), "reduces to 4"),
        (agepop.Model(variables={"x": {"rate": "-x", "initial": 1}}), "has 1: x"),
        (pair("x * (1 - delay(x, 1))", "-y"), "delay"),
        (pair("x * sin(t)", "-y"), "depends on t"),
        ("reactor", "takes a model"),
    ],
)
def test_what_is_no_plane_is_refused(model, words):
    with pytest.raises(ModelError, match=words):
        phase_plane(model)


@pytest.mark.parametrize("window", [(0, 4), ((0, 4), (3, 3)), {"x": (0, np.inf)}, {"z": (0, 1)}])
def test_a_bad_window_is_refused(window):
    with pytest.raises(ModelError, match=r"window|no variable 'z'"):
        phase_plane(pair("-x", "-y"), window=window)


def test_an_epidemic_ends_on_one_continuum():
    plane = phase_plane(pair("-0.003 * x * y", "0.003 * x * y - y", start=(999, 1)))
    [line] = [rest for rest in plane.equilibria if rest.point.any()]
    assert "continuum" in line.type
    assert 0 in line.eigenvalues


def rings(growth):
    """Circles round (3, 3), in the period 2π, whose radius r changes at the rate r * growth."""
    rates = {"x": "(x - 3) * g - (y - 3)", "y": "(y - 3) * g + (x - 3)"}
    variables = {name: {"rate": rate, "initial": 4} for name, rate in rates.items()}
    define = {"r": "sqrt((x - 3)^2 + (y - 3)^2 + 1e-30)", "g": growth}
    return agepop.Model(define=define, variables=variables)


def radii(plane):
    return [np.ptp(c.ranges[0]) / 2 for c in plane.cycles]


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "side"), [(1, "outside"), (-1, "")])
def test_johnstones_ramped_rotation_spares_one_cycle_and_no_family(sign, side):
    plane = phase_plane(agepop.load("ramped-rotation").with_parameters(sign=sign))
    [cycle] = plane.cycles
    assert (cycle.stable, cycle.attracts_from, plane.closed_orbits) == (not side, side, [])
    assert cycle.period == pytest.approx(7.280158, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("growth", "expected", "sides"),
    [
        ("0.1 * tanh(r - 1)^2", [1], ["inside"]),
        ("-0.1 * tanh(r - 1)^4", [1], ["outside"]),
        ("-0.1 * tanh(r - 1)^3", [1], [""]),
        ("0.1 * (1e-8 - tanh(r - 1)^2)", [0.9999, 1.0001], ["", ""]),
        ("0.1 * (1e-8 + tanh(r - 1)^2)", [], []),
        ("-0.1 * tanh(r - 1) * tanh(1 - r / 2000)", [1, 2000], ["", ""]),
        ("0.1 * tanh(1 - 1000 * r)", [0.001], [""]),
    ],
)
def test_cycles_are_found_that_touch_nearly_merge_or_lie_far_or_near(growth, expected, sides):
    plane = phase_plane(rings(growth))
    assert radii(plane) == pytest.approx(expected, rel=5e-4)
    assert ([c.attracts_from for c in plane.cycles], plane.closed_orbits) == (sides, [])


@pytest.mark.slow
def test_a_ring_of_closed_orbits_is_still_a_family():
    plane = phase_plane(rings("0.1 * tanh(max(1 - r, 0)^2 - max(r - 1.5, 0)^2)"))
    assert plane.closed_orbits
    assert not plane.cycles


@pytest.mark.slow
def test_a_cycle_too_small_to_resolve_draws_a_warning():
    with pytest.warns(agepop.AgepopWarning, match="too small to resolve"):
        phase_plane(gause(3 + 1e-6))
