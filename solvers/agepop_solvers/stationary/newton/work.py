"""What Newton's method is given, and what it keeps between calls."""

import enum

import numpy as np

from agepop_solvers.bundle import Bundle, Field, pointer_to, record

LONGEST_STEP = 2.5


class Action(enum.IntEnum):
    """What a call does. Each but the last three sets the next."""

    START = 0
    STEP = 1
    JUDGE = 2
    LOGARITHMS = 3
    PLAIN_STEP = 4
    FIT = 5


class Outcome(enum.IntEnum):
    NEEDS_TERMS = 0
    NEEDS_SLOPES = 1
    DONE = 2
    FAILED = 3
    EXHAUSTED = 4


class Vector(enum.IntEnum):
    """The rows of `Work.vectors`."""

    RESIDUAL = 0  # G at z
    LATEST = 1  # G at the point
    GAINS = 2
    LOSSES = 3
    ROWS = 4  # the largest entry in each row of the Jacobian
    STEP = 5
    RIGHT = 6
    SPARE = 7
    Z = 8


STATE = record(
    **dict.fromkeys(["action", "outcome", "problem", "integrals", "trial", "steps"], np.int64),
    **dict.fromkeys(["failures", "radius", "before"], np.float64),
)
"""`problem` is the address of a `Stationary`. Without `integrals`, those count as 0."""


class Work(Bundle):
    """There is an equation for each free unknown, but for a last one that is a parameter."""

    state = Field(STATE, 0)
    point = Field(float, 1)
    """Where values are needed, and in the end the result."""
    free = Field(np.int64, 1)
    terms = Field(float, 1)
    slopes = Field(float, 2)
    """The derivative of each term by each unknown."""
    owners = Field(np.int64, 1)
    """The equation to which each term belongs, or -1."""
    per_head = Field(np.bool_, 1)
    """By unknown: whether the terms of its equation have been divided by it."""
    known = Field(float, 2)
    """The roots to be avoided."""
    bounds = Field(float, 1)
    """In logarithms, the greatest value of the parameter. Otherwise the unknowns' least sizes."""
    jacobian = Field(float, 2)
    columns = Field(float, 2)
    order = Field(np.int64, 1)
    vectors = Field(float, 2)

    def __init__(
        self, *, unknowns: int = 0, terms: int = 0, equations: int = 0, free: int = 0
    ) -> None:
        super().__init__()
        self.state = np.zeros((), STATE)
        self.point, self.order = np.zeros(unknowns), np.zeros(free, np.int64)
        self.terms, self.slopes = np.zeros(terms), np.zeros((terms, unknowns))
        self.jacobian, self.columns = np.zeros((equations, free)), np.zeros((free, equations))
        self.vectors = np.zeros((len(Vector), max(unknowns, equations)))


newton_at = pointer_to(Work)
