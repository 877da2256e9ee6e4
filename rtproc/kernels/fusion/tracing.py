"""Stand-ins for arrays, which answer numpy's functions by adding to a `Graph`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rtproc.kernels.fusion import elementary
from rtproc.kernels.fusion.graph import BITS, MASK, REAL, SHIFT, WIDTH, Graph, Node


class _StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    ndim = 2

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **options: Any) -> Any:
        return _answer(function if method == "__call__" else getattr(function, method), given)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        return _answer(function, given, **options)

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on an array or a float: use np.where")


class Traced(_StandIn):
    """Of float32, uint32 or bool."""

    imag = 0.0

    def __init__(self, graph: Graph, place: int) -> None:
        self.graph, self.place, self.kind = graph, place, graph.nodes[place].kind

    @property
    def real(self) -> "Traced":
        return _as(REAL, self, self.graph)

    def emit(self, code: str, kind: str, result: str, *others: Any) -> "Traced":
        """An instruction on this value and others, all taken as `kind`."""
        return _emit(code, kind, result, self, *others)


class TracedComplex(_StandIn):
    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def conj(self) -> "TracedComplex":
        return TracedComplex(self.real, -self.imag)


def to_complex(real: Any, imag: Any) -> Any:
    if isinstance(real, Traced):
        return TracedComplex(real, imag)
    result = np.empty(real.shape, np.complex64)
    result.real, result.imag = real, imag
    return result


def shifted(values: Any, ahead: int, beyond: float = 0.0) -> Any:
    """At each gate the value so many gates ahead, as float32. `beyond` the ray lies 0 or NaN."""
    if isinstance(values, Traced):
        node = Node(SHIFT, REAL, (values.real.place,), (ahead, math.isnan(beyond)))
        return Traced(values.graph, values.graph.add(node)) if ahead else values.real
    result, gates = np.full(values.shape, beyond, np.float32), values.shape[-1]
    low, high = max(-ahead, 0), min(gates - ahead, gates)
    if low < high:
        result[..., low:high] = values[..., low + ahead : high + ahead]
    return result


def _kind(value: Any) -> str:
    if isinstance(value, Traced):
        return value.kind
    return MASK if isinstance(value, bool | np.bool_) else BITS if _is_uint32(value) else REAL


def _is_uint32(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.uint32


def _common(*values: Any) -> str:
    """Flags stay flags among whole numbers and masks."""
    kinds = {_kind(each) for each in values}
    return BITS if BITS in kinds else MASK if kinds == {MASK} else REAL


def _as(kind: str, value: Any, graph: Graph) -> Traced:
    if not isinstance(value, Traced):
        return Traced(graph, graph.constant(value, kind))
    if value.kind == kind:
        return value
    if value.kind != MASK:
        raise TypeError("a fused function cannot mix flags with floats")
    one, zero = (_as(kind, each, graph) for each in (1, 0))
    return _select(kind, value, one, zero)


def _emit(code: str, kind: str, result: str, *values: Any) -> Traced:
    graph = next(each.graph for each in values if isinstance(each, Traced))
    inputs = tuple(_as(kind, each, graph).place for each in values)
    return Traced(graph, graph.add(Node(code, result, inputs)))


def _select(kind: str, condition: Traced, a: Any, b: Any) -> Traced:
    graph = condition.graph
    inputs = condition.place, _as(kind, a, graph).place, _as(kind, b, graph).place
    return Traced(
        graph, graph.add(Node(f"select {MASK} {{}}, {kind} {{}}, {kind} {{}}", kind, inputs))
    )


def _where(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Traced):
        return a if condition else b
    if _is_complex(a, b):
        return TracedComplex(_where(condition, a.real, b.real), _where(condition, a.imag, b.imag))
    return _select(_common(a, b), condition if condition.kind == MASK else condition != 0, a, b)


def _arithmetic(name: str, of_masks: str | None = None) -> Callable[[Any, Any], Traced]:
    def emit(a: Any, b: Any) -> Traced:
        if of_masks and _common(a, b) == MASK:
            return _logic(of_masks)(a, b)
        kind = _common(a, b) if _common(a, b) == BITS else REAL
        return _emit(f"{'f' * (kind == REAL)}{name} {kind} {{}}, {{}}", kind, kind, a, b)

    return emit


def _logic(name: str) -> Callable[[Any, Any], Traced]:
    def emit(a: Any, b: Any) -> Traced:
        kind = _common(a, b)
        return _emit(f"{name} {kind} {{}}, {{}}", kind, kind, a, b)

    return emit


def _comparison(name: str) -> Callable[[Any, Any], Traced]:
    def emit(a: Any, b: Any) -> Traced:
        if _common(a, b) == BITS:
            return _emit(
                f"icmp {'u' * (name[0] in 'lg')}{name} {BITS} {{}}, {{}}", BITS, MASK, a, b
            )
        return _emit(
            f"fcmp {'u' if name == 'ne' else 'o'}{name} {REAL} {{}}, {{}}", REAL, MASK, a, b
        )

    return emit


def _intrinsic(name: str) -> Callable[[Any], Traced]:
    return lambda x: _emit(f"call {REAL} @llvm.{name}.v{WIDTH}f32({REAL} {{}})", REAL, REAL, x)


def _extreme(beats: Any, keeps_nan: bool) -> Callable[[Any, Any], Any]:
    def emit(a: Any, b: Any) -> Any:
        a, b = (a, b) if isinstance(a, Traced) else (b, a)
        if not isinstance(b, Traced) and b == b:  # one instruction
            return _where(beats(b, a), b, a) if keeps_nan else _where(beats(a, b), a, b)
        return _where(beats(a, b) | (a != a if keeps_nan else b != b), a, b)

    return emit


def _divide(a: Any, b: Any) -> Any:
    if _kind(b) == MASK and not isinstance(a, Traced):  # spares a slow instruction
        return _where(b, a, float(a) * math.inf)
    return _arithmetic("div")(a, b)


def _nan_to_num(x: Traced, nan: float = 0.0) -> Any:
    return np.clip(_where(x == x, x, nan), np.finfo(np.float32).min, np.finfo(np.float32).max)


def _choose(conditions: Any, choices: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(conditions, choices, strict=True)))
    return functools.reduce(lambda other, pair: _where(pair[0], pair[1], other), pairs, default)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.add: _arithmetic("add", "or"),
    np.subtract: _arithmetic("sub"),
    np.multiply: _arithmetic("mul", "and"),
    np.divide: _divide,
    np.negative: lambda x: _emit(f"fneg {REAL} {{}}", REAL, REAL, x),
    np.square: lambda x: x * x,
    np.bitwise_and: _logic("and"),
    np.bitwise_or: _logic("or"),
    np.invert: lambda x: _logic("xor")(x, True if x.kind == MASK else -1),
    np.less: _comparison("lt"),
    np.less_equal: _comparison("le"),
    np.greater: _comparison("gt"),
    np.greater_equal: _comparison("ge"),
    np.equal: _comparison("eq"),
    np.not_equal: _comparison("ne"),
    np.isnan: lambda x: x != x,
    np.isfinite: lambda x: abs(x) < math.inf,
    np.absolute: _intrinsic("fabs"),
    np.sqrt: _intrinsic("sqrt"),
    np.floor: _intrinsic("floor"),
    np.rint: _intrinsic("rint"),
    np.minimum: _extreme(np.less, keeps_nan=True),
    np.maximum: _extreme(np.greater, keeps_nan=True),
    np.fmin: _extreme(np.less, keeps_nan=False),
    np.fmax: _extreme(np.greater, keeps_nan=False),
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.where: _where,
    np.select: _choose,
    np.nan_to_num: _nan_to_num,
    **elementary.FUNCTIONS,
}


def _is_complex(*values: Any) -> bool:
    return any(isinstance(each, TracedComplex | complex) for each in values)


def _product(a: Any, b: Any) -> TracedComplex:
    if not (_is_complex(a) and _is_complex(b)):
        z, factor = (a, b) if _is_complex(a) else (b, a)
        return TracedComplex(z.real * factor, z.imag * factor)
    return TracedComplex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _quotient(a: Any, b: Any) -> Any:
    if _is_complex(b):
        return a * (b.conj() / abs(b)) / abs(b)  # |b|² may be beyond float32
    return TracedComplex(a.real / b, a.imag / b)


_COMPLEX_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.add: lambda a, b: TracedComplex(a.real + b.real, a.imag + b.imag),
    np.subtract: lambda a, b: TracedComplex(a.real - b.real, a.imag - b.imag),
    np.multiply: _product,
    np.divide: _quotient,
    np.conjugate: TracedComplex.conj,
    np.not_equal: lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.angle: lambda z: np.arctan2(z.imag, z.real),
    np.where: _where,
}


def _answer(function: Any, given: tuple[Any, ...], **options: Any) -> Any:
    table = _COMPLEX_FUNCTIONS if _is_complex(*given) else _FUNCTIONS
    if function not in table:
        raise TypeError(f"a fused function cannot use numpy's {function.__name__} on these values")
    return table[function](*given, **options)
