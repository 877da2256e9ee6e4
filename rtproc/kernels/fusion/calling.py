"""The decorator: it takes a call's arguments apart, and finds or makes the loops for their form."""

import ctypes
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import config
from numpy.typing import NDArray

from rtproc.kernels.fusion import loops
from rtproc.kernels.fusion.graph import ARRAY, BITS, MASK, NUMBER, REAL, WIDTH, Graph, Node
from rtproc.kernels.fusion.loops import Layout, Loops
from rtproc.kernels.fusion.machine import Compiled
from rtproc.kernels.fusion.tracing import Traced, TracedComplex

Function = TypeVar("Function", bound=Callable[..., Any])

MAX_FORMS = 64  # of one function, in memory
_KINDS = {"f": REAL, "F": REAL, "I": BITS, "?": MASK}
_CHARS = {REAL: "f", BITS: "I", MASK: "?"}
_ARRAYS, _FLOATS = (np.ndarray, Traced, TracedComplex), (float, np.floating)
_inside = threading.local()


def fused(function: Function) -> Function:
    """Every array that it returns is new, and has the shape that all its arguments broadcast to."""

    @functools.lru_cache(MAX_FORMS)
    def program(form: Any, layouts: tuple[Any, ...]) -> _Program:
        return _Program(function, form, [*map(Layout._make, layouts)])

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if getattr(_inside, "is_running", False):
            return function(*arguments)
        arrays: list[Any] = []
        numbers: list[float] = []
        form = _take_apart(arguments, arrays, numbers)
        if not arrays:
            return function(*arguments)
        arrays = [each if _is_ready(each) else _made_ready(each) for each in arrays]
        shape = _common_shape(frozenset([each.shape for each in arrays]))
        if config.DISABLE_JIT or not all(shape):
            return _in_numpy(function, form, arrays, numbers, shape)
        gates = shape[-1]
        if gates < WIDTH:
            arrays = [_widened(each) if each.shape[-1] == gates else each for each in arrays]
        layouts = tuple([(each.dtype.char, each.ndim, each.shape[-1] > 1) for each in arrays])
        return program(form, layouts)(arrays, numbers, shape)

    return call  # type: ignore[return-value]


