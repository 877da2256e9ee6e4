"""How fast this computer runs a site's own settings on its radar's shape of data."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtproc.bench.speed_core import best_s
from rtproc.bench.speed_data import Workload
from rtproc.files.writer import VolumeWriter
from rtproc.model.errors import InputError
from rtproc.model.pulses import PulseBlock
from rtproc.model.settings import Settings
from rtproc.pipeline.pipeline import Pipeline
from rtproc.pipeline.sources import read_inputs
from rtproc.scan.events import Plan
from rtproc.scan.finder import DwellFinder

_SAMPLES = 16_000_000


def workload_of(recording: str, settings: Settings) -> tuple[Workload, float]:
    """The shape of the recording's first dwell, and its PRF."""
    finder = DwellFinder(settings)
    blocks = (item for item in read_inputs([recording], settings) if isinstance(item, PulseBlock))
    for block in blocks:
        events = finder.push(block.info, block.headers, block.samples.shape[2])
        plans = [event for event in events if isinstance(event, Plan)]
        if plans and np.isfinite(prt_s := plans[0].rays["prt_s"]).all():
            pulses = int(np.clip(np.median(plans[0].rays["pulses"]), 8, 1024)) // 4 * 4
            gates, dtype = int(plans[0].cuts["gates"].max()), block.samples.dtype.name
            return Workload(pulses, gates, dtype, block.info.mode), float(1 / prt_s.min())
    raise InputError(f"{recording}: is too short to tell the radar's dwells and PRF")


def site_rate(workload: Workload, settings: Settings) -> float:
    """Samples a second by the wall clock, from blocks in memory to files."""
    workload = replace(workload, samples=min(_SAMPLES, 720 * workload.dwell_samples))
    blocks = list(workload.blocks())
    # The simulated signal has its own scan and calibration, which the site's would spoil.
    own = Settings.model_construct()
    settings = settings.model_copy(update={"calibration": own.calibration, "dwell": own.dwell})
    with tempfile.TemporaryDirectory() as folder:

        def work() -> None:
            with Pipeline(settings, [VolumeWriter(Path(folder), settings)]) as pipeline:
                for block in blocks:
                    pipeline.push(block)

        return workload.total_samples / best_s(work, time.perf_counter, rounds=2)
