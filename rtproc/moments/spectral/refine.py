"""The way in: clutter filtering and the likelihood fit for a batch of dwells."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import FLAGS_DTYPE, Flag
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Dwells, Floats, PrtMode
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments.series import H, Series, V, read_only, takes_turns
from rtproc.moments.spectral.filtered import RESULTS, SPECTRUM_WIDTH
from rtproc.moments.spectral.folded import ROWS, TILE, Plan, Source, make_work
from rtproc.moments.spectral.gates import refine_dwells
from rtproc.moments.spectral.starts import LOWEST_ORDER
from rtproc.moments.spectral.tables import (
    LONGEST_SEGMENT,
    SHORTEST_SEGMENT,
    Sampling,
    clutter_tables,
    weather_tables,
)
from rtproc.moments.spectral.vectors import make_rows
from rtproc.moments.spectral.verdict import RECORD

USUAL_WAVELENGTH_M = 0.1  # where the stream does not say
_ZENITH_DEG, _ZENITH_SHARE = 20, 0.3
_FITTED_FIELDS = frozenset({"WRADH", "ZDR", "PHIDP", "RHOHV", "DBZV", "SNRV"})


@dataclass(frozen=True, eq=False)
class Refined:
    """What the planes cannot say. NaN stands where pulse pair's own formula holds.

    The rows of `variance` are var(S)/S², the variance of the Doppler phase over one pulse interval,
    and the three factors of the polarimetric variances that for pulse pair are 1/(independent
    samples), 1/samples and 1/samples: signal by signal, signal by noise, and noise by noise.
    """

    flags: NDArray[np.uint32]  # [dwell, gate]
    variance: Floats  # [5, dwell, gate]
    width: Floats  # [dwell, gate], in cycles per pulse interval (the shorter, if staggered)


@dataclass(frozen=True)
class Layout:
    """How dwells are cut into segments. Dwells with equal layouts share their tables."""

    sampling: Sampling
    segments: int
    skips: tuple[int, ...]  # the first sample used of each series
    delay: float  # from an H sample to the V sample of the same index, in pulse intervals
    widest: float  # clutter, in cycles per pulse interval


def refine(
    dwells: Dwells, series: Series, planes: Floats, noise: Floats, settings: Settings,
    context: Context, kernel: Callable[..., None] = refine_dwells,
) -> Refined | None:  # fmt: skip
    """Overwrite `planes` where a gate is filtered or fitted.

    `noise[dwell, series]` is 0 if unknown, and `kernel` may be that of another device.

    The new planes are those from which pulse pair's formulas give the new estimates; their powers
    still include the noise. In alternate modes, call `clear_first_notch` once velocity is known.
    """
    plan = make_plan(series.mode, settings, context.hurry)
    if not (plan.detect or plan.fit):
        return None
    if series.prt_mode is PrtMode.IRREGULAR:
        context.note("The PRT has no usable pattern: clutter is not filtered.")
        return None
    count, _, gates = planes.shape
    flags = np.zeros((count, gates), FLAGS_DTYPE)
    results = np.full((RESULTS, count, gates), np.nan, np.float32)
    records = np.empty((gates, RECORD), np.float32)
    noise = read_only(np.where(noise > 0, noise, 0).astype(np.float32))
    for layout, members in find_layouts(dwells, series, settings).items():
        if layout.sampling.length < SHORTEST_SEGMENT:
            context.note("Dwells are too short for the clutter filter and the likelihood fit.")
            continue
        weather = weather_tables(layout.sampling)
        clutter = clutter_tables(layout.sampling, layout.delay, layout.widest, not plan.refill)
        tiles = make_rows(2, TILE, ROWS * layout.segments)
        kernel(
            np.array(members), _source(series, layout),
            noise, plan._replace(order=min(plan.order, clutter.highest)), weather, clutter,
            make_work(weather.half, layout.segments, clutter.highest), tiles,
            records, planes, results, flags,
        )  # fmt: skip
    return Refined(flags, results[:SPECTRUM_WIDTH], results[SPECTRUM_WIDTH])


def clear_first_notch(flags: NDArray[np.uint32], velocity: Floats, nyquist: Floats) -> None:
    """Where H and V alternate, only the final velocity tells the second notch from the first."""
    flags[~(abs(velocity) > nyquist[:, None] / 2)] &= ~np.uint32(Flag.SECOND_NOTCH)


def _source(series: Series, layout: Layout) -> Source:
    whole, real = (
        series.samples if series.samples.dtype == dtype else read_only(np.empty(0, dtype))
        for dtype in (np.int16, np.float32)
    )
    return Source(whole, real, series.rows, series.scale, np.array(layout.skips))


def make_plan(mode: Mode, settings: Settings, hurry: bool) -> Plan:
    clutter, estimator = settings.clutter, settings.moments.estimator
    cross_polar = mode in (Mode.LDR_H, Mode.LDR_V)
    one_series = cross_polar or mode in (Mode.SINGLE_H, Mode.SINGLE_V)
    order = clutter.regression_order if clutter.filter == "regression" else None
    wanted = any(name.removeprefix("SD_") in _FITTED_FIELDS for name in settings.needed_fields)
    return Plan(
        detect=clutter.mode != "off",
        filter_all=clutter.mode == "all",
        refill=clutter.filter == "likelihood",
        order=0 if order is None else max(order + 1, LOWEST_ORDER),
        fit=estimator != "pulse-pair" and wanted and not hurry,
        tested=estimator == "auto",
        channels=1 if one_series else 2,
        in_turns=takes_turns(mode),
        cross_polar=cross_polar,
    )


def widest_clutter(dwells: Dwells, settings: Settings) -> NDArray[np.float64]:
    """For each dwell, in cycles per pulse interval, on a coarse grid so that tables are shared."""
    radar, rays = dwells.info.stream.radar, dwells.rays
    width_hz = np.full(len(rays), 2 * settings.clutter.widest_m_s)
    width_hz /= radar.wavelength_m or USUAL_WAVELENGTH_M
    # Snow falls at 1 m/s with almost no width, so near the zenith it would pass for clutter.
    width_hz[abs(rays["elevation_deg"] - 90) < _ZENITH_DEG] *= _ZENITH_SHARE
    beamwidth_deg = radar.beamwidth_h_deg or radar.beamwidth_v_deg
    if beamwidth_deg:
        # Doviak and Zrnić (1993), equation C.23; the margin is for wind and uneven ground.
        turning = np.nan_to_num(abs(rays["scan_rate_deg_s"]), posinf=0) / beamwidth_deg
        if dwells.info.scan_mode is not ScanMode.RHI:
            turning = turning * abs(np.cos(np.radians(np.nan_to_num(rays["elevation_deg"]))))
        width_hz = np.maximum(width_hz, 1.5 * math.sqrt(math.log(2)) / math.pi * turning)
    cycles = np.clip(np.nan_to_num(width_hz * rays["prt_s"], nan=0.01), 1e-4, 0.04)
    return 0.01 * 1.1 ** np.round(np.log(cycles / 0.01) / math.log(1.1))


def find_layouts(dwells: Dwells, series: Series, settings: Settings) -> dict[Layout, list[int]]:
    alike = defaultdict(list)
    staggered = series.prt_mode is PrtMode.STAGGERED
    intervals = series.intervals_s.tolist() if staggered else [(1, 1)] * len(series.length)
    columns = (
        series.length.tolist(),
        series.pulse[:, :, :2].tolist(),
        intervals,
        widest_clutter(dwells, settings).tolist(),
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
