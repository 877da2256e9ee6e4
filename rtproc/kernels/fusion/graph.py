"""The record of a function's arithmetic, as LLVM's instructions on vectors."""

from typing import Any, NamedTuple

import numpy as np

WIDTH = 16  # gates. LLVM splits a vector to fit any processor
REAL, BITS, MASK = (f"<{WIDTH} x {item}>" for item in ("float", "i32", "i1"))

# The nodes that are no instruction, and what their `detail` is.
CONSTANT = "constant"  # its text
NUMBER = "number"  # which of the float arguments
ARRAY = "array"  # which of the array arguments, and which part if that is complex
SHIFT = "shift"  # the gates to look ahead, and whether NaN lies beyond the ray's ends


class Node(NamedTuple):
    code: str  # an instruction with a {} for each input, or one of the four above
    kind: str
    inputs: tuple[int, ...] = ()
    detail: Any = None
    along: bool = False  # it changes along the ray
    stage: int = 0  # the passes along the ray that must be over before it can be formed


class Graph:
    """Each node comes after its inputs, and only once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._places: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        if node.inputs:
            inputs, shifts = [self.nodes[each] for each in node.inputs], node.code == SHIFT
            along = shifts or any(each.along for each in inputs)
            node = Node(*node[:4], along, max(each.stage for each in inputs) + shifts)
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return self._places[node]

    def constant(self, value: Any, kind: str) -> int:
        if kind == REAL:  # LLVM spells a float with the bits of the equal double
            text = f"float 0x{int(np.float64(np.float32(value)).view(np.uint64)):016X}"
        else:
            text = f"i32 {int(value) & 0xFFFFFFFF}" if kind == BITS else f"i1 {int(value)}"
        return self.add(Node(CONSTANT, kind, (), text))
