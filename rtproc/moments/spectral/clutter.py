"""Deciding whether a gate holds clutter, and how many modes of it to remove."""

import math
from typing import NamedTuple

from rtproc.model.rays import Floats
from rtproc.moments.lanes import WIDTH, at_least, exp, full, log
from rtproc.moments.spectral.fit import (
    MOST_STEPS,
    NEAR,
    Model,
    Step,
    first_guess,
    look,
    place_of,
    width_at,
    wrapped,
)
from rtproc.moments.spectral.folded import (
    ROWS,
    Plan,
    Work,
    energy_of,
    plain_polarimetry,
    project,
    set_order,
)
from rtproc.moments.spectral.starts import LOWEST_ORDER, best_start, first_order, peel
from rtproc.moments.spectral.tables import VALUE, ClutterTables, WeatherTables
from rtproc.moments.spectral.vectors import clip, dot, get, inlined, lane, part, put, total

SUSPECT = 4.0  # power at zero velocity over that beside it
SUSPECT_POLARIMETRIC = 9.0  # the same for the 2 by 2 covariances, as the trace of their ratio
LEFT_IN = 0.15  # a mode stays if its clutter is below this share of its weather and noise
USUAL_WIDTH = 4.5  # of weather, in units of the widest clutter
_PLAINLY_WIDE = 2.8  # in the same units
_USUAL_EXCESS = 1.5  # of power in the first modes, over what that weather gives on average


class Separation(NamedTuple):
    """Weather and clutter, fitted together."""

    order: int
    step: Step
    energy: float  # left in the series
    cost: float  # minus the log-likelihood, comparable with that of weather alone
    surplus: float  # the log-likelihood ratio of clutter, were this weather certain
    has_weather: bool
    is_ambiguous: bool  # uneven samples fit another velocity nearly as well
    overlap: float  # the trace of the square of the weather's filtered correlation matrix


@inlined
def detectable(noise: float, samples: float) -> float:
    """The power that noise alone seldom reaches in so many samples."""
    return noise * (1 + 2.5 / math.sqrt(samples))


@inlined
def suspicion(x: Floats, clutter: ClutterTables, noise: float, work: Work) -> tuple[float, float]:
    """Above 1 if zero velocity stands out from its neighbours: in power, and in polarimetry."""
    y = work.components
    hh = vv = real = imag = sides = full(0)
    for row in range(0, len(x), ROWS):
        project(x, row, clutter.probes, 0, WIDTH, y, 0)
        for parity in range(2):
            hi, hq = get(y, (0, parity, 0)), get(y, (1, parity, 0))
            vi, vq = get(y, (2, parity, 0)), get(y, (3, parity, 0))
            hh, vv = hh + hi * hi + hq * hq, vv + vi * vi + vq * vq
            real, imag = real + hi * vi + hq * vq, imag + hi * vq - hq * vi
        for r in range(ROWS):
            sides += get(y, (r, 0, 0)) * get(y, (r, 1, 0))
    h0, v0, real0, imag0 = lane(hh, 0), lane(vv, 0), lane(real, 0), lane(imag, 0)
    h1, v1, real1, imag1 = total(hh) - h0, total(vv) - v0, total(real) - real0, total(imag) - imag0
    # The geometric mean of the two sides is blind to the slope of nearby weather.
    lopsided = 2 * (total(sides) - lane(sides, 0))
    least = noise * len(x) / ROWS
    beside = max(math.sqrt(max((h1 + v1) ** 2 - lopsided**2, 0.0)) / 8, least, 1e-12)
    ridge = 0.002 * (h1 + v1) + 0.5 * least + 1e-12
    h1, v1 = h1 + ridge, v1 + ridge
    trace = (h0 * v1 + v0 * h1 - 2 * (real0 * real1 + imag0 * imag1)) / (
        h1 * v1 - real1 * real1 - imag1 * imag1
    )
    return 0.5 * (h0 + v0) / (beside * SUSPECT), 4 * trace / SUSPECT_POLARIMETRIC


@inlined
def reach(model: Model, weather: WeatherTables) -> float:
    """How far a spectrum extends from zero. Its mean counts less, being less certain."""
    doppler = wrapped(weather, model.doppler)
    return math.sqrt(width_at(weather, model.place) ** 2 + 0.5 * doppler * doppler)


@inlined
def is_clutter_like(model: Model, weather: WeatherTables, widest: float) -> bool:
    return reach(model, weather) < widest


