"""Say why a run along characteristics cannot go on, or why its numbers are not to be trusted."""

from collections.abc import Iterator

import numpy as np

from agepop.expression import ZERO, Expr, Uses
from agepop.expression.algebra import Sign, fold
from agepop.simulation import problem as failures
from agepop.simulation.characteristics.problem import CharacteristicProblem
from agepop.simulation.problem import Suspect, first_undefined
from agepop.system.dependencies import DependencyGraph
from agepop.system.system import Component, System
from agepop.types import Floats, Warn
from agepop_solvers.characteristics.work import NOISE_FLOOR, UNDERFLOW, Status, Work
from agepop_solvers.lanes import WIDTH

_HUGE = 1e290
_UNDERFLOWED = (
    f"falls below {UNDERFLOW:g}, where numbers run out, so any recovery after that is not to be "
    "trusted. If one is expected, count in smaller units."
)
_IMPULSE = (
    "many cohorts reach a threshold at one instant soon after t = {t:.8g}, so {name} is infinite "
    "there, and it drives a variable or age 0. Move them to a population in which they keep their "
    "age, or give the transition a high rate in place of when."
)
_OUTGROWN = (
    "an integral has come to favour old ages at which there were too few to follow, so it may "
    "miss rtol. Give a max_age."
)
_RECOVERED = (
    f"recovers from below {NOISE_FLOOR:g} of its peak after a quota has emptied some cohorts, so "
    "the recovery may miss rtol. Check it with estimate_error, or use effort in place of the quota."
)


def explain(status: int, w: Work, problem: CharacteristicProblem, t: float) -> str:
    sizes = w.last_sizes if w.now["steps"] else ()
    if huge := [k for k, size in enumerate(sizes) if size > _HUGE]:
        return failures.OVERFLOW.format(name=problem.labels[huge[0]], t=t)
    if status == Status.IMPULSE:
        return _IMPULSE.format(name=problem.labels[int(w.now["culprit"])], t=t)
    if status == Status.CHATTERS and w.now["switch"] < 0:
        return failures.CHATTERING.format(name=problem.thresholds[~w.now["switch"]].label, t=t)
    if status == Status.CHATTERS:
        return failures.CHATTERING.format(name=problem.system.switches[w.now["switch"]].label, t=t)
    if status == Status.NOT_A_NUMBER and (why := first_undefined(_suspects(w, problem), t)):
        return why
    if (culprit := int(w.now["culprit"])) < 0:
        name = f"the density of {', '.join(problem.system.groups[~culprit].max_ages)}"
    else:
        name = problem.labels.get(culprit, "the solution")
    if status == Status.CROWDED:
        return failures.TOO_DETAILED.format(name=name, t=t)
    return (failures.TOO_FAST if w.now["started"] else failures.NO_START).format(name=name, t=t)


def _register(w: Work, operand: int, rows: int) -> Floats:
    if operand >= 0:
        return np.broadcast_to(w.memory[operand], (rows, WIDTH))
    return np.asarray(w.memory[w.layout["scalars"] + ~operand * w.layout["height"] :][:rows])


def _suspects(w: Work, problem: CharacteristicProblem) -> list[Suspect]:
    def scalar(name: str, operand: int) -> Suspect:
        return name, _register(w, operand, 1), None

    def by_age(name: str, operand: int, on_edges: bool = False) -> Suspect:
        scope = group["on_edges" if on_edges else "inside"]
        rows = int(group["reached"] if on_edges else WIDTH * group["elements"])
        return name, _register(w, operand, rows), _register(w, scope["age"], rows)

    variables = [f"variables.{variable.name}" for variable in problem.system.variables]
    causes = [scalar(name, k) for k, name in enumerate(variables)][::-1]
    entering, effects = [], []
    for group in w.groups:
        for c in range(group["first"], group["last"]):
            record, component = w.components[c], problem.components[c]
            entering.append(scalar(problem.labels[record["boundary"]], record["boundary"]))
            key, name = f"populations.{component.population}", component.name
            if component.kind == "density":
                initial = f"{key}.initial"
                loss, source = f"the mortality or effort of {key}", f"the inflow or quota of {key}"
            elif component.kind == "trait":
                initial = f"the initial value of {name}"
                loss = source = f"the rate of {name}"
            else:
                continue
            if not (w.now["started"] or record["last_given"]):
                causes.append(by_age(initial, record["initial"]))
            causes += [by_age(loss, record["loss"]), by_age(source, record["source"])]
            effects.append(by_age(name, record["value"]))
        for term in w.terms[group["first_term"] : group["last_term"]]:
            if term["feedback"]:
                label = f"the integrand of {problem.labels[term['moment']]}"
                entering.append(by_age(label, term["weight"], term["on_edges"]))
    totals = [scalar(problem.labels[k], k) for k in w.checks["value"][: w.plan["totals"]]]
    rates = [f"{name}.rate" for name in variables] + [z.label for z in problem.system.algebraic]
    return [*causes, *entering, *effects, *map(scalar, rates, w.variables["rate"]), *totals]


def warn_of_lost_digits(w: Work, problem: CharacteristicProblem, warn: Warn) -> None:
    """Only what feeds itself magnifies the errors made while it is small."""
    for g in problem.shifting:
        if w.groups["outgrown"][g]:
            warn(f"populations.{', '.join(problem.system.groups[g].max_ages)}: {_OUTGROWN}")
    for name, leaf, message in _too_small(w, problem):
        if leaf in DependencyGraph(problem.system).downstream([leaf]):
            warn(f"{name} {message}")
            return


def _too_small(w: Work, problem: CharacteristicProblem) -> Iterator[tuple[str, Expr, str]]:
    system = problem.system
    alone = len(problem.components) + len(system.variables) == 1
    for c, component in enumerate(problem.components):
        if component.kind != "density":
            continue
        record = w.components[c]
        if (record["recovered"] or record["recovering"]) and not _is_restocked(component, system):
            yield component.name, component.value, _RECOVERED
        # A population that vanishes alone, under rates that stay the same, cannot come back.
        if record["underflowed"] and (not alone or any(e.uses & Uses.TIME for e in system.rates())):
            yield component.name, component.value, _UNDERFLOWED
    for v, variable in enumerate(system.variables):
        if w.variables["underflowed"][v]:
            yield variable.name, variable.state, _UNDERFLOWED


def _is_restocked(component: Component, system: System) -> bool:
    """Whether it has an inflow, or recruits that need no parents."""

    def with_nobody(part: Expr) -> float | Sign | None:
        if any(part is switch.mode for switch in system.switches):
            return Sign.ANY
        return 0.0 if not part.args and part.uses & Uses.SYSTEM else None

    source = component.source
    only_drained = source.op == "neg" or (source.op == "number" and source.value <= 0)
    return not only_drained or fold(component.at_birth, with_nobody).expr is not ZERO
