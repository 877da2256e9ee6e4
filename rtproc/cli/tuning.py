"""Settings of the whole process, which suit the command but are not a library's to change."""

import atexit
import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h


def tune_process() -> None:
    # Our threads fill the cores already; BLAS threads would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make objects that live to the end: searching them for cycles only costs time.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # A ray gives up the interpreter's lock many times, and waits this long to get it back.
    sys.setswitchinterval(2e-4)
    if sys.platform == "linux":
        _recycle_large_arrays()


def _recycle_large_arrays() -> None:
    """glibc would give each freed sweep and message back, and then fault every page in again."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 2**30)
