"""From series without their clutter modes to the covariances of the weather alone."""

import math
from typing import NamedTuple

from rtproc.kernels.series import HX, VX, H, V
from rtproc.kernels.simd import (
    ComplexLanes,
    Lanes,
    Mask,
    Scratch,
    any_lane,
    at_least,
    at_most,
    clip,
    conj,
    exp,
    full,
    gather,
    helper,
    inlined,
    item,
    phase,
    phasor,
    sqrt,
    square,
    to_complex,
    where,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.even_odd import polarimetry, read_even_odd, set_order, to_time_order
from rtproc.kernels.spectral.fit import Seen, Step
from rtproc.kernels.spectral.job import ROWS, Gates, Job, Work
from rtproc.kernels.spectral.model import spectral_extent, width_at, wrap_doppler
from rtproc.kernels.spectral.records import Filtered, Filtering
from rtproc.kernels.spectral.starts import clutter_covariance
from rtproc.kernels.spectral.tables import H_THEN_V, LONG_LAG, POWER, SHORT_LAG, V_THEN_H

_NEGLIGIBLE_CYCLES = 0.8  # width times lag, at which a Gaussian correlation is 3e-6


class Separation(NamedTuple):
    """Weather and clutter, fitted together."""

    seen: Seen
    step: Step
    has_weather: Mask
    is_ambiguous: Mask  # uneven samples fit another velocity nearly as well
    overlap: Lanes
    clutter_width: Lanes  # in units of the widest


class _Expected(NamedTuple):
    """What `_measure` gives on average for weather of power 1."""

    power: Lanes
    r1: ComplexLanes
    rhv: ComplexLanes  # these two only where H and V take turns
    rvh: ComplexLanes


@inlined
def _mean_product(series: Scratch, a: int, b: int, kind: int, job: Job) -> ComplexLanes:
    """Of the series `a` and `b`, in time order."""
    weights, shift, size = job.clutter.weights, job.clutter.shifts[kind], 2 * job.weather.half
    result = to_complex(0, 0)
    for row in range(0, len(series), ROWS):
        i, j = row + 2 * a, row + 2 * b
        for n in range(max(-shift, 0), size - max(shift, 0)):
            first = to_complex(series[i, n], -series[i + 1, n])
            later = to_complex(series[j, n + shift], series[j + 1, n + shift])
            result += first * later * item(weights, (kind, n))
    return result * (0.5 / job.segments)


@inlined
def _measure(x: Scratch, job: Job, work: Work) -> Filtered:
    """Noise included, and without the cross-polar powers."""
    series, none = work.components, to_complex(0, 0)
    is_uneven, sums = (
        job.weather.short < job.weather.long,
        polarimetry(x, 2 * job.weather.half, x, False),
    )
    to_time_order(x, job.weather.half, series)
    each = 1 / (2 * job.weather.half * job.segments)
    return Filtered(
        r0_h=sums.h * each,
        r0_v=sums.v * each,
        r1_h=_mean_product(series, H, H, SHORT_LAG, job),
        r1_v=_mean_product(series, V, V, SHORT_LAG, job),
        rhv=_mean_product(series, H, V, H_THEN_V, job) if job.plan.in_turns else sums.hv * each,
        rvh=_mean_product(series, V, H, V_THEN_H, job) if job.plan.in_turns else none,
        r1_long_h=_mean_product(series, H, H, LONG_LAG, job) if is_uneven else none,
        r1_long_v=_mean_product(series, V, V, LONG_LAG, job) if is_uneven else none,
        r0_vx=full(0),
        r0_hx=full(0),
    )


@inlined
def _correlation(lag: float, width: Lanes, doppler: Lanes) -> ComplexLanes:
    return phasor(doppler * lag) * exp(-2 * square(width * (math.pi * lag)))


@inlined
def _through(value: ComplexLanes, kind: int, k: int, order: Lanes, job: Job) -> ComplexLanes:
    """The share of a correlation at lag `k` in a filtered mean."""
    responses = job.clutter.responses
    real, imag = (
        gather(responses, (kind, 0, k, 0), order),
        gather(responses, (kind, 1, k, 0), order),
    )
    return to_complex(value.real * real, value.imag * imag)


@inlined
def _expect(seen: Seen, width: Lanes, doppler: Lanes, job: Job) -> _Expected:
    lags, power, k = job.clutter.lags, full(0), 0
    r1 = rhv = rvh = to_complex(0, 0)
    while k < len(lags) and any_lane(seen.active & (width * lags[k] <= _NEGLIGIBLE_CYCLES)):
        value = _correlation(float(lags[k]), width, doppler)
        value *= where(width * lags[k] <= _NEGLIGIBLE_CYCLES, 1, 0)
        power += _through(value, POWER, k, seen.order, job).real
        r1 += _through(value, SHORT_LAG, k, seen.order, job)
        if job.plan.in_turns:
            rhv += _through(value, H_THEN_V, k, seen.order, job)
            rvh += _through(value, V_THEN_H, k, seen.order, job)
        k += 1
    return _Expected(clip(power, 1e-4, 1), r1, rhv, rvh)


@inlined
def _rhv_in_turns(means: Filtered, model: _Expected, job: Job) -> ComplexLanes:
    """H* V as if H and V came together: the measured Ra and Rb, over those of the model."""
    modelled = sqrt(0.5 * (square(abs(model.rhv)) + square(abs(model.rvh)))) / model.power
    # These very samples may be more coherent than the model, at lag 1 as at the short lag.
    excess = abs(means.r1_h + means.r1_v) / (means.r0_h + means.r0_v) - abs(model.r1) / model.power
    excess /= square(job.weather.short * at_least(modelled, 0.5))
    limit = tuning.MAX_COHERENCE_CHANGE * modelled
    seen = modelled + clip(excess, -limit, limit)
    both = means.rhv * conj(model.rhv) + conj(means.rvh) * model.rvh
    return both * (1 / at_least(2 * model.power * modelled * seen, 1e-6))


@inlined
def _infill(means: Filtered, step: Step, expected: _Expected, job: Job) -> tuple[Filtered, Lanes]:
    """The covariances of the fitted spectrum, and by what its power rose.

    The power is what was measured, plus what the fit puts in the notch. H and V rise alike.
    """
    model, kept, weather = step.model, expected.power, job.weather
    width, lost = width_at(model.width_index, job), 1 - kept
    measured = means.r0_h + (means.r0_v if job.plan.channels == 2 else means.r0_h)
    # The likeliest power is low on average; this is the mean of a log-normal belief about it.
    variance = lost * at_most(step.power_variance / job.segments, tuning.MAX_INFILL_VARIANCE)
    hidden = lost * model.power * exp(0.5 * variance)
    gain = 1 + hidden / at_least(measured, tuning.MIN_MEASURED * kept * model.power)

    # Far from the notch the velocity is pulse pair's, which needs no spectrum to be Gaussian.
    off = phase((means.r1_h + means.r1_v) * conj(expected.r1)) / (2 * math.pi * weather.short)
    for _ in range(tuning.PULSE_PAIR_EXPONENT):
        off *= kept
    doppler = wrap_doppler(model.doppler, job) + off
    rhv, rvh = means.rhv * gain, means.rvh
    if job.plan.in_turns:
        together, one_pulse = (
            _rhv_in_turns(means, expected, job) * gain,
            _correlation(1.0, width, doppler),
        )
        rhv, rvh = together * one_pulse, conj(together) * one_pulse
    h, v = gain * means.r0_h, gain * means.r0_v
    short, long = (
        _correlation(weather.short, width, doppler),
        _correlation(weather.long, width, doppler),
    )
    return Filtered(
        h, v, short * h, short * v, rhv, rvh, long * h, long * v, full(0), full(0)
    ), gain


@inlined
def _cross_polar(
    gates: Gates, order: Lanes, gain: Lanes, job: Job, work: Work
) -> tuple[Lanes, Lanes]:
    """The powers of VX and HX, which lose the same modes and rise as the weather does."""
    if len(job.source.skips) <= VX:
        return full(0), full(0)
    size, noise, d = 2 * job.weather.half, job.batch.noise, gates.dwell
    read_even_odd(d, gates.numbers, (VX, HX), 1 / sqrt(gates.power), work.spare, job)
    set_order(work.spare, full(0), order, work.amounts, job)
    sums, passed = polarimetry(work.spare, size, work.gains, False), 1 - order / size
    each = gates.power / (size * job.segments)
    vx = noise[d, VX] + gain * (sums.h * each - passed * noise[d, VX])
    return vx, noise[d, HX] + gain * (sums.v * each - passed * noise[d, HX])


@helper
def restore_weather(
    gates: Gates, found: Separation, job: Job, work: Work
) -> tuple[Filtered, Filtering]:
    """`work.series` lack the clutter's modes."""
    plan, order, model, x = job.plan, found.seen.order, found.step.model, work.series
    noise_h, noise_v, size, scale = gates.noise_h, gates.noise_v, 2 * job.weather.half, gates.power
    if plan.cross_polar:  # the fit saw H twice
        x, noise_v = work.spare, job.batch.noise[gates.dwell, V] / scale
        read_even_odd(gates.dwell, gates.numbers, (H, V), 1 / sqrt(scale), x, job)
        set_order(x, full(0), order, work.amounts, job)
    left, clutter = _measure(x, job, work), clutter_covariance(order, job, work)
    width, doppler = width_at(model.width_index, job), wrap_doppler(model.doppler, job)
    expected, passed = _expect(found.seen, width, doppler, job), 1 - order / size

    # The white part is noise, and the clutter's phase noise.
    strength = clutter.h + (clutter.v if plan.channels == 2 else clutter.h)
    excess = model.noise - found.seen.noise
    share = where(
        (excess > 0) & (excess < tuning.PHASE_NOISE * strength) & plan.refill, excess / strength, 0
    )
    white_h, white_v = noise_h + share * clutter.h, noise_v + share * clutter.v
    at_short = gather(job.clutter.responses, (SHORT_LAG, 0, 0, 0), order)
    at_long = gather(job.clutter.responses, (LONG_LAG, 0, 0, 0), order)
    means = Filtered(
        left.r0_h - white_h * passed, left.r0_v - white_v * passed,
        left.r1_h - white_h * at_short, left.r1_v - white_v * at_short,
        left.rhv if plan.in_turns else left.rhv - clutter.hv * (share * passed), left.rvh,
        left.r1_long_h - white_h * at_long, left.r1_long_v - white_v * at_long, full(0), full(0),
    )  # fmt: skip

    # The coherence of what is left, less that which the filter itself gives to a white signal.
    power = left.r0_h + left.r0_v
    coherent = abs(left.r1_h + left.r1_v - at_short * power / passed)
    if plan.in_turns:
        coherent = at_least(coherent, abs(left.rhv) + abs(left.rvh))
    by_chance = tuning.WHITE_SIGMAS / sqrt((size - order) * job.segments)
    is_white = coherent / power < at_most(by_chance, tuning.MAX_WHITE_COHERENCE)
    is_phase_noise = is_white & (power < tuning.PHASE_NOISE * strength)
    is_hidden = (expected.power < tuning.MIN_KEPT) | (spectral_extent(model, job) < 1)
    is_weather = found.has_weather & (means.r0_h + means.r0_v > 0) & ~(is_phase_noise | is_hidden)
    refilled, gain = _infill(means, found.step, expected, job)
    means, gain = (
        where(is_weather & plan.refill, refilled, means),
        where(is_weather & plan.refill, gain, 1),
    )

    r0_vx, r0_hx = _cross_polar(gates, order, gain, job, work)
    filtered = Filtered(
        (means.r0_h + noise_h) * scale, (means.r0_v + noise_v) * scale,
        means.r1_h * scale, means.r1_v * scale, means.rhv * scale, means.rvh * scale,
        means.r1_long_h * scale, means.r1_long_v * scale, r0_vx, r0_hx,
    )  # fmt: skip
    floor_ratio = at_most((white_h + white_v) / (noise_h + noise_v), 1e9)
    return filtered, Filtering(
        order=order,
        clutter_h=clutter.h * scale,
        clutter_v=clutter.v * scale,
        clutter_hv=clutter.hv * scale,
        clutter_width=found.clutter_width,
        left_h=left.r0_h * scale / passed,
        left_v=left.r0_v * scale / passed,
        left_hv=left.rhv * (scale / passed),
        has_signal=found.has_weather,
        is_white=is_white,
        is_weather=is_weather,
        is_ambiguous=found.has_weather & found.is_ambiguous,
        fitted_power=model.power * scale,
        width=width,
        doppler=doppler,
        kept=expected.power,
        gain=gain,
        floor_ratio=where(noise_h + noise_v > 0, floor_ratio, 1),
        overlap=found.overlap,
        power_variance=found.step.power_variance,
        doppler_variance=found.step.doppler_variance,
    )
