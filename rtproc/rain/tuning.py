"""Power laws between Z, K and R, and a Z-R relation tuned by attenuation (Perez 2003).

Z is linear, in mm⁶ m⁻³; K is two-way X-band attenuation in dB/km; R is in mm/h.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtproc.rain.model import Values

# Rain with no change of drop size has K ∝ Z exactly; the thesis gave up on tuning at 0.93.
_PROPORTIONAL_EXPONENT = 0.9


@dataclass(frozen=True)
class PowerLaw:
    """y = a x^b."""

    a: float
    b: float

    def __call__(self, x: ArrayLike) -> Values:
        return self.a * np.asarray(x, float) ** self.b

    def inverse(self, y: ArrayLike) -> Values:
        return (np.asarray(y, float) / self.a) ** (1 / self.b)


K_OF_R = PowerLaw(0.021, 1.16)  # section 3.9
K_OF_Z_ABOVE_40_DBZ = PowerLaw(0.71e-4, 0.93)  # figure 5-4


def fit_power_law(x: ArrayLike, y: ArrayLike) -> PowerLaw | None:
    """Total least squares of the logarithms (section 3.5). None if y does not rise with x."""
    pairs = np.array([x, y], float)
    logs = np.log10(pairs[:, (np.isfinite(pairs) & (pairs > 0)).all(axis=0)])
    if logs.shape[1] < 3:
        return None
    (xx, xy), (_, yy) = np.cov(logs)
    if not xy > 1e-12:
        return None
    b = float(np.tan(np.arctan2(2 * xy, xx - yy) / 2))
    return PowerLaw(float(10 ** (logs[1].mean() - b * logs[0].mean())), b)


def tuned_z_of_r(k_of_z: PowerLaw, k_of_r: PowerLaw = K_OF_R) -> PowerLaw:
    """Equations 2-20 and 2-21."""
    return PowerLaw((k_of_r.a / k_of_z.a) ** (1 / k_of_z.b), k_of_r.b / k_of_z.b)


def tuning_warning(k_of_z: PowerLaw) -> str | None:
    """The thesis's own conclusion (section 5.4), where it applies."""
    if k_of_z.b < _PROPORTIONAL_EXPONENT:
        return None
    return (
        f"K is nearly proportional to Z (exponent {k_of_z.b:.2f}), so it says little about drop "
        "size: tuning Z-R removes a calibration error and gains little else."
    )
