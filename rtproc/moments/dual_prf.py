"""Dual PRF: recognises rays that take turns between two PRTs, and unfolds their velocities.

A ray is published at once, so it is unfolded against an earlier ray at the other PRT. The first
rays of a sweep have none, and go out with their own Nyquist velocity; `complete_sweep` unfolds
them against a later one.
"""

import dataclasses
from collections import deque
from typing import NamedTuple

import numpy as np

from rtproc.kernels.compiled import scalar_kernel
from rtproc.model import geometry
from rtproc.model.flags import Flag
from rtproc.model.rays import Floats, PrtMode, Rays, Sweep
from rtproc.model.stages import Context
from rtproc.moments import tuning
from rtproc.moments.covariance import allow_nan
from rtproc.moments.folds import MAX_FOLDS, vote, wrap
from rtproc.moments.gates import Mask, mark
from rtproc.windows import window_sum

_REACH_RAYS = 3  # a ray further back looked at other weather
_KEPT_RAYS = 2 * _REACH_RAYS
_MIN_FOLDS = 0.95  # T1 / (T2 - T1) of 1:2


class _Ray(NamedTuple):
    prt_s: float
    end_sequence: int
    pulses: int
    folded: Floats | None
    unfolded: Floats | None = None  # before repair, so that no repair feeds another


class DualPrf:
    """Follows one volume. With `removes`, a velocity that nothing can unfold is removed."""

    def __init__(self, removes: bool) -> None:
        self._removes = removes
        self._sweep: object = None
        self._earlier: deque[_Ray] = deque(maxlen=_KEPT_RAYS)
        self._pair_s = (0.0, 0.0)

    def __call__(self, rays: Rays, context: Context) -> None:
        """Changes the headers, VRADH and FLAGS of rays that are found to be dual PRF."""
        headers = rays.headers
        prts_s = headers["prt_s"].tolist()
        with context.turn("dual-prf"):
            fixed = headers["prt_mode"].item(0) == PrtMode.FIXED
            if rays.info.sweep_index != self._sweep or not fixed:
                self._sweep = rays.info.sweep_index
                self._earlier.clear()
            if not fixed:
                return
            all_s = prts_s + [ray.prt_s for ray in self._earlier]
            if _same(min(all_s), max(all_s)):
                self._earlier.extend(_kept(rays, k) for k in range(len(rays))[-_KEPT_RAYS:])
                return
            for k, sequence in enumerate(headers["first_sequence"].tolist()):
                ray = _kept(rays, k)
                if self._has_partner(ray.prt_s, sequence):
                    others = list(reversed(self._earlier))
                    ray = ray._replace(unfolded=_unfold_ray(rays, k, others, self._removes))
                self._earlier.append(ray)

    def _has_partner(self, prt_s: float, sequence: int) -> bool:
        earlier = list(reversed(self._earlier))
        for back, other in enumerate(earlier[:_REACH_RAYS]):
            if _same(other.prt_s, prt_s):
                continue
            near = abs(sequence - other.end_sequence) <= _REACH_RAYS * other.pulses
            pair_s = (min(prt_s, other.prt_s), max(prt_s, other.prt_s))
            if not (near and _MIN_FOLDS < pair_s[0] / (pair_s[1] - pair_s[0]) < MAX_FOLDS):
                return False
            # One change of PRT is not dual PRF; a change back is.
            if any(_same(ray.prt_s, prt_s) for ray in earlier[back + 1 :]):
                self._pair_s = pair_s
            return all(map(_same, pair_s, self._pair_s))
        return False


def _kept(rays: Rays, k: int) -> _Ray:
    headers, velocity = rays.headers, rays.fields.get("VRADH")
    pulses, folded = headers["pulses"].item(k), None if velocity is None else velocity[k].copy()
    return _Ray(
        headers["prt_s"].item(k), headers["first_sequence"].item(k) + pulses, pulses, folded
    )


def complete_sweep(sweep: Sweep, removes: bool) -> Sweep:
    """The sweep with those rays unfolded that had no earlier ray at the other PRT."""
    headers = sweep.headers
    dual = headers["prt_mode"] == PrtMode.DUAL
    if not dual.any() or dual.all():
        return sweep
    changed = {name: sweep[name].copy() for name in ("VRADH", "FLAGS") if name in sweep.fields}
    sweep = dataclasses.replace(sweep, headers=headers.copy(), fields=sweep.fields | changed)
    headers = sweep.headers
    for k in np.flatnonzero(headers["prt_mode"] == PrtMode.FIXED)[::-1]:
        partners = headers[k + 1 : k + 1 + _REACH_RAYS]
        partners = partners[partners["prt_mode"] == PrtMode.DUAL]
        if any(_same(other_s, headers["prt_s"][k]) for other_s in partners["prt2_s"]):
            later = (_kept(sweep, j) for j in range(k + 1, len(headers))[:_KEPT_RAYS])
            _unfold_ray(sweep, k, [ray._replace(unfolded=ray.folded) for ray in later], removes)
    return sweep


