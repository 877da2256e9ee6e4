"""The covariances of a dwell, and the record that the estimators pass on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels import series as rows
from rtproc.kernels.fusion import fused, to_complex
from rtproc.kernels.series import Scheme, Series
from rtproc.model.rays import Floats, NoiseSource, SweepInfo
from rtproc.model.stream import SPEED_OF_LIGHT_M_S, StreamInfo

Values = Any  # a number, or an array that broadcasts to [ray, gate]

# For formulas in which NaN is the right answer where there is no signal.
allow_nan = np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore")

_USUAL_PULSE_S = 1e-6  # where the stream does not say, or its pulse is compressed
_COMPRESSED_PULSE_S = 6e-6
_MAX_LAG = 32


@dataclass(frozen=True, eq=False)
class Covariances:
    """Means over a dwell, noise included.

    Where one polarization is sent, H is the co-polar series even if that is V. V is then the
    cross-polar series, or repeats H if there is none.
    """

    r0_h: Values  # |H|²
    r0_v: Values
    r1_h: Values  # H*[n] H[n+1], over `Scheme.lag_pulses` intervals; the shorter, if staggered
    r1_v: Values
    rhv: Values  # H* V; where H and V take turns, with V one pulse after H (Bringi's Ra)
    rvh: Values = None  # where they take turns, V* H with H one pulse after V (Rb)
    r1_long_h: Values = None  # over the longer of two staggered intervals
    r1_long_v: Values = None
    r0_vx: Values = None  # V received after sending H, where the two are sent in turn
    r0_hx: Values = None


class Noise(NamedTuple):
    """The power of the noise in each series; 0 if it is unknown."""

    h: Values
    v: Values
    vx: Values = 0.0
    hx: Values = 0.0


class Variances(NamedTuple):
    """What an estimator states of its own errors. NaN stands where pulse pair's formula holds.

    The last three are the factors of the polarimetric variances that for pulse pair are
    1/(independent samples), 1/samples and 1/samples.
    """

    power: Floats  # var(S) / S²
    doppler: Floats  # of the Doppler phase over one pulse interval, in rad²
    signal_signal: Floats
    signal_noise: Floats
    noise_noise: Floats


class Signals(NamedTuple):
    """What the formulas need of an `Estimate`, in a form that fused functions take."""

    scheme: Scheme
    cov: Covariances
    noise: Noise
    samples: Values
    flags: Values
    unfiltered_r0_h: Values
    width: Values
    variances: Variances | None
    doppler_change: Values
    is_noise_stated: Values  # and not measured
    lag: int  # of `independent_lag`


@dataclass(eq=False)
class Estimate:
    """A batch of rays before censoring.

    The clutter filter and the estimators replace covariances by those from which pulse pair's
    formulas give their own estimates. So one set of formulas serves them all.
    """

    info: SweepInfo
    headers: NDArray[np.void]  # RAY_DTYPE
    scheme: Scheme
    cov: Covariances
    noise: Noise
    samples: Values  # of each series
    flags: NDArray[np.uint32]
    unfiltered_r0_h: Floats
    # An estimator's own width, in cycles per pulse interval; NaN where it gives none.
    width: Floats | None = None
    variances: Variances | None = None
    series: Series | None = None  # the samples behind it, cohered, while its gates are theirs
    # Half the change of the Doppler phase from a dwell's first half to its second.
    doppler_change: Floats | None = None

    @property
    def signals(self) -> Signals:
        return Signals(
            self.scheme, self.cov, self.noise, self.samples, self.flags, self.unfiltered_r0_h,
            self.width, self.variances, self.doppler_change,
            self.headers["noise_source"][:, None] == int(NoiseSource.CALIBRATION),
            independent_lag(self.info.stream),
        )  # fmt: skip

    def own_results(self) -> tuple[Floats, Variances]:
        """The width and the variances, for an estimator to write in."""
        if self.width is None or self.variances is None:
            self.width, *rest = np.full((6, *self.flags.shape), np.nan, np.float32)
            self.variances = Variances(*rest)
        return self.width, self.variances


def unpack_covariances(packed: Floats, scheme: Scheme) -> Covariances:
    """From the kernels' layout. The powers are views of it."""
    powers = {"r0_h": rows.R0_H, "r0_v": rows.R0_V}
    pairs = {"r1_h": rows.R1_H, "r1_v": rows.R1_V, "rhv": rows.RHV}
    if scheme.pulses_in_turn:
        pairs["rvh"] = rows.RVH
    if scheme.pulses_in_turn and scheme.mode.channels == 2:
        powers |= {"r0_vx": rows.R0_VX, "r0_hx": rows.R0_HX}
    if scheme.is_staggered:
        pairs |= {"r1_long_h": rows.R1_LONG_H, "r1_long_v": rows.R1_LONG_V}
    return Covariances(
        **{name: packed[:, row] for name, row in powers.items()},
        **_joined({name: (packed[:, row], packed[:, row + 1]) for name, row in pairs.items()}),
    )


@fused
def _joined(pairs: dict[str, Any]) -> dict[str, Any]:
    return {name: to_complex(*pair) for name, pair in pairs.items()}


def independent_lag(stream: StreamInfo) -> int:
    """How many gates apart two samples must be to share no scatterers."""
    width_s = stream.pulse_width_s or 0.0
    if not 0 < width_s < _COMPRESSED_PULSE_S:
        width_s = _USUAL_PULSE_S
    gates = SPEED_OF_LIGHT_M_S * width_s / 2 / max(stream.gate_spacing_m, 1e-9)
    return max(math.ceil(min(gates - 0.1, _MAX_LAG)), 1) if stream.gate_spacing_m >= 1 else 1
