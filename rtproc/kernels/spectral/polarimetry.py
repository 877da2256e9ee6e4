"""The covariances of H and V, weighted by a gate's fitted spectrum."""

from rtproc.kernels.series import R0_H, R0_V, RHV
from rtproc.kernels.simd import Lanes, at_most, full, gather, inlined, largest, square, where
from rtproc.kernels.spectral.even_odd import polarimetry
from rtproc.kernels.spectral.fit import Step, Trial
from rtproc.kernels.spectral.job import Gates, Job, Work
from rtproc.kernels.spectral.model import width_at, wrap_doppler
from rtproc.kernels.spectral.records import Fit
from rtproc.kernels.spectral.tables import VALUE

_MAX_RHOHV2 = 0.99  # one gate cannot show more


@inlined
def _rhohv2(gates: Gates, job: Job) -> Lanes:
    """Pulse pair's ρhv², or 0 if there is none."""
    if job.plan.channels == 1 or job.plan.in_turns:
        return full(0)
    packed, d, scale = job.batch.packed, gates.dwell, 1 / gates.power
    h = gather(packed, (d, R0_H, 0), gates.numbers) * scale - gates.noise_h
    v = gather(packed, (d, R0_V, 0), gates.numbers) * scale - gates.noise_v
    real = gather(packed, (d, RHV, 0), gates.numbers) * scale
    imag = gather(packed, (d, RHV + 1, 0), gates.numbers) * scale
    return where((h > 0) & (v > 0), (square(real) + square(imag)) / (h * v), 0)


@inlined
def weighted_fit(
    gates: Gates, first_doppler: Lanes, noise: Lanes, trial: Trial, step: Step, job: Job, work: Work
) -> Fit:
    """Right after `step` was taken, in a fit that began from this Doppler frequency and noise.

    Each component is weighted by what it knows of ΦDP, which is s²/((s + 1)² - ρhv² s²) at SNR s.
    """
    model, segments, values, gains = step.model, job.segments, work.values, work.gains
    snr, unlike = model.power / trial.assumed_noise, 1 - at_most(_rhohv2(gates, job), _MAX_RHOHV2)
    weights = signals = aa = an = nn = squares = full(0)
    for k in range(largest(trial.counts)):
        value = values[VALUE, k]
        s = snr * value
        gains[1, k] = weight = s / (1 + s * (2 + unlike * s))
        signal = weight * value
        weights, signals, squares = weights + weight, signals + signal, squares + value * value
        aa, an, nn = aa + signal * signal, an + signal * weight, nn + weight * weight
    sums = polarimetry(work.components, largest(trial.counts), gains, True)
    unstated = 0.5 * (noise - gates.noise_h - gates.noise_v)  # which the weights favour
    norm = 1 / (segments * square(signals))
    return Fit(
        power=model.power * gates.power,
        width=width_at(model.width_index, job),
        doppler_change=wrap_doppler(model.doppler - first_doppler, job),
        noise=noise * gates.power,
        decrement=step.decrement,
        h=sums.h - segments * weights * (gates.noise_h + unstated),
        v=sums.v - segments * weights * (gates.noise_v + unstated),
        hv=sums.hv,
        signal_signal=aa * norm,
        signal_noise=an * norm,
        noise_noise=nn * norm,
        unweighted_signal_signal=squares * (1 / (4 * job.weather.half**2 * segments)),
    )
