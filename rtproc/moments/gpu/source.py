"""The CUDA source of the kernels, with the CPU path's constants and algorithms."""

from collections.abc import Iterable
from importlib import resources
from typing import Any

from rtproc.moments import series
from rtproc.moments.covariances import LARGEST_POWER
from rtproc.moments.gpu.memory import c_struct, c_type
from rtproc.moments.gpu.translate import Translation, literal
from rtproc.moments.lanes import WIDTH
from rtproc.moments.spectral import folded, gates

OPTIONS = ("--std=c++20",)  # and no fast math: NaN keeps its meaning


def covariance_source() -> str:
    names = ("H", "V", "PEAK", "PLANE", "A", "B", "LAG", "FIRST", "STEP")
    constants = _constants(LARGEST_POWER=LARGEST_POWER, **{n: getattr(series, n) for n in names})
    return constants + _read("arrays.cuh", "covariances.cu")


def spectral_source(records: Iterable[Any]) -> str:
    """`records` are examples of the named tuples that the kernels are given."""
    records = list(records)
    translation = Translation({folded.fold: "fold"} | {type(r): c_type(r) for r in records})
    for function in (gates.refine_gates, gates.finish_ray):
        translation.name(function)
    return (
        _constants(WIDTH=WIDTH, ROWS=folded.ROWS)
        + _read("arrays.cuh", "python.cuh", "lanes.cuh")
        + "\n".join(map(c_struct, records))
        + _read("spectral.cu").replace("// TRANSLATED", "\n".join(translation.definitions))
    )


def _constants(**values: float) -> str:
    return "".join(f"constexpr auto {name} = {literal(value)};\n" for name, value in values.items())


def _read(*names: str) -> str:
    folder = resources.files("rtproc.moments.gpu")
    return "".join(f"\n{(folder / name).read_text(encoding='utf-8')}\n" for name in names)
