"""Couples by the ages of both partners, against ODEs, closed forms and independent figures."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import agepop
from agepop import AgepopWarning, ModelError, SolverError
from agepop.analysis.couples import refinement, schemes
from agepop.analysis.couples.grid import Grid
from agepop.analysis.couples.rates import read_rates

TOTALS = ("men", "women", "couples", "births")
GAP = {
    "men": {"mortality": ".002 + .0001 * exp(.09 * a)", "initial": "a * exp(-a / 15)"},
    "women": {"mortality": ".002 + .00005 * exp(.09 * s)", "initial": "s * exp(-s / 15)"},
    "define": {
        "grooms": "exp(-((a - 30) / 10)^2) * single_men",
        "brides": "exp(-((s - 27) / 10)^2) * single_women",
    },
    "marriage": "exp(-((a - s - 3) / 6)^2) * grooms * brides"
    " / (integral(grooms) + integral(brides))",
    "fertility": ".3 * exp(-((s - 28) / 8)^2)",
    "divorce": 0.02,
    "sons": 0.51,
    "max_age": 80,
    "until": 60,
}
ALIKE = {
    "men": {"mortality": 0.3, "initial": "a * exp(-a)"},
    "women": {"mortality": 0.2, "initial": "2 * s * exp(-s)"},
    "define": {
        "U": "integral(single_men)",
        "V": "integral(single_women)",
        "v": "exp(-.2 * a)",
        "w": "exp(-.3 * s)",
        "dv": "v - integral(v * single_men) / U",
        "dw": "w - integral(w * single_women) / V",
    },
    "marriage": "4 / (U + V) * single_men * single_women * (1 + eps * dv * dw)",
    "fertility": "6 * v * w",
    "divorce": 0.2,
    "max_age": 24,
    "until": 4,
}
BARE = {
    "men": {"initial": 1},
    "women": {"initial": 1},
    "marriage": "0",
    "fertility": 0,
    "max_age": 8,
    "until": 1,
}


def moment_equations(eps, times):
    """The four totals of ALIKE, from the 12 ODEs in which its moments close."""
    p, q, d, j = 0.2, 0.3, 0.7, np.arange(3)

    def slopes(_, y):
        m, f, his, hers, births = y[:3], y[3:6], y[6:9], y[[6, 9, 10]], 6 * y[11]
        men, women = m[0] - y[6], f[0] - y[6]
        v, w, rate = (m - his) / men, (f - hers) / women, 4 * men * women / (men + women)
        both = v[1] * w[1] + eps * (v[2] - v[1] ** 2) * (w[2] - w[1] ** 2)
        return [
            *births / 2 - (0.3 + j * p) * m,
            *births / 2 - (0.2 + j * q) * f,
            *rate * v - (d + j * p) * his,
            *(rate * w - (d + j * q) * hers)[1:],
            rate * both - (d + p + q) * y[11],
        ]

    start = [*(1 + j * p) ** -2.0, *2 * (1 + j * q) ** -2.0, *np.zeros(6)]
    y = solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-12).y
    return y[[0, 3, 6, 11]] * [[1], [1], [1], [6]]


@pytest.fixture(scope="module")
def gap():
    return agepop.couples(**GAP, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eps", "final", "r"),
    [
        (1, [7.487677, 8.827443, 4.817611, 14.42211], 0.7273537),
        (0, [7.385217, 8.716285, 4.757903, 14.18390], 0.7268574),
    ],
)
def test_like_marrying_like_follows_the_odes_of_its_moments(eps, final, r):
    found = agepop.couples(**ALIKE, parameters={"eps": eps}, width=4)
    exact = moment_equations(eps, found.t)
    assert exact[:, -1] == pytest.approx(final, rel=4e-7)
    for name, values in zip(TOTALS, exact, strict=True):
        assert np.abs(found[name] - values).max() <= found.error * values.max()
    assert found.error <= 1e-5
    late = moment_equations(eps, [59, 60])[0]
    assert np.log(late[1] / late[0]) == pytest.approx(r, abs=1e-7)
    assert abs(found.r - r) <= found.r_error <= 1e-5


@pytest.mark.slow
def test_a_preferred_gap_in_age(gap):
    final = [414.2188, 420.5982, 152.5237, 15.08237, 40.35110, 37.50958]
    assert list(gap.final.values()) == pytest.approx(final, rel=5e-7)
    assert (gap.r, gap.age_gap) == pytest.approx((0.01149990, 2.930830), rel=1e-6)
    assert gap.table.sum() == pytest.approx(152.5237, rel=1e-6)
    assert gap.table.sum(axis=1) @ gap.ages / gap.table.sum() == pytest.approx(40.351, abs=0.01)
    differences = np.subtract.outer(gap.ages, gap.ages)
    assert (gap.stable_table * differences).sum() == pytest.approx(2.9308, abs=0.01)


@pytest.mark.slow
def test_both_schemes_are_of_second_order():
    stated = {f"{sex}.{key}": x for sex in ("men", "women") for key, x in GAP[sex].items()}
    stated |= {key: GAP[key] for key in ("marriage", "fertility", "divorce", "sons", "max_age")}
    rates, errors = read_rates(stated | {"initial": 0}, {}, GAP["define"]), []
    for cells in (160, 320):
        series, _ = schemes.run(grid := Grid(rates, cells), steps=cells * 3 // 4, slack=1e-4)
        found = [*series[-1, :4], schemes.fixed_shape(grid)[0]]
        errors.append(np.subtract(found, [414.2188, 420.5982, 152.5237, 15.08237, 0.0114999]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_steps_are_followed_and_the_last_age_widows():
    changes = {"initial": "0.1", "divorce": "0.7 * (s > 2.4)", "until": 2, "width": 2}
    found = agepop.couples(**BARE | changes)

    def lasting(s):
        return np.exp(-0.7 * np.clip(s - 2.4, 0, 2))

    wives = [0, *(quad(lasting, s, s + 2, points=[2.4, 4.4])[0] for s in (2, 4, 6))]
    assert found.table == pytest.approx(0.1 * np.outer([0, 2, 2, 2], wives), abs=1e-7)
    assert found["men"] == pytest.approx(8 - found.t)
    assert found.r is None
    assert "no growth rate without marriages" in str(found)


@pytest.mark.slow
def test_an_integral_sums_over_one_sex_and_leaves_the_other_age_free():
    # The kernel cancels, so that each single man marries at the rate 0.1 while there are women.
    marriage = "0.1 * single_men * single_women * (a + s) / integral((a + s) * single_women)"
    young = {"men": {"initial": "a < 2"}, "women": {"initial": "s < 4"}}
    found = agepop.couples(**BARE | young | {"marriage": marriage})
    assert found["couples"] == pytest.approx(2 * -np.expm1(-0.1 * found.t), abs=1e-7)


@pytest.mark.slow
def test_mass_action_has_its_closed_form_and_no_growth_rate():
    young = {"men": {"initial": "a < 2"}, "women": {"initial": "s < 2"}}
    found = agepop.couples(**BARE | young | {"marriage": "single_men * single_women"})
    assert found["couples"] == pytest.approx(2 - 2 / (1 + 2 * found.t), abs=2e-5)
    assert found.r is found.stable_table is None
    assert "twice the singles" in found.reason


@pytest.mark.slow
def test_a_missed_tolerance_is_warned_of_and_the_estimate_holds(monkeypatch):
    monkeypatch.setattr(refinement, "_DIVISIONS", (1, 2, 3, 4))
    with pytest.warns(AgepopWarning, match="above rtol.*a kink"):
        found = agepop.couples(**BARE | {"men": {"initial": "max(a - pi, 0)"}}, rtol=1e-9)
    assert abs(found["men"][-1] / ((7 - np.pi) ** 2 / 2) - 1) < found.error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"marriage": "sqrt(single_men * single_women) * 9"}, "singles turn negative"),
        ({"marriage": "-single_men * single_women"}, "marriage is negative"),
        ({"men": {"initial": "1 + exp(-((a - 3) / 0.005)^2)"}}, "too narrow a peak"),
        ({"divorce": "1 + tanh((a - 3.002) / 0.001)"}, "changes too steeply"),
    ],
)
def test_what_no_grid_solves_is_refused(changes, message, monkeypatch):
    monkeypatch.setattr(refinement, "_DIVISIONS", (1, 2, 3, 4))
    with pytest.raises(SolverError, match=message):
        agepop.couples(**BARE | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"marriage": "single_women"}, "not 0 at an age without single_men"),
        ({"marriage": "single_man"}, "Did you mean 'single_men'"),
        ({"marriage": "integral(single_men * single_women)"}, "either single_men or"),
        ({"marriage": "older(single_men)"}, "older.* cannot be used"),
        ({"divorce": "a > pi"}, "multiples of one interval"),
        ({"divorce": "a - s > 2"}, "no fixed age"),
        ({"divorce": "t"}, "cannot vary in time"),
        ({"divorce": "a - 1"}, "divorce is -0.99.* not negative"),
        ({"fertility": "single_men"}, "fertility reads single_men"),
        ({"women": {"initial": "a"}}, "women.initial reads a"),
        ({"women": {"mortality": 1}}, "takes initial and mortality"),
        ({"initial": 1}, "more couples than"),
        ({"parameters": {"s": 1}}, "'s' is taken"),
        ({"sons": 51}, "between 0 and 1"),
        ({"until": -1}, "positive number"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ModelError, match=message):
        agepop.couples(**BARE | changes)


@pytest.mark.slow
def test_a_file_gives_the_result_back(gap, tmp_path):
    for found in (gap, agepop.couples(**BARE, parameters={"k": 2})):
        found.save(tmp_path / "a.h5")
        np.testing.assert_equal(
            vars(agepop.read(tmp_path / "a.h5")), vars(found) | {"status": "complete"}
        )
    assert list(gap.columns()) == ["t", *TOTALS, "husbands_age", "wives_age"]
