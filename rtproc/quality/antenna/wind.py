"""The mean wind in a volume's echoes, which stands in for the storm's motion."""

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Floats, Rays
from rtproc.quality.antenna.scans import Motion

_SPEEDS_M_S = np.arange(-40, 41, dtype=np.float32)
_MAX_ELEVATION_DEG = 20.0  # steeper beams see the fall of the drops
_MIN_GATES = 30
# Echo in one narrow sector leaves the wind across the beam open; this draws that part to zero.
# It is the square of a misfit of 2 m/s over a likely wind of 20 m/s.
_PULL_TO_CALM = 0.01


class MeanWind:
    """Fits one wind to all radial velocities so far. It compares phases, so folding is harmless."""

    def __init__(self) -> None:
        self._fit = np.zeros((len(_SPEEDS_M_S),) * 2)  # [east, north]: less half the squared misfit
        self._gates = 0

    def add(self, sweep: Rays) -> None:
        if "VRADH" not in sweep.fields:
            return
        some = np.s_[:: 1 + len(sweep) // 100]
        headers, velocity = sweep.headers[some], sweep["VRADH"][some, :: 1 + sweep.gates // 100]
        azimuth, elevation = (
            np.radians(headers["azimuth_deg"]),
            np.radians(headers["elevation_deg"]),
        )
        low = np.isfinite(azimuth) & (
            abs(np.sin(elevation)) < np.sin(np.radians(_MAX_ELEVATION_DEG))
        )
        echo: NDArray[np.bool_] = np.isfinite(velocity) & low[:, None]
        used = echo.any(axis=1)
        nyquist = headers["nyquist_m_s"][used]
        per_m_s = (np.pi / np.where(nyquist > 1, nyquist, 60))[:, None]
        phases = np.where(echo, velocity, 0)[used] * per_m_s
        sums = (np.exp(1j * phases) * echo[used]).sum(axis=1, keepdims=True)

        def expected(toward: Floats) -> NDArray[np.complex64]:
            return np.exp(-1j * per_m_s * (toward * np.cos(elevation))[used, None] * _SPEEDS_M_S)

        east, north = expected(np.sin(azimuth)), expected(np.cos(azimuth))
        self._fit += ((sums / per_m_s**2 * east).T @ north).real
        self._gates += int(echo.sum())

    def motion(self) -> Motion | None:
        if self._gates < _MIN_GATES:
            return None
        pull = _PULL_TO_CALM * (_SPEEDS_M_S[:, None] ** 2 + _SPEEDS_M_S**2) / 2
        east, north = np.unravel_index(np.argmax(self._fit / self._gates - pull), pull.shape)
        return float(_SPEEDS_M_S[east]), float(_SPEEDS_M_S[north])
