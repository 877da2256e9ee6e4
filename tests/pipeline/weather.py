"""A small simulated stream, and comparisons of sweeps."""

import functools

import numpy as np
from numpy.testing import assert_array_equal
from rtproc_drivers.iwrf import IwrfWriter

from rtproc.model.pulses import PulseBlock
from rtproc.model.settings.load import make_settings
from rtproc.simulation.stream import simulate_blocks

SMALL = {"scan": "sector", "span_deg": 24, "gates": 120, "gate_spacing_m": 500}


@functools.cache
def stream(seconds=None, **simulation):
    """The whole stream as one block."""
    blocks = list(simulate_blocks(make_settings({"simulation": SMALL | simulation}), seconds))
    headers = np.concatenate([block.headers for block in blocks])
    return PulseBlock(blocks[0].info, headers, np.concatenate([block.samples for block in blocks]))


def part(block, where):
    return PulseBlock(block.info, block.headers[where], block.samples[where])


def in_blocks(block, size):
    return [part(block, slice(i, i + size)) for i in range(0, len(block.headers), size)]


def write(path, block):
    with path.open("wb") as file:
        IwrfWriter(file).write(block)
    return path


def assert_same_sweeps(sweeps, others):
    assert len(sweeps) == len(others) > 0
    for sweep, other in zip(sweeps, others, strict=True):
        assert sweep.headers.tobytes() == other.headers.tobytes()
        assert sweep.fields.keys() == other.fields.keys()
        for name in sweep.fields:
            assert_array_equal(sweep[name], other[name], err_msg=name)
