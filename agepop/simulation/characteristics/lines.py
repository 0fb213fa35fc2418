"""A delay as a population in which nobody dies: what is born now leaves one lag later.

Delays so get their break points, their accuracy and their bounded memory from the same code as
the cohorts.
"""

from dataclasses import replace

from agepop.expression import ONE, ZERO, node
from agepop.simulation.lowering.system import Component, Group, Moment, System, Term, limit_of


def with_delay_lines(system: System) -> System:
    groups, moments = list(system.groups), list(system.moments)
    for delay in system.delays:
        name = delay.value.value
        value = node("density", value=name)
        line = Component("delay", name, value, ZERO, ZERO, delay.argument, delay.argument)
        term = Term(node("pulse", limit_of(name)), value, frozenset([name]), (name,), on_edges=True)
        moments.append(Moment(delay.value, (term,), "a delayed value"))
        length = node("where", delay.lag, delay.lag, ONE)  # the line goes unread at no lag
        groups.append(Group({name: length}, (line,), ((moments[-1], term),), ()))
    return replace(system, groups=tuple(groups), moments=tuple(moments))
