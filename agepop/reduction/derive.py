"""Close a model's integrals under G' = g(0) recruits + integral of (g' - loss g) n + g source."""

from collections.abc import Iterable, Mapping

from agepop.expression import ONE, TOTALS, Expr, node, postorder, rewrite
from agepop.model import Equations, VariableEquations
from agepop.reduction import loops, scope
from agepop.reduction.algebra import collect, plus, sum_of, times
from agepop.reduction.obstacle import ObstacleError, under
from agepop.reduction.separation import Parts, separate
from agepop.reduction.system import Cohorts, MomentSystem, Quadrature
from agepop.reduction.weights import FLAT, Weight, Weights, multiply, weights_of

_SOURCES = {"inflow": ONE, "quota": -ONE}


def derive(equations: Equations, taken: Iterable[str]) -> MomentSystem:
    """The ODEs, with new names that are not among those `taken`. Raises `ObstacleError`."""
    scope.check_known(equations)
    return _Derivation(equations, taken).system()


def start_of(variable: str) -> str:
    """The name of the parameter that holds a new variable's initial value."""
    return f"{variable}_start"


class _Derivation:
    def __init__(self, equations: Equations, taken: Iterable[str]) -> None:
        self.equations, self.populations = equations, equations.populations
        self.taken = set(taken)
        self.moments: dict[tuple[str, Weight], Expr] = {}
        self.constants: dict[Quadrature, str] = {}
        self.starts: dict[str, Quadrature] = {}
        self.meanings: dict[str, Expr] = {}
        self.totals: dict[Expr, Expr] = {}
        self.integrals: dict[tuple[Expr, frozenset[str]], Expr] = {}
        self.expansions: dict[Expr, Weights] = {}
        self.open: set[str] = set()
        self.unknown_births: dict[str, Expr] = {}

    def system(self) -> MomentSystem:
        plain_names = {f"{x}.total": self._moment(x, FLAT).value for x in self.populations}
        plain_names |= {
            f"{x}.{total}": self._name(f"{x}_{total}")
            for x in self.populations
            for total in TOTALS[1:]
        }
        self._check_rates()
        cohorts = {name: self._cohorts(name) for name in self.populations}
        stated = {name: self._variable(name, v) for name, v in self.equations.variables.items()}
        series = {}
        for name, expr in self.equations.series.items():
            with under(f"define.{name}"):
                series[name] = self._lower(expr)
        variables = self._close(cohorts) | stated
        formulas = {b: series[f"{x}.births"] for x, b in self.unknown_births.items()}
        variables |= self._loops(formulas, variables)
        meanings = {name: self.meanings[name] for name in variables if name in self.meanings}
        quadratures = self.starts | {name: q for q, name in self.constants.items()}
        return MomentSystem(
            variables,
            series,
            plain_names,
            meanings,
            quadratures,
            formulas,
            cohorts,
            self.expansions,
        )

    def _name(self, wanted: str) -> str:
        while {wanted, start_of(wanted)} & self.taken:
            wanted += "_"
        self.taken |= {wanted, start_of(wanted)}
        return wanted

    def _parts(self, population: str, key: str) -> Parts:
        with under(f"populations.{population}.{key}"):
            return separate(getattr(self.populations[population], key))

    def _check_rates(self) -> None:
        for name in self.populations:
            for key in ("mortality", "effort"):
                self._per_head(name, key)
        sources = {x: self._parts(x, "inflow") | self._parts(x, "quota") for x in self.populations}
        for name in self.populations:
            for key in _SOURCES:
                with under(f"populations.{name}.{key}"):
                    scope.check_transfers(self._parts(name, key), name, sources)

    def _per_head(self, name: str, key: str) -> Expr:
        with under(f"populations.{name}.{key}"):
            return self._lower(scope.per_head(self.populations[name], key))

    def _lowered_parts(self, name: str, key: str) -> Parts:
        with under(f"populations.{name}.{key}"):
            return {part: self._lower(c) for part, c in self._parts(name, key).items()}

    def _cohorts(self, name: str) -> Cohorts:
        return Cohorts(
            recruits=self._lower(node("recruits", value=name)),
            loss=self._per_head(name, "mortality") + self._per_head(name, "effort"),
            source=collect(
                (part, times(sign, c))
                for key, sign in _SOURCES.items()
                for part, c in self._lowered_parts(name, key).items()
            ),
            mortality=self._lowered_parts(name, "mortality"),
            fertility=self._lowered_parts(name, "fertility"),
        )

    def _variable(self, name: str, stated: VariableEquations) -> VariableEquations:
        with under(f"variables.{name}.rate"):
            return VariableEquations(self._lower(stated.rate), stated.initial, stated.floor)

    def _lower(self, expr: Expr) -> Expr:
        """An expression free of age, with moments in place of its totals and integrals."""
        return rewrite(expr, self._in_moments, opaque=lambda e: e.op == "integral")

    def _in_moments(self, expr: Expr) -> Expr:
        if expr.op == "integral":
            if (key := (expr, frozenset(self.open))) not in self.integrals:
                self.integrals[key] = self._integral(separate(expr.args[0]), FLAT, "integral")
            return self.integrals[key]
        if expr.op not in TOTALS:
            return expr
        if expr.op == "births" and expr.value in self.open:
            return self._unknown_births(expr)
        if expr not in self.totals:
            self.totals[expr] = self._total(expr.op, expr.value)
        return self.totals[expr]

    def _total(self, kind: str, name: str) -> Expr:
        total = self._moment(name, FLAT)
        if kind == "births":
            return self._births(name)
        if kind == "recruits":
            with under(f"populations.{name}.recruitment"):
                return self._lower(self.populations[name].recruitment)
        if kind == "catch":
            by_effort = times(self._per_head(name, "effort"), total)
            return plus(by_effort, self._source(name, "quota", FLAT))
        return total if kind == "total" else times(self._per_head(name, "mortality"), total)

    def _births(self, name: str) -> Expr:
        self.open.add(name)
        with under(key := f"populations.{name}.fertility"):
            integrand = self.populations[name].fertility * node("density", value=name)
            births = self._integral(separate(integrand), FLAT, key)
        self.open.remove(name)
        return births

    def _unknown_births(self, births: Expr) -> Expr:
        if births.value not in self.unknown_births:
            name = self._name(f"{births.value}_B")
            self.unknown_births[births.value] = node("variable", value=name)
            self.meanings[name] = births
        return self.unknown_births[births.value]

    def _source(self, name: str, key: str, weight: Weight) -> Expr:
        with under(place := f"populations.{name}.{key}"):
            return self._integral(self._parts(name, key), weight, place)

    def _integral(self, parts: Parts, weight: Weight, key: str) -> Expr:
        """The integral over age of these parts, times a weight."""
        terms: list[tuple[Expr | tuple[str, Weight], Expr]] = []
        for (shape, population), stated in parts.items():
            coefficient = self._lower(stated)
            if population is None:
                terms.append((self._constant(Quadrature(weight.expr, shape, key)), coefficient))
                continue
            weights = weights_of(shape)
            if len(weights) > 1:
                self.expansions[shape] = weights
            for product, size in multiply({weight: ONE}, weights).items():
                terms.append(((population, product), times(coefficient, size)))
        return sum_of(
            times(c, what if isinstance(what, Expr) else self._moment(*what))
            for what, c in collect(terms).items()
        )

    def _constant(self, quadrature: Quadrature) -> Expr:
        if quadrature not in self.constants:
            stem = quadrature.key.removeprefix("populations.").replace(".", "_")
            count = sum(known.key == quadrature.key for known in self.constants)
            self.constants[quadrature] = self._name(f"{stem}{count}")
        return node("parameter", value=self.constants[quadrature])

    def _moment(self, population: str, weight: Weight) -> Expr:
        if (population, weight) not in self.moments:
            count = sum(owner == population for owner, _ in self.moments)
            name = self._name(f"{population}_M{count}" if count else f"{population}_total")
            self.moments[population, weight] = node("variable", value=name)
            self.meanings[name] = node("integral", weight.expr * node("density", value=population))
            initial, key = self.populations[population].initial, f"populations.{population}.initial"
            self.starts[start_of(name)] = Quadrature(weight.expr, initial, key)
        return self.moments[population, weight]

    def _close(self, cohorts: Mapping[str, Cohorts]) -> dict[str, VariableEquations]:
        """Give each moment its equation, and so too the moments that those equations bring in."""
        rates: dict[tuple[str, Weight], Expr] = {}
        while waiting := [moment for moment in self.moments if moment not in rates]:
            rates |= {(x, weight): self._rate(x, weight, cohorts[x]) for x, weight in waiting}
        in_order = sorted(rates, key=lambda moment: list(cohorts).index(moment[0]))
        return dict(_started(self.moments[moment], rates[moment]) for moment in in_order)

    def _rate(self, name: str, weight: Weight, cohorts: Cohorts) -> Expr:
        return sum_of(
            [
                weight.at_birth * cohorts.recruits,
                *(times(c, self._moment(name, w)) for w, c in weight.slope().items()),
                -times(plus(cohorts.loss, weight.decay.expr), self._moment(name, weight)),
                *(times(sign, self._source(name, key, weight)) for key, sign in _SOURCES.items()),
            ]
        )

    def _loops(
        self, formulas: Mapping[Expr, Expr], variables: Mapping[str, VariableEquations]
    ) -> dict[str, VariableEquations]:
        rates = {node("variable", value=name): v.rate for name, v in variables.items()}
        drifts = {}
        for population, b in self.unknown_births.items():
            with under(f"populations.{population}.fertility"):
                for part in postorder([formulas[b]]):
                    if part in rates and variables[part.value].floor is not None:
                        raise ObstacleError(part, f"has a floor, so its rate {loops.UNSMOOTH}")
                drifts[b] = loops.drift(formulas[b], rates)
        return dict(_started(*item) for item in loops.solve_rates(formulas, drifts).items())


def _started(variable: Expr, rate: Expr) -> tuple[str, VariableEquations]:
    initial = node("parameter", value=start_of(variable.value))
    return variable.value, VariableEquations(rate, initial, None)
