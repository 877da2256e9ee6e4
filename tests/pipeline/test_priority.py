"""Background threads give way to rays, on a clock of the test's own."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from rtproc import priority


def in_background(work):
    with ThreadPoolExecutor(1, initializer=priority.run_in_background) as pool:
        return pool.submit(work).result()


@pytest.fixture
def clock(monkeypatch):
    """Each wait lasts until its limit."""
    clock = SimpleNamespace(now_s=1000.0)

    def wait_for(is_over, limit_s):
        clock.now_s += limit_s * (not is_over())

    monkeypatch.setattr(priority, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    monkeypatch.setattr(priority._changed, "wait_for", wait_for)
    return clock


def test_only_a_background_thread_waits_and_only_during_a_ray(clock):
    in_background(priority.give_way)
    with priority.urgent():
        priority.give_way()
        assert clock.now_s == 1000
        in_background(priority.give_way)
    assert clock.now_s == pytest.approx(1000.1)


def test_rays_without_end_leave_it_half_of_its_time(clock):
    def ten_seconds_of_work():
        for _ in range(5000):
            clock.now_s += 0.002
            priority.give_way()

    with priority.urgent():
        in_background(ten_seconds_of_work)
    assert clock.now_s == pytest.approx(1020, abs=0.2)  # the first patience, paid twice


def test_it_goes_on_when_the_ray_is_done(monkeypatch):
    monkeypatch.setattr(priority, "_LONGEST_WAIT_S", 10**4)
    monkeypatch.setattr(priority._Thread, "patience_s", 10**4)
    thread = threading.Thread(target=in_background, args=[priority.give_way], daemon=True)
    with priority.urgent():
        thread.start()
        thread.join(0.2)
        assert thread.is_alive()
    thread.join(120)
    assert not thread.is_alive()
