"""The CUDA source of the kernels, with the CPU path's constants and algorithms."""

from importlib import resources
from typing import Any

from rtproc.kernels import series
from rtproc.kernels.covariances import MAX_POWER
from rtproc.kernels.gpu.memory import c_struct, c_type
from rtproc.kernels.gpu.translate import Translation, literal
from rtproc.kernels.simd import ROW_SIZE, WIDTH
from rtproc.kernels.spectral import gates, job, projection
from rtproc.kernels.spectral.tables import GROUP

OPTIONS = ("--std=c++20",)  # and no fast math: NaN keeps its meaning
FIT_KERNELS = ("screen", "start", "separate", "fit")  # in the order that they run


def covariance_source() -> str:
    names = ("H", "V", "PEAK", "TARGET", "A", "B", "LAG", "FIRST", "STEP")
    constants = _constants(MAX_POWER=MAX_POWER, **{n: getattr(series, n) for n in names})
    return constants + _read("arrays.cuh", "covariances.cu")


def spectral_source(example: Any) -> str:
    """`example` is a `Job` whose arrays are on the device."""
    records = [*(each for each in example if hasattr(each, "_fields")), example]
    by_hand = {projection.project: "project", projection.look_up: "look_up"}
    translation = Translation(by_hand | {type(each): c_type(each) for each in records})
    tasks = ("SCREEN", "CHECK", "START", "CHOOSE", "SEPARATE", "FIT", "COMPARE")
    for function in (job.work_in, gates.has_echo, gates.read_gates):
        translation.name(function)
    for name in tasks:
        translation.name(getattr(gates, name.lower()))
    sizes = {"ROWS": job.ROWS, "ROW_SIZE": ROW_SIZE, "GROUP": GROUP, "WIDTH": WIDTH}
    return (
        _constants(**sizes, **{name: getattr(gates, name) for name in (*tasks, "DONE")})
        + _read("arrays.cuh", "python.cuh", "lanes.cuh")
        + "\n".join(map(c_struct, records))
        + _read("spectral.cu").replace("// TRANSLATED", "\n".join(translation.definitions))
    )


def _constants(**values: float) -> str:
    return "".join(f"constexpr auto {name} = {literal(value)};\n" for name, value in values.items())


def _read(*names: str) -> str:
    folder = resources.files("rtproc.kernels.gpu")
    return "".join(f"\n{(folder / name).read_text(encoding='utf-8')}\n" for name in names)
