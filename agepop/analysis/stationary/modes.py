"""The discrete state along a stationary life: on which side of each threshold a cohort is."""

from __future__ import annotations

from typing import NamedTuple

from agepop.types import Floats, Integers


class Modes(NamedTuple):
    """By panel, and by threshold."""

    inside: Floats
    previous: Floats
    """Those that arrive at the panel's lower edge."""
    crossed: Floats
    """Those that the jump on that edge reads. The jump may change them again."""
    triggers: Integers
    """The threshold whose crossing places that edge."""