@part
def is_wide_weather(
    x: Floats, noise: float, weather: WeatherTables, clutter: ClutterTables, work: Work
) -> bool:
    """One wide spectrum explains the power at zero velocity. Far cheaper than `separate`."""
    guess, half = first_guess(x, weather, noise, 1.0), weather.half
    if not width_at(weather, guess.place) > _PLAINLY_WIDE * clutter.widest:
        return False
    set_order(x, clutter.modes, half, 0, LOWEST_ORDER, work.amounts)
    look(x, energy_of(x, half), LOWEST_ORDER, guess, noise, 0.0, -1.0, weather, clutter.modes, work)
    set_order(x, clutter.modes, half, LOWEST_ORDER, 0, work.amounts)
    return 0.5 * (work.excess[0, 0] + work.excess[0, 1]) < _USUAL_EXCESS


@part
def choose_order(
    excess: Floats, order: int, segments: int, unit: float, clutter: ClutterTables
) -> tuple[int, float]:
    """From the scores of the modes taken out: how many hold clutter, and the scores' cost.

    Mode j has variance 1 + C profile[j] information[j]. The strength C is fitted for each of eight
    widths, and the widths are weighted by their likelihood.
    """
    profiles = clutter.profiles
    signal = max(excess[0, 0] - 1, 0.0) + max(excess[0, 1] - 1, 0.0) + 0.01
    strength = signal / (
        get(profiles, (0, 0)) * excess[1, 0] + get(profiles, (1, 0)) * excess[1, 1]
    )
    for _ in range(3):
        seen = expected = full(0)
        for j in range(order):
            ratio = strength * get(profiles, (j, 0)) * excess[1, j]
            share = 1 / (1 + ratio)
            seen, expected = seen + ratio * share * share * excess[0, j], expected + ratio * share
        strength = at_least(strength * seen / expected, 1e-12)
    costs = full(0)
    for j in range(order):
        variance = 1 + strength * get(profiles, (j, 0)) * excess[1, j]
        costs += log(variance) + excess[0, j] / variance
    least = math.inf
    for k in range(WIDTH):
        least = min(least, lane(costs, k))
    weights = exp((least - costs) * segments)
    weight = total(weights)

    needed, information = LOWEST_ORDER, 0.0
    for j in range(clutter.highest):
        information = excess[1, j] if j < order else min(2 * information, 1 / unit)
        ratio = strength * get(profiles, (j, 0)) * information
        if total(weights * ratio / (1 + ratio)) > LEFT_IN * weight:
            needed = max(needed, j + 1)
        elif j >= order:
            break
        # Clutter that is not Gaussian shows in modes where the profile expects none.
        if j < order and excess[0, j] > 1 + 7 / math.sqrt(segments):
            needed = max(needed, j + 2)
    return min(needed, clutter.highest), segments * least - math.log(weight / WIDTH)


@part
def _overlap(order: int, step: Step, weather: WeatherTables, work: Work) -> float:
    """See `Separation`. `work.modes` must be those of `step`."""
    values, modes, weighted = weather.values, work.modes, work.gains
    squares, result = full(0), 0.0
    for j in range(order):
        for parity in range(2):
            for k in range(0, step.formed, WIDTH):
                value = get(values, (step.place, VALUE, parity, k))
                product = value * get(modes, (j, parity, k))
                put(weighted, (1, parity, k), product)
                squares += (value * value if j == 0 else full(0)) - 2 * product * product
        for i in range(j + 1):
            result += (1 + (i < j)) * dot(weighted, 1, modes, i, step.formed) ** 2
    return result + total(squares)


@part
def separate(
    x: Floats,
    noise: float,
    plan: Plan,
    weather: WeatherTables,
    clutter: ClutterTables,
    work: Work,
) -> Separation:
    """Fit weather and clutter in turn. The series are left without the clutter's modes."""
    half, modes, segments = weather.half, clutter.modes, len(x) // ROWS
    channels, fixed_order = plan.channels, plan.order
    usual = place_of(weather, USUAL_WIDTH * clutter.widest)
    order = first_order(x, noise, weather, clutter, work)
    model = first_guess(x, weather, noise, 1 - order / (2 * half))
    if fixed_order:
        set_order(x, modes, half, order, fixed_order, work.amounts)
    needed = fixed_order or peel(x, order, model, weather, clutter, work)
    if needed != order:
        order, model = needed, first_guess(x, weather, noise, 1 - needed / (2 * half))
    model, is_ambiguous = best_start(x, order, model, plan, weather, modes, work)
    energy = energy_of(x, half)
    near = clip(NEAR * half / 32, 2.0, NEAR)  # the fewer the samples, the worse the first guess
    turn = 0
    while True:
        samples = (2 * half - order) * segments
        has_weather = energy > samples * detectable(noise, samples * channels)
        if not has_weather:
            model = Model(0.01 * noise + 1e-12, usual, 0.0, noise)
        step = look(x, energy, order, model, noise, 0.0, usual, weather, modes, work)
        needed, cost = choose_order(work.excess, order, segments, step.unit, clutter)
        turn, needed = turn + 1, fixed_order or needed
        done = (step.length < near or not has_weather) and 0 <= order - needed <= (turn > 2)
        if done or turn == MOST_STEPS + 2:
            overlap = _overlap(order, step, weather, work)
            surplus = -cost
            for j in range(order):
                surplus += segments * work.excess[0, j]
            return Separation(
                order, step, energy, step.cost + cost, surplus, has_weather, is_ambiguous, overlap
            )
        model = step.model
        if needed != order:
            set_order(x, modes, half, order, needed, work.amounts)
            order, energy = needed, energy_of(x, half)
            if not has_weather:
                model = first_guess(x, weather, noise, 1 - order / (2 * half))


