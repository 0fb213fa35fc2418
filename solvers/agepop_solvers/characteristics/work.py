"""The arrays of a run: the model as the caller describes it, the state, and the output.

Whole numbers in a record are operands of the machine, unless they are said to be otherwise.
"""

import enum

import numpy as np

from agepop_solvers.bundle import Field, record
from agepop_solvers.machine import Machine

Int, Real, Flag = np.int64, np.float64, np.bool_

TINY = 3e-308
"""Errors below this are not worth a smaller step: the numbers are about to underflow."""
FADED = 1e-305
"""What falls below this has too few digits left to recover from."""
FAINT = 1e-5
"""Once cohorts have emptied, whatever is `exposed` loses relative accuracy below this share of
its peak."""
CRAWL = 1e-10
"""A step below this share of the run makes no headway."""
NUDGE = 1e-13
"""Ages or times this close, relative to their size, are on the same jump."""
MOST_PANELS = 30_000
HISTORY = 10
"""Iterates that Anderson's method remembers."""


class Status(enum.IntEnum):
    """Why the stepper came back."""

    DONE = 0
    PAUSED = 1
    NEEDS_PANELS = 2
    NEEDS_SHAPES = 3
    NEEDS_PIECES = 4
    NOT_A_NUMBER = 5
    NO_CONVERGENCE = 6
    STALLED = 7
    CHATTERS = 8
    CROWDED = 9
    RUNNING = 10


class Section(enum.IntEnum):
    """The sections of the scalar program; the groups name their own."""

    CONSTANTS = 0
    CLOCK = 1
    RATES = 2
    SERIES = 3


class Shape(enum.IntEnum):
    """An element's outline. Each side is either a characteristic or a stage's edge."""

    ENTERING = 0
    LEAVING = 1
    STANDING = 2
    """A whole stage that is narrower than the step."""
    MOVING = 3


class Happening(enum.IntEnum):
    FLOOR = 0
    SHORTFALL = 1
    NEGATIVE = 2


SCOPE = record(age=Int, side=Int, below=Int, fixed=Int, feedback=Int, output=Int)
"""Where expressions by age are evaluated: its inputs, and then its three sections."""

GROUP = record(
    # Components first:last share this group's panels; the terms and watches are ranges too.
    first=Int, last=Int, first_term=Int, last_term=Int, first_watch=Int, last_watch=Int,
    inside=SCOPE, on_edges=SCOPE,
    rates=Int, initial=Int,  # sections
    coupled=Flag,  # the rates depend on what the cohorts carry
    frozen=Flag,  # nothing but what enters at age 0 depends on the unknowns
    graded=Flag,  # some edges close in on a narrow feature
    keep=Real,  # the tail is never dropped below this age
    panels=Int, edges=Int, elements=Int,  # counts
    reached=Int,  # the edges that cohorts have reached
    newborn=Int,  # the leading elements, which those born in this step touch
)  # fmt: skip

COMPONENT = record(
    # One thing that a cohort carries: u' = source - loss u along its life.
    value=Int, flux=Int, loss=Int, source=Int, boundary=Int, initial=Int,
    occupied=Int,  # each node's share of its quadrature weight, where cohorts may be empty
    has_loss=Flag, has_source=Flag, can_empty=Flag, fell_short=Flag,
    founders=Int,  # the component whose founders' birth rate this one starts from, or -1
    limit=Real,  # it is 0 from this age on
    peak=Real, highest=Real,  # its largest value in this step, and in the run
    asked=Real,  # the most that its quota has asked, over all ages
    exposed=Flag,  # the noise that emptied cohorts leave can reach it
    faded=Flag,  # it has fallen below FADED
    most=Real, trough=Real,  # its greatest integral over age, and its least while faint
    rebounded=Flag,  # it has grown far above that trough
)  # fmt: skip

TERM = record(
    moment=Int, weight=Int, factor=Int, occupied=Int,
    level=Int, side=Int,  # it counts only where level is above 0 (side 1), or is not (side -1)
    on_edges=Flag, feedback=Flag, gated=Flag, exposed=Flag,
)  # fmt: skip
"""A part of a moment: weight times factor, integrated over age or summed over the edges."""

WATCH = record(value=Int, on_edges=Flag, seen=Flag)
"""A rate that should not be negative."""

VARIABLE = record(
    initial=Int,
    rate=Int, size=Int,  # the rate, and the size of the terms that it is the sum of
    floor=Int, held=Int,  # the floor, and a register that is 1 while the variable rests on it
    logarithm=Flag, was_held=Flag, faded=Flag, value=Real, noise=Real,
)  # fmt: skip

SWITCH = record(mode=Int, gap=Int, size=Int, whole=Flag, strict=Flag, unread=Flag)
"""A step function of the state: `floor(gap)` if whole, or else whether gap is above 0."""

CHECK = record(value=Int, size=Int, local=Flag, exposed=Flag, scale=Real, highest=Real)
"""A scalar that each step must resolve: against its present size if local, or else its largest."""

