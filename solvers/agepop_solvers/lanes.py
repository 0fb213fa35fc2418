"""Eight numbers in one SIMD register, as a Numba type.

The kernels work on rows of eight: the times of a step, or the ages of a panel. Numba leaves
loops that short unvectorised, so this module gives it the vector itself, which LLVM maps onto
whatever the processor has. Arithmetic mixes lanes and plain numbers; a comparison gives 0 or 1
in each lane.
"""

import inspect
import math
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
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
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
    size = WIDTH * math.prod(shape)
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
for _sign, _name in {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq"}.items():
    _define([getattr(operator, _name)], _comparison(_sign))
for _op, _emit in (operator.neg, lambda b, x: b.fneg(x)), (abs, _llvm("fabs")):
    type_callable(_op)(lambda _: lambda x: _LANES if x == _LANES else None)
    lower_builtin(_op, _LanesType)(_lanewise(_emit))


def _address(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> Any:
    """A pointer to `array[index]` in a contiguous array: to a row of WIDTH, or to one number."""
    view = context.make_array(kinds[0])(context, builder, array)
    several = isinstance(kinds[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, index) if several else [index]
    lengths = cgutils.unpack_tuple(builder, view.shape)[: len(indices)]
    place = context.get_constant(types.intp, 0)
    for i, kind, length in zip(indices, kinds[1] if several else kinds[1:2], lengths, strict=True):
        place = builder.add(builder.mul(place, length), context.cast(builder, i, kind, types.intp))
    item = {0: ir.DoubleType(), 1: _VECTOR}[kinds[0].ndim - len(indices)]
    pointer = builder.gep(view.data, [place], source_etype=item)
    pointer.type = ir.PointerType()  # opaque, whatever Numba's own pointers are
    return pointer


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The row `array[index]`; or, if the index names one number, the eight from there on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, *args), align=8, typ=_VECTOR)

    return _LANES(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set what `load` reads."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        row = _address(context, builder, signature.args, args[0], args[1])
        builder.store(_widen(context, builder, signature.args[2], args[2]), row, align=8)

    return types.void(array, index, value), generate


@intrinsic
def lane(_: Any, x: Any, i: Any) -> Any:
    """The number in lane i."""
    return types.float64(x, types.intp), lambda c, builder, s, args: builder.extract_element(*args)


@intrinsic
def with_lane(_: Any, x: Any, i: Any, value: Any) -> Any:
    """x with `value` in lane i."""

    def emit(builder: Any, x: Any, i: Any, value: Any) -> Any:
        # A blend: inserting at an index that is not constant would go through memory.
        here = builder.fcmp_ordered("==", i, _VECTOR([float(k) for k in range(WIDTH)]))
        return builder.select(here, value, x)

    return _LANES(x, types.intp, types.float64), _lanewise(emit)


def _operation(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    """A function that kernels can call, from the code that `emit(builder, *vectors)` generates."""

    def typer(_: Any, *arguments: Any) -> Any:
        return result(*arguments), _lanewise(emit)

    typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
    return intrinsic(typer)


@_operation
def splat(builder: Any, x: Any) -> Any:
    """One number in every lane."""
    return x


@_operation
def choose(builder: Any, test: Any, x: Any, y: Any) -> Any:
    """x in the lanes where `test` is not 0, and y in the others."""
    return builder.select(builder.fcmp_unordered("!=", test, _VECTOR(None)), x, y)


@_operation
def as_exponent(builder: Any, x: Any) -> Any:
    """The floats whose exponent fields are the lowest bits of x."""
    shifted = builder.shl(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.bitcast(shifted, _VECTOR)


@_operation
def exponent_field(builder: Any, x: Any) -> Any:
    """The biased exponents of positive floats."""
    field = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH))
    return builder.sitofp(builder.trunc(field, ir.VectorType(ir.IntType(32), WIDTH)), _VECTOR)


def _every(builder: Any, test: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("!=", test, _VECTOR(None)), ir.IntType(WIDTH))
    return builder.icmp_signed("==", bits, bits.type(-1))


every = _operation(_every, types.boolean)
"""Whether a comparison holds in all the lanes."""


def _fold(distance: int) -> Any:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        lower = [i + WIDTH - distance if i & distance else i for i in range(WIDTH)]
        masks = (
            ir.VectorType(ir.IntType(32), WIDTH)([i + d for i in lower]) for d in (0, distance)
        )
        return _sum(builder, *(builder.shuffle_vector(x, y, mask) for mask in masks))

    return _operation(emit)


fold4, fold2, fold1 = map(_fold, (4, 2, 1))
"""Sums of lanes this far apart: of x in the lower lane of each pair, and of y in the upper."""


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        for distance in (4, 2, 1):
            x = combine(builder, x, _shuffle(builder, x, [i ^ distance for i in range(WIDTH)]))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _operation(emit, types.float64)


sqrt, floor = _operation(_llvm("sqrt")), _operation(_llvm("floor"))
larger, smaller = _operation(_larger), _operation(_smaller)
"""In each lane, of x and y; x where either is NaN."""
total, largest, smallest = map(_reduction, (_sum, _larger, _smaller))
"""Over the lanes. Test for NaN with `total`, as the others may pass it over."""
