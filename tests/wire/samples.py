"""Small valid messages of every kind, and a reader for any of them."""

import contextlib
from unittest import mock

import numpy as np

from rtproc.model.fields import FIELDS
from rtproc.model.pulses import Damage, PulseBlock, ScanMode, pulse_headers
from rtproc.model.rays import Sweep, SweepInfo, ray_headers
from rtproc.model.stream import Calibration, Mode, Radar, StreamInfo
from rtproc.wire import results
from rtproc.wire.frames import WireError, describe, pack_header, split
from rtproc.wire.pulses import BlockCodec, decode_damage, encode_damage

INFO = StreamInfo(
    Mode.SIMULTANEOUS,
    125.0,
    250.0,
    Radar("Radar é", latitude_deg=45.0, wavelength_m=0.1, beamwidth_h_deg=1.0),
    Calibration(noise_h_dbm=-75.0, noise_v_dbm=-74.0, base_h_dbz=-40.0),
    dwell_pulses=64,
)


def make_block(pulses=4, gates=3, first=0, dtype=np.int16):
    headers = pulse_headers(pulses, gates)
    headers["sequence"] = first + np.arange(pulses)
    headers["time_ns"] = 1_700_000_000 * 10**9 + headers["sequence"] * 10**6
    headers["prt_s"] = 1e-3
    samples = np.arange(pulses * 2 * gates * 2).reshape(pulses, 2, gates, 2) % 100
    return PulseBlock(INFO, headers, samples.astype(dtype))


def make_sweep(rays=4, gates=3, names=("DBZH", "ZDR")):
    random = np.random.default_rng(1)
    headers = ray_headers(rays)
    headers["time_ns"] = 1_700_000_000 * 10**9 + 1 + np.arange(rays)
    headers["azimuth_deg"] = 0.1 + np.arange(rays)
    fields = {name: random.random((rays, gates), np.float32) for name in names}
    fields[names[0]][0, 0] = np.nan
    fields["FLAGS"] = random.integers(0, 2**23, (rays, gates), np.uint32)
    info = SweepInfo(INFO, ScanMode.PPI, 0.5, 2, 1, 10, 5)
    return Sweep(info, headers, fields, False, ("a note",), {"version": "1", "settings": {}})


def frames_of(topic, message, sequence=0):
    header, arrays = message
    packed = pack_header({"run": "run", "sequence": sequence, **header})
    return [topic.encode(), packed, *(array.tobytes() for array in arrays)]


def valid_messages():
    """The last two are the parts of one sweep."""
    block, sweep = make_block(), make_sweep()
    header, (_, samples) = BlockCodec().encode(block)
    few = np.zeros(4, [("sequence", "<i8"), ("time_ns", "<i8"), ("prt_s", "<f4")])
    brief = header | {"arrays": [describe("pulses", few.dtype, [4]), header["arrays"][1]]}
    spectrum = results.Spectrum("", sweep.info, sweep.headers[0], 1, {"h_dbm": np.ones(4)})
    with mock.patch.object(results, "MAX_PART_RAYS", 2):
        parts = list(results.encode_sweep(sweep, FIELDS))
    return [
        frames_of("pulses", BlockCodec().encode(block)),
        frames_of("pulses", (brief, [few, samples])),
        frames_of("damage", (encode_damage(Damage("garbage", "here", "why")), [])),
        frames_of("ray", next(results.RayEncoder().encode(sweep, FIELDS))),
        frames_of("spectrum/1/2/3/", results.encode_spectrum(spectrum)),
        *(frames_of("sweep", part, index) for index, part in enumerate(parts)),
    ]


def decode_all(messages):
    """What is accepted. Refusing a message must raise WireError and nothing else."""
    blocks, published, accepted = BlockCodec(), results.ResultDecoder(), []
    for frames in messages:
        with contextlib.suppress(WireError):
            topic, header = split(frames)
            if topic == "pulses":
                accepted.append(blocks.decode(header, frames))
            elif topic == "damage":
                accepted.append(decode_damage(header))
            else:
                accepted.append(published.decode(topic, header, frames))
    return accepted