PANEL = record(lo=Real, hi=Real, share=Real, strain=Real, presence=Real)

ELEMENT = record(
    shape=Int, slot=Int, stage=Int, panel=Int,
    traced=Flag,  # its slot holds its paths, and not only their feet
    lo=Real, hi=Real,  # its ages at the start of the step
    lo_moves=Real, hi_moves=Real,  # and how far they go during it
    pace=Real,  # 0 if it is a stage narrower than the grain, and otherwise 1
    end=Real,  # its upper age at the end, exactly
    size=Real,  # the largest value of the component being assessed
    share=Real,  # the largest share of a moment that lies here or at later ages
    presence=Real,  # the share that it would have if it were as wide as its age
    strain=Real,  # its error in age, over the error allowed
)  # fmt: skip

EVENT = record(kind=Int, which=Int, t=Real, age=Real)
PIECE = record(component=Int, output=Int, lo=Real, hi=Real)

PLAN = record(
    # The unknowns are the first scalar registers: variables, loops, then moments with feedback.
    # The other moments follow, and then the size of each moment. These four are where each ends.
    variables=Int, implicit=Int, unknowns=Int, moments=Int,
    time=Int, time_side=Int, starting=Int, one=Int,
    essentials=Int,  # the run cannot go on unless this many of the first checks are numbers
    start=Real, duration=Real, tolerance=Real,
    grain=Real,  # a stage narrower than this takes no time to cross
    oldest=Real,  # the last finite edge
    effort=Int,  # the work between pauses, in elements carried
    coupled=Flag,  # some group is
    circular=Flag,  # some starting density depends on the starting state
)  # fmt: skip

NOW = record(
    started=Flag, elapsed=Real, h=Real,
    proposed=Real,  # the next step, unless a break comes sooner
    previous=Real,  # the last step, or 0 if it says nothing about the next
    blur=Real,  # see `rounding`
    cap=Real,  # a bound on the step being tried
    crossing=Real,  # the narrowest stage that the step should not have passed over
    narrow=Real, patience=Int, waiting=Int,  # the last such stage; steps until the next try
    error=Real, culprit=Int,  # the worst error in time, and its register or ~group
    emptied=Flag,  # a quota has emptied some cohort, which leaves noise where there is nothing
    forced=Flag,  # a mode has been changed in the dark, and must be given one step
    stiff=Flag, stop=Int, output=Int, pieces=Int, events=Int, slots=Int, needed=Int,
    scalar_error=Real, hampered=Int,  # the scalars' part in it; steps in a row that it limited
    switch=Int, toggles=Int,  # the last mode to change, and how many have while crawling
    flips=Int, crawls=Int, failures=Int, effort=Int,
    steps=Int, rejected=Int, iterations=Int,
)  # fmt: skip


class Work(Machine):
    """Arrays whose last axis holds lanes have one dimension more than they have indices."""

    plan = Field(PLAN, 0)
    now = Field(NOW, 0)
    groups = Field(GROUP, 1)
    components = Field(COMPONENT, 1)
    terms = Field(TERM, 1)
    watches = Field(WATCH, 1)
    variables = Field(VARIABLE, 1)
    """Followed by the loops, whose `rate` is the value that they should have."""
    switches = Field(SWITCH, 1)
    checks = Field(CHECK, 1)
    series = Field(Int, 1)
    stops = Field(Real, 1)
    """Times since the start at which a step must end; the last ends the run."""

    edges = Field(Real, 2)
    panels = Field(PANEL, 2)
    held = Field(Real, 3)
    """`[component, panel]`: the values at a panel's Gauss nodes."""
    elements = Field(ELEMENT, 2)
    before = Field(Real, 3)
    after = Field(Real, 3)
    """`[component, element]`: the values by age at the start and at the end of the step."""
    parts = Field(Real, 4)
    """`[term, element]`: its integral, and that of its absolute value."""
    shapes = Field(Real, 4)
    """`[slot, row]`: the operators of `paths.py`."""

    sums = Field(Real, 2)
    """`[register]`: the moments as the last sweep found them."""
    sizes = Field(Real, 1)
    memories = Field(Real, 1)
    highest = Field(Real, 1)
    """`[register]`: the size of an unknown or a moment in this step, in the last, and at most.

    The last of these is kept only for variables and for exposed moments.
    """
    past = Field(Real, 2)
    """`[register]`: the unknowns of the last step."""
    iterates = Field(Real, 3)
    rates = Field(Real, 2)
    jacobian = Field(Real, 3)
    newton = Field(Real, 2)
    pivots = Field(Int, 1)
    small = Field(Real, 2)
    small_pivots = Field(Int, 1)
    scratch = Field(Real, 2)

    times = Field(Real, 1)
    values = Field(Real, 2)
    integrals = Field(Real, 2)
    """`[series, output]`; an integral is over the interval that ends at that output."""
    pieces = Field(PIECE, 1)
    coefficients = Field(Real, 2)
    events = Field(EVENT, 1)
