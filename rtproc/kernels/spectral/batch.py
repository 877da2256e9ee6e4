"""The way in: the clutter filter and the likelihood fit for a batch of dwells."""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.compiled import scalar_kernel
from rtproc.kernels.series import H, Series, V, read_only
from rtproc.kernels.simd import make_room
from rtproc.kernels.spectral import records
from rtproc.kernels.spectral.gates import PROGRESS_ROWS
from rtproc.kernels.spectral.job import Batch, Job, Plan, Source, rows_of_room
from rtproc.kernels.spectral.queues import make_queues, process_dwells
from rtproc.kernels.spectral.records import Detection, Filtered, Filtering, Fit, Screening, unpack
from rtproc.kernels.spectral.tables import (
    LONGEST_SEGMENT,
    SHORTEST_SEGMENT,
    Sampling,
    clutter_tables,
    weather_tables,
)
from rtproc.model.rays import Floats, PrtMode
from rtproc.model.stream import Mode


@dataclass(frozen=True, eq=False)
class Request:
    series: Series
    packed: Floats  # the covariances of the series
    noise: Floats  # [dwell, series]; 0 if unknown
    widest: NDArray[np.float64]  # [dwell]: of clutter, in cycles per pulse interval
    plan: Plan


class Segments(NamedTuple):
    """How each dwell was cut up, as `[dwell, 1]`. Times are in pulse intervals."""

    number: Floats  # 0 if the dwell is too short
    length: Floats  # samples of one series in each
    short: Floats  # the two intervals between them
    long: Floats
    aliases: Floats  # Nyquist intervals of the short interval that the pair resolves
    resolution: Floats  # the narrowest width that the fit tells from none, in cycles


@dataclass(frozen=True, eq=False)
class Spectra:
    """The first two records are `[dwell, gate]`. The last three have an item for each candidate."""

    segments: Segments
    screening: Screening
    fit: Fit
    candidates: tuple[NDArray[np.intp], NDArray[np.intp]]  # dwells and gates
    detection: Detection
    filtered: Filtered
    filtering: Filtering


@dataclass(frozen=True)
class Layout:
    """How dwells are cut into segments. Dwells with equal layouts share their tables."""

    sampling: Sampling
    segments: int
    skips: tuple[int, ...]  # the first sample used of each series
    delay: float  # from an H sample to the V sample of the same index, in pulse intervals
    widest: float  # clutter, in cycles per pulse interval


Jobs = list[tuple[NDArray[np.int64], Job]]  # each with its dwells; they share their `Batch`


def run_on_cpu(jobs: Jobs) -> None:
    for dwells, job in jobs:
        queues = make_queues(job.batch.table.shape[2])
        with np.errstate(all="ignore"):  # lanes that are not active hold anything
            process_dwells(dwells, job, _room(threading.get_ident(), job.segments), *queues)


def filter_and_fit(request: Request, run: Callable[[Jobs], None] = run_on_cpu) -> Spectra:
    """`run` may be that of another device."""
    series, plan = request.series, request.plan
    count, _, gates = request.packed.shape
    table = np.empty((records.TABLE_ROWS, count, gates), np.float32)
    table[: records.DETECTION_ROW] = 0
    progress = np.zeros((PROGRESS_ROWS, 1, gates), np.float32)
    batch = Batch(read_only(request.noise), read_only(request.packed), table, progress)
    segments, jobs = np.ones((len(Segments._fields), count, 1), np.float32), []
    for layout, members in find_layouts(series, request.widest).items():
        if layout.sampling.length < SHORTEST_SEGMENT:
            segments[0, members] = 0
            continue
        weather = weather_tables(layout.sampling)
        clutter = clutter_tables(layout.sampling, layout.delay, layout.widest, not plan.refill)
        limited = plan._replace(order=min(plan.order, clutter.max_order))
        job = Job(_source(series, layout), batch, limited, weather, clutter, layout.segments)
        jobs.append((np.array(members), job))
        shape = layout.segments, 2 * weather.half, weather.short, weather.long
        segments[:, members] = np.reshape((*shape, weather.aliases, weather.offset), (-1, 1, 1))
    run(jobs)

    screening = unpack(Screening, table[records.SCREENING_ROW :])
    places = np.flatnonzero(screening.is_candidate > 0)
    chosen = _columns(table[records.DETECTION_ROW :].reshape(-1, count * gates), places)
    return Spectra(
        Segments(*segments),
        screening,
        unpack(Fit, table[records.FIT_ROW :]),
        np.divmod(places, gates),
        unpack(Detection, chosen),
        unpack(Filtered, chosen[records.FILTERED_ROW - records.DETECTION_ROW :]),
        unpack(Filtering, chosen[records.FILTERING_ROW - records.DETECTION_ROW :]),
    )


@scalar_kernel
def _columns(table: Floats, places: NDArray[np.intp]) -> Floats:
    """Three times as fast as `take`."""
    chosen = np.empty((len(table), len(places)), np.float32)
    for row in range(len(table)):
        for k in range(len(places)):
            chosen[row, k] = table[row, np.uint64(places[k])]
    return chosen


@functools.lru_cache(maxsize=32)
def _room(thread: int, segments: int) -> Floats:
    """Each thread keeps its scratch space, which a live stream would else make for every ray."""
    return make_room(rows_of_room(segments))


def _source(series: Series, layout: Layout) -> Source:
    int16, float32 = (
        series.samples if series.samples.dtype == dtype else read_only(np.empty(0, dtype))
        for dtype in (np.int16, np.float32)
    )
    return Source(int16, float32, series.rows, series.scale, np.array(layout.skips))


def find_layouts(series: Series, widths: NDArray[np.float64]) -> dict[Layout, list[int]]:
    alike = defaultdict(list)
    staggered = series.prt_mode is PrtMode.STAGGERED
    intervals = series.intervals_s.tolist() if staggered else [(1, 1)] * len(series.length)
    columns = (
        series.length.tolist(),
        series.pulse[:, :, :2].tolist(),
        intervals,
        widths.tolist(),
    )
    for dwell, (length, pulses, pair, widest) in enumerate(zip(*columns, strict=True)):
        ratios = tuple(round(each / min(pair), 3) for each in pair)
        alike[length, tuple(map(tuple, pulses)), ratios, widest].append(dwell)
    layouts: dict[Any, list[int]] = defaultdict(list)
    for key, members in alike.items():
        layouts[_layout(series.mode, *key)] += members
    return layouts


def _layout(
    mode: Mode, length: int, pulses: tuple[tuple[int, ...], ...], ratios: tuple[float, ...],
    widest: float,
) -> Layout:  # fmt: skip
    """`pulses[series]` are the places in the dwell of its first two samples."""
    skips = (0,) * len(pulses)
    first, second = (2.0, 2.0) if mode.alternates else ratios
    if mode is Mode.HHVV:  # each series is to start with a whole pair
        first, second = 1.0, 3.0
        skips = tuple(int(each[-1] - each[0] > 1) for each in pulses)
    usable = length - max(skips)
    segments = -(-usable // LONGEST_SEGMENT)
    sampling = Sampling(usable // (2 * segments) * 2, float(first), float(second))
    delay = pulses[V][skips[V]] - pulses[H][skips[H]]
    return Layout(sampling, segments, skips, float(delay), widest)
