"""What the phase processing takes from the radar and the site."""

from rtproc.model.settings import Settings
from rtproc.model.stream import StreamInfo

# Shortest and longest wavelength in m, then the usual two-way loss in rain of reflectivity and of
# ZDR, in dB per degree of PHIDP. Drop sizes and temperature move them by a third or more.
_BANDS = (
    (0.075, 0.15, 0.02, 0.004),  # S
    (0.0375, 0.075, 0.08, 0.02),  # C
    (0.025, 0.0375, 0.28, 0.05),  # X
)


def attenuation_db_deg(stream: StreamInfo, settings: Settings) -> tuple[float | None, float | None]:
    """Loss of reflectivity and of ZDR per degree; None where neither band nor site gives one."""
    alpha = settings.phase.attenuation_db_deg
    beta = settings.phase.differential_attenuation_db_deg
    for shortest_m, longest_m, usual_alpha, usual_beta in _BANDS:
        if shortest_m <= (stream.radar.wavelength_m or 0.0) < longest_m:
            return usual_alpha if alpha is None else alpha, usual_beta if beta is None else beta
    return alpha, beta


def period_deg(stream: StreamInfo, settings: Settings) -> float:
    """The interval at which PHIDP repeats."""
    return float(settings.phase.period_deg or (180 if stream.mode.alternates else 360))
