"""Complex lanes, as a vector of real parts and one of imaginary parts; and `where`."""

import operator
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.core.typing.templates import signature as typed
from numba.extending import lower_builtin, models, register_model, type_callable

from rtproc.kernels.simd.compiling import primitive
from rtproc.kernels.simd.lanes import FLOATS, LANES, MASK, WIDTH, VectorType, as_vector, call_llvm

ComplexLanes = Annotated[Any, complex]

_PARTS = ("real", "imag")


class _PairType(types.Type):
    pass


PAIRS = _PairType("complex_lanes")


@register_model(_PairType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PairType) -> None:
        super().__init__(manager, kind, ir.ArrayType(FLOATS, 2))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _PairType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return LANES if name in _PARTS else None


@lower_getattr_generic(_PairType)
def _part(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return builder.extract_value(value, _PARTS.index(name))


def parts_of(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """One vector, or two if it is complex."""
    if kind == PAIRS:
        return list(cgutils.unpack_tuple(builder, value, 2))
    return [as_vector(context, builder, kind, value)]


def _sum(join: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        a, b = (each + [FLOATS(None)] * (2 - len(each)) for each in (a, b))
        return [join(builder, x, y) for x, y in zip(a, b, strict=True)]

    return emit


def _product(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    products = [builder.fmul(x, y) for x in a for y in b]
    if len(products) == 2:
        return products
    return [builder.fsub(products[0], products[3]), builder.fadd(products[1], products[2])]


def _operator(function: Any, emit: Callable[..., Any]) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            fits = all(
                k in (PAIRS, LANES) or isinstance(k, types.Integer | types.Float) for k in (a, b)
            )
            return PAIRS if fits and PAIRS in (a, b) else None

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        parts = emit(builder, *(parts_of(context, builder, *pair) for pair in pairs))
        return cgutils.pack_array(builder, parts)

    lower_builtin(function, _PairType, _PairType)(lower)
    for other in (VectorType, types.Number):
        lower_builtin(function, _PairType, other)(lower)
        lower_builtin(function, other, _PairType)(lower)


for _name, _emit in (
    ("add", _sum(ir.IRBuilder.fadd)),
    ("sub", _sum(ir.IRBuilder.fsub)),
    ("mul", _product),
):
    for _form in (_name, f"i{_name}"):
        _operator(getattr(operator, _form), _emit)
type_callable(abs)(lambda context: lambda kind: LANES if kind == PAIRS else None)


@lower_builtin(abs, _PairType)
def _size(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    squares = (builder.fmul(x, x) for x in parts_of(context, builder, PAIRS, values[0]))
    return call_llvm(builder, "llvm.sqrt.v8f32", FLOATS, builder.fadd(*squares))


def _complex_in_python(real: Any, imag: Any) -> Any:
    result = np.empty(WIDTH, np.complex64)
    result.real, result.imag = real, imag
    return result


@primitive(_complex_in_python)
def to_complex(typing: Any, real: Any, imag: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return cgutils.pack_array(builder, [as_vector(context, builder, *pair) for pair in pairs])

    return PAIRS(real, imag), lower


@primitive(np.conj)
def conj(typing: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_value(values[0], builder.fneg(builder.extract_value(values[0], 1)), 1)

    return (PAIRS(value), lower) if value == PAIRS else None


def _where_in_python(mask: Any, a: Any, b: Any) -> Any:
    if isinstance(a, tuple):
        return a._make(where(mask, *each) for each in zip(a, b, strict=True))  # type: ignore[attr-defined]
    result = np.where(mask, a, b)
    return result.astype(np.float32) if result.dtype.kind in "if" else result


@primitive(_where_in_python)
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """Of numbers and lanes; or of two masks, complex lanes or named tuples."""

    def select(context: Any, builder: Any, mask: Any, kinds: Any, values: Any) -> Any:
        if not isinstance(kinds[0], _PairType | types.BaseNamedTuple):
            pairs = zip(kinds, values, strict=True)
            return builder.select(mask, *(as_vector(context, builder, *pair) for pair in pairs))
        result = values[0]
        for k, kind in enumerate((LANES, LANES) if kinds[0] == PAIRS else kinds[0]):
            parts = [builder.extract_value(each, k) for each in values]
            result = builder.insert_value(
                result, select(context, builder, mask, (kind, kind), parts), k
            )
        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return select(context, builder, values[0], signature.args[1:], values[1:])

    is_plain = all(kind == LANES or isinstance(kind, types.Number) for kind in (a, b))
    return (
        (typed(LANES if is_plain else a, mask, a, b), lower)
        if mask == MASK and (is_plain or a == b)
        else None
    )
