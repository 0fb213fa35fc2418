"""Whole individuals against closed forms. Statistics are held to four standard errors."""

import numpy as np
import pytest
from scipy.special import erf

import agepop
from agepop.expression import evaluate, parse
from agepop.simulation.individuals.intervals import Interval, extension
from agepop.simulation.individuals.runs import Individuals
from agepop.simulation.request import make_request

slow = pytest.mark.slow
SECTIONS = ("others", "variables", "transitions", "define", "tables")
NEWBORNS = {"founders": {"at": 0, "add": {"x": "pulse(0)"}}}


def paths(model, runs, times, **options):
    solver = Individuals(model, **options)
    solver.start(make_request(model, times=times, rtol=1e-8))
    seeds = ([np.random.SeedSequence(0, spawn_key=(k, j)) for j in (1, 2)] for k in range(runs))
    return solver, [solver.run(*pair) for pair in seeds]


def sample(model, runs, times, **options):
    """Each series, by run and time."""
    solver, found = paths(model, runs, times, **options)
    assert {path.failure for path in found} == {None}
    values = np.array([path.values for path in found]).swapaxes(0, 1)
    return dict(zip(solver.series + solver.counts, values, strict=True))


def assert_mean(values, expected):
    error = values.std(axis=0, ddof=1) / len(values) ** 0.5
    assert (np.abs(values.mean(axis=0) - expected) <= 4 * error + 1e-9).all(), values.mean(axis=0)


def cohort(events=NEWBORNS, **keys):
    sections = {key: keys.pop(key) for key in [*keys] if key in SECTIONS}
    populations = {"x": {"recruitment": 0, "initial": 0, **keys}} | sections.pop("others", {})
    return agepop.Model(populations=populations, events=events, **sections)


@slow
@pytest.mark.parametrize(
    ("keys", "hazard"),
    [
        ({"mortality": "0.05 * exp(a)"}, lambda t: 0.05 * np.expm1(t)),
        ({"mortality": "0.4 * (1 + sin(7 * t))"}, lambda t: 0.4 * (t + (1 - np.cos(7 * t)) / 7)),
        ({"mortality": "300 * exp(-(1000 * (a - 1.5))^2)"}, lambda t: 0.3 * np.pi**0.5 * (t > 1.5)),
        ({"mortality": "300 * exp(-(1000 * (t - 1.5))^2)"}, lambda t: 0.3 * np.pi**0.5 * (t > 1.5)),
        ({"mortality": "0.3 / sqrt(a)"}, lambda t: 0.6 * t**0.5),
        (
            {"mortality": "0.5 / (3.001 - a)", "max_age": 3.001},
            lambda t: -0.5 * np.log(1 - t / 3.001),
        ),
        ({"mortality": "mod(t, 1) * (a > 1)"}, lambda t: (t - 1) / 2),
        ({"mortality": "exp(-(a + t)^2)"}, lambda t: np.pi**0.5 / 4 * erf(2 * t)),
        (
            {"mortality": "x.s / 4", "traits": {"s": {"rate": "x.s", "at_birth": 1, "initial": 1}}},
            lambda t: np.expm1(t) / 4,
        ),
        (
            {"mortality": "y * (y < 1)", "variables": {"y": {"rate": "0.5", "initial": 0}}},
            lambda t: np.minimum(t, 2) ** 2 / 4,
        ),
    ],
)
def test_survival_is_the_exponential_of_the_cumulative_hazard(keys, hazard):
    t = np.array([1.0, 2, 3])
    alive = sample(cohort(**keys), 200, t, scale=40)["x.total"]
    survival = np.exp(-hazard(t))
    assert_mean(alive, survival)
    assert_mean((alive - survival) ** 2, survival * (1 - survival) / 40)


@slow
def test_a_table_of_hazards_is_followed_class_by_class():
    table = {"data": {"age": [0, 1, 2], "mx": [0.1, 1.0, 0.3]}}
    alive = sample(cohort(mortality="m", max_age=3, tables={"m": table}), 50, [2.5, 3], scale=500)
    assert_mean(alive["x.total"], [np.exp(-1.25), 0])
    assert (alive["accumulated(x.deaths)"].sum(axis=1) == 1).all()


