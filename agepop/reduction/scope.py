"""Refuse what no choice of moments can follow."""

from collections.abc import Mapping

from agepop.expression import BINARY, TOTALS, UNARY, Expr, Uses, is_scalar, node, postorder
from agepop.model import Equations, PopulationEquations
from agepop.model.walk import keyed
from agepop.reduction.obstacle import ObstacleError, under
from agepop.reduction.separation import Part, Parts, separate
from agepop.reduction.weights import FLAT, weights_of

_KNOWN = {
    *("number", "age", "time", "parameter", "variable", "density", "cohort", *TOTALS),
    *("table", "pulse", "pulses", "integral", "delay", "where", *UNARY, *BINARY),
}


def check_known(equations: Equations) -> None:
    """Refuse traits, finite lives, and any kind of node that the reduction was not written for."""
    keys = {f"define.{name}": e for name, e in equations.definitions.items() if is_scalar(e)}
    _check_no_traits(equations)
    _check_no_past(equations)
    for key, expr in (keys | keyed(equations)).items():
        with under(key):
            if key.startswith("populations.") and key.endswith(".max_age"):
                raise ObstacleError(
                    expr,
                    "ends life at a fixed age, and moments cannot tell how many reach it. "
                    "Leave ages unbounded, with a mortality that is the same at every age.",
                )
            for part in postorder([expr]):
                if part.op not in _KNOWN:
                    problem = "is not something that moments in age can follow. Do without it."
                    raise ObstacleError(part, problem)


def _check_no_traits(equations: Equations) -> None:
    for name, population in equations.populations.items():
        for trait in population.traits:
            with under(f"populations.{name}.traits.{trait}"):
                raise ObstacleError(
                    node("trait", value=(name, trait)),
                    "is a trait, which each cohort carries for itself, and moments in age cannot "
                    "follow it. A size that depends on age alone can go under [define].",
                )


def _check_no_past(equations: Equations) -> None:
    if equations.populations and equations.pasts:
        with under("state.pasts"):
            raise ObstacleError(
                next(iter(equations.pasts)),
                "is delayed and has a computed past, which the ODEs cannot be started with. "
                "Reduce the model as it was before starting_from.",
            )


def per_head(population: PopulationEquations, key: str) -> Expr:
    """The mortality or the effort, which must be the same at every age."""
    rate: Expr = getattr(population, key)
    parts = separate(rate) if not rate.uses & Uses.COHORT else None
    if parts is not None and parts.keys() <= {Part()}:
        return parts.get(Part(), rate)
    while rate.op in ("add", "sub"):
        rate = next(term for term in rate.args if not is_scalar(term))
    raise ObstacleError(
        rate,
        f"differs from age to age, so the moments never close. The {key} must be the same at "
        "every age; it may depend on time, variables, totals and integrals.",
    )


def check_transfers(parts: Parts, receiver: str, sources: Mapping[str, Parts]) -> None:
    """Refuse a transfer by age that comes round again, as each round would need new moments."""
    for shape, giver in parts:
        by_age = giver is not None and weights_of(shape).keys() - {FLAT}
        if giver and by_age and receiver in _upstream(giver, sources):
            raise ObstacleError(
                shape * node("density", value=giver),
                f"feeds {receiver} back into itself at a rate that depends on age, so the moments "
                "never close. Make the rate the same at every age.",
            )


def _upstream(population: str, sources: Mapping[str, Parts]) -> list[str]:
    """The population, and all that flow into it however indirectly."""
    found = [population]
    for name in found:
        found.extend({p.population for p in sources[name] if p.population} - set(found))
    return found
