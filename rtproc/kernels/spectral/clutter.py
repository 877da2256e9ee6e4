"""How many of the modes hold clutter, and how much likelier that is than weather alone."""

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
    exp,
    full,
    helper,
    inlined,
    item,
    largest,
    log,
    sqrt,
    square,
    to_complex,
    where,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.even_odd import energy_of, four_dots, polarimetry, set_order
from rtproc.kernels.spectral.fit import Seen, scoring_step, try_model
from rtproc.kernels.spectral.job import ROWS, Gates, Job, Work
from rtproc.kernels.spectral.model import Model
from rtproc.kernels.spectral.tables import CLUTTER_WIDTHS, VALUE

_STRENGTH, _COST, _WEIGHT = range(3)  # the rows of `Work.of_widths`


class Choice(NamedTuple):
    order: Lanes  # the modes that hold clutter
    cost: Lanes  # minus their log-likelihood
    width: Lanes  # of the clutter, in units of the widest


@inlined
def _fit_strengths(order: Lanes, job: Job, work: Work) -> None:
    """For each of the clutter's widths: the likeliest strength, and its cost."""
    excess, profiles, of_widths, modes = (
        work.excess,
        job.clutter.profiles,
        work.of_widths,
        largest(order),
    )
    signal = at_least(excess[0, 0] - 1, 0) + at_least(excess[0, 1] - 1, 0) + 0.01
    for k in range(len(CLUTTER_WIDTHS)):
        expected = profiles[0, k] * excess[1, 0] + profiles[1, k] * excess[1, 1]
        of_widths[_STRENGTH, k] = signal / expected
    for _ in range(3):
        for k in range(len(CLUTTER_WIDTHS)):
            strength, seen, expected = of_widths[_STRENGTH, k], full(0), full(0)
            for j in range(modes):
                ratio = strength * item(profiles, (j, k)) * excess[1, j]
                share = 1 / (1 + ratio)
                seen, expected = (
                    seen + ratio * share * share * excess[0, j],
                    expected + ratio * share,
                )
            of_widths[_STRENGTH, k] = at_least(strength * seen / expected, 1e-12)
    for k in range(len(CLUTTER_WIDTHS)):
        strength, cost = of_widths[_STRENGTH, k], full(0)
        for j in range(modes):
            variance = 1 + strength * item(profiles, (j, k)) * excess[1, j]
            cost += log(variance) + excess[0, j] / variance
        of_widths[_COST, k] = cost * job.segments


@helper
def choose_order(seen: Seen, noise: Lanes, job: Job, work: Work) -> Choice:
    """From the scores of the modes that were taken out, after a trial that assumed this noise.

    Mode j has variance 1 + C profile[j] information[j]. The strength C is fitted for each of eight
    widths, and the widths are weighted by their likelihood.
    """
    _fit_strengths(seen.order, job, work)
    excess, profiles, of_widths = work.excess, job.clutter.profiles, work.of_widths
    least, weight, width = full(math.inf), full(0), full(0)
    for k in range(len(CLUTTER_WIDTHS)):
        least = at_most(least, of_widths[_COST, k])
    for k in range(len(CLUTTER_WIDTHS)):
        of_widths[_WEIGHT, k] = own = exp(least - of_widths[_COST, k])
        weight, width = weight + own, width + own * CLUTTER_WIDTHS[k]

    needed, information, going, j = full(tuning.MIN_ORDER), full(0), seen.active, 0
    while j < job.clutter.max_order and any_lane(going):
        is_taken, left = seen.order > j, full(0)
        information = where(is_taken, excess[1, j], at_most(2 * information, 1 / noise))
        for k in range(len(CLUTTER_WIDTHS)):
            ratio = of_widths[_STRENGTH, k] * item(profiles, (j, k)) * information
            left += of_widths[_WEIGHT, k] * ratio / (1 + ratio)
        holds_clutter = going & (left > tuning.CLUTTER_LEFT_IN * weight)
        needed = where(holds_clutter, at_least(needed, j + 1), needed)
        # Clutter that is not Gaussian shows in modes where the profile expects none.
        is_outlier = excess[0, j] > 1 + tuning.OUTLIER_SIGMAS / math.sqrt(job.segments)
        needed = where(is_taken & is_outlier, at_least(needed, j + 2), needed)
        going, j = going & (holds_clutter | is_taken), j + 1
    cost = least - log(weight * (1 / len(CLUTTER_WIDTHS)))
    return Choice(at_most(needed, job.clutter.max_order), cost, width / weight)


