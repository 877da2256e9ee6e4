"""Attenuation along one ray, from its propagation phase Φ.

    loss of DBZH = α Φ + 2 X        loss of ZDR = ∫ β(Z) dΦ + X

Φ counts only as far as the reflectivity on the path could have caused it. X is what cores with
hail or big drops take beyond rain's α and β. It follows from the constraint that the light echo
behind a core has the ZDR of light echo elsewhere.
"""

import numpy as np

from rtproc.model.rays import Floats
from rtproc.phase.bands import HEAVY_DBZ, KDP_NEPERS_PER_DB, LIGHT_DBZ
from rtproc.profiles import Doubles, kernel

# Darwin's real drops reach 1.7 times the usual KDP. The rest allows for 4 dB of lost reflectivity.
KDP_MARGIN = 4.0
_SPREAD_KM = 3.0  # the fit spreads a rise of phase about this far beyond its cause
_STEP_DB = 0.02  # of loss along the path, after which the gain for it is worked out anew
_BUMP_DEG = 15.0  # phase that falls back by more was not backscatter phase

USUAL_LIGHT_ZDR_DB = 0.3
_ECHO_DBZ, _SMALL_DROPS_DBZ, _LEAST_RHOHV = 10.0, 32.0, 0.85  # light echo
_CLEAR_PATH_DEG = 5.0
_LEAST_KM, _MOST_KM = 2.0, 20.0  # of light echo, for a reading of its ZDR
_DOUBTFUL_DB, _CERTAIN_DB = 0.4, 1.0  # between them, part of a deficit of ZDR is made good
_HAIL_SHARE = 0.25  # hail takes power and adds no phase: it counts as this much of rain's phase
_DBZH_PER_ZDR = 2.0  # the rain model's largest drops take 2.3 to 3.6 dB of DBZH for one of ZDR


@kernel
def possible_path(
    path_deg: Floats, rain_kdp: Floats, first_km: float, gate_km: float, loss_db_deg: float
) -> None:
    """Holds `path_deg` down, in place, to what rain of the corrected reflectivity can add.

    `rain_kdp` is the usual KDP for the measured reflectivity, and NaN where there is no echo.
    """
    keep, per_kdp = np.exp(-gate_km / _SPREAD_KM), 2 * KDP_MARGIN * gate_km
    for ray in range(len(path_deg)):
        path, kdp = path_deg[ray], rain_kdp[ray]
        reached_deg, gain, gain_from_deg = 0.0, 1.0, 0.0
        # Before the first gate, the rain is taken to be as it is there.
        credit_deg = 2 * KDP_MARGIN * kdp[0] * first_km if kdp[0] > 0 and first_km > 0 else 0.0
        for gate in range(len(path)):
            credit_deg = credit_deg * keep + (per_kdp * kdp[gate] * gain if kdp[gate] > 0 else 0.0)
            credit_deg = credit_deg if credit_deg > 1e-9 else 0.0
            rise_deg = min(path[gate] - reached_deg, credit_deg)
            if rise_deg > 0:
                reached_deg, credit_deg = reached_deg + rise_deg, credit_deg - rise_deg
            if (reached_deg - gain_from_deg) * loss_db_deg > _STEP_DB:  # each exp holds up the loop
                gain = np.exp(np.float32(min(KDP_NEPERS_PER_DB * loss_db_deg * reached_deg, 20)))
                gain_from_deg = reached_deg
            path[gate] = min(max(path[gate], reached_deg - _BUMP_DEG), reached_deg)


@kernel
def light_zdr_db(
    zdr_db: Floats, dbzh: Floats, rhohv: Floats, unfolded: Floats, path: Floats, gate_km: float
) -> Doubles:
    """Each ray's mean ZDR in the light precipitation that nothing has attenuated, or NaN."""
    readings = np.full(len(zdr_db), np.nan)
    for ray in range(len(zdr_db)):
        start_deg, total, count = np.nan, 0.0, 0
        for gate in range(zdr_db.shape[1]):
            if np.isnan(unfolded[ray, gate]):
                continue
            start_deg = path[ray, gate] if np.isnan(start_deg) else start_deg
            dbz = dbzh[ray, gate]
            if path[ray, gate] - start_deg > _CLEAR_PATH_DEG or dbz > HEAVY_DBZ:
                break
            light = _ECHO_DBZ < dbz < _SMALL_DROPS_DBZ and rhohv[ray, gate] > 0.97
            if light and abs(zdr_db[ray, gate]) < 20:
                total, count = total + zdr_db[ray, gate], count + 1
        if count * gate_km >= _LEAST_KM:
            readings[ray] = total / count
    return readings


