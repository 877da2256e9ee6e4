"""The decorator: it takes a call's arguments apart, and finds or makes the loops for their form."""

import array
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
from rtproc.priority import give_way

Function = TypeVar("Function", bound=Callable[..., Any])

MAX_FORMS = 64  # of one function, in memory
_KINDS = {"f": REAL, "F": REAL, "I": BITS, "?": MASK}
_CHARS = {REAL: "f", BITS: "I", MASK: "?"}


class _State(threading.local):
    is_running = False  # a fused function, on stand-ins or in numpy


_state = _State()


def fused(function: Function) -> Function:
    """Every array that it returns is new, and has the shape that all its arguments broadcast to."""

    @functools.lru_cache(MAX_FORMS)
    def program(form: Any, layouts: tuple[Any, ...]) -> _Program | None:
        """None unless the arrays can be read as they are."""
        if all(_is_ready(dtype, step) for dtype, _, step in layouts):
            found = [Layout(dtype.char, axes, bool(step)) for dtype, axes, step in layouts]
            return _Program(function, form, found)
        return None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _state.is_running:
            return function(*arguments)
        arrays: list[Any] = []
        numbers: list[float] = []
        form = _take_apart(arguments, arrays, numbers)
        if not arrays:
            return function(*arguments)
        shape = _common_shape(frozenset([each.shape for each in arrays]))
        if config.DISABLE_JIT or not all(shape):
            return _in_numpy(function, form, arrays, numbers, shape)
        if shape[-1] < WIDTH:
            arrays = [_widened(each) if each.shape[-1] == shape[-1] else each for each in arrays]
        while not (found := program(form, _layouts(arrays))):
            arrays = [*map(_made_ready, arrays)]
        return found(arrays, numbers, shape)

    return call  # type: ignore[return-value]


def _layouts(arrays: list[Any]) -> tuple[Any, ...]:
    """Of each: its type, its axes, and the bytes from gate to gate or False."""
    return tuple([(a.dtype, a.ndim, a.shape[-1] > 1 and (a.strides[-1] or -1)) for a in arrays])


class _Program:
    def __init__(self, function: Callable[..., Any], form: Any, layouts: list[Layout]) -> None:
        graph = Graph()
        arrays = (_stand_in(graph, k, each) for k, each in enumerate(layouts))
        numbers = (Traced(graph, graph.add(Node(NUMBER, REAL, (), k))) for k in range(2**31))
        results: list[Any] = []
        self._numbers: list[float] = []
        self._form = _take_apart([_run(function, form, arrays, numbers)], results, self._numbers)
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
        objects, floats = array.array("Q", map(id, arrays + results)), array.array("f", numbers)
        places = objects.buffer_info()[0], floats.buffer_info()[0], id(scratch)
        self._compiled.run(*places, rays, gates, pitch)
        give_way()
        if gates < WIDTH:
            results = [each[..., :gates].copy() for each in results]
        return _put_together(self._form, iter(results), iter(self._numbers))[0]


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
    _state.is_running = True
    try:
        with np.errstate(all="ignore"):
            return function(*_put_together(form, arrays, numbers))
    finally:
        _state.is_running = False


def _in_numpy(
    function: Callable[..., Any], form: Any, arrays: list[Any], numbers: list[float],
    shape: tuple[int, ...],
) -> Any:  # fmt: skip
    found = _run(
        function, form, (_made_ready(each).copy() for each in arrays), map(np.float32, numbers)
    )
    arrays, numbers = [], []
    form = _take_apart([found], arrays, numbers)
    results = (_made_ready(np.broadcast_to(each, shape).copy()) for each in arrays)
    return _put_together(form, results, iter(numbers))[0]


@functools.cache
def _role(kind: type) -> str:
    if issubclass(kind, np.ndarray | Traced | TracedComplex):
        return "array"
    if issubclass(kind, float | np.floating):
        return "number"
    if issubclass(kind, tuple | list):
        return "items"
    return "names" if kind is dict or dataclasses.is_dataclass(kind) else "fixed"


def _take_apart(values: Any, arrays: list[Any], numbers: list[float]) -> tuple[Any, ...]:
    """Collects the arrays and the floats, and returns the form of each value without them."""
    forms: list[Any] = []
    for value in values:
        kind: Any = type(value)
        role = "array" if kind is np.ndarray else _role(kind)
        if role == "array" and value.ndim:
            arrays.append(value)
            forms.append(role)
        elif role == "fixed":
            forms.append((value,))
        elif role == "items":
            forms.append((kind, None, _take_apart(value, arrays, numbers)))
        elif role == "names":
            named = value if kind is dict else vars(value)
            forms.append((kind, tuple(named), _take_apart(named.values(), arrays, numbers)))
        else:
            numbers.append(float(value))
            forms.append("number")
    return tuple(forms)


def _put_together(forms: Any, arrays: Iterator[Any], numbers: Iterator[Any]) -> list[Any]:
    values = []
    for form in forms:
        if type(form) is str:
            values.append(next(arrays if form == "array" else numbers))
        elif len(form) == 1:
            values.append(form[0])
        else:
            kind, names, items = form[0], form[1], _put_together(form[2], arrays, numbers)
            if names is None:
                values.append(getattr(kind, "_make", kind)(items))
            else:
                values.append(kind(**dict(zip(names, items, strict=True))))
    return values


def _is_ready(dtype: np.dtype[Any], step_bytes: int) -> bool:
    return step_bytes in (False, dtype.itemsize) and dtype.char in _KINDS and dtype.isnative


def _made_ready(values: NDArray[Any]) -> NDArray[Any]:
    if _is_ready(values.dtype, _layouts([values])[0][2]):
        return values
    char = values.dtype.char
    with np.errstate(over="ignore"):
        return np.array(values, char if char in _KINDS else "F" if char == "D" else "f", order="C")


def _widened(values: NDArray[Any]) -> NDArray[Any]:
    wide = np.zeros((*values.shape[:-1], WIDTH), values.dtype)
    wide[..., : values.shape[-1]] = values
    return wide


@functools.lru_cache(1024)
def _common_shape(shapes: frozenset[tuple[int, ...]]) -> tuple[int, ...]:
    shape = np.broadcast_shapes(*shapes)
    if len(shape) not in (1, 2):
        raise ValueError(f"a fused function needs arrays of one or two axes, not {shape}")
    return shape
