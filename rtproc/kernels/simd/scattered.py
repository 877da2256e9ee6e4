"""Reading and writing lanes that each have a place of their own along an array's last axis.

`places` are lanes of whole numbers, which count on from `array[index]`. No bounds are checked.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import signature as typed

from rtproc.kernels.simd.compiling import primitive
from rtproc.kernels.simd.lanes import FLOATS, INTS, LANES, MASK, WIDTH, call_llvm, shuffle, spread
from rtproc.kernels.simd.memory import address, as_floats, vector_at
from rtproc.kernels.simd.pairs import PAIRS, parts_of

_INT = ir.IntType(32)


def _gather_in_python(array: Any, index: Any, places: Any) -> Any:
    *outer, first = index if isinstance(index, tuple) else (index,)
    return array[*outer, first + places.astype(int)].astype(np.float32)


def _pairs_in_python(array: Any, index: int, places: Any) -> Any:
    parts = [_gather_in_python(array, index + k, 2 * places) for k in (0, 1)]
    return np.stack(parts, axis=1).view(np.complex64)[:, 0]


def _rows_in_python(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [row for each in value for row in _rows_in_python(each)]
    return [value.real, value.imag] if np.iscomplexobj(value) else [np.full(WIDTH, value)]


def _store_in_python(table: Any, index: Any, places: Any, mask: Any, record: Any) -> None:
    for row, values in enumerate(_rows_in_python(record), index[0]):
        table[row, *index[1:-1], places[mask].astype(int)] = values[mask]


def _load_in_python(table: Any, index: Any, places: Any, record: Any) -> Any:
    rows = (gather(table, (row, *index[1:]), places) for row in range(index[0], len(table)))
    return _assembled(record, lambda: next(rows), lambda kind, parts: kind._make(parts))


def _assembled(record: Any, take: Callable[[], Any], make: Callable[[Any, list[Any]], Any]) -> Any:
    kinds = record.__annotations__.values()
    return make(
        record, [_assembled(k, take, make) if hasattr(k, "_fields") else take() for k in kinds]
    )


def _gathered(builder: Any, start: Any, places: Any, item: Any) -> Any:
    start, result = builder.bitcast(start, item.as_pointer()), ir.VectorType(item, WIDTH)(None)
    for k in map(_INT, range(WIDTH)):
        pointer = builder.gep(start, [builder.extract_element(places, k)])
        result = builder.insert_element(result, builder.load(pointer, align=1), k)
    return result


def _is_run(builder: Any, places: Any) -> tuple[Any, Any]:
    """Whether they follow one another, and the first."""
    first, bits = builder.extract_element(places, _INT(0)), ir.IntType(WIDTH)
    run = builder.add(spread(builder, first), INTS(list(range(WIDTH))))
    equal = builder.bitcast(builder.icmp_signed("==", places, run), bits)
    return builder.icmp_signed("==", equal, bits(-1)), first


@primitive(_gather_in_python)
def gather(typing: Any, array: Any, index: Any, places: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, _ = address(context, builder, signature, values)
        return _gathered(builder, start, builder.fptosi(values[2], INTS), ir.FloatType())

    return (LANES(array, index, places), lower) if array.dtype == types.float32 else None


@primitive(_pairs_in_python)
def gather_pairs(typing: Any, array: Any, index: Any, places: Any) -> Any:
    """Of float32 or int16, in which `places` count pairs of I and Q."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, _ = address(context, builder, signature, values)
        pair, numbers = ir.IntType(2 * array.dtype.bitwidth), builder.fptosi(values[2], INTS)
        is_run, first = _is_run(builder, numbers)
        held = cgutils.alloca_once(builder, ir.VectorType(pair, WIDTH))
        with builder.if_else(is_run) as (then, otherwise):
            with then:
                pointer = builder.gep(builder.bitcast(start, pair.as_pointer()), [first])
                builder.store(builder.load(vector_at(builder, pointer, pair), align=1), held)
            with otherwise:
                builder.store(_gathered(builder, start, numbers, pair), held)
        items = ir.VectorType(context.get_data_type(array.dtype), 2 * WIDTH)
        both = builder.bitcast(builder.load(held), items)
        parts = (shuffle(builder, both, both, range(k, 2 * WIDTH, 2)) for k in (0, 1))
        return cgutils.pack_array(builder, [as_floats(builder, each) for each in parts])

    return PAIRS(array, index, places), lower


