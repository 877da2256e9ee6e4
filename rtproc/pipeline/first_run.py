"""Fills the cache of compiled kernels on several cores, the first time that they are needed.

Numba compiles on one core, so each part of the chain is run on made-up data in a process of its
own. This only saves time: whatever it misses is compiled when it is called.
"""

import os
import subprocess
import sys
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import numba

import rtproc
from rtproc.kernels.spectral.queues import process_dwells
from rtproc.model.settings import Settings
from rtproc.pipeline import warm
from rtproc.pipeline.chain import stages_to_run
from rtproc.pipeline.engine import cores

Progress = Callable[[int, int], None]

PARTS = {
    "moments": warm.moments_alone,
    "sweeps": warm.sweep_stages_alone,
    "fit": warm.fit_alone,
    "rays": warm.ray_stages_alone,
}


def missing_parts(settings: Settings) -> dict[str, Path]:
    """Those that the settings need, each with the file that will mark it as done."""
    folder = getattr(getattr(process_dwells, "_cache", None), "cache_path", None)
    if folder is None:  # nothing is compiled, or nothing can be kept
        return {}
    stages = [each for each in stages_to_run(settings, "iq") if each.gives]
    is_needed = {
        "fit": settings.needs_spectra,
        "rays": any(each.works_on == "rays" for each in stages),
        "sweeps": any(each.works_on != "rays" for each in stages),
    }
    sizes = sorted(path.stat().st_size for path in Path(rtproc.__file__).parent.glob("*/*.py"))
    stamp = zlib.crc32(repr((sizes, numba.__version__, sys.version)).encode())
    marks = {part: Path(folder, f"{part}-{stamp:08x}.compiled") for part in PARTS}
    return {k: mark for k, mark in marks.items() if is_needed.get(k, True) and not mark.exists()}


def compile_on_all_cores(
    settings: Settings, shown: Callable[[], AbstractContextManager[Progress]]
) -> None:
    """`shown` is entered only if there is work to do."""
    parts = missing_parts(settings)
    if not parts:
        return
    command = [sys.executable, "-P", "-m", "rtproc.pipeline.first_run"]
    closed, kept_open = os.pipe()  # the helpers end when this process does

    def run(part: str) -> None:
        with suppress(OSError, subprocess.CalledProcessError):
            subprocess.run([*command, part], stdin=closed, capture_output=True, check=True)
            parts[part].touch()

    pool = ThreadPoolExecutor(cores())
    try:
        with shown() as progress:
            for done, _ in enumerate(as_completed([pool.submit(run, part) for part in parts]), 1):
                progress(done, len(parts))
    finally:
        os.close(kept_open)
        pool.shutdown(cancel_futures=True)
        os.close(closed)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    if sys.argv[1:]:
        threading.Thread(target=_end_with_parent, daemon=True).start()
        PARTS[sys.argv[1]]()
    else:
        compile_on_all_cores(Settings.model_construct(), lambda: nullcontext(lambda *_: None))
