"""The size and period of the cycles near a Hopf point, to first order in the parameter p.

In the normal form w' = λ(p) w + c w |w|², the cycle has

    d|w|²/dp = -Re λ' / Re c,        dω/dp = Im λ' + Im c d|w|²/dp.

A series y swings by 2 |w| |y'(x) q| about its mean, where q is the critical eigenvector.
"""

import math

import numpy as np

from agepop.analysis.arguments import ParameterAxis
from agepop.analysis.bifurcations.diagram_result import SmallCycles
from agepop.analysis.equilibria.newton import refined
from agepop.analysis.stationary.method_of_lines import MethodOfLines
from agepop.analysis.stationary.system import StationaryProblem
from agepop.errors import AgepopError
from agepop.numerics.normal_form import LyapunovCoefficient
from agepop.numerics.roots import NotConverged
from agepop.types import Floats

_STEPS = (1e-4, 1e-6, 1e-8)  # of the span
_STRAIGHT = 3e-3  # slopes on the two sides agree to this, and so their mean holds to its square
_ALONG = 1e-5


def small_cycles(
    steady: StationaryProblem,
    z: Floats,
    axis: ParameterAxis,
    frequency: float,
    lines: MethodOfLines,
    form: LyapunovCoefficient,
) -> SmallCycles | None:
    """None if the Hopf point is degenerate."""
    if form.is_negative is None or form.eigenvector is None:
        return None
    if (speed := _crossing_speed(steady, z, axis, frequency)) is None:
        return None
    growth = -speed.real / (form.value * frequency)
    turning, period = speed.imag + form.shear * growth, 2 * math.pi / frequency
    moves = _ALONG * np.array([form.eigenvector.real, form.eigenvector.imag])
    changes = (lines.series(lines.rest + moves) - lines.series(lines.rest - moves)) / _ALONG
    slopes = growth * (changes**2).sum(axis=0)
    return SmallCycles(
        steady.model.parameters[axis.parameter],
        period,
        -period * turning / frequency,
        dict(zip(steady.structure.system.series, slopes.tolist(), strict=True)),
    )


def _crossing_speed(
    steady: StationaryProblem, z: Floats, axis: ParameterAxis, frequency: float
) -> complex | None:
    """λ', by the first central difference over which λ is nearly straight."""
    value = steady.model.parameters[axis.parameter]

    def root(offset: float) -> complex:
        moved = steady.with_parameters(**{axis.parameter: value + offset})
        if (rest := refined(moved, z)) is None:
            return math.nan
        if moved.structure.groups:
            return moved.characteristic(rest).root_near(1j * frequency) or math.nan
        return complex(min(moved.eigenvalues(rest), key=lambda x: abs(x - 1j * frequency)))

    for step in (x * (value if axis.logarithmic else axis.high - axis.low) for x in _STEPS):
        try:
            below, above = np.diff([root(-step), root(0), root(step)]) / step
        except (AgepopError, NotConverged):
            continue
        speed, bend = complex(above + below) / 2, above - below
        if abs(bend.real) < _STRAIGHT * abs(speed.real) and abs(bend) < _STRAIGHT * abs(speed):
            return speed
    return None
