"""Fitting a Gaussian spectrum by maximum likelihood, with or without clutter.

With the Doppler shift taken out, the series' components along the model's eigenvectors are
independent, with variance S λ + N. Clutter modes of any strength are nuisance parameters, so the
likelihood is the restricted one (Patterson and Thompson 1971), which allows for the weather that
leaves with them. It is maximised by Fisher scoring. H and V count as one series: their powers add.
"""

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
    floor,
    full,
    gather,
    helper,
    inlined,
    largest,
    log,
    sqrt,
    square,
    where,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.job import ROWS, Job, Work
from rtproc.kernels.spectral.model import Model, width_at
from rtproc.kernels.spectral.projection import (
    demodulate,
    demodulate_modes,
    look_up,
    project,
    set_phases,
)
from rtproc.kernels.spectral.regression import regress, score_modes
from rtproc.kernels.spectral.tables import COUPLING, GROUP, SLOPE, VALUE, WIDTH_STEP

# The rows of `Work.products`. Each is followed by that of the products with the next component.
_OF_SERIES, _OF_MODES = 0, 2


class Seen(NamedTuple):
    """Of the series that are fitted."""

    active: Mask
    energy: Lanes
    order: Lanes  # of the modes that they lack
    noise: Lanes


class Trial(NamedTuple):
    """A model, set against the series."""

    model: Model  # with its width on the grid
    counts: Lanes  # of the components that were formed
    assumed_noise: Lanes
    floor: Lanes  # the least noise that it would have assumed
    misfit: Lanes  # the energy that neither the weather nor the modes explain
    cost: Lanes  # minus the log-likelihood, but for the part that `choose_order` gives


class Step(NamedTuple):
    """What one step of Fisher scoring gives."""

    model: Model  # the better one
    cost: Lanes  # as it will be there
    decrement: Lanes  # Newton's: the step's squared length in standard errors
    power_variance: Lanes  # relative, of one segment
    doppler_variance: Lanes


class _Scores(NamedTuple):
    """Scores and information, of log power, width index and Doppler frequency: p, w and f."""

    p: Lanes
    w: Lanes
    f: Lanes
    pp: Lanes
    pw: Lanes
    ww: Lanes
    pf: Lanes
    wf: Lanes
    ff: Lanes
    tail: Lanes  # the score of the width, weighted by how fast each variance grows with it
    inside: Lanes  # the energy of the components, weighted by their gains
    leverage: Lanes  # the same of the whitened modes


@helper
def _sum_products(y: Scratch, rows: int, size: int, out: Scratch, to: int) -> None:
    """Over the rows: the square of each component, and its product with the next."""
    for row in range(0, rows, ROWS):
        p = q = r = s = full(0)
        for k in range(size - 1, -1, -1):
            a, b, c, d = y[row, k], y[row + 1, k], y[row + 2, k], y[row + 3, k]
            own, cross = a * a + b * b + c * c + d * d, a * p + b * q + c * r + d * s
            if row:
                own, cross = own + out[to, k], cross + out[to + 1, k]
            out[to, k], out[to + 1, k], p, q, r, s = own, cross, a, b, c, d


@inlined
def _form_components(
    x: Scratch, seen: Seen, doppler: Lanes, index: Lanes, snr: Lanes, job: Job, work: Work
) -> Lanes:
    """Those of the series and of the modes, as far as they hold signal. Returns how many."""
    weather, counts = job.weather, full(GROUP)
    for group in range(1, len(weather.leading)):
        holds_signal = gather(weather.leading, (group, 0), index) * snr > tuning.NEGLIGIBLE_SNR
        counts += where(holds_signal, GROUP, 0)
    counts = where(seen.active, counts, 0)
    set_phases(doppler, job, work)
    for row in range(0, len(x) + largest(seen.order), ROWS):
        out, to = work.components, row
        if row < len(x):
            demodulate(x, row, job, work)
        else:
            out, to = work.basis, row - len(x)
            demodulate_modes(to, seen.order, job, work)
        project(work.demodulated, weather.vectors, index, counts, out, to)
    look_up(weather.values, index, counts, work.values)
    return at_most(counts, 2 * weather.half)


