"""The CUDA source through the back end's launch code, against numpy and the CPU's kernels."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

from rtproc.model.flags import Flag
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments import series as s
from rtproc.moments.device import Kernels
from rtproc.moments.gpu import backend, checks
from tests.moments.spectral.signals import Peak, clutter, dwells_of
from tests.moments.test_covariances import random_dwells, reference


def check_covariances(gpu, dwells):
    series = s.find_series(dwells)
    found = gpu.covariances(series, Context())
    for ray, planes in enumerate(found.planes):
        for plane, expected in reference(dwells, ray).items():
            value = planes[plane] + (1j * planes[plane + 1] if np.iscomplexobj(expected) else 0)
            np.testing.assert_allclose(value, expected, rtol=1e-5, atol=2, err_msg=str(plane))
    checks.compare_covariances(series, found, Kernels().covariances(series, Context()))
    return found


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize("mode", Mode)
def test_covariances_of_every_mode_from_every_place_in_its_cycle(gpu, mode, dtype):
    for start in range(mode.cycle_pulses):
        assert check_covariances(gpu, random_dwells(mode, 36, 13, dtype, start)).missing is None
        if not s.takes_turns(mode):
            check_covariances(gpu, random_dwells(mode, 10, 3, dtype, start, staggered=True))


def test_covariances_of_odd_sizes_in_buffers_that_grow_and_are_used_again(gpu, monkeypatch):
    monkeypatch.setattr(backend, "PIECE_BYTES", 20_000)
    for pulses, gates, rays in ((5, 1, 1), (7, 63, 9), (9, 65, 4), (1031, 3, 2), (4, 129, 7)):
        check_covariances(gpu, random_dwells(Mode.SIMULTANEOUS, pulses, gates, rays=rays))


@pytest.mark.parametrize("mode", [Mode.SIMULTANEOUS, Mode.ALTERNATE_CO_CROSS, Mode.HHVV])
def test_samples_that_are_not_numbers_are_left_out(gpu, mode):
    dwells = random_dwells(mode, 32, 19)
    dwells.samples[5, 0, 3, 0], dwells.samples[40, 1, 18, 1] = np.nan, np.inf
    dwells.samples[41, 0, 18] = 1e25
    missing = check_covariances(gpu, dwells).missing
    assert (missing[0, 3], missing[1, 18], missing.sum()) == (1, 2, 3)


def test_dwells_of_unequal_length_among_other_pulses_gates_and_packet_headers(gpu):
    dwells = random_dwells(Mode.SIMULTANEOUS, 16, 10, rays=3)
    packets = np.full((48, 47), np.nan, np.float32)
    packets[:, 7:] = dwells.samples.reshape(48, -1)
    dwells.rays["pulses"] = 16, 9, 13
    dwells = dataclasses.replace(dwells, samples=packets[:, 7:].reshape(48, 2, 10, 2))
    whole = check_covariances(gpu, dwells).planes
    fewer = gpu.covariances(s.find_series(dataclasses.replace(dwells, gates=7)), Context())
    assert np.array_equal(fewer.planes, whole[..., :7])


def test_the_longest_dwell_keeps_its_accuracy(gpu):
    dwells = random_dwells(Mode.SINGLE_H, 65_536, 1, rays=1)
    dwells.samples[:] = 0.1
    planes = gpu.covariances(s.find_series(dwells), Context()).planes
    np.testing.assert_allclose(planes[0, [s.POWER_H, s.LAG_H]], 0.02, rtol=256 * 2**-24)


def refined_by(kernels, dwells, settings, noise=1.0):
    series = s.find_series(dwells)
    planes = kernels.covariances(series, Context()).planes
    noise = np.full(series.rows.shape[:2], noise, np.float32)
    return planes, kernels.refine(dwells, series, planes, noise, make_settings(settings), Context())


def scene(**options):
    """Clutter over weather, beside it and alone; weather alone, also in the notch; and noise."""
    kinds = (
        [Peak(20, 12.0), clutter(45)], [Peak(25, 1.0), clutter(35)], [clutter(30)],
        [Peak(20, -7.0)], [Peak(6, 15.0, 1.0)], [Peak(25, 0.5, 3.0)], [],
    )  # fmt: skip
    parts = [dwells_of(peaks, 2, 5, seed=k, **options) for k, peaks in enumerate(kinds)]
    samples = np.concatenate([part.samples for part in parts], axis=2)
    return dataclasses.replace(parts[0], samples=samples, gates=samples.shape[2])


def check_fits(gpu, dwells, settings, noise=1.0):
    series, context, settings = s.find_series(dwells), Context(), make_settings(settings)
    noise = np.full(series.rows.shape[:2], noise, np.float32)
    planes = gpu.covariances(series, context).planes
    expected_planes = planes.copy()
    found = gpu.refine(dwells, series, planes, noise, settings, context)
    expected = Kernels().refine(dwells, series, expected_planes, noise, settings, context)
    assert checks.differing_fits(planes, found, expected_planes, expected).sum() <= 1
    # The two run one algorithm, so the usual gate differs only by float32's rounding.
    power = expected_planes[:, s.POWER_H] + expected_planes[:, s.POWER_V]
    error = abs(planes - expected_planes).max(axis=1) / power
    assert np.median(error[found.flags > 0]) < 1e-4
    return found.flags


@pytest.mark.parametrize(
    "options",
    [
        *({"mode": mode, "pulses": 48} for mode in Mode if mode is not Mode.SIMULTANEOUS_SWITCHED),
        *({"pulses": pulses} for pulses in (17, 64, 171)),
        {"stagger": (2, 3), "pulses": 36},
    ],
    ids=str,
)
def test_filter_and_fit_are_the_cpus(gpu, options):
    flags = check_fits(gpu, scene(**options), {})
    assert (flags & Flag.CLUTTER_FILTERED).any() and (flags & Flag.LIKELIHOOD).any()


@pytest.mark.parametrize(
    "settings",
    [
        {"clutter.mode": "all"},
        {"clutter.filter": "regression"},
        {"clutter.mode": "off", "moments.estimator": "likelihood"},
        {"moments.estimator": "pulse-pair"},
    ],
    ids=str,
)
def test_every_plan_with_int16_two_layouts_and_unknown_noise(gpu, settings):
    dwells = scene(pulses=32)
    dwells.pulses["scale"] = scale = np.resize(np.float32([0.03, 0.05, 0.04]), len(dwells.pulses))
    dwells.rays["pulses"] = 32, 27
    whole = np.rint(dwells.samples / scale[:, None, None, None]).astype(np.int16)
    for noise in (1.0, 0.0):
        assert check_fits(gpu, dataclasses.replace(dwells, samples=whole), settings, noise).any()


def test_results_do_not_depend_on_room_pieces_or_threads(gpu, monkeypatch):
    dwells = scene(pulses=24)
    planes, expected = refined_by(gpu, dwells, {})
    monkeypatch.setattr(backend, "SCRATCH_BYTES", 50_000)
    monkeypatch.setattr(backend, "PIECE_BYTES", 1)
    with ThreadPoolExecutor(3) as pool:
        for found_planes, found in pool.map(lambda _: refined_by(gpu, dwells, {}), range(4)):
            assert np.array_equal(found_planes, planes)
            assert np.array_equal(found.flags, expected.flags)
    assert len(gpu._idle) <= 4


def test_the_projection_is_numpys(gpu):
    dwells = dwells_of([Peak(20, 12.0), clutter(40)], rays=1, gates=9, pulses=38)
    settings = {
        "clutter.mode": "all",
        "clutter.filter": "regression",
        "clutter.regression_order": 5,
    }
    planes, _ = refined_by(gpu, dwells, settings, noise=0.0)
    basis, _ = np.linalg.qr(np.vander(np.linspace(-1, 1, 38), 6))
    h, v = (x - basis @ (basis.T @ x) for x in s.find_series(dwells).iq(0))
    products = {s.POWER_H: abs(h) ** 2, s.LAG_V: v[:-1].conj() * v[1:], s.HV: h.conj() * v}
    for plane, product in products.items():
        found = planes[0, plane] + (1j * planes[0, plane + 1] if plane != s.POWER_H else 0)
        np.testing.assert_allclose(found, product.mean(axis=0), rtol=1e-4)


def test_the_fit_nears_the_maximum_of_numpys_likelihood(gpu):
    dwells = dwells_of([Peak(15, 10.0, 2.0, zdr_db=0)], rays=1, gates=9, pulses=32)
    _, found = refined_by(gpu, dwells, {"clutter.mode": "off", "moments.estimator": "likelihood"})
    lag = np.subtract.outer(np.arange(32), np.arange(32))

    def cost(model, x):
        power, width, doppler = np.exp(model[0]), np.exp(model[1]), model[2]
        shape = np.exp(-2 * (np.pi * width * lag) ** 2 + 2j * np.pi * doppler * lag)
        covariance = power * shape + np.eye(32)
        return (
            2 * np.linalg.slogdet(covariance)[1] + np.vdot(x, np.linalg.solve(covariance, x)).real
        )

    def shortfall(x, width):
        best = minimize(cost, (np.log(10**1.5), np.log(0.04), -0.2), x)
        at_width = minimize(lambda m: cost((m[0], np.log(width), m[1]), x), best.x[::2])
        return at_width.fun - best.fun

    # The fit stops when it is near. One standard error from the top costs a half.
    series = s.find_series(dwells).iq(0).T
    assert np.median(list(map(shortfall, series, found.width[0].astype(float)))) < 0.5
