import bz2
import gzip
import os
import queue
import socket
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from rtproc_drivers import window

from rtproc.model.driver import Damage, InputError
from rtproc.model.errors import SettingsError
from rtproc.model.settings.load import make_settings
from rtproc.pipeline import sources
from tests.drivers.streams import complex_samples, iwrf_bytes, make_block, read, split_packets

BLOCK = make_block(400)
CONTENT = iwrf_bytes(BLOCK)
METADATA = b"".join(split_packets(CONTENT)[:5])
PULSES = [bytes(packet) for packet in split_packets(CONTENT)[5:]]


def write(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("module", [gzip, bz2])
def test_compressed_files_of_several_members_whole_and_cut(tmp_path, module):
    packed = module.compress(CONTENT[:100_001]) + module.compress(CONTENT[100_001:])
    result = read(write(tmp_path / "no-suffix", packed))
    assert not result.damage
    assert (result.iq == complex_samples(BLOCK)).all()

    result = read(write(tmp_path / "cut", packed[:-1000]))
    assert 190 < len(result.sequence) < 400
    assert (result.iq == complex_samples(BLOCK)[result.sequence]).all()
    assert "cut short" in result.damage[-1].cause


def test_a_wrong_gzip_sum_is_damage(tmp_path):
    packed = bytearray(gzip.compress(CONTENT))
    packed[-6] ^= 1
    assert "corrupt" in read(write(tmp_path / "x.gz", packed)).damage[-1].cause


@pytest.mark.parametrize("mapped", [True, False])
def test_windows_join_up_and_blocks_outlive_them(tmp_path, monkeypatch, mapped):
    monkeypatch.setattr(window, "_STREAM_BYTES", 10_000)
    monkeypatch.setattr(window, "_MAPPED_BYTES", 10_001)
    monkeypatch.setattr(window, "can_map", lambda file: mapped)
    result = read(write(tmp_path / "x", CONTENT[:-512] + b"?" * 30_001 + PULSES[-1]))
    assert len(result.blocks) > 15
    assert result.kinds == ["garbage"]
    assert (result.iq == complex_samples(BLOCK)).all()


def test_a_folder_is_one_stream_in_natural_order(tmp_path):
    write(tmp_path / "day/part9", METADATA + b"".join(PULSES[:100]))
    write(tmp_path / "day/part10", b"".join(PULSES[100:]))
    for other in ("notes.txt", ".hidden", "day/part11.tmp"):
        write(tmp_path / other, b"not pulses")
    seen = []
    items = sources.read_inputs([tmp_path], make_settings(), progress=lambda *at: seen.append(at))
    assert [n for block in items for n in block.headers["sequence"]] == list(range(400))
    assert seen == sorted(seen)
    assert seen[-1] == (len(CONTENT), len(CONTENT))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"Dear colleague", "is not I/Q"),
        (np.random.default_rng(0).bytes(100_000), "is not I/Q"),
        (b"\x1f\x8b\x08" + b"?" * 50, "compressed"),
    ],
    ids=range(5),
)
def test_a_bad_file_is_an_error_alone_and_damage_among_good_ones(tmp_path, content, cause):
    bad, good = write(tmp_path / "bad", content), write(tmp_path / "good", CONTENT)
    with pytest.raises(InputError, match=f"^{bad}: .*{cause}"):
        read(bad)
    for result in (read(bad, good), read(good, bad)):
        assert len(result.sequence) == 400
        assert [damage.place for damage in result.damage] == [str(bad)]


def test_names_are_checked_before_anything_is_read(tmp_path):
    good, settings = write(tmp_path / "good", CONTENT), make_settings()
    (tmp_path / "empty").mkdir()
    os.mkfifo(tmp_path / "pipe")
    for name, cause in {"typo": "no such file", "empty": "no recording", "pipe": "a pipe"}.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            sources.read_inputs([good, tmp_path / name], settings)
    with pytest.raises(SettingsError, match="no driver takes abc://"):
        sources.read_inputs(["abc://localhost"], settings)
    with pytest.raises(SettingsError, match="HOST:PORT"):
        read("iwrf://localhost:port")
    with pytest.raises(SettingsError, match="Did you mean iwrf"):
        read(good, driver="iwfr")
    with pytest.raises(InputError, match="metadata: holds no pulses"):
        read(write(tmp_path / "metadata", METADATA))


