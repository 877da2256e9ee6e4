"""Blocks and IWRF bytes for the drivers' tests."""

import io
import struct

import numpy as np
from rtproc_drivers.iwrf import IwrfDriver, IwrfWriter
from rtproc_drivers.window import StreamWindow, Window

from rtproc.model.driver import (
    Calibration,
    Damage,
    Mode,
    PulseBlock,
    Radar,
    ScanMode,
    StreamInfo,
    pulse_headers,
)
from rtproc.model.settings.load import make_settings
from rtproc.pipeline.sources import read_inputs

RADAR = Radar("TEST", "Hilltop", 45.123456789, 7.1, 300.0, 0.1070687, 0.93, 0.9)
CALIBRATION = Calibration(-75.123456789, -74.0, base_h_dbz=-45.0, base_v_dbz=-44.0)


def make_block(count=40, gates=16, mode=Mode.SIMULTANEOUS, first=0, dtype=np.float32, **info):
    random = np.random.default_rng(first)
    headers = pulse_headers(count, gates)
    headers["sequence"] = number = first + np.arange(count)
    headers["time_ns"] = 1_700_000_000 * 10**9 + number * 10**6
    headers["prt_s"] = 1e-3
    headers["azimuth_deg"] = number / 64 % 360
    headers["elevation_deg"] = headers["fixed_angle_deg"] = 0.5
    headers["scan_mode"] = ScanMode.PPI
    if mode.cycle_pulses > 1:
        headers["polarization"] = 1 - number // (mode.cycle_pulses // 2) % 2
    samples = random.normal(0, 1000, (count, mode.channels, gates, 2)).astype(dtype)
    if dtype == np.int16:
        headers["scale"] = random.uniform(1e-6, 1e-5, count)
    info = {"radar": RADAR, "calibration": CALIBRATION, "gate_spacing_m": 150.0} | info
    return PulseBlock(StreamInfo(mode, 1000.1, **info), headers, samples)


def iwrf_bytes(*blocks):
    file = io.BytesIO()
    writer = IwrfWriter(file)
    for block in blocks:
        writer.write(block)
    return file.getvalue()


def split_packets(data):
    packets, at = [], 0
    while at < len(data):
        (length,) = struct.unpack_from("<i", data, at + 4)
        packets.append(bytearray(data[at : at + length]))
        at += length
    return packets


def trickle(data, step, live=False):
    """A window that shows `step` more bytes each time."""
    file = io.BytesIO(data)
    window = StreamWindow("test", lambda target: file.readinto(target[:step]), live=True)
    if not live:
        extend = window._extend

        def extend_as_file():
            extend()
            window.live = False

        window._extend = extend_as_file
    return window


def parse(data, driver=IwrfDriver):
    window = data if isinstance(data, Window) else Window("test", bytes(data))
    return Result(driver().parse(window))


def read(*locations, **settings):
    return Result(read_inputs(locations, make_settings({"input": settings})))


class Result:
    def __init__(self, items):
        items = list(items)
        self.blocks = [item for item in items if isinstance(item, PulseBlock)]
        self.damage = [item for item in items if isinstance(item, Damage)]
        self.kinds = [damage.kind for damage in self.damage]

    @property
    def info(self):
        return self.blocks[0].info

    @property
    def headers(self):
        return np.concatenate([block.headers for block in self.blocks] or [pulse_headers(0, 0)])

    @property
    def sequence(self):
        return self.headers["sequence"].tolist()

    @property
    def iq(self):
        """Scaled complex samples, padded to the widest block."""
        widest = max(block.samples.shape[2] for block in self.blocks)
        padded = [
            np.pad(complex_samples(b), ((0, 0), (0, 0), (0, widest - b.samples.shape[2])))
            for b in self.blocks
        ]
        return np.concatenate(padded)


def complex_samples(block):
    scaled = block.samples * block.headers["scale"].astype(float)[:, None, None, None]
    return scaled[..., 0] + 1j * scaled[..., 1]
