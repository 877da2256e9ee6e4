"""From covariances to moments: the formulas, which exist once for all estimators and devices.

B91 is Bringi et al. (1991) and DZ98 is Doviak and Zrnić (1998). Each function gives `[ray, gate]`
arrays. `noise` is `[series, ray]`, with 0 for unknown. `blank` is added to the result: it is NaN
at removed gates and 0 elsewhere. Doppler phases are in radians a pulse.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Floats
from rtproc.moments.lanes import (
    WIDTH,
    Lanes,
    absolute,
    angle,
    at_least,
    at_most,
    exp,
    full,
    inlined,
    kernel,
    load,
    log,
    magnitude,
    rounded,
    sqrt,
    store,
    where,
    wrapped,
)
from rtproc.moments.series import HV, LAG_H, LAG_V, LONG_H, LONG_V, POWER_H, POWER_V, VH, H, V

DB = 10 / math.log(10)
DEGREES = 180 / math.pi
TURN = 2 * math.pi

# Alternate ΦDP starts within 90° of this: a little above the system phase (DZ98 III.3.1).
_START_RAD = math.radians(15)
_SMOOTH_RAD = math.radians(25)  # from gate to gate, in echo that ΦDP is followed through
_RHOHV_CEILING = 1.05
_FAINT_V = 8.0  # 9 dB


@inlined
def unit(planes: Floats, ray: int, gate: int) -> Lanes:
    """Covariances are multiplied by this, so that their squares stay within float32."""
    return 1 / (load(planes, (ray, POWER_H, gate)) + load(planes, (ray, POWER_V, gate)))


@inlined
def signal(planes: Floats, ray: int, plane: int, gate: int, noise: float) -> Lanes:
    return load(planes, (ray, plane, gate)) - noise


@inlined
def pair(planes: Floats, ray: int, plane: int, gate: int, scale: Lanes) -> tuple[Lanes, Lanes]:
    return load(planes, (ray, plane, gate)) * scale, load(planes, (ray, plane + 1, gate)) * scale


@inlined
def pooled(
    planes: Floats, ray: int, h: int, v: int, gate: int, scale: Lanes, use_v: float
) -> tuple[Lanes, Lanes]:
    """The sum of the H and V lag covariances, which wins back 1.5 dB (DZ98 III.47)."""
    h_real, h_imag = pair(planes, ray, h, gate, scale)
    if not use_v:
        return h_real, h_imag
    v_real, v_imag = pair(planes, ray, v, gate, scale)
    return h_real + v_real, h_imag + v_imag


@inlined
def lag_correlation2(planes: Floats, noise: Floats, ray: int, gate: int, use_v: float) -> Lanes:
    """|ρ|² of the signal at the series' own spacing; NaN where there is no signal."""
    power = signal(planes, ray, POWER_H, gate, noise[H, ray])
    if use_v:
        power += signal(planes, ray, POWER_V, gate, noise[V, ray])
    real, imag = pooled(planes, ray, LAG_H, LAG_V, gate, 1 / power, use_v)
    return where(power > 0, real * real + imag * imag, np.nan)


@kernel
def snr_db(planes: Floats, plane: int, noise: Floats, blank: Floats) -> Floats:
    """`noise` is `[ray]`. A ray whose noise is unknown has no SNR."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        per_noise = 1 / noise[ray] if noise[ray] > 0 else np.nan
        for gate in range(0, blank.shape[1], WIDTH):
            value = DB * log(signal(planes, ray, plane, gate, noise[ray]) * per_noise)
            store(result, (ray, gate), value + load(blank, (ray, gate)))
    return result


@kernel
def reflectivity(
    planes: Floats, plane: int, noise: Floats, constant_db: float, loss_db: Floats, blank: Floats
) -> Floats:
    """The radar equation. `noise` is `[ray]`, and `loss_db` is from `path_loss_db`."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            value = DB * log(signal(planes, ray, plane, gate, noise[ray])) + constant_db
            store(
                result, (ray, gate), value + load(loss_db, (ray, gate)) + load(blank, (ray, gate))
            )
    return result


