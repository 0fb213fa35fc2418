"""What a table comes to once it is read: a piecewise polynomial, or masses at single ages."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A function of age and time that is a polynomial in each class, and 0 outside its ages.

    Classes hold their lower edge. `coefficients[period, age_class, k]` multiplies `x**k`, where
    x is the age past the class's lower edge or, in a table without ages, the time past the
    period's. An axis that the table lacks has no edges and one class.
    """

    age_edges: Floats
    """Rising; the last is infinite where the table is open."""
    time_edges: Floats
    coefficients: Floats
    end_of_life: float | None = None
    """The age at which survivorship reaches 0, if it does. The hazard is then
    `1 / (end_of_life - a)` from the last age edge on."""


@dataclass(frozen=True, eq=False)
class Pulses:
    """Masses at single ages: `masses[period, i]` sits at `ages[i]`."""

    ages: Floats
    time_edges: Floats
    masses: Floats
    spacing: float | None = None
    """Where the table is open, the last mass repeats at this interval for ever."""