def _same(a_s: float, b_s: float) -> bool:
    return abs(a_s - b_s) <= 0.01 * a_s


def _fitted(values: Floats | None, gates: int) -> Floats:
    result = np.full(gates, np.nan, np.float32)
    if values is not None:
        result[: len(values)] = values[:gates]
    return result


@allow_nan
def _shear_m_s(rays: list[_Ray], first: int, nyquist_m_s: float, gates: int) -> Floats:
    """The change of velocity from ray to ray, by `rays[first]` and the next at the same PRT."""
    for apart, other in enumerate(rays[first + 1 :], 1):
        if _same(other.prt_s, rays[first].prt_s):
            change = _fitted(rays[first].folded, gates) - _fitted(other.folded, gates)
            change = geometry.wrap(change, 2 * nyquist_m_s)[None]
            # Near the Nyquist velocity a change may have either sign.
            change = np.where(abs(change) > nyquist_m_s / 2, abs(change), change)
            known = window_sum(np.isfinite(change), tuning.SHEAR_GATES)
            return abs(window_sum(change, tuning.SHEAR_GATES) / known)[0] / apart
    return np.zeros(gates, np.float32)


def _unfold_ray(rays: Rays, k: int, others: list[_Ray], removes: bool) -> Floats | None:
    """Unfold in place, and return the ray as it was before repair. `others` go away from it."""
    header, gates = rays.headers[k], rays.gates
    nearest = [_kept(rays, k), *others]
    apart, partner = next(
        each for each in enumerate(nearest) if not _same(each[1].prt_s, nearest[0].prt_s)
    )
    own_m_s, ratio = float(header["nyquist_m_s"]), partner.prt_s / float(header["prt_s"])
    header["prt_mode"], header["prt2_s"] = PrtMode.DUAL, partner.prt_s
    header["nyquist_m_s"] = extended_m_s = own_m_s / abs(ratio - 1)
    folded, other = nearest[0].folded, _fitted(partner.folded, gates)
    if folded is None or partner.folded is None:
        return None
    unfolded, misfit = unfold(folded, other, own_m_s, ratio)

    # Where the wind changes from ray to ray, as in a vortex, the two rays choose the wrong fold
    # over a whole stretch. Only continuity along the ray can be trusted there.
    tolerance_m_s, beside = abs(own_m_s - own_m_s / ratio), _fitted(partner.unfolded, gates)
    shear_m_s = np.fmax(
        _shear_m_s(nearest, 0, own_m_s, gates), _shear_m_s(nearest, apart, own_m_s / ratio, gates)
    )
    sheared = apart * shear_m_s > tuning.MAX_SHEAR * tolerance_m_s
    opposed = abs(geometry.wrap(unfolded - beside, 2 * extended_m_s)) > own_m_s
    velocity, doubtful = _repair(
        folded, unfolded, beside, misfit, (sheared, opposed), (own_m_s, extended_m_s)
    )

    # An outlier's two rays differ by little more than the tolerance. Those of a couplet need not.
    repaired = abs(velocity - unfolded) > own_m_s
    difference = geometry.wrap(velocity - other, 2 * own_m_s / ratio)
    unlike = (
        abs(difference - _median_beside(difference)) > tuning.MAX_NOISE_DIFFERENCE * tolerance_m_s
    )
    is_couplet = repaired & unlike & (misfit < tuning.UNSURE_MISFIT)
    velocity[is_couplet] = unfolded[is_couplet]
    doubtful = (doubtful | unlike) & np.isfinite(folded)
    mark(rays["FLAGS"][k], Flag.VELOCITY_AMBIGUOUS, doubtful)
    mark(
        rays["FLAGS"][k],
        Flag.VELOCITY_REPAIRED,
        ~doubtful & (repaired | (np.isnan(unfolded) & np.isfinite(velocity))),
    )
    rays["VRADH"][k] = velocity if removes else np.where(np.isnan(velocity), folded, velocity)
    return unfolded


