import platform
import re
import zlib
from pathlib import Path

import numpy as np
import pytest
from numba import config, typeof

from rtproc.moments import (
    covariances,
    estimators,
    fields,
    gating,
    noise,
    quadrature,
    receiver,
    recipe,
    series,
)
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
    planes, rows, row = np.zeros((1, 17, 8), "f4"), np.zeros((2, 8), "f4"), np.zeros(8, "f4")
    places, flags = np.zeros((2, 8), "i8"), np.zeros((1, 8), "u4")
    numbers = np.zeros(1, recipe._NUMBERS)[0]
    for function, arguments in (
        (covariances._sum_usual, (row, places, rows, 0, 8, 0, 64, planes, True)),
        (covariances._sum_usual, (row.astype("i2"), places, rows, 0, 8, 0, 64, planes, True)),
        (gating.gate_ray, (planes, rows, 0, 64, numbers, flags, rows)),
        (fields._add_powers, (planes, planes, rows, 0, 64, numbers, rows, planes)),
        (fields._add_phases, (planes, rows, 0, numbers, 1.0, 0.0, rows, rows, planes)),
    ):
        signature = tuple(map(typeof, arguments))
        function.compile(signature)  # a part is never cached, so its code can be inspected
        code = function.inspect_asm(signature)
        packed = re.findall(r"\b(?:vfn?m(?:add|sub)\d+|v?mul)ps\b.*", code)
        assert len(packed) >= 8, function
        assert not config.ENABLE_AVX or all("ymm" in line for line in packed), function
        assert not re.search(r"\b(vfmadd\d+ss|atan2f?|logf)\b", code), function


def test_every_kernel_gives_up_the_gil():
    kernels = [
        value
        for module in (covariances, fields, noise, quadrature, receiver, series)
        for value in vars(module).values()
        if hasattr(value, "targetoptions")
    ]
    assert len(kernels) > 20
    assert all(each.targetoptions["nogil"] for each in kernels)


def test_a_cached_kernel_is_keyed_on_the_files_of_its_callees():
    stamp = fields._make_rays._cache._cache_file._source_stamp
    for module in (estimators, gating, series):
        assert zlib.crc32(Path(module.__file__).read_bytes()) in stamp
