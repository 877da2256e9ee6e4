"""A Gaussian spectrum, and first guesses at it."""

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
    helper,
    inlined,
    log,
    phase,
    phasor,
    sqrt,
    square,
    where,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.even_odd import four_dots, pulse_pair
from rtproc.kernels.spectral.job import ROWS, Job, Work
from rtproc.kernels.spectral.projection import set_phases
from rtproc.kernels.spectral.tables import WIDTH_STEP


class Model(NamedTuple):
    power: Lanes
    width_index: Lanes  # on the grid of widths
    doppler: Lanes
    noise: Lanes  # as stated, or the white floor of the spectrum if that is clearly higher


@inlined
def width_at(index: Lanes, job: Job) -> Lanes:
    return job.weather.offset * (exp(index * WIDTH_STEP) - 1)


@inlined
def index_of_width(width: Lanes, job: Job) -> Lanes:
    index = log(1 + width * (1 / job.weather.offset)) * (1 / WIDTH_STEP)
    return clip(index, 0, len(job.weather.values) - 1)


@inlined
def wrap_doppler(doppler: Lanes, job: Job) -> Lanes:
    period = job.weather.aliases / job.weather.short
    return doppler - period * floor(doppler * (1 / period) + 0.5)


@inlined
def spectral_extent(model: Model, job: Job) -> Lanes:
    """How far a spectrum extends from zero, in units of the widest clutter.

    Its mean counts less, being less certain.
    """
    width, doppler = width_at(model.width_index, job), wrap_doppler(model.doppler, job)
    return sqrt(square(width) + 0.5 * square(doppler)) * (1 / job.clutter.widest)


@inlined
def detectable(noise: Lanes, samples: Lanes) -> Lanes:
    """The power that noise alone seldom reaches in so many samples."""
    return noise * (1 + tuning.DETECTION_SIGMAS / sqrt(samples))


@helper
def first_guess(x: Scratch, energy: Lanes, noise: Lanes, order: Lanes, job: Job) -> Model:
    """By pulse pair, of series that lack the first `order` modes."""
    weather = job.weather
    at_short, at_long, power = pulse_pair(x, energy, job)
    doppler = phase(at_short) * (1 / (2 * math.pi * weather.short))
    best, aliased = full(-math.inf), doppler
    for alias in range(weather.aliases if weather.aliases > 1 else 0):
        trial = wrap_doppler(aliased + alias / weather.short, job)
        agreement = (at_long * phasor(trial * -weather.long)).real
        doppler, best = where(agreement > best, trial, doppler), at_least(best, agreement)
    signal = power - noise * (1 - order * (0.5 / weather.half))
    signal = at_least(at_least(signal, 0.05 * noise), 1e-12)
    # Noise can make the width look like zero, from where many steps are needed.
    doubt = noise * (0.3 / math.sqrt(0.5 * weather.half * len(x))) / signal
    decay = -log(clip(abs(at_short) / signal, tuning.MIN_COHERENCE, 1 - at_most(doubt, 0.1)))
    width = sqrt(decay * 0.5) * (1 / (math.pi * weather.short))
    return Model(signal, index_of_width(width, job), doppler, noise)


@inlined
def narrow_guess(x: Scratch, guess: Model, active: Mask, job: Job, work: Work) -> Model:
    """In noise, pulse pair cannot see how narrow a spectrum is, and the fit narrows it only slowly.

    The share c of the signal that lies in one spectral line can: c ≈ (1 + 6.5 (σ span)²)^(-1/2).
    """
    weather, samples, line = job.weather, 2 * job.weather.half, full(0)
    decay = 2 * square(width_at(floor(guess.width_index), job) * (math.pi * weather.short))
    is_seen = decay * guess.power * math.sqrt(samples) > tuning.SEEN_DECAY_SIGMAS * guess.noise
    is_hidden = active & ~is_seen & (guess.width_index <= tuning.NARROW_INDEX)
    if not any_lane(is_hidden):
        return guess
    set_phases(guess.doppler, job, work)
    for row in range(0, len(x), ROWS):
        a, b, c, d = four_dots(work.phases, 0, x, row, samples)
        line += (a * a + b * b + c * c + d * d) * (2 / (samples * job.segments))
    share = at_most((line - guess.noise) / (samples * guess.power), 1)
    span = weather.half * (weather.short + weather.long)
    index = index_of_width(sqrt((1 / square(share) - 1) / 6.5) / span, job)
    index = at_most(at_least(index, tuning.MIN_START_INDEX), guess.width_index)
    index = where(is_hidden & (share > tuning.MIN_LINE_SHARE), index, guess.width_index)
    return Model(guess.power, index, guess.doppler, guess.noise)