@part
def minor_channel_score(
    x: Floats,
    spare: Floats,
    model: Model,
    noise_h: float,
    noise_v: float,
    weather: WeatherTables,
    clutter: ClutterTables,
    work: Work,
) -> float:
    """How far the first modes stand out in the mix of H and V that cancels the weather.

    That finds clutter too weak to show in the power, yet strong enough to bias ZDR.
    """
    half, order = weather.half, LOWEST_ORDER
    for row in range(len(x)):
        for parity in range(2):
            for n in range(0, half, WIDTH):
                put(spare, (row, parity, n), get(x, (row, parity, n)))
    set_order(spare, clutter.modes, half, 0, order, work.amounts)
    hh, vv, hv = plain_polarimetry(spare, half, work.gains)
    samples = (2 * half - order) * len(x) // ROWS
    hh, vv = hh - samples * noise_h, vv - samples * noise_v
    radius = math.sqrt(0.25 * (hh - vv) ** 2 + abs(hv) ** 2)
    if not (hh + vv > 0 and abs(hv) > 0):
        return 0.0
    # a H + b V, from the lesser eigenvector of the 2 by 2 covariance.
    b = math.sqrt(clip(0.5 + 0.25 * (hh - vv) / radius, 0.0, 1.0))
    a = hv * (-math.sqrt(1 - b * b) / abs(hv))
    for row in range(0, len(x), ROWS):
        for parity in range(2):
            for n in range(0, half, WIDTH):
                hi, hq = get(x, (row, parity, n)), get(x, (row + 1, parity, n))
                vi, vq = get(x, (row + 2, parity, n)), get(x, (row + 3, parity, n))
                put(spare, (row, parity, n), a.real * hi - a.imag * hq + b * vi)
                put(spare, (row + 1, parity, n), a.real * hq + a.imag * hi + b * vq)
                put(spare, (row + 2, parity, n), full(0))
                put(spare, (row + 3, parity, n), full(0))
    set_order(spare, clutter.modes, half, 0, order, work.amounts)
    power = model.power * max(0.5 - radius / (hh + vv), 0.01)
    noise = (1 - b * b) * noise_h + b * b * noise_v
    minor = Model(power, model.place, model.doppler, noise)
    energy = energy_of(spare, half)
    look(spare, energy, order, minor, noise, 0.0, -1.0, weather, clutter.modes, work)
    return 0.5 * (work.excess[0, 0] + work.excess[0, 1])


@inlined
def cost_at(
    x: Floats,
    found: Separation,
    noise: float,
    floor: float,
    weather: WeatherTables,
    clutter: ClutterTables,
    work: Work,
) -> float:
    """`found.cost` with the noise floor of a rival fit: the two must assume the same."""
    if max(floor, found.step.floor) <= found.step.model.noise:
        return found.cost
    order, model = found.order, found.step.model
    step = look(x, found.energy, order, model, noise, floor, -1.0, weather, clutter.modes, work)
    needed, cost = choose_order(work.excess, order, len(x) // ROWS, step.unit, clutter)
    # `look` charges for the noise that is absent, but that is not missed in the clutter's modes.
    # It was charged only for the share of each mode that lies outside the weather.
    taken, inside = min(needed - 1, order), full(0)
    for j in range(taken):
        for parity in range(2):
            for k in range(0, step.formed, WIDTH):
                mode, gain = get(work.whitened, (j, parity, k)), get(work.gains, (0, parity, k))
                inside += mode * mode * gain * (1 - gain)
    spared = needed - 1 - total(inside)
    return step.cost + cost - len(x) // ROWS * spared * (1 - model.noise / step.unit)
