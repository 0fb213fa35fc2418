"""The mesh of exponential polynomials, which is a formula of the parameters and needs no search.

Between its breakpoints such a shape is a sum of terms p(a) exp(r a), with p a low polynomial. It
has no pole, and no feature narrower than about 1 / |r|. Its only layers lie at the lower end of a
piece, where r < 0, and at the upper end, where r > 0. A term may also have logistic curves of a
line as factors, each with one front of a known place and width.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from agepop.expression import AGE, ZERO, Expr, Smoothness, Uses, node, postorder
from agepop.expression.evaluate import Formulas, Values
from agepop.expression.operations import OPERATIONS
from agepop.expression.tree import bottom_up
from agepop.system.mesh.breakpoints import root_of, straight

_MOST_RATES = 64
_RESOLVED = 2.0
"""8 Legendre coefficients resolve exp(r a) on a panel whose width times |r| is at most this."""
_APART = 8.0
"""A layer at a breakpoint stands apart if the width of its piece times |r| is more than this."""

Rates = tuple[Expr, ...] | None
"""The rates r of an exponential polynomial; None for any other function of age."""


class Layers:
    """Those of some shapes, by the rates of their terms.

    >>> from agepop.expression import parse, substitute
    >>> shape = substitute(parse("a * exp(-a / 2)"), {parse("a"): AGE})
    >>> layers_of((shape,)).edges({}, [0.0, 20.0], at_birth=0, elsewhere=0)
    [0.0, 10.0, 5.0, 2.5]
    """

    def __init__(self, rates: Iterable[Expr], fronts: Sequence[tuple[Expr, Expr]]) -> None:
        self._count = 2 * len(fronts)
        self._numbers = Formulas([*itertools.chain(*fronts), *(r for r in rates if r is not ZERO)])

    def edges(
        self, values: Values, cuts: Sequence[float], *, at_birth: float, elsewhere: float
    ) -> list[float] | None:
        """In no order, the edges that halve their way to each layer between some rising cuts.

        None if there may be a layer narrower than the width given for its place.
        """
        numbers, edges = self._numbers.numbers(values), []
        if not math.isfinite(sum(numbers)):
            return None
        for centre, span, rate in self._sides(numbers, cuts) if numbers else ():
            if abs(span) * rate <= (_APART if 0 < centre < cuts[-1] else _RESOLVED):
                continue
            if rate * (elsewhere if centre else at_birth) > 1:
                return None
            edges.append(centre)
            while abs(span) * rate > _RESOLVED:
                span /= 2
                edges.append(centre + span)
        return edges

    def _sides(
        self, numbers: list[float], cuts: Sequence[float]
    ) -> Iterator[tuple[float, float, float]]:
        """Each place where a layer may be, the signed distance to the next cut, and its rate."""
        rates = [0.0, *numbers[self._count :]]
        falling, rising = -min(rates), max(rates)
        for lo, hi in itertools.pairwise(cuts):
            yield lo, hi - lo, falling
            yield hi, lo - hi, rising
            for k in range(0, self._count, 2):
                centre, rate = min(max(numbers[k], lo), hi), abs(numbers[k + 1])
                yield centre, hi - centre, rate
                yield centre, lo - centre, rate


@functools.lru_cache(maxsize=256)
def layers_of(shapes: tuple[Expr, ...]) -> Layers | None:
    """None unless every shape is an exponential polynomial."""
    rates = _union(bottom_up(shape, _rates, opaque=_is_level) for shape in shapes)
    fronts = dict.fromkeys(filter(None, map(_front, postorder(shapes, opaque=_is_level))))
    return None if rates is None else Layers(rates, list(fronts))


def _front(expr: Expr) -> tuple[Expr, Expr] | None:
    """The centre and the rate of tanh(line), or of a division by c + exp(line) with c > 0."""
    if expr.op == "tanh" and (line := straight(expr.args[0], AGE)):
        return root_of(line), 2 * line[1]
    terms = expr.args[1].args if expr.op == "div" and expr.args[1].op == "add" else ()
    for c, x in itertools.permutations(terms, 2):
        if (
            c.op == "number"
            and c.value > 0
            and x.op == "exp"
            and (line := straight(x.args[0], AGE))
        ):
            return root_of((line[0] - math.log(c.value), line[1])), line[1]
    return None


def _is_level(expr: Expr) -> bool:
    """Whether it is constant in age between its breakpoints."""
    return not expr.uses & Uses.AGE or OPERATIONS[expr.op].derivative == "0"


def _rates(expr: Expr, args: list[Rates]) -> Rates:
    if _is_level(expr) or expr is AGE or (expr.op == "table" and expr.args[0] is AGE):
        return (ZERO,)
    x, y = expr.args[0], expr.args[-1]
    if expr.op in ("add", "sub", "neg") or OPERATIONS[expr.op].smoothness is Smoothness.KINK:
        return _union(args)
    match expr.op:
        case "where" if _is_level(x):
            return _union(args[1:])
        case "mul":
            return _product(*args)
        case "div" if not y.uses & Uses.AGE or _front(expr):
            return args[0]
        case "tanh" if _front(expr):
            return (ZERO,)
        case "pow" if y.op == "number" and y.value in range(1, 5):
            return functools.reduce(_product, [args[0]] * int(y.value))
        case "pow" if not x.uses & Uses.AGE and (line := straight(y, AGE)):
            return (node("log", x) * line[1],)
        case "exp" if line := straight(x, AGE):
            return (line[1],)
    return None


def _union(parts: Iterable[Rates]) -> Rates:
    found: dict[Expr, None] = {}
    for rates in parts:
        if rates is None:
            return None
        found |= dict.fromkeys(rates)
    return tuple(found) if len(found) <= _MOST_RATES else None


def _product(first: Rates, second: Rates) -> Rates:
    return first and second and _union([tuple(r + s for r in first for s in second)])
