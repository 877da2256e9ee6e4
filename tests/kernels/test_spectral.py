"""The spectral kernel against `rtproc.moments.reference`. The GPU's tests run the same checks."""

import numpy as np
import pytest

from rtproc.bench.dwells import moments_of
from rtproc.kernels.cpu import Kernels
from rtproc.kernels.series import find_series
from rtproc.kernels.spectral.batch import Request
from rtproc.kernels.spectral.tables import (
    VALUE,
    WIDTH_STEP,
    Sampling,
    clutter_basis,
    weather_tables,
)
from rtproc.model.flags import Flag
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments import reference
from rtproc.moments.clutter_filter import make_plan, widest_clutter
from tests.moments.spectral.signals import Peak, clutter, dwells_of

SAMPLINGS = [Sampling(64, 1, 1), Sampling(18, 2, 2), Sampling(80, 1.5, 1), Sampling(32, 1, 3)]
gaussian = reference.correlation_matrix


def request_for(dwells, settings, noise=1.0):
    series, settings = find_series(dwells), make_settings(settings)
    packed = Kernels().covariances(series, Context()).packed
    plan = make_plan(series.scheme, settings.clutter, settings.moments.estimator != "pulse-pair")
    levels = np.full((len(packed), 4), noise, np.float32)
    return Request(series, packed, levels, widest_clutter(dwells, settings.clutter), plan)


def spectra_of(kernels, dwells, settings):
    """The first dwell's samples `[gate, channel, sample]`, and what the kernel found."""
    request = request_for(dwells, settings)
    iq = request.series.iq(0).astype(complex).transpose(2, 0, 1)
    return iq, kernels.filter_and_fit(request, Context())


@pytest.fixture
def kernels():
    return Kernels()


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_even_and_odd_eigenvalues_are_those_of_the_whole_covariance(sampling):
    tables = weather_tables(sampling)
    for place in (3, 12, len(tables.values) - 1):
        width = tables.offset * np.expm1(place * WIDTH_STEP)
        expected = np.linalg.eigvalsh(gaussian(sampling.times, 0, width))
        found = np.sort(tables.values[place, VALUE, : sampling.length])
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_modes_are_orthonormal_and_hold_the_clutter(sampling):
    modes = clutter_basis(sampling, 0.005, 12)
    assert modes @ modes.T == pytest.approx(np.eye(12), abs=1e-9)
    covariance = gaussian(sampling.times, 0, 0.005).real
    assert 1 - np.trace(modes @ covariance @ modes.T) / sampling.length < 1e-6


