"""A rough look at one dwell, from its samples, so that it does not depend on the chosen fields."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.model.pulses import Polarization, PulseBlock
from rtproc.model.rays import Dwells, NoiseSource
from rtproc.model.stream import Mode
from rtproc.moments.covariance import allow_nan

_MOST_PULSES, _MOST_GATES = 32, 1024
_LEAST_SAMPLES = 4
_STRETCHES, _LEAST_STRETCH_GATES = 8, 4
_NOISE_LIKE = 2.0  # for statistics whose mean in noise is 1
_STEADY_SHARE = 0.8  # of a gate's power lies at zero Doppler if the ground fills it
_MEASURED = (NoiseSource.THIS_RAY, NoiseSource.RECENT_RAYS)

_Iq = NDArray[np.complex64]  # [pulse, gate]
_H, _V = Polarization.H, Polarization.V
# The co-polar series of each mode: the pulses' polarization (None for all), and the channel.
_SERIES: dict[Mode, dict[str, tuple[Polarization | None, int]]] = {
    Mode.SINGLE_H: {"H": (None, 0)},
    Mode.SINGLE_V: {"V": (None, 0)},
    Mode.LDR_H: {"H": (None, 0)},
    Mode.LDR_V: {"V": (None, 1)},
    Mode.SIMULTANEOUS: {"H": (None, 0), "V": (None, 1)},
    Mode.SIMULTANEOUS_SWITCHED: {"H": (_H, 0), "V": (_H, 1)},
    Mode.STAR: {"H": (_H, 0), "V": (_V, 0)},
    Mode.ALTERNATE_CO: {"H": (_H, 0), "V": (_V, 0)},
    Mode.ALTERNATE_CO_CROSS: {"H": (_H, 0), "V": (_V, 0)},
    Mode.ALTERNATE_FIXED: {"H": (_H, 0), "V": (_V, 1)},
    Mode.HHVV: {"H": (_H, 0), "V": (_V, 1)},
}


@dataclass(frozen=True, eq=False)
class Profile:
    """One polarization along the ray. Powers are I² + Q²."""

    power: NDArray[np.float64]
    snr: NDArray[np.float64]  # with the noise in it, so about 1 where there is no echo
    steady: NDArray[np.bool_]  # like ground clutter
    noise_dbm: float  # NaN unless it could be measured


class _Cohered(NamedTuple):
    iq: _Iq
    power: NDArray[np.float64]  # [gate]

    def at(self, gates: slice) -> "_Cohered":
        return _Cohered(self.iq[:, gates], self.power[gates])


def varying_channels(block: PulseBlock) -> NDArray[np.bool_] | None:
    """Whether each channel's samples change from pulse to pulse. None if they are too few."""
    samples = block.samples[-8:, :, : max(int(block.headers["gates"][-1]), 1)]
    first = samples[:1] if len(samples) > 1 else samples[:, :, :1]
    if samples[:, 0].size < 32:
        return None
    near = (samples[:, :, :8] > first[:, :, :8]).any(axis=(0, 2, 3))  # enough in a sound receiver
    if near.all():
        return np.asarray(near)
    return np.asarray(((samples > first) | (samples < first)).any(axis=(0, 2, 3)))


def profiles(dwells: Dwells, index: int, ray: np.void) -> dict[str, Profile]:
    """By "H" and "V". A polarization whose samples are not all numbers, or all 0, is left out."""
    first = int(dwells.first[index])
    part = slice(first, first + min(int(dwells.rays["pulses"][index]), _MOST_PULSES))
    headers = dwells.pulses[part]
    gates = min(dwells.gates, int(headers["gates"].min()))
    samples = dwells.samples[part, :, : gates : -(-gates // _MOST_GATES)]
    series: dict[str, _Cohered] = {}
    for name, (polarization, channel) in _SERIES[dwells.info.stream.mode].items():
        chosen: Any = headers["polarization"] == polarization
        chosen = slice(None) if polarization is None else chosen
        if (iq := _cohered(samples[chosen, channel], headers[chosen])) is not None:
            series[name] = iq
    return {
        name: _profile(iq, series.get("V" if name == "H" else "H"), ray, name)
        for name, iq in series.items()
    }


@allow_nan
def _cohered(samples: NDArray[Any], headers: NDArray[np.void]) -> _Cohered | None:
    if len(samples) < _LEAST_SAMPLES:
        return None
    iq = samples.astype(np.float32, order="C").view(np.complex64)[..., 0]
    if samples.dtype == np.int16:
        iq *= headers["scale"][:, None]
    means = iq.sum(axis=0) * (1 / len(iq))
    if len(means) >= _STRETCHES:  # the receiver's DC offset, which all gates share
        iq -= complex(*np.sort((means.real, means.imag))[:, len(means) // 2])
    sent_deg = np.where(headers["cohered"] == 0, headers["tx_phase_deg"], 0)
    if sent_deg.any():
        iq *= np.exp(-1j * np.radians(np.where(np.isfinite(sent_deg), sent_deg, 0)))[:, None]
    power = _power(iq)
    return _Cohered(iq, power) if 0 < power.max() < np.inf else None


def _profile(own: _Cohered, other: _Cohered | None, ray: np.void, name: str) -> Profile:
    iq, power = own
    size = min(max(len(power) // _STRETCHES, _LEAST_STRETCH_GATES), len(power))
    levels = power[: len(power) // size * size].reshape(-1, size).mean(axis=1)
    quietest = slice(size * int(levels.argmin()), size * (int(levels.argmin()) + 1))
    floor = float(levels.min())
    used_dbm = float(ray[f"noise_{name.lower()}_dbm"])
    # The rays' own level is the better one, but it passes over a rise of more than 10 dB.
    noise_dbm = used_dbm if ray["noise_source"] in _MEASURED else np.nan
    if floor > 0 and _is_noise(own.at(quietest), other and other.at(quietest)):
        noise_dbm = 10 * float(np.log10(floor))
    elif np.isfinite(used_dbm):
        floor = min(floor, 10 ** (used_dbm / 10))
    snr = power / floor if floor > 0 else np.ones_like(power)
    return Profile(power, snr, _mean_squared(iq) > _STEADY_SHARE * power, noise_dbm)


def _power(iq: _Iq) -> NDArray[np.float64]:
    parts = iq.view(np.float32)
    squares = np.einsum("pg,pg->g", parts, parts).astype(np.float64)
    return np.asarray((squares[::2] + squares[1::2]) / len(iq))


def _mean_squared(iq: _Iq) -> NDArray[np.float64]:
    total = iq.sum(axis=0).astype(np.complex128)
    return np.asarray((total.real**2 + total.imag**2) / len(iq) ** 2)


def _is_noise(own: _Cohered, other: _Cohered | None) -> bool:
    """Noise is level in range, white, and not correlated with the other polarization."""
    (iq, power), pulses = own, len(own.iq)
    level = power.mean()
    if len(power) < _LEAST_STRETCH_GATES or pulses * power.var() > _NOISE_LIKE * level**2:
        return False
    pairs = [(iq[1:], iq[:-1], level)]
    if other:
        shared = min(pulses, len(other.iq))
        pairs.append((iq[:shared], other.iq[:shared], other.power.mean()))
    return all(
        len(one) * _mean_squared(one * two.conj()).mean() <= _NOISE_LIKE * level * its
        for one, two, its in pairs
    )
