"""A driver on an ipc endpoint, whose samples go through the service's memory."""

import sys

import numpy as np
import pytest

from rtproc.wire.sender import Sender
from rtproc.wire.shared import WriteRing
from tests.service.harness import Served, stored, until, volume

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has sealed memory")

BLOCKS = volume(block_pulses=37)


def moments(folder):
    (path,) = folder.glob("*.nc")
    return stored(path)


@pytest.fixture(scope="module")
def over_tcp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tcp")
    with Served("-o", folder) as service:
        assert not service.play(BLOCKS)
    return moments(folder)


@pytest.fixture
def shared_numbers(monkeypatch):
    """Of the messages that went through the ring. Every fifth finds no room."""
    numbers, put = [], WriteRing.put

    def counted(ring, number, samples):
        place = put(ring, number, samples) if number % 5 else None
        numbers.extend([number] * bool(place))
        return place

    monkeypatch.setattr(WriteRing, "put", counted)
    return numbers


def test_it_gives_the_file_that_tcp_gives(tmp_path, over_tcp, shared_numbers):
    with Served("-o", tmp_path / "out", "--input", f"ipc://{tmp_path}/in") as service:
        assert not service.play(BLOCKS)
    assert shared_numbers == [n for n in range(1, len(BLOCKS) + 1) if n % 5]
    np.testing.assert_equal(moments(tmp_path / "out"), over_tcp)


def test_a_killed_service_gets_its_pulses_again_in_its_successors_memory(
    tmp_path, over_tcp, shared_numbers
):
    endpoint = f"ipc://{tmp_path}/in"
    with Sender(endpoint) as sender:
        with Served("-o", tmp_path / "out", "--input", endpoint) as first:
            for block in BLOCKS[:20]:
                sender.send(block)
            first.counted("pulses", 20 * 37)
        before = len(shared_numbers)
        with Served("-o", tmp_path / "out", "--input", endpoint):
            until(lambda: len(shared_numbers) >= 2 * before)
            for block in BLOCKS[20:]:
                sender.send(block)
            assert "lost_pulses" not in sender.finish(600)
    np.testing.assert_equal(moments(tmp_path / "out"), over_tcp)
