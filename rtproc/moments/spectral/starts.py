"""Where the fit under a clutter filter starts, for the likelihood has several peaks."""

import math

from rtproc.model.rays import Floats
from rtproc.moments.lanes import WIDTH
from rtproc.moments.spectral.fit import (
    DYNAMIC_RANGE,
    EXACT,
    Model,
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
    second_lag,
    set_order,
    set_phases,
    turn,
)
from rtproc.moments.spectral.tables import ClutterTables, WeatherTables
from rtproc.moments.spectral.vectors import clip, inlined, part, phase

LOWEST_ORDER = 2
UNKNOWN_NOISE = 1e-9  # of the gate's power: any less is as good as unknown
PHASE_NOISE = 5e-3  # a white floor this far below the clutter (4° RMS) may be the clutter's own
_DOUBTFUL, _HOPELESS = 3.0, 40.0  # how much less likely than the best a start is, as a logarithm
_USUAL_PROFILE = 5  # of `ClutterTables.profiles`


@inlined
def _mode_power(amounts: Floats, first: int, rows: int) -> float:
    """The mean over two modes and all segments."""
    result = 0.0
    for row in range(rows):
        result += amounts[first, row] ** 2 + amounts[first + 1, row] ** 2
    return result * 0.5 * ROWS / rows


@part
def clutter_covariance(
    order: int, rows: int, half: int, work: Work
) -> tuple[float, float, complex]:
    """The mean |H|², |V|² and H* V of the modes that have been taken out."""
    amounts, hh, vv, hv = work.amounts, 0.0, 0.0, 0j
    for j in range(order):
        for row in range(0, rows, ROWS):
            h = complex(amounts[j, row], amounts[j, row + 1])
            v = complex(amounts[j, row + 2], amounts[j, row + 3])
            hh, vv = hh + h.real**2 + h.imag**2, vv + v.real**2 + v.imag**2
            hv += h.conjugate() * v
    weight = ROWS / (rows * 2 * half)
    return hh * weight, vv * weight, hv * weight


@inlined
def _notch(order: int, weather: WeatherTables) -> float:
    """The frequency at which the notch ends."""
    return 0.5 * order / (weather.half * (weather.short + weather.long))


@part
def far_floor(
    x: Floats, doppler: float, weather: WeatherTables, work: Work
) -> tuple[float, float, complex]:
    """The levels of |H|², |V|² and H* V in the quarter of the spectrum furthest from `doppler`."""
    set_phases(weather.times, doppler, work.phases)
    for row in range(0, len(x), ROWS):
        turn(x, row, weather.half, work.phases, work.turned)
        project(work.turned, 0, weather.far, 0, WIDTH, work.components, row)
    hh, vv, hv = plain_polarimetry(work.components, WIDTH, work.gains)
    weight = ROWS / len(x)
    return hh * weight, vv * weight, hv * weight


@part
def _floor_start(
    x: Floats, order: int, guess: Model, plan: Plan, weather: WeatherTables, work: Work
) -> tuple[Model, float]:
    """Pulse pair takes a white floor for width: a start on such a floor, and its handicap.

    Noise may be understated, and the transmitter's phase noise spreads the clutter, polarimetry
    and all. Wide weather must not be taken for either.
    """
    hh, vv, hv = far_floor(x, guess.doppler, weather, work)
    floor, noise, handicap = hh + vv, guess.noise, 2.0
    if not floor > max(1.5 * noise, 0.02 * guess.power):  # a lower one is found on the way
        return guess, math.inf
    if floor > 4 * noise > UNKNOWN_NOISE:
        clutter_h, clutter_v, clutter_hv = clutter_covariance(order, len(x), weather.half, work)
        strength = clutter_h + clutter_v
        if not floor < PHASE_NOISE * strength:
            return guess, math.inf
        unlike = ((hh - vv) / floor - (clutter_h - clutter_v) / strength) ** 2
        handicap = 15.0 if plan.in_turns else 10.0
        if plan.channels == 2 and not plan.in_turns:
            unlike += 4 * abs(hv * (1 / floor) - clutter_hv * (1 / strength)) ** 2
            handicap = -4.0
        if unlike > 0.3:
            return guess, math.inf
    return first_guess(x, weather, floor, 1 - order / (2 * weather.half)), handicap


