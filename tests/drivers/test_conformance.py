import dataclasses
import os
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from rtproc_drivers.iwrf import IwrfDriver

from rtproc.model.driver import Damage, Mode, PulseBlock, Radar, Source
from rtproc.pipeline import conformance
from rtproc.pipeline.conformance import check_driver
from rtproc.pipeline.sources import load_driver
from tests.drivers.streams import Result, iwrf_bytes, make_block

EXAMPLE = Path(__file__).parents[2] / "drivers/example"


def faults(driver, location, options=None, seconds=60):
    results = check_driver(driver, str(location), options or {}, seconds)
    return {rule: fault for rule, fault in results.items() if fault}


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("iwrf", "lrose/simulated_alt_co_cross_scaled_si16.iwrf_ts"),
        ("tsarchive", "lrose/simulated_alt_co_cross.tsarchive"),
        ("radarkit", "radarkit/weather.rkr"),
        ("array", "ipix/19980205_185421_IPIX.mat"),
    ],
)
def test_the_built_in_drivers_conform(data, name, path):
    options = {"description": str(Path(__file__).with_name("ipix") / "19980205_185421_IPIX.toml")}
    assert faults(load_driver(name), data / "iq" / path, options) == {}


def changing(column, change):
    def spoil(block):
        block.headers[column] = change(block.headers[column])
        return block

    return spoil


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (changing("time_ns", lambda time: time // 1000), "time_ns spans"),
        (changing("prt_s", lambda prt: prt * 1e6), "in seconds"),
        (changing("sequence", lambda sequence: 2 * sequence), "lost pulses"),
        (changing("azimuth_deg", np.floor), "interpolate"),
        (changing("polarization", np.ones_like), "pattern"),
        (changing("scale", np.zeros_like), "1 for float32"),
        (lambda b: dataclasses.replace(b, samples=b.samples[:, :, ::-1]), "adjacent"),
        (
            lambda b: dataclasses.replace(
                b, info=dataclasses.replace(b.info, radar=Radar(wavelength_m=10.7))
            ),
            "wavelength_m is 10.7",
        ),
        (lambda b: b.samples, "yielded ndarray"),
    ],
)
def test_common_mistakes_are_found(tmp_path, spoil, finding):
    class Faulty(IwrfDriver):
        def read(self, source):
            for item in super().read(source):
                yield item if isinstance(item, Damage) else spoil(item)

    (tmp_path / "x").write_bytes(iwrf_bytes(make_block(600, 2, Mode.ALTERNATE_CO)))
    assert finding in " ".join(faults(Faulty, tmp_path / "x").values())


def test_reused_buffers_silence_about_damage_and_deafness_are_found(tmp_path, monkeypatch):
    class Careless(IwrfDriver):
        def read(self, source):
            block = make_block(8)
            for first in (0, 8):
                block.samples[:] = first
                yield PulseBlock(block.info, make_block(8, first=first).headers, block.samples)

    (tmp_path / "x").write_bytes(iwrf_bytes(make_block()))
    assert set(faults(Careless, tmp_path / "x")) == {
        "leaves its blocks alone",
        "survives a cut-off file",
    }

    class Deaf(IwrfDriver):
        def read(self, source):
            release.wait(60)
            yield from ()

    release = threading.Event()
    monkeypatch.setattr(conformance, "STOP_WITHIN_S", 0.1)
    assert "returns when told to stop" in faults(Deaf, "iwrf://unused", seconds=0.1)
    release.set()


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    from rtproc_example import driver, receiver

    return driver.ExampleDriver, list(receiver.messages())


def test_the_example_interpolates_angles_through_north(tmp_path, example):
    driver, messages = example
    (tmp_path / "x").write_bytes(b"".join(messages))
    result = Result(driver().read(Source(str(tmp_path / "x"))))
    assert not result.damage
    error_deg = result.headers["azimuth_deg"] - (350 + 0.016 * np.arange(2000))
    assert abs((error_deg + 180) % 360 - 180).max() < 1e-4

    silent = [m for n, m in enumerate(messages) if not (m[:1] == b"A" and 30 < n < 90)]
    (tmp_path / "x").write_bytes(b"".join(silent))
    result = Result(driver().read(Source(str(tmp_path / "x"))))
    assert set(result.kinds) == {"unplaced_pulses"}
    assert len(result.sequence) + sum(damage.count for damage in result.damage) == 2000


def test_the_example_conforms_live(example):
    driver, messages = example
    done = threading.Event()

    def serve():
        with server.accept()[0] as peer:
            peer.sendall(b"".join(messages))
            done.wait(60)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        found = faults(driver, f"example://127.0.0.1:{server.getsockname()[1]}", seconds=3)
        done.set()
    assert found == {}


def test_the_example_installed_as_a_site_would(tmp_path, cli):
    import netCDF4

    package, target = shutil.copytree(EXAMPLE, tmp_path / "package"), tmp_path / "site"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, package]
    subprocess.run(install, check=True, timeout=600)
    env, recording = os.environ | {"PYTHONPATH": str(target)}, tmp_path / "x.exiq"
    subprocess.run(
        [sys.executable, "-m", "rtproc_example.receiver", recording], check=True, env=env
    )

    assert "FAIL" not in cli("check-driver", "example", recording, env=env).stdout
    assert "FAIL  claims" in cli("check-driver", "iwrf", recording, status=1).stdout
    cli("process", recording, "-o", tmp_path / "out", "--set", "clutter.mode=off", env=env)
    with netCDF4.Dataset(next((tmp_path / "out").glob("*.nc"))) as volume:
        np.testing.assert_allclose(volume["VRADH"][:, :10].filled(np.nan), 5, atol=0.05)
        assert volume["azimuth"][:].tolist() == pytest.approx(
            (350.5 + np.arange(32)) % 360, abs=0.02
        )
