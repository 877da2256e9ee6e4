"""The kernel: each gate of some dwells through detection, fit and filter."""

import math

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Floats
from rtproc.moments.lanes import full
from rtproc.moments.series import HX, POWER_H, POWER_HX, POWER_VX, VX, H, V
from rtproc.moments.spectral.clutter import (
    EVIDENCE,
    EVIDENCE_POLARIMETRIC,
    cost_at,
    detectable,
    is_clutter_like,
    minor_channel_score,
    separate,
    suspicion,
)
from rtproc.moments.spectral.filtered import measure, write_weather
from rtproc.moments.spectral.fit import DYNAMIC_RANGE, first_guess, fit_weather
from rtproc.moments.spectral.folded import (
    ROWS,
    TILE,
    Plan,
    Source,
    Work,
    fold,
    plain_polarimetry,
    rescale,
    set_order,
)
from rtproc.moments.spectral.likelihood import apply_fits, record_fit
from rtproc.moments.spectral.tables import ClutterTables, WeatherTables
from rtproc.moments.spectral.vectors import kernel, merged, put


@merged
def refine_gates(
    d: int,
    source: Source,
    noise: Floats,
    plan: Plan,
    weather: WeatherTables,
    clutter: ClutterTables,
    work: Work,
    tiles: Floats,
    records: Floats,
    planes: Floats,
    results: Floats,
    flags: NDArray[np.uint32],
) -> None:
    """Every gate of dwell `d`, each on its own."""
    half, gates, modes = weather.half, planes.shape[2], clutter.modes
    tile, spare = tiles[0], tiles[1]
    rows = tile.shape[1]
    count = 2 * half * (rows // ROWS)
    second = V if plan.channels == 2 else H
    together = plan.channels == 2 and not plan.in_turns
    stated_h, stated_v = np.float64(noise[d, H]), np.float64(noise[d, second])
    threshold = detectable(stated_h + stated_v, count * plan.channels)
    threshold = -1.0 if plan.filter_all else threshold
    loaded = -TILE
    for gate in range(gates):
        put(records, (gate, 0), full(0))
        unit = np.float64(planes[d, POWER_H, gate]) + planes[d, POWER_H + second, gate]
        if not (unit > threshold and 1e-30 < unit < 1e30):
            continue
        if gate >= loaded + TILE:
            loaded = gate
            fold(source, d, (H, second), gate, half, tile)

        # From here on the gate's power is 1, which keeps float32 far from its limits.
        x = tile[gate - loaded]
        rescale(x, half, 1 / math.sqrt(unit))
        noise_h, noise_v = stated_h / unit, stated_v / unit
        level = noise_h + noise_v
        hh, vv, hv = plain_polarimetry(x, half, work.gains)
        energy = hh + vv
        if not 1e-6 < energy < 1e6 * count:
            continue
        suspect = plan.filter_all or (plan.detect and suspicion(x, clutter, level, work) > 1)
        if not (suspect or plan.fit):
            continue

        guess = first_guess(x, weather, level, 1.0)
        certain = plan.filter_all or (
            suspect and is_clutter_like(guess, weather, 0.6 * clutter.widest)
        )
        cost = floor = 0.0
        if not certain:
            alone = fit_weather(x, energy, guess, weather, modes, work)
            if plan.fit:
                plain = (hh / count - noise_h, vv / count - noise_v, hv * (1 / count))
                record_fit(x, plain, guess, alone, noise_h, noise_v, plan.channels, together,
                           weather, work, records, gate)  # fmt: skip
            if not suspect:
                continue
            cost, floor = alone.cost, DYNAMIC_RANGE * alone.model.power
            certain = is_clutter_like(alone.model, weather, 1.1 * clutter.widest)
            if not certain and plan.channels == 2:
                certain = (
                    minor_channel_score(
                        x, spare[0], alone.model, noise_h, noise_v, weather, clutter, work
                    )
                    > EVIDENCE_POLARIMETRIC
                )
        found = separate(x, level, plan.channels, plan.order, weather, clutter, work)
        if not certain:
            needed = EVIDENCE if found.has_weather else 0.0
            if not cost - cost_at(x, found, level, floor, weather, clutter, work) > needed:
                continue

        put(records, (gate, 0), full(0))
        if plan.cross_polar:
            fold(source, d, (H, V), gate, half, spare)
            x = spare[0]
            rescale(x, half, 1 / math.sqrt(unit))
            set_order(x, modes, half, 0, found.order, work.amounts)
            noise_v = noise[d, V] / unit
        measure(x, half, clutter, work)
        flags[d, gate], gain = write_weather(
            found, rows, plan, noise_h, noise_v, unit, weather, clutter, work, planes[d],
            results[:, d], gate,
        )  # fmt: skip
        if len(source.skips) > VX:
            fold(source, d, (VX, HX), gate, half, spare)
            set_order(spare[0], modes, half, 0, found.order, work.amounts)
            vx, hx, _ = plain_polarimetry(spare[0], half, work.gains)
            passed = 1 - found.order / (2 * half)
            for plane, s, power in ((POWER_VX, VX, vx), (POWER_HX, HX, hx)):
                signal = power / count - passed * noise[d, s]
                planes[d, plane, gate] = noise[d, s] + gain * signal


@merged
def finish_ray(
    d: int,
    noise: Floats,
    plan: Plan,
    records: Floats,
    planes: Floats,
    results: Floats,
    flags: NDArray[np.uint32],
) -> None:
    """What looks along the ray."""
    if plan.fit:
        second = V if plan.channels == 2 else H
        together = plan.channels == 2 and not plan.in_turns
        stated_h, stated_v = np.float64(noise[d, H]), np.float64(noise[d, second])
        apply_fits(records, plan.tested, together, stated_h, stated_v, planes[d], results[:, d],
                   flags[d])  # fmt: skip


@kernel
def refine_dwells(
    dwells: NDArray[np.int64],
    source: Source,
    noise: Floats,
    plan: Plan,
    weather: WeatherTables,
    clutter: ClutterTables,
    work: Work,
    tiles: Floats,
    records: Floats,
    planes: Floats,
    results: Floats,
    flags: NDArray[np.uint32],
) -> None:
    """For dwells that share their tables."""
    for d in dwells:
        refine_gates(d, source, noise, plan, weather, clutter, work, tiles, records, planes,
                     results, flags)  # fmt: skip
        finish_ray(d, noise, plan, records, planes, results, flags)
