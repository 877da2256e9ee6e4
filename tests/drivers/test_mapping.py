import errno
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from rtproc_drivers import mapping
from rtproc_drivers.mapping import MappedFile

MB = 2**20
CONTENT = np.random.default_rng(0).bytes(24 * MB)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "mapped").write_bytes(CONTENT)
    with (tmp_path / "mapped").open("rb") as opened:
        yield opened


def resident_mb(file):
    pattern = re.escape(file.name) + r"\n.*?\nRss:\s+(\d+)"
    return sum(map(int, re.findall(pattern, Path("/proc/self/smaps").read_text(), re.S))) / 1024


def test_views_hold_the_files_bytes_and_adjoin_within_a_mapping(file):
    mapped, starts = MappedFile(file, len(CONTENT)), range(7, 20 * MB, MB)
    views = [mapped.view(start, start + MB) for start in starts]
    assert b"".join(views) == CONTENT[7 : 20 * MB + 7]
    assert (np.diff([view.ctypes.data for view in views[:8]]) == MB).all()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_pages_are_given_back_with_the_last_array_that_shows_them(file):
    mapped = MappedFile(file, len(CONTENT))
    first, second = mapped.view(0, 8 * MB)[5:], mapped.view(8 * MB, 16 * MB)
    assert first.max() == second.max() == 255 and resident_mb(file) >= 16
    del first
    assert 8 <= resident_mb(file) <= 10  # the kernel may map a huge page ahead
    assert second.tobytes() == CONTENT[8 * MB : 16 * MB]


def test_a_file_that_shrank_is_an_error_and_no_crash(file):
    mapped = MappedFile(file, len(CONTENT))
    mapped.view(0, MB)
    os.truncate(file.name, MB + 5)
    with pytest.raises(ValueError, match="shrank"):
        mapped.view(MB, 2 * MB)


def test_with_few_addresses_each_view_has_a_mapping_of_its_own(file, monkeypatch):
    def limited(file, start, end, unlimited=mapping._map):
        if end - start > 2 * MB:
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        return unlimited(file, start, end)

    monkeypatch.setattr(mapping, "_map", limited)
    mapped = MappedFile(file, len(CONTENT))
    assert b"".join(mapped.view(k * MB, (k + 1) * MB) for k in range(24)) == CONTENT
