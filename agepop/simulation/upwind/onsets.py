"""Transitions at a moving threshold, as rates that act over a few cells.

Each cohort carries a further trait q, the part of it that is still *armed*. With c = 1 where the
condition holds, and a lag τ of two cells,

    q' = -c q / τ,        rate of a transition = p (c q / τ) / (1 - P + P q),

where p is its share and P that of all who leave at this condition. The density then falls as
1 - P + P q does, in the discrete equations too, so the share p moves however the threshold does,
and whatever brings a cohort across it. The mean wait is τ, so c is the condition as it will be a
lag later. q returns to 1 where the condition is false for a band of cells on either side.

A trait that is set changes at the rate (c q / τ) (new - old). Both are formulas in copies of the
traits, which go on as if nothing were set, and catch up as q returns.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from agepop.errors import ModelError
from agepop.expression import (
    COMPARISONS,
    LOGIC,
    ONE,
    ZERO,
    Expr,
    is_scalar,
    node,
    postorder,
    rewrite,
    substitute,
    to_text,
)
from agepop.expression.tree import as_one_factor
from agepop.model.equations import (
    Equations,
    TraitEquations,
    TransitionEquations,
    map_expressions,
)
from agepop.model.transitions import met_again
from agepop.simulation.levels import speed
from agepop.system.surfaces import event_function, is_moving_step
from agepop.types import Floats

LAG, BAND = node("parameter", value="#lag"), node("parameter", value="#band")
"""τ in the narrowest cells; and a number of cells, which `cut_cells` turns into a change in g."""
SEEDING = node("parameter", value="#seeding")
"""While this is 1, the rate of each added trait is the value that it starts with."""
LAG_IN_CELLS = 2.0
ADDED, ARMED = "#", "#armed"
"""How the names of all added traits and series begin, and those of q."""
EXCESS = "#the share of {} that its transitions leave"
"""A series that is positive where that is negative."""
MISSED = "#missed by {}"
"""A series: the flow of those who enter the condition unarmed, or leave it still armed."""
_MOST_MISSED = 0.005
_SPENT = 0.1  # q falls only to 1/e before the condition holds
_LEFT = 1e-7  # about this share stays behind when all should move


def device_values(width: float, cells: int) -> dict[Expr, float]:
    """The band is as wide as a jump gets by travelling across the cells."""
    return {LAG: LAG_IN_CELLS * width, BAND: max(cells ** (1 / 3), 4.0), SEEDING: 0.0}


def without_onsets(equations: Equations) -> Equations:
    """The same model, with rates in place of its transitions at thresholds."""
    together: dict[tuple[str, Expr], dict[str, TransitionEquations]] = {}
    for name, move in equations.transitions.items():
        for part in _parts(move.rate):
            if part.op == "onset":
                together.setdefault((move.from_, part), {})[name] = move
    if not together:
        return equations
    traits = {name: dict(p.traits) for name, p in equations.populations.items()}
    transitions, series, flows = dict(equations.transitions), dict(equations.series), {}
    for k, ((owner, onset), moves) in enumerate(together.items()):
        for name, move in moves.items():
            for fault in _faults(equations, move, onset):
                raise ModelError(
                    f"transitions.{name} {fault}, which finite volumes cannot follow at a "
                    'threshold that moves in age. Use the method "characteristics".'
                )
        own, density = traits[owner], node("density", value=owner)
        firing, rearming, missing = _arm(equations, own, owner, onset.args[0], f"{ARMED} {k}")
        armed = node("max", _trait(owner, f"{ARMED} {k}"), ZERO)
        copies = {x: f"#{x} before {k}" for move in moves.values() for x in move.set}
        before = {_trait(owner, x): _trait(owner, copy) for x, copy in copies.items()}
        for x, copy in copies.items():
            stated, value = equations.populations[owner].traits[x], _trait(owner, x)
            rate = _swapped(stated.rate, before) + rearming * (value - before[value])
            own[copy] = replace(stated, rate=node("where", SEEDING, value, rate))
        shares = {name: _swapped(m.rate, {onset: ONE, **before}) for name, m in moves.items()}
        leaving = sum((shares[name] for name, move in moves.items() if move.to), ZERO)
        staying = node("max", 1 - leaving, ZERO) + leaving * armed + _LEFT
        excess = as_one_factor(firing * node("max", leaving - (1 + 1e-14), ZERO))
        key = EXCESS.format(owner)
        series[key] = series.get(key, ZERO) + node("integral", excess * density)
        for name, move in moves.items():
            for x, new in move.set.items():
                change = firing * _swapped(new - _trait(owner, x), before)
                own[x] = replace(own[x], rate=own[x].rate + node("where", firing, change, ZERO))
            rate = node("where", firing, shares[name] * firing / staying, ZERO)
            transitions[name] = replace(move, rate=rate, set={})
            flows[move.flow] = node("integral", rate * density)
            missed = as_one_factor(node("where", missing, missing * shares[name], ZERO))
            series[MISSED.format(name)] = node("integral", missed * density)
    populations = {x: replace(p, traits=traits[x]) for x, p in equations.populations.items()}
    equations = replace(equations, populations=populations, transitions=transitions, series=series)
    for _ in flows:  # one may read another
        equations = map_expressions(equations, lambda e: substitute(e, flows))
    return equations


def missed_crossings(equations: Equations, integrals: Mapping[str, Floats]) -> Iterator[str]:
    """Warnings, from the series accumulated over a run."""
    for name in equations.transitions:
        if MISSED.format(name) in integrals:
            missed, moved = (integrals[x].sum() for x in (MISSED.format(name), f"{name}.flow"))
            if missed > _MOST_MISSED * moved:
                yield (
                    f"transitions.{name} misses part of its flow, as some cohorts cross its "
                    "threshold and cross back within a few cells. Give more cells, or use the "
                    'method "characteristics".'
                )


def _arm(
    equations: Equations, traits: dict[str, TraitEquations], owner: str, condition: Expr, name: str
) -> tuple[Expr, Expr, Expr]:
    """Add q to some traits. Return c q / τ, and the rates of rearming and of missed crossings."""

    def shifted(op: str, by: Expr | None) -> Expr:
        def test(e: Expr) -> Expr:
            if not is_moving_step(e) or e.op not in COMPARISONS:
                return e
            g = event_function(e)
            later = node(op, g, LAG * speed(equations, g) if by is None else by)
            return node("ge" if e.op in ("le", "ge") else "gt", later, ZERO)

        return rewrite(condition, test, opaque=lambda e: e.op not in LOGIC)

    soon, armed = shifted("add", None), _trait(owner, name)
    rearming = node("not", soon + condition + shifted("add", BAND) + shifted("sub", BAND)) / LAG
    rate = rearming * (1 - armed) - soon * armed / LAG
    traits[name] = TraitEquations(node("where", SEEDING, node("not", condition), rate), ONE, ONE)
    armed, spent = node("max", armed, ZERO), node("max", 1 - armed / _SPENT, ZERO)
    missing = soon * node("not", condition) * spent + node("not", soon) * condition * armed
    return soon * armed / LAG, rearming, missing / LAG


def _faults(equations: Equations, move: TransitionEquations, onset: Expr) -> Iterator[str]:
    """What would read the values within the smeared jump, in place of those that arrive."""
    tests = [e for e in _parts(onset) if is_moving_step(e)]
    others = equations.transitions.values()
    jumping = {_trait(other.from_, x) for other in others for x in other.set}
    for part in _parts(onset):
        if part in jumping:
            yield f"has a condition on {to_text(part)}, a trait that is set"
        if part.op in ("eq", "ne") and part in tests:
            yield "has an equality in its condition"
    for formula in (_swapped(move.rate, {onset: ONE}), *move.set.values()):
        for part in _parts(formula):
            if part.op == "density" or any({*part.args} == {*test.args} for test in tests):
                yield f"reads {to_text(part, limit=60)} just where that jumps"
    if met_again(equations, move):
        yield f"leads to {move.to}, which has a transition at the same condition"


def _parts(formula: Expr) -> list[Expr]:
    return postorder([formula], opaque=is_scalar)


def _swapped(formula: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Only what is read at the cohort's own age."""
    return substitute(formula, replacements, opaque=lambda e: is_scalar(e) or e.op == "older")


def _trait(population: str, name: str) -> Expr:
    return node("trait", value=(population, name))
