"""Names, races, kills and failing disks."""

import contextlib
import dataclasses
import errno
import gc
import os
import resource
import signal
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtproc.files import spool
from rtproc.files.folder import file_stem
from rtproc.files.read import read_volumes
from rtproc.files.writer import VolumeWriter
from rtproc.model.errors import RtprocError, SettingsError
from rtproc.model.settings.load import load_settings
from rtproc.model.stream import Radar
from rtproc.model.text import file_name_part
from tests.files.sweeps import ALL_FORMATS, assert_same, make_sweep, output, write

STEM = "TEST_20240601_120000"


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def only_volume(paths):
    (volume,) = read_volumes(paths)
    return volume


@contextlib.contextmanager
def disk_full_at(size):
    """The system itself refuses to write beyond `size` bytes of any file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("links", [True, False])
def test_racing_writers_each_get_a_name(tmp_path, monkeypatch, links):
    def no_links(*_):
        raise OSError(errno.EPERM, "no links here")

    if not links:
        monkeypatch.setattr(os, "link", no_links)
    sweeps = [make_sweep(gates=10 + n) for n in range(4)]
    with ThreadPoolExecutor(4) as pool:
        written = list(pool.map(lambda sweep: write(tmp_path, [sweep]), sweeps))
    assert names(tmp_path) == [f"{STEM}{number}.nc" for number in ("", "_2", "_3", "_4")]
    for paths, sweep in zip(written, sweeps, strict=True):
        assert_same(only_volume(paths), [sweep])


def test_overwriting_replaces_an_earlier_run_but_not_this_one(tmp_path):
    write(tmp_path, [make_sweep(gates=5)])
    volume = [make_sweep(0), make_sweep(1, gate_spacing_m=300)]
    write(tmp_path, volume, overwrite=True)
    assert names(tmp_path) == [f"{STEM}.nc", f"{STEM}_2.nc"]
    assert_same(only_volume(tmp_path), volume)


def test_a_name_without_the_time_can_be_reused(tmp_path):
    write(tmp_path, [make_sweep(0), make_sweep(1)], name="latest", per="sweep", overwrite=True)
    assert_same(only_volume(tmp_path), [make_sweep(1)])


def test_a_file_for_each_sweep_as_it_ends(tmp_path):
    settings = output(per="sweep", formats=ALL_FORMATS, name="{year}/{day}/{scan}{angle}_{time}")
    VolumeWriter(tmp_path, settings).sweep(make_sweep(1, angle=-0.5))
    assert names(tmp_path / "2024/01") == [f"ppim0.5_120020.{e}" for e in ("cf2.nc", "h5", "nc")]


def test_new_settings_apply_without_losing_sweeps(tmp_path):
    writer = VolumeWriter(tmp_path, output(fields=["DBZH"]))
    writer.sweep(make_sweep(0))
    writer.reconfigure(output(fields=["ZDR"], formats=["odim"], per="sweep"))
    writer.sweep(make_sweep(1))
    writer.end_volume()
    assert [path.suffix for path in writer.written] == [".h5", ".h5"]
    assert [set(s.fields) - {"FLAGS"} for s in only_volume(tmp_path)] == [{"DBZH"}, {"ZDR"}]


def test_a_radar_that_moves_gets_another_file(tmp_path):
    places = [Radar("SHIP", latitude_deg=at, longitude_deg=0.0) for at in (50, 50.0001, 50.1)]
    assert len(write(tmp_path, [make_sweep(i, radar=p) for i, p in enumerate(places)])) == 2


@given(st.text() | st.sampled_from(["../../x", "/etc", "..", "{time}"]))
def test_no_radar_name_leaves_the_folder(name):
    info = make_sweep(rays=1, radar=Radar(name, name)).info
    parts = Path(file_stem("{radar}/{site}", info, False)).parts
    assert len(parts) == 2 and all(part[0].isalnum() for part in parts)


def test_names_tell_radars_apart(tmp_path):
    kept = ["Sürgavere", "Sörgavere", "北京", "南京", "दिल्ली", "KOUN"]
    reduced = ["S\ufffdrgavere", "\u2602", "\u2603", "x" * 50 + "1", "x" * 50 + "2", "京" * 128]
    paths = [write(tmp_path, [make_sweep(radar=Radar(name))])[0] for name in kept + reduced]
    stems = [path.name.removesuffix("_20240601_120000.nc") for path in paths]
    assert stems[: len(kept)] == kept and not any(stem.endswith(".nc") for stem in stems)
    assert only_volume(paths[2])[0].info.stream.radar.name == "北京"
    assert file_name_part("Su\u0308rgavere") == "Sürgavere"
    assert [file_name_part(name) for name in (" Mt. Lema ", "..")] == ["Mt_Lema", "radar"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fields=[DBZ]", "DBZ is not a field. Did you mean DBZH"),
        ("fields=rhohv", "Did you mean RHOHV"),
        ("fields=[]", "at least one"),
        ("quicklooks=ZRD", "Did you mean ZDR"),
        ("formats=netcdf", "'cfradial', 'cfradial2', 'odim' or 'nexrad'"),
        ("nexrad_site=KOUN1", "four letters or digits"),
        ("name=../{radar}", "inside the output folder"),
        ("name=/tmp/x", "inside the output folder"),
        ("name=a/../../x", "inside the output folder"),
        ("name={radar.__class__}", "Did you mean {radar}"),
        ("odim_source=fianj", "pairs such as"),
    ],
)
def test_bad_settings_are_explained(setting, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(None, [f"output.{setting}"])


def test_a_quick_look_needs_its_field():
    with pytest.raises(SettingsError, match="ZDR is not among"):
        output(fields=["DBZH"], quicklooks=["ZDR"])


def test_sweeps_beyond_the_budget_leave_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 20_000)
    writer = VolumeWriter(tmp_path, output())
    held = []
    for index in range(3):
        sweep = make_sweep(index)
        held.append(weakref.ref(sweep["DBZH"]))
        writer.sweep(sweep)
        del sweep
        gc.collect()
        assert [array() is not None for array in held] == [index == 0] * len(held)
    writer.end_volume()
    assert names(tmp_path) == [f"{STEM}.nc"]
    assert_same(only_volume(tmp_path), [make_sweep(index) for index in range(3)])


@pytest.mark.parametrize(("damage", "whole"), [("none", 3), ("cut", 2), ("zeroed", 2)])
def test_finished_sweeps_survive_a_kill(tmp_path, damage, whole):
    script = f"""
