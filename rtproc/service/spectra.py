"""Doppler spectra of the places that subscribers have asked for."""

from collections.abc import Iterator, Mapping

from rtproc.model.rays import Dwells, Rays
from rtproc.wire.results import Spectrum


def spectra_at(
    places: Mapping[str, tuple[float, float, float]], rays: Rays, dwells: Dwells
) -> Iterator[Spectrum]:
    yield from ()
