"""`rtproc quality`: other processors' files."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rtproc.bench.accuracy_indices import lowest_tilt, valley
from rtproc.bench.accuracy_kdp import light_rain_zdr_db
from rtproc.bench.phase_profiles import RANGE_KM, bell, measure, rain
from rtproc.files.read import read_volumes
from rtproc.model.errors import InputError
from rtproc.model.flags import Flag
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep
from rtproc.model.settings import Settings
from rtproc.pipeline.foreign import add_quality, process_moment_files
from tests.quality.volumes import linear, sweep, tilts


def judged(data, name, sweeps=np.s_[:]):
    (volume,) = read_volumes(data / "volumes" / name)
    return volume[sweeps], list(add_quality(volume[sweeps], Settings()))


def said(result, words):
    return any(words in note for note in result.notes)


def test_corozal_shows_its_valley(data):
    result = lowest_tilt(data / "volumes" / "corozal")
    assert valley(result) > 0.6
    assert said(result, "every 180°") and said(result, "drifts near the radar")
    # Light rain at 20 to 40 km has no path behind it, whatever the receiver did nearer in.
    light = (result["DBZH"] < 20) & (abs(result.range_m - 30e3) < 10e3)
    assert abs(np.nanmedian(result["PHIDP_PROP"][light])) < 8


def test_klbb_stays_quiet(data):
    (before, _, _), (result, doppler, _) = judged(data, "klbb", np.s_[:3])
    assert np.isfinite(result["NBF_XI"][result["DBZH"] > 20]).mean() > 0.9
    assert np.nanmin(result["NBF_XI"]) > 0.95
    assert np.nanmedian(result.headers["system_phidp_deg"]) == pytest.approx(61, abs=2)
    assert "NBF_DBZH" in doppler.fields and "KDP" not in doppler.fields
    for name in ("DBZH", "ZDR", "PHIDP", "RHOHV"):
        assert_array_equal(result[name], before[name])

    # The assumed errors against the scatter between neighbouring gates, in strong rain.
    gates = ((result["DBZH"] > 30) & (result["RHOHV"] > 0.95))[:, 1:]
    scatter = np.nanmedian(abs(np.diff(result["PHIDP"])[gates])) / 0.6745 / np.sqrt(2)
    assert 0.5 < np.nanmedian(result["SD_PHIDP"][:, 1:][gates]) / scatter < 2


def test_jma_agrees_with_the_operator(data):
    (before,), (result,) = judged(data, "jma")
    gates = (result["DBZH"] > 30) & np.isfinite(before["KDP"])
    ours, theirs = result["KDP"][gates], before["KDP"][gates]
    assert np.isfinite(ours).mean() > 0.99
    assert abs(np.nanmean(ours - theirs)) < 0.03 and np.nanstd(ours - theirs) < 0.2
    # Light rain has one ZDR, whatever lies before it. Uncorrected, it loses 0.3 dB by 75°.
    near_db, far_db = (light_rain_zdr_db(result, "ZDR_CORR", *span) for span in ((0, 15), (60, 90)))
    assert abs(far_db - near_db) < 0.2
    assert said(result, "assume 1°") and said(result, "PRT of 1 ms")
    assert (result["FLAGS"][gates] & int(Flag.NO_ELEVATION_GRADIENT)).all()


def test_a_system_phase_on_the_fold(data):
    _, (result,) = judged(data, "rainbow", np.s_[2:3])
    assert abs(result.headers["system_phidp_deg"][-1]) < 2
    assert np.nanmin(result["PHIDP_PROP"]) > -30 and np.nanmax(result["PHIDP_PROP"]) < 60
    assert said(result, "PHIDP seems to be smoothed")
    assert np.median(result["CONF_KDP"][result["KDP"] < -0.5]) < 0.5  # no weather does that here


def test_an_rhi_has_kdp_and_sees_the_bright_band(data):
    _, (result,) = judged(data, "surgavere_rhi", np.s_[:1])
    elevation = np.radians(result.headers["elevation_deg"])[:, None]
    height_km = result.range_m / 1000 * np.sin(elevation) + (result.range_m / 1000) ** 2 / 17_000
    echo = (result["DBZH"] > 15) & (abs(result.range_m - 25e3) < 12e3)
    assert np.isfinite(result["KDP"][echo]).mean() > 0.95
    band, below = (echo & (abs(height_km - km) < 0.2) for km in (2.2, 1.0))
    assert np.nanmedian(result["CONF_ZDR"][band]) < 0.8 * np.nanmedian(result["CONF_ZDR"][below])


def test_standard_errors_follow_from_the_antenna_speed():
    def moments(az, el, km):
        return {**linear()(az, el, km), "SNRH": 40 + 0 * az * km, "RHOHV": 0.98 + 0 * az * km}

    plain = sweep(moments, 0.5, swept_deg=1.0)
    plain.headers["prt_s"], plain.headers["scan_rate_deg_s"] = 1.07e-3, 1 / (64 * 1.07e-3)
    (result,) = add_quality([plain], Settings())
    # Simulated scatter for 64 pulses and a width of 0.04 of the Nyquist interval.
    for name, expected in (("SD_PHIDP", 2.82), ("SD_ZDR", 0.42), ("SD_DBZH", 1.43)):
        assert_allclose(result[name], expected, rtol=0.1)
    assert said(result, "antenna's speed") and said(result, "2 m/s")
    assert "SD_ZDR" not in plain.fields


def test_a_sweep_without_neighbours_says_why_its_confidence_is_low():
    (ppi,) = add_quality([sweep(linear(), 0.5)], Settings())
    (rhi,) = add_quality([sweep(linear(), np.arange(9), 0, scan=ScanMode.RHI)], Settings())
    assert said(ppi, "gradient in elevation") and said(rhi, "gradient in azimuth")
    for result in add_quality(tilts(linear(), (0.5, 1.5)), Settings()):
        assert not said(result, "gradient")


def as_sweep(rays, **fields):
    stated = {name: values for name, values in rays.fields.items() if name != "SD_PHIDP"}
    return Sweep(rays.info, rays.headers, stated | fields)


def test_without_a_dwell_the_scatter_gives_the_polarimetric_errors():
    rays = measure(rain(35 + 0 * RANGE_KM), 30, seed=1)
    steady = {"RHOHV": 0.98 + 0 * rays["ZDR"], "SNRH": 40 + 0 * rays["ZDR"]}
    (result,) = add_quality([as_sweep(rays, **steady)], Settings())
    assert_allclose(result["SD_PHIDP"], 2.82, rtol=0.05)  # what `measure` adds
    assert_allclose(result["SD_ZDR"], 0.42, rtol=0.05)
    assert "SD_DBZH" not in result.fields and said(result, "scaled to their scatter")


@pytest.mark.parametrize("form", ["radians", "half a turn and a code"])
def test_phase_in_forms_that_the_file_does_not_declare(form):
    rays = measure(rain(48 + 0 * RANGE_KM, 0.053), 20, seed=2)
    phidp = np.radians(rays["PHIDP"]) if form == "radians" else rays["PHIDP"] % 180
    rays["RHOHV"][:, -5:], phidp[:, -5:] = 0, np.nan if form == "radians" else -128
    (plain,), (result,) = (
        add_quality([as_sweep(rays, PHIDP=each)], Settings()) for each in (rays["PHIDP"], phidp)
    )
    assert_allclose(result["PHIDP_PROP"][:, :-5], plain["PHIDP_PROP"][:, :-5], atol=0.5)


def test_a_reversed_sign_is_reported():
    rays = measure(rain(30 + 20 * bell(50, 20) + 0 * RANGE_KM), 30, seed=0)
    (sound,) = add_quality([Sweep(rays.info, rays.headers, rays.fields)], Settings())
    flipped = dataclasses.replace(sound, fields=rays.fields | {"PHIDP": -rays["PHIDP"]})
    (result,) = add_quality([flipped], Settings())
    assert said(result, "radar.flip_phidp") and not said(sound, "radar.flip_phidp")


def test_the_command_goes_on_past_a_bad_file(cli, data, tmp_path):
    (good,) = (data / "volumes" / "xsapr_vpt").glob("*.nc")
    bad = tmp_path / "cut[1].nc"
    bad.write_bytes(good.read_bytes()[:5000])
    done = cli("quality", bad, good, "-o", tmp_path / "out", "--format", "cfradial2", status=3)
    assert "cut[1].nc" in done.stderr and "every 360°" in done.stdout
    (written,) = (tmp_path / "out").glob("*.cf2.nc")
    ((result,),) = read_volumes(written)
    assert np.isnan(result["NBF_ZDR"]).all() and np.nanmax(result["CONF_ZDR"]) < 0.75

    # Its own output gives the same again.
    _, (again,) = process_moment_files([written], tmp_path / "again", Settings())
    ((second,),) = read_volumes(again)
    for name in ("ZDR", "NBF_ZDR", "FLAGS", "SD_ZDR"):
        assert_array_equal(second[name], result[name])

    with pytest.raises(InputError, match=r"cut\[1\].nc"):
        process_moment_files([bad], tmp_path / "none", Settings())
    assert not (tmp_path / "none").exists()
