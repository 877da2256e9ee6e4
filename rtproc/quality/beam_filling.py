"""Biases from gradients across the beam (Ryzhkov 2007). They are indices, never corrections.

For a Gaussian beam of two-way variance σ² in each direction, with c = ln(10)/10:

    ΔZH  = ½ c σ² |∇ZH|²  (39)        ΔZDR = c σ² ∇ZH·∇ZDR       (29, 36)
    ΔΦDP = c σ² ∇ΦDP·∇ZHV (31, 37)    ξ    = exp(-½ σ² |∇ΦDP|²)  (33, 38; ΦDP in radians)
"""

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats, Rays
from rtproc.phase.profiles import Doubles, half_window, kernel, plane, running_mean, wrap
from rtproc.phase.unfold import unfold
from rtproc.quality.neighbours import Side, Surface

ZH, ZDR, ZHV, PHIDP = range(4)  # the planes of a Surface
_MIN_SNR_DB = 5.0  # below this, polarimetric gradients are noise
_MIN_RHOHV = 0.7
_POWER_WINDOW_M = 1500.0
_PHASE_WINDOW_M = 5000.0  # with less, noise alone predicts a low RHOHV
_C = np.log(10) / 10
_NO_AZIMUTH, _NO_ELEVATION = int(Flag.NO_AZIMUTH_GRADIENT), int(Flag.NO_ELEVATION_GRADIENT)
_ONE_SIDED = int(Flag.ONE_SIDED_GRADIENT)


def power_field(sweep: Rays) -> str | None:
    """The field that gives the gradient of reflectivity. At one range, SNR has the same."""
    return next((name for name in ("DBZH", "DBZV", "SNRH", "SNRV") if name in sweep.fields), None)


def gradient_planes(sweep: Rays, power: str, period_deg: float) -> Floats:
    """ZH alone, or all four quantities; not corrected for attenuation, and NaN where unsound."""
    if "ZDR" not in sweep.fields and "PHIDP" not in sweep.fields:
        return plane(sweep, power)[np.newaxis].copy()
    planes = np.empty((4, len(sweep), sweep.gates), np.float32)
    rhohv, snr_db = plane(sweep, "RHOHV"), plane(sweep, "SNRH")
    gate_km = max(sweep.info.stream.gate_spacing_m, 1.0) / 1000
    planes[PHIDP] = unfold(plane(sweep, "PHIDP"), rhohv, snr_db, period_deg, gate_km)[0]
    planes[ZH], planes[ZDR] = plane(sweep, power), plane(sweep, "ZDR")
    _screen(planes, np.log(np.clip(rhohv, _MIN_RHOHV, 1)), rhohv, snr_db)
    return planes


@kernel
def _screen(planes: Floats, log_rhohv: Floats, rhohv: Floats, snr_db: Floats) -> None:
    """Removes unsound gates, and fills in ZHV = 10 log(√(Zh Zv) ρhv) (11)."""
    for ray in range(planes.shape[1]):
        zh, zdr = planes[ZH, ray], planes[ZDR, ray]
        zhv, phidp = planes[ZHV, ray], planes[PHIDP, ray]
        for gate in range(len(zh)):
            unsound = (rhohv[ray, gate] < _MIN_RHOHV) | (snr_db[ray, gate] < _MIN_SNR_DB)
            less = 0.0 if np.isnan(zdr[gate]) else 0.5 * zdr[gate]
            less -= 0.0 if np.isnan(log_rhohv[ray, gate]) else log_rhohv[ray, gate] / _C
            zhv[gate] = zh[gate] - less
            zdr[gate] = np.nan if unsound else zdr[gate]
            phidp[gate] = np.nan if unsound else phidp[gate]


def beam_filling(
    sweep: Rays,
    own: Surface,
    along: tuple[Side, Side],
    across: tuple[Side, Side],
    period_deg: float,
) -> tuple[dict[str, Floats], NDArray[np.uint32]]:
    """The indices and their flags, from the two neighbours along the scan and the two across it.

    An index sums the directions whose gradients are known, and is NaN where neither is.
    """
    variance_deg2 = own.beamwidth_deg**2 / (16 * np.log(2))  # (16)
    swept_deg = np.nan_to_num(sweep.headers["swept_deg"] * own.along_scale)
    spacing_m = sweep.info.stream.gate_spacing_m
    halves = half_window(_POWER_WINDOW_M, spacing_m), half_window(_PHASE_WINDOW_M, spacing_m)
    shape = (len(sweep), sweep.gates)
    sums = tuple(np.full(shape, np.nan, np.float32) for _ in range(4))
    flags = np.zeros(shape, np.uint32)
    missing = (_NO_ELEVATION, _NO_AZIMUTH) if own.rhi else (_NO_AZIMUTH, _NO_ELEVATION)
    # The antenna's motion during a dwell widens the beam along the scan.
    variances = (variance_deg2 + swept_deg**2 / 12, np.full(len(sweep), variance_deg2))
    polarimetric = "ZDR" in sweep.fields, "PHIDP" in sweep.fields
    for sides, variance, flag in zip((along, across), variances, missing, strict=True):
        _add_direction(
            own.planes, *sides, variance, period_deg, *halves, *polarimetric, sums, flags, flag
        )
    dbzh, zdr, phidp, log_xi = sums
    fields = {"NBF_DBZH": dbzh}
    if "ZDR" in sweep.fields:
        fields["NBF_ZDR"] = zdr
    if "PHIDP" in sweep.fields:
        fields["NBF_PHIDP"], fields["NBF_XI"] = phidp, np.exp(log_xi, out=log_xi)
    return fields, flags


