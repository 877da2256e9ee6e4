import math

import numpy as np
import pytest

from rtproc.wire import pacing
from tests.wire.samples import make_block


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(pacing, "time", clock := Clock())
    return clock


@pytest.mark.parametrize("speed", [1, 4])
def test_each_slice_is_short_and_comes_when_its_last_pulse_is_due(clock, speed):
    sequences = []
    for part in pacing.paced([make_block(500), make_block(500, first=500)], speed):
        assert len(part.headers) <= 10 * speed + 1
        assert clock.now_s == pytest.approx(part.headers["sequence"][-1] * 1e-3 / speed, abs=1.1e-3)
        sequences.append(part.headers["sequence"])
    np.testing.assert_array_equal(np.concatenate(sequences), np.arange(1000))


@pytest.mark.parametrize("fault", ["hour ahead", "hour back", "no clock", "whole seconds"])
def test_a_poor_clock_does_not_change_the_pace(clock, fault):
    block = make_block(3000)
    times = block.headers["time_ns"]
    if fault.startswith("hour"):
        times[1500:] += 3600 * 10**9 * (1 if "ahead" in fault else -1)
    else:
        times[:] = 0 if fault == "no clock" else times // 10**9 * 10**9
    assert max(len(part.headers) for part in pacing.paced([block], 1)) <= 11
    assert clock.now_s == pytest.approx(3, abs=0.01)


def test_full_speed_neither_cuts_nor_waits(clock):
    block = make_block(500)
    assert list(pacing.paced([block], math.inf)) == [block]
    assert clock.now_s == 0
