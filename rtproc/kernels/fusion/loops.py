"""From a `Graph` to LLVM's text of its loops.

What does not change along a ray is formed once for it. Each `shifted` value needs a pass along the
ray before it, and values that later passes need wait in rows of scratch space. The last vector of a
pass overlaps the one before it, so arrays must be at least one vector wide.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from rtproc.kernels.fusion.graph import (
    ARRAY,
    CONSTANT,
    MASK,
    NUMBER,
    REAL,
    SHIFT,
    WIDTH,
    Node,
)

# The data, the shape and the strides in numpy's `PyArrayObject`, whose layout is public and fixed.
_FIELDS = [object.__basicsize__ + 8 * k for k in (0, 2, 3)]
_LOADED = (ARRAY, SHIFT)  # each pass reads these for itself
_ITEMS = {"f": "float", "F": "i64", "I": "i32", "?": "i8"}
_BYTES, _PAIRS = f"<{WIDTH} x i8>", f"<{2 * WIDTH} x float>"
_DECLARATIONS = (
    *(
        f"declare {REAL} @llvm.{name}.v{WIDTH}f32({REAL})"
        for name in ("fabs", "sqrt", "floor", "rint")
    ),
    f"declare {REAL} @llvm.fmuladd.v{WIDTH}f32({REAL}, {REAL}, {REAL})",
    *(f"declare i64 @llvm.{name}.i64(i64, i64)" for name in ("smin", "smax")),
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
)


class Layout(NamedTuple):
    """Of an array that is passed."""

    char: str  # of its dtype: float32, complex64, uint32 or bool
    axes: int
    along: bool  # it has a value for each gate


class Loops:
    """The function `run(arrays, numbers, scratch, rays, gates, pitch)`.

    `arrays` are numpy's objects: the inputs, then the outputs. `scratch` is one of `rows` rows of
    `pitch` floats and one more vector. A row has room for the gates between two of `margin`.
    """

    def __init__(
        self, nodes: Sequence[Node], layouts: Sequence[Layout], outputs: Sequence[tuple[int, ...]]
    ) -> None:
        """An output is one node, or two if it is complex."""
        self._nodes, self._layouts, self._outputs = nodes, layouts, outputs
        self._last = max(nodes[k].stage for each in outputs for k in each)
        self._passes = {k: self._last for each in outputs for k in each}  # the first that needs it
        for k in reversed(range(len(nodes))):
            for each in nodes[k].inputs if k in self._passes else ():
                by = nodes[each].stage if nodes[k].code == SHIFT else self._passes[k]
                self._passes[each] = min(by, self._passes.get(each, by))

        # By node, and whether NaN lies beyond the ray.
        self._rows: dict[tuple[int, bool], int] = {}
        self.margin = WIDTH
        uses = [(each, self._pass_of(each)) for each in outputs]
        for k, number in self._passes.items():
            if nodes[k].code == SHIFT:
                ahead, is_nan = nodes[k].detail
                self._rows.setdefault((nodes[k].inputs[0], is_nan), len(self._rows))
                self.margin = max(self.margin, -(-abs(ahead) // WIDTH) * WIDTH)
            else:
                uses.append((nodes[k].inputs, number))
        for inputs, number in uses:
            for k in inputs:
                if nodes[k].along and nodes[k].code not in _LOADED and self._passes[k] < number:
                    self._rows.setdefault((k, False), len(self._rows))
        self.rows = len(self._rows)
        self._lines: list[str] = []
        self._names: dict[int, str] = {}  # of the values at hand
        self._formed: set[int] = set()  # in this pass or an earlier one
        self._starts: dict[object, str] = {}  # of this ray in each array, and of each row

    def text(self) -> str:
        arguments = "ptr %arrays, ptr %numbers, ptr %scratch, i64 %rays, i64 %gates, i64 %pitch"
        self._lines += [f"define void @run({arguments}) nounwind {{", "start:"]
        final = self._let(
            f"sub i64 {self._let(f'call i64 @llvm.smax.i64(i64 %gates, i64 {WIDTH})')}, {WIDTH}"
        )
        room = self._load("i64", self._item("i8", "%scratch", _FIELDS[0]))
        room = self._let(f"and i64 {self._let(f'add i64 {room}, 63')}, -64")  # on a cache line
        room = self._let(f"inttoptr i64 {room} to ptr")
        for key, row in self._rows.items():
            start = self._let(f"add i64 {self._let(f'mul i64 %pitch, {row}')}, {self.margin}")
            self._starts[key] = self._item("float", room, start)
        with self._loop("ray", "%rays", 1):
            self._find_rays()
            order = sorted(self._passes)
            for k in order:
                if not self._nodes[k].along:
                    self._value(k, "0")
            of_the_ray = self._names
            for number in range(self._last + 1):
                self._names = dict(of_the_ray)
                with self._loop(f"step{number}", "%gates", WIDTH):
                    gate = self._let(f"call i64 @llvm.smin.i64(i64 %step{number}, i64 {final})")
                    self._form([k for k in order if self._passes[k] == number], number, gate)
                self._fill_margins(number)
        return "\n".join((*self._lines, "ret void", "}", *_DECLARATIONS))

    def _pass_of(self, output: tuple[int, ...]) -> int:
        return max(self._passes[k] for k in output)

    def _let(self, instruction: str) -> str:
        self._lines.append(f"%t{len(self._lines)} = {instruction}")
        return f"%t{len(self._lines) - 1}"

    def _item(self, kind: str, start: str, index: object) -> str:
        return self._let(f"getelementptr {kind}, ptr {start}, i64 {index}")

    def _in_row(self, key: tuple[int, bool], gate: str) -> str:
        return self._item(
            "i8" if self._nodes[key[0]].kind == MASK else "float", self._starts[key], gate
        )

    def _load(self, kind: str, pointer: str) -> str:
        return self._let(f"load {kind}, ptr {pointer}, align 1")

    @contextmanager
    def _loop(self, name: str, stop: str, step: int) -> Iterator[None]:
        """It runs at least once."""
        self._lines += [
            f"br label %{name}.before", f"{name}.before:", f"br label %{name}.top", f"{name}.top:",
            f"%{name} = phi i64 [0, %{name}.before], [%{name}.next, %{name}.end]",
        ]  # fmt: skip
        yield
        self._lines += [
            f"br label %{name}.end",
            f"{name}.end:",
            f"%{name}.next = add i64 %{name}, {step}",
        ]
        more = self._let(f"icmp slt i64 %{name}.next, {stop}")
        self._lines += [f"br i1 {more}, label %{name}.top, label %{name}.after", f"{name}.after:"]

    def _find_rays(self) -> None:
        """An array of one ray stands for all."""
        for k, layout in enumerate(self._layouts):
            array = self._load("ptr", self._item("ptr", "%arrays", k))
            data, shape, strides = (
                self._load("ptr", self._item("i8", array, at)) for at in _FIELDS
            )
            if layout.axes == 2:
                ray = self._let(f"urem i64 %ray, {self._load('i64', shape)}")
                data = self._item(
                    "i8", data, self._let(f"mul i64 {ray}, {self._load('i64', strides)}")
                )
            self._starts[k] = data

    def _form(self, nodes: list[int], number: int, gate: str) -> None:
        first = len(self._layouts) - len(self._outputs)
        for k in nodes:
            if self._nodes[k].code not in _LOADED:
                self._value(k, gate)
        for key in self._rows:
            if self._passes[key[0]] == number:
                kind, value = self._nodes[key[0]].kind, self._value(key[0], gate)
                self._write(kind, value, self._in_row(key, gate))
        for k, output in enumerate(self._outputs, first):
            if self._pass_of(output) == number:
                kind, values = self._nodes[output[0]].kind, [self._value(n, gate) for n in output]
                if len(values) == 2:
                    order = [n + part for n in range(WIDTH) for part in (0, WIDTH)]
                    kind, values = _PAIRS, [self._shuffle(REAL, values[0], values[1], order)]
                item = _ITEMS[self._layouts[k].char]
                self._write(kind, values[0], self._item(item, self._starts[k], gate))

    def _fill_margins(self, number: int) -> None:
        shifts = (self._nodes[k] for k in self._passes if self._nodes[k].code == SHIFT)
        for key in sorted({(each.inputs[0], each.detail[1]) for each in shifts}):
            for start in (-self.margin, "%gates") if self._passes[key[0]] == number else ():
                pointer = self._item("float", self._starts[key], start)
                fill = (
                    f"ptr {pointer}, i8 {-key[1]}, i64 {4 * self.margin}, i1 0"  # all ones is NaN
                )
                self._lines.append(f"call void @llvm.memset.p0.i64({fill})")

    def _value(self, k: int, gate: str) -> str:
        if k not in self._names:
            self._names[k] = self._new_value(k, self._nodes[k], gate)
        return self._names[k]

    def _new_value(self, k: int, node: Node, gate: str) -> str:
        if node.code == CONSTANT:
            return f"<{', '.join([node.detail] * WIDTH)}>"
        if node.code == NUMBER:
            return self._read(REAL, self._item("float", "%numbers", node.detail), along=False)
        if node.code == SHIFT:
            start = self._item(
                "float", self._starts[node.inputs[0], node.detail[1]], node.detail[0]
            )
            return self._read(REAL, self._item("float", start, gate))
        if node.code == ARRAY:
            array, part = node.detail
            pointer = self._item(_ITEMS[self._layouts[array].char], self._starts[array], gate)
            if part is None or not node.along:
                return self._read(node.kind, self._item("float", pointer, part or 0), node.along)
            pairs = self._load(_PAIRS, pointer)
            return self._shuffle(_PAIRS, pairs, pairs, order=range(part, 2 * WIDTH, 2))
        if k in self._formed:
            return self._read(node.kind, self._in_row((k, False), gate))
        self._formed.add(k)
        return self._let(node.code.format(*(self._value(each, gate) for each in node.inputs)))

    def _shuffle(self, kind: str, a: str, b: str, order: Sequence[int]) -> str:
        places = f"<{len(order)} x i32> <{', '.join(f'i32 {n}' for n in order)}>"
        return self._let(f"shufflevector {kind} {a}, {kind} {b}, {places}")

    def _read(self, kind: str, pointer: str, along: bool = True) -> str:
        stored = _BYTES if kind == MASK else kind
        if along:
            value = self._load(stored, pointer)
        else:
            one = stored.replace(str(WIDTH), "1", 1)
            value = self._load(one, pointer)
            value = self._shuffle(one, value, value, [0] * WIDTH)
        return self._let(f"icmp ne {_BYTES} {value}, zeroinitializer") if kind == MASK else value

    def _write(self, kind: str, value: str, pointer: str) -> None:
        if kind == MASK:
            kind, value = _BYTES, self._let(f"zext {MASK} {value} to {_BYTES}")
        self._lines.append(f"store {kind} {value}, ptr {pointer}, align 1")
