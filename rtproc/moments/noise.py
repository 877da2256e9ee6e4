"""The noise level of each ray: its own estimate, that of recent rays, or the calibration's."""

import functools
import itertools
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.series import H, Series
from rtproc.model.rays import Dwells, Floats, NoiseSource
from rtproc.model.stages import Context
from rtproc.model.stream import Calibration, Mode, Radar
from rtproc.moments import tuning
from rtproc.moments.covariance import Covariances, independent_lag
from rtproc.moments.gates import Mask, per_ray
from rtproc.moments.noise_estimates import Levels, from_quiet_gates, from_spectra
from rtproc.sun import offsets_from_sun, sun_position

_OWN_SAMPLES = 1500  # give 0.11 dB, enough for a ray to stand alone
_ROUGH_SAMPLES = 100  # give 0.4 dB, which is better than nothing
_MIN_RECENT_RAYS, _MAX_RECENT_RAYS = 15, 128  # that a median takes, if it can
_RECENT_NS = _MINUTE_NS = 60 * 10**9
_FLOOR_EVERY = 8  # rays
_NEAR_SUN_DEG = 3.0  # within this, any white power is noise
_MAX_ABOVE_STATED = 10.0
_MAX_RECEIVERS = 8  # pulse widths and calibrations whose recent rays are remembered


def stated_noise(mode: Mode, given: Calibration) -> NDArray[np.float64]:
    """The calibration's level for each series, or 0."""
    h, v = given.noise_h_dbm, given.noise_v_dbm
    hx = h if given.noise_hx_dbm is None else given.noise_hx_dbm
    vx = v if given.noise_vx_dbm is None else given.noise_vx_dbm
    dbm = {
        Mode.SINGLE_H: (h, h, h, h),
        Mode.SINGLE_V: (v, v, v, v),
        Mode.LDR_H: (h, vx, h, vx),
        Mode.LDR_V: (v, hx, v, hx),
    }.get(mode, (h, v, vx, hx))
    return np.array([0.0 if each is None else 10 ** (each / 10) for each in dbm])


class _Measured(NamedTuple):
    power: NDArray[np.float64]  # [series]
    samples: float
    time_ns: int


class _Recent:
    """The estimates of the latest rays."""

    def __init__(self) -> None:
        self._rays: deque[_Measured] = deque(maxlen=_MAX_RECENT_RAYS)

    def choose(self, ray: _Measured, min_samples: int) -> tuple[NDArray[np.float64], NoiseSource]:
        """The ray's own level, or else the median, which leaves out bright rays."""
        if ray.samples:
            self._rays.appendleft(ray)
        if ray.samples >= _OWN_SAMPLES:
            return ray.power, NoiseSource.THIS_RAY
        count, samples = 0, 0.0
        for other in self._rays:
            enough = count >= _MIN_RECENT_RAYS and samples >= 4 * _OWN_SAMPLES
            if enough or abs(ray.time_ns - other.time_ns) > _RECENT_NS:
                break
            count, samples = count + 1, samples + other.samples
        if samples < min_samples:
            return ray.power, NoiseSource.UNKNOWN
        ordered = np.sort([each.power for each in itertools.islice(self._rays, count)], axis=0)
        median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
        skew = 1 - count / (3 * samples) if count > 2 else 1.0  # a gamma's median over its mean
        is_own = count == 1 and ray.samples
        return median / skew, NoiseSource.THIS_RAY if is_own else NoiseSource.RECENT_RAYS


class Found(NamedTuple):
    level: Floats  # [ray, series]; 0 if unknown
    source: NDArray[np.uint8]  # [ray]: a NoiseSource
    has_sun: Mask  # [ray]


class _Memory:
    """Of one receiver and pulse width."""

    def __init__(self) -> None:
        self.quiet, self.floors = _Recent(), _Recent()
        self.filled_rays = 0


