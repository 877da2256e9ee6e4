"""Choosing a device, and losing it."""

import ctypes.util
import logging
import subprocess
import sys

import numpy as np
import pytest

from rtproc.bench import gpu_report
from rtproc.kernels import device
from rtproc.kernels.gpu import backend, checks, guard, memory, source
from rtproc.kernels.series import find_series
from rtproc.model.errors import RtprocError, SettingsError
from rtproc.model.pulses import PulseBlock
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context, Sink
from rtproc.model.stream import Mode
from rtproc.pipeline.pipeline import Pipeline
from tests.gpu.test_kernels import check_fits, scene, spectra_by

without_a_driver = pytest.mark.skipif(ctypes.util.find_library("cuda"), reason="there is a driver")


def choose(name, **more):
    return device.choose_device(make_settings({"compute.device": name, **more}))


class Kept(Sink):
    def __init__(self, after_batch):
        self.sweeps, self.after_batch = [], after_batch

    def rays(self, rays, dwells):
        self.after_batch()

    def sweep(self, sweep):
        self.sweeps.append(sweep)


def process(name, threads=1, after_batch=lambda: None):
    """Four blocks of two dwells."""
    dwells, kept = scene(pulses=32), Kept(after_batch)
    settings = {"compute.device": name, "compute.threads": threads, "dwell.pulses": 32}
    settings["output.fields"] = ["DBZH", "VRADH", "WRADH", "ZDR", "FLAGS"]
    with Pipeline(make_settings(settings), [kept]) as pipeline:
        for k in range(4):
            headers = dwells.pulses.copy()
            headers["gates"] = dwells.gates
            headers["sequence"] += 64 * k
            headers["time_ns"] += 64_000_000 * k
            headers["azimuth_deg"], headers["elevation_deg"] = 10, 1
            pipeline.push(PulseBlock(dwells.info.stream, headers, dwells.samples))
    (sweep,) = kept.sweeps
    return sweep, pipeline.stats.snapshot()["counters"]


def assert_same_rays(sweep):
    expected, _ = process("cpu")
    assert sweep.fields["DBZH"].shape == (8, 35)
    for name, values in expected.fields.items():
        np.testing.assert_allclose(sweep.fields[name], values, atol=0.01, err_msg=name)


def test_the_pipeline_gives_the_cpus_rays(plugged_in):
    sweep, counters = process("gpu", threads=2)
    assert_same_rays(sweep)
    assert counters["gpu_dwells"] == 8 and "gpu_failures" not in counters


def test_the_known_dwells_reach_the_filter_and_the_fit():
    dwells = checks.known_dwells(Mode.SIMULTANEOUS, np.float32)
    found = spectra_by(device.Kernels(), dwells, {}, checks._NOISE_POWER)
    assert found.screening.is_candidate[0, 1::4].all()
    assert np.count_nonzero(found.fit.power[0]) > 10