def test_a_named_driver_reads_what_is_not_recognised(tmp_path):
    path = write(tmp_path / "x", b"?" * 100_000 + CONTENT)
    assert len(read(path, driver="iwrf").sequence) == 400


class Listener:
    def __init__(self):
        self.items, self.damage = queue.SimpleQueue(), []

    def pulses(self, count):
        """The counters of the next `count` pulses."""
        sequence = []
        while len(sequence) < count:
            item = self.items.get(timeout=60)
            if isinstance(item, Damage):
                self.damage.append(item)
            else:
                sequence += item.headers["sequence"].tolist()
                assert (item.samples == BLOCK.samples[item.headers["sequence"]]).all()
        return sequence


@contextmanager
def listening(location, **settings):
    listener, stop = Listener(), threading.Event()
    items = sources.read_inputs(
        [location], make_settings({"input": settings}), stopping=stop.is_set
    )
    thread = threading.Thread(target=lambda: [listener.items.put(i) for i in items], daemon=True)
    thread.start()
    try:
        yield listener
    finally:
        stop.set()
        thread.join(60)
    assert not thread.is_alive()


@pytest.fixture
def server():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        bound.settimeout(60)
        yield bound, f"iwrf://127.0.0.1:{bound.getsockname()[1]}"


def test_tcp_joins_late_regains_sync_and_reconnects(server):
    bound, url = server
    with listening(url) as listener:
        bound.listen()  # perhaps after the first try was refused
        with bound.accept()[0] as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            content = PULSES[0][100:] + b"".join(PULSES[1:5]) + METADATA + b"".join(PULSES[5:10])
            for at in range(0, len(content), 97):
                peer.sendall(content[at : at + 97])
            assert listener.pulses(9) == list(range(1, 10))  # with nothing sent after them
            peer.sendall(b"lost sync" + b"".join(PULSES[10:20]) + PULSES[20][:300])
            assert listener.pulses(10) == list(range(10, 20))
        with bound.accept()[0] as peer:
            peer.sendall(b"".join(PULSES[50:60]))
            assert listener.pulses(10) == list(range(50, 60))
    assert [d.kind for d in listener.damage] == ["garbage", "garbage", "truncated", "disconnected"]


def test_tcp_gives_up_on_a_silent_peer(server):
    bound, url = server
    bound.listen()
    with listening(url, options={"silence_s": 0.3}) as listener, bound.accept()[0]:
        while True:  # a slow machine may need more than one try to answer in time
            with bound.accept()[0] as peer:
                peer.sendall(METADATA + PULSES[0])
            if not listener.items.empty():
                break
        assert listener.pulses(1) == [0]


def test_following_a_recorder(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "SETTLED_S", 0.1)
    with listening(tmp_path, follow=True) as listener:
        with open(tmp_path / "1.iwrf", "wb", buffering=0) as file:
            file.write(METADATA + b"".join(PULSES[:10]) + PULSES[10][:100])
            assert listener.pulses(10) == list(range(10))
            write(tmp_path / "0-log.txt", b"a note, which does not end the recording")
            file.write(PULSES[10][100:] + b"".join(PULSES[11:20]))
            assert listener.pulses(10) == list(range(10, 20))
        write(tmp_path / "next/2.gz.tmp", gzip.compress(b"".join(PULSES[20:30])))
        os.rename(tmp_path / "next/2.gz.tmp", tmp_path / "next/2.gz")
        assert listener.pulses(10) == list(range(20, 30))
        os.remove(tmp_path / "1.iwrf")
        write(tmp_path / "next/3", b"".join(PULSES[30:40]))
        assert listener.pulses(10) == list(range(30, 40))
    assert not listener.damage


def test_following_from_the_newest_file(tmp_path):
    write(tmp_path / "1", METADATA + b"".join(PULSES[:10]))
    write(tmp_path / "2", METADATA + b"".join(PULSES[10:20]))
    write(tmp_path / "notes.txt", b"sorts last")
    with listening(tmp_path, follow="newest") as listener:
        assert listener.pulses(10) == list(range(10, 20))
