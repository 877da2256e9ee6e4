"""Confidence from 0 to 1: 2 to the power of minus the sum of (error / tolerance)².

One error at its tolerance gives 0.5. An error that cannot be estimated is never counted as zero.
The errors are too rough to be trusted to cancel, so each counts on its own.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from rtproc.kernels.fusion import fused
from rtproc.model.flags import Flag
from rtproc.model.rays import Fields, Floats, Rays, Sweep
from rtproc.model.settings import Settings
from rtproc.model.settings.quality import QualitySettings
from rtproc.model.stages import Context
from rtproc.model.stream import StreamInfo
from rtproc.phase import bands
from rtproc.phase.attenuation import KDP_MARGIN
from rtproc.phase.survey import stated_phase_error_deg
from rtproc.profiles import half_window, rows
from rtproc.windows import window_max, window_mean

DEFAULT_BEAMWIDTH_DEG = 1.0
QUALIFIED = {"CONF_ZDR": ("ZDR", "ZDR_CORR"), "CONF_KDP": ("KDP",), "CONF_RHOHV": ("RHOHV",)}
_UNKNOWN = 0.25  # the doubt for an error that cannot be estimated: half its tolerance
_WINDOW_KM = 5.0  # a bias of PHIDP spoils KDP over the length that the fit averages
_STEADY_SHARE, _WIDEST_DEG = 0.6, 360.0  # this much of a bias that the whole window has is let off
_DELTA_DEG = 10.0  # backscatter phase is never removed exactly
_UNKNOWN_BAND_DB_DEG = 0.02  # as in heavy rain at C band
_NO_AZIMUTH, _NO_ELEVATION = (
    np.uint32(Flag.NO_AZIMUTH_GRADIENT),
    np.uint32(Flag.NO_ELEVATION_GRADIENT),
)
_SPOILED = np.uint32(Flag.SATURATED | Flag.SECOND_TRIP | Flag.SECOND_NOTCH | Flag.CLUTTER_DOUBT)
_LEAST_ZDR_DB = -0.5  # that precipitation has
_MOST_LIGHT_ZDR_DB = 2.0
_OFFSET_TOLERANCES = 1.5  # an offset counts as this at most, so that gates can still be ranked
_ICE_KDP = 1.0  # degrees/km: crystals can have this much whatever their reflectivity
# A mixture's bias for each unit by which RHOHV falls short, in a simulated melting layer. That of
# ZDR is largest on the layer's flanks, where RHOHV has hardly begun to fall, so it levels off.
_ZDR_DB_PER_MIXTURE, _MOST_MIXTURE_DB, _RHOHV_PER_MIXTURE = 25.0, 0.25, 0.4
_PURE_RHOHV = (0.97, 0.99)  # the limits of what counts as a radar's unmixed echo


Values = Any  # a number, or an array that broadcasts to [ray, gate]

_JUDGED = (
    "DBZH", "DBZH_CORR", "SNRH", "ZDR", "ZDR_CORR", "RHOHV", "KDP", "DELTA", "PHIDP_PROP", "SD_ZDR",
    "SD_KDP", "SD_RHOHV", "NBF_ZDR", "NBF_PHIDP", "NBF_XI", "ANT_ZDR", "XPOL_ZDR", "FLAGS",
)  # fmt: skip


class _Facts(NamedTuple):
    """Of a whole sweep."""

    beam_km: Floats  # [gate]: its width
    reach: int  # gates on each side, in a window
    pure_rhohv: float
    zdr_offset_db: float  # 0 unless light echo has a ZDR that it cannot have
    light_db_deg: float | None  # losses of ZDR in rain
    heavy_db_deg: float
    phase_error_deg: float  # by which the data contradict a stated system phase
    kdp_at_50_dbz: float


def beamwidth_deg(stream: StreamInfo) -> float:
    return stream.radar.beamwidth_h_deg or stream.radar.beamwidth_v_deg or DEFAULT_BEAMWIDTH_DEG


def power_doubt(sweep: Rays, settings: Settings) -> Floats:
    """The doubt that falls on all that a gate measures: from the clutter filter, and from flags."""
    if "CCORH" in sweep.fields or not {"DBZH", "DBTH"} <= sweep.fields.keys():
        cut_db = rows(sweep, "CCORH")
    else:
        cut_db = rows(sweep, "DBZH") - rows(sweep, "DBTH")
    return _power_doubt(cut_db, sweep["FLAGS"], 1 / settings.quality.clutter_db)


@fused
def _power_doubt(cut_db: Floats, flags: Values, per_db: float) -> Floats:
    return np.square(np.fmin(cut_db, 0) * per_db) + (flags & _SPOILED != 0)


def add_confidence(sweep: Sweep, settings: Settings, context: Context) -> Sweep:
    if not len(sweep):
        return sweep
    found = confidence(sweep, beamwidth_deg(sweep.info.stream), settings)
    return dataclasses.replace(sweep, fields=sweep.fields | found)


def confidence(sweep: Rays, beamwidth_deg: float, settings: Settings) -> dict[str, Floats]:
    """The confidence of each of ZDR, KDP and RHOHV that the sweep has, from its other indices."""
    names = [
        name
        for name, (moment, *_) in QUALIFIED.items()
        if moment in sweep.fields and name in settings.needed_fields
    ]
    if not names:
        return {}
    stream, light_db = sweep.info.stream, _light_zdr_db(sweep)
    losses = bands.losses_db_deg(stream, settings)
    facts = _Facts(
        (abs(sweep.range_m) / 1000 * np.radians(beamwidth_deg)).astype(np.float32),
        half_window(sweep, _WINDOW_KM),
        _pure_rhohv(sweep) if "RHOHV" in sweep.fields else np.nan,
        light_db if light_db < _LEAST_ZDR_DB or light_db > _MOST_LIGHT_ZDR_DB else 0.0,
        losses.light_zdr or None,
        _UNKNOWN_BAND_DB_DEG if losses.heavy_zdr is None else losses.heavy_zdr,
        float(stated_phase_error_deg(sweep, bands.period_deg(stream, settings))),
        bands.kdp_at_50_dbz(stream),
    )
    fields = {name: sweep[name] for name in _JUDGED if name in sweep.fields}
    return _confidence(names, fields, power_doubt(sweep, settings), facts, settings.quality)


@fused
def _confidence(
    names: list[str], fields: Fields, of_power: Floats, facts: _Facts, limits: QualitySettings
) -> Fields:
    """NaN where there is no moment to judge."""
    judge = _Judge(fields, facts, limits)
    doubts = {"CONF_ZDR": judge.zdr, "CONF_KDP": judge.kdp, "CONF_RHOHV": judge.rhohv}
    shared = of_power + judge.shared()
    return {
        name: np.exp2(-np.minimum(shared + doubts[name](), 60)) + 0 * fields[QUALIFIED[name][0]]
        for name in names
    }


def _doubt(error: Values, tolerance: float, unknown: float = _UNKNOWN) -> Values:
    return np.where(np.isnan(error), unknown, np.square(error * (1 / tolerance)))


class _Judge:
    """Which errors count against each moment of one sweep."""

    def __init__(self, fields: Fields, facts: _Facts, limits: QualitySettings) -> None:
        self._fields, self._facts, self._limits = fields, facts, limits
        self._nowhere = np.nan * facts.beam_km
        # Gradients between tilts miss a layer thinner than the beam, above all the melting layer
        # (Ryzhkov 2007, section 4). But a beam that holds unlike scatterers has a low RHOHV. Its
        # shortfall counts in full once the beam is 1 km wide.
        shortfall = facts.pure_rhohv - window_mean(self._field("RHOHV"), facts.reach)
        self._mixture = np.maximum(shortfall, 0) * np.minimum(facts.beam_km, 1)

    def shared(self) -> Values:
        # A usual gradient brings a bias to its tolerance once the beam is about 2 km wide.
        blind = np.minimum(_UNKNOWN + (self._facts.beam_km * 0.5) ** 2, 1)
        flags = self._fields["FLAGS"]
        doubt = blind * (flags & _NO_AZIMUTH != 0) + blind * (flags & _NO_ELEVATION != 0)
        if "SNRH" not in self._fields:
            return doubt
        # An error in the noise level biases the moments in proportion to noise over signal.
        below_db = np.clip(self._limits.snr_db - self._fields["SNRH"], -100, 30)
        return doubt + _doubt(10 ** (below_db * 0.1), 1.0)

    def zdr(self) -> Values:
        bias_db, fields = self._limits.zdr_bias_db, self._fields
        most_db = _MOST_MIXTURE_DB * np.minimum(self._facts.beam_km, 1)
        return (
            self._scatter("SD_ZDR", self._limits.zdr_sd_db)
            + _doubt(self._field("NBF_ZDR"), bias_db)
            + _doubt(np.minimum(self._mixture * _ZDR_DB_PER_MIXTURE, most_db), bias_db)
            + sum(_doubt(fields[n], bias_db) for n in ("ANT_ZDR", "XPOL_ZDR") if n in fields)
            + _doubt(self._attenuation_error_db(), bias_db)
            + self._impossible_zdr()
        )

    def kdp(self) -> Values:
        limits, reach, bias_deg = self._limits, self._facts.reach, self._field("NBF_PHIDP")
        # It is a change of the bias that spoils KDP; but the index is too smooth to show all.
        size_deg = window_max(bias_deg, reach) + window_max(-bias_deg, reach)
        steady_deg = _WIDEST_DEG - window_max(_WIDEST_DEG - abs(bias_deg), reach)
        # Rain never turns the phase back. A dip that noise cannot explain has a false peak too.
        dip = window_max(np.fmax(-2 * self._field("SD_KDP") - self._fields["KDP"], 0), reach)
        return (
            self._scatter("SD_KDP", limits.kdp_sd_deg_km)
            + _doubt(size_deg - _STEADY_SHARE * steady_deg, limits.phidp_bias_deg)
            + _doubt(self._field("DELTA"), _DELTA_DEG)
            + _doubt(dip, limits.kdp_sd_deg_km / 2)
            + _doubt(self._impossible_kdp(), limits.kdp_sd_deg_km / 2, 0.0)
        )

    def rhohv(self) -> Values:
        return (
            self._scatter("SD_RHOHV", self._limits.rhohv_sd)
            + _doubt(1 - self._field("NBF_XI"), self._limits.rhohv_bias)
            + _doubt(self._mixture, self._limits.rhohv_bias / _RHOHV_PER_MIXTURE)
        )

    def _attenuation_error_db(self) -> Values:
        """What the correction may have missed; or, where there is none, the whole loss."""
        fields, facts = self._fields, self._facts
        if "ZDR_CORR" not in fields:
            return np.maximum(self._field("PHIDP_PROP"), 0) * facts.heavy_db_deg
        added_db = fields["ZDR_CORR"] - fields["ZDR"]
        error_db = abs(added_db) * self._limits.attenuation_share
        if "PHIDP_PROP" in fields and facts.light_db_deg is not None:
            # Phase that reflectivity could not explain was left uncorrected, perhaps wrongly.
            held_db = facts.light_db_deg * fields["PHIDP_PROP"] - added_db
            error_db += np.fmax(held_db, 0) + facts.light_db_deg * abs(facts.phase_error_deg)
        return error_db

    def _impossible_zdr(self) -> Values:
        """A ZDR under that of any precipitation is wrong by at least the difference.

        In one gate that may be scatter. In the mean along the ray it is a bias. A radar whose
        light echo reads so throughout has an offset, which lowers every gate's confidence alike.
        """
        zdr_db, offset_db = self._field("ZDR_CORR", "ZDR"), self._facts.zdr_offset_db
        own_db, mean_db = (
            np.fmax(_LEAST_ZDR_DB + offset_db - each, 0)
            for each in (zdr_db, window_mean(zdr_db, self._facts.reach))
        )
        of_mean = mean_db * (1 / self._limits.zdr_bias_db) + _OFFSET_TOLERANCES * (offset_db != 0)
        return _doubt(own_db, self._limits.zdr_sd_db) + of_mean**2

    def _impossible_kdp(self) -> Values:
        """How far KDP exceeds what the strongest echo nearby could give."""
        above_db = np.clip(self._field("DBZH_CORR", "DBZH") - 50, -100, 20)
        most = window_max(np.exp(bands.KDP_NEPERS_PER_DB * above_db), self._facts.reach)
        most = np.maximum(most * (KDP_MARGIN * self._facts.kdp_at_50_dbz), _ICE_KDP)
        return np.maximum(self._fields["KDP"] - most, 0)

    def _scatter(self, name: str, tolerance: float) -> Values:
        """A standard error. Without one, a low RHOHV still says that it is large."""
        if name in self._fields:
            return _doubt(self._fields[name], tolerance, 1.0)
        if "RHOHV" not in self._fields:
            return _UNKNOWN
        return _UNKNOWN + _doubt(np.maximum(1 - self._fields["RHOHV"], 0), 0.15)

    def _field(self, *names: str) -> Values:
        """The first of these that there is."""
        return next((self._fields[name] for name in names if name in self._fields), self._nowhere)


def _light_zdr_db(sweep: Rays) -> float:
    """The median ZDR of light precipitation that nothing has attenuated; NaN if there is little."""
    if not {"DBZH", "RHOHV", "PHIDP_PROP"} <= sweep.fields.keys():
        return np.nan
    some = np.s_[:: 1 + len(sweep) // 60, :: 1 + sweep.gates // 300]
    light = (abs(sweep["DBZH"][some] - 21) < 6) & (sweep["RHOHV"][some] > 0.98)
    zdr_db = sweep["ZDR"][some][light & (sweep["PHIDP_PROP"][some] < 10)]
    zdr_db = zdr_db[np.isfinite(zdr_db)]
    return float(np.median(zdr_db)) if len(zdr_db) >= 100 else np.nan


def _pure_rhohv(sweep: Rays) -> float:
    """A little under what this radar reads in its purest echo, since antennas differ in that."""
    some, gates = sweep["RHOHV"][:: 1 + len(sweep) // 90], sweep.gates // 16 * 16
    means = some[:, :gates].reshape(-1, 16).mean(axis=1)
    means = means[means > 0.9]
    if not len(means):
        return _PURE_RHOHV[1]
    return float(np.clip(np.percentile(means, 90) - 0.004, *_PURE_RHOHV))


def censor_by_confidence(sweep: Sweep, settings: Settings, context: Context) -> Sweep:
    """A copy whose moments lack the gates under `quality.min_confidence`, which are flagged."""
    fields = dict(sweep.fields)
    for name, moments in QUALIFIED.items():
        if name in fields:
            low = fields[name] < settings.quality.min_confidence
            fields["FLAGS"] = fields["FLAGS"] | low * np.uint32(Flag.LOW_CONFIDENCE)
            for moment in fields.keys() & moments:
                fields[moment] = np.where(low, np.float32(np.nan), fields[moment])
    return dataclasses.replace(sweep, fields=fields)
