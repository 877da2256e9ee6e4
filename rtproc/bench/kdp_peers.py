"""Py-ART's and wradlib's KDP methods behind one signature, for comparison."""

import contextlib
import importlib.util
import io
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rtproc.bench.phase_profiles import C_BAND_M, GATE_KM, S_BAND_M, X_BAND_M
from rtproc.model.rays import Rays

Method = Callable[[Rays], Any]
_WINDOWS = range(11, 36, 4)  # gates


def peer_methods(slow: bool) -> Iterator[tuple[str, list[Method]]]:
    """Each installed method, with the variants of it to try. The best variant is what counts.

    The `slow` ones take up to a second a ray.
    """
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

    def linear_programme(rays: Rays, gates: int) -> Any:
        radar = _radar(rays)
        for name in ("cross_correlation_ratio", "normalized_coherent_power"):
            radar.add_field(name, {"data": np.ma.masked_invalid(rays["RHOHV"])})
        # Its lower bound on KDP is a power of reflectivity, with a constant made for X band.
        self_const = 60_000 * (rays.info.stream.radar.wavelength_m or 0) / X_BAND_M
        with contextlib.redirect_stdout(io.StringIO()):
            found = pyart.correct.phase_proc_lp(
                radar, 0.0, self_const=self_const, overide_sys_phase=True, window_len=gates
            )
        return found[1]["data"]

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
    yield "Py-ART, Vulpiani", [partial(vulpiani, gates=n) for n in (10, 14)]
    yield "Py-ART, Maesaka", [partial(maesaka, smoothing=c) for c in (1.0, 1e4, 1e5, 1e6)]
    if slow:
        yield "Py-ART, Schneebeli", [schneebeli]
    if slow and importlib.util.find_spec("cvxopt"):
        importlib.import_module("cvxopt.solvers").options["glpk"] = {"msg_lev": "GLP_MSG_OFF"}
        yield "Py-ART, linear programme", [partial(linear_programme, gates=n) for n in (15, 35)]


def _phase(rays: Rays) -> Any:
    """The peers are given phase that is already unfolded."""
    return np.unwrap(rays["PHIDP"].astype(float), period=360)


def _band(rays: Rays) -> str:
    return {S_BAND_M: "S", C_BAND_M: "C"}.get(rays.info.stream.radar.wavelength_m or 0, "X")
