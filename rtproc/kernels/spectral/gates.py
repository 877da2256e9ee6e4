"""The tasks that a gate passes through. Each does one step, and names the gate's next task.

    SCREEN ─┬────────────────────────────────┬─► FIT ─► COMPARE
            ├─► CHECK ─┬─────────────────────┤   (again until it has converged)
            └──────────┴─► START ─► CHOOSE ─► SEPARATE (the same)

Gates differ widely in the steps that they need. Between tasks they wait in queues, so that the
gates in one vector all have the same work to do.
"""

import math
from typing import NamedTuple

from rtproc.kernels.series import R0_H, H, V
from rtproc.kernels.simd import (
    Lanes,
    Mask,
    any_lane,
    at_least,
    at_most,
    full,
    gather,
    helper,
    inlined,
    largest,
    load_record,
    sqrt,
    store_record,
    to_complex,
    where,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.clutter import (
    choose_order,
    cost_at,
    first_modes_excess,
    orthogonal_excess,
    overlap,
)
from rtproc.kernels.spectral.even_odd import Powers, energy_of, r1_change, read_even_odd, set_order
from rtproc.kernels.spectral.filtered import Separation, restore_weather
from rtproc.kernels.spectral.fit import Seen, scoring_step, try_model
from rtproc.kernels.spectral.job import Gates, Job, Work
from rtproc.kernels.spectral.model import (
    Model,
    detectable,
    first_guess,
    index_of_width,
    narrow_guess,
    spectral_extent,
    width_at,
)
from rtproc.kernels.spectral.polarimetry import weighted_fit
from rtproc.kernels.spectral.records import (
    DETECTION_ROW,
    FILTERED_ROW,
    FIT_ROW,
    SCREENING_ROW,
    Detection,
    Screening,
)
from rtproc.kernels.spectral.screening import Contrast, zero_velocity_contrast
from rtproc.kernels.spectral.starts import (
    best_start,
    extend_order,
    far_floor,
    find_rivals,
    first_order,
    widths_from_notch,
)

SCREEN, CHECK, START, CHOOSE, SEPARATE, FIT, COMPARE, DONE = range(8)


class Alone(NamedTuple):
    """How far the fit of weather alone has come."""

    model: Model
    steps: Lanes
    cost: Lanes
    floor: Lanes
    first_doppler: Lanes
    first_noise: Lanes


class Together(NamedTuple):
    """The same of the fit of weather and clutter."""

    model: Model  # of no power, if it is to be guessed afresh
    steps: Lanes
    cost: Lanes
    floor: Lanes
    order: Lanes
    is_ambiguous: Lanes


ALONE_ROW, TOGETHER_ROW, PROGRESS_ROWS = 0, 9, 18  # of `Batch.progress`
_LOG_RATIO_ROW, _WHOLE_EXTENT_ROW = (
    DETECTION_ROW + Detection._fields.index(name) for name in ("log_ratio", "whole_extent")
)


@inlined
def has_echo(dwell: int, power: Lanes, job: Job) -> Mask:
    """`power` is that of H and V together, or of H twice."""
    noise, samples = job.batch.noise, 2 * job.weather.half * job.segments * job.plan.channels
    least = detectable(full(noise[dwell, H] + noise[dwell, job.plan.channels - 1]), full(samples))
    return ((power > least) | job.plan.filter_all) & (power > 1e-30) & (power < 1e30)


@inlined
def power_of(dwell: int, numbers: Lanes, job: Job) -> Lanes:
    packed, second = job.batch.packed, R0_H + job.plan.channels - 1
    return gather(packed, (dwell, R0_H, 0), numbers) + gather(packed, (dwell, second, 0), numbers)


@helper
def read_gates(dwell: int, numbers: Lanes, active: Mask, job: Job, work: Work) -> Gates:
    """Every task begins with the gates' series as they came, in `work.series`."""
    power, second = power_of(dwell, numbers, job), V if job.plan.channels == 2 else H
    energy = read_even_odd(dwell, numbers, (H, second), 1 / sqrt(power), work.series, job)
    noise_h, noise_v = job.batch.noise[dwell, H] / power, job.batch.noise[dwell, second] / power
    slot = dwell if job.batch.progress.shape[1] > 1 else 0
    return Gates(dwell, slot, numbers, active, power, noise_h, noise_v, energy)


@helper
def screen(gates: Gates, job: Job, work: Work) -> Lanes:
    x, plan, noise, zero = work.series, job.plan, gates.noise_h + gates.noise_v, full(0)
    samples, power = 2 * job.weather.half * job.segments, gates.power
    active = gates.active & (gates.energy > 1e-6) & (gates.energy < 1e6 * samples)
    found = Contrast(zero, zero, Powers(zero, zero, to_complex(0, 0)))
    if plan.detect:
        found = zero_velocity_contrast(x, noise, job)
    is_candidate = (found.by_power > 1) | (found.by_polarimetry > 1) | plan.filter_all
    change = r1_change(x, job.weather.half) * (power * (1 / (samples - job.segments)))
    screening = Screening(
        is_candidate, found.zero.h * power, found.zero.v * power, found.zero.hv * power, change
    )
    store_record(job.batch.table, (SCREENING_ROW, gates.dwell, 0), gates.numbers, active, screening)
    if not (plan.fit or any_lane(active & is_candidate)):
        return full(DONE)

    guess = first_guess(x, gates.energy, noise, zero, job)
    # One wide spectrum may explain the power at zero velocity, which is far cheaper to check.
    is_slight = (found.by_polarimetry < found.by_power) & (found.by_power < tuning.SURE_CONTRAST)
    is_wide = width_at(guess.width_index, job) > tuning.PLAINLY_WIDE * job.clutter.widest
    following = where(is_slight & is_wide & (not plan.filter_all), CHECK, START)
    is_unknown = active & ~(noise > tuning.UNKNOWN_NOISE)
    if any_lane(is_unknown):
        far = far_floor(x, guess.doppler, is_unknown, job, work)
        level = where(is_unknown, at_most(far.h + far.v, 0.9 * guess.power), noise)
        guess = first_guess(x, gates.energy, level, zero, job)
    alone = Alone(
        narrow_guess(x, guess, active, job, work), zero, zero, zero, guess.doppler, guess.noise
    )
    store_record(job.batch.progress, (ALONE_ROW, gates.slot, 0), gates.numbers, active, alone)
    return where(active, where(is_candidate, following, FIT if plan.fit else DONE), DONE)


@helper
def check(gates: Gates, job: Job, work: Work) -> Lanes:
    x, noise = work.series, gates.noise_h + gates.noise_v
    guess = first_guess(x, gates.energy, noise, full(0), job)
    is_weather = first_modes_excess(x, gates.active, guess, noise, job, work) < tuning.USUAL_EXCESS
    place = (SCREENING_ROW, gates.dwell, 0)
    store_record(job.batch.table, place, gates.numbers, gates.active, (~is_weather,))
    return where(is_weather, FIT if job.plan.fit else DONE, START)


@helper
def start(gates: Gates, job: Job, work: Work) -> Lanes:
    x, noise, size, zero = work.series, gates.noise_h + gates.noise_v, 2 * job.weather.half, full(0)
    first = first_order(x, noise, job, work)
    energy = energy_of(x, size)
    guess, order = first_guess(x, energy, noise, first, job), full(job.plan.order)
    if job.plan.order:
        set_order(x, first, order, work.amounts, job)
    else:
        order = extend_order(x, first, guess, gates.active, job, work)
    if any_lane(~(order == first)):
        energy = energy_of(x, size)
        guess = first_guess(x, energy, noise, order, job)
    together = Together(guess, zero, zero, zero, order, zero)
    place = (TOGETHER_ROW, gates.slot, 0)
    store_record(job.batch.progress, place, gates.numbers, gates.active, together)
    rivals = find_rivals(x, Seen(gates.active, energy, order, noise), guess, job, work)
    return where(rivals.has_aliases | (rivals.handicap < math.inf), CHOOSE, SEPARATE)


@helper
def _resume(gates: Gates, active: Mask, job: Job, work: Work) -> tuple[Together, Seen]:
    """The series lose the modes that the fit had taken out."""
    found = load_record(job.batch.progress, (TOGETHER_ROW, gates.slot, 0), gates.numbers, Together)
    order = where(active, found.order, 0)
    set_order(work.series, full(0), order, work.amounts, job)
    energy = energy_of(work.series, 2 * job.weather.half)
    # The likelihood takes the modes to be gone, but rounding leaves a trace of very strong ones.
    has_trace = energy < tuning.TRACE_SHARE * gates.energy
    set_order(work.series, full(0), where(has_trace, order, 0), work.scores, job)
    return found, Seen(active, energy, order, gates.noise_h + gates.noise_v)


@helper
def choose(gates: Gates, job: Job, work: Work) -> Lanes:
    found, seen = _resume(gates, gates.active, job, work)
    model, is_ambiguous = best_start(work.series, seen, found.model, job, work)
    found = Together(
        model, found.steps, found.cost, found.floor, found.order, where(is_ambiguous, 1, 0)
    )
    store_record(
        job.batch.progress, (TOGETHER_ROW, gates.slot, 0), gates.numbers, gates.active, found
    )
    return full(SEPARATE)


@inlined
def _first_detection(found: Separation, noise: Lanes, log_ratio: Lanes, job: Job) -> Detection:
    """Sound weather far from zero cannot explain much power there: then no rival fit is needed."""
    model, weather = found.step.model, job.weather
    extent = where(found.has_weather, spectral_extent(model, job), 0)
    snr = where(found.has_weather, model.power / noise, 0)
    width = width_at(model.width_index, job) * ((weather.short + weather.long) / 2)
    is_sound = (snr > 1) & (width < tuning.MAX_SURE_WIDTH)  # a wider one may be unstated noise
    is_sound &= ~found.is_ambiguous  # beside the wrong notch, weather itself looks like clutter
    is_far = (extent > tuning.FAR_EXTENT) & (log_ratio > tuning.SURE_LOG_RATIO)
    is_certain = where((is_sound & is_far) | job.plan.filter_all, 1, 0)
    return Detection(is_certain, log_ratio, full(0), full(math.inf), extent, snr)


@helper
def separate(gates: Gates, job: Job, work: Work) -> Lanes:
    """Choose the order of the filter, and fit the weather under it."""
    x, batch, numbers = work.series, job.batch, gates.numbers
    before, seen = _resume(gates, gates.active, job, work)
    model, tried, steps = before.model, seen.order, before.steps + 1
    if any_lane(model.power == 0):
        model = where(model.power == 0, first_guess(x, seen.energy, seen.noise, tried, job), model)
    samples = (2 * job.weather.half - tried) * job.segments
    has_weather = seen.energy > samples * detectable(seen.noise, samples * job.plan.channels)
    usual = index_of_width(full(tuning.USUAL_WIDTH * job.clutter.widest), job)
    model = where(has_weather, model, Model(0.01 * seen.noise + 1e-12, usual, full(0), seen.noise))
    trial = try_model(x, seen, model, full(0), job, work)
    choice = choose_order(seen, trial.assumed_noise, job, work)
    needed = full(job.plan.order) if job.plan.order else choice.order
    apart = where(has_weather, widths_from_notch(model, tried, job), 0)
    spare = where(apart > tuning.CLEAR_WIDTHS, tuning.SPARE_MODES, where(steps > 2, 1, 0))
    # Modes that come back may show more of weather near the notch, which then needs another trial.
    order = where((tried > needed + spare) & (apart > tuning.BESIDE_WIDTHS), needed, tried)
    step = scoring_step(seen, trial, order, usual, job, work)

    # The fewer the samples, the worse the first guess.
    last = min(max(tuning.ROUGH_DECREMENT * job.weather.half / 32, 2.0), tuning.ROUGH_DECREMENT)
    done = ((step.decrement < last) | ~has_weather) & (needed <= order) & (order <= needed + spare)
    done = gates.active & (done | (steps == tuning.MAX_STEPS + 2))
    power = where(done | has_weather, step.model.power, 0)
    model = Model(power, step.model.width_index, step.model.doppler, step.model.noise)
    after = Together(
        model, steps, step.cost + choice.cost, trial.floor, where(done, order, needed),
        before.is_ambiguous,
    )  # fmt: skip
    store_record(batch.progress, (TOGETHER_ROW, gates.slot, 0), numbers, gates.active, after)
    if not any_lane(done):
        return full(SEPARATE)

    log_ratio = -choice.cost
    for j in range(largest(tried)):
        log_ratio += job.segments * work.excess[0, j]
    set_order(x, tried, where(done, order, tried), work.amounts, job)
    seen = Seen(done, seen.energy, where(done, order, 0), seen.noise)
    squares = overlap(seen.order, largest(trial.counts), work)
    found = Separation(seen, step, has_weather, before.is_ambiguous > 0, squares, choice.width)
    detection = _first_detection(found, trial.assumed_noise, log_ratio, job)
    store_record(batch.table, (DETECTION_ROW, gates.dwell, 0), numbers, done, detection)
    records = restore_weather(gates, found, job, work)
    store_record(batch.table, (FILTERED_ROW, gates.dwell, 0), numbers, done, records)
    return where(done, where(detection.is_certain > 0, DONE, FIT), SEPARATE)


@helper
def fit(gates: Gates, active: Mask, job: Job, work: Work) -> Lanes:
    """Weather alone: for its own sake, or as the rival of a fit with clutter."""
    batch, numbers, d = job.batch, gates.numbers, gates.dwell
    before = load_record(batch.progress, (ALONE_ROW, gates.slot, 0), numbers, Alone)
    is_rival = gather(batch.table, (SCREENING_ROW, d, 0), numbers) > 0
    seen = Seen(active, gates.energy, full(0), before.first_noise)
    trial = try_model(work.series, seen, before.model, full(0), job, work)
    step = scoring_step(seen, trial, full(0), full(-1), job, work)

    # Long dwells show smaller errors.
    rough = max(tuning.ROUGH_DECREMENT * min(4 / job.segments, 1.0), tuning.FINE_DECREMENT)
    last = where(is_rival, tuning.FINE_DECREMENT, rough)
    is_weak = gates.noise_h + gates.noise_v > tuning.WEAK_NOISE_SHARE
    last, steps = where(is_weak, 0.1 * tuning.FINE_DECREMENT, last), before.steps + 1
    done = active & ((step.decrement < last) | (steps == tuning.MAX_STEPS))
    after = Alone(
        step.model, steps, step.cost, trial.floor, before.first_doppler, before.first_noise
    )
    store_record(
        batch.progress, (ALONE_ROW, gates.slot, 0), numbers, active & (is_rival | ~done), after
    )
    if job.plan.fit and any_lane(done):
        fit = weighted_fit(gates, before.first_doppler, before.first_noise, trial, step, job, work)
        store_record(batch.table, (FIT_ROW, d, 0), numbers, done, fit)
    if not any_lane(done & is_rival):
        return where(done, DONE, FIT)
    # An echo that is narrow as a whole has its peak, and needs no more evidence of one.
    extent = spectral_extent(step.model, job)
    store_record(batch.table, (_WHOLE_EXTENT_ROW, d, 0), numbers, done & is_rival, (extent,))
    return where(done, where(is_rival & ~(extent < 1), COMPARE, DONE), FIT)


@helper
def compare(gates: Gates, job: Job, work: Work) -> Lanes:
    """The fits with and without clutter."""
    batch, numbers, excess = job.batch, gates.numbers, full(0)
    alone = load_record(batch.progress, (ALONE_ROW, gates.slot, 0), numbers, Alone)
    together = load_record(batch.progress, (TOGETHER_ROW, gates.slot, 0), numbers, Together)
    if job.plan.channels == 2:
        excess = orthogonal_excess(gates, alone.model, job, work)
    cost = together.cost
    is_unlike = gates.active & (at_least(alone.floor, together.floor) > together.model.noise)
    if any_lane(is_unlike):
        _, seen = _resume(gates, is_unlike, job, work)
        cost = where(
            is_unlike, cost_at(work.series, seen, together.model, alone.floor, job, work), cost
        )
    place = (_LOG_RATIO_ROW, gates.dwell, 0)
    store_record(batch.table, place, numbers, gates.active, (alone.cost - cost, excess))
    return full(DONE)