@kernel
def path_loss_db(
    first_m: float, spacing_m: float, gates: int, limit_db: Floats, reach_m: Floats
) -> Floats:
    """Spreading since 1 km and the gas attenuation of `gas.gas_curve`; NaN at ranges up to 0."""
    result = np.empty((len(limit_db), gates), np.float32)
    range_m, spreading_db = np.empty(gates, np.float32), np.empty(gates, np.float32)
    for gate in range(gates):
        range_m[gate] = first_m + gate * spacing_m
    for gate in range(0, gates, WIDTH):
        store(spreading_db, gate, 2 * DB * log(load(range_m, gate) / 1000))
    for ray in range(len(result)):
        same = ray > 0 and limit_db[ray] == limit_db[ray - 1] and reach_m[ray] == reach_m[ray - 1]
        for gate in range(0, gates, WIDTH):
            if same:
                loss_db = load(result, (ray - 1, gate))
            else:
                gas_db = limit_db[ray] * (1 - exp(load(range_m, gate) * (-1 / reach_m[ray])))
                loss_db = load(spreading_db, gate) + gas_db
            store(result, (ray, gate), loss_db)
    return result


@kernel
def clutter_correction_db(planes: Floats, total: Floats, noise: Floats, blank: Floats) -> Floats:
    """The H signal over what it was in `total`, before clutter was removed."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            after = signal(planes, ray, POWER_H, gate, noise[H, ray])
            value = DB * log(after / signal(total, ray, POWER_H, gate, noise[H, ray]))
            store(result, (ray, gate), where(after > 0, value, np.nan) + load(blank, (ray, gate)))
    return result


@kernel
def ratio_db(
    planes: Floats,
    over: int,
    over_noise: Floats,
    least_snr: Floats,
    under: int,
    under_noise: Floats,
    correction_db: float,
    blank: Floats,
) -> Floats:
    """ZDR (B91 8c) or LDR, of noise-free powers. The upper one must exceed `least_snr[ray]`."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            upper = signal(planes, ray, over, gate, over_noise[ray])
            lower = signal(planes, ray, under, gate, under_noise[ray])
            seen = (upper > least_snr[ray] * over_noise[ray]) & (lower > 0)
            value = where(seen, DB * log(upper / lower) + correction_db, np.nan)
            store(result, (ray, gate), value + load(blank, (ray, gate)))
    return result


@kernel
def quality_index(planes: Floats, blank: Floats) -> Floats:
    """SQI: |R(1)| / R(0) of the H series, noise included."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            real, imag = pair(planes, ray, LAG_H, gate, 1 / load(planes, (ray, POWER_H, gate)))
            store(result, (ray, gate), at_most(magnitude(real, imag), 1) + load(blank, (ray, gate)))
    return result


@inlined
def _width_rad(planes: Floats, ray: int, lag: int, gate: int, power: Lanes) -> Lanes:
    """Of a Gaussian spectrum, over the series' spacing: sqrt(2 ln(S / |R|))."""
    real, imag = pair(planes, ray, lag, gate, 1 / power)
    return sqrt(at_least(0 - log(real * real + imag * imag), 0))


@kernel
def width(
    planes: Floats, noise: Floats, use_v: float, m_s_per_rad: Floats, blank: Floats
) -> Floats:
    """The mean of the H and V widths, or that of H where V is far weaker."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            h = signal(planes, ray, POWER_H, gate, noise[H, ray])
            value = where(h > 0, _width_rad(planes, ray, LAG_H, gate, h), np.nan)
            if use_v:
                v = signal(planes, ray, POWER_V, gate, noise[V, ray])
                other = _width_rad(planes, ray, LAG_V, gate, v)
                value = where(v * _FAINT_V > h, (value + other) * 0.5, value)
            store(result, (ray, gate), abs(m_s_per_rad[ray]) * value + load(blank, (ray, gate)))
    return result


@kernel
def velocity(planes: Floats, use_v: float, m_s_per_rad: Floats, blank: Floats) -> Floats:
    """Pulse pair: arg R(1)."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            real, imag = pooled(planes, ray, LAG_H, LAG_V, gate, 1.0, use_v)
            value = m_s_per_rad[ray] * angle(real, imag)
            store(result, (ray, gate), value + load(blank, (ray, gate)))
    return result