@primitive(_load_in_python)
def load_record(typing: Any, table: Any, index: Any, places: Any, record: Any) -> Any:
    """Read down the first axis. `record` is a class of named tuples that hold lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, _ = address(context, builder, signature, values)
        step, numbers = (
            _row_bytes(context, builder, table, values[0]),
            builder.fptosi(values[2], INTS),
        )
        starts = (
            cgutils.pointer_add(builder, start, builder.mul(step, step.type(k))) for k in count()
        )
        return _assembled(
            record.instance_class,
            lambda: _gathered(builder, next(starts), numbers, ir.FloatType()),
            lambda kind, parts: context.make_tuple(builder, _type_of(kind), parts),
        )

    return typed(_type_of(record.instance_class), table, index, places, record), lower


def _type_of(record: Any) -> Any:
    return _assembled(
        record, lambda: LANES, lambda kind, parts: types.BaseTuple.from_types(parts, kind)
    )


def _row_bytes(context: Any, builder: Any, kind: Any, table: Any) -> Any:
    return builder.extract_value(context.make_array(kind)(context, builder, table).strides, 0)


def _rows(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return [row for each in members for row in _rows(context, builder, *each)]
    parts = parts_of(context, builder, kind, value)
    return [builder.uitofp(parts[0], FLOATS)] if kind in (MASK, types.boolean) else parts


@primitive(_store_in_python)
def store_record(typing: Any, table: Any, index: Any, places: Any, mask: Any, record: Any) -> Any:
    """Write a tuple down the first axis, in the lanes of `mask`. A complex value takes two rows."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, _ = address(context, builder, signature, values)
        step = _row_bytes(context, builder, table, values[0])
        rows = _rows(context, builder, record, values[4])
        numbers = builder.fptosi(values[2], INTS)
        is_run, first = _is_run(builder, numbers)
        with builder.if_else(is_run) as (then, otherwise):
            with then:
                pointer = builder.gep(start, [first])
                for row in rows:
                    how = vector_at(builder, pointer, ir.FloatType()), _INT(1), values[3]
                    call_llvm(builder, "llvm.masked.store.v8f32.p0", ir.VoidType(), row, *how)
                    pointer = cgutils.pointer_add(builder, pointer, step)
            with otherwise:
                _store_each_lane(builder, start, step, numbers, values[3], rows)
        return context.get_dummy_value()

    return types.none(table, index, places, mask, record), lower


def _store_each_lane(
    builder: Any, start: Any, step: Any, places: Any, mask: Any, rows: list[Any]
) -> None:
    held = cgutils.alloca_once(builder, FLOATS, len(rows))
    for k, row in enumerate(rows):
        builder.store(row, builder.gep(held, [_INT(k)]))
    held, bits = builder.bitcast(held, start.type), builder.bitcast(mask, ir.IntType(WIDTH))
    with cgutils.for_range(builder, _INT(WIDTH)) as lanes:
        is_set = builder.lshr(builder.zext(bits, _INT), lanes.index)
        with builder.if_then(builder.trunc(is_set, ir.IntType(1))):
            pointer = builder.gep(start, [builder.extract_element(places, lanes.index)])
            for k in range(len(rows)):
                value = builder.load(builder.gep(held, [builder.add(lanes.index, _INT(k * WIDTH))]))
                builder.store(value, pointer)
                pointer = cgutils.pointer_add(builder, pointer, step)
