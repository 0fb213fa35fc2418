"""Eight neighbouring cells as lanes, from any cell on."""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from agepop_solvers.compiling import inline
from agepop_solvers.lanes import _LANES, _VECTOR, WIDTH, Lanes, load
from agepop_solvers.upwind.work import PAD

_PLACES = np.arange(float(WIDTH)).reshape(1, WIDTH)
_INDEX = (numba.intp,) * 3


def _address(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    array = context.make_array(kind)(context, builder, args[0])
    index = [args[1], args[2], builder.add(args[3], args[3].type(PAD))]
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def get(_: Any, array: Any, owner: Any, slot: Any, cell: Any) -> Any:
    """The row that begins at `array[owner, slot, PAD + cell]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args), align=8)

    return _LANES(array, *_INDEX), generate


@intrinsic
def put(_: Any, array: Any, owner: Any, slot: Any, cell: Any, value: Any) -> Any:
    """Set the row that begins at `array[owner, slot, PAD + cell]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[4], _address(context, builder, array, args), align=8)

    return types.void(array, *_INDEX, _LANES), generate


@inline
def within(first: int, count: int) -> Lanes:
    """1 in those lanes of the row from `first` on that are among the first `count` cells."""
    return load(_PLACES, 0) < count - first
