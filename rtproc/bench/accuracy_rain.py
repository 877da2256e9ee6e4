"""The rain model beside Bringi et al. (1991), and Darwin's drops beside Perez (2003)."""

from pathlib import Path

from rtproc.model.tables import markdown
from rtproc.rain.disdrometer import read_disdrometer
from rtproc.rain.envelopes import PAPER, rain_at
from rtproc.rain.experiment import run_experiment
from rtproc.rain.report import experiment_text

_PAPER_WAVELENGTH_M = {"S": 0.10, "C": 0.0545}  # figure 1
_COLUMNS = [(band, name) for band in "SC" for name in ("zdr_db", "kdp_deg_km")]


def run(quick: bool, data: Path | None) -> str:
    rows = [["The paper", *(PAPER[band][name] for band, name in _COLUMNS)]]
    for label, largest_mm, most_n0 in (
        ("Its ranges, drops to 8 mm", 8.0, 2e4),
        ("Its ranges, drops to 6 mm", 6.0, 2e4),
        ("N0 to 100,000, drops to 8 mm", 8.0, 1e5),
    ):
        rain = {
            band: rain_at(50, wavelength_m, 10, "linear", largest_mm, most_n0)
            for band, wavelength_m in _PAPER_WAVELENGTH_M.items()
        }
        columns = (getattr(rain[band], name) for band, name in _COLUMNS)
        rows.append([label, *(f"{column.min():.1f} to {column.max():.1f}" for column in columns)])
    header = ["At 50 dBZ and 10 °C", "S: ZDR, dB", "S: KDP, °/km", "C: ZDR, dB", "C: KDP, °/km"]
    parts = [markdown(header, rows)]
    if data is not None:
        parts.append(experiment_text(run_experiment(read_disdrometer([data / "dsd" / "darwin"]))))
    return "\n\n".join(parts)
