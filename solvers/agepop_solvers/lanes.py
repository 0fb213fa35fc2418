"""Eight numbers in one SIMD register, as a Numba type.

The kernels work on rows of eight: the times of a step, or the ages of a panel. Numba leaves
loops that short unvectorised, so this module gives it the vector itself, which LLVM maps onto
whatever the processor has. Arithmetic mixes lanes and plain numbers; a comparison gives 0 or 1
in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 8
Lanes: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)  # allows fused multiply-add, and assumes nothing about NaN or infinity


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def rows(*shape: int) -> Floats:
    """Zeros of shape `(*shape, WIDTH)`, with each row on its own cache line."""
    size = WIDTH
    for length in shape:
        size *= length
    spare = np.zeros(size + WIDTH)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(*shape, WIDTH)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order)
    return builder.shuffle_vector(vector, vector, mask)


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation that widens plain numbers and then calls `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return generate


def _define(operators: list[Any], emit: Callable[..., Any]) -> None:
    def typer(x: Any, y: Any) -> Any:
        numeric = all(z == _LANES or isinstance(z, types.Number) for z in (x, y))
        return _LANES if numeric and _LANES in (x, y) else None

    for op in operators:
        type_callable(op)(lambda _: typer)
        for pair in (
            (_LanesType, _LanesType),
            (_LanesType, types.Number),
            (types.Number, _LanesType),
        ):
            lower_builtin(op, *pair)(_lanewise(emit))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda b, x, y: b.uitofp(b.fcmp_ordered(sign, x, y), _VECTOR)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return emit


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, y), y, x)


def _smaller(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), y, x)


def _sum(builder: Any, x: Any, y: Any) -> Any:
    return builder.fadd(x, y, flags=_FUSE)


_define([operator.add, operator.iadd], _sum)
_define([operator.sub, operator.isub], lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define([operator.mul, operator.imul], lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define([operator.truediv], lambda b, x, y: b.fdiv(x, y))
_define([operator.lt], _comparison("<"))
_define([operator.le], _comparison("<="))
_define([operator.gt], _comparison(">"))
_define([operator.ge], _comparison(">="))
_define([operator.eq], _comparison("=="))
for _op, _emit in (operator.neg, lambda b, x: b.fneg(x)), (abs, _llvm("fabs")):
    type_callable(_op)(lambda _: lambda x: _LANES if x == _LANES else None)
    lower_builtin(_op, _LanesType)(_lanewise(_emit))


def _address(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> Any:
    """A pointer to the row `array[index]` of a contiguous array whose last axis is WIDTH long."""
    view = context.make_array(kinds[0])(context, builder, array)
    several = isinstance(kinds[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, index) if several else [index]
    lengths = cgutils.unpack_tuple(builder, view.shape)
    row = context.get_constant(types.intp, 0)
    for i, kind, length in zip(
        indices, kinds[1] if several else kinds[1:2], lengths[:-1], strict=True
    ):
        row = builder.add(builder.mul(row, length), context.cast(builder, i, kind, types.intp))
    return builder.gep(builder.bitcast(view.data, _VECTOR.as_pointer()), [row])


def _item_address(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> Any:
    """A pointer to the numbers from `array[index]` on."""
    view = context.make_array(kinds[0])(context, builder, array)
    pairs = zip(cgutils.unpack_tuple(builder, index), kinds[1], strict=True)
    indices = [context.cast(builder, i, kind, types.intp) for i, kind in pairs]
    first = cgutils.get_item_pointer(context, builder, kinds[0], view, indices)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _accessors(address: Callable[..., Any]) -> tuple[Any, Any]:
    def loading(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, signature.args, *args), align=8)

    def storing(context: Any, builder: Any, signature: Any, args: Any) -> None:
        row = address(context, builder, signature.args, args[0], args[1])
        builder.store(_widen(context, builder, signature.args[2], args[2]), row, align=8)

    def load(_: Any, array: Any, index: Any) -> Any:
        return _LANES(array, index), loading

    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        return types.void(array, index, value), storing

    return intrinsic(load), intrinsic(store)


load, store = _accessors(_address)
"""Read or set the row `array[index]`; the index is a number or a tuple."""
load_from, store_from = _accessors(_item_address)
"""Read or set the eight numbers from `array[index]` on; the index is a whole tuple."""


@intrinsic
def splat(_: Any, x: Any) -> Any:
    """One number in every lane."""
    return _LANES(x), _lanewise(lambda builder, vector: vector)


@intrinsic
def lane(_: Any, x: Any, i: Any) -> Any:
    """The number in lane i."""
    return types.float64(x, types.intp), lambda c, builder, s, args: builder.extract_element(*args)


@intrinsic
def with_lane(_: Any, x: Any, i: Any, value: Any) -> Any:
    """x with `value` in lane i."""
    signature = _LANES(x, types.intp, types.float64)
    return signature, lambda c, builder, s, args: builder.insert_element(args[0], args[2], args[1])


@intrinsic
def choose(_: Any, test: Any, x: Any, y: Any) -> Any:
    """x in the lanes where `test` is not 0, and y in the others."""
    emit = _lanewise(lambda b, t, x, y: b.select(b.fcmp_unordered("!=", t, _VECTOR(None)), x, y))
    return _LANES(test, x, y), emit


@intrinsic
def larger(_: Any, x: Any, y: Any) -> Any:
    """The larger in each lane; x where either is NaN."""
    return _LANES(x, y), _lanewise(_larger)


@intrinsic
def smaller(_: Any, x: Any, y: Any) -> Any:
    """The smaller in each lane; x where either is NaN."""
    return _LANES(x, y), _lanewise(_smaller)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _LANES(x), _lanewise(_llvm("sqrt"))


@intrinsic
def floor(_: Any, x: Any) -> Any:
    return _LANES(x), _lanewise(_llvm("floor"))


@intrinsic
def as_exponent(_: Any, x: Any) -> Any:
    """The floats whose exponent fields are the lowest bits of x."""
    integers = ir.VectorType(ir.IntType(64), WIDTH)
    shift = integers([52] * WIDTH)
    return _LANES(x), _lanewise(
        lambda b, x: b.bitcast(b.shl(b.bitcast(x, integers), shift), _VECTOR)
    )


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        for distance in (4, 2, 1):
            x = combine(builder, x, _shuffle(builder, x, [i ^ distance for i in range(WIDTH)]))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _lanewise(emit)


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum over the lanes."""
    return types.float64(x), _reduction(_sum)


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """The largest lane. Test for NaN with `total`, as this may pass it over."""
    return types.float64(x), _reduction(_larger)


@intrinsic
def smallest(_: Any, x: Any) -> Any:
    return types.float64(x), _reduction(_smaller)
