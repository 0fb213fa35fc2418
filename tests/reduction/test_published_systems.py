"""The systems in the literature, derived with their parameters as symbols."""

import operator

import pytest
import sympy as sp

import agepop
from agepop.expression import postorder

a, t, P, G, A, B, y = sp.symbols("a t P G A B y")
alpha, beta0, mu0, r, s, b, c, k, H, K, E = sp.symbols("alpha beta0 mu0 r s b c k H K E")
PARAMETERS = dict.fromkeys(map(str, (alpha, beta0, mu0, r, s, b, c, k, H, K, E)), 0.5)
OPERATIONS = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "pow")},
    **{"div": operator.truediv, "exp": sp.exp, "sin": sp.sin, "max": sp.Max},
}


def symbolic(expr):
    done = {}
    for e in postorder([expr]):
        if e.args:
            done[e] = OPERATIONS[e.op](*(done[x] for x in e.args))
        else:
            leaves = {"age": a, "time": t, "density": 1}
            done[e] = (
                sp.Rational(str(e.value))
                if e.op == "number"
                else leaves.get(e.op) or sp.Symbol(e.value)
            )
    return done[expr]


def derived(weights, predator=None, **keys):
    """The reduced model, and its rates in the symbols that stand for these weights' moments."""
    variables = {"y": {"rate": predator, "initial": 1}} if predator else {}
    odes = agepop.reduce(
        agepop.Model(
            parameters=PARAMETERS,
            define={"P": "x.total", "B": "x.births"},
            populations={"x": {"initial": "exp(-a)", **keys}},
            variables=variables,
        )
    )
    own = {sp.Symbol(name): symbolic(e.args[0]) for name, e in odes.system.meanings.items()}
    assert len(own) == len(weights)
    # Each published moment is a combination of ours: find it by matching the weights.
    shares = sp.symbols(f"c:{len(own)}")
    definitions = {}
    for symbol, weight in weights.items():
        gap = sp.expand(sum(x * w for x, w in zip(shares, own.values(), strict=True)) - weight)
        terms = sp.Poly(gap.subs(sp.exp(-alpha * a), t), a, t).coeffs()
        definitions[symbol] = sum(x * m for x, m in zip(shares, own, strict=True)).subs(
            sp.solve(terms, shares)
        )
    inverse = sp.solve([symbol - e for symbol, e in definitions.items()], list(own))
    rates = {sp.Symbol(name): symbolic(v.rate) for name, v in odes.equations.variables.items()}
    definitions |= {y: y} if predator else {}
    return odes, {
        symbol: sum(e.diff(m) * rate for m, rate in rates.items()).subs(inverse)
        for symbol, e in definitions.items()
    }


def assert_same(found, published):
    assert found.keys() == published.keys()
    for symbol, rate in published.items():
        assert sp.expand(found[symbol] - rate) == 0, symbol


DECAY = sp.exp(-alpha * a)
MU, BETA = mu0 + s * P**2, beta0 * sp.exp(-k * P)
CROWDED = {"mortality": "mu0 + s * P^2"}


def test_gurtin_and_maccamys_system_one():
    _, found = derived({P: 1, G: DECAY}, **CROWDED, fertility="beta0 * exp(-k * P - alpha * a)")
    assert_same(found, {P: -MU * P + BETA * G, G: (BETA - MU - alpha) * G})


def test_gurtin_and_maccamys_system_two():
    fertility = "beta0 * exp(-k * P) * a * exp(-alpha * a)"
    _, found = derived({P: 1, G: DECAY, A: a * DECAY}, **CROWDED, fertility=fertility)
    published = {P: -MU * P + BETA * A, G: -(MU + alpha) * G + BETA * A, A: G - (MU + alpha) * A}
    assert_same(found, published)


@pytest.mark.parametrize("n", [2, 4])
def test_swarts_polynomial_of_degree_n_needs_n_plus_one_moments_and_the_total(n):
    f = r + s * a + a**n / 2
    moments = [*sp.symbols(f"K:{n + 1}"), 0]
    weights = {P: 1} | {moments[i]: f.diff(a, i) * DECAY for i in range(n + 1)}
    fertility = f"beta0 * exp(-k * P) * (r + s * a + a^{n} / 2) * exp(-alpha * a)"
    _, found = derived(weights, **CROWDED, fertility=fertility)
    births = BETA * moments[0]
    published = {
        moments[i]: f.diff(a, i).subs(a, 0) * births - (MU + alpha) * moments[i] + moments[i + 1]
        for i in range(n + 1)
    }
    assert_same(found, {P: births - MU * P} | published)


PREY = {P: 1, B: beta0 * a * DECAY, A: DECAY}
EGGS = "beta0 * a * exp(-alpha * a)"


def moment_system(recruits, mu):
    return {P: recruits - mu * P, B: beta0 * A - (mu + alpha) * B, A: recruits - (mu + alpha) * A}


def test_indiscriminate_predation():
    _, found = derived(PREY, "y * (c * P - b)", mortality="mu0 + r * y", fertility=EGGS)
    assert_same(found, moment_system(B, mu0 + r * y) | {y: y * (c * P - b)})


@pytest.mark.parametrize(
    ("recruitment", "recruits", "gain", "eaten"),
    [
        ("max(B * (1 - k * y), 0)", sp.Max(B * (1 - k * y), 0), "B * y", B * y),
        ("B / (1 + k * y)", B / (1 + k * y), "B * y", B * y),
        ("B / (1 + k * y)", B / (1 + k * y), "B - x.recruits", B - B / (1 + k * y)),
    ],
)
def test_egg_eating(recruitment, recruits, gain, eaten):
    keys = {"mortality": "mu0 + s * P", "fertility": EGGS, "recruitment": recruitment}
    _, found = derived(PREY, f"c * ({gain}) - b * y", **keys)
    assert_same(found, moment_system(recruits, mu0 + s * P) | {y: c * eaten - b * y})


def test_frauenthals_cannibalism():
    recruitment = "max(B - B * P / (1 + k * B), 0)"
    _, found = derived(PREY, mortality="mu0 + r * P", fertility=EGGS, recruitment=recruitment)
    assert_same(found, moment_system(sp.Max(B - B * P / (1 + k * B), 0), mu0 + r * P))


def test_harvest_by_effort_and_by_quota():
    keys = {"mortality": "mu0 + r * y", "effort": "E * (1 + sin(t))", "quota": "H * (a < 1)"}
    odes, found = derived(PREY, "y * (c * P - b) - K", fertility=EGGS, **keys)
    taken = {
        symbolic(q.weight): sp.Symbol(name)
        for name, q in odes.system.quadratures.items()
        if q.key.endswith("quota")
    }
    published = moment_system(B, mu0 + r * y + E * (1 + sp.sin(t)))
    published[P] -= H * taken[1]
    published[B] -= beta0 * H * taken[a * DECAY]
    published[A] -= H * taken[DECAY]
    assert_same(found, published | {y: y * (c * P - b) - K})
    for weight, constant in taken.items():
        exact = sp.integrate(weight.subs(alpha, sp.Rational(1, 2)), (a, 0, 1))
        assert odes.parameters[constant.name] == pytest.approx(float(exact), rel=1e-13)