import os
from tests.files.sweeps import *
writer = VolumeWriter({str(tmp_path)!r}, output(), durable=True)
for index in range(3):
    writer.sweep(make_sweep(index))
os.link = lambda *_: os.kill(os.getpid(), 9)
writer.end_volume()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2])
    assert done.returncode == -signal.SIGKILL
    assert [name[0] for name in names(tmp_path)] == [".", "."]
    (left,) = tmp_path.glob(".*.spool")
    if damage != "none":
        left.write_bytes(left.read_bytes()[:-100] + bytes(100 if damage == "zeroed" else 0))
    alive = VolumeWriter(tmp_path, output(), durable=True)
    alive.sweep(make_sweep(volume=1))

    recovered = VolumeWriter(tmp_path, output(), durable=True).recover()
    assert_same(only_volume(recovered), [make_sweep(index) for index in range(whole)])
    alive.end_volume()
    assert_same(only_volume(alive.written), [make_sweep(volume=1)])
    assert names(tmp_path) == [f"{STEM}.nc", "TEST_20240601_120500.nc"]


@pytest.mark.parametrize("per", ["volume", "sweep"])
def test_a_sweep_that_waits_for_its_final_indices_is_recovered_once(tmp_path, per):
    writer = VolumeWriter(tmp_path, output(per=per), durable=True)
    assert writer.wants_provisional
    first, second = make_sweep(0), make_sweep(1)
    for sweep in (make_sweep(0, names=["DBZH"]), second):
        writer.sweep(dataclasses.replace(sweep, final=False))
    writer.sweep(first)
    del writer  # its lock goes, as in a kill
    gc.collect()
    assert len(VolumeWriter(tmp_path, output(per=per), durable=True).recover()) == 1
    notes = (*second.notes, "Recovered after a stop, with the provisional indices.")
    assert_same(only_volume(tmp_path), [first, dataclasses.replace(second, notes=notes)])