@part
def first_order(
    x: Floats, noise: float, weather: WeatherTables, clutter: ClutterTables, work: Work
) -> int:
    """Take out the modes in which clutter of a middling width would stand above the noise."""
    half, profiles = weather.half, clutter.profiles
    set_order(x, clutter.modes, half, 0, LOWEST_ORDER, work.amounts)
    strength = 2 * _mode_power(work.amounts, 0, len(x))
    strength /= profiles[0, _USUAL_PROFILE] + profiles[1, _USUAL_PROFILE]
    order, noise = LOWEST_ORDER, max(noise, UNKNOWN_NOISE)
    while order < clutter.highest and strength * profiles[order, _USUAL_PROFILE] > noise:
        order += 1
    set_order(x, clutter.modes, half, LOWEST_ORDER, order, work.amounts)
    return order


@part
def peel(
    x: Floats, order: int, guess: Model, weather: WeatherTables, clutter: ClutterTables, work: Work
) -> int:
    """Take out more modes while they are strong and fall off, as the long tails of trees do.

    Only if the weather is far off, and has no aliases that these modes would tell apart.
    """
    room = 0.6 * abs(wrapped(weather, guess.doppler))
    taken = order
    while weather.short == weather.long and order + 4 <= clutter.highest:
        if _notch(order + 2, weather) > room:
            break
        set_order(x, clutter.modes, weather.half, taken, order + 4, work.amounts)
        taken, beyond = order + 4, _mode_power(work.amounts, order + 2, len(x))
        least = max(3 * guess.noise + 0.7 * guess.power, beyond)
        if _mode_power(work.amounts, order, len(x)) < least:
            break
        order += 2
    set_order(x, clutter.modes, weather.half, taken, order, work.amounts)
    return order


@inlined
def _alias(seen: Model, alias: int, notch: float, weather: WeatherTables) -> Model:
    """`seen` beside another notch of uneven samples, with the power that it lost there."""
    spacing = 1 / (weather.short + weather.long)
    spread = math.sqrt(width_at(weather, seen.place) ** 2 + 0.6 * notch**2)
    inside = min(notch / spread, 0.9) * math.exp(-0.5 * (seen.doppler / spread) ** 2)
    lost = inside * math.cos(math.pi * alias * spacing * weather.short) ** 2
    doppler = wrapped(weather, seen.doppler + alias * spacing)
    return Model(seen.power / (1 - lost), seen.place, doppler, seen.noise)


@inlined
def _restriction(order: int, work: Work) -> float:
    """After `look`: what turns its cost into that of the restricted likelihood, for a segment."""
    result = 0.0
    for j in range(order):
        result += math.log(work.excess[1, j])
    return result


@part
def best_start(
    x: Floats, order: int, guess: Model, plan: Plan, weather: WeatherTables, modes: Floats,
    work: Work,
) -> tuple[Model, bool]:  # fmt: skip
    """The likeliest of `guess` and its rivals, and whether another velocity is nearly as likely."""
    cycle, noise, aliases = weather.short + weather.long, guess.noise, 0
    notch, seen, floored, handicap = _notch(order, weather), guess, guess, math.inf
    if width_at(weather, guess.place) * cycle > 0.12:
        floored, handicap = _floor_start(x, order, guess, plan, weather, work)
    if weather.short < weather.long:
        # Weather near any notch misleads pulse pair, but not the lag of a whole cycle.
        lag, power = second_lag(x, weather.half)
        coherence = abs(lag) / max(power - noise, 0.05 * noise, 1e-12)
        width = math.sqrt(-0.5 * math.log(clip(coherence, 0.2, 0.99))) / (math.pi * cycle)
        doppler = phase(lag) / (2 * math.pi * cycle)
        seen = Model(guess.power, place_of(weather, width), doppler, noise)
        if abs(doppler) < notch + 2.5 * width:
            aliases = int(weather.aliases * cycle / weather.short + 0.5)
    if not (aliases or handicap < math.inf):
        return guess, False

    energy, floor = energy_of(x, weather.half), 2 * DYNAMIC_RANGE * guess.power
    best, lowest, runner_up = guess, math.inf, math.inf
    for rival in range(-2 if handicap < math.inf else -1, aliases):
        model = floored if rival == -2 else guess
        model, cost = _alias(seen, rival, notch, weather) if rival >= 0 else model, 0.0
        for _ in range(3):
            step = look(x, energy, order, model, noise, floor, -1.0, weather, modes, work)
            model, cost = step.model, handicap if rival == -2 else 0.0
            cost += step.cost + _restriction(order, work) * len(x) / ROWS
            if step.length < EXACT or cost - step.length * len(x) / ROWS > lowest + _HOPELESS:
                break
        if abs(wrapped(weather, model.doppler - best.doppler)) * cycle > 0.5:
            runner_up = min(runner_up, max(cost, lowest))
        if cost < lowest:
            best, lowest = model, cost
    return best, aliases > 0 and runner_up < lowest + _DOUBTFUL