@inlined
def overlap(order: Lanes, size: int, work: Work) -> Lanes:
    """After a trial: the trace of the square of the weather's filtered correlation matrix."""
    values, basis, weighted, result = work.values, work.basis, work.gains, full(0)
    for k in range(size):
        result += square(values[VALUE, k])
    for j in range(largest(order)):
        evens = odds = full(0)
        for k in range(0, size, 2):
            weighted[1, k] = even = values[VALUE, k] * basis[j, k]
            weighted[1, k + 1] = odd = values[VALUE, k + 1] * basis[j, k + 1]
            evens, odds = evens + even * even, odds + odd * odd
        own = -2 * (evens + odds)
        for first in range(0, j + 1, 4):
            products = four_dots(weighted, 1, basis, first, size)
            for i in range(4):
                own += (2 if first + i < j else 1 if first + i == j else 0) * square(products[i])
        result += where(order > j, own, 0)
    return result


@helper
def first_modes_excess(
    x: Scratch, active: Mask, model: Model, noise: Lanes, job: Job, work: Work
) -> Lanes:
    """The power in the first modes, over what this spectrum gives on average. `x` loses them."""
    order = where(active, tuning.MIN_ORDER, 0)
    set_order(x, full(0), order, work.amounts, job)
    seen = Seen(active, energy_of(x, 2 * job.weather.half), order, noise)
    try_model(x, seen, model, full(0), job, work)
    return 0.5 * (work.excess[0, 0] + work.excess[0, 1])


@inlined
def orthogonal_excess(gates: Gates, model: Model, job: Job, work: Work) -> Lanes:
    """How far the first modes stand out in the mix of H and V that cancels the weather.

    That finds clutter too weak to show in the power, yet strong enough to bias ZDR.
    """
    x, mix, size, order = work.series, work.spare, 2 * job.weather.half, full(tuning.MIN_ORDER)
    unstated = 0.5 * (model.noise - gates.noise_h - gates.noise_v)
    noise_h, noise_v = gates.noise_h + unstated, gates.noise_v + unstated
    for row in range(len(x)):
        for n in range(size):
            mix[row, n] = x[row, n]
    set_order(mix, full(0), order, work.amounts, job)
    sums, samples = polarimetry(mix, size, work.gains, False), (size - order) * job.segments
    hh, vv, cross = sums.h - samples * noise_h, sums.v - samples * noise_v, abs(sums.hv)
    radius = sqrt(0.25 * square(hh - vv) + square(cross))
    active = gates.active & (hh + vv > 0) & (cross > 0)
    if not any_lane(active):
        return full(0)
    # a H + b V, from the lesser eigenvector of the 2 by 2 covariance.
    b = sqrt(clip(0.5 + 0.25 * (hh - vv) / radius, 0, 1))
    a = sums.hv * (-sqrt(1 - b * b) / cross)
    for row in range(0, len(x), ROWS):
        for n in range(size):
            value = a * to_complex(x[row, n], x[row + 1, n]) + b * to_complex(
                x[row + 2, n], x[row + 3, n]
            )
            mix[row, n], mix[row + 1, n] = value.real, value.imag
            mix[row + 2, n] = mix[row + 3, n] = full(0)
    power = model.power * at_least(0.5 - radius / (hh + vv), 0.01)
    noise = (1 - b * b) * noise_h + b * b * noise_v
    orthogonal = Model(power, model.width_index, model.doppler, noise)
    return where(active, first_modes_excess(mix, active, orthogonal, noise, job, work), 0)


@inlined
def cost_at(x: Scratch, seen: Seen, model: Model, least: Lanes, job: Job, work: Work) -> Lanes:
    """That of weather and clutter, with a rival's noise floor: the two must assume the same."""
    trial = try_model(x, seen, model, least, job, work)
    choice = choose_order(seen, trial.assumed_noise, job, work)
    step = scoring_step(seen, trial, seen.order, full(-1), job, work)
    # A step charges for the noise that is absent, but that is not missed in the clutter's modes.
    # It was charged only for the share of each mode that lies outside the weather.
    taken, spared = at_most(choice.order - 1, seen.order), choice.order - 1
    for j in range(largest(taken)):
        inside = full(0)
        for k in range(largest(trial.counts)):
            inside += square(work.whitened[j, k]) * work.gains[0, k] * (1 - work.gains[0, k])
        spared -= where(taken > j, inside, 0)
    return step.cost + choice.cost - job.segments * spared * (1 - model.noise / trial.assumed_noise)
