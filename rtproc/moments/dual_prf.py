"""Dual PRF: recognises rays that take turns between two PRTs, and unfolds their velocities.

A ray is published at once, so it is unfolded against an earlier ray at the other PRT. The first
rays of a sweep have none, and go out with their own Nyquist velocity; `complete_sweep` unfolds
them against a later one.
"""

import dataclasses
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.model.flags import Flag
from rtproc.model.rays import Floats, PrtMode, Rays, Sweep
from rtproc.model.stages import Context
from rtproc.moments.lanes import inlined, kernel

_REACH_RAYS = 3  # a ray further back looked at other weather
_KEPT_RAYS = 2 * _REACH_RAYS
_FOLDS = (0.95, 8.5)  # T1 / (T2 - T1), for 1:2 to 8:9
_REACH_GATES = 3
_DOUBTFUL_FOLDS = 0.35
_AGREES = 0.35  # of the ray's own Nyquist velocity
_REPAIRED, _AMBIGUOUS = np.uint32(Flag.VELOCITY_REPAIRED), np.uint32(Flag.VELOCITY_AMBIGUOUS)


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
        headers, velocity = rays.headers, rays.fields.get("VRADH")
        prts_s = headers["prt_s"].tolist()
        with context.turn("dual-prf"):
            fixed = headers["prt_mode"][0] == PrtMode.FIXED
            if rays.info.sweep_index != self._sweep or not fixed:
                self._sweep = rays.info.sweep_index
                self._earlier.clear()
            if not fixed:
                return
            all_s = prts_s + [ray.prt_s for ray in self._earlier]
            steady = _same(min(all_s), max(all_s))  # then only the last rays can matter later
            start = max(len(prts_s) - _KEPT_RAYS, 0) if steady else 0
            sequences, counts = headers["first_sequence"].tolist(), headers["pulses"].tolist()
            folded = None if velocity is None else velocity[start:].copy()
            for k in range(start, len(prts_s)):
                partner = None if steady else self._partner(prts_s[k], sequences[k])
                unfolded = _unfold_ray(rays, k, partner, self._removes) if partner else None
                own = None if folded is None else folded[k - start]
                self._earlier.append(
                    _Ray(prts_s[k], sequences[k] + counts[k], counts[k], own, unfolded)
                )

    def _partner(self, prt_s: float, sequence: int) -> _Ray | None:
        earlier = list(reversed(self._earlier))
        for back, other in enumerate(earlier[:_REACH_RAYS]):
            if _same(other.prt_s, prt_s):
                continue
            near = abs(sequence - other.end_sequence) <= _REACH_RAYS * other.pulses
            pair_s = (min(prt_s, other.prt_s), max(prt_s, other.prt_s))
            if not (near and _FOLDS[0] < pair_s[0] / (pair_s[1] - pair_s[0]) < _FOLDS[1]):
                return None
            # One change of PRT is not dual PRF; a change back is.
            if any(_same(ray.prt_s, prt_s) for ray in earlier[back + 1 :]):
                self._pair_s = pair_s
            return other if all(map(_same, pair_s, self._pair_s)) else None
        return None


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
        for later in range(k + 1, min(k + 1 + _REACH_RAYS, len(headers))):
            other = headers[later]
            if other["prt_mode"] == PrtMode.DUAL and _same(other["prt2_s"], headers["prt_s"][k]):
                velocity = sweep["VRADH"][later] if "VRADH" in changed else None
                _unfold_ray(
                    sweep, k, _Ray(float(other["prt_s"]), 0, 0, velocity, velocity), removes
                )
                break
    return sweep


def _same(a_s: float, b_s: float) -> bool:
    return abs(a_s - b_s) <= 0.01 * a_s


def _unfold_ray(rays: Rays, k: int, partner: _Ray, removes: bool) -> Floats | None:
    header = rays.headers[k]
    own_m_s, ratio = float(header["nyquist_m_s"]), partner.prt_s / float(header["prt_s"])
    header["prt_mode"], header["prt2_s"] = PrtMode.DUAL, partner.prt_s
    header["nyquist_m_s"] = own_m_s / abs(ratio - 1)
    if partner.folded is None or "VRADH" not in rays.fields:
        return None
    gates = rays.gates
    other, beside = np.full((2, gates), np.nan, np.float32)
    shared = min(gates, len(partner.folded))
    other[:shared] = partner.folded[:shared]
    if partner.unfolded is not None:
        beside[:shared] = partner.unfolded[:shared]
    return _unfold(rays["VRADH"][k], other, beside, own_m_s, ratio, removes, rays["FLAGS"][k])


@inlined
def _wrap(value: float, nyquist: float) -> float:
    return value - 2 * nyquist * np.rint(value / (2 * nyquist))


@kernel
def _unfold(
    velocity: Floats,
    other: Floats,
    beside: Floats,
    own_m_s: float,
    ratio: float,
    removes: bool,
    flags: NDArray[np.uint32],
) -> Floats:
    """Unfold and repair `velocity` in place, and return it as it was before the repair.

    `other` was measured at `ratio` times the PRT, and `beside` is that ray unfolded.
    """
    gates, extended_m_s = len(velocity), own_m_s / abs(ratio - 1)
    unfolded, doubtful = np.empty_like(velocity), np.empty(gates, np.bool_)
    for gate in range(gates):
        # The difference of the two Doppler phases is the phase over the difference of the PRTs.
        coarse = _wrap(other[gate] * ratio - velocity[gate], own_m_s) / (ratio - 1)
        folds = (coarse - velocity[gate]) / (2 * own_m_s)
        unfolded[gate] = _wrap(velocity[gate] + 2 * own_m_s * np.rint(folds), extended_m_s)
        doubtful[gate] = not abs(folds - np.rint(folds)) < _DOUBTFUL_FOLDS

    votes, limit = np.empty(4 * _REACH_GATES + 2), _AGREES * own_m_s
    for gate in range(gates):
        folded, own = velocity[gate], unfolded[gate]
        if np.isnan(folded):
            continue
        if 1 < gate < gates - 2 and (
            abs(own - unfolded[gate - 2]) < limit and abs(own - unfolded[gate + 2]) < limit
        ):
            velocity[gate] = own
            continue
        # Each neighbour votes for the fold of this gate that agrees with it, if one does.
        voters = count = 0
        for near in range(max(gate - _REACH_GATES, 0), min(gate + _REACH_GATES + 1, gates)):
            for value in (unfolded[near], beside[near]):
                voters += not np.isnan(value)
                off = _wrap(folded - value, own_m_s)
                if abs(off) < limit:
                    votes[count] = _wrap(value + off, extended_m_s)
                    count += 1
        best, support = np.float64(own), 0
        for one in votes[:count]:
            agreeing = 0
            for another in votes[:count]:
                agreeing += abs(one - another) < limit
            if agreeing > support:
                best, support = one, agreeing
        if support >= 3 and 3 * support > 2 * voters:
            velocity[gate] = best
            if not abs(best - own) < limit:
                flags[gate] |= _REPAIRED
            continue
        if doubtful[gate]:
            flags[gate] |= _AMBIGUOUS
        if removes or not np.isnan(own):
            velocity[gate] = own
    return unfolded
