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
from rtproc.moments.estimators import DB, DEGREES, TURN, lag_correlation2, read, rhohv_limit
from rtproc.moments.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    at_least,
    at_most,
    exp,
    full,
    inlined,
    kernel,
    load,
    load_whole,
    log,
    part,
    sqrt,
    store_whole,
    where,
)
from rtproc.moments.series import H, V, takes_turns

NAMES = ("SD_DBZH", "SD_VRADH", "SD_ZDR", "SD_PHIDP", "SD_RHOHV")
NO_VARIANCES = np.empty((0, 0, 0), np.float32)
RANDOM_PHASE_DEG = 104.0  # the SD of a phase that says nothing
MARGIN = 8  # gates on each side that steady the width and ρhv
# The rows of `echo`, each of whole vectors: 1/SNR of H and of V, the decay -ln|ρ| over one pulse
# interval, the steadied ρhv and the gate's own, the errors as in NAMES, and four for sums.
_H, _V, _DECAY, _RHOHV, _OWN_RHOHV, FIRST_ERROR = range(6)
_SD_DBZH, _SD_VRADH, _SD_ZDR, _SD_PHIDP, _SD_RHOHV, _SUMS = range(FIRST_ERROR, FIRST_ERROR + 6)
ECHO_ROWS = _SUMS + 4
_SIGMAS = 3.0
_RANDOM_RHOHV = 0.25  # the SD of a ρhv that says nothing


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
    rays, gates = rhohv.shape
    echo = np.zeros((rays, _SUMS, gates + WIDTH), np.float32)
    given = (10 ** (snr_h_db / -10), 10 ** (snr_v_db / -10), decay, rhohv, rhohv)
    for row, values in enumerate(given):
        echo[:, row, :gates] = values
    length = np.maximum(each_ray * pulses // (1 + takes_turns(mode)), 2).astype(np.int64)
    pools_v = mode.sends_both or takes_turns(mode)
    _of_rays(echo, gates, length, pulses_in_turn(mode), pools_v, m_s_per_rad, NO_VARIANCES)
    return {name: echo[:, FIRST_ERROR + k, :gates].copy() for k, name in enumerate(NAMES)}


@kernel
def _of_rays(
    echo: Floats,
    gates: int,
    length: NDArray[np.int64],
    turn: int,
    pools_v: bool,
    m_s_per_rad: NDArray[np.float64],
    variances: Floats,
) -> None:
    for ray in range(len(echo)):
        standard_errors(
            echo[ray], gates, length[ray], turn, pools_v, m_s_per_rad[ray], variances, ray
        )


def pulses_in_turn(mode: Mode) -> int:
    """How many pulses H and V each have in their turn, or 0 if they come together."""
    return mode.cycle_pulses // 2 if takes_turns(mode) else 0


@part
def describe_echo(
    planes: Floats,
    noise: Floats,
    ray: int,
    samples: int,
    pools_v: bool,
    lag_pulses: int,
    stretch: float,
    fitted: Floats,
    uncohered: float,
    rhohv: Floats,
    blank: Floats,
    echo: Floats,
) -> None:
    """Fill the first rows of `echo`, which began as zeros and reach 2 MARGIN past the ray.

    One weak gate says little about a narrow width or a high ρhv, yet the errors rest on both.
    So these two are means along the ray, used as far as the gate's own estimates allow.
    `fitted` is the spectral estimators' width, and `stretch` the mean interval over the shortest.
    """
    gates = planes.shape[2]
    for gate in range(0, gates, WIDTH):
        h = v = decay = full(np.nan)
        if anywhere(load_whole(blank, gate) < 1):
            means = read(planes, noise, ray, gate)
            h = where(means.h > 0, noise[H, ray] * means.unit / means.h, np.nan)
            h += load_whole(blank, gate) + uncohered
            v = where(means.v > 0, noise[V, ray] * means.unit / means.v, np.nan)
            decay = -0.5 * log(lag_correlation2(means, pools_v))
            if len(fitted):
                width_rad = load(fitted, (ray, gate)) * (TURN * lag_pulses)
                decay = where(width_rad < np.inf, 0.5 * width_rad * width_rad, decay)
        store_whole(echo, (_H, gate), h)
        store_whole(echo, (_V, gate), v)
        store_whole(echo, (_DECAY, gate), decay)
        store_whole(echo, (_OWN_RHOHV, gate), load_whole(rhohv, gate))
        weight = 1 / (1 + 4 * h * h)
        for row, value in ((_SUMS, decay), (_SUMS + 2, load_whole(rhohv, gate))):
            sound = value + h < 100
            store_whole(echo, (row, gate + MARGIN), where(sound, weight, 0))
            store_whole(echo, (row + 1, gate + MARGIN), where(sound, weight * value, 0))
    for gate in range(0, gates, WIDTH):
        own, h = load_whole(echo, (_DECAY, gate)), load_whole(echo, (_H, gate))
        if not anywhere(h < np.inf):
            continue
        doubt = _SIGMAS * sqrt((8 * own * own + 2 * h * h + 2 / samples) * (1 / samples))
        decay = at_most(at_least(_mean_around(echo, _SUMS, gate), own - doubt), own + doubt)
        # Even the mean cannot tell a decay from zero below this.
        decay = at_least(decay, h * (0.13 / math.sqrt(samples)))
        store_whole(echo, (_DECAY, gate), decay * (stretch / lag_pulses) ** 2)
        store_whole(echo, (_RHOHV, gate), _mean_around(echo, _SUMS + 2, gate))


@inlined
def _mean_around(echo: Floats, row: int, gate: int) -> Lanes:
    weight = total = full(0)
    for near in range(2 * MARGIN + 1):
        weight += load_whole(echo, (row, gate + near))
        total += load_whole(echo, (row + 1, gate + near))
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


@part
def standard_errors(
    echo: Floats,
    gates: int,
    samples: int,
    turn: int,
    pools_v: bool,
    m_s_per_rad: float,
    variances: Floats,
    ray: int,
) -> None:
    """Fill the errors' rows of `echo`. `variances` are those of `spectral.refine`.

    The terms for H and V in turns that DZ98 does not give are fitted to first-order variances
    from Isserlis' theorem. Those in 1/L² come from the two series' unlike ends.
    """
    spacing, each = 2 if turn else 1, full(1 / samples)
    for gate in range(0, gates, WIDTH):
        h, v = load_whole(echo, (_H, gate)), load_whole(echo, (_V, gate))
        if not anywhere(h > -1):
            for row in range(FIRST_ERROR, _SUMS):
                store_whole(echo, (row, gate), np.nan)
            continue
        decay = at_least(load_whole(echo, (_DECAY, gate)), 0.1 / (spacing * samples) ** 2)
        lag1 = exp(-2 * decay)  # |ρ(1)|²
        over_lag1 = 1 / lag1

        # 1/M_I is the mean of (1 - |m|/L) |ρ(m)|². `many` is M_I but for the dwell's ends.
        many = samples * spacing * sqrt(decay * (2 / math.pi))
        few = 1 / sqrt(1 + many * (0.4 + many))
        independent = at_least(few, each)
        a = _stated(variances, 2, ray, gate, independent)
        b, c = _stated(variances, 3, ray, gate, each), _stated(variances, 4, ray, gate, each)

        power = _stated(variances, 0, ray, gate, independent + each * h * (2 + h))
        store_whole(echo, (_SD_DBZH, gate), DB * sqrt(power * (1 + 0.2 * at_most(power, 1))))

        # Zrnić (1977), for one unbroken train of pulses; a second receiver halves the noise.
        weak = where(v < 1e30, 2 * h * v / (h + v + 1e-30), h) if pools_v else h
        noisy = weak * (weak * (1 + few) + 2 * (1 - lag1 * lag1)) * each
        if pools_v:
            noisy *= 0.27 + 0.8 * (1 - lag1) if turn == 1 else full(0.9 if turn else 0.5)
        spread = (1 - lag1) * few / (1 + 1.2 * few * few)
        doppler = _stated(variances, 1, ray, gate, (spread + noisy) * over_lag1 * 0.5)
        doppler = at_most(sqrt(doppler), RANDOM_PHASE_DEG / DEGREES)
        store_whole(echo, (_SD_VRADH, gate), abs(m_s_per_rad) * doppler)

        # In a dwell that holds few fades, the deep ones give ratios heavy tails, until noise
        # fills them in. The factors are fitted to simulations.
        clear = 1 / (1 + 100 * h * h)
        rest = c * (h + v) * (h + v) * 0.25
        if turn:
            square = decay * decay
            rest = rest * (0.55 * turn) * over_lag1 + b * (h + v) * decay * (4 * turn - 4)
            rest += each * turn**2 * (4.4 * turn * square * square + each * (0.031 * turn**2))
        own = load_whole(echo, (_OWN_RHOHV, gate))
        doubt = _SIGMAS * sqrt(_rhohv_variance(own, a, b, h, v, rest))
        rho = at_most(at_least(load_whole(echo, (_RHOHV, gate)), own - doubt), own + doubt)
        tails = 1 + 13 * independent * independent * independent * clear * clear
        variance = _rhohv_variance(rho, a, b, h, v, rest) * tails
        limit = rhohv_limit(variances, ray, gate, h, v, samples)
        scatter = sqrt(variance / where(limit > 1, 1, 1 + variance * (1 / _RANDOM_RHOHV**2)))
        # The limit on ρhv cuts off the upper tail, which narrows the scatter.
        room = at_least(limit - rho, 0) / (scatter + 1e-30)
        scatter *= 1 - 0.416 * exp(room * (-0.85 - 0.3 * room))
        store_whole(echo, (_SD_RHOHV, gate), scatter)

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
        fading = (1 + 0.9 * a) * (
            1 + 4.8 * a * a * a * clear
        )  # the powers that divide each error fade too
        store_whole(echo, (_SD_ZDR, gate), DB * sqrt(zdr * fading))
        phidp = DEGREES * sqrt(phidp * fading / (4 * rho2))
        store_whole(echo, (_SD_PHIDP, gate), at_most(phidp, RANDOM_PHASE_DEG))
