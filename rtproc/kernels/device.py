"""Where the per-sample work runs: the kernels of the CPU, or those of `gpu` in their place."""

import ctypes
import functools
import importlib
import logging
import sys
import threading
from typing import Any, NamedTuple

from rtproc.kernels.cpu import Kernels, usual_threads
from rtproc.model.errors import SettingsError
from rtproc.model.settings import Settings

log = logging.getLogger(__name__)

DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
WORTHWHILE = 1.2  # times the CPU's speed: `auto` leaves a slower GPU alone
RECORDED_RAYS = 64  # of 1,000 gates, in a batch
_LOCK = threading.Lock()


class Choice(NamedTuple):
    kernels: Kernels
    reason: str  # for people: it follows the word "using"
    on_gpu: bool = False
    faulty: bool = False  # there is a GPU, but it does not work


_races: dict[int, Choice] = {}  # by threads


def choose_kernels(settings: Settings) -> Kernels:
    return choose_device(settings).kernels


def choose_device(settings: Settings, live: bool = False) -> Choice:
    """The first call that needs a GPU starts and tests it. Later calls get the same answer.

    A `live` stream comes a ray at a time, a recording in batches that suit a GPU better.
    """
    device = settings.compute.device
    if device == "cpu":
        return Choice(Kernels(), "the CPU, as compute.device says")
    if device == "auto" and not settings.needs_spectra:
        return Choice(Kernels(), "the CPU: for pulse pair alone, copying to a GPU does not pay")
    with _LOCK:
        found = _start_gpu()
        if not found.on_gpu and device == "gpu":
            raise SettingsError(f'compute.device is "gpu", but {found.reason}')
        if not found.on_gpu:
            found = found._replace(reason=f"the CPU: {found.reason}")
        elif device == "auto":
            threads = settings.compute.threads or usual_threads(settings)
            if threads not in _races:
                _races[threads] = _race(*((1, 1) if live else (threads, RECORDED_RAYS)))
            found = _races[threads]
        _announce(found.reason, found.faulty)
        return found


@functools.cache
def _announce(reason: str, faulty: bool) -> None:
    log.log(logging.WARNING if faulty else logging.INFO, "Using %s", reason)


def load_cupy() -> Any:
    """Raises OSError without a driver. That is found at once, while importing CuPy is slow."""
    ctypes.CDLL(DRIVER)
    return importlib.import_module("cupy")


@functools.cache
def _start_gpu() -> Choice:
    try:
        cupy = load_cupy()
    except OSError:
        return Choice(Kernels(), f"there is no NVIDIA driver ({DRIVER} cannot be loaded)")
    except ModuleNotFoundError:
        return Choice(Kernels(), "CuPy is not installed (install rtproc[gpu] or [gpu-cuda12])")
    except Exception as error:
        return _faulty("CuPy cannot be imported", error)

    from rtproc.kernels.gpu.backend import Gpu
    from rtproc.kernels.gpu.checks import self_test
    from rtproc.kernels.gpu.guard import Guarded

    try:
        gpu = Gpu(cupy)
    except Exception as error:
        return _faulty("CUDA finds no usable GPU", error)
    try:
        self_test(gpu)
    except Exception as error:
        return _faulty(f"the GPU ({gpu.name}) failed its self-test", error)
    reason = f"the GPU ({gpu.name}), which passed its self-test"
    return Choice(Guarded(gpu), reason, on_gpu=True)


def _race(threads: int, rays: int) -> Choice:
    from rtproc.kernels.gpu.checks import rate

    found = _start_gpu()
    gain = rate(found.kernels, threads, rays) / rate(Kernels(), threads, rays)
    if failure := getattr(found.kernels, "failure", ""):
        return Choice(Kernels(), f"the CPU: the GPU failed its trial: {failure}", faulty=True)
    if gain < WORTHWHILE:
        return Choice(Kernels(), f"the CPU: {found.reason}, has only {gain:.2g} times its speed")
    return found._replace(reason=f"{found.reason} and has {gain:.2g} times the CPU's speed")


def _faulty(what: str, error: Exception) -> Choice:
    from rtproc.kernels.gpu.guard import describe_error

    return Choice(Kernels(), f"{what}: {describe_error(error)}", faulty=True)
