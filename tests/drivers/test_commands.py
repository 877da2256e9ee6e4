import struct

import netCDF4
import numpy as np

from rtproc.model.driver import Calibration, Radar
from tests.drivers.streams import iwrf_bytes, make_block, split_packets


def test_inspect_describes_a_recording(tmp_path, cli):
    radar = Radar("[bold]\x1b[2J", wavelength_m=0.1)
    blocks = [
        make_block(640, first=first, radar=radar, calibration=Calibration()) for first in (0, 640)
    ]
    blocks[1].headers["fixed_angle_deg"] = blocks[1].headers["elevation_deg"] = 1.5
    (tmp_path / "x").write_bytes(iwrf_bytes(*blocks))
    text = cli("inspect", tmp_path / "x").stdout
    for fact in (
        "iwrf",
        "2023-11-14 22:13:20",
        "1,280",
        "[bold]?[2J",
        "simultaneous",
        "base_h_dbz",
    ):
        assert fact in text
    sweeps = [line.split()[:9] for line in text.splitlines()[-2:]]
    assert sweeps == [
        ["0", "0", "ppi", "0.50", "10", "16", "64", "1", "25.00"],
        ["0", "1", "ppi", "1.50", "10", "16", "64", "1", "25.00"],
    ]


def test_every_kind_of_damage_is_placed_and_the_rest_is_processed(tmp_path, cli):
    block = make_block(641)
    block.samples[500, 0, 3] = np.nan
    packets = split_packets(iwrf_bytes(block))
    head, pulses = b"".join(packets[:5]), packets[5:]
    struct.pack_into("<i", pulses[100], 4, 2**31 - 1)
    pulses[200] += b"garbage" * 9
    pulses[320:384] = []
    path = tmp_path / "x"
    path.write_bytes((head + b"".join(pulses))[:-10])
    places = [len(head) + 100 * 512, len(head) + 201 * 512, len(head) + 576 * 512 + 63]
    for command in (["inspect"], ["process", "-o", tmp_path / "out", "--set", "dwell.pulses=64"]):
        report = cli(*command, path, status=3).stderr
        for fact in (*(f"{path}, byte {at}:" for at in places), "64 pulses", "not numbers"):
            assert fact in report
    with netCDF4.Dataset(next((tmp_path / "out").glob("*.nc"))) as volume:
        assert len(volume["azimuth"]) == 9


def test_empty_and_foreign_files_are_refused_by_name(tmp_path, cli):
    (tmp_path / "empty").touch()
    (tmp_path / "letter").write_text("Dear colleague")
    report = cli(
        "process", tmp_path / "empty", tmp_path / "letter", "-o", tmp_path / "out", status=1
    )
    assert "empty: the file is empty" in report.stderr
    assert "letter: is not I/Q" in report.stderr
