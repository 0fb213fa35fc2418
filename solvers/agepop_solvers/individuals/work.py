"""The arrays and records that the kernels for individuals work on."""

import enum

import numpy as np

from agepop_solvers.bundle import Field, floats, integers, pointer_to, record
from agepop_solvers.lanes import WIDTH
from agepop_solvers.machine import Machine

HEIGHT = 8
BATCH = HEIGHT * WIDTH
"""A formula is evaluated for up to so many individuals or cells at once."""
NOW, START, SLOPES = 0, 1, 2
"""The slots of `Work.state`: at present, at the start of a step, and the seven stages' slopes."""
BORN = 0
"""The column of the date of birth. Traits follow, and then whether each condition holds."""
LOW, HIGH = 0, 1
NONE = -1
NEWBORN, MOVED, ADDED, FOUNDER = 0, 1, 2, 3
"""How one arrives: with the traits at birth, its own, the initial ones, or those of the start."""
EVERYTHING, INSTANTS, FLOW, CHANNELS = 0, 1, 2, 3
"""The rows of `Work.needs`. From the last on, there is one for each channel."""


class Status(enum.IntEnum):
    RUNNING = 0
    FINISHED = 1
    NEEDS_ROOM = 2
    OUTGROWN = 3
    NEGATIVE = 4
    UNBOUNDED = 5
    BAD_SHARE = 6
    BAD_AMOUNT = 7
    """These four name a channel, or the last an addition, as `culprit`."""
    STALLED = 8
    ENDLESS = 9


PLAN = record(
    **floats("scale rtol rounding duration most"),
    **integers("bounds flows watches has_instants has_conditions first_condition"),
)
"""`bounds` is the address of the machine for intervals. The state `flows` if it has differential
equations, and the kernel `watches` if a condition can turn between events.
`first_condition` is a column.
"""

REGISTERS = record(**integers("time time_side age age_side age_below low_time high_time"))

LEAF = record(**integers("value low high"))
"""The register of an input, and those of its bounds in the machine for intervals."""

RUN = record(
    **floats("t due window window_end margin step step_start step_size first_window first_turn"),
    **integers("started status culprit is_boxed stop outputs waiting alive"),
    **integers("accepted rejected misses by_member turns short_steps effort events"),
)
"""`due` is when someone next leaves a band. `window` is the length of a box in time, and `margin`
sets its width in the sums. `rejected` and `accepted` count since the box was made. There have
been `misses` rejections in a row, since the window was `first_window`, and `turns` of conditions
since the time `first_turn`. For the next `by_member` events, each individual has a box of its own.
"""

POPULATION = record(
    **integers("first_cell last_cell first_channel last_channel bounds_section moves"),
    **integers("rates at_birth initial founding instant reads_age is_plain has_conditions tally"),
)
"""From `rates` to `instant`, each is an action or NONE. One that `is_plain` has none at birth."""

CELL = record(
    **floats("lower upper inflow_width oldest due per_head sources"),
    **integers("population count is_covered"),
)
"""The box has the ages from `lower` to `oldest`. `per_head` and `sources` bound the total rates.
The last cell is no population's: its one member has the variables as its columns.
"""

CHANNEL = record(
    **integers("section value low high per_head leaves keeps_age"),
    **integers("target to_variable from_variable tally"),
)
"""A hazard, a Poisson source, or in an action a share or the mean of a litter."""

ACTION = record(**integers("section first_channel last_channel"))
"""What happens to one individual at an instant. It has a row in `Work.assigned`."""

SUM = record(
    **integers("value low high population reads_state drives"),
    **integers("section weight is_stepped bounds_section low_weight high_weight"),
    **floats("least most floor ceiling"),
)
"""The sum over individuals lies from `least` to `most`, and the box from `floor` to `ceiling`.
It has a box only if it `drives` a hazard or an event. A weight that `is_stepped` has one value in
each cell.
"""

VARIABLE = record(**integers("value rate initial low high floor"))

EVENT = record(**integers("condition low high holds first_addition last_addition"), last=np.float64)
"""`low` and `high` bound the truth of its condition over the box, or are both 0."""

ADDITION = record(**integers("population amount age first_panel last_panel from_variable"))
"""At one age, or if it has panels with ages drawn from them."""


class Work(Machine):
    plan = Field(PLAN, 0)
    registers = Field(REGISTERS, 0)
    run = Field(RUN, 0)
    generator = Field(np.uint64, 1)
    populations = Field(POPULATION, 1)
    cells = Field(CELL, 1)
    channels = Field(CHANNEL, 1)
    actions = Field(ACTION, 1)
    assigned = Field(np.int64, 2)
    """By action and column, the register of the new value."""
    sums = Field(SUM, 1)
    needs = Field(np.bool_, 2)
    """Which sums some formulas read."""
    variables = Field(VARIABLE, 1)
    events = Field(EVENT, 1)
    """The last is the start, which adds the founders."""
    event_actions = Field(np.int64, 2)
    event_variables = Field(np.int64, 2)
    """By event: each population's action, and the register of each variable's new value."""
    additions = Field(ADDITION, 1)
    panels = Field(np.float64, 2)
    """Of the shapes in age: the two edges, the mass so far, and the Legendre coefficients."""
    columns = Field(LEAF, 1)
    series = Field(np.int64, 1)

    stops = Field(np.float64, 1)
    """The start, the outputs, the dates of events, and the times at which rates jump."""
    is_output = Field(np.bool_, 1)
    dates = Field(np.float64, 2)
    """By stop and event: the date as the model states it, or NaN if the event is not due."""
    noise = Field(np.float64, 2)
    """By stop, the values that hold from it on."""
    noise_registers = Field(LEAF, 1)
    values = Field(np.float64, 2)
    """By output: the series, and then the tallies since the output before."""
    tallies = Field(np.float64, 1)

    state = Field(np.float64, 4)
    """By slot, cell, column and member. Each cell is a heap with its oldest member first."""
    one = Field(np.float64, 1)
    """The columns of the individual at hand."""
    arrivals = Field(np.float64, 2)
    """Those who wait for a place: their columns, their population and how they arrive."""
    hulls = Field(np.float64, 3)
    hazards = Field(np.float64, 3)
    weights = Field(np.float64, 3)
    """These three are bounds, by cell, by column, channel or sum, and by LOW or HIGH."""
    tableau = Field(np.float64, 2)
    """Dormand and Prince's: the seven stages, the error, the nodes, and four powers of θ."""
    factors = Field(np.float64, 1)
    sizes = Field(np.float64, 2)
    """The greatest that each trait has been, and each variable."""


as_machine = pointer_to(Machine)
