import dataclasses
import pickle
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rtproc_drivers.iwrf import IwrfDriver

from rtproc.model.driver import Calibration, Mode, PhaseCoding, PulseFlag, Radar, ScanMode
from tests.drivers.foreign import iwrf_metadata, iwrf_pulse, packet
from tests.drivers.streams import (
    complex_samples,
    iwrf_bytes,
    make_block,
    parse,
    read,
    split_packets,
    trickle,
)

SAMPLES = np.random.default_rng(0).integers(-3000, 3000, (60, 2, 8, 2))
IQ = SAMPLES[..., 0] + 1j * SAMPLES[..., 1]


def pulses(count=60, channels=2, **options):
    return [iwrf_pulse(n, SAMPLES[n, :channels], **options) for n in range(count)]


def stream(mode=5, **options):
    return iwrf_metadata(mode) + b"".join(pulses(**options))


@pytest.mark.parametrize("mode", ["sim_hv", "alt_co_only", "alt_co_cross", "alt_fixed_hv"])
@pytest.mark.parametrize(
    ("encoding", "error"),
    [
        ("fl32", 0),
        ("scaled_si16", 1.3e-2),
        ("dbm_phase_si16", 5.3e-4),
        ("sigmet_fl16", 7.2e-4),
        ("scaled_si32", 4.2e-6),
    ],
)
def test_lrose_files_give_the_samples_that_went_in(data, mode, encoding, error):
    source = np.load(data / f"iq/lrose/simulated_{mode}_source_iq.npz")
    result = read(data / f"iq/lrose/simulated_{mode}_{encoding}.iwrf_ts")
    rms = np.sqrt(np.mean(abs(source["iq"]) ** 2, axis=0))
    assert not result.damage
    assert (abs(result.iq - source["iq"]) / rms).max() <= error
    if mode != "sim_hv":
        assert (result.headers["polarization"] == source["hv_flag"]).all()
    info = result.info
    assert (info.first_gate_m, info.gate_spacing_m, info.radar.wavelength_m) == (1000, 150, 0.1)
    assert (info.calibration.noise_v_dbm, info.calibration.base_h_dbz) == (-75, -45)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("mode", Mode)
def test_what_is_written_comes_back_exactly(mode, dtype):
    radar = Radar("A <b> & Ω name far longer than thirty-two bytes", "../x", 0.0, 0.0, 0.0, 0.03)
    calibration = Calibration(0.0, -74.1, base_h_dbz=0.0, system_phidp_deg=0.0, saturation_dbm=6.1)
    extra = {"phase_coding": PhaseCoding.CODED, "dwell_pulses": 50, "pulse_width_s": 1.57e-6}
    block = make_block(36, mode=mode, dtype=dtype, radar=radar, calibration=calibration, **extra)
    headers, number = block.headers, np.arange(36)
    headers["azimuth_deg"], headers["elevation_deg"] = number - 5.0, number * 6.0
    headers["scan_mode"], headers["flags"], headers["cohered"] = number % 6, number % 32, number % 2
    headers["tx_phase_deg"][::2], headers["fixed_angle_deg"][::5] = number[::2] * 20, np.nan
    headers["sweep_number"], headers["volume_number"] = number - 1, 7
    result = parse(iwrf_bytes(block))
    assert not result.damage
    assert result.info == block.info
    assert result.headers.tobytes() == headers.tobytes()
    assert (result.iq == complex_samples(block)).all()


def test_metadata_is_written_on_change_only_and_staggered_gates_survive():
    blocks = [
        make_block(10),
        make_block(10, first=10),
        make_block(10, 20, first=20, gate_spacing_m=75),
    ]
    blocks[2].headers["gates"][::2] = 13
    data = iwrf_bytes(*blocks)
    assert sum(part[0] == 2 for part in split_packets(data)) == 2
    result = parse(data)
    assert [b.info.gate_spacing_m for b in result.blocks[:2]] == [150, 75]
    assert result.headers["gates"][20:].tolist() == [13, 20] * 5
    assert (result.iq[20:, :, :13] == complex_samples(blocks[2])[:, :, :13]).all()
    assert (result.iq[21::2] == complex_samples(blocks[2])[1::2]).all()