@pytest.mark.parametrize("room", [0, 3_000, 40_000])
def test_a_full_disk_breaks_no_file_and_loses_no_spooled_sweep(tmp_path, room):
    writer = VolumeWriter(tmp_path, output(formats=ALL_FORMATS), durable=True)
    writer.sweep(make_sweep())
    with pytest.raises(RtprocError, match="cannot write there"), disk_full_at(room):
        writer.end_volume()
    assert [Path(name).suffix for name in names(tmp_path)] == [".spool"]

    later = [make_sweep(index, gates=100, volume=1) for index in range(2)]
    with pytest.raises(RtprocError, match="cannot write there"), disk_full_at(room):
        writer.sweep(later[0])
    writer.sweep(later[1])
    writer.end_volume()
    assert len(names(tmp_path)) == 6
    for read, written in zip(read_volumes(tmp_path), ([make_sweep()], later), strict=True):
        assert_same(read, written)


def test_a_folder_that_cannot_be_made_stops_a_batch_but_not_the_service(tmp_path):
    folder = tmp_path / "out"
    folder.touch()
    with pytest.raises(RtprocError, match="out: is a file"):
        VolumeWriter(folder, output())
    writer = VolumeWriter(folder, output(), durable=True)
    with pytest.raises(RtprocError):
        writer.sweep(make_sweep())
    folder.unlink()
    writer.end_volume()
    assert_same(only_volume(folder), [make_sweep()])


@pytest.mark.parametrize("per", ["volume", "sweep"])
@pytest.mark.parametrize("memory_bytes", [0, 20_000])
@pytest.mark.parametrize("mended", [False, True])
def test_sweeps_are_counted_as_lost_only_if_no_file_gets_them(
    tmp_path, monkeypatch, per, memory_bytes, mended
):
    monkeypatch.setattr(spool, "MEMORY_BYTES", memory_bytes)
    writer = VolumeWriter(tmp_path, output(per=per), durable=True)
    writer.sweep(make_sweep(0))
    writer.sweep(dataclasses.replace(make_sweep(1), final=False))
    for index in (1, 2, 3):
        with pytest.raises(RtprocError), disk_full_at(0):
            writer.sweep(make_sweep(index))
    if not mended:
        with pytest.raises(RtprocError), disk_full_at(0):
            writer.end_volume()
    writer.end_volume()
    assert [sweep.info.sweep_index for sweep in only_volume(tmp_path)] == [0, 1]
    assert writer.lost_sweeps == 2


def test_a_volume_goes_on_after_a_restart(tmp_path):
    for volume in range(2):
        writer = VolumeWriter(tmp_path, output(), durable=True)
        writer.sweep(make_sweep(0, volume=volume))
        del writer  # its lock goes, as in a kill
        gc.collect()
        for path in tmp_path.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 60))
    newest = max(tmp_path.iterdir(), key=os.path.getmtime)
    newest.write_bytes(newest.read_bytes() + b"half a frame")

    for index in (1, 2):
        writer = VolumeWriter(tmp_path, output(), durable=True)
        assert writer.adopt() == [make_sweep(i, volume=1).info for i in range(index)]
        assert not VolumeWriter(tmp_path, output(), durable=True).adopt()
        writer.sweep(make_sweep(index, volume=1))
        if index == 2:
            writer.end_volume()
        del writer
        gc.collect()
    assert len(names(tmp_path)) == 2
    first, second = read_volumes(tmp_path)
    assert_same(first, [make_sweep()])
    assert_same(second, [make_sweep(index, volume=1) for index in range(3)])
