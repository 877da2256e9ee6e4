import os
import platform
import re
import subprocess
import sys

import numpy as np
import pytest
from numba import config, njit

from rtproc.kernels import correction, covariances, interference, lags, receiver_sums, series
from rtproc.kernels.quick import UnrollingCompiler
from rtproc.kernels.simd import WIDTH, angle, exp, kernel, load, log, store
from rtproc.kernels.spectral import gates, queues

MODULES = covariances, correction, interference, lags, receiver_sums, series


@kernel
def functions(x, y, out):
    for k in range(0, len(x), WIDTH):
        store(out, (0, k), log(load(x, k)))
        store(out, (1, k), exp(load(y, k)))
        store(out, (2, k), angle(load(y, k), load(x, k) - 1))


@pytest.mark.parametrize("run", [functions, functions.py_func], ids=["compiled", "as Python"])
@np.errstate(all="ignore")
def test_functions_match_numpy_and_stay_inside_their_rows(run):
    random = np.random.default_rng(0)
    x = np.r_[10 ** random.uniform(-36, 36, 500), random.uniform(0, 2, 500), 0, -1, np.nan]
    y = np.r_[random.uniform(-80, 80, 500), random.uniform(-1, 1, 502), np.nan]
    x, y, out = x.astype(np.float32), y.astype(np.float32), np.full((4, 1003), 7, np.float32)
    run(x, y, out)
    np.testing.assert_allclose(out[0, :1000], np.log(x[:1000]), rtol=3e-7, atol=1e-7)
    assert np.isnan(out[0, 1000:]).all()
    np.testing.assert_allclose(out[1], np.exp(y), rtol=1e-5)
    np.testing.assert_allclose(out[2], np.arctan2(x - 1, y), atol=1e-6)
    assert (out[3] == 7).all()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="looks for x86 instructions")
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_the_compiled_covariances_are_vectorised(dtype):
    @njit(fastmath={"contract"}, pipeline_class=UnrollingCompiler)
    def uncached(samples, starts, scale, sums):
        covariances._sum_usual(samples, starts, scale, 0, 8, 0, 64, sums, True)

    sums = np.zeros((1, 17, 8), "f4")
    uncached(np.zeros(8, dtype), np.zeros((2, 8), "i8"), np.zeros((2, 8), "f4"), sums)
    code = uncached.inspect_asm(uncached.signatures[0])
    packed = re.findall(r"\b(?:vfn?m(?:add|sub)\d+|v?mul)ps\b.*", code)
    assert len(packed) >= 8
    assert not config.ENABLE_AVX or all("ymm" in line for line in packed)
    assert not re.search(r"\bvfmadd\d+ss\b", code)


def test_every_kernel_gives_up_the_gil():
    kernels = [
        value
        for module in (*MODULES, gates, queues)
        for value in vars(module).values()
        if hasattr(value, "targetoptions")
    ]
    assert len(kernels) > 20
    assert all(each.targetoptions["nogil"] for each in kernels)


WHOLE_STAGE = """
import numpy as np, rtproc
random, n = np.random.default_rng(0), np.arange(16)[:, None]
h, v = random.normal(size=(2, 16, 6, 2)).view(complex)[..., 0]
echo = 30 * np.exp(-1.2j * n + 0.1j * random.normal(size=(16, 6))) + 500 * (np.arange(6) == 2)
settings = {"calibration": {"noise_h_dbm": 3, "noise_v_dbm": 3}, "dwell.pulses": 16,
            "output.fields": ["SNRH", "VRADH", "ZDR"], "noise.source": "calibration"}
sweep = rtproc.process_iq(h + echo, v + 0.7j * echo, prt_s=1e-3, wavelength_m=0.1,
                          gate_spacing_m=250, settings=settings)
print(*sweep["SNRH"][0], *sweep["VRADH"][0], *sweep["ZDR"][0])
"""


def test_the_whole_stage_can_be_stepped_through_without_the_compiler():
    def run(disabled):
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        done = subprocess.check_output([sys.executable, "-c", WHOLE_STAGE], env=environment)
        return np.array(done.split(), float)

    compiled = run("0")
    assert compiled[6:12] == pytest.approx(1.2 * 25 / np.pi, abs=0.5)
    assert run("1") == pytest.approx(compiled, abs=0.02)