@kernel
def staggered_velocity(
    planes: Floats, use_v: float, m_s_per_rad: Floats, folds: Floats, blank: Floats
) -> tuple[Floats, Floats]:
    """The velocity, and by what share of a turn the two phases disagree with it.

    The phases over the two intervals differ by that over T2 - T1, which is unambiguous but
    noisy. It only chooses the fold; the velocity is the phase over T1 + T2. `folds` is
    T1 / (T2 - T1), and `m_s_per_rad` is for T1.
    """
    result, misfit = np.empty_like(blank), np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            short = angle(*pooled(planes, ray, LAG_H, LAG_V, gate, 1.0, use_v))
            long = angle(*pooled(planes, ray, LONG_H, LONG_V, gate, 1.0, use_v))
            difference = wrapped(long - short, TURN)
            turns = (folds[ray] * difference - short) * (1 / TURN)
            short += TURN * rounded(turns)
            phase = wrapped((2 * short + difference) * (1 / (2 * folds[ray] + 1)), TURN)
            value = m_s_per_rad[ray] * folds[ray] * phase
            store(result, (ray, gate), value + load(blank, (ray, gate)))
            store(misfit, (ray, gate), absolute(turns - rounded(turns)) + load(blank, (ray, gate)))
    return result, misfit


@kernel
def direct_phidp(planes: Floats, factor: float, system_deg: float, blank: Floats) -> Floats:
    """`factor` times arg(H* V), less the system phase."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            phidp_deg = factor * DEGREES * angle(*pair(planes, ray, HV, gate, 1.0)) - system_deg
            store(result, (ray, gate), wrapped(phidp_deg, 360) + load(blank, (ray, gate)))
    return result


@kernel
def correlation(
    planes: Floats, noise: Floats, lag_pulses: int, turns: bool, blank: Floats
) -> Floats:
    """ρhv(0), not yet limited. Where H and V take turns it is B91 12, with noise-free powers."""
    result = np.empty_like(blank)
    for ray in range(len(blank)):
        for gate in range(0, blank.shape[1], WIDTH):
            scale = unit(planes, ray, gate)
            h = signal(planes, ray, POWER_H, gate, noise[H, ray]) * scale
            v = signal(planes, ray, POWER_V, gate, noise[V, ray]) * scale
            cross = magnitude(*pair(planes, ray, HV, gate, scale))
            if turns:
                one_pulse = sqrt(lag_correlation2(planes, noise, ray, gate, 1.0))
                if lag_pulses == 2:
                    one_pulse = sqrt(sqrt(one_pulse))
                cross = (cross + magnitude(*pair(planes, ray, VH, gate, scale))) / (2 * one_pulse)
            value = where((h > 0) & (v > 0), cross / sqrt(h * v), np.nan)
            store(result, (ray, gate), value + load(blank, (ray, gate)))
    return result


@inlined
def rhohv_limit(variances: Floats, ray: int, gate: int, h: Lanes, v: Lanes, samples: int) -> Lanes:
    """1, or at gates of the spectral estimators 1 plus the scatter from noise, up to 1.05.

    Cutting off the upper half of a wide scatter makes the mean too low. Pulse pair scatters so
    widely in weak echo that the cut still lowers its error. `h` and `v` are 1/SNR.
    """
    if not len(variances):
        return full(1)
    limit = at_most(1 + (h + v) * (0.5 / math.sqrt(samples)), _RHOHV_CEILING)
    return where(load(variances, (4, ray, gate)) > 0, limit, 1)


@kernel
def limited_correlation(
    rhohv: Floats, planes: Floats, noise: Floats, length: NDArray[np.int64], variances: Floats
) -> Floats:
    result = np.empty_like(rhohv)
    for ray in range(len(rhohv)):
        for gate in range(0, rhohv.shape[1], WIDTH):
            h = noise[H, ray] / signal(planes, ray, POWER_H, gate, noise[H, ray])
            v = noise[V, ray] / signal(planes, ray, POWER_V, gate, noise[V, ray])
            limit = rhohv_limit(variances, ray, gate, h, v, length[ray])
            store(result, (ray, gate), at_most(load(rhohv, (ray, gate)), limit))
    return result


@kernel
def phases_in_turns(
    planes: Floats,
    length: NDArray[np.int64],
    lag_pulses: int,
    phidp_sign: float,
    system_deg: float,
    m_s_per_rad: Floats,
    blank: Floats,
    blank_doppler: Floats,
) -> tuple[Floats, Floats]:
    """ΦDP and velocity where H and V take turns, so that arg Ra = ω + ΦDP and arg Rb = ω - ΦDP.

    Half their difference (B91 9) is ΦDP but for 180°, and the wrong choice moves the velocity by
    the Nyquist velocity. With H, H, V, V the lag-1 phase decides; otherwise continuity does.
    """
    gates = blank.shape[1]
    phidp_deg, velocity_m_s = np.empty_like(blank), np.empty_like(blank)
    phidp, forward = np.empty(gates, np.float32), np.empty(gates, np.float32)
    lag, coherent = np.empty(gates, np.float32), np.empty(gates, np.float32)
    system = system_deg / DEGREES
    for ray in range(len(blank)):
        chance = min(6 / length[ray], 0.4)
        for gate in range(0, gates, WIDTH):
            scale = unit(planes, ray, gate)
            ra, rb = pair(planes, ray, HV, gate, scale), pair(planes, ray, VH, gate, scale)
            powers = load(planes, (ray, POWER_H, gate)) * scale
            powers *= load(planes, (ray, POWER_V, gate)) * scale
            store(coherent, gate, magnitude(*ra) * magnitude(*rb) - chance * powers)
            a, like = angle(*ra), angle(*pooled(planes, ray, LAG_H, LAG_V, gate, scale, 1.0))
            half = (a - angle(*rb)) * 0.5
            if lag_pulses == 1:
                half = a - like + wrapped(half - a + like, math.pi)
            store(phidp, gate, phidp_sign * half - system)
            store(forward, gate, a)
            store(lag, gate, like)
        if lag_pulses == 2:
            _follow_phidp(phidp, coherent)
        for gate in range(0, gates, WIDTH):
            value = load(phidp, gate)
            store(phidp_deg, (ray, gate), wrapped(DEGREES * value, 360) + load(blank, (ray, gate)))
            doppler = load(forward, gate) - phidp_sign * (value + system)
            # Like pulses do not carry ΦDP's noise, but decorrelate sooner. A phase's variance
            # goes with 1/coherence² - 1: move towards theirs as far as it is the smaller.
            scale = unit(planes, ray, gate)
            like = magnitude(*pooled(planes, ray, LAG_H, LAG_V, gate, scale, 1.0))
            cross = magnitude(*pair(planes, ray, HV, gate, scale))
            cross += magnitude(*pair(planes, ray, VH, gate, scale))
            ratio = (1 / (like * like) - 1) / ((1 / (cross * cross) - 1) * lag_pulses**2)
            weight = where(ratio < 1, at_most(1 - ratio, 1), 0) if lag_pulses == 2 else full(0.5)
            doppler += weight * wrapped(load(lag, gate) - lag_pulses * doppler, TURN) / lag_pulses
            value = m_s_per_rad[ray] * wrapped(doppler, TURN)
            store(velocity_m_s, (ray, gate), value + load(blank_doppler, (ray, gate)))
    return phidp_deg, velocity_m_s


@kernel
def _follow_phidp(phidp: Floats, coherent: Floats) -> None:
    """Move each phase by half turns to lie nearest a track that starts at the system phase.

    Only five coherent gates in a row with a smooth phase move the track, so that noise, clutter
    and gaps leave it where it was.
    """
    gates = len(phidp)
    rough = np.zeros(gates + 3, np.float32)  # [k]: the step from gate k - 2 to k - 1 is not smooth
    steps = rough[2 : gates + 1]
    for gate in range(0, gates - 1, WIDTH):
        step = absolute(wrapped(load(phidp, gate + 1) - load(phidp, gate), math.pi))
        sound = (load(coherent, gate) > 0) & (load(coherent, gate + 1) > 0)
        store(steps, gate, where(sound & (step < _SMOOTH_RAD), 0, 1))
    track, half_turn = np.float32(_START_RAD), np.float32(math.pi)
    for gate in range(gates):
        phidp[gate] += half_turn * np.rint((track - phidp[gate]) * np.float32(1 / math.pi))
        if coherent[gate] > 0 and not (
            rough[gate] + rough[gate + 1] + rough[gate + 2] + rough[gate + 3]
        ):
            track = (track + phidp[gate]) * np.float32(0.5)


@kernel
def blank_like(values: Floats, model: Floats) -> None:
    """Make `values` NaN wherever `model` is."""
    for ray in range(len(values)):
        for gate in range(0, values.shape[1], WIDTH):
            store(values, (ray, gate), load(values, (ray, gate)) + 0 * load(model, (ray, gate)))


@kernel
def prefer(values: Floats, better: Floats, factor: Floats, blank: Floats) -> None:
    """Put `better` times `factor[ray]` in `values`, wherever it is not NaN."""
    for ray in range(len(values)):
        for gate in range(0, values.shape[1], WIDTH):
            value = load(better, (ray, gate)) * factor[ray] + load(blank, (ray, gate))
            store(values, (ray, gate), where(value < np.inf, value, load(values, (ray, gate))))