@slow
def test_a_litter_is_poisson_and_all_at_one_age():
    model = cohort(fertility="2.5 * pulse(1)", recruitment="x.births", max_age=1)
    sizes = sample(model, 3000, [0.999, 1, 2])["x.total"]
    assert (sizes[:, 0] == 1).all()
    assert_mean(sizes[:, 1:], [2.5, 6.25])
    assert_mean(sizes[:, 1] == 0, np.exp(-2.5))


@slow
@pytest.mark.parametrize("when", ["a >= 1", "x.s >= 1"])
def test_shares_at_one_instant_exclude_each_other(when):
    traits = {"s": {"rate": 1, "at_birth": 0, "initial": 0}}
    others = {name: {"recruitment": 0, "initial": 0} for name in "yz"}
    moves = {
        k: {"from": "x", "to": k[-1], "when": when, "share": s}
        for k, s in [("ty", 0.3), ("tz", 0.7)]
    }
    found = sample(
        cohort(traits=traits, others=others, transitions=moves), 100, [0.99, 1.01], scale=20
    )
    assert (found["x.total"] == [1, 0]).all()
    assert_mean(found["y.total"], [0, 0.3])
    assert_mean((found["y.total"][:, 1] - 0.3) ** 2, 0.21 / 20)


@slow
def test_a_threshold_is_located_and_may_be_crossed_again():
    traits = {k: {"rate": r, "at_birth": 1, "initial": 1} for k, r in [("s", "x.s"), ("n", 0)]}
    moult = {"from": "x", "when": "x.s >= 2", "set": {"s": 1, "n": "x.n + 1"}}
    define = {k * 2: f"integral(x.{k} * x.density)" for k in "sn"}
    found = sample(cohort(traits=traits, transitions={"moult": moult}, define=define), 1, [3])
    assert found["nn"] == 5
    assert found["ss"] == pytest.approx(np.exp(3) / 16, rel=1e-7)


@slow
def test_a_variable_feels_each_individual():
    """Shot noise: by Campbell's theorem, y has the mean 3 and the variance 3 / 2."""
    variables = {"y": {"rate": "x.total - y", "initial": 3}}
    model = cohort({}, mortality=1, recruitment=3, variables=variables)
    y = sample(model, 1500, [14])["y"]
    assert_mean(y, 3)
    assert_mean((y - 3) ** 2, 1.5)


@slow
def test_individuals_who_leave_or_join_a_variable_are_conserved():
    variables = {"S": {"rate": 0, "initial": 0.9}, "R": {"rate": 0, "initial": 0}}
    moves = {
        "infection": {"from": "S", "to": "x", "rate": "3 * x.total"},
        "recovery": {"from": "x", "to": "R", "when": "a >= 1"},
    }
    model = cohort({}, initial="0.1 * (a < 1)", variables=variables, transitions=moves)
    found = sample(model, 30, [1, 2, 20], scale=1000)
    assert found["S"] + found["x.total"] + found["R"] == pytest.approx(1, abs=1e-12)
    assert found["accumulated(recovery.flow)"].cumsum(axis=1) == pytest.approx(found["R"])
    assert_mean(found["R"][:, -1], agepop.simulate(model, times=[20])["R"])


@slow
def test_founders_are_rounded_at_random_and_drawn_from_their_shape():
    model = cohort({}, initial="2.3 * a * exp(-a)", define={"years": "integral(a * x.density)"})
    found = sample(model, 2000, [0, 1])
    assert set(found["x.total"].ravel()) == {2, 3}
    assert_mean(found["x.total"], 2.3)
    assert_mean(found["years"], [4.6, 6.9])
    assert (sample(model, 20, [1], scale=10)["x.total"] == 2.3).all()


@slow
def test_events_cull_move_add_and_set_as_they_do_for_densities():
    others = {"y": {"recruitment": 0, "initial": 0, "inflow": "0.3 * exp(-a)", "mortality": 0.1}}
    cull = {"at": 0.5, "every": 1, "catch": {"x": "0.4 * (a > 0.7)"}, "set": {"k": "k + x.total"}}
    cull |= {"move": [{"from": "x", "to": "y", "share": 0.2}], "add": {"x": "0.1 * k * (a < 2)"}}
    variables, define = {"k": {"rate": 0, "initial": 1}}, {"years": "integral(a * y.density)"}
    model = cohort(
        {"cull": cull}, initial="exp(-a)", others=others, variables=variables, define=define
    )
    times = [0.5, 1, 2.5, 3]
    found, run = sample(model, 200, times, scale=50), agepop.simulate(model, times=[0, *times])
    for name in ("x.total", "y.total", "k", "years"):
        assert_mean(found[name], run[name][1:])
    assert_mean(found["accumulated(x.catch)"], run.accumulated("x.catch")[-4:])


