import os
import shutil
import subprocess
import sys

from rtproc.model import compiled

KERNEL = """
from rtproc.constant import GAIN
from rtproc.model.compiled import cached_kernel

@cached_kernel()
def scaled(value):
    return GAIN * value
"""
USE = "from rtproc.kernel import scaled; print(scaled(7), len(scaled.stats.cache_hits))"


def test_a_kernel_is_cached_until_a_file_that_it_imports_changes(tmp_path):
    package = tmp_path / "rtproc"
    (package / "model").mkdir(parents=True)
    shutil.copy(compiled.__file__, package / "model")
    (package / "__init__.py").touch()
    (package / "kernel.py").write_text(KERNEL)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def result_and_hits(gain):
        (package / "constant.py").write_text(f"GAIN = {gain}")
        command = [sys.executable, "-B", "-c", USE]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [result_and_hits(gain) for gain in (2, 2, 3)] == [["14", "0"], ["14", "1"], ["21", "0"]]