@kernel
def _add_direction(
    planes: Floats,
    lower: Side,
    upper: Side,
    variance_deg2: Doubles,
    period_deg: float,
    power_half: int,
    phase_half: int,
    has_zdr: bool,
    has_phidp: bool,
    sums: tuple[Floats, ...],
    flags: NDArray[np.uint32],
    missing: int,
) -> None:
    """Adds one direction's share of each index to `sums`, and flags what it lacked."""
    gates = planes.shape[2]
    unknown = np.full(gates, np.nan, np.float32)
    for ray in range(planes.shape[1]):
        zh, two_sided = _gradient(planes, lower, upper, ZH, ray, 0.0, power_half)
        zdr = zhv = phidp = unknown
        if has_zdr:
            zdr = _gradient(planes, lower, upper, ZDR, ray, 0.0, power_half)[0]
        if has_phidp:
            zhv = _gradient(planes, lower, upper, ZHV, ray, 0.0, power_half)[0]
            phidp = _gradient(planes, lower, upper, PHIDP, ray, period_deg, phase_half)[0]
        echo, variance = planes[ZH, ray], variance_deg2[ray]
        _add(sums[0][ray], 0.5 * _C * variance, zh, zh, echo)
        _add(sums[1][ray], _C * variance, zh, zdr, echo)
        _add(sums[2][ray], _C * variance, zhv, phidp, echo)
        _add(sums[3][ray], -0.5 * (np.pi / 180) ** 2 * variance, phidp, phidp, echo)
        marks = flags[ray]
        for gate in range(gates):
            lacking = np.isnan(zh[gate])
            lacking |= (has_zdr & np.isnan(zdr[gate])) | (has_phidp & np.isnan(phidp[gate]))
            mark = missing if lacking else 0 if two_sided[gate] else _ONE_SIDED
            marks[gate] |= 0 if np.isnan(echo[gate]) else mark


@kernel
def _add(total: Floats, factor: float, first: Floats, second: Floats, echo: Floats) -> None:
    """Adds a product of gradients where it is known and there is echo; NaN counts as nothing."""
    scale = np.float32(factor)
    for gate in range(len(total)):
        term = scale * first[gate] * second[gate]
        added = term if np.isnan(total[gate]) else total[gate] + term
        total[gate] = total[gate] if np.isnan(term + echo[gate]) else added


@kernel
def _gradient(
    planes: Floats, lower: Side, upper: Side, quantity: int, ray: int, period_deg: float, half: int
) -> tuple[Floats, NDArray[np.bool_]]:
    """The gradient per degree, averaged along the ray; and whether a gate had both sides.

    Differences are averaged, not values, so that both rays count the same gates. The gradient is
    the mean of the slopes on the two sides, or the one slope that is known.
    """
    own = planes[quantity, ray]
    below = _slope(own, lower, quantity, ray, period_deg)
    above = _slope(own, upper, quantity, ray, period_deg)
    mean, two_sided = np.empty_like(own), np.empty(len(own), np.bool_)
    for gate in range(len(own)):
        low, high = below[gate], above[gate]
        mean[gate] = high if np.isnan(low) else low if np.isnan(high) else (low + high) / 2
        two_sided[gate] = not np.isnan(low + high)
    return running_mean(mean, half, min(half + 1, len(own))), two_sided


@kernel
def _slope(own: Floats, side: Side, quantity: int, ray: int, period_deg: float) -> Floats:
    """The change per degree towards one neighbour. A period of zero means no phase."""
    slope = np.full(len(own), np.nan, np.float32)
    if np.isnan(side.distance_deg[ray]) or quantity >= len(side.planes):
        return slope
    first, second = side.planes[quantity, side.first[ray]], side.planes[quantity, side.second[ray]]
    share, per_deg = np.float32(side.share[ray]), np.float32(1 / side.distance_deg[ray])
    nearer = second if share > 0.5 else first
    gates = min(len(own), len(first))
    if period_deg == 0:
        for gate in range(gates):
            blend = first[gate] + share * (second[gate] - first[gate])
            slope[gate] = ((nearer[gate] if np.isnan(blend) else blend) - own[gate]) * per_deg
        return slope
    for gate in range(gates):
        blend = first[gate] + share * wrap(float(second[gate] - first[gate]), period_deg)
        slope[gate] = (nearer[gate] if np.isnan(blend) else blend) - own[gate]
    # Two rays start in step and drift apart, so the difference is followed past half a period,
    # while a fold or an error of unfolding in either ray drops out.
    folds_deg = last_deg = 0.0
    for gate in range(gates):
        if not np.isnan(slope[gate]):
            step_deg = slope[gate] - folds_deg - last_deg
            if abs(step_deg) > period_deg / 2:
                folds_deg += step_deg - wrap(step_deg, period_deg)
            last_deg = slope[gate] - folds_deg
            slope[gate] = last_deg * per_deg
    return slope