@slow
def test_an_event_fires_at_the_death_that_makes_its_condition_true():
    """The third of five deaths at rate 1 comes after 1/5 + 1/4 + 1/3 on average."""
    events = NEWBORNS | {"alarm": {"when": "x.total < 0.5", "set": {"at": "t"}}}
    model = cohort(events, mortality=1, variables={"at": {"rate": 0, "initial": 0}})
    assert_mean(sample(model, 2000, [30], scale=5)["at"], 47 / 60)


@slow
def test_the_mean_approaches_the_equation_and_the_spread_falls_as_a_square_root():
    x = {"mortality": "0.2 + x.total^2", "fertility": "2 * (a >= 1)", "initial": "exp(-a)"}
    model, scales = agepop.Model(populations={"x": x}), np.array([4, 40, 400, 4000])
    exact = agepop.simulate(model, times=[4])["x.total"][-1]
    ends = [
        sample(model, runs, [4], scale=s)["x.total"]
        for s, runs in zip(scales, (4000, 4000, 600, 200), strict=True)
    ]
    bias = np.abs([end.mean() - exact for end in ends])
    assert bias[0] > 5 * bias[1] > 0
    assert_mean(ends[-1], exact)
    slope = np.polyfit(np.log(scales[1:]), np.log([end.std() for end in ends[1:]]), 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.04)


@slow
def test_a_run_owes_nothing_to_the_runs_before_it():
    model = agepop.load("cannibalism")
    solver, found = paths(model, 3, [1, 2], scale=200)
    seeds = (np.random.SeedSequence(0, spawn_key=(0, j)) for j in (1, 2))
    assert (solver.run(*seeds).values == found[0].values).all()
    assert (found[1].values != found[0].values).any()


@slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fertility": 3, "recruitment": "x.births"}, "outgrew 500 individuals"),
        ({"mortality": "0.5 - t"}, "populations.x.mortality was negative"),
        ({"mortality": "1e-9 * sqrt(1.5 - t)"}, "populations.x.mortality was no number"),
        ({"variables": {"y": {"rate": "y^2", "initial": 0.6}}}, "could not be followed"),
    ],
)
def test_a_run_that_stops_says_why_and_keeps_what_it_has(keys, message):
    _, [path] = paths(cohort(**keys), 1, [0, 0.4, 5], scale=20, most=500)
    assert message in path.failure
    assert np.isfinite(path.values[:, :2]).all()
    assert np.isnan(path.values[:, 2]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quota": 1}, "populations.x.quota is a quota"),
        ({"mortality": "x.density"}, "populations.x.mortality reads x.density"),
        ({"mortality": "integral(x.density^2)"}, "not linear in the densities"),
        ({"fertility": "pulse(1)", "recruitment": "sqrt(x.births)"}, "comes in bursts"),
        ({"inflow": "a < t"}, "Give x a max_age"),
        (
            {
                "mortality": "y.s",
                "others": {
                    "y": {"initial": 1, "max_age": 1}
                    | {"traits": {"s": {"rate": 0, "at_birth": 1, "initial": 1}}}
                },
            },
            "reads y.s for an individual of x",
        ),
        ({"mortality": "delay(x.total, 1)"}, "has a delay"),
    ],
)
def test_what_individuals_cannot_mean_is_refused(keys, message):
    with pytest.raises(agepop.ModelError, match=message):
        Individuals(cohort(**keys))


def test_a_flow_at_one_age_is_counted_and_has_no_rate():
    with pytest.raises(agepop.ModelError, match=r"Ask for accumulated\(x.deaths\)"):
        Individuals(cohort(max_age=2)).columns(["x.deaths"])


