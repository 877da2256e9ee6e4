"""On a real scheduler, with two worker processes."""

import logging
import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster

from rtproc.files.read import read_volumes
from rtproc.model.settings.load import make_settings
from rtproc.pipeline.archive.client import process_archive
from rtproc.pipeline.recordings import process_recordings
from tests.pipeline.weather import assert_same_sweeps, in_blocks, stream, write

PULSE_ID = (0x7777000C).to_bytes(4, "little")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **options
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Volumes and files end at different places, and one file has no metadata of its own."""
    folder = tmp_path_factory.mktemp("archive")
    for index, block in enumerate(in_blocks(stream(seconds=8), 2345)):
        write(folder / f"{index}.iwrf", block)
    data = (folder / "2.iwrf").read_bytes()
    (folder / "2.iwrf").write_bytes(data[data.index(PULSE_ID) :])
    return folder


@pytest.fixture(scope="module")
def expected(archive, tmp_path_factory):
    return process_recordings([str(archive)], tmp_path_factory.mktemp("one"), make_settings())


def assert_same_files(paths, others):
    assert [path.name for path in paths] == [path.name for path in others]
    for path, other in zip(paths, others, strict=True):
        assert_same_sweeps(*read_volumes([path]), *read_volumes([other]))


def test_the_output_is_that_of_one_process_and_a_rerun_skips_it(
    cluster, archive, expected, tmp_path, cli
):
    command = ("process", archive, "-o", tmp_path, "--scheduler", cluster.scheduler_address)
    done = cli(*command)
    stats, paths = expected
    assert len(paths) >= 4 and "100%" in done.stderr
    assert f"{stats.counters['rays']:,} rays" in done.stdout
    assert_same_files(sorted(tmp_path.glob("*.nc")), paths)

    (tmp_path / paths[1].name).unlink()
    done = cli(*command)
    assert f"Skipped {len(paths) - 1} volumes" in done.stdout
    assert_same_files(sorted(tmp_path.glob("*.nc")), paths)


def test_a_bad_file_loses_nothing_else(cluster, archive, tmp_path):
    inputs = [str(path) for path in sorted(archive.iterdir())]
    (tmp_path / "bad").write_bytes(np.random.default_rng(0).bytes(5000))
    inputs[4] = str(tmp_path / "bad")
    settings = make_settings()
    one, paths = process_recordings(inputs, tmp_path / "one", settings)
    address = cluster.scheduler_address
    many, written = process_archive(inputs, tmp_path / "many", settings, address, lambda *_: None)
    assert many.damage_counts == one.damage_counts and many.damage_counts["unreadable"] == 1
    assert_same_files(written, paths)


def test_a_killed_worker_loses_nothing(cluster, archive, expected, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

    def kill_once(done, total):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)

    address = cluster.scheduler_address
    stats, written = process_archive([str(archive)], tmp_path, make_settings(), address, kill_once)
    assert not victims and not stats.damage_events
    assert_same_files(written, expected[1])


def test_a_local_cluster(archive, expected, tmp_path, cli):
    cli("process", archive, "-o", tmp_path, "--scheduler", "local")
    assert_same_files(sorted(tmp_path.glob("*.nc")), expected[1])
