import json
import re

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import jv

from rtproc.model.errors import InputError
from rtproc.quality.antenna import bright_band
from rtproc.quality.antenna.figures import cut_figures, match_figures
from rtproc.quality.antenna.pattern_files import read_patterns
from rtproc.quality.antenna.patterns import Antenna, AperturePattern, GaussianPattern

ANGLES = np.arange(-12, 13) / 4


def h_db(x, y):
    return 45 - 12.0412 * ((x / 1.0) ** 2 + (y / 1.2) ** 2)


def v_db(x, y):
    return 44 - 12.0412 * (((x - 0.25) / 0.9) ** 2 + (y / 0.95) ** 2)


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def long_cuts(names=("azimuth", "elevation")):
    points = [(names[0], a, a, 0) for a in ANGLES] + [(names[1], a, 0, a) for a in ANGLES]
    rows = [(cut, a, h_db(x, y), v_db(x, y), h_db(x, y) - 33) for cut, a, x, y in points]
    return table("cut,angle_deg,h_db,v_db,cross_h_db", rows)


def grid(points):
    rows = [(x % 360, y, h_db(x, y), v_db(x, y)) for x, y in points]
    return table("Azimuth (deg),Elevation (deg),HH [dBi],VV [dBi]", rows)


GRID = [(x, y) for x in ANGLES for y in ANGLES]
LAYOUTS = {
    "cuts": long_cuts(),
    "cuts by plane": long_cuts((0, 90)),
    "side by side": table(
        "angle,V az,H az,H el,V el",
        [(a, v_db(a, 0), h_db(a, 0), h_db(0, a), v_db(0, a)) for a in ANGLES],
    ),
    "grid": grid(GRID),
    "cuts as points": grid([(x, y) for x, y in GRID if x * y == 0]),
    "spreadsheet": "Range 4;;\r\n\r\n" + long_cuts().replace(",", ";").replace(".", ","),
}


def read(tmp_path, text):
    (tmp_path / "p.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_patterns(tmp_path / "p.csv")


def check(antenna):
    x, y = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 200))
    # Straight lines 1/16° long lie up to 0.015 dB under these beams, on each axis.
    assert 10 * np.log10(antenna.h.power(x, y)) == pytest.approx(h_db(x, y) - 45, abs=0.04)
    assert 10 * np.log10(antenna.v.power(x, y)) == pytest.approx(v_db(x, y) - 44, abs=0.04)
    assert antenna.h.power(5, 0) == 0


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_elliptical_squinted_beams(tmp_path, layout):
    check(read(tmp_path, LAYOUTS[layout]))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("is_grid", [True, False])
def test_netcdf(tmp_path, kind, is_grid):
    with netCDF4.Dataset(tmp_path / "p.nc", "w", format=kind) as file:
        axes = (
            {"elevation": ANGLES, "azimuth": ANGLES}
            if is_grid
            else {"cut": [0, 90], "angle": ANGLES}
        )
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        x, y = np.meshgrid(ANGLES, ANGLES) if is_grid else np.eye(2)[:, :, None] * ANGLES
        file.createVariable("h_db", "f4", list(axes))[:] = h_db(x, y)
        file.createVariable("v_db", "f4", list(axes)[::-1])[:] = v_db(x, y).T
    check(read_patterns(tmp_path / "p.nc"))
    with pytest.raises(InputError, match=r"p\.csv"):
        read(tmp_path, (tmp_path / "p.nc").read_bytes()[:300])


def one_cut(angles, levels):
    return table("angle,h,v", zip(angles, levels, levels, strict=True))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (long_cuts().partition("\n")[2], "no header"),
        (long_cuts().replace("v_db", "other"), "no levels for V"),
        (long_cuts().replace("cross_h_db", "H again"), "both seem to be h"),
        (long_cuts().replace("cut", "name"), "two levels at"),
        (long_cuts().replace("elevation", "E-plane"), "line 27: the cut 'E-plane'"),
        (long_cuts().replace(".", ","), "line 2: has more cells"),
        (long_cuts().replace("azimuth,-3.0", "azimuth,-3.O"), "line 2: '-3.O' in column 2"),
        (grid(GRID[1:]), "do not fill a grid"),
        (one_cut(ANGLES, 10 ** (h_db(ANGLES, 0) / 10 - 4.5)), "give levels in dB"),
        (one_cut(ANGLES + 120, h_db(ANGLES, 0)), "not at 0°"),
        (one_cut(np.radians(ANGLES), h_db(ANGLES, 0)), "give angles in degrees"),
        (one_cut(ANGLES[9:], h_db(ANGLES[9:], 0)), "10 dB below its peak on every side"),
        (one_cut(ANGLES * 8, h_db(ANGLES * 8, 0)), "too coarse"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"p\.csv: .*{re.escape(cause)}"):
        read(tmp_path, text)


