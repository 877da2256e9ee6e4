"""The kernel: each gate of some dwells through detection, fit and filter."""

import math

import numpy as np
from numpy.typing import NDArray

from rtproc.model.rays import Floats
from rtproc.moments.lanes import full
from rtproc.moments.series import HV, HX, PLANES, POWER_H, POWER_HX, POWER_VX, VX, H, V
from rtproc.moments.spectral.clutter import (
    cost_at,
    detectable,
    is_wide_weather,
    minor_channel_score,
    reach,
    separate,
    suspicion,
)
from rtproc.moments.spectral.filtered import measure, write_weather
from rtproc.moments.spectral.fit import EXACT, NEAR, first_guess, fit_weather, width_at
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
from rtproc.moments.spectral.starts import UNKNOWN_NOISE, far_floor
from rtproc.moments.spectral.tables import ClutterTables, WeatherTables
from rtproc.moments.spectral.vectors import kernel, part, put
from rtproc.moments.spectral.verdict import (
    CERTAIN,
    HARMLESS,
    MARGIN,
    PENDING,
    SAVED,
    is_open,
    is_plain,
    settle,
    weigh,
)

_WEAK_NOISE_SHARE = 0.15  # of a gate's power
_SPIKE = 10.0  # so much suspicion is not chance


@part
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
    near = max(NEAR * min(4 * ROWS / rows, 1.0), EXACT)  # long dwells show smaller errors
    loaded = -TILE
    for gate in range(gates):
        put(records, (gate, 0), full(0))
        put(records, (gate, MARGIN), full(0))
        unit = np.float64(planes[d, POWER_H, gate]) + planes[d, POWER_H + second, gate]
        if not (unit > threshold and 1e-30 < unit < 1e30):
            continue
        if gate >= loaded + TILE:
            loaded = gate
            fold(source, d, (H, second), gate, half, tile)

        # From here on the gate's power is 1, which keeps float32 far from its limits.
        x = tile[gate - loaded]
        energy = rescale(x, half, 1 / math.sqrt(unit))
        noise_h, noise_v = stated_h / unit, stated_v / unit
        level = noise_h + noise_v
        if not 1e-6 < energy < 1e6 * count:
            continue
        suspect = plan.filter_all
        if plan.detect and not suspect:
            by_power, by_polarimetry = suspicion(x, clutter, level, work)
            suspect = by_power > 1 or by_polarimetry > 1
            if suspect and by_polarimetry < by_power < _SPIKE:
                suspect = not is_wide_weather(x, level, weather, clutter, work)
        if not (suspect or plan.fit):
            continue

        certain, weather_reach, snr = plan.filter_all, 0.0, 0.0
        if suspect:
            found = separate(x, level, plan, weather, clutter, work)
            if found.has_weather:
                weather_reach = reach(found.step.model, weather) / clutter.widest
                snr = found.step.model.power / found.step.unit
            spread = width_at(weather, found.step.model.place) * (weather.short + weather.long) / 2
            certain = certain or is_plain(weather_reach, snr, spread, found.surplus)
            if not certain:
                set_order(x, modes, half, found.order, 0, work.amounts)
        margin, harmless = CERTAIN, False
        if not certain:
            guess = first_guess(x, weather, level, 1.0)
            if not level > UNKNOWN_NOISE:
                floor_h, floor_v, _ = far_floor(x, guess.doppler, weather, work)
                guess = first_guess(x, weather, min(floor_h + floor_v, 0.9 * guess.power), 1.0)
            # A weak echo's likelihood is so flat that a short step can be far from the top.
            last = 0.1 * EXACT if level > _WEAK_NOISE_SHARE else EXACT if suspect else near
            alone = fit_weather(x, energy, guess, last, weather, work)
            if plan.fit:
                plain = (
                    planes[d, POWER_H, gate] / unit - noise_h,
                    planes[d, POWER_H + second, gate] / unit - noise_v,
                    complex(planes[d, HV, gate] / unit, planes[d, HV + 1, gate] / unit),
                )
                record_fit(x, plain, guess, alone, noise_h, noise_v, plan.channels, together,
                           weather, work, records, gate)  # fmt: skip
            if not suspect:
                continue
            minor_score = 0.0
            if plan.channels == 2:
                unstated = 0.5 * (alone.model.noise - level)
                minor_score = minor_channel_score(
                    x, spare[0], alone.model, noise_h + unstated, noise_v + unstated, weather,
                    clutter, work,
                )  # fmt: skip
            set_order(x, modes, half, 0, found.order, work.amounts)
            evidence = alone.cost - cost_at(x, found, level, alone.floor, weather, clutter, work)
            whole_reach = reach(alone.model, weather) / clutter.widest
            uneven = weather.short < weather.long
            margin, harmless = weigh(evidence, minor_score, whole_reach, weather_reach, snr, uneven)
            if not is_open(margin, harmless):
                continue

        records[gate, MARGIN], records[gate, HARMLESS], records[gate, PENDING] = margin, harmless, 1
        for plane in range(PLANES):
            records[gate, SAVED + plane] = planes[d, plane, gate]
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


@part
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
    if plan.detect:
        settle(records, planes[d], results[:, d], flags[d])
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
