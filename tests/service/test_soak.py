from rtproc.bench.soak import GATES, _weather, soak
from tests.service.harness import LIGHT


def test_the_soak_accounts_for_every_pulse_and_ray():
    result = soak(1.05, (*LIGHT[:-1], "service.max_lag_s=600"), gates=100)
    assert (result.sent_pulses, result.lost_pulses) == (1050, 0)
    assert [len(heard.latency_s) for heard in result.subscribers] == [21, 21]
    assert [heard.sweeps for heard in result.subscribers] == [0, 1]
    assert all((heard.latency_s[:-1] > 0).all() for heard in result.subscribers)
    # The stream's end closes the last ray, which so needs no pulse beyond its own.
    assert all(heard.latency_s[-1] > -0.002 for heard in result.subscribers)
    assert "| Losses counted | none |" in result.markdown()


def test_the_full_sized_radar_fits_in_a_block():
    assert _weather(GATES).samples.shape[2] == GATES
