"""Scratch space whose items are lanes: `scratch[row, k]`. `scratch[row, k, lane]` is one number.

Its rows have a fixed length, since working out strides would take much of a short loop's time. No
bounds are checked.
"""

import math
import operator
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.core.typing.templates import signature as typed
from numba.extending import lower_builtin, models, register_model, type_callable

from rtproc.kernels.simd.compiling import Values, primitive
from rtproc.kernels.simd.lanes import FLOATS, LANES, WIDTH, as_vector, shuffle
from rtproc.model.rays import Floats

Scratch = Annotated[Any, np.ndarray]

ROW_SIZE = 82  # not a multiple of 16, or rows would crowd the same sets of the cache


def aligned_zeros(*shape: int) -> Floats:
    """They start on a cache line."""
    size = math.prod(shape)
    room = np.zeros(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


def make_room(rows: int) -> Floats:
    """For `rows_of`."""
    return aligned_zeros(rows, ROW_SIZE, WIDTH)


class _InPython:
    def __init__(self, rows: Floats) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: tuple[int, ...]) -> Any:
        return self.rows[index].copy().view(Values) if len(index) == 2 else self.rows[index]

    def __setitem__(self, index: tuple[int, int], value: Any) -> None:
        self.rows[index] = value


class _ScratchType(types.Type):
    pass


_SCRATCH = _ScratchType("scratch")


@register_model(_ScratchType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: _ScratchType) -> None:
        super().__init__(manager, kind, [("start", types.CPointer(LANES)), ("rows", types.intp)])


def _pointer(context: Any, builder: Any, scratch: Any, kinds: Any, index: Any) -> Any:
    row, k, *lane = (
        context.cast(builder, *each, types.intp) for each in zip(index, kinds, strict=True)
    )
    start = builder.gep(builder.extract_value(scratch, 0), [builder.mul(row, row.type(ROW_SIZE))])
    pointer = builder.gep(start, [k])
    return (
        builder.gep(builder.bitcast(pointer, ir.FloatType().as_pointer()), lane)
        if lane
        else pointer
    )


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        if kinds[0] == _SCRATCH:
            return typed(LANES if len(kinds[1]) == 2 else types.float32, *kinds)
        return None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, kinds: Any, keywords: Any) -> Any:
        return typed(types.none, *kinds) if kinds[0] == _SCRATCH else None


@lower_builtin(operator.getitem, _ScratchType, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = cgutils.unpack_tuple(builder, values[1])
    return builder.load(_pointer(context, builder, values[0], signature.args[1], index))


@lower_builtin(operator.setitem, _ScratchType, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = cgutils.unpack_tuple(builder, values[1])
    pointer = _pointer(context, builder, values[0], signature.args[1], index)
    builder.store(as_vector(context, builder, signature.args[2], values[2]), pointer)
    return context.get_dummy_value()


type_callable(len)(lambda context: lambda kind: types.intp if kind == _SCRATCH else None)
lower_builtin(len, _ScratchType)(lambda context, builder, _, x: builder.extract_value(x[0], 1))


@primitive(lambda room, first, count: _InPython(room[first : first + count]))
def rows_of(typing: Any, room: Any, first: Any, count: Any) -> Any:
    """Scratch space of `count` rows, from `room[first]` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.make_array(room)(context, builder, values[0]).data
        offset = builder.mul(values[1], values[1].type(ROW_SIZE))
        start = builder.gep(builder.bitcast(start, FLOATS.as_pointer()), [offset])
        return cgutils.make_anonymous_struct(builder, [start, values[2]])

    return _SCRATCH(room, types.intp, types.intp), lower


def _transpose_in_python(scratch: _InPython, row: int, first: int, step: int) -> None:
    block = scratch.rows[row, first::step][:WIDTH]
    block[:] = block.T.copy()


@primitive(_transpose_in_python)
def transpose(typing: Any, scratch: Any, row: Any, first: Any, step: Any) -> Any:
    """In place: the eight items of a row that lie `step` apart, with their eight lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _pointer(context, builder, values[0], signature.args[1:3], values[1:3])
        pointers = [
            builder.gep(start, [builder.mul(values[3], values[3].type(k))]) for k in range(WIDTH)
        ]
        old = [builder.load(each) for each in pointers]
        for bit in (1, 2, 4):  # exchange this bit of the vector's number with that of the lane's
            low = [WIDTH + k - bit if k & bit else k for k in range(WIDTH)]
            orders = low, [k + bit for k in low]
            old = [
                shuffle(builder, old[k & ~bit], old[k | bit], orders[k & bit > 0])
                for k in range(WIDTH)
            ]
        for vector, pointer in zip(old, pointers, strict=True):
            builder.store(vector, pointer)
        return context.get_dummy_value()

    return types.none(scratch, *[types.intp] * 3), lower
