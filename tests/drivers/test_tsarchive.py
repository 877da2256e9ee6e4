import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rtproc_drivers.packed import unpack
from rtproc_drivers.tsarchive import TsArchiveDriver

from rtproc.model.driver import InputError, Mode, PhaseCoding
from rtproc.model.errors import SettingsError
from tests.drivers.foreign import tsarchive_info, tsarchive_pulse
from tests.drivers.streams import parse, read, trickle

CODES = np.random.default_rng(0).integers(0, 2**16, (20, 2, 12, 2), np.uint16)
IQ = unpack(CODES, 0).view(np.complex64)[:, :, 2:, 0]


def pulses(**keys):
    return [tsarchive_pulse(number, codes, **keys) for number, codes in enumerate(CODES)]


def test_packed_floats():
    codes = np.array([[0x0001, 0x0FFF, 0x1000, 0xE000, 0xD800, 0xF7FF, 0xF800]], np.uint16)
    assert unpack(codes, 0)[0].tolist() == [2**-24, -(2**-24), 2**-13, 1, -1, 4095 / 1024, -4]
    assert unpack(codes, 20)[0, 3] == 10
    legacy = np.array([[0, 30 << 11, 31 << 11 | 1024]], np.uint16)
    assert unpack(legacy, 0, legacy=True)[0].tolist() == [0, 1, -4]


@pytest.mark.parametrize("name", ["sim_hv", "alt_co_cross"])
def test_lrose_files_give_the_samples_that_went_in(data, name):
    source = np.load(data / f"iq/lrose/simulated_{name}_source_iq.npz")["iq"]
    result = read(data / f"iq/lrose/simulated_{name}.tsarchive")
    assert not result.damage
    assert (abs(result.iq - source) / np.sqrt(np.mean(abs(source) ** 2, axis=0))).max() < 7.2e-4
    assert (result.info.first_gate_m, result.info.gate_spacing_m) == (1000, 150)
    np.testing.assert_allclose(result.headers["azimuth_deg"], np.arange(321) / 128, atol=0.006)


def test_a_file_like_those_of_koun(tmp_path):
    stated = {"sSiteName": "KOUN_RVP", "fWavelengthCM": 11.08, "fPWidthUSec": 1.5}
    stated |= {"fDBzCalib": -35.5, "fSaturationDBM": 6, "fNoiseDBm": "-80.5555 -80.5955"}
    stated |= {"fRangeMaskRes": 250, "iRangeMask": "21845 " * 62 + "85 0 0"}
    codes = np.full((2, 250, 2), 0xE000)
    body = [tsarchive_pulse(n, codes, "rvp8", iPrevPRT=60_003, iMaxVecs=501) for n in range(4)]
    content = tsarchive_info("rvp8", **stated) + b"".join(body).replace(b" end\n", b" end \n")
    path = tmp_path / "KOUN_RVP.20130520.194601.730.Ascope_DEFAULT.0.H+V.250"
    path.write_bytes(content[:-100])
    result = read(path)
    info, calibration = result.info, result.info.calibration
    assert (info.mode, info.first_gate_m, info.gate_spacing_m) == (Mode.SIMULTANEOUS, 500, 500)
    assert (info.radar.name, info.radar.wavelength_m) == ("KOUN", 0.1108)
    assert (calibration.noise_v_dbm, calibration.base_h_dbz) == (-80.5955, -35.5)
    np.testing.assert_allclose(result.headers["prt_s"], 833.375e-6)
    np.testing.assert_allclose(result.iq, np.full((3, 2, 248), (1 + 1j) * 10**0.3), 1e-6)
    assert result.kinds == ["truncated"]


def test_options(tmp_path):
    path = tmp_path / "x"
    path.write_bytes(tsarchive_info(iPolarization=2, iPhaseModSeq=2) + b"".join(pulses()))
    plain = read(path)
    assert plain.info.phase_coding is PhaseCoding.CODED
    assert plain.info.calibration.noise_v_dbm == -75  # channel 0 is co-polar for V too
    assert plain.headers[["polarization", "cohered"]][0].item() == (1, 0)
    other = read(path, options={"invert_polarization": True, "cohered": True, "packing": "legacy"})
    assert other.headers[["polarization", "cohered"]][0].item() == (0, 1)
    assert (other.iq == unpack(CODES, 0, legacy=True).view(np.complex64)[:, :, 2:, 0]).all()
    with pytest.raises(SettingsError, match=r"input\.options\.pakcing .* Did you mean packing"):
        read(path, options={"pakcing": "legacy"})


def test_unevenly_spaced_gates_are_left_out():
    result = parse(tsarchive_info(iRangeMask="63 65535") + b"".join(pulses()), TsArchiveDriver)
    assert (result.iq == IQ[:, :, :5]).all()


def test_an_info_block_without_a_scale_is_refused(tmp_path):
    (tmp_path / "x").write_bytes(tsarchive_info(fSaturationDBM=None) + b"".join(pulses()))
    with pytest.raises(InputError, match="fSaturationDBM"):
        read(tmp_path / "x")


@pytest.mark.parametrize(
    ("pulse", "lost"),
    [
        (b"garbage " * 9 + pulses()[10], False),
        (pulses()[10][:-5], True),
        (pulses()[10][:60], True),
        (pulses(iNumVecs=10**9)[10], True),
        (pulses(iNumVecs=500)[10], True),
        (pulses(iNumVecs=11)[10], True),
        (pulses(iAz="?")[10], True),
    ],
    ids=range(7),
)
def test_damage_costs_only_its_pulse(pulse, lost):
    before = tsarchive_info() + b"".join(pulses()[:10])
    content = before + pulse + b"".join(pulses()[11:])
    for source in (content, trickle(content, 37)):
        result = parse(source, TsArchiveDriver)
        assert result.sequence == [n for n in range(20) if n != 10 or not lost]
        assert (result.iq == IQ[result.sequence]).all()
        assert result.damage[0].place == f"test, byte {len(before)}"


@given(st.integers(1, 2000), st.sampled_from([b"", b"\n", b"\0\0"]))
def test_padding_and_pieces(step, padding):
    content = tsarchive_info() + padding.join(pulses())
    result = parse(trickle(content, step, live=True), TsArchiveDriver)
    assert not result.damage
    assert (result.iq == IQ).all()
