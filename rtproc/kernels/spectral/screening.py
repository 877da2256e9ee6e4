"""What stands out at zero velocity, before any fit."""

from typing import NamedTuple

from rtproc.kernels.simd import (
    Lanes,
    Scratch,
    at_least,
    full,
    inlined,
    item,
    sqrt,
    square,
    to_complex,
)
from rtproc.kernels.spectral import tuning
from rtproc.kernels.spectral.even_odd import Powers
from rtproc.kernels.spectral.job import ROWS, Job


class Contrast(NamedTuple):
    """The two spectral bins at zero velocity."""

    by_power: Lanes  # above 1 if they stand out from the bins beside them
    by_polarimetry: Lanes
    zero: Powers  # their means


@inlined
def zero_velocity_contrast(x: Scratch, noise: Lanes, job: Job) -> Contrast:
    probes = job.clutter.probes
    h0 = v0 = real0 = imag0 = h1 = v1 = real1 = imag1 = sides = full(0)
    for k in range(len(probes)):
        for row in range(0, len(x), ROWS):
            hi = hq = vi = vq = odd_hi = odd_hq = odd_vi = odd_vq = full(0)
            for n in range(0, 2 * job.weather.half, 2):
                even, odd = item(probes, (k, n)), item(probes, (k, n + 1))
                hi, hq = hi + even * x[row, n], hq + even * x[row + 1, n]
                vi, vq = vi + even * x[row + 2, n], vq + even * x[row + 3, n]
                odd_hi, odd_hq = odd_hi + odd * x[row, n + 1], odd_hq + odd * x[row + 1, n + 1]
                odd_vi, odd_vq = odd_vi + odd * x[row + 2, n + 1], odd_vq + odd * x[row + 3, n + 1]
            h1 += hi * hi + hq * hq + odd_hi * odd_hi + odd_hq * odd_hq
            v1 += vi * vi + vq * vq + odd_vi * odd_vi + odd_vq * odd_vq
            real1 += hi * vi + hq * vq + odd_hi * odd_vi + odd_hq * odd_vq
            imag1 += hi * vq - hq * vi + odd_hi * odd_vq - odd_hq * odd_vi
            sides += hi * odd_hi + hq * odd_hq + vi * odd_vi + vq * odd_vq
        if k == 0:
            h0, v0, real0, imag0 = h1, v1, real1, imag1
            h1 = v1 = real1 = imag1 = sides = full(0)
    # The geometric mean of the two sides is blind to the slope of nearby weather.
    least = noise * job.segments
    beside = sqrt(at_least(square(h1 + v1) - square(2 * sides), 0)) * (1 / 8)
    beside = at_least(at_least(beside, least), 1e-12)
    ridge = tuning.RIDGE_OF_POWER * (h1 + v1) + tuning.RIDGE_OF_NOISE * least + 1e-12
    h1, v1, each = h1 + ridge, v1 + ridge, 0.5 / job.segments
    trace = h0 * v1 + v0 * h1 - 2 * (real0 * real1 + imag0 * imag1)
    trace /= h1 * v1 - real1 * real1 - imag1 * imag1
    return Contrast(
        (h0 + v0) / (beside * (2 * tuning.POWER_CONTRAST)),
        trace * (4 / tuning.POLARIMETRIC_CONTRAST),
        Powers(h0 * each, v0 * each, to_complex(real0, imag0) * each),
    )
