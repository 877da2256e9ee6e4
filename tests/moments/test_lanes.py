import platform
import re

import numpy as np
import pytest
from numba import njit

from rtproc.moments.lanes import WIDTH, angle, exp, kernel, load, log, store


@kernel
def functions(x, y, out):
    for k in range(0, len(x), WIDTH):
        store(out, (0, k), log(load(x, k)))
        store(out, (1, k), exp(load(y, k)))
        store(out, (2, k), angle(load(y, k), load(x, k) - 1))


def test_functions_match_numpy_and_stay_inside_their_rows():
    random = np.random.default_rng(0)
    x = np.r_[10 ** random.uniform(-36, 36, 500), random.uniform(0, 2, 500), 0, -1, np.nan]
    y = np.r_[random.uniform(-80, 80, 500), random.uniform(-1, 1, 502), np.nan]
    x, y, out = x.astype(np.float32), y.astype(np.float32), np.full((4, 1003), 7, np.float32)
    functions(x, y, out)
    np.testing.assert_allclose(out[0, :1000], np.log(x[:1000]), rtol=3e-7, atol=1e-7)
    assert np.isnan(out[0, 1000:]).all()
    np.testing.assert_allclose(out[1], np.exp(y), rtol=1e-5)
    np.testing.assert_allclose(out[2], np.arctan2(x - 1, y), atol=1e-6)
    assert (out[3] == 7).all()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="looks for x86 instructions")
def test_the_compiled_covariances_and_moments_are_vectorised():
    from rtproc.moments import covariances, estimators

    plane, row, rows = np.zeros((1, 17, 8), "f4"), np.zeros((1, 8), "f4"), np.zeros((2, 8), "i8")
    sums = np.zeros((1, 9, WIDTH), np.float32)
    for function, arguments in (
        (covariances._sum_usual, (row[0], rows, np.ones((2, 8), "f4"), 0, 8, 0, sums, True)),
        (estimators.velocity, (plane, 1.0, row[0], row)),
    ):
        fresh = njit(function.py_func)  # cached code cannot be inspected
        fresh(*arguments)
        code = fresh.inspect_asm(fresh.signatures[0])
        assert len(re.findall(r"\b(vfn?m(add|sub)\d+|v?mul)ps\b", code)) >= 8
        assert not re.search(r"\b(vfmadd\d+ss|atan2f?)\b", code)
