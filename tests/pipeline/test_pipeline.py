import dataclasses
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rtproc.model.flags import Flag
from rtproc.model.pulses import PulseBlock
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Sink
from rtproc.pipeline.arrays import process_blocks
from rtproc.pipeline.pipeline import Pipeline
from rtproc.pipeline.workers import Workers
from tests.pipeline.weather import assert_same_sweeps, in_blocks, part, stream

DEFAULTS = make_settings()


class Log(Sink):
    wants_provisional = True

    def __init__(self):
        self.sweeps, self.ray_count, self.volumes = [], 0, 0

    def rays(self, rays, dwells):
        self.ray_count += len(rays)

    def sweep(self, sweep):
        self.sweeps.append(sweep)

    def end_volume(self):
        self.volumes += 1


@pytest.mark.parametrize(
    "radar",
    [
        {},
        {"mode": "alternate-co-cross"},
        {"prt_mode": "staggered"},
        {"prt_mode": "dual"},
        {"phase_coding": "random", "interference_db": 30, "dc_offset_db": 10, "iq_gain_db": 0.5},
    ],
    ids=str,
)
def test_block_sizes_and_threads_change_no_bit(radar):
    whole = process_blocks([stream(**radar)], make_settings({"compute.threads": 1}))
    assert np.isfinite(whole[0]["CONF_ZDR"]).sum() > 300
    for size in (7, 250):
        settings = make_settings({"compute.threads": 3})
        assert_same_sweeps(process_blocks(in_blocks(stream(**radar), size), settings), whole)


def test_a_volume_owes_nothing_to_the_one_before():
    both = stream(seconds=8)
    second = part(both, both.headers["volume_number"] == 1)
    expected = [s for s in process_blocks([both], DEFAULTS) if s.info.volume_index == 1]
    assert_same_sweeps(process_blocks([second], DEFAULTS), expected)


def test_provisional_sweeps_come_first_and_change_no_final_one():
    log = Log()
    with Pipeline(DEFAULTS, [log]) as pipeline:
        pipeline.push(stream())
    order = [(sweep.info.sweep_index, sweep.final) for sweep in log.sweeps]
    for index in range(3):
        assert order.index((index, False)) < order.index((index, True))
    assert_same_sweeps([s for s in log.sweeps if s.final], process_blocks([stream()], DEFAULTS))
    assert (log.ray_count, log.volumes) == (72, 1)


def test_indices_never_alter_the_moments():
    names = ["DBZH", "VRADH", "ZDR", "PHIDP", "RHOHV"]
    bare = process_blocks([stream()], make_settings({"output.fields": names}))
    for plain, full in zip(bare, process_blocks([stream()], DEFAULTS), strict=True):
        assert "NBF_ZDR" in full.fields and "NBF_ZDR" not in plain.fields
        for name in names:
            assert_array_equal(plain[name], full[name])


def test_new_settings_apply_from_the_next_sweep():
    log, blocks = Log(), in_blocks(stream(), 400)
    with Pipeline(DEFAULTS, [log]) as pipeline:
        pipeline.push(blocks[0])
        pipeline.reconfigure(make_settings({"calibration.dbz_correction_db": 3}))
        for block in blocks[1:]:
            pipeline.push(block)
    changed = [sweep for sweep in log.sweeps if sweep.final]
    for sweep, old, shift_db in zip(
        changed, process_blocks(blocks, DEFAULTS), [0, 3, 3], strict=True
    ):
        assert_allclose(np.nanmedian(sweep["DBZH"] - old["DBZH"]), shift_db, atol=1e-3)
        assert sweep.provenance["settings"]["calibration"].get("dbz_correction_db", 0) == shift_db
    assert log.volumes == 1


def test_a_new_calibration_in_mid_sweep_breaks_no_dwell():
    first, rest = part(stream(), slice(380)), part(stream(), slice(380, None))
    calibration = dataclasses.replace(rest.info.calibration, dbz_correction_db=2.0)
    rest = dataclasses.replace(rest, info=dataclasses.replace(rest.info, calibration=calibration))
    sweep, old = process_blocks([first, rest], DEFAULTS)[0], process_blocks([stream()], DEFAULTS)[0]
    shift_db = np.nanmedian(sweep["DBZH"] - old["DBZH"], axis=1)
    assert_allclose(shift_db, 2.0 * (sweep.headers["first_sequence"] >= 380), atol=1e-3)


def test_each_sweep_keeps_its_own_mode_and_gates():
    other = stream(mode="alternate-co", gates=80, gate_spacing_m=250)
    headers = other.headers[400:800].copy()
    sweeps = process_blocks(
        [part(stream(), slice(400)), PulseBlock(other.info, headers, other.samples[400:800])],
        DEFAULTS,
    )
    kept = [(s.info.stream.mode, s.info.stream.gate_spacing_m, s.gates) for s in sweeps]
    assert kept == [("simultaneous", 500, 120), ("alternate-co", 250, 80)]


def test_encoding_and_gate_count_may_change_inside_a_dwell():
    first, rest = part(stream(), slice(380)), part(stream(), slice(380, 800))
    headers = rest.headers.copy()
    headers["gates"], headers["scale"] = 100, np.abs(rest.samples).max() / 32767
    counts = np.rint(rest.samples[:, :, :100] / headers["scale"][0]).astype(np.int16)
    settings = make_settings({"clutter.mode": "off"})
    sweep = process_blocks([first, PulseBlock(rest.info, headers, counts)], settings)[0]
    old = process_blocks([part(stream(), slice(800))], settings)[0]
    strong = sweep["SNRH"] > 30  # far above the rounding
    assert strong[10].any()
    assert_allclose(sweep["DBZH"][strong], old["DBZH"][strong], atol=0.1)
    assert np.all(sweep["FLAGS"][10:, 100:] & Flag.NO_DATA)
    assert not np.any(sweep["FLAGS"][:10] & Flag.NO_DATA)


def test_a_failing_sink_is_reported_and_the_pipeline_goes_on():
    class Flaky(Log):
        def rays(self, rays, dwells):
            super().rays(rays, dwells)
            if self.ray_count == len(rays):
                raise OSError("once")

    log, failures = Flaky(), 0
    pipeline = Pipeline(DEFAULTS, [log])
    for call in [*(lambda b=b: pipeline.push(b) for b in in_blocks(stream(), 300)), pipeline.close]:
        try:
            call()
        except OSError:
            failures += 1
    assert (failures, log.ray_count, log.volumes) == (1, 72, 1)


def test_shed_dwells_are_counted_and_noted():
    log = Log()
    with Pipeline(DEFAULTS, [log]) as pipeline:
        for index, block in enumerate(in_blocks(stream(), 200)):
            pipeline.dropping = index == 1
            pipeline.push(block)
    assert 0 < pipeline.stats.counters["shed_dwells"] == 72 - log.ray_count
    assert any("overloaded" in note for note in log.sweeps[0].notes)


def test_jobs_take_turns_in_order_even_if_some_skip_theirs_or_fail():
    workers, order, threads = Workers("test", 4, depth=3), [], set()

    def job(ticket, number):
        time.sleep(0.002 * (number * 7 % 4))
        threads.add(threading.current_thread())
        if number == 11:
            raise ValueError(number)
        if number % 3:
            with ticket.turn("section"):
                order.append(number)

    for number in range(40):
        workers.submit(lambda ticket, number=number: job(ticket, number))
    workers.stop()
    assert order == [number for number in range(40) if number % 3 and number != 11]
    assert len(threads) > 1
    with pytest.raises(ValueError, match="11"):
        workers.check()