@inlined
def _set_gains(snr: Lanes, size: int, work: Work) -> tuple[Lanes, Lanes, Lanes]:
    """Returns three sums: of the variances' logarithms, the signal's shares, and its energy."""
    values, gains, products = work.values, work.gains, work.products
    logs, shares, taken, product = full(0), full(0), full(0), full(1)
    for k in range(size):
        variance = 1 + snr * values[VALUE, k]
        gain, product = 1 / variance, product * variance
        gains[0, k], shares = gain, shares + (1 - gain)
        taken += products[_OF_SERIES, k] * (1 - gain)
        if k & 3 == 3 or k == size - 1:  # the product of more may be beyond float32
            logs, product = logs + log(product), full(1)
    return logs, shares, taken


@inlined
def _scores(
    snr: Lanes, per_unit: Lanes, absent: Lanes, size: int, has_modes: bool, work: Work
) -> _Scores:
    values, gains, products = work.values, work.gains, work.products
    p = w = f = pp = pw = ww = pf = wf = ff = tail = inside = leverage = next_by_w = full(0)
    next_gain = full(1)
    for k in range(size - 1, -1, -1):
        gain, coupling = gains[0, k], snr * values[COUPLING, k]
        by_p, by_w, by_f = 1 - gain, snr * gain * values[SLOPE, k], coupling * gain * next_gain
        energy, cross = products[_OF_SERIES, k] * gain, products[_OF_SERIES + 1, k] * per_unit
        retained = full(1)
        if has_modes:
            own, shared = products[_OF_MODES, k] * gain, products[_OF_MODES + 1, k]
            retained, cross, leverage = 1 - own, cross + shared, leverage + own
            pf, wf = (
                pf - shared * by_f * (by_p + 1 - next_gain),
                wf - shared * by_f * (by_w + next_by_w),
            )
        excess = energy * per_unit - retained * (1 - absent * gain)
        p, w, f = p + by_p * excess, w + by_w * excess, f + by_f * cross
        pp, pw = pp + retained * by_p * by_p, pw + retained * by_p * by_w
        ww, ff = ww + retained * by_w * by_w, ff + retained * by_f * coupling
        tail, inside = tail + by_w * by_w * excess, inside + energy
        next_gain, next_by_w = gain, by_w
    return _Scores(p, w, 2 * f, pp, pw, ww, pf, wf, 2 * ff, tail, inside, leverage)


@inlined
def _floor_factor(
    per_unit: Lanes, absent: Lanes, counts: Lanes, has_modes: bool, work: Work
) -> Lanes:
    """One scoring step for the white floor, under a spectrum that leaves no room beside it."""
    score = information = full(0)
    for k in range(largest(counts)):
        gain = where(counts > k, work.gains[0, k], 0)
        retained = 1 - work.products[_OF_MODES, k] * gain if has_modes else full(1)
        score += gain * (
            work.products[_OF_SERIES, k] * gain * per_unit - retained * (1 - absent * gain)
        )
        information += retained * gain * gain
    return clip(1 + score / (information + 0.5), 0.3, 2.0)


@helper
def try_model(x: Scratch, seen: Seen, model: Model, least: Lanes, job: Job, work: Work) -> Trial:
    """The assumed noise is at least `least`, or if that is 0 what DYNAMIC_RANGE allows."""
    index = floor(clip(model.width_index, 0, len(job.weather.values) - 1) + 0.5)
    least = where(least > 0, least, tuning.DYNAMIC_RANGE * model.power)
    assumed, samples = at_least(model.noise, least), 2 * job.weather.half
    absent = 1 - model.noise / assumed  # assumed noise that the series lack: add what it would give
    counts = _form_components(x, seen, model.doppler, index, model.power / assumed, job, work)
    size = largest(counts)
    _sum_products(work.components, len(x), size, work.products, _OF_SERIES)
    logs, shares, taken = _set_gains(model.power / assumed, size, work)
    misfit = seen.energy - taken
    if largest(seen.order):
        misfit -= score_modes(seen.order, size, assumed, work)
    cost = (samples * log(assumed) + logs + absent * (samples - shares)) * job.segments
    on_grid = Model(model.power, index, model.doppler, model.noise)
    return Trial(on_grid, counts, assumed, least, misfit, cost + misfit / assumed)


