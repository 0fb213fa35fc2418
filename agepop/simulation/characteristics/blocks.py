"""The order in which a group's components are carried, and the linear parts of their coupling."""

from collections.abc import Iterator, Sequence

from agepop.expression import AGE, ONE, ZERO, Expr, Uses, substitute
from agepop.expression.derivative import derivative
from agepop.system.dependencies import state_in
from agepop.system.system import Component, PopulationGroup, Term

MOST_IMPLICIT = 16
"""Newton's method takes no larger block, as its cost grows with the cube."""


def split_jump(component: Component) -> tuple[Expr, Expr]:
    """The share that passes an edge, and what is added to it: u(a+) = share u(a-) + gain."""
    slope = derivative(component.jump, component.value)
    if component.value in state_in([slope]):
        return ONE, component.jump
    return 1 + slope, substitute(component.jump, {component.value: ZERO})


def reads(component: Component) -> set[Expr]:
    """The values at its own age that a component's equation needs to be known."""
    leaves = state_in([component.loss, component.source, *split_jump(component)])
    return {leaf for leaf in leaves if leaf.uses & Uses.COHORT}


def blocks(components: Sequence[Component]) -> list[list[Component]]:
    """The strongly connected sets of components, each after those that it reads."""
    upstream = {c.value: reads(c) | {c.value} for c in components}
    for via in upstream:  # Warshall's transitive closure
        for found in upstream.values():
            found |= upstream[via] if via in found else set()
    together: dict[frozenset[Expr], list[Component]] = {}
    for component in sorted(components, key=lambda c: len(upstream[c.value])):
        together.setdefault(frozenset(upstream[component.value]), []).append(component)
    return list(together.values())


def exchanges(components: Sequence[Component]) -> bool:
    """Whether individuals pass from one density to another, as they may do very fast."""
    densities = {c.value: c for c in components if c.kind == "density"}
    return any(state_in([c.source]) & (densities.keys() - {n}) for n, c in densities.items())


def unread(
    components: Sequence[Component], olders: Sequence[Component], terms: Sequence[Term]
) -> list[Component]:
    """The densities that others feed, and that neither a rate nor one of these terms reads."""
    if not exchanges(components) or any(c.can_empty for c in components):
        return []
    read = state_in(
        [*(c.source for c in olders), *(e for t in terms for e in (t.weight, t.carrier))]
    )
    read = read.union(*map(reads, components))
    return [c for c in components if c.kind == "density" and c.value not in read]


def scalable(group: PopulationGroup, olders: Sequence[Component]) -> list[Component]:
    """The components that inside an interval only decay, and that only linear moments read."""
    if any(c.can_empty for c in group.components):
        return []
    formulas = [e for c in (*group.components, *olders) for e in (c.loss, c.source)]
    formulas += [t.weight for _, t in group.terms if not t.on_edges]
    formulas += [check.rate for check in group.sign_checks if not check.on_edges]
    read = state_in(formulas)
    return [c for c in group.components if c.source is ZERO and c.value not in read]


def is_stepwise(group: PopulationGroup) -> bool:
    """Whether its losses and weights are the same at all the ages of an interval."""
    formulas = [c.loss for c in group.components]
    formulas += [t.weight for _, t in group.terms if not t.on_edges]
    return all(derivative(formula, AGE) is ZERO for formula in formulas)


def jacobian(block: Sequence[Component]) -> Iterator[tuple[int, int, Expr]]:
    """The entries of ∂(source - loss u) / ∂u that are not 0, each with its row and column."""
    for row, c in enumerate(block):
        for column, other in enumerate(block):
            if (slope := derivative(c.source - c.loss * c.value, other.value)) is not ZERO:
                yield row, column, slope