@pytest.mark.parametrize(
    "text",
    [
        *("x * y - x^3", "abs(x - y) / (1 + y^2)", "x / y", "exp(-x) * tanh(y) - erf(x)"),
        *("sin(3 * x) + cos(y)", "tan(x)", "abs(x)^y", "x^(2 + (y > 9))", "gamma(abs(x) + 0.1)"),
        *(
            "where(x > y, sqrt(abs(x)), log(abs(y)))",
            "mod(x, 1) + floor(y)",
            "max(x, -y) * min(x, y)",
        ),
        *("(x <= y and x != 1) or not y < 0", "where(x, 1, y)"),
    ],
)
def test_the_interval_extension_holds_every_value(text):
    generator, names = np.random.default_rng(0), [parse(name) for name in "xy"]
    boxes = {x: Interval(parse(f"low{k}"), parse(f"high{k}")) for k, x in enumerate(names)}
    centres, widths = generator.normal(0, 2, (2, 300)), generator.exponential(0.7, (2, 300))
    ends = {box.low: x for box, x in zip(boxes.values(), centres, strict=True)}
    ends |= {box.high: x for box, x in zip(boxes.values(), centres + widths, strict=True)}
    low, high = (evaluate(end, ends) for end in extension(parse(text), boxes))
    points = centres[:, None] + widths[:, None] * generator.uniform(size=(2, 50, 300))
    values = evaluate(parse(text), dict(zip(names, points, strict=True)))
    assert ((low - 1e-12 <= values) & (values <= high + 1e-12)).all()
    assert np.isfinite(high - low).mean() > 0.6


@slow
def test_a_pole_too_steep_to_reach_is_warned_of():
    with pytest.warns(UserWarning, match="age 0"):
        paths(cohort(mortality="0.01 * a^-0.9"), 1, [1])


@slow
def test_a_brief_season_in_a_condition_is_not_missed():
    events = NEWBORNS | {
        "count": {"when": "0.5 < mod(t, 1) < 0.5001 and x.total > 0", "set": {"n": "n + 1"}}
    }
    assert sample(cohort(events, variables={"n": {"rate": 0, "initial": 0}}), 1, [50])["n"] == 50


@slow
def test_individuals_feel_the_same_noise_as_the_equation():
    x = {"mortality": "0.3 * exp(w)", "fertility": "0.5 * (a > 1)", "initial": "exp(-a)"}
    model = agepop.Model(noise={"w": {"every": 0.7, "correlation": 0.5}}, populations={"x": x})
    times = [0, 0.7, 2, 4]
    found, run = sample(model, 1, times, scale=1e5), agepop.simulate(model, times=times, seed=0)
    assert found["w"][0] == pytest.approx(run["w"])
    assert found["x.total"][0] == pytest.approx(run["x.total"], rel=0.02)


def test_variables_alone_have_no_individuals():
    with pytest.raises(agepop.ModelError, match="need a population"):
        Individuals(agepop.load("lotka-volterra"))


def traits(rate, at_birth, initial):
    return {"s": {"rate": rate, "at_birth": at_birth, "initial": initial}}


STORE = {"S": {"rate": 0, "initial": 0.15}}
OGIVE = "exp({0} - 20) / (1 + exp({0} - 20))"
LINEAR = {
    "a newborn owes no condition to its parent": {
        "recruitment": "x.total",
        "traits": traits(0, 1, 1),
        "others": {"y": {"recruitment": 0, "initial": 0}},
        "transitions": {"m": {"from": "x", "to": "y", "when": "x.s > 0.5", "share": 0.5}},
    },
    "a narrow class of a trait": {
        "traits": traits(1, 0, "a"),
        "initial": "0.2 * (a < 1)",
        "others": {"y": {"recruitment": 0, "initial": 0}},
        "transitions": {"m": {"from": "x", "to": "y", "when": "1.2 < x.s < 1.20001"}},
    },
    "a sum of traits over an empty band": {
        "mortality": "0.2 * (a > 2)",
        "traits": traits(0, 1, 1),
        "others": {"y": {"initial": 0, "recruitment": "abs(integral(x.s * x.density))"}},
    },
    "the last fraction of a variable": {
        "variables": STORE,
        "transitions": {"m": {"from": "S", "to": "x", "rate": 1}},
    },
    "a variable that cannot pay for rounding up": {
        "variables": STORE,
        "events": {"e": {"at": 0.5, "move": [{"from": "S", "to": "x", "share": 0.9}]}},
    },
    "a variable on its floor": {
        "variables": {"S": {"rate": 0, "initial": 0.25, "floor": 0.25}},
        "transitions": {"m": {"from": "S", "to": "x", "rate": 1}},
    },
    "an event reads its very date": {
        "events": {"e": {"at": 1, "every": 1, "add": {"x": "(t <= 2) * pulse(0)"}}}
    },
    "a condition that turns at the start": {
        "events": {"e": {"when": "t > 0", "add": {"x": "pulse(0)"}}}
    },
    "a negative term of recruitment": {"recruitment": "5 + 0.2 * sin(4 * t) * x.total"},
    "a factor that is no number beside its pulse": {
        "recruitment": "x.births",
        "fertility": "pulse(2) * sqrt(a - 1)",
    },
    "an inflow that moves in age": {"inflow": "exp(-(a - 3 * t)^2)", "max_age": 20},
    "an ogive in age": {"initial": "0.04 * (a < 50)", "mortality": OGIVE.format("a")},
    "an ogive in a trait": {"traits": traits(1, 0, "50 * a"), "mortality": OGIVE.format("x.s")},
    "an ogive in a sum": {
        "traits": traits(0, 0, "50 * a"),
        "others": {
            "y": {"initial": 0, "recruitment": f"abs(integral({OGIVE.format('x.s')} * x.density))"}
        },
    },
}


