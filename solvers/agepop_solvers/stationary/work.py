"""The arrays and records that the stationary kernels work on."""

import enum

import numpy as np

from agepop_solvers.bundle import Field, floats, integers, pointer_to, record
from agepop_solvers.lanes import WIDTH
from agepop_solvers.machine import Machine

ROWS = 2
ORDER = ROWS * WIDTH
"""The number of Gauss nodes on a panel."""
PLACES = 12 * WIDTH
"""The number of even places on a panel, its ends among them, at which curves are sampled."""
FIXED, CASCADE = -1, -2
"""The triggers of an edge at a fixed age, and of one that the jump just before it has set off."""
TRACE = 1e-100
"""Stands in for 0, so that an absent population has a shape and a step at 0 has a side."""
NOTHING = 1e-45
"""Less than this is what became of a trace."""
ROUNDING = 2e-11
"""The share of the size of its terms within which an event function counts as on its level."""
SAME_AGE = 4e-12


class Status(enum.IntEnum):
    DONE = 0
    NEEDS_PANELS = 1
    NEEDS_LADDER = 2
    """After either of these, Python makes room and asks again."""
    OVERSHOT = 3
    """A crossing was passed within a panel that was cut for another. A finer mesh may help."""
    UNBOUNDED = 4
    """However short the next panel, its equations have no solution."""
    SLIDING = 5
    NOT_FINITE = 6
    TOO_DETAILED = 7
    IMMORTAL = 8


REGISTERS = record(
    **integers("node_age node_side node_fixed integrals node_slopes"),
    **integers("age side below newborn fixed events jumps flows slopes"),
)
"""The ages, and the sections in their order: at a panel's nodes, and then at one point."""

PLAN = record(
    **floats("tolerance shortest farthest ladder_end"),
    **integers("bounded linear has_edge_terms keeps"),
    **integers("grid fresh_grid panels turns failed_threshold"),
    **floats("end failed_age"),
)
"""`grid` counts the edges that are asked for, and `fresh_grid` those it had when last chosen from
nothing. `panels` counts those that are solved, so it is also the index of the one at hand, which
is to `end`. `turns` counts the crossings on its lower edge. With `keeps`, the linearisation of
every panel is kept.
"""

COMPONENT = record(
    **integers("node_value node_gate node_rate node_source value gate rate jump born"),
    **integers("block is_density can_empty has_quota stops"),
    **floats("end turned"),
)
"""`node_source` is its rate at 0. One that `stops` at 0 last emptied or filled at `turned`."""

BLOCK = record(**integers("first last section linear first_entry last_entry"))
"""Components that feed each other, as a range of `Life.order`, with their own Jacobian."""

MOMENT = record(**integers("node_integrand integrand mass decides_tail row"))

THRESHOLD = record(
    **integers("node_mode node_g node_size mode previous g size slope"),
    **integers("first_level last_level strict is_kink found departs is_due"),
    **floats("arriving_g crossed_g leaving_g forced_crossed forced_inside"),
    **floats("rounding greatest panel_rounding error swing next_mode level place"),
)
"""g is known as it arrives at an edge, as the jump there reads it, and as it leaves. The modes that
crossings have `forced` are NaN if there are none. A crossing that is `found` on the panel at hand
leads to `next_mode`; the cohort `departs` from the level first if it was surely within its mode.
"""

SURFACE = record(**integers("g scale is_layer"))

ENTRY = record(**integers("row column register"))
"""An entry of a Jacobian that is not always 0."""


class Life(Machine):
    """One group of populations. Its Jacobians have a column for each component, and then one for
    each scalar that it reads.
    """

    registers = Field(REGISTERS, 0)
    plan = Field(PLAN, 0)
    components = Field(COMPONENT, 1)
    order = Field(np.int64, 1)
    """The components, each after those that it reads."""
    blocks = Field(BLOCK, 1)
    moments = Field(MOMENT, 1)
    thresholds = Field(THRESHOLD, 1)
    levels = Field(np.float64, 1)
    surfaces = Field(SURFACE, 1)
    inputs = Field(ENTRY, 1)
    """For each scalar that it reads: which unknown, as `column`, and its register."""
    block_entries = Field(ENTRY, 1)
    birth_entries = Field(ENTRY, 1)
    node_entries = Field(ENTRY, 1)
    """Of the rates and then the integrands, by rising row."""
    first_entries = Field(np.int64, 1)
    """Where each row starts among them."""
    edge_entries = Field(ENTRY, 1)
    """Of the jumps, the masses and the event functions, with one more column for age."""

    rule = Field(np.float64, 2)
    """The nodes ξ, their weights, and the weights that give the value at ξ = 1."""
    integral = Field(np.float64, 2)
    to_series = Field(np.float64, 2)
    sampling = Field(np.float64, 2)
    """These three matrices are stored by column."""

    first_edges = Field(np.float64, 1)
    ladder = Field(np.float64, 1)
    """The edges to take on the way to a further horizon, as far as `ladder_end`."""
    grid = Field(np.float64, 1)

    edges = Field(np.float64, 1)
    on_grid = Field(np.int64, 1)
    """0 for an edge at a crossing, or where a cohort empties or fills."""
    values = Field(np.float64, 3)
    integrands = Field(np.float64, 3)
    """These two are by panel, component or moment, and node."""
    alive = Field(np.float64, 2)
    arriving = Field(np.float64, 2)
    jumps = Field(np.float64, 2)
    leaving = Field(np.float64, 2)
    masses = Field(np.float64, 2)
    previous = Field(np.float64, 2)
    crossed = Field(np.float64, 2)
    inside = Field(np.float64, 2)
    triggers = Field(np.int64, 1)
    hides = Field(np.int64, 1)
    """Whether a panel may hide a switching surface between its nodes."""
    marked = Field(np.int64, 1)

    slopes = Field(np.float64, 3)
    """By panel, entry of `node_entries` and node."""
    changes = Field(np.float64, 3)
    """By edge: the change in the components and in the moments, by what arrives and the scalars."""
    fronts = Field(np.float64, 3)
    """The factor of λ in the change in the moments."""

    matrix = Field(np.float64, 2)
    """By column: the equations of a block, and after them the right sides."""
    curves = Field(np.float64, 2)
    samples = Field(np.float64, 1)
    outflow = Field(np.float64, 1)
    edge_slopes = Field(np.float64, 3)
    shift_rates = Field(np.float64, 1)
    tangents = Field(np.float64, 3)
    """By component, scalar and node."""
    edge_tangents = Field(np.float64, 3)
    """By component and scalar, before an edge and after it."""


COUNTS = record(**integers("variables populations failed_life"))


class Stationary(Machine):
    """The unknowns z, with their equations φ(z) + ∫ m da and the terms of φ."""

    lives = Field(np.intp, 1)
    """The address of each group's `Life`."""
    plan = Field(COUNTS, 0)
    unknowns = Field(np.int64, 1)
    typical = Field(np.float64, 1)
    z = Field(np.float64, 1)
    outputs = Field(np.int64, 1)
    entries = Field(ENTRY, 1)
    local = Field(np.float64, 1)
    """φ, and then its terms."""
    local_jacobian = Field(np.float64, 2)
    moments = Field(np.float64, 1)
    """By unknown, and then those that no rate reads."""
    moments_jacobian = Field(np.float64, 2)


as_machine, life_at, stationary_at = map(pointer_to, (Machine, Life, Stationary))
