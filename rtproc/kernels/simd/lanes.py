"""The vector type, its operators, and the functions that are single instructions."""

import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from rtproc.kernels.simd.compiling import primitive

WIDTH = 8
Lanes = Annotated[Any, float]
Mask = Annotated[Any, bool]

FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
INTS = ir.VectorType(ir.IntType(32), WIDTH)
BITS = ir.VectorType(ir.IntType(1), WIDTH)


class VectorType(types.Type):
    pass


LANES, MASK = VectorType("lanes"), VectorType("lane_mask")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, FLOATS if kind == LANES else BITS)


def shuffle(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(list(order)))


def spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * WIDTH)


def as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, VectorType):
        return value
    if kind == types.boolean or isinstance(kind, types.BooleanLiteral):
        return spread(builder, value)
    return spread(builder, context.cast(builder, value, kind, types.float32))


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _operator(function: Any, result: VectorType, emit: Callable[..., Any], of: Any = LANES) -> None:
    """Either side may be a plain number, or a plain truth value if it is `of` masks."""
    plain = types.Boolean if of == MASK else types.Number

    @type_callable(function)
    def infer(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            fits = all(kind == of or isinstance(kind, plain) for kind in (a, b))
            return result if fits and of in (a, b) else None

        return typer

    @lower_builtin(function, VectorType, VectorType)
    @lower_builtin(function, VectorType, plain)
    @lower_builtin(function, plain, VectorType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(as_vector(context, builder, *pair) for pair in pairs))


def _unary(function: Any, of: VectorType, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda kind: of if kind == of else None)
    lower_builtin(function, VectorType)(lambda context, builder, _, x: emit(builder, *x))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name in ("add", "sub", "mul", "truediv"):
    for _form in (_name, f"i{_name}"):
        _operator(getattr(operator, _form), LANES, getattr(ir.IRBuilder, f"f{_name[-3:]}"))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(getattr(operator, _name), MASK, _comparison(_sign))
for _function in (operator.and_, operator.iand):
    _operator(_function, MASK, ir.IRBuilder.and_, of=MASK)
for _function in (operator.or_, operator.ior):
    _operator(_function, MASK, ir.IRBuilder.or_, of=MASK)
_unary(operator.invert, MASK, ir.IRBuilder.not_)
_unary(operator.neg, LANES, ir.IRBuilder.fneg)
_unary(abs, LANES, lambda builder, x: call_llvm(builder, "llvm.fabs.v8f32", FLOATS, x))


def _function_of(count: int, in_numpy: Callable[..., Any], emit: Callable[..., Any]) -> Any:
    """A function of up to three arguments, any of which may be a number."""

    def typed(*kinds: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            return emit(builder, *(as_vector(context, builder, *pair) for pair in pairs))

        return LANES(*kinds), lower

    forms = (
        lambda typing, a: typed(a),
        lambda typing, a, b: typed(a, b),
        lambda typing, a, b, c: typed(a, b, c),
    )
    return primitive(lambda *x: np.full(WIDTH, in_numpy(*x), np.float32))(forms[count - 1])


def _named(count: int, in_numpy: Callable[..., Any], name: str) -> Any:
    return _function_of(
        count, in_numpy, lambda b, *x: call_llvm(b, f"llvm.{name}.v8f32", FLOATS, *x)
    )


def _reordered(count: int, order: Any) -> Any:
    return _function_of(
        count, lambda *x: np.hstack(x)[order], lambda b, *x: shuffle(b, x[0], x[-1], list(order))
    )


def _limited(compare: Callable[..., Any], sign: str) -> Any:
    return _function_of(
        2,
        lambda x, limit: np.where(compare(limit, x), limit, x),
        lambda b, x, limit: b.select(b.fcmp_ordered(sign, limit, x), limit, x),
    )


def _exponent_bits(builder: Any, x: Any) -> Any:
    return builder.and_(builder.bitcast(x, INTS), ir.Constant(INTS, 0x7F800000))


def _into_exponent(builder: Any, x: Any) -> Any:
    biased = builder.add(builder.fptosi(x, INTS), ir.Constant(INTS, 127))
    return builder.bitcast(builder.shl(biased, ir.Constant(INTS, 23)), FLOATS)


full = _function_of(1, lambda x: x, lambda b, x: x)
square = _function_of(1, np.square, lambda b, x: b.fmul(x, x))
sqrt, floor = _named(1, np.sqrt, "sqrt"), _named(1, np.floor, "floor")
rounded = _named(1, np.rint, "rint")
copysign = _named(2, np.copysign, "copysign")
multiply_add = _named(3, lambda x, y, z: x * y + z, "fmuladd")
# These two keep a NaN in their first argument.
at_least, at_most = _limited(operator.gt, ">"), _limited(operator.lt, "<")
# For lanes that hold four pairs (I, Q).
swapped = _reordered(1, [k ^ 1 for k in range(WIDTH)])
evens, odds = (_reordered(2, range(first, 2 * WIDTH, 2)) for first in (0, 1))
# Unlike those, this gives `low` for NaN, so that the result is always safe as an index.
clip = _function_of(
    3,
    lambda x, low, high: np.where(x > low, np.where(high < x, high, x), low),
    lambda b, x, low, high: b.select(
        b.fcmp_ordered(">", x, low), b.select(b.fcmp_ordered("<", high, x), high, x), low
    ),
)
power_of_two = _function_of(1, np.exp2, _into_exponent)
leading_bit = _function_of(
    1, lambda x: np.exp2(np.frexp(x)[1] - 1), lambda b, x: b.bitcast(_exponent_bits(b, x), FLOATS)
)
exponent_field = _function_of(
    1,
    lambda x: np.float32(x).view(np.int32) & 0x7F800000,
    lambda b, x: b.sitofp(_exponent_bits(b, x), FLOATS),
)


@primitive(operator.getitem)
def lane(typing: Any, lanes: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(lanes, index), lower


def _reduced(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    for size in (4, 2, 1):
        vector = join(*(shuffle(builder, vector, vector, range(k, k + size)) for k in (0, size)))
    return builder.extract_element(vector, ir.IntType(32)(0))


@primitive(lambda lanes: np.float64(lanes.sum()))
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(_reduced(builder, values[0], builder.fadd), ir.DoubleType())

    return types.float64(lanes), lower


@primitive(lambda lanes: int(lanes.max()))
def largest(typing: Any, lanes: Any) -> Any:
    """Of lanes that hold whole numbers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        return builder.fptosi(_reduced(builder, values[0], larger), ir.IntType(64))

    return (types.int64(lanes), lower) if lanes == LANES else None


@primitive(np.any)
def any_lane(typing: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return (types.boolean(mask), lower) if mask == MASK else None