@given(st.integers(0, 1500), st.integers(0, 400), st.text("0123456789,.-e\n;hv", max_size=6))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, start, length, patch):
    text = LAYOUTS["cuts"]
    try:
        antenna = read(
            tmp_path_factory.getbasetemp(), text[:start] + patch + text[start + length :]
        )
    except InputError:
        return
    assert 0.5 < antenna.h.power(0, 0) < 1.3


def test_rows_that_cannot_be_read_are_not_passed_over_as_titles(tmp_path):
    with pytest.raises(InputError, match="neither a title nor data"):
        read(tmp_path, long_cuts(('"azimuth', "elevation")))
    header, rows = long_cuts().split("\n", 1)
    check(read(tmp_path, f"{header}\n,deg,dB,dB,dB\n{rows}"))


def test_figures_of_measured_patterns(tmp_path):
    antenna = read(tmp_path, long_cuts())
    figures = cut_figures(antenna.v, "azimuth")
    assert figures.fitted_width_deg == pytest.approx(0.9, abs=0.002)
    assert figures.half_power_width_deg == pytest.approx(0.9, abs=0.003)
    assert figures.first_sidelobe_db is None
    assert cut_figures(antenna.h, "elevation").fitted_width_deg == pytest.approx(1.2, abs=0.002)
    match = match_figures(antenna)
    assert match.squint_deg == pytest.approx({"azimuth": 0.25, "elevation": 0}, abs=0.002)
    assert (match.cross_polar_h_db, match.cross_polar_v_db) == (pytest.approx(-33), None)


def test_the_aperture_is_equation_ii_3_with_its_check_values():
    dish = AperturePattern.of_dish(8.53, 0.111)
    angle_deg = np.linspace(0.01, 15, 500)
    u = np.pi * 8.53 * np.sin(np.radians(angle_deg)) / 0.111
    field = (48 * jv(3, u) / u**3 + 0.32 * jv(1, u) / u) / 1.16
    assert np.sqrt(dish.power(0, angle_deg)) == pytest.approx(abs(field), abs=1e-5)
    figures = cut_figures(dish, "azimuth")
    assert figures.half_power_width_deg == pytest.approx(1.03, abs=0.005)
    assert figures.first_null_deg == pytest.approx(1.47, abs=0.01)
    assert figures.first_sidelobe_db == pytest.approx(-33.5, abs=0.05)


def test_pointins_equation_as_printed_is_not_zero_in_uniform_rain():
    match = match_figures(Antenna(GaussianPattern(width_deg=0.93), GaussianPattern(width_deg=0.9)))
    assert 10 * np.log10(2 - 10 ** (-match.calibration_db / 10)) == pytest.approx(0.27, abs=0.005)
    widening = (0.93**2 - 0.9**2) / (16 * np.log(2))
    assert match.edge_bias_db == pytest.approx(widening * 100 * np.log(10) / 20, rel=0.01)


@pytest.mark.parametrize("width_deg", [1.0, 2.0])
def test_the_bright_bands_depth_adds_to_the_beams_in_squares(width_deg):
    band = bright_band.smear_bright_band(width_deg)
    for range_km in (10, 50):
        beam_km = np.radians(width_deg) * range_km / 2**0.5
        depth_km = np.hypot(bright_band.THICKNESS_KM, beam_km)
        excess = (10**3.8 - 1000) * bright_band.THICKNESS_KM / depth_km
        found = band.at(range_km)
        # The fading of the snow above takes up to a tenth from either.
        assert found["thickness_km"] == pytest.approx(depth_km, rel=0.15)
        assert found["peak_dbz"] == pytest.approx(10 * np.log10(1000 + excess), abs=0.45)
    # At 150 km even a level beam reaches the band.
    assert 1 < band.at(50)["clean_below_km"] < 2 and band.at(150)["clean_below_km"] is None


def test_the_command(cli, tmp_path):
    (tmp_path / "p.csv").write_text(long_cuts(), encoding="utf-16")
    text = cli("antenna", tmp_path / "p.csv", "-o", tmp_path / "out").stdout
    assert re.search(r"Cross-polar peak of H, dB *\| -33.0", text) and "Bright band" in text
    assert len(list((tmp_path / "out").glob("*.png"))) == 3
    known = ["--set", "coupling.transmit_phase_deg=180", "--set", "radar.wavelength_m=0.111"]
    found = json.loads(cli("antenna", "--diameter", 8.53, "--json", *known).stdout)
    assert found["patterns"]["h"]["azimuth"]["half_power_width_deg"] == pytest.approx(1.03, 0.01)
    assert found["coupling"]["feed_zdr_db"][5] == pytest.approx(0.0625, abs=1e-4)
    assert "no patterns" in cli("antenna").stderr
    assert "radar.wavelength_m" in cli("antenna", "--diameter", 4, status=2).stderr
    assert "cannot be read" in cli("antenna", tmp_path / "none.csv", status=1).stderr
