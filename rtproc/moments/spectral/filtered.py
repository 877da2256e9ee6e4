"""From a gate's series without their clutter modes to the covariances of its weather alone."""

import cmath
import math

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats
from rtproc.moments.lanes import WIDTH, exp, full, load_whole
from rtproc.moments.series import HV, LAG_H, LONG_H, POWER_H, POWER_V, VH
from rtproc.moments.spectral.clutter import Separation, detectable, is_clutter_like
from rtproc.moments.spectral.fit import width_at, wrapped
from rtproc.moments.spectral.folded import ROWS, Plan, Work, unfold
from rtproc.moments.spectral.starts import PHASE_NOISE, clutter_covariance
from rtproc.moments.spectral.tables import (
    H_THEN_V,
    KINDS,
    LONG_LAG,
    POWER,
    SHORT_LAG,
    V_THEN_H,
    ClutterTables,
    WeatherTables,
)
from rtproc.moments.spectral.vectors import clip, cos_sin, get, inlined, part, phase, total

# The rows of `Refined.variance`, then the width.
POWER_VARIANCE, DOPPLER_VARIANCE, SIGNAL_SIGNAL, SIGNAL_NOISE, NOISE_NOISE, SPECTRUM_WIDTH = range(
    6
)
RESULTS = 6

LEAST_KEPT = (
    0.02  # weather that leaves less than this outside the notch cannot be told from clutter
)
IN_NOTCH = 0.7

_MODEL = 2
_FILTERED, _ONLY = int(Flag.CLUTTER_FILTERED), int(Flag.CLUTTER_ONLY)
_SECOND, _AMBIGUOUS = int(Flag.SECOND_NOTCH), int(Flag.VELOCITY_AMBIGUOUS)


@part
def measure(x: Floats, half: int, clutter: ClutterTables, work: Work) -> None:
    """Into `work.means`: H's covariances and those of H with V, then V's."""
    means, series = work.means, work.series
    means[:] = 0
    for row in range(0, len(x), ROWS):
        unfold(x, row, half, series)
        for kind in range(KINDS):
            crossed = kind >= H_THEN_V
            later = WIDTH + clutter.shifts[kind]
            for s in range(0 if not clutter.counts[kind] else 1 if crossed else 2):
                a, b = (kind - H_THEN_V, V_THEN_H - kind) if crossed else (s, s)
                real = imag = full(0)
                for n in range(0, 2 * half, WIDTH):
                    weight = get(clutter.weights, (kind, n))
                    ai, aq = get(series, (2 * a, WIDTH + n)), get(series, (2 * a + 1, WIDTH + n))
                    bi, bq = get(series, (2 * b, later + n)), get(series, (2 * b + 1, later + n))
                    real += weight * (ai * bi + aq * bq)
                    imag += weight * (ai * bq - aq * bi)
                means[s, kind] += complex(total(real), total(imag)) * (0.5 * ROWS / len(x))


@part
def expect(order: int, width: float, doppler: float, clutter: ClutterTables, work: Work) -> None:
    """Into `work.means`: what `measure` gives on average for weather of unit power."""
    lags, responses, means = clutter.lags, clutter.responses, work.means
    means[_MODEL] = 0
    for k in range(0, len(lags), WIDTH):
        if lags[k] * width > 0.8:
            break
        lag = load_whole(lags, k)
        size = exp(lag * lag * (-2 * (math.pi * width) ** 2))
        cos, sin = cos_sin(lag * doppler)
        for kind in range(KINDS):
            if clutter.counts[kind]:
                means[_MODEL, kind] += complex(
                    total(size * cos * load_whole(responses, (order, kind, 0, k))),
                    total(size * sin * load_whole(responses, (order, kind, 1, k))),
                )


@inlined
def _correlation(lag: float, width: float, doppler: float) -> complex:
    return cmath.rect(math.exp(-2 * (math.pi * width * lag) ** 2), 2 * math.pi * doppler * lag)


