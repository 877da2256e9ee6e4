"""One-way power patterns: Gaussian, a tapered aperture, and measured cuts or grids.

Directions are degrees from the antenna's axis: x across the beam towards greater azimuth, y up.
"""

import abc
import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Values = NDArray[np.float64]

MAX_REACH_DEG = 30.0  # as in Pointin et al. (1988)
_APERTURE_MAX_U = 80.0  # 20 beamwidths, where the two-way level is -130 dB


@dataclass(frozen=True, kw_only=True)
class Pattern(abc.ABC):
    width_deg: float  # one way, at 3 dB; of the circle of equal area if the beam is not round
    squint_deg: tuple[float, float] = (0.0, 0.0)  # x and y

    def power(self, x_deg: ArrayLike, y_deg: ArrayLike) -> Values:
        """One-way power, 1 at the peak. Square it for the two-way weight."""
        x, y = np.broadcast_arrays(np.asarray(x_deg, float), np.asarray(y_deg, float))
        return self._power(x - self.squint_deg[0], y - self.squint_deg[1])

    def squinted(self, x_deg: float, y_deg: float) -> Self:
        return dataclasses.replace(self, squint_deg=(x_deg, y_deg))

    @property
    @abc.abstractmethod
    def reach_deg(self) -> float:
        """Farther from its own axis than this, the pattern is negligible or unknown."""

    @abc.abstractmethod
    def _power(self, x: Values, y: Values) -> Values: ...


@dataclass(frozen=True, kw_only=True)
class GaussianPattern(Pattern):
    @property
    def reach_deg(self) -> float:
        return 2 * self.width_deg  # -96 dB two way

    def _power(self, x: Values, y: Values) -> Values:
        return np.exp(-4 * np.log(2) * (x**2 + y**2) / self.width_deg**2)


@dataclass(frozen=True, kw_only=True)
class AperturePattern(Pattern):
    """A dish with no blockage: Doviak and Zrnić (1998), equation II.3, scaled to the width."""

    @classmethod
    def of_dish(cls, diameter_m: float, wavelength_m: float) -> Self:
        sine = min(_half_power_u() * wavelength_m / (np.pi * diameter_m), 1.0)  # II.4
        return cls(width_deg=2 * float(np.degrees(np.arcsin(sine))))

    @property
    def reach_deg(self) -> float:
        return min(MAX_REACH_DEG, 20 * self.width_deg)

    def _power(self, x: Values, y: Values) -> Values:
        sine = np.sin(np.radians(np.minimum(np.hypot(x, y), 90)))
        u = _half_power_u() * sine / np.sin(np.radians(self.width_deg / 2))
        return np.interp(u, *_aperture_field(), right=0.0) ** 2


@functools.cache
def _aperture_field() -> tuple[Values, Values]:
    """II.3 as a field against u. Poisson's integral gives 48 J3(u)/u³ and 2 J1(u)/u."""
    u = np.arange(0, _APERTURE_MAX_U, 0.01)
    angle = (np.arange(32) + 0.5) * np.pi / 64
    tapered, uniform = np.sin(angle) ** 6, np.sin(angle) ** 2
    weights = (tapered / tapered.sum() + 0.16 * uniform / uniform.sum()) / 1.16
    return u, np.cos(np.outer(u, np.cos(angle))) @ weights


def _half_power_u() -> float:
    u, field = _aperture_field()
    return float(np.interp(-(0.5**0.5), -field[:400], u[:400]))


@dataclass(frozen=True, eq=False)
class Cuts:
    """Levels from the axis outwards, along half-planes. Plane 0 is +x, and 90 is +y."""

    plane_deg: Values
    off_axis_deg: Values
    level_db: Values  # [plane, off axis]

    @property
    def reach_deg(self) -> float:
        return float(self.off_axis_deg[-1])

    def at(self, x: Values, y: Values) -> Values:
        """Linear off the axis and a Fourier series round it (Pointin et al. 1988, section 4).

        Two cuts give four terms. In decibels these hold an elliptical, squinted beam exactly.
        """
        off_axis, plane = np.hypot(x, y), np.arctan2(y, x)
        orders = np.arange(len(self.plane_deg) // 2 + 1)
        known = np.outer(np.radians(self.plane_deg), orders)
        series = np.linalg.pinv(np.hstack([np.cos(known), np.sin(known)]), 1e-9) @ self.level_db
        level = np.zeros_like(off_axis)
        for order, cosine, sine in zip(orders, *np.split(series, 2), strict=True):
            level += np.interp(off_axis, self.off_axis_deg, cosine) * np.cos(order * plane)
            level += np.interp(off_axis, self.off_axis_deg, sine) * np.sin(order * plane)
        # A deep null in one cut makes the series overshoot between the others.
        ceiling = np.interp(off_axis, self.off_axis_deg, self.level_db.max(axis=0)) + 1.0
        return np.where(off_axis <= self.reach_deg, np.minimum(level, ceiling), -np.inf)


@dataclass(frozen=True, eq=False)
class Grid:
    x_deg: Values
    y_deg: Values
    level_db: Values  # [x, y]

    @property
    def reach_deg(self) -> float:
        return float(max(abs(self.x_deg).max(), abs(self.y_deg).max()))

    def at(self, x: Values, y: Values) -> Values:
        (i, p), (j, q) = _cell(x, self.x_deg), _cell(y, self.y_deg)
        table = self.level_db
        level = (1 - p) * ((1 - q) * table[i, j] + q * table[i, j + 1])
        level = level + p * ((1 - q) * table[i + 1, j] + q * table[i + 1, j + 1])
        return np.where((p >= 0) & (p <= 1) & (q >= 0) & (q <= 1), level, -np.inf)


def _cell(value: Values, nodes: Values) -> tuple[NDArray[np.intp], Values]:
    index = np.clip(np.searchsorted(nodes, value) - 1, 0, len(nodes) - 2)
    return index, (value - nodes[index]) / (nodes[index + 1] - nodes[index])


@dataclass(frozen=True, kw_only=True)
class MeasuredPattern(Pattern):
    """Levels are relative to the co-polar peak, so a cross-polar pattern stays below 1."""

    levels: Cuts | Grid

    @property
    def reach_deg(self) -> float:
        return min(MAX_REACH_DEG, self.levels.reach_deg)

    def _power(self, x: Values, y: Values) -> Values:
        return 10 ** (self.levels.at(x, y) / 10)


@dataclass(frozen=True)
class Antenna:
    h: Pattern
    v: Pattern
    cross_h: Pattern | None = None  # what the H port radiates as V
    cross_v: Pattern | None = None
