"""Reading and writing lanes. Arrays are float32 or int16, in C order.

`load` and `store` stop at the end of a row. The others check no bounds.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rtproc.kernels.simd.compiling import primitive
from rtproc.kernels.simd.lanes import FLOATS, INTS, LANES, WIDTH, as_vector, call_llvm, spread


def padded(count: int) -> int:
    """The length of a row that holds `count` values in whole vectors."""
    return -(-count // WIDTH) * WIDTH


def _view(array: Any, index: Any) -> Any:
    *outer, first = index if isinstance(index, tuple) else (index,)
    return array[tuple(outer)][first : first + WIDTH]


def _load_in_python(array: Any, index: Any) -> Any:
    found, lanes = _view(array, index), np.zeros(WIDTH, np.float32)
    lanes[: len(found)] = found
    return lanes


def _store_in_python(array: Any, index: Any, lanes: Any) -> None:
    room = _view(array, index)
    room[:] = np.full(WIDTH, lanes)[: len(room)]


def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The pointer to `array[index]`, and how many items lie from there to the end of the row."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    if isinstance(index_kind, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        pairs = [(values[1], index_kind)]
    index = [context.cast(builder, value, each, types.intp) for value, each in pairs]
    shape = cgutils.unpack_tuple(builder, array.shape)
    strides = cgutils.unpack_tuple(builder, array.strides)
    pointer = cgutils.get_item_pointer2(context, builder, array.data, shape, strides, "C", index)
    return pointer, builder.sub(shape[-1], index[-1])


def _whole_or_part(builder: Any, left: Any, whole: Any, part: Any) -> None:
    """`part` gets the alignment and the mask that LLVM's masked loads and stores take."""
    fits = builder.icmp_signed(">=", left, left.type(WIDTH))
    with builder.if_else(fits, likely=True) as (then, otherwise):
        with then:
            whole()
        with otherwise:
            count = spread(builder, builder.trunc(left, ir.IntType(32)))
            inside = builder.icmp_signed("<", ir.Constant(INTS, list(range(WIDTH))), count)
            part(ir.IntType(32)(1), inside)


def as_floats(builder: Any, value: Any) -> Any:
    is_int16 = value.type.element == ir.IntType(16)
    return builder.sitofp(value, FLOATS) if is_int16 else value


def vector_at(builder: Any, pointer: Any, item: Any) -> Any:
    return builder.bitcast(pointer, ir.VectorType(item, WIDTH).as_pointer())


def _is_row(array: Any, *dtypes: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in dtypes


@primitive(_load_in_python)
def load_whole(typing: Any, array: Any, index: Any) -> Any:
    """Eight items, all of which must lie inside the array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = address(context, builder, signature, values)
        vector = vector_at(builder, pointer, context.get_data_type(array.dtype))
        return as_floats(builder, builder.load(vector, align=1))

    return (LANES(array, index), lower) if _is_row(array, types.float32, types.int16) else None


@primitive(_store_in_python)
def store_whole(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = address(context, builder, signature, values)
        value = as_vector(context, builder, lanes, values[2])
        builder.store(value, vector_at(builder, pointer, ir.FloatType()), align=1)
        return context.get_dummy_value()

    return (types.none(array, index, lanes), lower) if _is_row(array, types.float32) else None


@primitive(operator.getitem)
def item(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for negative indices that slows an inner loop."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, signature, values)[0])

    return (array.dtype(array, index), lower) if array.layout == "C" else None


@primitive(_load_in_python)
def load(typing: Any, array: Any, index: Any) -> Any:
    """Eight items from `array[index]` on. Lanes past the end of the last axis are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, left = address(context, builder, signature, values)
        item = context.get_data_type(array.dtype)
        vector = vector_at(builder, pointer, item)
        zeros = ir.Constant(ir.VectorType(item, WIDTH), None)
        held = cgutils.alloca_once(builder, zeros.type)
        name = f"llvm.masked.load.v8{item.intrinsic_name}.p0"
        _whole_or_part(
            builder,
            left,
            lambda: builder.store(builder.load(vector, align=1), held),
            lambda *how: builder.store(
                call_llvm(builder, name, zeros.type, vector, *how, zeros), held
            ),
        )
        return as_floats(builder, builder.load(held))

    return (LANES(array, index), lower) if _is_row(array, types.float32, types.int16) else None


@primitive(_store_in_python)
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write from `array[index]` on. Lanes past the end of the last axis are left out."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, left = address(context, builder, signature, values)
        value = as_vector(context, builder, lanes, values[2])
        vector = vector_at(builder, pointer, ir.FloatType())
        _whole_or_part(
            builder,
            left,
            lambda: builder.store(value, vector, align=1),
            lambda *how: call_llvm(
                builder, "llvm.masked.store.v8f32.p0", ir.VoidType(), value, vector, *how
            ),
        )
        return context.get_dummy_value()

    return (types.none(array, index, lanes), lower) if _is_row(array, types.float32) else None


@primitive(lambda array, index: None)
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into the cache. Any index is harmless."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, _ = address(context, builder, signature, values)
        read, keep, data = (ir.IntType(32)(k) for k in (0, 1, 1))
        byte = builder.bitcast(pointer, cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), byte, read, keep, data)
        return context.get_dummy_value()

    return types.none(array, index), lower
