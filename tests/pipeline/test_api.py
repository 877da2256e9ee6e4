import numpy as np
import pytest
from numpy.testing import assert_allclose

import rtproc
from tests.pipeline.weather import assert_same_sweeps, stream, write

RADAR = {"prt_s": 1e-3, "wavelength_m": 0.1, "gate_spacing_m": 250}
CALIBRATION = {"noise_h_dbm": -60, "noise_v_dbm": -60, "base_h_dbz": -40}
SETTINGS = {"calibration": CALIBRATION, "propagation.gas_attenuation": False}


def tone(time_s, velocity_m_s, gates=8):
    """A target whose two-way path grows at twice its velocity."""
    return np.exp(-4j * np.pi * velocity_m_s * time_s / 0.1)[:, None] * np.ones(gates)


def test_a_receding_tone_gives_the_closed_form_moments():
    h = tone(np.arange(128) * 1e-3, 10)
    sweep = rtproc.process_iq(h, h * 0.5 * np.exp(0.5j), **RADAR, settings=SETTINGS)
    assert sweep["VRADH"].shape == (2, 8)
    assert_allclose(sweep["VRADH"], 10, atol=1e-3)
    assert_allclose(sweep["ZDR"], 20 * np.log10(2), atol=1e-3)
    assert_allclose(sweep["PHIDP"], np.degrees(0.5), atol=1e-2)
    assert_allclose(sweep["DBZH"][0], 60 - 40 + 20 * np.log10(sweep.range_m / 1000), atol=1e-3)


def test_alternate_pulses_and_a_pattern_of_intervals():
    iq = tone(np.arange(64) * 1e-3, -20)
    sweep = rtproc.process_iq(iq[::2], iq[1::2], **RADAR, mode="alternate-co", settings=SETTINGS)
    assert_allclose(sweep["VRADH"], -20, atol=1e-3)
    for velocity_m_s in (40, -40, 20, -20, 33):  # all but the last lie in a notch of the filter
        iq = tone(np.cumsum([0, *[1e-3, 1.5e-3] * 32])[:64], velocity_m_s)
        sweep = rtproc.process_iq(iq, **RADAR | {"prt_s": [1e-3, 1.5e-3]}, settings=SETTINGS)
        assert_allclose(sweep["VRADH"], velocity_m_s, atol=1e-3)


def test_without_a_calibration_there_is_no_dbz_and_a_note_says_so():
    sweep = rtproc.process_iq(tone(np.arange(64) * 1e-3, 10), **RADAR)
    assert "DBZH" not in sweep.fields and any("DBZ" in note for note in sweep.notes)
    assert_allclose(sweep["VRADH"], 10, atol=1e-3)


def test_a_long_record_comes_back_whole():
    sweep = rtproc.process_iq(
        tone(np.arange(20_000) * 1e-3, 10, 1), **RADAR, settings={"dwell.pulses": 8}
    )
    assert len(sweep) == 2500


@pytest.mark.parametrize(
    ("h", "v", "options", "message"),
    [
        (np.ones((64, 4)), None, {}, "h should be complex"),
        (np.ones((64, 4), complex), np.ones((64, 5), complex), {}, "shapes"),
        (np.ones((64, 4), complex), None, {"prt_s": 1000}, "in seconds"),
        (np.ones((64, 4), complex), None, {"mode": "sim"}, "simultaneous"),
        (np.ones((64, 4), complex), None, {"settings": {"dwell.pulses": 100}}, "too few"),
        (np.ones((64, 4), complex), None, {"settings": {"dwell.pulse": 8}}, "dwell.pulses"),
    ],
)
def test_bad_arguments_are_named(h, v, options, message):
    with pytest.raises(rtproc.RtprocError, match=message):
        rtproc.process_iq(h, v, **RADAR | options)


def test_files_give_sweeps_and_damage_gives_a_warning(tmp_path):
    path = write(tmp_path / "scan", stream())
    whole = list(rtproc.process_files(path))
    path.write_bytes(path.read_bytes() + b"junk" * 100)
    with pytest.warns(UserWarning, match="damaged input: .*scan"):
        assert_same_sweeps(list(rtproc.process_files(path)), whole)


def test_every_public_name_exists():
    assert all(getattr(rtproc, name) is not None for name in rtproc.__all__)
