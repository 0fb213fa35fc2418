"""Turn a model's formulas into equations: write in what each name stands for, and check it."""

from collections.abc import Iterable, Mapping

from agepop.errors import ModelError
from agepop.expression import (
    TOTALS,
    ZERO,
    Expr,
    Uses,
    is_scalar,
    node,
    number,
    postorder,
    to_text,
)
from agepop.model import rules
from agepop.model.equations import Equations, PopulationEquations, TraitEquations, VariableEquations
from agepop.model.formula import Formula, Formulas
from agepop.model.frozen import FrozenMap
from agepop.model.table_nodes import tables_by_age
from agepop.model.tracing import is_piece


def resolve(
    formulas: Formulas, scope: Mapping[str, Expr], order: Iterable[str], parameters: Iterable[str]
) -> Equations:
    """`scope` has every name but the definitions', and `order` lists those."""
    resolver = _Resolver(scope, has_ages=bool(formulas.populations))
    for name in order:
        resolver.scope[name] = resolver.resolve(formulas.definitions[name], rules.ANYTHING)
    definitions = {name: resolver.scope[name] for name in formulas.definitions}
    populations = {
        x: resolver.population(x, keys, formulas.traits[x])
        for x, keys in formulas.populations.items()
    }
    variables = {y: resolver.variable(keys) for y, keys in formulas.variables.items()}
    series = [
        *variables,
        *(f"{population}.{total}" for population in populations for total in TOTALS),
        *(name for name, expr in definitions.items() if is_scalar(expr) and not is_piece(name)),
    ]
    return Equations(
        parameters=tuple(parameters),
        populations=FrozenMap(populations),
        variables=FrozenMap(variables),
        definitions=FrozenMap(definitions),
        series=FrozenMap({name: resolver.scope[name] for name in series}),
    )


class _Resolver:
    def __init__(self, scope: Mapping[str, Expr], *, has_ages: bool) -> None:
        self.scope = dict(scope)
        self.has_ages = has_ages
        self.rules = rules.Rules()

    def population(
        self, name: str, stated: Mapping[str, Formula], traits: Mapping[str, Mapping[str, Formula]]
    ) -> PopulationEquations:
        keys = {key: self.resolve(f, rules.POPULATION_LIMITS[key]) for key, f in stated.items()}
        max_age = keys.pop("max_age", None)
        if max_age is not None and max_age.op == "number" and max_age.value <= 0:
            problem = f"must be positive, not {max_age.value:g}. For unbounded ages, leave it out."
            raise ModelError(f"{stated['max_age'].key}: {problem}")
        keys.setdefault("recruitment", node("births", value=name))
        for rate in ("mortality", "fertility", "effort", "quota", "inflow"):
            keys.setdefault(rate, ZERO)
        return PopulationEquations(
            **keys,
            max_age=_sooner(max_age, keys["mortality"]),
            traits=FrozenMap({trait: self.trait(formulas) for trait, formulas in traits.items()}),
        )

    def trait(self, stated: Mapping[str, Formula]) -> TraitEquations:
        keys = {key: self.resolve(f, rules.TRAIT_LIMITS[key]) for key, f in stated.items()}
        return TraitEquations(**keys)

    def variable(self, stated: Mapping[str, Formula]) -> VariableEquations:
        keys = {key: self.resolve(f, rules.VARIABLE_LIMITS[key]) for key, f in stated.items()}
        return VariableEquations(keys["rate"], keys["initial"], keys.get("floor"))

    def resolve(self, formula: Formula, limit: rules.Limit) -> Expr:
        resolved: dict[Expr, Expr] = {}
        for part in postorder([formula.expr]):
            if part.op == "integral" and not self.has_ages:
                problem = (
                    "integral(...) is over age, and this model has no populations. "
                    "For an integral over time, add a variable with this rate."
                )
                raise formula.error(part, problem)
            if part.op == "name":
                resolved[part] = self.scope[part.value]
            else:
                resolved[part] = node(part.op, *(resolved[x] for x in part.args), value=part.value)
            if objection := self.rules.objection(resolved[part]):
                raise formula.error(part, objection)
        if resolved[formula.expr].uses & limit.forbidden:
            raise _beyond_limit(formula, resolved, limit)
        return resolved[formula.expr]


def _beyond_limit(
    formula: Formula, resolved: Mapping[Expr, Expr], limit: rules.Limit
) -> ModelError:
    """Point at the first part of the formula that brings in what the key may not depend on."""
    part = formula.expr
    forbidden = resolved[part].uses & limit.forbidden
    forbidden = forbidden & Uses.PULSE or forbidden
    while inner := [x for x in part.args if resolved[x].uses & forbidden]:
        part = inner[0]
    if forbidden & Uses.PULSE:
        return formula.error(part, rules.PULSE_OUT_OF_PLACE)
    reason = rules.describe(resolved[part].uses & forbidden)
    return formula.error(part, f"{to_text(part, limit=60)} {reason}. {limit.remedy}")


def _sooner(max_age: Expr | None, mortality: Expr) -> Expr | None:
    """The stated greatest age, or the age at which a table in the mortality ends life."""
    ends = (table.value.end_of_life for table in tables_by_age(mortality))
    end = min((age for age in ends if age is not None), default=None)
    if end is None:
        return max_age
    if max_age is None:
        return number(end)
    if max_age.op == "number":
        return number(min(max_age.value, end))
    return node("min", max_age, number(end))
