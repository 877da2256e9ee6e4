"""What the fit needs beyond `rtproc.moments.lanes`, whose vectors here run along one gate's series.

`get` and `put` check no bounds: every row they touch is padded to whole vectors.
"""

import math
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from rtproc.model.rays import Floats
from rtproc.moments.lanes import WIDTH, Lanes, full, load_whole, rounded

# Nothing allocates, so arrays need no reference counts; those would cost more than the sums.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
kernel = njit(cache=True, **_OPTIONS)
# For callers of the largest part, which would otherwise be compiled again with each of them.
merged = njit(inline="always", **_INNER)

get = load_whole


def part(function: Any, **options: Any) -> Any:
    """A function that only kernels call. It is compiled once, not once for each constant given."""
    compiled = njit(**_INNER, **options)(function)
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return compiled


def inlined(function: Any) -> Any:
    return part(function, forceinline=True)


def padded(count: int) -> int:
    """The length of a row that holds `count` values in whole vectors."""
    return -(-count // WIDTH) * WIDTH


def _place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    index = [context.cast(builder, value, each, types.intp) for value, each in pairs]
    return cgutils.get_item_pointer(context, builder, kind, array, index)


@intrinsic
def put(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write eight values, from the one at the tuple `index` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _place(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(place, values[2].type.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, lanes), lower) if array.dtype == types.float32 else None


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for negative indices that slows an inner loop."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_place(context, builder, signature, values))

    return array.dtype(array, index), lower


@intrinsic
def lane(typing: Any, lanes: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(lanes, index), lower


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, integer = values[0], ir.IntType(32)
        for size in (4, 2, 1):
            orders = (ir.VectorType(integer, size)(list(range(k, k + size))) for k in (0, size))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, o) for o in orders))
        return builder.fpext(builder.extract_element(vector, integer(0)), ir.DoubleType())

    return types.float64(lanes), lower


@inlined
def cos_sin(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Of an angle in turns, to 2e-7, by the double of its half."""
    x = (turns - rounded(turns)) * math.pi
    q = x * x
    s = -1.98408328e-4 + q * (2.75239710e-6 + q * -2.38683465e-8)
    s = x * (1 + q * (-0.166666666 + q * (8.33333072e-3 + q * s)))
    c = -1.38883614e-3 + q * (2.47601613e-5 + q * -2.60514952e-7)
    c = 1 + q * (-0.499999994 + q * (4.16666367e-2 + q * c))
    return c * c - s * s, 2 * s * c


@inlined
def dot(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
    """Of two folded rows `a[i]` and `b[j]`, over the first `count` values of both their halves."""
    even = odd = full(0)
    for n in range(0, count, WIDTH):
        even += get(a, (i, 0, n)) * get(b, (j, 0, n))
        odd += get(a, (i, 1, n)) * get(b, (j, 1, n))
    return total(even + odd)


@inlined
def add_multiple(a: Floats, i: int, factor: float, b: Floats, j: int, count: int) -> None:
    """a[i] += factor b[j]."""
    for n in range(0, count, WIDTH):
        put(a, (i, 0, n), get(a, (i, 0, n)) + factor * get(b, (j, 0, n)))
        put(a, (i, 1, n), get(a, (i, 1, n)) + factor * get(b, (j, 1, n)))


@inlined
def clip(value: float, low: float, high: float) -> float:
    """NaN gives `low`, so that the result is always safe as an index."""
    return min(value, high) if value > low else low
