"""Fills the cache of compiled kernels on several cores, the first time that they are needed.

Numba compiles on one core, so a helper process for each core runs parts of the chain on made-up
data. This only saves time: whatever it misses is compiled when it is called.
"""

import gc
import sys
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from queue import SimpleQueue
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import numba

import rtproc
from rtproc.kernels.compiled import cache_folder
from rtproc.kernels.cpu import cores
from rtproc.model.settings import Settings
from rtproc.model.settings.load import make_settings
from rtproc.pipeline import warm
from rtproc.pipeline.chain import stages_to_run

Progress = Callable[[int, int], None]

PARTS = {  # the longest first
    "fit": warm.fit_alone,
    "moments": warm.moments_alone,
    "rays": warm.ray_stages_alone,
    "sweeps": warm.sweep_stages_alone,
}


def missing_parts(settings: Settings) -> dict[str, Path]:
    """Those that the settings need, each with the file that will mark it as done."""
    folder = cache_folder()
    if not folder or numba.config.DISABLE_JIT:
        return {}
    stages = [each for each in stages_to_run(settings, "iq") if each.gives]
    is_needed = {
        "fit": settings.needs_spectra,
        "rays": any(each.works_on == "rays" for each in stages),
        "sweeps": any(each.works_on != "rays" for each in stages),
    }
    sizes = sorted(path.stat().st_size for path in Path(rtproc.__file__).parent.rglob("*.py"))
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
    command = [sys.executable, "-P", "-m", "rtproc.pipeline.first_run", "--helper"]
    pipes: dict[str, Any] = {"stdin": PIPE, "stdout": PIPE, "stderr": DEVNULL, "bufsize": 0}
    idle: SimpleQueue[Any] = SimpleQueue()

    def run(part: str) -> None:
        helper = idle.get()
        with suppress(OSError, ValueError):  # it has ended
            helper.stdin.write(f"{part}\n".encode())
            if helper.stdout.readline():
                parts[part].touch()
        idle.put(helper)

    count = min(cores(), len(parts))
    with ThreadPoolExecutor(count) as pool, ExitStack() as helpers, shown() as progress:
        for _ in range(count):
            try:
                helper = helpers.enter_context(Popen(command, **pipes))
            except OSError:
                return
            helpers.callback(helper.kill)
            idle.put(helper)
        for done, _ in enumerate(as_completed([pool.submit(run, part) for part in parts]), 1):
            progress(done, len(parts))


def _help() -> None:
    """Compiles each part that is named on the standard input, and answers with a line."""
    gc.set_threshold(200_000)  # the compiler's objects live long
    for line in sys.stdin:
        PARTS[line.strip()]()
        print(line, end="", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        _help()
    else:
        compile_on_all_cores(Settings.model_construct(), lambda: nullcontext(lambda *_: None))
        warm.warm_up(make_settings({}))
