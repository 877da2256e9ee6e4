"""The gates that the kernel has filtered on trial."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtproc.kernels.series import Scheme
from rtproc.kernels.spectral.batch import Segments, Spectra
from rtproc.kernels.spectral.records import Detection, Filtering
from rtproc.model.rays import Floats
from rtproc.moments.covariance import Covariances, Estimate, Noise

Place = tuple[NDArray[np.intp], NDArray[np.intp]]  # rays and gates


class Candidates(NamedTuple):
    """Each array has an item for each of them."""

    scheme: Scheme
    detection: Detection
    filtering: Filtering
    filtered: Covariances
    segments: Segments
    noise: Noise
    samples: Floats  # of each series
    r0_h: Floats  # before the filter

    @classmethod
    def of(cls, estimate: Estimate, spectra: Spectra) -> "Candidates":
        of_rays = np.hstack((*spectra.segments, *estimate.noise[:2], estimate.samples))
        *segments, noise_h, noise_v, samples = of_rays.T.take(spectra.candidates[0], axis=1)
        return cls(
            estimate.scheme,
            spectra.detection,
            spectra.filtering,
            Covariances(**spectra.filtered._asdict()),
            Segments(*segments),
            Noise(noise_h, noise_v),
            samples,
            estimate.cov.r0_h[spectra.candidates],
        )