def test_the_standard_packets_alone_tell_the_truth():
    for mode in Mode:
        block = make_block(mode=mode)
        packets = [part for part in split_packets(iwrf_bytes(block)) if part[0] != 0x12]
        info = parse(b"".join(packets)).info
        assert info.mode is mode
        assert info.calibration.noise_h_dbm == pytest.approx(-75.123456789, abs=1e-5)


def test_an_edited_calibration_packet_outranks_the_note():
    packets = split_packets(iwrf_bytes(make_block()))
    struct.pack_into("<f", packets[3], 148, -50)
    assert parse(b"".join(packets)).info.calibration.base_h_dbz == -50


@pytest.mark.parametrize("encoding", [1, 2, 3, 4, 5])
def test_big_endian_is_the_same_as_little(encoding):
    def result(order):
        fields = {204: ("2f", 1e-3, -2)}
        body = pulses(encoding=encoding, order=order, fields=fields)
        return parse(iwrf_metadata(order=order, calibration={116: ("f", -70)}) + b"".join(body))

    little, big = result("<"), result(">")
    assert big.info == little.info
    assert big.headers.tobytes() == little.headers.tobytes()
    assert (big.iq == little.iq).all()
    if encoding in (2, 5):
        np.testing.assert_allclose(big.iq, IQ * 1e-3 - 2 - 2j, atol=1e-6)


def test_burst_samples_give_the_phase_and_are_not_gates():
    result = parse(iwrf_metadata(processing={60: ("i", 2)}) + b"".join(pulses(burst=3)))
    assert (result.iq == IQ[:, :, 3:]).all()
    assert result.info.first_gate_m == 1000
    assert result.info.phase_coding is PhaseCoding.RANDOM
    assert not result.headers["cohered"].any()
    np.testing.assert_allclose(result.headers["tx_phase_deg"], np.angle(IQ[:, 0, 2], True), 1e-5)


def test_a_constant_phase_is_not_taken_from_burst_samples():
    assert parse(stream(burst=3)).headers["cohered"].all()


def test_a_code_outranks_a_burst_phase_left_at_zero():
    fields = {156: ("f", 0.25), 232: ("f", 45)}
    result = parse(iwrf_metadata(processing={60: ("i", 3)}) + pulses(1, fields=fields)[0])
    assert result.headers[["tx_phase_deg", "cohered"]][0].item() == (45, 0)


def test_packets_between_all_pulses_leave_one_view():
    def before(n):
        return iwrf_metadata() + packet(0x11, 160, {56: ("q", n), 88: ("f", n + 1)})

    result = parse(b"".join(before(n) + pulse for n, pulse in enumerate(pulses())))
    assert [len(block.headers) for block in result.blocks] == [60]
    assert not result.blocks[0].samples.flags.owndata
    assert (result.iq == IQ).all()
    assert result.headers["tx_phase_deg"].tolist() == list(range(1, 61))


def test_an_odd_status_packet_leaves_samples_aligned():
    result = parse(iwrf_metadata() + packet(0x12, 131, {}) + b"".join(pulses()))
    assert all(block.samples.flags.aligned for block in result.blocks)
    assert (result.iq == IQ).all()


def test_metadata_changes_at_the_right_pulse():
    body = pulses()
    body.insert(25, iwrf_metadata(4, calibration={116: ("f", -70)}))
    blocks = parse(iwrf_metadata() + b"".join(body)).blocks
    modes = [block.info.mode for block in blocks for _ in block.headers]
    assert modes == [Mode.SIMULTANEOUS] * 25 + [Mode.ALTERNATE_FIXED] * 35