class NoiseTracker:
    """Remembers the recent rays of one volume."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._memories: dict[object, _Memory] = {}

    def __call__(
        self, dwells: Dwells, series: Series, cov: Covariances, coded: Mask, context: Context
    ) -> Found:
        stream, rays = dwells.info.stream, len(series.length)
        stated = stated_noise(stream.mode, stream.calibration)
        level = np.tile(stated.astype(np.float32), (rays, 1))
        source = np.full(rays, NoiseSource.CALIBRATION if stated[H] else 0, np.uint8)
        near_sun, has_sun = is_near_sun(dwells), np.zeros(rays, bool)
        if self._source == "calibration" and not near_sun.any():
            return Found(level, source, has_sun)

        power, samples = from_quiet_gates(cov, series.scheme, per_ray(series.length))
        if stated[H]:
            samples[coded] = 0  # uncohered echo is white too
        trusted = stated[: series.rows.shape[1]].all() and self._source != "estimated"
        ceiling = _MAX_ABOVE_STATED * stated[H] if stated[H] and self._source == "auto" else np.inf
        loud = (power[:, H] > ceiling) & (samples > 0) & ~near_sun
        samples[loud] = 0
        if loud.any():
            context.note(
                "Some rays hold noise over 10 dB above the calibration's: a jammer, a wrong "
                "calibration, or the sun with a wrong site or time. It is treated as echo."
            )
        enough = _OWN_SAMPLES if trusted else _ROUGH_SAMPLES
        measured = map(_Measured, power, samples.tolist(), dwells.rays["time_ns"].tolist())
        with context.turn("noise"):
            memory = self._memory(
                (stream.mode, stream.pulse_width_s, stream.gate_spacing_m, *stated)
            )
            for k, ray in enumerate(measured):
                in_sun = near_sun[k] and ray.samples >= _ROUGH_SAMPLES
                if self._source != "calibration":
                    found, origin = memory.quiet.choose(
                        ray._replace(samples=0) if in_sun else ray, enough
                    )
                    if not (origin or in_sun or coded[k]):
                        floor = _floor(memory, series, cov, k, independent_lag(stream))
                        lines = floor.samples * (floor.power[H] < ceiling)
                        found, origin = memory.floors.choose(
                            _Measured(floor.power, lines, ray.time_ns), enough
                        )
                    if origin:
                        level[k], source[k] = found, origin
                if in_sun:
                    has_sun[k] = ray.power[H] > tuning.SUN_EXCESS * level[k, H] > 0
                    if has_sun[k] or self._source != "calibration":
                        level[k], source[k] = ray.power, NoiseSource.THIS_RAY
        return Found(level, source, has_sun)

    def _memory(self, receiver: object) -> _Memory:
        memory = self._memories.pop(receiver, None) or _Memory()
        self._memories[receiver] = memory
        if len(self._memories) > _MAX_RECEIVERS:
            del self._memories[next(iter(self._memories))]
        return memory


def _floor(memory: _Memory, series: Series, cov: Covariances, ray: int, lag: int) -> Levels:
    """Spectra are costly, and the noise changes slowly: after the first rays, few are looked at."""
    memory.filled_rays += 1
    if memory.filled_rays > _MIN_RECENT_RAYS and memory.filled_rays % _FLOOR_EVERY:
        return Levels(np.zeros(4), 0)
    return from_spectra(series, cov, ray, lag)


def is_near_sun(dwells: Dwells) -> Mask:
    radar, rays = dwells.info.stream.radar, dwells.rays
    sun_deg = _sun_elevation_deg(int(rays["time_ns"][0]) // _MINUTE_NS, radar)
    near = abs(90 - abs(90 - rays["elevation_deg"]) - sun_deg) < 2 * _NEAR_SUN_DEG
    if near.any() or rays["time_ns"][-1] - rays["time_ns"][0] > _MINUTE_NS:
        near = np.hypot(*offsets_from_sun(rays, radar)) < _NEAR_SUN_DEG
    return near


@functools.lru_cache(maxsize=4)
def _sun_elevation_deg(minute: int, radar: Radar) -> float:
    return float(sun_position([minute * _MINUTE_NS], radar)[1][0])
