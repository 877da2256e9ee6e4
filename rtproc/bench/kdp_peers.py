"""Py-ART's and wradlib's KDP methods behind one signature, for comparison."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rtproc.bench.phase_profiles import C_BAND_M, GATE_KM, S_BAND_M
from rtproc.model.rays import Rays

Method = Callable[[Rays], Any]
_WINDOWS = range(11, 42, 6)  # gates


def peer_methods() -> Iterator[tuple[str, list[Method]]]:
    """Each installed method, with the variants of it to try. The best variant is what counts."""
    os.environ.setdefault("PYART_QUIET", "1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            import pyart
            import wradlib
        except ImportError:
            return

    def regression(rays: Rays, gates: int, method: str) -> Any:
        return wradlib.dp.kdp_from_phidp(_phase(rays), winlen=gates, dr=GATE_KM, method=method)

    def wradlib_vulpiani(rays: Rays, gates: int) -> Any:
        return wradlib.dp.phidp_kdp_vulpiani(_phase(rays), GATE_KM, winlen=gates)[1]

    def vulpiani(rays: Rays, gates: int) -> Any:
        found = pyart.retrieve.kdp_vulpiani(_radar(rays), band=_band(rays), windsize=gates)
        return found[0]["data"]

    def maesaka(rays: Rays, smoothing: float) -> Any:
        return pyart.retrieve.kdp_maesaka(_radar(rays), Clpf=smoothing)[0]["data"]

    def schneebeli(rays: Rays) -> Any:
        found = pyart.retrieve.kdp_schneebeli(_radar(rays), band=_band(rays), parallel=False)
        return found[0]["data"]

    def _radar(rays: Rays) -> Any:
        radar = pyart.testing.make_empty_ppi_radar(rays.gates, len(rays), 1)
        radar.range["data"] = rays.range_m
        radar.add_field("differential_phase", {"data": np.ma.masked_invalid(_phase(rays))})
        radar.add_field("reflectivity", {"data": np.ma.masked_invalid(rays["DBZH"])})
        return radar

    yield (
        "wradlib, Lanczos",
        [partial(regression, gates=n, method="lanczos_conv") for n in _WINDOWS],
    )
    yield "wradlib, Vulpiani", [partial(wradlib_vulpiani, gates=n) for n in _WINDOWS]
    yield "Py-ART, Vulpiani", [partial(vulpiani, gates=n) for n in (6, 10, 14)]
    yield "Py-ART, Maesaka", [partial(maesaka, smoothing=c) for c in (1.0, 100.0, 1e4)]
    yield "Py-ART, Schneebeli", [schneebeli]


def _phase(rays: Rays) -> Any:
    """The peers are given phase that is already unfolded."""
    return np.unwrap(rays["PHIDP"].astype(float), period=360)


def _band(rays: Rays) -> str:
    return {S_BAND_M: "S", C_BAND_M: "C"}.get(rays.info.stream.radar.wavelength_m or 0, "X")
