"""Dwells that lie across blocks."""

import gc
import weakref

import numpy as np
import pytest

from rtproc.model.pulses import PulseBlock
from rtproc.model.settings.load import make_settings
from rtproc.scan.buffer import PulseBuffer
from rtproc.scan.events import Plan
from rtproc.scan.finder import DwellFinder
from tests.scan.streams import INFO, headers, travel

HEADERS = headers(travel(0, 12))
PACKETS = np.arange(len(HEADERS) * 44, dtype=np.float32).reshape(-1, 44)
SAMPLES = PACKETS[:, 4:].reshape(-1, 2, 10, 2)  # with a packet's header before each pulse
PARTS = [slice(first, first + 100) for first in range(0, len(HEADERS), 100)]


def batches(parts):
    finder, buffer, found = DwellFinder(make_settings({"dwell.pulses": 32})), PulseBuffer(), []
    for part, samples in zip(PARTS, parts, strict=True):
        buffer.add(PulseBlock(INFO, HEADERS[part], samples))
        plans = [each for each in finder.push(INFO, HEADERS[part], 10) if isinstance(each, Plan)]
        found += [dwells for plan in plans for dwells in buffer.batches(plan)]
        buffer.release(finder.first_needed)
    return found


def blocks_of(dwells):
    return {*(dwells.pulses["sequence"] // 100).tolist()}


@pytest.mark.parametrize("copied", [set(), {1}, {0, 1, 2, 3}])
def test_only_a_dwell_across_blocks_that_lie_apart_is_copied(copied):
    parts = [SAMPLES[p].copy() if k in copied else SAMPLES[p] for k, p in enumerate(PARTS)]
    found = batches(parts)
    assert sum(len(blocks_of(dwells)) > 1 for dwells in found) >= 2
    for dwells in found:
        assert (dwells.samples == SAMPLES[dwells.pulses["sequence"]]).all()
        is_view = any(np.shares_memory(dwells.samples, part) for part in parts)
        assert is_view == (len(blocks_of(dwells)) == 1 or not blocks_of(dwells) & copied)


def test_a_dwell_keeps_both_its_blocks_alive():
    whole = memoryview(np.ascontiguousarray(SAMPLES))
    owners = [np.asarray(whole[part]) for part in PARTS]
    alive = [*map(weakref.ref, owners)]
    second = batches(owners)[1]
    del owners
    gc.collect()
    assert [each() is not None for each in alive] == [k in blocks_of(second) for k in range(4)]
    assert len(blocks_of(second)) == 2
