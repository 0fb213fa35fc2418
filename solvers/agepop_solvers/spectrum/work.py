"""The arrays that the response is computed from."""

import numpy as np

from agepop_solvers.bundle import Bundle, Field, record

PLAN = record(order=np.int64, phase=np.float64, most_pieces=np.int64, fading=np.float64)
"""A piece has `order` nodes. Its width times the speed at which v turns or grows is at most
`phase`, if `most_pieces` to a panel allow it.

Where it is not `heard`, an oscillation is resolved until it has fallen by the exponent `fading`:
what is left of it at the horizon would be an error.
"""


class Work(Bundle):
    """Complex lanes have the two last axes: real or imaginary, and lane."""

    plan = Field(PLAN, 0)
    rates = Field(np.complex128, 1)
    responses = Field(np.complex128, 3)
    """By rate, row and scalar. The kernel adds to them."""
    columns = Field(np.int64, 1)
    """The scalars that move v."""

    rule = Field(np.float64, 2)
    """By a piece's node: its place, its weight, its share in v(1), and then the matrix that
    integrates. Rows are padded to whole lanes."""
    lagrange = Field(np.float64, 2)
    """By a panel's node: its place x, and 1 / Π (x - the other places)."""
    blocks = Field(np.int64, 2)
    """The components in the order of solving, and for each the place where its set ends."""
    masses = Field(np.float64, 1)

    widths = Field(np.float64, 1)
    sudden = Field(np.bool_, 1)
    """By panel: whether a coefficient or v may jump at its start."""
    heard = Field(np.bool_, 1)
    """By panel: whether the adjoint may oscillate there. If not, v's oscillation does no harm."""
    alive = Field(np.float64, 2)
    own_rates = Field(np.float64, 2)
    """By panel and component: the mean diagonal of A."""
    coefficients = Field(np.float64, 3)
    """By panel and node: the entries of A, then of B, then of C times the panel's width."""
    at_birth = Field(np.float64, 2)
    jumps = Field(np.float64, 3)
    """By panel and component: the factors of v⁻, and then a term by column. It may be empty."""
    on_edges = Field(np.float64, 3)
    """By edge and row: E, and then F."""

    state = Field(np.float64, 4)
    """v⁻ by column and component; then the response so far by column and row; then spare rows."""
    inside = Field(np.float64, 4)
    """v in this piece, by column, and by component and node."""
    matrix = Field(np.float64, 4)
    vectors = Field(np.float64, 4)
    """A right-hand side, and the load that it integrates."""
    samples = Field(np.float64, 2)
    """The coefficients at this piece's nodes; then each node's Lagrange polynomial there."""
    decayed = Field(np.float64, 2)
    """By component: the exponent by which a transient has fallen since the last sudden edge."""