def test_samples_travel_once_in_pieces_beside_the_kernels(standin, monkeypatch):
    dwells = scene(pulses=32)
    monkeypatch.setattr(backend, "PIECE_BYTES", dwells.samples.nbytes // 2)
    spectra_by(backend.Gpu(standin), dwells, {})
    piece = f"upload {backend.PIECE_BYTES}"
    steps = [step for step in standin.device.log if step[0] in (piece, "covariances")]
    assert [name for name, _ in steps] == [piece, "covariances"] * 2
    assert steps[0][1] != steps[1][1]


@pytest.mark.parametrize("where", ["covariances", "separate", "hang", "memory"])
def test_a_failing_device_costs_no_dwell(plugged_in, standin, monkeypatch, caplog, where):
    def fail(kernel):
        if kernel == where:
            plugged_in.error = "an uncorrectable ECC error"

    def after_batch():
        plugged_in.before_launch, plugged_in.hung = fail, where == "hang"
        monkeypatch.setattr(memory, "TIMEOUT_S", 0.01)
        if where == "memory":
            monkeypatch.setattr(backend, "MAX_BATCH_BYTES", 100)

    sweep, counters = process("gpu", after_batch=after_batch)
    assert_same_rays(sweep)
    assert counters["gpu_failures"] == 1
    assert counters["gpu_dwells"] > 0 < counters["gpu_fallback_dwells"]
    assert counters["gpu_dwells"] + counters["gpu_fallback_dwells"] == 8
    (record,) = (each for each in caplog.records if each.levelno == logging.ERROR)
    assert record.getMessage().startswith("The GPU failed") and record.getMessage() in sweep.notes

    used = len(plugged_in.log)  # later volumes say so too, and leave the device alone
    assert record.getMessage() in process("gpu")[0].notes and len(plugged_in.log) == used


@pytest.mark.parametrize("name", ["packed", "table"])
def test_an_audit_catches_wrong_numbers_before_they_are_used(plugged_in, monkeypatch, name):
    def finish(self, **arrays):
        results = honest(self, **arrays)
        for key, result in zip(arrays, results, strict=True):
            result *= 2 if key == name else 1
        return results

    honest = memory.Queue.finish
    choose("gpu")
    monkeypatch.setattr(memory.Queue, "finish", finish)
    sweep, counters = process("gpu")
    assert_same_rays(sweep)
    assert counters["gpu_failures"] == 1 and "may be wrong" in " ".join(sweep.notes)


def test_a_fault_that_the_cpu_shares_is_not_the_devices(gpu):
    guarded = guard.Guarded(gpu)
    with pytest.raises(AttributeError):
        guarded.covariances(None, Context())
    assert guarded.covariances(find_series(scene()), Context()) and not guarded.failure


def test_a_device_that_fails_its_self_test(plugged_in, monkeypatch, caplog):
    flipped = source.covariance_source().replace("x.i * y.q - x.q * y.i", "x.q * y.i - x.i * y.q")
    monkeypatch.setattr(backend, "covariance_source", lambda: flipped)
    with pytest.raises(SettingsError, match=r"Stand-in\) failed its self-test: its covariances"):
        choose("gpu")
    found = choose("auto")
    assert found.faulty and type(found.kernels) is device.Kernels
    assert [each.levelno for each in caplog.records] == [logging.WARNING]


@pytest.mark.parametrize(("gain", "taken"), [(3.0, True), (1.1, False)])
def test_auto_takes_only_a_faster_gpu(plugged_in, monkeypatch, gain, taken):
    def rate(kernels, threads, rays):
        assert measure(kernels, threads, rays=1, gates=3) > 0
        return 1 if type(kernels) is device.Kernels else gain

    measure = checks.rate
    monkeypatch.setattr(checks, "rate", rate)
    found = choose("auto")
    assert found.on_gpu == isinstance(found.kernels, guard.Guarded) == taken
    assert f"{gain:.2g} times" in found.reason


@pytest.mark.parametrize(("live", "taken"), [(True, False), (False, True)])
def test_auto_makes_its_trial_on_the_runs_own_batches(plugged_in, monkeypatch, live, taken):
    def rate(kernels, threads, rays):
        return 10 if type(kernels) is device.Kernels else rays

    monkeypatch.setattr(checks, "rate", rate)
    assert device.choose_device(make_settings({}), live).on_gpu == taken
    assert choose("auto").on_gpu == taken


def test_a_second_ray_sends_no_table_and_clears_no_scratch(standin):
    gpu, dwells = backend.Gpu(standin), scene(pulses=32)
    first = spectra_by(gpu, dwells, {})
    standin.device.log.clear()
    second = spectra_by(gpu, dwells, {})
    steps = [name.split()[0] for name, _ in standin.device.log]
    assert (steps.count("upload"), steps.count("memset")) == (3, 4)
    assert np.array_equal(first.filtered, second.filtered) and np.array_equal(first.fit, second.fit)


def test_tables_that_had_to_make_room_are_sent_again(gpu, monkeypatch):
    monkeypatch.setattr(backend, "MAX_TABLES", 3)
    for pulses in (16, 24, 20, 16):
        assert all(check_fits(gpu, scene(pulses=pulses), {}))


def test_the_report_on_a_device(plugged_in, standin):
    text = "\n".join(gpu_report.report(make_settings({}), gates=40, batches=(1,), rays=2))
    assert "Stand-in" in text and "passed its self-test" in text
    assert text.count("| yes |") == len(gpu_report.WORKLOADS) and "| 1 ray |" in text


def test_the_report_shows_a_device_that_disagrees(plugged_in, monkeypatch):
    def finish(self, **arrays):
        return [2 * each for each in honest(self, **arrays)]

    honest = memory.Queue.finish
    choose("gpu")
    monkeypatch.setattr(memory.Queue, "finish", finish)
    with pytest.raises(RtprocError, match="must not be used"):
        list(gpu_report.report(make_settings({}), gates=40, batches=(1,), rays=2))


def test_the_device_is_not_touched_without_need(plugged_in):
    assert not choose("cpu").on_gpu
    assert not choose("auto", **{"clutter.mode": "off", "moments.estimator": "pulse-pair"}).on_gpu
    assert not plugged_in.sources


@without_a_driver
def test_auto_does_not_import_cupy_without_a_driver():
    code = (
        "import sys; from rtproc.model.settings import Settings; "
        "from rtproc.kernels.device import choose_device; "
        "print(choose_device(Settings()).reason, "
        "[m for m in sys.modules if 'cupy' in m or '.gpu' in m])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("the CPU: there is no NVIDIA driver")
    assert done.stdout.endswith("[]\n") and not done.stderr


@without_a_driver
@pytest.mark.parametrize("command", ["process", "serve", "doctor"])
def test_gpu_without_one_is_a_clear_error(cli, tmp_path, command):
    (tmp_path / "in.iwrf").write_bytes(b"never read")
    arguments = {
        "process": ["in.iwrf", "-o", "out"],
        "serve": ["--input=ipc://in", "--publish=ipc://rays", "--http=127.0.0.1:0"],
        "doctor": [],
    }
    done = cli(command, *arguments[command], "--set", "compute.device=gpu", status=2, cwd=tmp_path)
    assert 'compute.device is "gpu", but there is no NVIDIA driver' in done.stderr
    assert not list(tmp_path.glob("out/*"))
