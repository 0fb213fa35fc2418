"""The usual curves of population ecology, as expressions for a model's rates.

Each argument is a number, a string of the model language, or a symbol within a traced function.
A result can be given as a rate, or combined with others by arithmetic.

>>> print(gompertz("mu0", 0.1) + holling2("prey.total", "k", 2))
mu0 * exp(0.1 * a) + k * prey.total / (prey.total + 2)
"""

from agepop.expression.symbol import Symbol, formula

__all__ = [
    "beddington_deangelis",
    "beverton_holt",
    "depensatory",
    "gamma_fertility",
    "gompertz",
    "holling1",
    "holling2",
    "holling3",
    "ivlev",
    "ricker",
    "rosenzweig",
    "siler",
    "von_bertalanffy",
    "von_bertalanffy_rate",
    "watt2",
    "watt3",
]

Term = Symbol | str | float


def gompertz(level: Term, ageing: Term, *, age: Term = "a") -> Symbol:
    """Mortality that rises exponentially: level exp(ageing a)."""
    return formula("m * exp(b * a)", m=level, b=ageing, a=age)


def siler(
    infant: Term, decline: Term, constant: Term, level: Term, ageing: Term, *, age: Term = "a"
) -> Symbol:
    """Bathtub mortality: infant exp(-decline a) + constant + level exp(ageing a)."""
    young = formula("m * exp(-b * a) + c", m=infant, b=decline, c=constant, a=age)
    return young + gompertz(level, ageing, age=age)


def gamma_fertility(
    total: Term, shape: Term, scale: Term, *, start: Term | None = None, age: Term = "a"
) -> Symbol:
    """`total` births in a full life, at ages past `start` that have a gamma distribution."""
    if start is not None:
        since = formula("a - start", a=age, start=start)
        curve = gamma_fertility(total, shape, scale, age=since)
        return formula("where(a >= start, curve, 0)", a=age, start=start, curve=curve)
    density = "total * a^(k - 1) * exp(-a / s) / (gamma(k) * s^k)"
    return formula(density, total=total, k=shape, s=scale, a=age)


def von_bertalanffy(limit: Term, growth: Term, at_birth: Term = 0, *, age: Term = "a") -> Symbol:
    """Length by age: limit - (limit - at_birth) exp(-growth a)."""
    return formula("L - (L - L0) * exp(-k * a)", L=limit, L0=at_birth, k=growth, a=age)


def von_bertalanffy_rate(length: Term, limit: Term, growth: Term) -> Symbol:
    """The rate of a trait that grows towards a limit: growth (limit - length)."""
    return formula("k * (L - x)", x=length, L=limit, k=growth)


def beverton_holt(stock: Term, slope: Term, crowding: Term) -> Symbol:
    """Recruitment that saturates: slope S / (1 + crowding S)."""
    return formula("r * S / (1 + c * S)", S=stock, r=slope, c=crowding)


def ricker(stock: Term, slope: Term, crowding: Term) -> Symbol:
    """Recruitment that falls again at high stock: slope S exp(-crowding S)."""
    return formula("r * S * exp(-c * S)", S=stock, r=slope, c=crowding)


def depensatory(stock: Term, slope: Term, crowding: Term, power: Term = 2) -> Symbol:
    """Recruitment that fails at low stock: slope S^power / (1 + crowding S^power)."""
    return beverton_holt(formula("S^p", S=stock, p=power), slope, crowding)


def holling1(prey: Term, attack: Term, maximum: Term) -> Symbol:
    """Kills per predator, linear and then flat: min(attack x, maximum)."""
    return formula("min(b * x, k)", x=prey, b=attack, k=maximum)


def holling2(prey: Term, maximum: Term, half: Term) -> Symbol:
    """Kills per predator, saturating: maximum x / (x + half)."""
    return formula("k * x / (x + d)", x=prey, k=maximum, d=half)


def holling3(prey: Term, maximum: Term, half: Term) -> Symbol:
    """Kills per predator, sigmoid (Takahashi's form): maximum x² / (x² + half²)."""
    return formula("k * x^2 / (x^2 + d^2)", x=prey, k=maximum, d=half)


def ivlev(prey: Term, maximum: Term, efficiency: Term) -> Symbol:
    """Kills per predator: maximum (1 - exp(-efficiency x))."""
    return formula("k * (1 - exp(-c * x))", x=prey, k=maximum, c=efficiency)


def rosenzweig(prey: Term, attack: Term, power: Term) -> Symbol:
    """Kills per predator: attack x^power."""
    return formula("k * x^n", x=prey, k=attack, n=power)


def watt2(
    prey: Term, predators: Term, maximum: Term, efficiency: Term, interference: Term
) -> Symbol:
    """Kills per predator: maximum (1 - exp(-efficiency x y^(1 - interference)))."""
    return ivlev(formula("x * y^(1 - b)", x=prey, y=predators, b=interference), maximum, efficiency)


def watt3(
    prey: Term, predators: Term, maximum: Term, efficiency: Term, interference: Term
) -> Symbol:
    """Kills per predator, sigmoid: maximum (1 - exp(-efficiency x² y^(1 - interference)))."""
    return watt2(formula("x^2", x=prey), predators, maximum, efficiency, interference)


def beddington_deangelis(
    prey: Term, predators: Term, attack: Term, handling: Term, half: Term
) -> Symbol:
    """Kills per predator, among others that interfere: attack x / (handling x + y + half)."""
    return formula("k * x / (w * x + y + d)", x=prey, y=predators, k=attack, w=handling, d=half)
