"""Whether error falls as confidence rises, and how many biased gates confidence catches."""

from pathlib import Path

import numpy as np

from rtproc.bench.squall_line import SCENES, Case
from rtproc.model.tables import markdown

# The truth is on the beam's axis, and for ZDR free of attenuation.
TRUTHS = {"ZDR": "ZDR_CORR", "KDP": "KDP", "RHOHV": "RHOHV"}
_EDGES = (0.25, 0.5, 0.75)
_BIAS_DB, _FALSE_ALARMS = 0.2, 0.1


def run(quick: bool, data: Path | None) -> str:
    errors, catches = [], []
    for name, scene in SCENES.items():
        case = Case.of(scene, quick)
        for moment in TRUTHS:
            cells = (f"{rms:.3f} ({share:.0%})" for rms, share in error_by_confidence(case, moment))
            errors.append([name, moment, *cells])
        unattenuated = case.judged_with(attenuation_share=0.0)
        beam_db = case.beam("ZDR") - case.axis("ZDR")
        all_db = case.beam("ZDR") - case.axis("ZDR_CORR")
        everywhere = np.ones_like(case.in_rain)
        for causes, judged, bias_db in (("all", case, all_db), ("beam", unattenuated, beam_db)):
            confidence = judged.found("CONF_ZDR")
            biased = abs(bias_db) > _BIAS_DB
            shares = [caught(confidence[g], biased[g]) for g in (everywhere, case.in_rain)]
            low = confidence < 0.5
            at_half = f"{low[biased].mean():.0%} at {low[~biased].mean():.0%}"
            catches.append(
                [name, causes, f"{biased.mean():.0%}", *(f"{s:.0%}" for s in shares), at_half]
            )
    return "\n\n".join(
        [
            "RMS error (and share of the gates) by confidence, where SNR is above 10 dB.",
            markdown(["Squall line", "Moment", "Below 0.25", "To 0.5", "To 0.75", "To 1"], errors),
            f"Gates with a true ZDR bias above {_BIAS_DB} dB that CONF_ZDR catches.",
            markdown(
                [
                    "Squall line",
                    "Causes",
                    "Biased",
                    "Caught at 10% false alarms",
                    "The same, in rain",
                    "Below 0.5",
                ],
                catches,
            ),
        ]
    )


def error_by_confidence(case: Case, moment: str) -> list[tuple[float, float]]:
    """The RMS error and the share of the gates, for each quarter of the range of confidence."""
    error, confidence = case.found(moment) - case.axis(TRUTHS[moment]), case.found(f"CONF_{moment}")
    known = np.isfinite(error + confidence)
    error, quarter = error[known], np.digitize(confidence[known], _EDGES)
    parts = [error[quarter == i] for i in range(len(_EDGES) + 1)]
    return [(np.sqrt(np.mean(p**2)) if len(p) else np.nan, len(p) / len(error)) for p in parts]


def caught(confidence: np.ndarray, biased: np.ndarray) -> float:
    """The share of biased gates below the confidence that a tenth of the sound ones are below."""
    return float(np.mean(confidence[biased] < np.nanquantile(confidence[~biased], _FALSE_ALARMS)))