def test_scan_segments_and_event_notices_reach_the_pulses():
    body = pulses(4)
    body.insert(
        2,
        packet(9, 128, {60: ("i", 1)}) + packet(3, 4096, {56: ("4i", 3, 0, 5, 2), 116: ("f", 270)}),
    )
    headers = parse(iwrf_metadata() + b"".join(body)).headers
    assert headers["flags"].tolist() == [0, 0, PulseFlag.SWEEP_START, 0]
    assert headers["scan_mode"].tolist() == [0, 0, ScanMode.RHI, ScanMode.RHI]
    np.testing.assert_equal(headers["fixed_angle_deg"], [np.nan, np.nan, 270, 270])
    assert headers["volume_number"][2:].tolist() == [5, 5]


@pytest.mark.parametrize("value", [0, -9999, np.nan, np.inf])
def test_unfilled_calibration_is_unknown(value):
    calibration = {56: ("57f", *[value] * 57)}
    assert (
        parse(iwrf_metadata(calibration=calibration) + pulses(1)[0]).info.calibration
        == Calibration()
    )


def test_base_reflectivity_from_the_radar_constant():
    stated = {108: ("2f", -68, -67), 116: ("4f", -75, 0, -74, 0), 132: ("4f", *[38] * 4)}
    calibration = parse(iwrf_metadata(calibration=stated) + pulses(1)[0]).info.calibration
    assert (calibration.base_h_dbz, calibration.base_v_dbz) == (-45, -45)


def test_missing_header_values_do_not_become_numbers():
    fields = {56: ("q4i2f", *[-9999] * 7), 88: ("3f", 359.5, -10, -9999), 124: ("i", -9999)}
    fields[224] = ("i", -9999)
    metadata = iwrf_metadata(processing={72: ("f", 1250)})
    headers = parse(metadata + b"".join(pulses(5, fields=fields))).headers
    assert headers["sequence"].tolist() == [0, 1, 2, 3, 4]
    assert headers[["azimuth_deg", "elevation_deg", "flags", "sweep_number"]][0].item() == (
        350,
        -0.5,
        0,
        -1,
    )
    np.testing.assert_allclose(headers["prt_s"], 1.25e-3)


def test_switched_receivers_without_a_flag_start_on_h():
    result = parse(stream(6, count=6, fields={120: ("i", 3)}))
    assert result.headers["polarization"].tolist() == [1, 0] * 3


def test_pulses_before_the_metadata_are_used_if_it_fits_them():
    body = pulses()
    result = parse(b"".join([*body[:20], iwrf_metadata(), *body[20:]]))
    assert not result.damage
    assert result.sequence == list(range(60))
    assert result.info.radar.wavelength_m == 0.107

    early = pulses(20, fields={216: ("2f", 0, 30)})
    result = parse(b"".join([*early, iwrf_metadata(), *body[20:]]))
    assert [(d.kind, d.count) for d in result.damage] == [("undescribed_pulses", 20)]


def test_without_metadata_only_what_is_evident_is_used():
    geometry = {216: ("2f", 500, 30)}
    result = parse(b"".join(pulses(fields=geometry | {120: ("i", 3)})))
    assert (result.info.mode, result.info.first_gate_m) == (Mode.SIMULTANEOUS, 500)
    assert result.info.radar == Radar()
    result = parse(b"".join(pulses(fields=geometry)))  # co and cross, or H and V?
    assert not result.blocks
    assert sum(damage.count for damage in result.damage) == 60


def test_metadata_carries_over_to_the_next_file_but_not_to_another_radar():
    driver, body = IwrfDriver(), b"".join(pulses(5))
    first = parse(iwrf_metadata(calibration={116: ("f", -70)}) + body, lambda: driver).info
    driver = pickle.loads(pickle.dumps(driver))
    assert parse(body, lambda: driver).info == first
    other = parse(iwrf_metadata(name=b"SECOND") + body, lambda: driver).info
    radar = dataclasses.replace(first.radar, name="SECOND")
    assert other == dataclasses.replace(first, radar=radar, calibration=Calibration())


