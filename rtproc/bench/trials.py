"""Many gates of the same known echo, for the tables of the clutter filter and of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtproc.bench import accuracy_moments
from rtproc.bench.dwells import moments_of, simulated_dwells
from rtproc.model.flags import Flag
from rtproc.model.rays import Dwells, Rays
from rtproc.simulation.echo import Echo

GATES, QUIET_GATES = 500, 100  # of a ray: the echo, then noise alone for the noise estimate
MODES = {"simultaneous": "simultaneous", "alternate": "alternate-co", "single": "single-h"}


def weather(snr_db: float = 20, velocity_m_s: Any = 10, width_m_s: float = 2) -> Echo:
    return replace(accuracy_moments.weather(snr_db, width_m_s), velocity_m_s=velocity_m_s)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The gates with echo, beside the truth."""

    rays: Rays
    truth: Echo

    def values(self, name: str) -> NDArray[Any]:
        return self.rays[name][:, :GATES]

    def errors(self, name: str) -> NDArray[Any]:
        truth, calibration = self.truth, self.rays.info.stream.calibration
        if name == "DBZH":
            spreading_db = 20 * np.log10(self.rays.range_m[:GATES] / 1000)
            return self.values(name) - spreading_db - calibration.base_h_dbz - truth.snr_db
        attribute = {"VRADH": "velocity_m_s", "WRADH": "width_m_s", "ZDR": "zdr_db",
                     "PHIDP": "phidp_deg", "RHOHV": "rhohv"}[name]  # fmt: skip
        errors = self.values(name) - getattr(truth, attribute)
        if name == "VRADH":
            nyquist = self.rays.headers["nyquist_m_s"][:, None]
            return (errors + nyquist) % (2 * nyquist) - nyquist
        return errors

    def bias(self, name: str) -> float:
        """That of DBZH is of mean power, with none in the gates that were removed."""
        if name not in self.rays.fields:
            return np.nan
        errors = self.errors(name)
        if name == "DBZH":
            return float(10 * np.log10(np.nan_to_num(10 ** (errors / 10)).mean() + 1e-9))
        return float(np.nanmean(errors))

    def sd(self, name: str) -> float:
        return float(np.nanstd(self.errors(name))) if name in self.rays.fields else np.nan

    def stated_over_seen(self, name: str) -> float:
        if name not in self.rays.fields:
            return np.nan
        return float(np.nanmean(self.values(f"SD_{name}"))) / self.sd(name)

    def share(self, flag: Flag) -> float:
        return float(np.mean(self.values("FLAGS") & flag > 0))

    @property
    def kept(self) -> float:
        return float(np.isfinite(self.values("DBZH")).mean())


def dwells_with(echoes: Sequence[Echo], rays: int, **options: Any) -> Dwells:
    """`options` are those of `simulated_dwells`."""

    def along_ray(value: Any, beyond: float) -> NDArray[Any]:
        value = np.atleast_2d(np.asarray(value, float))
        value = np.broadcast_to(value, (len(value), GATES))
        return np.pad(value, ((0, 0), (0, QUIET_GATES)), constant_values=beyond)

    echoes = [
        replace(e, snr_db=along_ray(e.snr_db, np.nan), velocity_m_s=along_ray(e.velocity_m_s, 0))
        for e in echoes
    ]
    return simulated_dwells(echoes, rays, **options)


def outcome(dwells: Dwells, truth: Echo, settings: dict[str, Any] | None = None) -> Outcome:
    """With the default settings, but that the simulated path has no gas."""
    return Outcome(moments_of(dwells, accuracy_moments.DEFAULT | (settings or {})), truth)


def cell(value: float, form: str = ".2f") -> str:
    return format(value, form) if np.isfinite(value) else ""