@kernel
def zdr_loss_db(path_deg: Floats, dbz: Floats, light_db_deg: float, heavy_db_deg: float) -> Floats:
    """Each degree of the path costs what the rain in its own gate takes; unknown rain, the mean."""
    loss_db = np.empty_like(path_deg)
    zero = np.float32(0)
    light, extra = np.float32(light_db_deg), np.float32(heavy_db_deg - light_db_deg)
    for ray in range(len(path_deg)):
        path, out = path_deg[ray], loss_db[ray]
        for gate in range(len(out)):
            share = _heavy_share(dbz[ray, gate])
            out[gate] = np.float32(0.5) if np.isnan(share) else share
        heavy_deg = before_deg = zero
        for gate in range(len(out)):
            heavy_deg += out[gate] * (path[gate] - before_deg)
            out[gate], before_deg = heavy_deg, path[gate]
        for gate in range(len(out)):
            out[gate] = light * path[gate] + extra * min(max(out[gate], zero), path[gate])
    return loss_db


@kernel
def _heavy_share(dbz: float) -> float:
    share = (dbz - np.float32(LIGHT_DBZ)) * np.float32(1 / (HEAVY_DBZ - LIGHT_DBZ))
    return np.float32(0) if share < 0 else np.float32(1) if share > 1 else share  # type: ignore[return-value]


@kernel
def add_core_losses(
    dbz: Floats,
    zdr_db: Floats,
    rhohv: Floats,
    path_deg: Floats,
    light_db: Doubles,
    gate_km: float,
    kdp_at_50_dbz: float,
    most_db_deg: float,
    adapts_dbzh: bool,
) -> None:
    """Adds X, in place, to moments that are corrected for rain. `light_db` is each ray's aim."""
    gates = dbz.shape[1]
    blame_deg, extra_db = np.empty(gates), np.empty(gates)
    for ray in range(len(dbz)):
        z, reached_deg, total_deg = dbz[ray], 0.0, 0.0
        for gate in range(gates):
            rise_deg = max(path_deg[ray, gate] - reached_deg, 0.0)
            reached_deg += rise_deg
            if z[gate] > HEAVY_DBZ:
                kdp = kdp_at_50_dbz * np.exp(KDP_NEPERS_PER_DB * min(z[gate] - 50, 10))
                rise_deg = max(rise_deg, _HAIL_SHARE * 2 * gate_km * kdp)
            blame_deg[gate] = rise_deg * _heavy_share(z[gate]) if z[gate] > LIGHT_DBZ else 0.0
            total_deg += blame_deg[gate]
        if total_deg * most_db_deg < 0.05:
            continue
        _share_out(
            z, zdr_db[ray], rhohv[ray], blame_deg, light_db[ray], gate_km, most_db_deg, extra_db
        )
        for gate in range(gates):
            zdr_db[ray, gate] += extra_db[gate]
            z[gate] += _DBZH_PER_ZDR * extra_db[gate] * adapts_dbzh


@kernel
def _share_out(
    dbz: Floats,
    zdr_db: Floats,
    rhohv: Floats,
    blame_deg: Doubles,
    light_db: float,
    gate_km: float,
    most_db_deg: float,
    extra_db: Doubles,
) -> None:
    """Core by core: the deficit behind one is shared among its gates, in proportion to blame."""
    first, before_db = 0, 0.0
    while first < len(dbz):
        # A core, with those that follow it too closely to be told apart, and the echo behind.
        end, core_deg, total, weight = first, 0.0, 0.0, 0.0
        while end < len(dbz):
            if blame_deg[end] > 0:
                if weight * gate_km >= _LEAST_KM:
                    break
                core_deg += blame_deg[end]
                total = weight = 0.0
            light = _ECHO_DBZ / 2 < dbz[end] < LIGHT_DBZ and rhohv[end] > _LEAST_RHOHV
            if light and core_deg > 0 and weight * gate_km < _MOST_KM and abs(zdr_db[end]) < 20:
                # Heavier rain has more ZDR of its own, and so hides a part of the deficit.
                share = 1.0 if dbz[end] < _SMALL_DROPS_DBZ else 0.5
                total, weight = total + share * zdr_db[end], weight + share
            end += 1
        db_deg = 0.0
        if weight > 0:
            deficit_db = light_db - total / weight - before_db
            # A short stretch of echo gives a noisy mean, of which less is believed.
            clear_db = deficit_db - _DOUBTFUL_DB * max(np.sqrt(_LEAST_KM / (weight * gate_km)), 1)
            deficit_db *= min(max(clear_db / (_CERTAIN_DB - _DOUBTFUL_DB), 0.0), 1.0)
            db_deg = min(deficit_db / core_deg, most_db_deg)
        for gate in range(first, end):
            before_db += db_deg * blame_deg[gate]
            extra_db[gate] = before_db
        first = end
