import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.fuzz.fuzz_files import TARGETS, run

AWKWARD = [struct.pack("<i", n) for n in (0, -1, -9999, 2**31 - 1, -(2**31), 0x7F800001)]
AWKWARD += [struct.pack("<f", x) for x in (float("nan"), float("inf"), 3e38, 1e-45)]
CHANGES = st.tuples(st.floats(0, 1), st.sampled_from(AWKWARD) | st.binary(min_size=1, max_size=9))


@pytest.mark.parametrize("name", TARGETS)
def test_changed_seeds_give_only_errors_meant_for_users(name, tmp_path):
    seeds = list(TARGETS[name][1]())
    TARGETS[name][0](seeds[0], tmp_path)  # unchanged, it is accepted

    @given(st.sampled_from(seeds), st.lists(CHANGES, max_size=8))
    def check(seed, changes):
        data = bytearray(seed)
        for where, content in changes:
            at = int(where * len(data)) // 4 * 4
            data[at : at + len(content)] = content
        run(name, bytes(data), tmp_path)

    check()
