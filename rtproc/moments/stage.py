"""Dwells to rays: the order in which the parts of this package work."""

import numpy as np

from rtproc.kernels.device import choose_kernels
from rtproc.kernels.series import Scheme, Series
from rtproc.kernels.spectral.batch import Request, Spectra
from rtproc.kernels.spectral.job import Plan
from rtproc.model.flags import Flag
from rtproc.model.rays import Dwells, PrtMode, Rays
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import StreamInfo
from rtproc.moments.calibration import Constants, available_fields, constants_of
from rtproc.moments.candidates import Candidates
from rtproc.moments.censoring import censor, is_detected
from rtproc.moments.clutter_detection import decide
from rtproc.moments.clutter_filter import apply_filter, make_plan, widest_clutter
from rtproc.moments.clutter_map import read_clutter_map
from rtproc.moments.continuity import Echoes
from rtproc.moments.covariance import Estimate, Noise
from rtproc.moments.dual_prf import DualPrf
from rtproc.moments.estimators import ESTIMATORS, Inputs
from rtproc.moments.fields import Beams, Given, form_fields
from rtproc.moments.gates import Mask, flagged, per_ray, positive
from rtproc.moments.noise import NoiseTracker
from rtproc.moments.phases import folds_of, follow_phases, nyquist_m_s
from rtproc.moments.receiver.stage import Received, Receiver
from rtproc.moments.standard_errors import doppler_change

_Outputs = tuple[Constants, dict[str, str], list[str]]


