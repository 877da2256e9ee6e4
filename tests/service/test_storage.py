import threading
from dataclasses import replace

from rtproc.model.settings.load import make_settings
from rtproc.pipeline.stats import Stats
from rtproc.service import storage
from tests.files.sweeps import make_sweep


def test_behind_a_slow_disk_a_provisional_sweep_does_not_displace_a_final_one(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(storage, "sweep_bytes", lambda sweep: 300 * 2**20)
    stats, written, disk = Stats(), [], threading.Event()
    outlet = storage.Storage(tmp_path, make_settings({}), stats, "ipc://in")
    monkeypatch.setattr(outlet, "_write", lambda s: written.append((s.info.sweep_index, s.final)))
    outlet.live = True
    outlet.backlog.submit(disk.wait)
    for index in (0, 1):
        outlet.sweep(replace(make_sweep(index), final=False))
        outlet.sweep(make_sweep(index))
    disk.set()
    outlet.close()
    assert written == [(0, False), (0, True)]
    assert stats.counters["unwritten_sweeps"] == 1