def damaged(change, steps=(101, 384)):
    """The result, and where pulse 30 starts, after `change(packets of the pulses)`."""
    body = [bytearray(pulse) for pulse in pulses()]
    change(body)
    data = iwrf_metadata() + b"".join(body)
    result = parse(data)
    assert (result.iq == IQ[result.sequence]).all()
    for step in steps:
        pieces = parse(trickle(data, step))
        assert (pieces.sequence, pieces.damage) == (result.sequence, result.damage)
    return result, f"test, byte {512 + 30 * 384}"


def lacking(result):
    return sorted(set(range(60)) - set(result.sequence))


@pytest.mark.parametrize(
    "garbage", [b"x", b"w" * 999, b"\x0c\0ww" * 9, np.random.default_rng(1).bytes(5001), bytes(77)]
)
def test_garbage_between_packets_costs_no_pulse(garbage):
    result, place = damaged(lambda body: body.insert(30, garbage))
    assert lacking(result) == []
    assert [(d.kind, d.place) for d in result.damage] == [("garbage", place)]
    assert f"{len(garbage)} bytes" in result.damage[0].cause


@pytest.mark.parametrize("length", [0, -1, 55, 300, 384 * 3, 9_000_000, 2**31 - 1])
def test_a_wrong_length_swallows_nothing(length):
    result, place = damaged(lambda body: struct.pack_into("<i", body[30], 4, length))
    assert lacking(result) == []
    assert [(d.kind, d.place) for d in result.damage] == [("bad_length", place)]


@pytest.mark.parametrize("number", [1, 0x12, 0x99])
def test_another_packet_with_a_wrong_length_swallows_nothing(number):
    size = 64 if number == 1 else 128
    wrong = packet(number, size, {4: ("i", size + 2 * 384)})
    result, _ = damaged(lambda body: body.insert(30, wrong))
    assert lacking(result) == []
    assert len(result.damage) == 1


@pytest.mark.parametrize(("offset", "value"), [(0, 7), (108, 2**30), (108, -1), (112, 9), (116, 0)])
def test_a_broken_header_costs_only_its_pulse(offset, value):
    result, place = damaged(lambda body: struct.pack_into("<i", body[30], offset, value))
    assert lacking(result) == [30]
    assert [damage.place for damage in result.damage] == [place]


@pytest.mark.parametrize("kept", [4, 30, 200, 300, 383])
def test_a_cut_packet_never_passes_as_samples(kept):
    result, place = damaged(lambda body: body[30].__delitem__(slice(kept, None)))
    assert lacking(result) == [30]
    assert [damage.place for damage in result.damage] == [place]


def test_a_pulse_whose_end_was_overwritten_is_dropped():
    def overwrite(body):
        body[30][340:], body[31][:300] = b"\1" * 44, b"\1" * 300

    assert lacking(damaged(overwrite)[0]) == [30, 31]


@pytest.mark.parametrize("kept", [1, 3, 50, 255, 383])
def test_a_cut_off_file(kept):
    result, _ = damaged(lambda body: body[59].__delitem__(slice(kept, None)))
    assert lacking(result) == [59]
    assert [(d.kind, d.place) for d in result.damage] == [
        ("truncated", f"test, byte {512 + 59 * 384}")
    ]


def test_a_zero_filled_tail_is_not_samples():
    result = parse(stream()[:-40] + bytes(4000))
    assert lacking(result) == [59]


@given(st.lists(st.tuples(st.integers(0, 59), st.binary(min_size=1, max_size=600)), max_size=6))
def test_any_garbage_between_pulses(insertions):
    def insert(body):
        for index, garbage in sorted(dict(insertions).items(), reverse=True):
            body.insert(index, garbage)

    result, _ = damaged(insert, steps=[2000])
    assert lacking(result) == []
    assert bool(result.damage) == bool(insertions)


@given(st.integers(1, 3000))
def test_a_live_stream_may_be_split_anywhere(step):
    result = parse(trickle(stream(count=12), step, live=True))
    assert not result.damage
    assert (result.iq == IQ[:12]).all()
