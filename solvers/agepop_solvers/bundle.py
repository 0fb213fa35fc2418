"""A kernel's arrays, gathered under names and passed as one pointer.

Numba passes a tuple of arrays by value, about ten words an array, which slows both the calls and
the compiling. A `Bundle` keeps a table of its arrays' addresses and shapes instead, and a kernel
reads `work.memory` from that table. Python owns every array, and may replace one between calls.

In a kernel an index into these arrays is never negative: `[-1]` does not mean the last.
"""

import operator
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.arrayobj import populate_array
from numpy.typing import DTypeLike

_WORDS = 5  # an address and up to four lengths


def record(**fields: DTypeLike) -> np.dtype[np.void]:
    """The dtype of a record with these fields."""
    return np.dtype(list(fields.items()), align=True)


def integers(names: str) -> dict[str, DTypeLike]:
    """Fields of a record, for names between spaces."""
    return dict.fromkeys(names.split(), np.int64)


def floats(names: str) -> dict[str, DTypeLike]:
    return dict.fromkeys(names.split(), np.float64)


class Field:
    """A contiguous array in a bundle. With no dimensions, a kernel sees it as a single record."""

    def __init__(self, dtype: DTypeLike, dimensions: int) -> None:
        self.dtype = np.dtype(dtype)
        self.dimensions = dimensions

    def __set_name__(self, owner: type["Bundle"], name: str) -> None:
        self.name, self.place = name, len(owner.fields)
        owner.fields = (*owner.fields, self)

    def __get__(self, bundle: "Bundle", owner: object = None) -> Any:
        return bundle.arrays[self.name]

    def __set__(self, bundle: "Bundle", array: Any) -> None:
        if (array.dtype, array.ndim) != (self.dtype, self.dimensions) or not array.flags["C"]:
            raise TypeError(f"{self.name} must be a contiguous {self.dimensions}-d {self.dtype}")
        bundle.arrays[self.name] = array
        bundle.table[self.place, : 1 + array.ndim] = (array.ctypes.data, *array.shape)

    def __delete__(self, bundle: "Bundle") -> None:
        """A kernel sees an array that is not set as empty."""
        del bundle.arrays[self.name]
        bundle.table[self.place] = 0

    def numba_type(self) -> Any:
        item = numba.from_dtype(self.dtype)
        return _ArrayType(item, self.dimensions, "C") if self.dimensions else item


class Bundle:
    """Subclass it with a `Field` for each array, and set them all before calling a kernel."""

    fields: tuple[Field, ...] = ()

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.table = np.zeros((len(self.fields), _WORDS), np.intp)
        self.address = self.table.ctypes.data

    def restore(self, name: str, original: Any) -> None:
        """Overwrite an array with another of its size: far faster than NumPy does for records."""
        self.arrays[name].ravel().view(np.uint8)[:] = original.ravel().view(np.uint8)


class _ArrayType(types.Array):  # type: ignore[misc]
    """An array whose indices are taken as unsigned, which spares every access a test."""


register_model(_ArrayType)(models.ArrayModel)


def _unsigned(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.Tuple([_unsigned(part) for part in kind])
    return types.uintp if isinstance(kind, types.Integer) else kind


def _index_unsigned(op: Any, *value: Any) -> None:
    @lower_builtin(op, _ArrayType, types.Integer, *value)
    @lower_builtin(op, _ArrayType, types.BaseTuple, *value)
    def access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, index, *rest = signature.args
        kinds = types.Array(array.dtype, array.ndim, array.layout), _unsigned(index), *rest
        place = context.cast(builder, args[1], index, kinds[1])
        plain = context.get_function(op, signature.replace(args=kinds))
        return plain(builder, [args[0], place, *args[2:]])


_index_unsigned(operator.getitem)
_index_unsigned(operator.setitem, types.Any)


class _BundleType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.members = members
        super().__init__(name=name)

    @property
    def key(self) -> object:
        return self.name, self.members


@typeof_impl.register(Bundle)
def _typeof(bundle: Bundle, _: Any) -> Any:
    members = tuple((field.name, field.numba_type()) for field in bundle.fields)
    return _BundleType(type(bundle).__name__, members)


@register_model(_BundleType)
class _BundleModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager[types.voidptr].get_value_type())


@unbox(_BundleType)
def _unbox(kind: Any, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Members(AttributeTemplate):  # type: ignore[misc]
    key = _BundleType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return dict(kind.members).get(name)


@lower_getattr_generic(_BundleType)
def _member(context: Any, builder: Any, kind: Any, table: Any, name: str) -> Any:
    place = [member for member, _ in kind.members].index(name)
    member = kind.members[place][1]

    def word(i: int) -> Any:
        offset = context.get_constant(types.intp, place * _WORDS + i)
        value = builder.load(
            builder.gep(table, [offset], source_etype=offset.type), typ=offset.type
        )
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(member, types.Array):
        return builder.inttoptr(word(0), context.get_value_type(member))
    array = context.make_array(member)(context, builder)
    shape = [word(1 + axis) for axis in range(member.ndim)]
    itemsize = context.get_abi_sizeof(context.get_data_type(member.dtype))
    strides = [context.get_constant(types.intp, itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    populate_array(array, data, shape, strides, itemsize, meminfo=None)
    return array._getvalue()


def pointer_to(kind: type[Bundle]) -> Any:
    """A function that gives kernels the bundle at an address, or a bundle as one of its bases."""
    bundle = numba.typeof(kind())

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(signature.args[0], types.Integer):
            return builder.inttoptr(args[0], context.get_value_type(bundle))
        return args[0]

    return intrinsic(lambda _, address: (bundle(address), generate))
