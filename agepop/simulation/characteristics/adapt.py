"""Restate a system in the terms that suit the kernels best."""

from dataclasses import replace

from agepop.expression import ONE, ZERO, node
from agepop.expression.factors import collect
from agepop.simulation.lowering.system import (
    Component,
    Delay,
    Group,
    Moment,
    System,
    Term,
    limit_of,
)


def adapted(system: System) -> System:
    groups = [replace(g, components=tuple(map(_with_loss, g.components))) for g in system.groups]
    lines = [_line(delay) for delay in system.delays]
    moments = [moment for line in lines for moment, _ in line.terms]
    return replace(system, groups=(*groups, *lines), moments=(*system.moments, *moments))


def _with_loss(component: Component) -> Component:
    """The part of a trait's rate that is proportional to it, as a loss: that is solved exactly."""
    if component.kind != "trait":
        return component
    rest, slope = collect(component.source, component.value)
    return replace(component, loss=-slope, source=rest)


def _line(delay: Delay) -> Group:
    """A delay as a population in which nobody dies: what is born now leaves one lag later.

    Delays so get their break points, their accuracy and their bounded memory from the same code
    as the cohorts.
    """
    name = delay.value.value
    value = node("density", value=name)
    line = Component("delay", name, value, ZERO, ZERO, delay.argument, delay.past or delay.argument)
    term = Term(node("pulse", limit_of(name)), value, frozenset([name]), (name,), on_edges=True)
    moment = Moment(delay.value, (term,), f"the delayed {delay.label}")
    length = node("where", delay.lag, delay.lag, ONE)  # the line goes unread at no lag
    return Group({name: length}, (line,), ((moment, term),), ())