@inlined
def _write(planes: Floats, plane: int, gate: int, value: complex) -> None:
    planes[plane, gate], planes[plane + 1, gate] = value.real, value.imag


@inlined
def doppler_variance(lag: float, width: float, aa: float, an: float, nn: float) -> float:
    """Of pulse pair, in cycles, from its three terms; Doviak and Zrnić (1993), equation 6.21."""
    square = max(math.exp(-((2 * math.pi * width * lag) ** 2)), 1e-3)
    terms = aa * (1 - square) + 2 * an * (1 - square * square) + nn
    return terms / (2 * square * (2 * math.pi * lag) ** 2)


@part
def write_weather(
    found: Separation,
    rows: int,
    plan: Plan,
    noise_h: float,
    noise_v: float,
    unit: float,
    weather: WeatherTables,
    clutter: ClutterTables,
    work: Work,
    planes: Floats,
    results: Floats,
    gate: int,
) -> tuple[int, float]:
    """After `measure`: the gate's planes, times `unit`, and `results`.

    With `refill`, they are those of the fitted spectrum, whose power is what was measured plus what
    the fit puts in the notch. H and V are scaled alike. Returns the flags, and that scale.
    """
    channels, in_turns, refill = plan.channels, plan.in_turns, plan.refill
    order, step, means = found.order, found.step, work.means
    model, half, segments = step.model, weather.half, rows // ROWS
    width, doppler = width_at(weather, model.place), wrapped(weather, model.doppler)
    expect(order, width, doppler, clutter, work)
    kept = clip(means[_MODEL, POWER].real, 1e-4, 1.0)

    # The white part: noise, and the clutter's phase noise.
    white_h, white_v, white_hv = noise_h, noise_v, 0j
    clutter_h, clutter_v, clutter_hv = clutter_covariance(order, rows, half, work)
    # The fit saw H and V, or H twice.
    strength = clutter_h + (clutter_v if channels == 2 else clutter_h)
    level = noise_h + (noise_v if channels == 2 else noise_h)
    floor = model.noise - level
    if refill and 0 < floor < PHASE_NOISE * strength:
        share = floor / strength
        white_h, white_v = white_h + share * clutter_h, white_v + share * clutter_v
        white_hv = 0j if in_turns else share * clutter_hv
    passed = 1 - order / (2 * half)
    power = means[0, POWER].real + means[1, POWER].real
    coherence = 0.0
    for kind in range(KINDS):
        through = clutter.responses[order, kind, 0, 0]
        if kind == SHORT_LAG:
            coherence = abs(means[0, kind] + means[1, kind] - through * power / passed) / power
        if kind < H_THEN_V:
            means[0, kind] -= white_h * through
            means[1, kind] -= white_v * through
    means[0, H_THEN_V] -= white_hv * passed
    hh, vv = means[0, POWER].real, means[1, POWER].real
    lag_h, lag_v, hv, vh = (
        means[0, SHORT_LAG],
        means[1, SHORT_LAG],
        means[0, H_THEN_V],
        means[0, V_THEN_H],
    )
    long_h, long_v = means[0, LONG_LAG], means[1, LONG_LAG]
    if in_turns:
        coherence = max(coherence, (abs(hv) + abs(vh)) / power)

    samples = (2 * half - order) * segments
    flags = _FILTERED | (_AMBIGUOUS if found.has_weather and found.is_ambiguous else 0)
    is_white = coherence < min(2.5 / math.sqrt(samples), 0.45) and power < PHASE_NOISE * strength
    is_hidden = kept < LEAST_KEPT or is_clutter_like(model, weather, clutter.widest)
    if not found.has_weather or is_white or is_hidden or not hh + vv > 0:
        stands_out = strength * 2 * half > order * detectable(
            noise_h + noise_v, order * segments / 4
        )
        flags |= _ONLY if stands_out else 0
        refill = False
    elif kept < IN_NOTCH and (weather.short > 1 or abs(doppler) * (1 + weather.long) > 0.5):
        flags |= _SECOND

    gain, lost = 1.0, 0.0
    if refill:
        lost = 1 - kept
        measured = hh + (vv if channels == 2 else hh)
        # The likeliest power is low on average; this is the mean of a log-normal belief about it.
        doubt = lost * min(step.power_variance / segments, 0.3)
        hidden = lost * model.power * math.exp(0.5 * doubt)
        gain = 1 + hidden / max(measured, 0.3 * kept * model.power)
        expected = means[_MODEL, SHORT_LAG]
        # Far from the notch this is pulse pair, which needs no spectrum to be Gaussian.
        trust = kept**8 / (2 * math.pi * weather.short)
        doppler += trust * phase((lag_h + lag_v) * expected.conjugate())
        if in_turns:
            forth, back = means[_MODEL, H_THEN_V], means[_MODEL, V_THEN_H]
            one = math.sqrt(0.5 * (abs(forth) ** 2 + abs(back) ** 2)) / kept
            # These very samples may be more coherent than the model, at lag 1 as at the short lag.
            surplus = abs(lag_h + lag_v) / (hh + vv) - abs(expected) / kept
            seen = one + clip(
                surplus / (weather.short**2 * max(one, 0.5) ** 2), -0.2 * one, 0.2 * one
            )
            amplitude = (hv * forth.conjugate() + vh.conjugate() * back) * (
                gain / max(2 * kept * one * seen, 1e-6)
            )
            hv = amplitude * _correlation(1, width, doppler)
            vh = amplitude.conjugate() * _correlation(1, width, doppler)
        else:
            hv *= gain
        hh, vv = hh * gain, vv * gain
        at_short = _correlation(weather.short, width, doppler)
        at_long = _correlation(weather.long, width, doppler)
        lag_h, lag_v, long_h, long_v = hh * at_short, vv * at_short, hh * at_long, vv * at_long
        results[SPECTRUM_WIDTH, gate] = width

    planes[POWER_H, gate], planes[POWER_V, gate] = (hh + noise_h) * unit, (vv + noise_v) * unit
    for plane, value in (
        (LAG_H, lag_h), (LAG_H + 2, lag_v), (LONG_H, long_h), (LONG_H + 2, long_v),
        (HV, hv), (VH, vh)
    ):  # fmt: skip
        _write(planes, plane, gate, value * unit)

    if found.has_weather and hh + vv > 0:
        count, raised = 2 * half * segments, (white_h + white_v) / max(noise_h + noise_v, 1e-30)
        raised = min(raised, 1e9) if noise_h + noise_v > 0 else 1.0
        aa = clip(found.overlap / (2 * half * kept) ** 2, 0.5 / half, 1.0) / segments
        an, nn = raised * gain / count, raised**2 * gain**2 * passed / count
        results[SIGNAL_SIGNAL, gate], results[SIGNAL_NOISE, gate] = aa, an
        results[NOISE_NOISE, gate] = nn
        inverse = (noise_h + noise_v) / (hh + vv)
        an, nn = an * inverse, nn * inverse**2
        plain = doppler_variance(weather.short, width, aa, an / channels, nn / channels)
        # In and beside the notch the fit scatters more than its information says, as simulated.
        fitted = step.power_variance * (1 + 0.6 * lost) / segments
        results[POWER_VARIANCE, gate] = (1 - lost) * (aa + 2 * an + nn) + lost * fitted
        beside = min(abs(doppler) / (2 * width + 1e-9), 1.0)
        fitted = step.doppler_variance * (1 + 1.2 * kept * beside) / segments
        plain *= 1.4 if weather.aliases > 1 else 1.0  # it has half the pairs
        weight = kept**8 if refill else 1.0
        results[DOPPLER_VARIANCE, gate] = (2 * math.pi) ** 2 * (fitted + weight * (plain - fitted))
    return flags, gain