@helper
def scoring_step(
    seen: Seen, trial: Trial, order: Lanes, prior_index: Lanes, job: Job, work: Work
) -> Step:
    """Right after the trial, with only the first `order` of its modes left out of the likelihood.

    If `prior_index` is not negative, a weak prior draws the width towards it.
    """
    samples, segments, last = 2 * job.weather.half, job.segments, len(job.weather.values) - 1
    model, counts, assumed, least = trial.model, trial.counts, trial.assumed_noise, trial.floor
    misfit, cost = trial.misfit, trial.cost
    index, size, modes = model.width_index, largest(counts), largest(seen.order)
    absent, per_unit = 1 - model.noise / assumed, 1 / (assumed * segments)
    if modes:
        misfit += regress(seen.order, order, size, work) * assumed * segments
        _sum_products(work.components, len(work.components), size, work.products, _OF_SERIES)
        _sum_products(work.whitened, modes, size, work.products, _OF_MODES)
    found = _scores(model.power / assumed, per_unit, absent, size, modes > 0, work)

    # What lies outside both the weather's components and the clutter's is the spectrum's floor.
    outside = (samples - counts - order + found.leverage) * segments
    level, has_room = (misfit - found.inside) / outside, outside >= 4 * segments
    level = where(level > seen.noise * (1 + tuning.FLOOR_SIGMAS / sqrt(outside)), level, seen.noise)
    level = where(has_room, level, model.noise)
    is_raised = ~has_room & (level > at_least(seen.noise, least)) & (counts + 4 > samples)
    if any_lane(is_raised):
        factor = _floor_factor(per_unit, absent, counts, modes > 0, work)
        level = where(is_raised, at_least(level * factor, seen.noise), level)

    # Small ridges keep the step finite where the data say nothing.
    scale = width_at(index, job) + job.weather.offset
    pp, ww = found.pp + tuning.POWER_RIDGE, found.ww + tuning.WIDTH_RIDGE
    per_ff = 1 / (found.ff + tuning.DOPPLER_RIDGE / square(scale))
    # Variances respond exponentially, so a linear step overshoots upward and falls short downward.
    ratio = clip(1 + found.tail / ww, 0.1, 1e4)
    stride = where(abs(ratio - 1) > 1e-3, log(ratio) / (ratio - 1), 1)
    pull = where(prior_index >= 0, (WIDTH_STEP / tuning.PRIOR_SPREAD) ** 2 / segments, 0)
    sw, ww = found.w + pull * (prior_index - index), ww + pull
    # Eliminate frequency, then width.
    p_of_f, w_of_f = found.pf * per_ff, found.wf * per_ff
    pp, pw = pp - found.pf * p_of_f, found.pw - found.pf * w_of_f
    per_ww = 1 / at_least(ww - found.wf * w_of_f, 0.1 * ww)
    rp, rw = found.p - p_of_f * found.f, sw - w_of_f * found.f
    per_pp = 1 / at_least(pp - pw * pw * per_ww, tuning.POWER_RIDGE)
    dp = (rp - pw * rw * per_ww) * per_pp
    dw = (rw - pw * dp) * per_ww
    df = (found.f - found.pf * dp - found.wf * dw) * per_ff
    decrement = found.p * dp + sw * dw + found.f * df
    stride = where(decrement > tuning.FINE_DECREMENT, stride, 1)
    dp = clip(dp * stride, -tuning.MAX_POWER_STEP, tuning.MAX_POWER_STEP)
    dw = clip(dw * stride, -tuning.MAX_WIDTH_STEP, tuning.MAX_WIDTH_STEP)
    df, max_df = df * stride, tuning.MAX_DOPPLER_STEP * scale
    doppler = model.doppler + clip(df, -max_df, max_df)
    better = Model(model.power * exp(dp), clip(index + dw, 0, last), doppler, level)

    cost -= segments * clip(0.5 * decrement, 0, 0.5 * tuning.FINE_DECREMENT)
    decrement = where((index == 0) & (dw < 0) & (abs(df) < 0.01 * scale), 0, decrement)
    change = at_least(level, least) / assumed
    decrement = where((change > 0.7) & (change < 1.4), decrement, math.inf)
    shared = square(found.wf) * per_ww + square(found.pf - pw * found.wf * per_ww) * per_pp
    return Step(better, cost, decrement, per_pp, (1 + shared * per_ff) * per_ff)
