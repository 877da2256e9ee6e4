import os
import shutil
import subprocess
import sys

import pytest
from numba import TypingError, types

from rtproc.kernels import compiled, quick

KERNEL = """
from rtproc.constant import GAIN
from rtproc.helper import shifted
from rtproc.kernels.compiled import cached_kernel

@cached_kernel()
def scaled(value):
    return shifted(GAIN * value)
"""
HELPER = """
from numba import njit

@njit
def shifted(value):
    return value + {}
"""
USE = "from rtproc.kernel import scaled; print(scaled(7), len(scaled.stats.cache_hits))"


def test_a_kernel_is_cached_until_a_function_or_constant_that_it_uses_changes(tmp_path):
    package = tmp_path / "rtproc"
    (package / "kernels").mkdir(parents=True)
    for module in (compiled, quick):
        shutil.copy(module.__file__, package / "kernels")
    (package / "__init__.py").touch()
    (package / "kernel.py").write_text(KERNEL)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def result_and_hits(gain, wording, shift):
        (package / "constant.py").write_text(f"GAIN = {gain}\nWORDING = {wording!r}")
        (package / "helper.py").write_text(HELPER.format(shift))
        command = [sys.executable, "-B", "-c", USE]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert result_and_hits(2, "first", 0) == ["14", "0"]
    assert result_and_hits(2, "reworded", 0) == ["14", "1"]
    assert result_and_hits(3, "reworded", 0) == ["21", "0"]
    assert result_and_hits(3, "reworded", 5) == ["26", "0"]


def test_numba_is_left_as_it_was_found_even_by_a_kernel_that_fails():
    @compiled.cached_kernel()
    def broken(value):
        return max(value, "text")

    before = types.Function.get_call_type
    with pytest.raises(TypingError):
        broken(1)
    assert types.Function.get_call_type is before