def assert_mean_is_the_equation(model, times):
    found, run = sample(model, 300, times, scale=10), agepop.simulate(model, times=times, rtol=1e-9)
    for name in found.keys() & {"x.total", "y.total", "S", "size"}:
        assert_mean(found[name], run[name])


@slow
@pytest.mark.parametrize("name", LINEAR)
def test_the_mean_of_a_linear_model_is_its_equation(name):
    model = cohort(**{"events": {}, "initial": "a < 1"} | LINEAR[name])
    assert_mean_is_the_equation(model, [0.9, 3])


@slow
def test_a_continued_run_does_not_fire_again_and_adds_with_the_initial_traits():
    events = {"cull": {"at": 1, "kill": {"x": 0.5}}, "e": {"at": 1.5, "add": {"x": "pulse(1.2)"}}}
    define = {"size": "integral(x.s * x.density)"}
    model = cohort(events, initial="a < 1", traits=traits(1, 0, "3 * a"), define=define)
    assert_mean_is_the_equation(model.starting_from(agepop.simulate(model, until=1)), [1, 2])


@slow
def test_a_huge_hazard_that_no_one_feels_is_passed_over():
    variables = {"y": {"rate": 0, "initial": 1}}
    model = cohort({}, initial="3 < a < 4", mortality="1e9 * (a < y)", variables=variables)
    assert sample(model, 1, [3], scale=10)["x.total"] == 1


@slow
def test_a_run_may_end_at_its_start():
    assert sample(cohort(), 1, [0])["x.total"] == 1


@slow
def test_a_variable_that_barely_passes_a_level_fires_its_event():
    variables = {"y": {"rate": "cos(t)", "initial": 0}, "n": {"rate": 0, "initial": 0}}
    events = NEWBORNS | {"peak": {"when": "y * x.total > 0.999999", "set": {"n": "n + 1"}}}
    assert sample(cohort(events, variables=variables), 1, [100])["n"] == 16


@slow
def test_events_that_chatter_stop_the_run():
    variables = {"y": {"rate": "u", "initial": 0}, "u": {"rate": 0, "initial": 1}}
    events = {"on": {"when": "y < 1", "set": {"u": 1}}, "off": {"when": "y > 1", "set": {"u": -1}}}
    _, [path] = paths(cohort(events, variables=variables), 1, [3])
    assert "t = 1, as events or transitions set each other off" in path.failure


@slow
def test_a_narrow_range_of_a_smooth_integral_fires_its_event():
    events = NEWBORNS | {"e": {"when": "2.2 < integral(a * x.density) < 2.2001", "set": {"n": "t"}}}
    found = sample(cohort(events, variables={"n": {"rate": 0, "initial": 0}}), 1, [30])
    assert found["n"] == pytest.approx(2.2)


@slow
def test_births_that_an_event_adds_draw_a_warning():
    spawning = NEWBORNS | {"spawning": {"at": 1, "add": {"x": "2 * x.total * pulse(0)"}}}
    with pytest.warns(UserWarning, match="the risk is understated"):
        assert sample(cohort(spawning), 1, [2])["x.total"] == 3
