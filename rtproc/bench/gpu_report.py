"""What a GPU does on a real computer, as a report that its owner can pass on."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import metadata

from rtproc.bench.speed import hardware
from rtproc.bench.speed_core import make_dwells
from rtproc.bench.speed_data import Workload
from rtproc.kernels.cpu import Kernels, usual_threads
from rtproc.kernels.device import RECORDED_RAYS, choose_device
from rtproc.kernels.gpu import checks
from rtproc.model.errors import RtprocError
from rtproc.model.settings import Settings
from rtproc.model.stream import Mode
from rtproc.model.version import VERSION

WORKLOADS = (
    Workload(64),
    Workload(16, dtype="int16"),
    Workload(128),
    Workload(64, mode=Mode.ALTERNATE_CO_CROSS),
)


def report(
    settings: Settings, gates: int = 1000, batches: Sequence[int] = (1, 8, RECORDED_RAYS),
    rays: int = 16,
) -> Iterator[str]:  # fmt: skip
    """Lines of Markdown. Raises `RtprocError` if there is no sound GPU."""
    packages = {each.name: each.version for each in metadata.distributions()}
    versions = [f"{k} {v}" for k, v in sorted(packages.items()) if k.startswith(("cupy", "nvidia"))]
    yield f"rtproc {VERSION} on {platform.platform()}; {hardware()}.\n"
    yield f"Packages: {', '.join(versions) or 'no CuPy'}.\n"
    compute = settings.compute.model_copy(update={"device": "gpu"})
    device = choose_device(settings.model_copy(update={"compute": compute}))
    yield f"Using {device.reason}.\n"

    yield "| Pulses | Samples | Mode | Agrees with the CPU |\n|---:|---|---|---|"
    faults, own = "", Settings.model_construct()
    for load in WORKLOADS:
        load, verdict = replace(load, gates=gates, samples=2 * rays * load.pulses * gates), "yes"
        try:
            for dwells in make_dwells(load, own):
                checks.compare_on(device.kernels, dwells)
        except checks.MismatchError as error:
            faults, verdict = str(error), f"no: {error}"
        yield f"| {load.pulses} | {load.dtype} | {load.mode} | {verdict} |"
    if failure := getattr(device.kernels, "failure", "") or faults:
        raise RtprocError(f"this GPU must not be used: {failure}")

    yield "\nCovariances, clutter filter and fit, in M samples a second by the wall clock:\n"
    yield "| Batch | Threads | GPU | CPU |\n|---|---:|---:|---:|"
    for size in batches:
        threads = 1 if size == 1 else usual_threads(own)
        gpu, cpu = (checks.rate(k, threads, size, gates) / 1e6 for k in (device.kernels, Kernels()))
        yield f"| {size} ray{'s' * (size > 1)} | {threads} | {gpu:.3g} | {cpu:.3g} |"
    if failure := getattr(device.kernels, "failure", ""):
        raise RtprocError(f"this GPU must not be used: {failure}")