@pytest.mark.parametrize(
    ("mode", "pulses", "stagger", "integers"),
    [
        (Mode.SIMULTANEOUS, 64, (1, 1), False),
        (Mode.SIMULTANEOUS, 18, (1, 1), True),
        (Mode.SIMULTANEOUS, 150 + 2, (1, 1), False),
        (Mode.SIMULTANEOUS, 40, (2, 3), True),
        (Mode.ALTERNATE_CO, 44, (1, 1), False),
    ],
)
def test_regression_is_a_polynomial_fit(kernels, mode, pulses, stagger, integers):
    """This covers reading, the even and odd parts, the filter and the covariances after it."""
    dwells = dwells_of([Peak(25, 9), clutter(30)], 1, 19, pulses, mode, stagger, int16=integers)
    settings = {"mode": "all", "filter": "regression", "regression_order": 4}
    iq, found = spectra_of(kernels, dwells, {"clutter": settings})
    segments = -(-iq.shape[2] // 80)
    times = find_series(dwells).time_s(0)[0, : iq.shape[2] // segments]
    basis = reference.clutter_basis(times, 5)
    passed = np.eye(len(times)) - basis @ basis.T
    h, v = reference.remove(iq.reshape(19, 2, segments, -1), basis).swapaxes(0, 1)

    def check(name, expected):
        assert (abs(getattr(found.filtered, name) - expected) < 1e-4 * found.filtered.r0_h).all()

    def product(a, b, chosen=slice(None)):
        return (a[..., :-1].conj() * b[..., 1:])[..., chosen].mean(axis=(1, 2))

    # The powers are given back the noise that went with the polynomial.
    check("r0_h", np.mean(abs(h) ** 2, axis=(1, 2)) + 5 / len(times))
    check("r0_v", np.mean(abs(v) ** 2, axis=(1, 2)) + 5 / len(times))
    check("rhv", np.mean(h.conj() * v, axis=(1, 2)))
    short = np.diff(times) < 1.01 * np.diff(times).min()
    for name, chosen in (("r1_h", short), ("r1_long_h", ~short))[: 1 + (not short.all())]:
        check(name, product(h, h, chosen) - np.diag(passed, 1)[chosen].mean())
    if mode.alternates:
        check("rvh", product(v, h))


def test_the_screening_sums(kernels):
    iq, found = spectra_of(kernels, dwells_of([Peak(20, 3), clutter(25)], 1, 11, 22), {})
    expected = np.transpose([reference.zero_velocity_covariance(x, np.arange(22.0)) for x in iq])
    screening = found.screening
    for ours, theirs in zip(screening[1:4], expected, strict=True):
        assert ours[0] == pytest.approx(theirs, abs=1e-3 * expected[0].real.mean())
    products = (iq[..., :-1].conj() * iq[..., 1:]).sum(axis=1)
    change = (products[:, 11:].sum(axis=1) - products[:, :10].sum(axis=1)) / 21
    assert screening.r1_change[0] == pytest.approx(change, abs=1e-4 * abs(products).mean())


def shortfall(x, times, found, basis=None):
    """By how much the log-likelihood is below its maximum."""
    best = reference.fit(x, times, 1.0, basis)
    return reference.cost(x, times, found, 1.0, basis) - reference.cost(x, times, best, 1.0, basis)


def test_the_fit_and_its_polarimetry(kernels):
    iq, found = spectra_of(kernels, dwells_of([Peak(20, 7)], 1, 16, 32), {"clutter.mode": "off"})
    times, shortfalls, errors = np.arange(32.0), [], []
    for gate, x in enumerate(iq):
        fit = type(found.fit)._make(each[0, gate] for each in found.fit)
        doppler = np.angle(np.vdot(x[:, :-1], x[:, 1:])) / (2 * np.pi) + fit.doppler_change
        spectrum = reference.Spectrum(fit.power / 2, doppler, fit.width)
        shortfalls.append(shortfall(x, times, spectrum))
        rhohv = abs(np.vdot(*x)) / np.sqrt(np.prod(np.sum(abs(x) ** 2 - 1, axis=1)))
        h, v, hv = reference.weighted_polarimetry(x, times, 1.0, spectrum, min(rhohv, 0.995))
        errors.append(np.log([fit.v / fit.h * h / v, fit.hv / fit.h * h / hv]))
    # The fit stops when it is near. Three values, each a standard error from the top, cost 1.5.
    assert np.median(shortfalls) < 0.5
    # Its weights are one step old. That must cost far less than the 0.1 by which ln ZDR scatters.
    assert np.median(np.abs(errors), axis=0).max() < 0.02


@pytest.mark.parametrize("velocity", [0, 5])
def test_the_filter_and_its_infill(kernels, velocity):
    dwells = dwells_of([Peak(20, velocity, 2.5), clutter(45)], 1, 16, 40)
    iq, found = spectra_of(kernels, dwells, {"clutter.mode": "all"})
    times, shortfalls = np.arange(40.0), []
    for gate, x in enumerate(iq):
        done = type(found.filtering)._make(each[gate] for each in found.filtering)
        basis = reference.clutter_basis(times, int(done.order), 0.0065)
        spectrum = reference.Spectrum(done.fitted_power / 2, done.doppler, done.width)
        shortfalls.append(shortfall(x, times, spectrum, basis))
        assert done.kept == pytest.approx(reference.kept_share(times, spectrum, basis), abs=1e-3)
        if done.floor_ratio == 1:  # the reference knows of no phase noise
            expected = reference.filtered(x, times, 1.0, basis, spectrum, done.power_variance)
            for name in ("r0_h", "r0_v", "rhv"):
                assert getattr(found.filtered, name)[gate] == pytest.approx(
                    getattr(expected, name), rel=5e-3
                )
            assert abs(found.filtered.r1_h[gate]) == pytest.approx(abs(expected.r1_h), rel=5e-3)
    assert np.mean(found.filtering.floor_ratio == 1) > 0.5
    assert np.median(shortfalls) < 0.5


def test_integers_give_the_moments_of_the_same_floats():
    whole = dwells_of([Peak(20, 5), clutter(55)], 2, 101, int16=True)
    samples = whole.samples * whole.pulses["scale"][:, None, None, None]
    real = type(whole)(**vars(whole) | {"samples": samples.astype(np.float32)})
    one, other = moments_of(whole, {}), moments_of(real, {})
    assert (one["FLAGS"] & Flag.CLUTTER_FILTERED).all()
    for name in ("DBZH", "VRADH", "WRADH", "ZDR"):
        assert one[name] == pytest.approx(other[name], abs=1e-3)


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_units_do_not_matter(scale):
    peaks, settings = [Peak(20, 5), clutter(45)], {"noise.source": "calibration"}
    usual = moments_of(dwells_of(peaks, 1, 200), settings)
    scaled = dwells_of(peaks, 1, 200, noise=scale**2, change=lambda hv, _: hv * np.float32(scale))
    found = moments_of(scaled, settings)
    for name in ("VRADH", "WRADH", "ZDR"):  # rounding may tip the order of a few gates
        assert np.percentile(abs(found[name] - usual[name]), 95) < 1e-2


@pytest.mark.parametrize("mode", list(Mode))
@pytest.mark.parametrize("pulses", [4, 9, 23, 83, 167])
def test_odd_shapes_and_samples_give_no_wild_values(mode, pulses):
    def spoil(hv, rng):
        hv[..., 0], hv[..., 1], hv[:, 1:, 2], hv[:, 2, 3], hv[1, :, 4] = 0, 100, 0, np.nan, 0
        return hv

    peaks, pulses = [Peak(30, 8), clutter(50)], pulses * (1 + (mode is Mode.HHVV))
    rays = moments_of(dwells_of(peaks, 1, 13, pulses, mode, change=spoil), {})
    for name, values in rays.fields.items():
        assert not np.isinf(values).any(), name
    assert not (abs(rays["VRADH"]) > 25.001).any()
    assert not (rays["WRADH"] < 0).any()
    assert not (rays["SNRV" if mode in (Mode.SINGLE_V, Mode.LDR_V) else "SNRH"] > 65).any()
