"""The parameters of four families of models, from the isoclines that their turning points trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from agepop.inference.isoclines import curves
from agepop.inference.isoclines.curves import Coefficients, Unidentified
from agepop.inference.isoclines.turning import Points

FAMILIES = {
    "lotka_volterra": "Lotka-Volterra",
    "holling": "Holling",
    "hanski": "Hanski",
    "arditi": "Arditi",
}
Inverse = Callable[[Coefficients, float, float], dict[str, float]]
"""Parameters, from the prey isocline's coefficients, the predator's L0 and the noise's variance."""


@dataclass(frozen=True)
class Estimate:
    """One family's `parameters`. If there are none, `failure` says why."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    coefficients: Mapping[str, float] = field(default_factory=dict)
    """O2, O1 and O0 of the prey's isocline and L0 of the predator's, as far as they were found."""
    failure: str | None = None

    def __getitem__(self, name: str) -> float:
        if self.failure:
            raise KeyError(f"There is no estimate of {name}: {self.failure}.")
        return self.parameters[name]


def estimates(prey: Points, predator: Points, variance: float) -> dict[str, Estimate]:
    """Estimate every family. Each species must turn at least once."""
    upright = float(np.log(predator.x).mean())
    slanted = upright - float(np.log(predator.y).mean())
    level = math.exp(np.log(prey.y).mean())

    def curved(fit: Callable[..., Coefficients], inverse: Inverse, L0: float) -> Estimate:
        found = {"L0": L0}
        try:
            curve = fit(prey.x, prey.y)
            found = {**curve._asdict(), **found}
            if math.isnan(variance):
                raise Unidentified("the noise's variance is not known")
            return Estimate(inverse(curve, L0, variance), found)
        except Unidentified as reason:
            return Estimate({}, found, str(reason))

    ratios = {"alpha/beta": level, "delta/gamma": math.exp(upright)}
    return {
        "lotka_volterra": Estimate(ratios, {"L0": upright}),
        "holling": curved(curves.parabola, holling, upright),
        "hanski": curved(curves.parabola, hanski, slanted),
        "arditi": curved(curves.rational, arditi, slanted),
    }


def holling(curve: Coefficients, L0: float, variance: float) -> dict[str, float]:
    prey = _logistic_prey(curve, variance)
    return {**prey, "gamma/delta": 1 + prey["omega"] / math.exp(L0)}


def hanski(curve: Coefficients, L0: float, variance: float) -> dict[str, float]:
    return {**_logistic_prey(curve, variance), "mu": math.exp(L0)}


def arditi(curve: Coefficients, L0: float, variance: float) -> dict[str, float]:
    O2, O1, O0 = curve
    if O2 == 0 or O1 == 0:
        raise Unidentified("the curve lacks one of its terms")
    omega = -O0 / O2 * math.exp(-variance)
    prey = {"omega": omega, "K": -O1 / O2 * math.exp(-1.5 * variance), "beta/alpha": omega + 1 / O1}
    if wrong := [name for name, value in prey.items() if value <= 0]:
        raise Unidentified(f"the curve would make {' and '.join(wrong)} negative")
    return {**prey, "gamma/delta": 1 + omega / math.exp(L0)}


def _logistic_prey(curve: Coefficients, variance: float) -> dict[str, float]:
    """The parabola's roots are -omega and K, but for the noise's share in the powers of X."""
    O2, O1, O0 = curve
    if O2 >= 0:
        raise Unidentified("the parabola opens upwards, and the model's opens downwards")
    if O0 <= 0:
        raise Unidentified("the parabola is below 0 without prey, which would make omega negative")
    root = math.sqrt(O1**2 - 4 * O0 * O2 * math.exp(variance))
    scale = math.exp(-1.5 * variance) / (2 * O2)
    return {"omega": (O1 - root) * scale, "K": (-O1 - root) * scale, "alpha/beta": (O1 + root) / 2}
