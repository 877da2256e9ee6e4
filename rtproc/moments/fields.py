"""From the covariances of a batch to its fields, in one kernel that goes ray by ray.

A ray's planes stay in the cache from gating to standard errors, and the GIL is given up once.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import RAY_DTYPE, Dwells, Floats, Rays
from rtproc.model.stages import Context
from rtproc.moments import errors, estimators, staggered, turns
from rtproc.moments.errors import ECHO_ROWS, MARGIN, RANDOM_PHASE_DEG
from rtproc.moments.estimators import DEGREES, TURN, pair, power_db, read, signal
from rtproc.moments.gas import gas_curve
from rtproc.moments.gating import BLANK, BLANK_DOPPLER, BLANK_ROWS, BLANK_TOTAL, gate_ray, least_snr
from rtproc.moments.lanes import (
    WIDTH,
    Lanes,
    absolute,
    anywhere,
    at_most,
    exp,
    full,
    inlined,
    kernel,
    load,
    load_whole,
    magnitude,
    marked,
    part,
    prefetch,
    store,
    store_whole,
    where,
    wrapped,
)
from rtproc.moments.noise import Noise
from rtproc.moments.recipe import Recipe
from rtproc.moments.series import PEAK, POWER_H, POWER_V, VH, H, Series, V, read_only
from rtproc.moments.spectral.refine import Refined

_CODED, _AMBIGUOUS = int(Flag.PHASE_CODED), int(Flag.VELOCITY_AMBIGUOUS)
_NO_WIDTH = np.empty((0, 0), np.float32)
# The rows of `work` after those of the gating.
_LOSS_DB, _RHOHV, _UNFOLDED, _MISFIT, _WORK_ROWS = range(BLANK_ROWS, BLANK_ROWS + 5)


def make_rays(
    recipe: Recipe,
    dwells: Dwells,
    series: Series,
    planes: Floats,
    total: Floats,
    noise: Noise,
    refined: Refined | None,
    flags: NDArray[np.uint32],
    context: Context,
) -> Rays:
    """`total` holds POWER_H as it was before clutter was removed."""
    results = np.empty((len(recipe.names), *flags.shape), np.float32)
    headers = np.empty(len(flags), RAY_DTYPE)
    fitted = (refined.variance, refined.width) if refined else (errors.NO_VARIANCES, _NO_WIDTH)
    lacks_noise, left_folded = _make_rays(
        recipe.numbers, recipe.ranges, read_only(dwells.rays), series.length, planes, total,
        noise.level, noise.source, *fitted, flags, headers, results,
    )  # fmt: skip
    for note in recipe.notes:
        context.note(note)
    if lacks_noise:
        context.note(
            "The noise level is unknown in some rays: they have no SNR, and weak echo in them "
            "is biased. Set calibration.noise_h_dbm and calibration.noise_v_dbm."
        )
    if left_folded:
        context.note(
            "Velocity is not unfolded: the staggered intervals are not between 1:2 and 8:9."
        )
    fields = {"FLAGS": flags} | {name: results[k] for k, name in enumerate(recipe.names)}
    return Rays(dwells.info, headers, fields)


@kernel
def _make_rays(
    numbers: NDArray[np.void],
    ranges: Floats,
    dwells: NDArray[np.void],
    length: NDArray[np.int64],
    planes: Floats,
    total: Floats,
    noise: Floats,
    noise_source: NDArray[np.uint8],
    variances: Floats,
    fitted_width: Floats,
    flags: NDArray[np.uint32],
    headers: NDArray[np.void],
    results: Floats,
) -> tuple[bool, bool]:
    """Returns whether any ray lacks a noise level, and whether any staggered one stays folded."""
    recipe, row = numbers[0], (planes.shape[2] + 2 * MARGIN) // WIDTH * WIDTH + 2 * WIDTH
    work = np.zeros((_WORK_ROWS, row), np.float32)
    phases = np.zeros((turns.TURN_ROWS * (recipe.pulses_in_turn > 0), row), np.float32)
    echo = np.zeros((ECHO_ROWS * recipe.wants_errors, row), np.float32)
    lacks_noise = left_folded = False
    for ray in range(len(planes)):
        headers[ray] = dwells[ray]
        header, samples = headers[ray], length[ray]
        m_s_per_rad = recipe.m_per_rad / header.prt_s
        folds = staggered.usable_folds(header) if recipe.staggered else 0.0
        nyquist_m_s = np.nan if recipe.irregular else math.pi * abs(m_s_per_rad)
        header.nyquist_m_s, header.noise_source = nyquist_m_s * max(folds, 1), noise_source[ray]
        h_dbm, v_dbm = _dbm(noise[H, ray]), _dbm(noise[V, ray]) if recipe.has_two else np.nan
        header.noise_h_dbm, header.noise_v_dbm = (v_dbm, h_dbm) if recipe.sent_v else (h_dbm, v_dbm)
        lacks_noise |= noise[H, ray] == 0 or (recipe.has_two and noise[V, ray] == 0)
        left_folded |= recipe.staggered and recipe.VRADH >= 0 and not folds

        if not ray or header.elevation_deg != headers[ray - 1].elevation_deg:
            _path_loss(ranges, header.elevation_deg, recipe.gas_factor, work)
        gate_ray(planes, noise, ray, samples, recipe, flags, work)
        if recipe.pulses_in_turn and max(recipe.VRADH, recipe.PHIDP) >= 0:
            turns.phases_in_turns(planes, noise, ray, samples, recipe, phases)
        # Without the transmit phase, nothing that joins two pulses is known.
        uncohered = np.nan if flags[ray, 0] & _CODED else 0.0
        _add_powers(planes, total, noise, ray, samples, recipe, work, results)
        _add_width(planes, noise, ray, recipe, abs(m_s_per_rad), fitted_width, work, results)
        _add_phases(planes, noise, ray, recipe, m_s_per_rad, uncohered, phases, work, results)
        if recipe.lag_pulses == 2 and recipe.VRADH >= 0:
            _flag_off_track(phases, work, flags[ray])
        if folds and recipe.VRADH >= 0:
            staggered.unfold(
                planes, ray, recipe.pools_v, m_s_per_rad, folds, results[recipe.VRADH, ray],
                flags[ray], work[_UNFOLDED], work[_MISFIT],
            )  # fmt: skip
        _add_correlations(planes, noise, ray, samples, recipe, uncohered, variances, work, results)
        if recipe.wants_errors:
            # Staggered pulses act as a train at their mean interval.
            stretch = (1 + header.prt2_s / header.prt_s) / 2 if recipe.staggered else 1.0
            errors.describe_echo(
                planes, noise, ray, samples, recipe.pools_v, recipe.lag_pulses, stretch,
                fitted_width, uncohered, work[_RHOHV], work[BLANK], echo,
            )  # fmt: skip
            errors.standard_errors(
                echo, planes.shape[2], samples, recipe.pulses_in_turn, recipe.pools_v,
                m_s_per_rad / stretch, variances, ray,
            )  # fmt: skip
            _add_errors(echo, ray, recipe, results)
    return lacks_noise, left_folded


@inlined
def _dbm(level: float) -> float:
    return 10 * math.log10(np.float64(level)) if level > 0 else np.nan


@part
def _path_loss(ranges: Floats, elevation_deg: float, gas_factor: float, work: Floats) -> None:
    limit_db, reach_m = gas_curve(elevation_deg, gas_factor)
    for gate in range(0, ranges.shape[1], WIDTH):
        gas_db = limit_db * (1 - exp(load(ranges, (0, gate)) * (-1 / reach_m)))
        store_whole(work, (_LOSS_DB, gate), load(ranges, (1, gate)) + gas_db)


@inlined
def _put(results: Floats, field: int, ray: int, gate: int, value: Lanes) -> None:
    if field >= 0:
        prefetch(results, (field, ray + 1, gate))
        store(results, (field, ray, gate), value)


@part
def _add_powers(
    planes: Floats,
    total: Floats,
    noise: Floats,
    ray: int,
    samples: int,
    recipe: Any,
    work: Floats,
    results: Floats,
) -> None:
    noise_h, noise_v = noise[H, ray], noise[V, ray]
    noise_h_dbm, noise_v_dbm = _dbm(noise_h), _dbm(noise_v)
    for gate in range(0, planes.shape[2], WIDTH):
        blank, loss_db = load_whole(work, (BLANK, gate)), load_whole(work, (_LOSS_DB, gate))
        h_dbm = power_db(planes, ray, POWER_H, gate, noise_h) + blank
        v_dbm = power_db(planes, ray, POWER_V, gate, noise_v) + blank
        _put(results, recipe.SNRH, ray, gate, h_dbm - noise_h_dbm)
        _put(results, recipe.SNRV, ray, gate, v_dbm - noise_v_dbm)
        _put(results, recipe.DBZH, ray, gate, h_dbm + recipe.constant_h_db + loss_db)
        _put(results, recipe.DBZV, ray, gate, v_dbm + recipe.constant_v_db + loss_db)
        _put(results, recipe.ZDR, ray, gate, h_dbm - v_dbm + recipe.zdr_correction_db)
        if max(recipe.DBTH, recipe.CCORH) >= 0:
            total_dbm = power_db(total, ray, POWER_H, gate, noise_h)
            total_dbm += load_whole(work, (BLANK_TOTAL, gate))
            _put(results, recipe.DBTH, ray, gate, total_dbm + recipe.constant_h_db + loss_db)
            _put(results, recipe.CCORH, ray, gate, h_dbm - total_dbm)
    if recipe.LDR < 0:
        return
    plane, level = recipe.cross_plane, noise[recipe.cross_series, ray]
    least = least_snr(recipe, samples) * level
    for gate in range(0, planes.shape[2], WIDTH):
        ldr_db = power_db(planes, ray, plane, gate, level) + recipe.ldr_correction_db
        ldr_db -= power_db(planes, ray, POWER_H, gate, noise_h) + load_whole(work, (BLANK, gate))
        seen = signal(planes, ray, plane, gate, level) > least
        _put(results, recipe.LDR, ray, gate, where(seen, ldr_db, np.nan))


@part
def _add_width(
    planes: Floats, noise: Floats, ray: int, recipe: Any, m_s_per_rad: float, fitted: Floats,
    work: Floats, results: Floats,
) -> None:  # fmt: skip
    """`fitted` is in cycles a pulse, and NaN where pulse pair stands."""
    per_lag = m_s_per_rad / recipe.lag_pulses
    for gate in range(0, planes.shape[2] if recipe.WRADH >= 0 else 0, WIDTH):
        for plane in range(PEAK):  # this loop has time to spare for fetching the next ray
            prefetch(planes, (ray + 1, plane, gate))
        value = blank = load_whole(work, (BLANK_DOPPLER, gate))
        if anywhere(blank < 1):
            value = per_lag * estimators.width_rad(read(planes, noise, ray, gate), recipe.pools_v)
            if len(fitted):
                better = load(fitted, (ray, gate)) * (TURN * m_s_per_rad)
                value = where(better < np.inf, better, value)
        _put(results, recipe.WRADH, ray, gate, value + blank)


@part
def _add_phases(
    planes: Floats, noise: Floats, ray: int, recipe: Any, m_s_per_rad: float, uncohered: float,
    phases: Floats, work: Floats, results: Floats,
) -> None:  # fmt: skip
    for gate in range(0, planes.shape[2] if max(recipe.VRADH, recipe.PHIDP) >= 0 else 0, WIDTH):
        doppler = phidp = blank = load_whole(work, (BLANK, gate))
        if recipe.pulses_in_turn:
            doppler = load_whole(phases, (turns.DOPPLER, gate))
            phidp = wrapped(DEGREES * load_whole(phases, (turns.PHIDP, gate)), 360) + uncohered
        elif anywhere(blank < 1):
            means = read(planes, noise, ray, gate)
            doppler = estimators.doppler_rad(means, recipe.pools_v)
            phidp = estimators.phidp_deg(means, recipe.phidp_factor, recipe.system_phidp_deg)
        velocity = m_s_per_rad * doppler + load_whole(work, (BLANK_DOPPLER, gate))
        _put(results, recipe.VRADH, ray, gate, velocity)
        _put(results, recipe.PHIDP, ray, gate, phidp + blank)


@part
def _flag_off_track(phases: Floats, work: Floats, flags: NDArray[np.uint32]) -> None:
    for gate in range(0, len(flags), WIDTH):
        off_rad = absolute(load_whole(phases, (turns.OFF_TRACK, gate)))
        doubtful = off_rad + load_whole(work, (BLANK_DOPPLER, gate)) > turns.DOUBTFUL_RAD
        store(flags, gate, marked(load(flags, gate), _AMBIGUOUS, doubtful))


@part
def _add_correlations(
    planes: Floats, noise: Floats, ray: int, samples: int, recipe: Any, uncohered: float,
    variances: Floats, work: Floats, results: Floats,
) -> None:  # fmt: skip
    for gate in range(0, planes.shape[2], WIDTH):
        means, blank = read(planes, noise, ray, gate), load_whole(work, (BLANK, gate))
        _put(results, recipe.SQIH, ray, gate, estimators.quality_index(means) + blank + uncohered)
        if recipe.pulses_in_turn:
            vh = pair(planes, ray, VH, gate, means.unit)
            cross = estimators.cross_in_turns(means, vh, recipe.lag_pulses) + uncohered
        else:
            cross = magnitude(*means.hv)
        rhohv, limit = estimators.correlation(means, cross) + blank, full(1)
        store_whole(work, (_RHOHV, gate), rhohv)
        if len(variances):
            h, v = means.power_h / means.h - 1, means.power_v / means.v - 1
            limit = estimators.rhohv_limit(variances, ray, gate, h, v, samples)
        _put(results, recipe.RHOHV, ray, gate, at_most(rhohv, limit))


@part
def _add_errors(echo: Floats, ray: int, recipe: Any, results: Floats) -> None:
    """Each standard error, wherever its moment has a value."""
    moments = (recipe.DBZH, recipe.VRADH, recipe.ZDR, recipe.PHIDP, recipe.RHOHV)
    stated = (recipe.SD_DBZH, recipe.SD_VRADH, recipe.SD_ZDR, recipe.SD_PHIDP, recipe.SD_RHOHV)
    for k in range(len(moments)):
        for gate in range(0, results.shape[2] if stated[k] >= 0 else 0, WIDTH):
            error = load_whole(echo, (errors.FIRST_ERROR + k, gate))
            if stated[k] == recipe.SD_PHIDP and not recipe.pools_v:
                error = at_most(2 * error, RANDOM_PHASE_DEG)
            _put(results, stated[k], ray, gate, error + 0 * load(results, (moments[k], ray, gate)))
