"""Eight float32 values as one numba value, so that loops use vector instructions by construction.

`Lanes` take + - * / and `abs`, mixed freely with numbers, and the functions named here. Comparing
them gives a `Mask`, which takes & | ~. LLVM splits them to fit any processor. NaN keeps its
meaning. Called from Python, each function works on a numpy array of eight values instead, so that a
kernel can be stepped through.

Only `rtproc.kernels` may import this package.
"""

from rtproc.kernels.simd.compiling import helper, inlined, kernel, unrolled_kernel
from rtproc.kernels.simd.functions import angle, exp, log, phase, phasor
from rtproc.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    Mask,
    any_lane,
    at_least,
    at_most,
    clip,
    evens,
    floor,
    full,
    lane,
    largest,
    multiply_add,
    odds,
    sqrt,
    square,
    swapped,
    total,
)
from rtproc.kernels.simd.memory import item, load, load_whole, padded, prefetch, store, store_whole
from rtproc.kernels.simd.pairs import ComplexLanes, conj, to_complex, where
from rtproc.kernels.simd.references import by_reference
from rtproc.kernels.simd.scattered import gather, gather_pairs, load_record, store_record
from rtproc.kernels.simd.scratch import (
    ROW_SIZE,
    Scratch,
    aligned_zeros,
    make_room,
    rows_of,
    transpose,
)

__all__ = [
    "ROW_SIZE", "WIDTH", "ComplexLanes", "Lanes", "Mask", "Scratch", "aligned_zeros", "angle",
    "any_lane", "at_least", "at_most", "by_reference", "clip", "conj", "evens", "exp", "floor",
    "full", "gather", "gather_pairs", "helper", "inlined", "item", "kernel", "lane", "largest",
    "load", "load_record", "load_whole", "log", "make_room", "multiply_add", "odds", "padded",
    "phase", "phasor", "prefetch", "rows_of", "sqrt", "square", "store", "store_record",
    "store_whole", "swapped", "to_complex", "total", "transpose", "unrolled_kernel", "where",
]  # fmt: skip
