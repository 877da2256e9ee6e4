"""ZDR, PHIDP and RHOHV from a gate's fitted spectrum, and the test of that fit.

The test is Hausman's (1978). Pulse pair is right on average for any spectrum, so where the model
holds it differs from the fit only by chance. The differences are judged gate by gate, and summed
along the ray, where a flaw too small to show in one gate adds up.
"""

import math

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats
from rtproc.moments.lanes import WIDTH, absolute, at_least, at_most, full, where
from rtproc.moments.series import HV, LAG_V, LONG_V, POWER_H, POWER_V
from rtproc.moments.spectral.filtered import (
    NOISE_NOISE,
    SIGNAL_NOISE,
    SIGNAL_SIGNAL,
    SPECTRUM_WIDTH,
    doppler_variance,
)
from rtproc.moments.spectral.fit import Model, Step, width_at, wrapped
from rtproc.moments.spectral.folded import ROWS, Work, polarimetry
from rtproc.moments.spectral.tables import VALUE, WeatherTables
from rtproc.moments.spectral.vectors import get, inlined, lane, part, phase, put, total

# A gate's record: one vector of differences in standard errors, whose last lane is 1 if the gate
# was fitted, then the estimates.
D_ZDR, D_PHIDP, D_DOPPLER, D_POWER = range(4)
FITTED = 7
RATIO, CROSS_REAL, CROSS_IMAG, FIT_WIDTH, FIT_AA, FIT_AN, FIT_NN = range(8, 15)
FIT_COLUMNS = 16

NEIGHBOURS = 16  # gates on each side
GATE_LIMIT, RAY_LIMIT = 4.0, 3.0  # standard errors
LEAST_RHOHV = 0.4  # below this, nothing ties the shapes of the H and V spectra together
_LIKELIHOOD = int(Flag.LIKELIHOOD)


@inlined
def _log_ratio(a: float, b: float) -> float:
    """To second order, which is enough for a test."""
    return 2 * (a - b) / (a + b)


@inlined
def record_fit(
    x: Floats,
    plain: tuple[float, float, complex],
    guess: Model,
    step: Step,
    noise_h: float,
    noise_v: float,
    channels: int,
    together: bool,
    weather: WeatherTables,
    work: Work,
    records: Floats,
    gate: int,
) -> None:
    """Right after `step` was taken. `plain` holds the mean |H|², |V|² and H* V, less noise."""
    model, half, segments = step.model, weather.half, len(x) // ROWS
    hh, vv, hv = plain
    if not (hh > 0 and vv > 0):
        return
    samples = 2 * half * segments
    rho2 = min((hv.real**2 + hv.imag**2) / (hh * vv), 1.0) if together else 0.0
    # Each component is weighted by what it knows of PHIDP, s²/((s + 1)² - ρ² s²) at SNR s.
    snr, spoilt = model.power / step.unit, max(1 - rho2, 0.01)
    sums = signals = aa = an = nn = squares = full(0)
    for parity in range(2):
        for k in range(0, step.formed, WIDTH):
            value = get(weather.values, (step.place, VALUE, parity, k))
            s = snr * value
            weight = s / (1 + s * (2 + spoilt * s))
            put(work.gains, (1, parity, k), weight)
            signal = weight * value
            sums, signals, squares = sums + weight, signals + signal, squares + value * value
            aa, an, nn = aa + signal * signal, an + signal * weight, nn + weight * weight
    fit_h, fit_v, fit_hv = polarimetry(work.components, work.gains, step.formed)
    unknown = 0.5 * (guess.noise - noise_h - noise_v)  # unstated noise, which the weights favour
    fit_h -= segments * total(sums) * (noise_h + unknown)
    fit_v -= segments * total(sums) * (noise_v + unknown)
    if not (fit_h > 0 and fit_v > 0):
        return
    norm = 1 / (segments * total(signals) ** 2)
    fit_aa, fit_an, fit_nn = total(aa) * norm, total(an) * norm, total(nn) * norm
    plain_aa, width = total(squares) / (2 * half * samples), width_at(weather, model.place)
    inverse_h, inverse_v = noise_h / hh, noise_v / vv
    record = records[gate]
    record[FITTED], record[FIT_WIDTH] = 1, width

    if together:
        record[RATIO] = fit_v / fit_h
        record[CROSS_REAL], record[CROSS_IMAG] = fit_hv.real / fit_h, fit_hv.imag / fit_h
        # The weights are a step short of the best, which costs this much in simulation.
        record[FIT_AA] = fit_aa * (1 + 0.04 * min(step.length, 10.0) + 0.05 * (segments > 1))
        record[FIT_AN], record[FIT_NN] = fit_an, fit_nn
        # The variance of a difference is the difference of the variances.
        more_aa, more_an, more_nn = plain_aa - fit_aa, 1 / samples - fit_an, 1 / samples - fit_nn
        fit_rho2 = (fit_hv.real**2 + fit_hv.imag**2) / (fit_h * fit_v)
        loss = max(1 - fit_rho2, 1 - rho2, 1e-4)
        both = inverse_h + inverse_v
        least = 0.05 * (plain_aa * loss + both / samples)
        spread = max(more_aa * loss + more_an * both + more_nn * both**2 / 4, least)
        record[D_ZDR] = _log_ratio(fit_v * hh, fit_h * vv) / math.sqrt(
            2 * spread + more_nn * both**2 / 4 * (more_nn > 0)
        )
        record[D_PHIDP] = phase(fit_hv * hv.conjugate()) * math.sqrt(2 * rho2 / spread)
    inverse = guess.noise / (hh + vv)
    an, nn = inverse / (samples * channels), inverse**2 / (samples * channels)
    variance = doppler_variance(weather.short, width + 0.2 * weather.offset, plain_aa, an, nn)
    variance *= 0.5
    record[D_DOPPLER] = wrapped(weather, model.doppler - guess.doppler) / math.sqrt(variance)
    share = 0.9 if weather.aliases > 1 else 0.3  # of the variance; staggered fits stray further
    record[D_POWER] = _log_ratio(model.power, hh + vv) / math.sqrt(share * plain_aa + nn)


