import math
import struct

import numpy as np
import pytest
from rtproc_drivers.radarkit import RadarKitDriver

from rtproc.model.driver import InputError, Mode, PhaseCoding, PulseFlag, ScanMode
from tests.drivers.foreign import radarkit_header, radarkit_pulse
from tests.drivers.streams import parse, read, trickle

RAW = np.random.default_rng(0).integers(-3000, 3000, (12, 2, 40, 2), np.int16)
IQ = RAW[..., 0] + 1j * RAW[..., 1]


def pulses(dtype=np.float32, **options):
    return [radarkit_pulse(n, samples.astype(dtype), **options) for n, samples in enumerate(RAW)]


def read_bytes(tmp_path, content, **options):
    (tmp_path / "x").write_bytes(content)
    return read(tmp_path / "x", options=options)


@pytest.mark.parametrize(("name", "gates", "peak"), [("weather", 200, 4000), ("lfm", 151, 20_000)])
def test_the_matched_filter_gives_radarkits_own_output(data, name, gates, peak):
    ours, theirs = (read(data / f"iq/radarkit/{name}.{kind}") for kind in ("rkr", "rkc"))
    assert not ours.damage + theirs.damage
    assert ours.info == theirs.info
    assert ours.iq.shape[2] == gates  # a raw file lacks the samples of the last 49 outputs
    assert abs(ours.iq - theirs.iq[:, :, :gates]).max() < 5e-7 * peak  # float32 transforms


def test_point_targets_lie_at_their_ranges(data):
    result = read(data / "iq/radarkit/lfm.rkr")
    np.testing.assert_allclose(abs(result.iq[0, :, [50, 120]]), [[2e4, 1e4], [2e3, 1e3]], 2e-3)
    assert (result.info.first_gate_m, result.info.gate_spacing_m) == (0, 60)


@pytest.mark.parametrize(
    ("version", "long"), [(4, False), (5, False), (6, False), (6, True), (7, True), (8, True)]
)
def test_each_version(version, long):
    kind, dtype = (1, np.int16) if version == 4 else (2, np.float32)
    content = radarkit_header(version, kind) + b"".join(pulses(dtype, long=long))
    result = parse(content, RadarKitDriver)
    assert not result.damage
    assert (result.iq == IQ.conj()).all()
    np.testing.assert_allclose(result.headers["prt_s"], 1e-3)
    assert (result.headers["scan_mode"] == ScanMode.PPI).all()
    calibration = result.info.calibration
    assert (result.info.radar.name, result.info.radar.wavelength_m) == ("RK", 0.1)
    assert (calibration.noise_h_dbm, calibration.base_h_dbz) == (20, -20)
    assert calibration.zdr_correction_db == 1.25  # Zh - Zv holds the difference of the offsets
    assert calibration.system_phidp_deg == pytest.approx(-math.degrees(0.5))


def test_groups_take_turns_and_hopping_is_marked():
    taps = np.array([[1, 1j, -1], [0.5, 2, 1j]])
    groups = [[(0, 3, 0, 0, 1000)]] * 2
    header = radarkit_header(kind=1, groups=groups, taps=taps, waveform=5, decimation=3)
    result = parse(header + b"".join(pulses(np.int16)), RadarKitDriver)
    expected = [[np.correlate(x, taps[n % 2])[::3] for x in pulse] for n, pulse in enumerate(IQ)]
    np.testing.assert_allclose(result.iq, np.conj(expected), atol=0.01)
    assert result.info.phase_coding is PhaseCoding.CODED
    assert not result.headers["cohered"].any()


def test_each_of_two_filters_has_its_own_gates_and_calibration(tmp_path):
    taps, filters = [0.5, 0.5, 0.5, 0.5, 1], [(0, 4, 0, 0, 1000), (4, 1, 4, 0, 6)]
    content = radarkit_header(kind=1, groups=[filters], taps=taps) + b"".join(pulses(np.int16))
    far, near = read_bytes(tmp_path, content), read_bytes(tmp_path, content, filter=1)
    assert (far.info.first_gate_m, far.iq.shape[2]) == (900, 31)
    np.testing.assert_allclose(far.iq[..., 0], IQ[..., 6:10].sum(axis=-1).conj() / 2, atol=0.01)
    assert (near.iq == IQ[..., 4:10].conj()).all()
    gain_db = near.info.calibration.base_h_dbz - far.info.calibration.base_h_dbz
    assert gain_db == pytest.approx(10 * math.log10(4))


def test_markers_and_overload():
    body = pulses()
    for number, marker in {0: 64 | 2 | 8, 1: 64, 2: 0}.items():
        body[number] = pulses(marker=marker)[number]
    body[5] = pulses(more={24: ("I", 16)})[5]
    result = parse(radarkit_header() + b"".join(body), RadarKitDriver)
    starts = PulseFlag.SWEEP_START | PulseFlag.VOLUME_START
    assert result.headers["flags"][:3].tolist() == [starts, PulseFlag.TRANSITION, 0]
    assert result.kinds == ["unusable_pulses"]
    assert 5 not in result.sequence


def test_what_the_file_does_not_say_is_not_guessed(tmp_path):
    body = b"".join(pulses())
    two_prts = radarkit_header(more={1368: ("f", 1.5e-3)})
    assert np.isnan(read_bytes(tmp_path, two_prts + body).headers["prt_s"]).all()
    alternating = radarkit_header(more={1788: ("B", 3)}) + body
    with pytest.raises(InputError, match="h_pulses"):
        read_bytes(tmp_path, alternating)
    result = read_bytes(tmp_path, alternating, h_pulses="odd")
    assert result.info.mode is Mode.ALTERNATE_FIXED
    assert result.headers["polarization"][:2].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (radarkit_header(more={128: ("I", 1)}), "format 1 is not supported"),
        (radarkit_header(more={128: ("I", 9)}), "format 9 is not supported"),
        (radarkit_header()[:4200], "ends inside"),
        (radarkit_header(5, kind=1, taps=[1, 1]), "taps"),
        (radarkit_header()[:4097] + struct.pack("<I", 2**31) + radarkit_header()[4101:], "is over"),
    ],
    ids=range(5),
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_bytes(tmp_path, content)


@pytest.mark.parametrize(
    ("pulse", "lost"),
    [
        (b"garbage" * 50 + pulses()[6], False),
        (pulses()[6][:-9], True),
        (pulses(more={36: ("I", 2**31)})[6], True),
        (pulses(more={36: ("I", 400)})[6], True),
        (pulses(more={36: ("I", 30)})[6], True),
    ],
    ids=range(5),
)
def test_damage_costs_only_its_pulse(pulse, lost):
    before = radarkit_header() + b"".join(pulses()[:6])
    content = before + pulse + b"".join(pulses()[7:])
    for source in (content, trickle(content, 37)):
        result = parse(source, RadarKitDriver)
        assert result.sequence == [n for n in range(12) if n != 6 or not lost]
        assert (result.iq == IQ[result.sequence].conj()).all()
        assert result.damage[0].place == f"test, byte {len(before)}"


def test_a_cut_off_file():
    result = parse(radarkit_header() + b"".join(pulses())[:-1], RadarKitDriver)
    assert (result.sequence, result.kinds) == (list(range(11)), ["truncated"])