def unfold(
    folded: Floats, other: Floats, nyquist_m_s: float, ratio: float
) -> tuple[Floats, Floats]:
    """The velocity, and by what share of a fold the two rays disagree with it.

    `other` was measured at `ratio` times the PRT. The difference of the two Doppler phases is the
    phase over the difference of the PRTs, which is unambiguous but noisy, and chooses the fold.
    """
    coarse = geometry.wrap(other * ratio - folded, 2 * nyquist_m_s) / (ratio - 1)
    folds = (coarse - folded) / (2 * nyquist_m_s)
    unfolded = folded + 2 * nyquist_m_s * np.rint(folds)
    return geometry.wrap(unfolded, 2 * nyquist_m_s / abs(ratio - 1)), abs(folds - np.rint(folds))


def _median_beside(values: Floats) -> Floats:
    """Of each gate and its voters, with no value taken as 0."""
    reach = tuning.DUAL_VOTERS
    padded = np.zeros(len(values) + 2 * reach, np.float32)
    np.copyto(padded[reach:-reach], values, where=np.isfinite(values))
    return np.sort(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1))[:, reach]


@scalar_kernel
def _repair(
    folded: Floats,
    unfolded: Floats,
    beside: Floats,
    misfit: Floats,
    spoilt: tuple[Mask, Mask],
    nyquists_m_s: tuple[float, float],
) -> tuple[Floats, Mask]:
    """Outliers take their neighbours' fold, and what is still open follows the ray."""
    (sheared, opposed), (own_m_s, extended_m_s) = spoilt, nyquists_m_s
    gates, reach, limit = len(folded), tuning.DUAL_VOTERS, tuning.AGREEMENT * own_m_s
    velocity, settled = unfolded.copy(), np.zeros(gates, np.bool_)
    doubtful = np.ones(gates, np.bool_)
    steps = 2 * own_m_s, int(extended_m_s / own_m_s / 2 + 1)
    for gate in range(gates):
        own = unfolded[gate]
        if sheared[gate] or np.isnan(folded[gate]):
            continue
        settled[gate] = not (opposed[gate] or np.isnan(own))
        smooth = 1 < gate < gates - 2 and abs(own - unfolded[gate - 2]) < limit
        if smooth and abs(own - unfolded[gate + 2]) < limit:
            doubtful[gate] = opposed[gate]
            continue
        near = slice(max(gate - reach, 0), gate + reach + 1)
        neighbours = np.concatenate((unfolded[near], beside[near]))
        shift = vote(folded[gate], neighbours, steps, 2 * extended_m_s, limit, (3, 2 / 3))
        doubtful[gate] = not (settled[gate] and misfit[gate] < tuning.DOUBTFUL_MISFIT)
        if not np.isnan(shift):
            velocity[gate] = wrap(folded[gate] + shift, 2 * extended_m_s)
            settled[gate], doubtful[gate] = True, False

    _follow_ray(folded, velocity, settled & ~doubtful, doubtful, nyquists_m_s)
    return velocity, doubtful


@scalar_kernel
def _follow_ray(
    folded: Floats, velocity: Floats, sure: Mask, doubtful: Mask, nyquists_m_s: tuple[float, float]
) -> None:
    """In each stretch whose folded velocity is continuous, the sure gates vote on one fold.

    The other gates take it. A sure gate that is outvoted keeps its own, and becomes doubtful.
    """
    (own_m_s, extended_m_s), gates = nyquists_m_s, len(folded)
    limit, interval = tuning.AGREEMENT * own_m_s, 2 * extended_m_s
    steps = 2 * own_m_s, int(extended_m_s / own_m_s / 2 + 1)
    joined, first = np.full_like(folded, np.nan), 0
    while first < gates:
        joined[first], last = folded[first], first
        for gate in range(first + 1, gates):
            if gate > last + tuning.DUAL_VOTERS + 1:
                break
            step = wrap(folded[gate] - joined[last], 2 * own_m_s)
            if abs(step) < limit:
                joined[gate], last = joined[last] + step, gate
        offsets = np.full(last + 1 - first, np.nan, np.float32)
        for gate in range(first, last + 1):
            if sure[gate]:
                offsets[gate - first] = velocity[gate] - joined[gate]
        # A stretch begins with a folded value, so its offset is a whole number of folds.
        shift = vote(np.float32(0), offsets, steps, interval, limit, (1, 2 / 3))
        for gate in range(first, last + 1):
            found = wrap(joined[gate] + shift, interval)
            if np.isnan(joined[gate]):
                continue
            if sure[gate]:
                doubtful[gate] = not abs(wrap(velocity[gate] - found, interval)) < limit
            elif not np.isnan(found):
                velocity[gate], doubtful[gate] = found, False
        first = last + 1
