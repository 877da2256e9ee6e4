"""Whether the computer keeps up, on a model of a queue with a clock of its own."""

import pytest

from rtproc.service.overload import Pace

BLOCK_S = 0.01


def loads(busy_s, lag_s=0.0, blocks=6000, cpu_share=1.0):
    """`busy_s(index)` is a block's full cost. Hurry saves a third, and dropping nearly all."""
    pace, seen = Pace(), []
    for index in range(blocks):
        spent_s = busy_s(index)
        if spent_s < 1:
            spent_s *= {"normal": 1, "hurried": 2 / 3, "dropping": 0.05}[pace.load]
        lag_s = max(lag_s - BLOCK_S, 0) + spent_s
        pace.add(BLOCK_S, spent_s, cpu_share * spent_s, lag_s)
        seen.append(pace.judge(2.0))
    return set(seen), lag_s


@pytest.mark.parametrize("lag_s", [6, 600])
def test_a_backlog_that_shrinks_is_no_overload(lag_s):
    assert loads(lambda _: 0.95 * BLOCK_S, lag_s)[0] == {"normal"}


def test_one_long_stall_is_no_overload_and_nor_are_stops_of_the_process():
    assert loads(lambda index: 20 if index == 5 else 0.008)[0] == {"normal"}
    assert loads(lambda index: 8 if index % 99 == 5 else 0.008, cpu_share=0.001)[0] == {"normal"}


@pytest.mark.parametrize(("cost", "worst"), [(1.2, {"hurried"}), (3, {"hurried", "dropping"})])
@pytest.mark.parametrize("first_lag_s", [0, 6])
def test_a_slow_computer_sheds_no_more_than_it_must(cost, worst, first_lag_s):
    seen, lag_s = loads(lambda _: cost * BLOCK_S, first_lag_s)
    assert seen == {"normal", *worst} and lag_s < first_lag_s + 2.1


def test_stalls_that_recur_are_overload():
    seen, lag_s = loads(lambda index: 3 if index % 400 == 0 else 0.005)
    assert "dropping" in seen and lag_s < 3 + 2


def test_pauses_for_slow_disks_leave_time_to_catch_up():
    """Every seventh block ends a ray and costs far more, and each pause lasts 1 ms too long."""
    pace, lag_s, rested_s = Pace(), 6.0, 0.0
    for index in range(3000):
        pause_s = pace.rest_s + 0.001 if pace.rest_s > 0 else 0.0
        spent_s = pause_s + (0.04 if index % 7 == 0 else 0.001)
        lag_s, rested_s = lag_s + spent_s - BLOCK_S, rested_s + pause_s
        pace.add(BLOCK_S, spent_s, spent_s, lag_s)
        assert pace.judge(2.0) == "normal"
    spare_s = 3000 * (BLOCK_S - (0.04 + 6 * 0.001) / 7)
    assert lag_s < 6 - 0.05 * 3000 * BLOCK_S and rested_s > spare_s / 2


def test_pauses_do_not_turn_stalls_into_overload():
    """Every 3 s of the stream a sweep holds the rays up for 1.5 s, which leaves time to spare."""
    pace, lag_s = Pace(), 60.0
    for index in range(6000):
        spent_s = max(pace.rest_s, 0) + (1.5 if index % 300 == 0 else 0.001)
        lag_s += spent_s - BLOCK_S
        pace.add(BLOCK_S, spent_s, spent_s, lag_s)
        assert pace.judge(2.0) == "normal"