@part
def apply_fits(
    records: Floats,
    tested: bool,
    together: bool,
    noise_h: float,
    noise_v: float,
    planes: Floats,
    results: Floats,
    flags: Floats,
) -> None:
    """Put the fits of one ray that pass the test into its planes. H's power stays pulse pair's."""
    gates = len(flags)
    window = full(0)
    for gate in range(-NEIGHBOURS, gates):
        entering, leaving = gate + NEIGHBOURS, gate - NEIGHBOURS - 1
        if entering < gates:
            window += at_most(at_least(get(records, (entering, 0)), -GATE_LIMIT), GATE_LIMIT)
        if leaving >= 0:
            window -= at_most(at_least(get(records, (leaving, 0)), -GATE_LIMIT), GATE_LIMIT)
        if gate < 0 or not records[gate, FITTED]:
            continue
        record = records[gate]
        if tested:
            limit = RAY_LIMIT * math.sqrt(lane(window, FITTED))
            own = get(records, (gate, 0))
            passes = (absolute(own) < GATE_LIMIT) & (absolute(window) < limit)
            judged = where(passes, 0, 1)
            if total(judged) > lane(judged, FITTED):
                continue
        signal = planes[POWER_H, gate] - noise_h
        if not signal > 0:
            continue
        before = planes[POWER_V, gate] - noise_v
        if tested and together:
            real, imag = planes[HV, gate] / signal, planes[HV + 1, gate] / signal
            if real * real + imag * imag < LEAST_RHOHV**2 * before / signal:
                continue
        flags[gate] |= _LIKELIHOOD
        results[SPECTRUM_WIDTH, gate] = record[FIT_WIDTH]
        if together:
            change = signal * record[RATIO] / before if before > 0 else 1.0
            for plane in (LAG_V, LAG_V + 1, LONG_V, LONG_V + 1):  # so that V keeps its coherence
                planes[plane, gate] *= change
            planes[POWER_V, gate] = noise_v + signal * record[RATIO]
            planes[HV, gate] = signal * record[CROSS_REAL]
            planes[HV + 1, gate] = signal * record[CROSS_IMAG]
            results[SIGNAL_SIGNAL, gate] = record[FIT_AA]
            results[SIGNAL_NOISE, gate], results[NOISE_NOISE, gate] = record[FIT_AN], record[FIT_NN]