class MomentStage:
    """Makes the moments of one volume. Batches may arrive on several threads at once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._kernels = choose_kernels(settings)
        self._receiver = Receiver(settings, self._kernels)
        self._noise = NoiseTracker(settings.noise.source)
        self._map = read_clutter_map(settings.clutter.map) if settings.clutter.map else None
        self._estimator = ESTIMATORS[settings.moments.estimator]
        self._dual_prf = DualPrf(removes=settings.thresholds.enabled)
        self._last: tuple[object, _Outputs] | None = None

    def __call__(self, dwells: Dwells, context: Context) -> Rays:
        return self.finish(self.measure(dwells, context), context)

    def measure(
        self, dwells: Dwells, context: Context, flags_trips: bool = True, fits: bool = True
    ) -> Estimate:
        """The covariances of the weather: all the work that needs the samples.

        A caller that separates trips, or forms covariances of its own, can spare those steps.
        """
        received = self._receiver(dwells, context, flags_trips)
        series, cov = received.series, received.cov
        levels, source, has_sun = self._noise(dwells, series, cov, received.coded, context)
        received.flags[has_sun] |= np.uint32(Flag.SUN)
        headers = dwells.rays.copy()
        headers["noise_source"] = source
        noise = Noise(*levels.T[:, :, None])
        estimate = Estimate(
            dwells.info, headers, series.scheme, cov, noise, per_ray(series.length), received.flags,
            unfiltered_r0_h=cov.r0_h, series=series,
        )  # fmt: skip
        _state_noise(estimate, context)
        if self._estimator or self._settings.clutter.mode != "off":
            self._filter_and_estimate(estimate, received, fits, context)
        return estimate

    def finish(self, estimate: Estimate, context: Context) -> Rays:
        """Censors the estimate, and forms the fields. The rays get the estimate's headers."""
        constants, formulas, notes = self._outputs(estimate.info.stream, estimate.scheme)
        given = self.censored(estimate)
        fields = {"FLAGS": estimate.flags} | (form_fields(given, formulas) if formulas else {})
        for note in notes:
            context.note(note)
        if estimate.scheme.is_staggered and "VRADH" in fields and not folds_of(estimate).all():
            context.note(
                "Velocity is not unfolded: the staggered intervals are not between 1:2 and 8:9."
            )
        estimate.headers["nyquist_m_s"] = nyquist_m_s(estimate, constants)
        rays = Rays(estimate.info, estimate.headers, fields)
        self._dual_prf(rays, context)
        return rays

    def censored(self, estimate: Estimate) -> Given:
        """Also adds the reasons to the estimate's flags."""
        constants, formulas, _ = self._outputs(estimate.info.stream, estimate.scheme)
        signals, thresholds = estimate.signals, self._settings.thresholds
        kept = censor(
            signals, thresholds, 0 < thresholds.speckle_gates < signals.flags.shape[1] - 1
        )
        estimate.flags = kept.flags
        followed = follow_phases(estimate, constants, kept.doppler if "VRADH" in formulas else None)
        return Given(signals, kept, followed, Beams.of(estimate), constants, thresholds)

    def _outputs(self, stream: StreamInfo, scheme: Scheme) -> _Outputs:
        key, last = (stream, scheme), self._last
        if last is None or last[0] != key:
            given = self._settings, stream, scheme
            self._last = last = key, (constants_of(*given), *available_fields(*given))
        return last[1]

    def _filter_and_estimate(
        self, estimate: Estimate, received: Received, fits: bool, context: Context
    ) -> None:
        estimator = self._estimator if fits and not context.hurry else None
        plan = make_plan(
            estimate.scheme, self._settings.clutter, bool(estimator and estimator.needs_fit)
        )
        series, usable, spectra = received.without_gaps(), received.usable(), None
        estimate.series = series
        if plan.detect or plan.fit:
            spectra = self._spectra(estimate, received, series, plan, context)
        if spectra and len(spectra.candidates[0]):
            self._filter(estimate, spectra, usable[spectra.candidates], plan)
        if spectra and estimate.scheme.is_even and not estimate.scheme.pulses_in_turn:
            estimate.doppler_change = doppler_change(estimate.signals, spectra.screening.r1_change)
        if estimator and self._settings.thresholds.enabled:
            usable = usable & is_detected(estimate.signals)  # no estimator makes echo of noise
        if estimator and (note := estimator.improve(estimate, Inputs(series, usable, spectra))):
            context.note(note)

    def _filter(self, estimate: Estimate, spectra: Spectra, chosen: Mask, plan: Plan) -> None:
        place, found = spectra.candidates, Candidates.of(estimate, spectra)
        if not plan.filter_all:
            constant_db = self._outputs(estimate.info.stream, estimate.scheme)[0].constant_h_db
            at_zero = Echoes(*(getattr(spectra.screening, f"zero_{n}") for n in Echoes._fields))
            decision = decide(estimate, place, found, at_zero, constant_db, self._map)
            estimate.flags[place] |= flagged(Flag.CLUTTER_DOUBT, decision.is_doubtful)
            chosen = chosen & decision.is_clutter
        if chosen.any():
            apply_filter(
                estimate, place, found, chosen, plan, self._settings.clutter.phase_noise_dbc
            )

    def _spectra(
        self, estimate: Estimate, received: Received, series: Series, plan: Plan, context: Context
    ) -> Spectra | None:
        if series.prt_mode is PrtMode.IRREGULAR:
            context.note("The PRT has no usable pattern: clutter is not filtered.")
            return None
        widest = widest_clutter(received.dwells, self._settings.clutter)
        request = Request(series, received.packed, np.hstack(estimate.noise), widest, plan)
        spectra = self._kernels.filter_and_fit(request, context)
        if not spectra.segments.number.all():
            context.note("Dwells are too short for the clutter filter and the likelihood fit.")
        return spectra


def _state_noise(estimate: Estimate, context: Context) -> None:
    """Put each ray's noise into its header. Where it changes with range, that of the far end."""
    scheme, headers = estimate.scheme, estimate.headers
    levels = np.stack([each[:, -1] for each in estimate.noise[: 1 + scheme.has_two_series]])
    names = (
        ("noise_v_dbm", "noise_h_dbm") if scheme.sends_only_v else ("noise_h_dbm", "noise_v_dbm")
    )
    headers[names[1]] = np.nan
    for name, dbm in zip(names, 10 * np.log10(positive(levels)), strict=False):
        headers[name] = dbm
    if not levels.all():
        context.note(
            "The noise level is unknown in some rays: they have no SNR, and weak echo in them "
            "is biased. Set calibration.noise_h_dbm and calibration.noise_v_dbm."
        )
