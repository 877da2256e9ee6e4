"""The ring of shared memory, with both ends in this process."""

import os
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtproc.wire import shared
from rtproc.wire.frames import WireError
from rtproc.wire.shared import ReadRing, WriteRing

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has sealed memory")

RING_BYTES = 4096


@pytest.fixture(scope="module", autouse=True)
def small_ring():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared, "RING_BYTES", RING_BYTES)
        patch.setattr(shared, "_SHORTEST_LAP_BYTES", 512)
        yield


def both_ends():
    reader = ReadRing()
    return reader, WriteRing.open(reader.state(0))


def words(number, count):
    return np.arange(count, dtype=np.int32) + 1000 * number


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 400), st.integers(0, 3), st.booleans()), max_size=60))
def test_no_view_is_written_over_however_long_it_is_held(steps):
    (reader, writer), held = both_ends(), {}
    for number, (count, dropped, acknowledges) in enumerate(steps, 1):
        if place := writer.put(number, words(number, count)):
            held[number] = reader.frame(number, place).view(np.int32)[count // 2 :], count
        assert all((view == words(n, size)[size // 2 :]).all() for n, (view, size) in held.items())
        for each in list(held)[dropped::2]:
            del held[each]
        if acknowledges:
            writer.free(reader.state(number)["freed"])


def test_a_full_ring_refuses_until_the_oldest_is_freed():
    reader, writer = both_ends()
    held = [reader.frame(n, writer.put(n, words(n, 256))) for n in range(1, 5)]
    del held[1]
    writer.free(reader.state(4)["freed"])
    assert writer.put(5, words(5, 1)) is None
    del held[0]
    writer.free(reader.state(5)["freed"])
    assert writer.put(6, words(6, 512)) == {"offset": 0, "bytes": 2048}


def test_blocks_adjoin_and_a_stream_that_is_kept_up_with_uses_little_memory():
    (reader, writer), offsets = both_ends(), []
    for number in range(1, 19):
        offsets.append(writer.put(number, words(number, 16))["offset"])
        writer.free(reader.state(number)["freed"])
    assert offsets == [64 * (k % 8) for k in range(18)]


@pytest.mark.parametrize(("offset", "size"), [(None, 8), (-4, 8), (4092, 8), (0, 0)])
def test_a_place_outside_the_ring_is_refused(offset, size):
    with pytest.raises(WireError, match=r"offset|bytes"):
        ReadRing().frame(1, {"offset": offset, "bytes": size})


def test_the_ring_cannot_shrink_under_the_service_and_is_closed_with_it():
    reader = ReadRing()
    descriptor = reader.state(0)["fd"]
    with pytest.raises(PermissionError):
        os.ftruncate(descriptor, 0)
    del reader
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(descriptor)


def test_a_driver_writes_to_nothing_but_the_ring_that_was_named(tmp_path):
    reader = ReadRing()
    with (tmp_path / "other").open("w+b") as other:
        other.truncate(RING_BYTES)
        for change in ({"fd": other.fileno()}, {"name": "rtproc-other"}, {"fd": 10**6}):
            assert WriteRing.open(reader.state(0) | change) is None