class _Program:
    def __init__(self, function: Callable[..., Any], form: Any, layouts: list[Layout]) -> None:
        graph = Graph()
        arrays = (_stand_in(graph, k, each) for k, each in enumerate(layouts))
        numbers = (Traced(graph, graph.add(Node(NUMBER, REAL, (), k))) for k in range(2**31))
        results: list[Any] = []
        self._numbers: list[float] = []
        self._form = _take_apart(_run(function, form, arrays, numbers), results, self._numbers)
        parts = [(z.real, z.imag) if isinstance(z, TracedComplex) else (z,) for z in results]
        outputs = [tuple(part.place for part in each) for each in parts]
        self._chars = ["F" if each[1:] else _CHARS[graph.nodes[each[0]].kind] for each in outputs]
        axes = max(each.axes for each in layouts)
        layouts = layouts + [Layout(char, axes, True) for char in self._chars]
        made = Loops(graph.nodes, layouts, outputs)
        self._rows, self._margin = made.rows, made.margin
        description = repr(([tuple(each) for each in graph.nodes], layouts, outputs)).encode()
        self._compiled = Compiled(description + _source_of_loops(), made.text)

    def __call__(self, arrays: list[Any], numbers: list[float], shape: tuple[int, ...]) -> Any:
        rays, gates = shape if len(shape) == 2 else (1, *shape)
        wide = (*shape[:-1], max(gates, WIDTH))
        results = [np.empty(wide, char) for char in self._chars]
        pitch = -(-gates // WIDTH) * WIDTH + 2 * self._margin
        scratch = np.empty(self._rows * pitch + WIDTH, np.float32)
        objects = (ctypes.c_void_p * (len(arrays) + len(results)))(*map(id, arrays + results))
        floats = (ctypes.c_float * len(numbers))(*numbers)
        self._compiled.run(objects, floats, id(scratch), rays, gates, pitch)
        if gates < WIDTH:
            results = [each[..., :gates].copy() for each in results]
        return _put_together(self._form, iter(results), iter(self._numbers))


@functools.cache
def _source_of_loops() -> bytes:
    return Path(loops.__file__).read_bytes()


def _stand_in(graph: Graph, number: int, layout: Layout) -> Traced | TracedComplex:
    def part(which: int | None) -> Traced:
        node = Node(ARRAY, _KINDS[layout.char], (), (number, which), layout.along)
        return Traced(graph, graph.add(node))

    return TracedComplex(part(0), part(1)) if layout.char == "F" else part(None)


def _run(function: Callable[..., Any], form: Any, arrays: Any, numbers: Any) -> Any:
    """The fused functions that it calls become part of it."""
    _inside.is_running = True
    try:
        with np.errstate(all="ignore"):
            return function(*_put_together(form, arrays, numbers))
    finally:
        _inside.is_running = False


def _in_numpy(
    function: Callable[..., Any], form: Any, arrays: list[Any], numbers: list[float],
    shape: tuple[int, ...],
) -> Any:  # fmt: skip
    found = _run(function, form, (each.copy() for each in arrays), map(np.float32, numbers))
    arrays, numbers = [], []
    form = _take_apart(found, arrays, numbers)
    results = (_made_ready(np.broadcast_to(each, shape)) for each in arrays)
    return _put_together(form, results, iter(numbers))


def _take_apart(value: Any, arrays: list[Any], numbers: list[float]) -> Any:
    """Collects the arrays and the floats, and returns the form of what is left."""
    if isinstance(value, _ARRAYS) and getattr(value, "ndim", 1):
        arrays.append(value)
        return np.ndarray
    if isinstance(value, (*_FLOATS, np.ndarray)):
        numbers.append(float(value))
        return float
    names: tuple[Any, ...] | None = None
    if isinstance(value, tuple | list):
        items: Any = value
    elif isinstance(value, dict) or dataclasses.is_dataclass(value):
        named = value if isinstance(value, dict) else vars(value)
        names, items = tuple(named), named.values()
    else:
        return (value,)
    return type(value), names, tuple([_take_apart(each, arrays, numbers) for each in items])


def _put_together(form: Any, arrays: Iterator[Any], numbers: Iterator[Any]) -> Any:
    if form is np.ndarray or form is float:
        return next(arrays if form is np.ndarray else numbers)
    if len(form) == 1:
        return form[0]
    kind, names, forms = form
    items = [_put_together(each, arrays, numbers) for each in forms]
    if names is None:
        return getattr(kind, "_make", kind)(items)
    named = dict(zip(names, items, strict=True))
    return named if kind is dict else kind(**named)


def _is_ready(array: NDArray[Any]) -> bool:
    dtype = array.dtype
    is_row = array.strides[-1] == dtype.itemsize or array.shape[-1] == 1
    return is_row and dtype.char in _KINDS and dtype.isnative


def _made_ready(array: NDArray[Any]) -> NDArray[Any]:
    char = (
        array.dtype.char if array.dtype.char in _KINDS else "F" if array.dtype.kind == "c" else "f"
    )
    with np.errstate(over="ignore"):
        return np.array(array, char, order="C")


def _widened(array: NDArray[Any]) -> NDArray[Any]:
    wide = np.zeros((*array.shape[:-1], WIDTH), array.dtype)
    wide[..., : array.shape[-1]] = array
    return wide


@functools.lru_cache(1024)
def _common_shape(shapes: frozenset[tuple[int, ...]]) -> tuple[int, ...]:
    shape = np.broadcast_shapes(*shapes)
    if len(shape) not in (1, 2):
        raise ValueError(f"a fused function needs arrays of one or two axes, not {shape}")
    return shape
