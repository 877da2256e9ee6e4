"""Settings of the estimators, the noise and the thresholds."""

from typing import Literal

from rtproc.model.settings.section import Section, setting


class MomentSettings(Section):
    """The estimator."""

    estimator: Literal["auto", "pulse-pair", "likelihood"] = setting(
        "auto", "auto fits the spectrum by likelihood, and uses pulse pair where the fit is poor."
    )


class NoiseSettings(Section):
    """Where the noise level comes from."""

    source: Literal["auto", "calibration", "estimated"] = setting(
        "auto", "auto estimates it for each ray, and falls back to recent rays, then calibration."
    )


class ThresholdSettings(Section):
    """Which gates are removed."""

    enabled: bool = setting(True, "false leaves every gate that has a value.")


class PropagationSettings(Section):
    """Losses along the path."""

    gas_attenuation: bool = setting(True, "Correct reflectivity for attenuation by air.")


class ReceiverSettings(Section):
    """Faults of real receivers."""
