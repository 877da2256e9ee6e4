"""Each part of the spectral kernel against plain numpy on the unfolded samples."""

import numpy as np
import pytest
from scipy.optimize import minimize

from rtproc.bench.dwells import moments_of
from rtproc.model.flags import Flag
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode
from rtproc.moments.covariances import covariances
from rtproc.moments.series import HV, LAG_H, LONG_H, POWER_H, POWER_V, VH, find_series
from rtproc.moments.spectral.refine import refine
from rtproc.moments.spectral.tables import VALUE, Sampling, clutter_modes, weather_tables
from tests.moments.spectral.signals import Peak, clutter, dwells_of

CYCLES = 0.02  # a pulse, for each m/s
SAMPLINGS = [Sampling(64, 1, 1), Sampling(18, 2, 2), Sampling(80, 1.5, 1), Sampling(32, 1, 3)]


def refined(dwells, settings):
    series = find_series(dwells)
    planes = covariances(series).planes
    noise = np.ones((len(planes), 4), np.float32)
    found = refine(dwells, series, planes, noise, make_settings(settings), Context())
    return series, planes[0], found


def gaussian(times, doppler, width):
    lag = times[:, None] - times
    return np.exp(2j * np.pi * doppler * lag - 2 * (np.pi * width * lag) ** 2)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_folded_eigenvalues_are_those_of_the_whole_covariance(sampling):
    tables = weather_tables(sampling)
    for place in (3, 12, len(tables.widths) - 1):
        expected = np.linalg.eigvalsh(gaussian(sampling.times, 0, tables.widths[place]))
        found = np.sort(tables.values[place, VALUE, :, : tables.half].ravel())
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_modes_are_orthonormal_and_hold_the_clutter(sampling):
    modes = clutter_modes(sampling, 0.005, 12)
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
def test_regression_is_a_polynomial_fit(mode, pulses, stagger, integers):
    """This covers reading, folding, the removal of modes and the covariances of the rest."""
    dwells = dwells_of([Peak(25, 9), clutter(30)], 1, 19, pulses, mode, stagger, int16=integers)
    settings = {"mode": "all", "filter": "regression", "regression_order": 4}
    series, planes, _ = refined(dwells, {"clutter": settings})
    segments = -(-series.length[0] // 80)
    times = series.time_s(0)[0, : series.length[0] // segments]
    basis = np.linalg.qr(np.vander((times - times.mean()) / np.ptp(times), 5))[0]
    passed = np.eye(len(times)) - basis @ basis.T
    h, v = passed @ series.iq(0).astype(complex).reshape(2, segments, len(times), -1)

    def check(plane, expected):
        found = planes[plane] + (1j * planes[plane + 1] if plane > POWER_V else 0)
        assert (abs(found - expected) < 1e-4 * planes[POWER_H]).all()

    def product(a, b, chosen=slice(None)):
        return (a[:, :-1].conj() * b[:, 1:])[:, chosen].mean(axis=(0, 1))

    # The planes are given back the noise that went with the polynomial.
    check(POWER_H, np.mean(abs(h) ** 2, axis=(0, 1)) + 5 / len(times))
    check(POWER_V, np.mean(abs(v) ** 2, axis=(0, 1)) + 5 / len(times))
    check(HV, np.mean(h.conj() * v, axis=(0, 1)))
    short = np.diff(times) < 1.01 * np.diff(times).min()
    for plane, chosen in ((LAG_H, short), (LONG_H, ~short))[: 1 + (not short.all())]:
        check(plane, product(h, h, chosen) - np.diag(passed, 1)[chosen].mean())
    if mode.alternates:
        check(VH, product(v, h))


def likeliest_width(iq, times, start, outside=None):
    """By a general optimiser on the exact likelihood of H and V, whose noise is 1 each."""
    outside = np.eye(len(times)) if outside is None else outside
    seen = outside.T @ iq.T

    def cost(values):
        signal = np.exp(values[0]) * gaussian(times, CYCLES * values[1], CYCLES * values[2])
        covariance = outside.T @ signal @ outside + 2 * np.eye(len(seen))
        misfit = np.sum(seen.conj() * np.linalg.solve(covariance, seen)).real
        return np.linalg.slogdet(covariance)[1] + misfit

    return abs(minimize(cost, start, method="BFGS", options={"gtol": 1e-2}).x[2])


@pytest.mark.parametrize("filtered", [False, True])
def test_width_is_near_the_exact_maximum_of_the_likelihood(filtered):
    dwells = dwells_of([Peak(20, 7)], 1, 24, 48)
    settings = {"moments.estimator": "likelihood", "clutter.mode": "all" if filtered else "off"}
    series, _, found = refined(dwells, settings)
    times = np.arange(48.0)
    # Without clutter the filter takes a constant and a slope, or little more.
    outside = np.linalg.svd(np.vander(times, 2))[0][:, 2:] if filtered else None
    start = (np.log(170), -7, 2)
    exact = [likeliest_width(iq, times, start, outside) for iq in series.iq(0).transpose(2, 0, 1)]
    # The climb ends one step early. That must cost less than the maximum's own scatter.
    assert np.mean((found.width[0] / CYCLES - exact) ** 2) < np.var(exact)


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
