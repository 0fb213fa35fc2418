"""What each operation and each key may depend on."""

from typing import NamedTuple

from agepop.expression import COMPARISONS, Expr, Uses, is_scalar

_CHANGING = Uses.TIME | Uses.SYSTEM
_LOGIC = ("and", "or", "not")
_SEASON = 'For a yearly season of length w write recruitment = "R * (mod(t, 1) < w) / w".'
_CARRIED = "a trait, a density or a cohort's size"
_LOGISTIC = "a logistic curve, such as 1 / (1 + exp(-(x - threshold) / width))"

PULSE_OUT_OF_PLACE = (
    "a pulse is a mass at one age, so it can only be a factor in fertility or inside "
    "integral(...), as in integral(pulse(2) * X.density)."
)


class Limit(NamedTuple):
    """What a key may not depend on, and what to say if it does."""

    forbidden: Uses
    remedy: str


_CONSTANT = Limit(~Uses.PARAMETERS, "Use only numbers and parameters.")
_ONE_NUMBER = Limit(
    Uses.BY_AGE, "This key is one number for all ages: use a total, or integral(...) over age."
)
_RATE = Limit(Uses.PULSE, PULSE_OUT_OF_PLACE)

ANYTHING = Limit(Uses.NOTHING, "")
POPULATION_LIMITS = {
    **dict.fromkeys(("mortality", "effort", "quota", "inflow"), _RATE),
    "fertility": ANYTHING,
    "recruitment": _ONE_NUMBER,
    "initial": Limit(
        Uses.SYSTEM | Uses.COHORT | Uses.PULSE, "Use only a, t, parameters and tables."
    ),
    "max_age": _CONSTANT,
}
TRAIT_LIMITS = {"rate": _RATE, "at_birth": _ONE_NUMBER, "initial": POPULATION_LIMITS["initial"]}
VARIABLE_LIMITS = {
    "rate": _ONE_NUMBER,
    "initial": Limit(Uses.SYSTEM | Uses.BY_AGE, "Use only t, parameters and tables of time."),
    "floor": _CONSTANT,
}


def describe(uses: Uses) -> str:
    if uses & Uses.COHORT:
        return "is the state of a population, age by age"
    if uses & Uses.BY_AGE:
        return "varies with age"
    return "depends on the state of the system" if uses & Uses.SYSTEM else "depends on time"


class Rules:
    """Judges resolved nodes, each after its arguments."""

    def __init__(self) -> None:
        self._plateaus: set[Expr] = set()

    def objection(self, expr: Expr) -> str | None:
        """What is wrong with this node, given that its arguments are sound."""
        if self._is_plateau(expr):
            self._plateaus.add(expr)
        if expr.op == "pulse":
            return _against_pulse(*expr.args)
        if expr.op == "delay":
            return _against_delay(*expr.args)
        if expr.op == "integral":
            return _against_integral(*expr.args)
        return _against_use_of_pulse(expr) or _against_step(self._uses_of_step(expr))

    def _is_plateau(self, expr: Expr) -> bool:
        """Whether the node is constant between the steps in it, so a test of it adds no step."""
        if expr.op in (*COMPARISONS, *_LOGIC, "floor") or not expr.uses & ~Uses.PARAMETERS:
            return True
        if expr.op == "where":
            return self._plateaus.issuperset(expr.args[1:])
        arithmetic = expr.op in ("add", "sub", "mul", "min", "max")
        return arithmetic and self._plateaus.issuperset(expr.args)

    def _uses_of_step(self, expr: Expr) -> list[Uses]:
        """For each step that the node itself makes, what its place depends on."""
        if expr.op in (*COMPARISONS, "floor", "mod"):
            return [expr.uses]
        tests = expr.args if expr.op in _LOGIC else expr.args[:1] if expr.op == "where" else ()
        return [test.uses for test in tests if test not in self._plateaus]


def _against_step(steps: list[Uses]) -> str | None:
    for uses in steps:
        if uses & Uses.COHORT:
            return f"a step in {_CARRIED} cannot be located. Use {_LOGISTIC}."
        if uses & Uses.AGE and uses & _CHANGING:
            mover = "the state of the system" if uses & Uses.SYSTEM else "time"
            return (
                f"the age of this step moves with {mover}, so it cannot be located. "
                f"Use {_LOGISTIC}, or switch between fixed ages: where(t < 5, a >= 2, a >= 3)."
            )
    return None


def _against_pulse(age: Expr) -> str | None:
    if age.uses & Uses.TIME:
        return f"pulse is for ages and cannot involve t. {_SEASON}"
    if age.uses & ~Uses.PARAMETERS:
        return "a pulse's age may depend only on parameters. For a mass at age 2 write pulse(2)."
    if age.op == "number" and age.value < 0:
        return "a pulse's age cannot be negative."
    return None


def _against_delay(delayed: Expr, lag: Expr) -> str | None:
    if not is_scalar(delayed):
        return "what varies with age cannot be delayed. Delay a total, or integral(...) over age."
    if lag.uses & ~Uses.PARAMETERS:
        return "the lag may depend only on numbers and parameters."
    if lag.op == "number" and lag.value < 0:
        return "the lag cannot be negative: delay(x, 2) is x at time t - 2."
    return None


def _against_integral(integrand: Expr) -> str | None:
    if is_scalar(integrand):
        return (
            "integral(...) is over age, and nothing in this one varies with age. "
            "Multiply by a population's density; for an integral over time, add a variable."
        )
    return None


def _against_use_of_pulse(expr: Expr) -> str | None:
    pulsed = [bool(arg.uses & Uses.PULSE) for arg in expr.args]
    if not any(pulsed) or expr.op in ("add", "sub", "neg"):
        return None
    if expr.op == "mul":
        return "two pulses cannot be multiplied. Keep one, or add them." if all(pulsed) else None
    if (expr.op == "div" and not pulsed[1]) or (expr.op == "where" and not pulsed[0]):
        return None
    return (
        "a pulse can only be added, or scaled by a factor. "
        "Move it outside, as in pulse(2) * exp(-a)."
    )
