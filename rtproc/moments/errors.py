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
from rtproc.moments.estimators import DB, DEGREES, lag_correlation, signal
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
    log,
    sqrt,
    store,
    where,
)
from rtproc.moments.series import POWER_H, POWER_V, H, V, takes_turns

NAMES = ("SD_DBZH", "SD_VRADH", "SD_ZDR", "SD_PHIDP", "SD_RHOHV")
NO_VARIANCES = np.empty((0, 0, 0), np.float32)
RANDOM_PHASE_DEG = 104.0  # the SD of a phase that says nothing
_REACH = 8  # gates on each side that steady the width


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
    echo = np.array([10 ** (snr_h_db / -10), 10 ** (snr_v_db / -10), decay], np.float32, order="C")
    length = np.maximum(each_ray * pulses // (1 + takes_turns(mode)), 2).astype(np.int64)
    errors = standard_errors(
        echo,
        np.array(rhohv, np.float32, order="C"),
        length,
        takes_turns(mode),
        mode.sends_both or takes_turns(mode),
        m_s_per_rad.astype(np.float32),
        NO_VARIANCES,
    )
    return dict(zip(NAMES, errors, strict=True))


@kernel
def describe_echo(
    planes: Floats,
    noise: Floats,
    length: NDArray[np.int64],
    use_v: float,
    pulses_per_lag: Floats,
    blank: Floats,
) -> Floats:
    """`[3, ray, gate]`: 1/SNR of H and of V, and the decay -ln|ρ| over one pulse interval.

    One weak gate says little about a narrow width, yet M_I rests on it. So the decay is the mean
    along the ray, as far as the gate's own estimate allows.
    """
    rays, gates = blank.shape
    echo = np.empty((3, rays, gates), np.float32)
    padded = np.zeros((2, gates + 2 * _REACH), np.float32)
    weights, weighted = padded[0, _REACH:-_REACH], padded[1, _REACH:-_REACH]
    for ray in range(rays):
        for gate in range(0, gates, WIDTH):
            h = signal(planes, ray, POWER_H, gate, noise[H, ray])
            v = signal(planes, ray, POWER_V, gate, noise[V, ray])
            weak_h = where(h > 0, noise[H, ray] / h, np.nan) + load(blank, (ray, gate))
            own = 0 - log(lag_correlation(planes, noise, ray, gate, use_v))
            weight = where(own + weak_h < 100, 1 / (1 + 4 * weak_h * weak_h), 0)
            store(echo, (0, ray, gate), weak_h)
            store(echo, (1, ray, gate), where(v > 0, noise[V, ray] / v, np.nan))
            store(echo, (2, ray, gate), own)
            store(weights, gate, weight)
            store(weighted, gate, where(weight > 0, weight * own, 0))
        samples = length[ray]
        for gate in range(0, gates, WIDTH):
            total = decay = full(0)
            for near in range(gate, gate + 2 * _REACH + 1):
                total += load(padded, (0, near))
                decay += load(padded, (1, near))
            own, weak_h = load(echo, (2, ray, gate)), load(echo, (0, ray, gate))
            doubt = 2.5 * sqrt((8 * own * own + 2 * weak_h * weak_h + 2 / samples) / samples)
            decay = where(total > 0, decay / total, 1)
            decay = at_most(at_least(decay, own - doubt), own + doubt)
            store(echo, (2, ray, gate), at_least(decay, 0) * (1 / pulses_per_lag[ray] ** 2))
    return echo


@inlined
def _stated(variances: Floats, which: int, ray: int, gate: int, otherwise: Lanes) -> Lanes:
    if not len(variances):
        return otherwise
    stated = load(variances, (which, ray, gate))
    return where(stated > 0, stated, otherwise)


@kernel
def standard_errors(
    echo: Floats,
    rhohv: Floats,
    length: NDArray[np.int64],
    turns: bool,
    use_v: bool,
    m_s_per_rad: Floats,
    variances: Floats,
) -> Floats:
    """`[name, ray, gate]`, in the order of NAMES. `variances` are those of `spectral.refine`."""
    rays, gates = rhohv.shape
    errors = np.empty((len(NAMES), rays, gates), np.float32)
    for ray in range(rays):
        samples, spacing = length[ray], 1 + turns
        each = full(1 / samples)
        for gate in range(0, gates, WIDTH):
            h, v = load(echo, (0, ray, gate)), load(echo, (1, ray, gate))
            decay = at_least(load(echo, (2, ray, gate)), 0.1 / (spacing * samples) ** 2)
            rho = at_most(load(rhohv, (ray, gate)), 1)
            rho2 = rho * rho
            lag1 = exp(-2 * decay)  # |ρ(1)|²

            # 1/M_I is the mean of (1 - |m|/L) |ρ(m)|². An endless dwell has this many samples
            # in each independent one, and a short one holds at least one.
            many = samples * spacing * sqrt(decay * (2 / math.pi))
            independent = 1 / at_most(sqrt(1 + many * (0.4 + many)), samples)
            a = _stated(variances, 2, ray, gate, independent)
            b, c = _stated(variances, 3, ray, gate, each), _stated(variances, 4, ray, gate, each)

            power = _stated(variances, 0, ray, gate, independent + each * h * (2 + h))
            store(errors, (0, ray, gate), DB * sqrt(power * (1 + 0.2 * at_most(power, 1))))

            # Zrnić (1977), for pulses in one unbroken train; a second series halves the noise.
            pulses = spacing * samples
            both = 1 if turns or not use_v else 0.5
            weak = where(v < 1e30, 2 * h * v / (h + v + 1e-30), h) if use_v else h
            spread = (1 - lag1) / sqrt(1 + many * (0.4 + many))
            spread += both / pulses * weak * (weak + 2 * (1 - lag1 * lag1))
            doppler = _stated(variances, 1, ray, gate, spread / (2 * lag1))
            doppler = at_most(sqrt(doppler), math.pi / math.sqrt(3))
            store(errors, (1, ray, gate), abs(m_s_per_rad[ray]) * doppler)

            # Fading of the powers that divide each error makes short dwells worse.
            fading = 1 + 0.9 * a
            unlike = 1 - rho2
            zdr = 2 * a * unlike + 2 * b * (h + v) + c * (h * h + v * v)
            phidp = (a * unlike + b * (h + v) + c * h * v) / (2 * rho2)  # DZ98 III.42 and noise
            rhohv_var = a * unlike * unlike / 2 + b * unlike * (h + v) / 2
            rhohv_var += c * (h * v / 2 + rho2 * (h * h + v * v) / 4)
            if turns:
                # DZ98 III.43, with the |ρ(1)|² that its denominators lack in print. `lost` is
                # the share by which its sum over odd lags falls short of that over even ones.
                alias = exp(-(math.pi**2) / (8 * decay))
                lost = 4 * alias / (1 + 2 * alias)
                zdr += 2 * a * rho2 * lost + 0.5 * each * each
                phidp = a * (unlike * (1 + lag1) + (rho2 - lag1) * lost)
                phidp = (phidp + b * (h + v) * (1 + lag1) + c * h * v) / (4 * rho2 * lag1)
            store(errors, (2, ray, gate), DB * sqrt(zdr * fading))
            store(errors, (3, ray, gate), at_most(DEGREES * sqrt(phidp * fading), RANDOM_PHASE_DEG))
            store(errors, (4, ray, gate), sqrt(rhohv_var * fading))
    return errors
