"""Standard errors of the moments, for a Gaussian spectrum in white noise.

Each variance has three parts: signal with signal, which falls with the number of independent
samples M_I, and signal with noise and noise with noise, which fall with the samples L of one
series. The spectral estimators state their own factors in place of 1/M_I, 1/L and 1/L.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Fields, Floats
from rtproc.model.stream import Mode
from rtproc.moments.estimators import DB, DEGREES, lag_correlation2, rhohv_limit, signal
from rtproc.moments.lanes import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    exp,
    full,
    inlined,
    kernel,
    load,
    load_whole,
    log,
    sqrt,
    store,
    where,
)
from rtproc.moments.series import POWER_H, POWER_V, H, V, takes_turns

NAMES = ("SD_DBZH", "SD_VRADH", "SD_ZDR", "SD_PHIDP", "SD_RHOHV")
NO_VARIANCES = np.empty((0, 0, 0), np.float32)
RANDOM_PHASE_DEG = 104.0  # the SD of a phase that says nothing
_REACH = 8  # gates on each side that steady the width and ρhv
_SIGMAS = 3.0


def errors_of_moments(
    snr_h_db: Any,
    snr_v_db: Any,
    width_m_s: Any,
    rhohv: Any,
    pulses: Any,
    prt_s: Any,
    wavelength_m: float,
    mode: Mode,
) -> Fields:
    """The SD_ fields of pulse pair, from moments alone.

    The moments broadcast to `[ray, gate]`; `pulses` and `prt_s` are numbers or `[ray]`.
    """
    snr_h_db, snr_v_db, width_m_s, rhohv = np.broadcast_arrays(
        np.atleast_2d(snr_h_db), snr_v_db, width_m_s, rhohv
    )
    each_ray = np.ones(len(rhohv))
    m_s_per_rad = each_ray * wavelength_m / (4 * np.pi * prt_s)
    decay = (width_m_s / m_s_per_rad[:, None]) ** 2 / 2
    echo = [10 ** (snr_h_db / -10), 10 ** (snr_v_db / -10), decay, rhohv]
    errors = standard_errors(
        np.array(echo, np.float32, order="C"),
        np.array(rhohv, np.float32, order="C"),
        np.maximum(each_ray * pulses // (1 + takes_turns(mode)), 2).astype(np.int64),
        pulses_in_turn(mode),
        mode.sends_both or takes_turns(mode),
        m_s_per_rad.astype(np.float32),
        NO_VARIANCES,
    )
    return dict(zip(NAMES, errors, strict=True))


def pulses_in_turn(mode: Mode) -> int:
    """How many pulses H and V each have in their turn, or 0 if they come together."""
    return mode.cycle_pulses // 2 if takes_turns(mode) else 0


@kernel
def describe_echo(
    planes: Floats,
    noise: Floats,
    length: NDArray[np.int64],
    use_v: float,
    pulses_per_lag: Floats,
    rhohv: Floats,
    blank: Floats,
) -> Floats:
    """`[4, ray, gate]`: 1/SNR of H and of V, the decay -ln|ρ| over one pulse interval, and ρhv.

    One weak gate says little about a narrow width or a high ρhv, yet the errors rest on both.
    So these two are means along the ray, used as far as the gate's own estimates allow.
    """
    rays, gates = blank.shape
    echo = np.empty((4, rays, gates), np.float32)
    padded = np.zeros((4, gates + 2 * _REACH + WIDTH), np.float32)  # two weights, two products
    for ray in range(rays):
        for gate in range(0, gates, WIDTH):
            h = signal(planes, ray, POWER_H, gate, noise[H, ray])
            v = signal(planes, ray, POWER_V, gate, noise[V, ray])
            h = where(h > 0, noise[H, ray] / h, np.nan) + load(blank, (ray, gate))
            decay = -0.5 * log(lag_correlation2(planes, noise, ray, gate, use_v))
            store(echo, (0, ray, gate), h)
            store(echo, (1, ray, gate), where(v > 0, noise[V, ray] / v, np.nan))
            store(echo, (2, ray, gate), decay)
            weight = 1 / (1 + 4 * h * h)
            for row, value in enumerate((decay, load(rhohv, (ray, gate)))):
                sound = value + h < 100
                store(padded, (row, gate + _REACH), where(sound, weight, 0))
                store(padded, (row + 2, gate + _REACH), where(sound, weight * value, 0))
        samples = length[ray]
        for gate in range(0, gates, WIDTH):
            own, h = load(echo, (2, ray, gate)), load(echo, (0, ray, gate))
            doubt = _SIGMAS * sqrt((8 * own * own + 2 * h * h + 2 / samples) * (1 / samples))
            decay = at_most(at_least(_mean_around(padded, 0, gate), own - doubt), own + doubt)
            # Even the mean cannot tell a decay from zero below this.
            decay = at_least(decay, h * (0.13 / math.sqrt(samples)))
            store(echo, (2, ray, gate), decay * (1 / pulses_per_lag[ray] ** 2))
            store(echo, (3, ray, gate), _mean_around(padded, 1, gate))
    return echo


@inlined
def _mean_around(padded: Floats, row: int, gate: int) -> Lanes:
    weight = total = full(0)
    for near in range(2 * _REACH + 1):
        weight += load_whole(padded, (row, gate + near))
        total += load_whole(padded, (row + 2, gate + near))
    return total / weight


@inlined
def _stated(variances: Floats, which: int, ray: int, gate: int, otherwise: Lanes) -> Lanes:
    if not len(variances):
        return otherwise
    stated = load(variances, (which, ray, gate))
    return where(stated > 0, stated, otherwise)


@inlined
def _rhohv_variance(rho: Lanes, a: Lanes, b: Lanes, h: Lanes, v: Lanes, rest: Lanes) -> Lanes:
    unlike = at_least(1 - rho * rho, 0)
    return (unlike * (a * unlike + b * (h + v)) * (0.5 + 0.8 * a) + rest) * (1 + 1.3 * a)


@kernel
def standard_errors(
    echo: Floats,
    rhohv: Floats,
    length: NDArray[np.int64],
    turn: int,
    use_v: bool,
    m_s_per_rad: Floats,
    variances: Floats,
) -> Floats:
    """`[name, ray, gate]`, in the order of NAMES. `variances` are those of `spectral.refine`.

    The terms for H and V in turns that DZ98 does not give are fitted to first-order variances
    from Isserlis' theorem. Those in 1/L² come from the two series' unlike ends.
    """
    rays, gates = rhohv.shape
    errors = np.empty((len(NAMES), rays, gates), np.float32)
    for ray in range(rays):
        samples, spacing = length[ray], 2 if turn else 1
        each = full(1 / samples)
        for gate in range(0, gates, WIDTH):
            h, v = load(echo, (0, ray, gate)), load(echo, (1, ray, gate))
            decay = at_least(load(echo, (2, ray, gate)), 0.1 / (spacing * samples) ** 2)
            lag1 = exp(-2 * decay)  # |ρ(1)|²
            over_lag1 = 1 / lag1

            # 1/M_I is the mean of (1 - |m|/L) |ρ(m)|². `many` is M_I but for the dwell's ends.
            many = samples * spacing * sqrt(decay * (2 / math.pi))
            few = 1 / sqrt(1 + many * (0.4 + many))
            independent = at_least(few, each)
            a = _stated(variances, 2, ray, gate, independent)
            b, c = _stated(variances, 3, ray, gate, each), _stated(variances, 4, ray, gate, each)

            power = _stated(variances, 0, ray, gate, independent + each * h * (2 + h))
            store(errors, (0, ray, gate), DB * sqrt(power * (1 + 0.2 * at_most(power, 1))))

            # Zrnić (1977), for one unbroken train of pulses; a second receiver halves the noise.
            weak = where(v < 1e30, 2 * h * v / (h + v + 1e-30), h) if use_v else h
            noisy = weak * (weak * (1 + few) + 2 * (1 - lag1 * lag1)) * each
            noisy *= (0.5, 0.4, 0.9)[turn] if use_v else 1
            doppler = _stated(variances, 1, ray, gate, ((1 - lag1) * few + noisy) * over_lag1 * 0.5)
            doppler = at_most(sqrt(doppler), RANDOM_PHASE_DEG / DEGREES)
            store(errors, (1, ray, gate), abs(m_s_per_rad[ray]) * doppler)

            rest = c * (h + v) * (h + v) * 0.25
            if turn:
                square = decay * decay
                rest = rest * (0.55 * turn) * over_lag1 + b * (h + v) * decay * (4 * turn - 4)
                rest += each * turn**2 * (4.4 * square * square + each * (0.031 * turn**2))
            own = load(rhohv, (ray, gate))
            doubt = _SIGMAS * sqrt(_rhohv_variance(own, a, b, h, v, rest))
            rho = at_most(at_least(load(echo, (3, ray, gate)), own - doubt), own + doubt)
            scatter = sqrt(_rhohv_variance(rho, a, b, h, v, rest))
            # The limit on ρhv cuts off the upper tail, which narrows the scatter.
            room = rhohv_limit(variances, ray, gate, h, v, samples) - rho
            room = at_least(room, 0) / (scatter + 1e-30)
            store(errors, (4, ray, gate), scatter * (1 - 0.416 * exp(room * (-0.85 - 0.3 * room))))

            rho2 = at_most(rho * rho, 1)
            unlike = 1 - rho2
            zdr = 2 * a * unlike + 2 * b * (h + v) + c * (h * h + v * v)
            phidp = 2 * (a * unlike + b * (h + v) + c * h * v)  # DZ98 III.42, with noise
            if turn:
                # DZ98 III.43, with the |ρ(1)|² that its denominators lack in print. `lost` is
                # the share by which its sum over odd lags falls short of that over even ones.
                alias = exp(-((math.pi / turn) ** 2) / (8 * decay))
                lost = alias / (1 + 2 * alias) * (4 if turn == 1 else 2.6)
                zdr += 2 * a * rho2 * lost + each * each * (0.5 * turn**2)
                phidp = (a * unlike + b * (h + v)) * (1 + lag1)
                phidp = (phidp + turn * (a * (rho2 - lag1) * lost + c * h * v)) * over_lag1
            fading = 1 + 0.9 * a  # the powers that divide each error fade too
            store(errors, (2, ray, gate), DB * sqrt(zdr * fading))
            phidp = DEGREES * sqrt(phidp * fading / (4 * rho2))
            store(errors, (3, ray, gate), at_most(phidp, RANDOM_PHASE_DEG))
    return errors
