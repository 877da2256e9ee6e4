"""Where the fit under a clutter filter starts, for the likelihood has several peaks."""

import math
from typing import NamedTuple

from rtproc.kernels.simd import (
    Lanes,
    Mask,
    Scratch,
    any_lane,
    at_least,
    at_most,
    clip,
    conj,
    exp,
    full,
    helper,
    inlined,
    largest,
    log,
    phase,
    phasor,
    sqrt,
    square,
    to_complex,
    where,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.even_odd import Powers, polarimetry, second_lag, set_order
from rtproc.kernels.spectral.fit import Seen, scoring_step, try_model
from rtproc.kernels.spectral.job import ROWS, Job, Work
from rtproc.kernels.spectral.model import (
    Model,
    first_guess,
    index_of_width,
    width_at,
    wrap_doppler,
)
from rtproc.kernels.spectral.projection import demodulate, project, set_phases
from rtproc.kernels.spectral.tables import GROUP


class Rivals(NamedTuple):
    """Of pulse pair's guess."""

    floored: Model  # on a white floor
    handicap: Lanes  # of that; infinite if it is no rival
    aliased: Model  # by the lag of a whole cycle of uneven samples
    has_aliases: Mask


@inlined
def _mode_power(first: Lanes, work: Work) -> Lanes:
    """The mean over two modes and all segments."""
    amounts, result = work.amounts, full(0)
    for j in range(largest(first) + 2):
        for row in range(len(amounts)):
            result += where((first <= j) & (first + 2 > j), square(amounts[row, j]), 0)
    return result * (0.5 * ROWS / len(amounts))


@helper
def clutter_covariance(order: Lanes, job: Job, work: Work) -> Powers:
    """The means of the modes that have been taken out."""
    amounts, hh, vv, hv, none = work.amounts, full(0), full(0), to_complex(0, 0), to_complex(0, 0)
    for j in range(largest(order)):
        for row in range(0, len(amounts), ROWS):
            h = where(order > j, to_complex(amounts[row, j], amounts[row + 1, j]), none)
            v = where(order > j, to_complex(amounts[row + 2, j], amounts[row + 3, j]), none)
            hh, vv, hv = hh + (conj(h) * h).real, vv + (conj(v) * v).real, hv + conj(h) * v
    weight = 1 / (job.segments * 2 * job.weather.half)
    return Powers(hh * weight, vv * weight, hv * weight)


@inlined
def _notch(order: Lanes, job: Job) -> Lanes:
    """The frequency at which the notch ends."""
    return order * (0.5 / (job.weather.half * (job.weather.short + job.weather.long)))


@inlined
def widths_from_notch(model: Model, order: Lanes, job: Job) -> Lanes:
    """Uneven samples have several notches, and no weather is clear of them all."""
    room = abs(wrap_doppler(model.doppler, job)) - _notch(order, job)
    return (
        room / width_at(model.width_index, job)
        if job.weather.short == job.weather.long
        else full(0)
    )


@helper
def far_floor(x: Scratch, doppler: Lanes, active: Mask, job: Job, work: Work) -> Powers:
    """The levels in the quarter of the spectrum furthest from `doppler`."""
    set_phases(doppler, job, work)
    counts, weight = where(active, GROUP, 0), 1 / job.segments
    for row in range(0, len(x), ROWS):
        demodulate(x, row, job, work)
        project(work.demodulated, job.weather.far, full(0), counts, work.components, row)
    sums = polarimetry(work.components, GROUP, work.gains, False)
    return Powers(sums.h * weight, sums.v * weight, sums.hv * weight)


@inlined
def _floor_start(x: Scratch, seen: Seen, guess: Model, job: Job, work: Work) -> tuple[Model, Lanes]:
    """Pulse pair takes a white floor for width: a start on such a floor, and its handicap.

    Noise may be understated, and the transmitter's phase noise spreads the clutter, polarimetry
    and all. Wide weather must not be taken for either.
    """
    plan, cycle = job.plan, job.weather.short + job.weather.long
    tried = seen.active & (width_at(guess.width_index, job) * cycle > tuning.FLOOR_LIKE_WIDTH)
    if not any_lane(tried):
        return guess, full(math.inf)
    far = far_floor(x, guess.doppler, tried, job, work)
    level, clutter = far.h + far.v, clutter_covariance(seen.order, job, work)
    tried &= level > at_least(
        1.5 * seen.noise, 0.02 * guess.power
    )  # a lower one is found on the way
    strength = clutter.h + clutter.v
    unlike = square((far.h - far.v) / level - (clutter.h - clutter.v) / strength)
    handicap = tuning.IN_TURNS_HANDICAP if plan.in_turns else tuning.ONE_CHANNEL_HANDICAP
    if plan.channels == 2 and not plan.in_turns:
        unlike += 4 * square(abs(far.hv * (1 / level) - clutter.hv * (1 / strength)))
        handicap = tuning.LIKE_CLUTTER_HANDICAP
    is_high = (level > 4 * seen.noise) & (4 * seen.noise > tuning.UNKNOWN_NOISE)
    tried &= ~is_high | (
        (level < tuning.PHASE_NOISE * strength) & ~(unlike > tuning.UNLIKE_POLARIMETRY)
    )
    if any_lane(tried):
        guess = first_guess(x, seen.energy, level, seen.order, job)
    return guess, where(tried, where(is_high, handicap, tuning.NOISE_HANDICAP), math.inf)


@helper
def find_rivals(x: Scratch, seen: Seen, guess: Model, job: Job, work: Work) -> Rivals:
    floored, handicap = _floor_start(x, seen, guess, job, work)
    if job.weather.short == job.weather.long:
        return Rivals(floored, handicap, guess, seen.active & False)
    # Weather near any notch misleads pulse pair, but not the lag of a whole cycle.
    (lag, power), cycle = second_lag(x, job.weather.half), job.weather.short + job.weather.long
    coherence = abs(lag) / at_least(at_least(power - seen.noise, 0.05 * seen.noise), 1e-12)
    width = sqrt(-0.5 * log(clip(coherence, 0.2, 0.99))) / (math.pi * cycle)
    doppler = phase(lag) / (2 * math.pi * cycle)
    aliased = Model(guess.power, index_of_width(width, job), doppler, seen.noise)
    is_near = abs(doppler) < _notch(seen.order, job) + 2.5 * width
    return Rivals(floored, handicap, aliased, seen.active & is_near)


@inlined
def first_order(x: Scratch, noise: Lanes, job: Job, work: Work) -> Lanes:
    """Take out the modes in which clutter of a middling width would stand above the noise."""
    profiles, usual, order = job.clutter.profiles, tuning.USUAL_PROFILE, full(tuning.MIN_ORDER)
    set_order(x, full(0), order, work.amounts, job)
    strength = _mode_power(full(0), work) * (2 / (profiles[0, usual] + profiles[1, usual]))
    for j in range(tuning.MIN_ORDER, job.clutter.max_order):
        stands_out = strength * profiles[j, usual] > at_least(noise, tuning.UNKNOWN_NOISE)
        order += where((order == j) & stands_out, 1, 0)
    set_order(x, full(tuning.MIN_ORDER), order, work.amounts, job)
    return order


@inlined
def extend_order(
    x: Scratch, order: Lanes, guess: Model, going: Mask, job: Job, work: Work
) -> Lanes:
    """Take out more modes while they are strong and fall off, as the long tails of trees do.

    Only if the weather is far off, and has no aliases that these modes would tell apart.
    """
    room, taken = 0.6 * abs(wrap_doppler(guess.doppler, job)), order
    going &= job.weather.short == job.weather.long
    while True:
        going &= (order + 4 <= job.clutter.max_order) & (_notch(order + 2, job) <= room)
        wanted = where(going, order + 4, order)
        set_order(x, taken, wanted, work.amounts, job)
        if not any_lane(going):
            return order
        taken, first = wanted, where(going, order, 0)
        least = at_least(3 * guess.noise + 0.7 * guess.power, _mode_power(first + 2, work))
        going &= _mode_power(first, work) >= least
        order += where(going, 2, 0)


@inlined
def _alias(seen: Model, alias: int, notch: Lanes, job: Job) -> Model:
    """`seen` beside another notch of uneven samples, with the power that it lost there."""
    spacing = 1 / (job.weather.short + job.weather.long)
    spread = sqrt(square(width_at(seen.width_index, job)) + 0.6 * square(notch))
    inside = at_most(notch / spread, 0.9) * exp(-0.5 * square(seen.doppler / spread))
    lost = inside * square(phasor(full(0.5 * alias * spacing * job.weather.short)).real)
    doppler = wrap_doppler(seen.doppler + alias * spacing, job)
    return Model(seen.power / (1 - lost), seen.width_index, doppler, seen.noise)


@inlined
def _restriction(order: Lanes, work: Work) -> Lanes:
    """After a step: what turns its cost into that of the restricted likelihood, for a segment."""
    result = full(0)
    for j in range(largest(order)):
        result += where(order > j, log(work.excess[1, j]), 0)
    return result


@inlined
def best_start(x: Scratch, seen: Seen, guess: Model, job: Job, work: Work) -> tuple[Model, Mask]:
    """The likeliest of `guess` and its rivals, and whether another velocity is nearly as likely."""
    weather, rivals = job.weather, find_rivals(x, seen, guess, job, work)
    cycle, least = weather.short + weather.long, 2 * tuning.DYNAMIC_RANGE * guess.power
    aliases = int(weather.aliases * cycle / weather.short + 0.5)
    best, lowest, runner_up = guess, full(math.inf), full(math.inf)
    for rival in range(-2, aliases if any_lane(rivals.has_aliases) else 0):
        tried, model, handicap, cost = seen.active, guess, full(0), full(math.inf)
        if rival == -2:
            tried, model, handicap = rivals.handicap < math.inf, rivals.floored, rivals.handicap
        elif rival >= 0:
            tried, model = (
                rivals.has_aliases,
                _alias(rivals.aliased, rival, _notch(seen.order, job), job),
            )
        going, steps = tried, 0
        while steps < 3 and any_lane(going):
            order = where(going, seen.order, 0)
            own = Seen(going, seen.energy, order, seen.noise)
            trial = try_model(x, own, model, least, job, work)
            step = scoring_step(own, trial, order, full(-1), job, work)
            found = handicap + step.cost + _restriction(order, work) * job.segments
            model, cost = where(going, step.model, model), where(going, found, cost)
            is_hopeless = cost - step.decrement * job.segments > lowest + tuning.HOPELESS
            going, steps = (
                going & ~((step.decrement < tuning.FINE_DECREMENT) | is_hopeless),
                steps + 1,
            )
        is_other = tried & (abs(wrap_doppler(model.doppler - best.doppler, job)) * cycle > 0.5)
        runner_up = where(is_other, at_most(runner_up, at_least(cost, lowest)), runner_up)
        best, lowest = where(cost < lowest, model, best), at_most(lowest, cost)
    return best, rivals.has_aliases & (runner_up < lowest + tuning.DOUBTFUL)
