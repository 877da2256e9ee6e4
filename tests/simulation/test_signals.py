"""The signals against closed forms. None of rtproc's estimators is used."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtproc.model.pulses import Polarization
from rtproc.model.stream import Mode
from rtproc.simulation import fading
from rtproc.simulation.echo import Echo, scan_width_m_s, shaped, trees, two_way_db
from rtproc.simulation.signals import blend, echo_blocks, echo_samples

NOISE = 10**-7.5
WAVELENGTH_M = 0.1


def samples(*arguments, **options):
    """In units of the H noise's amplitude."""
    return echo_samples(*arguments, **options).astype(complex) / NOISE**0.5


def headers(*arguments, **options):
    return np.concatenate([block.headers for block in echo_blocks(*arguments, **options)])


def db(power):
    return 10 * np.log10(power)


def power(x):
    return np.mean(np.abs(x) ** 2)


def assert_mean(per_gate, expected):
    """Gates are independent, so their scatter gives the mean's standard error."""
    error = np.std(per_gate) / np.sqrt(len(per_gate))
    assert abs(np.mean(per_gate) - expected) < 4 * error + 1e-5 * abs(expected)
    return error


def correlation(velocity_m_s, width_m_s, lag_s):
    radians_per_m_s = 4 * np.pi * lag_s / WAVELENGTH_M
    return np.exp(-0.5 * (width_m_s * radians_per_m_s) ** 2 - 1j * velocity_m_s * radians_per_m_s)


def spectrum(x):
    """Mean power by velocity at a PRT of 1 ms, with sidelobes 130 dB down. Noise reads 1."""
    window = np.kaiser(len(x), 17)
    lines = np.abs(np.fft.fft(x * window[:, None], axis=0)) ** 2 / np.sum(window**2)
    return -50 * np.fft.fftfreq(len(x)), lines.mean(axis=1)


def splitmix(key, index):
    with np.errstate(over="ignore"):
        z = np.uint64(key) + np.asarray(index, np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


def white(key, count):
    bits = splitmix(key, np.arange(count))
    radius = np.sqrt(-np.log(((bits >> np.uint64(33)) + 0.5) / 2**31))
    return radius * np.exp(2j * np.pi * (bits % np.uint64(4096)) / 4096)


def test_the_kernels_match_numpy():
    random = np.random.default_rng(0)
    pulses, gates = 37, np.array([0, 2, 3])
    course = random.uniform(0, 1.5, (3, 3, pulses)).astype(np.float32)
    mixing = random.standard_normal((3, 3, 2, 2, pulses)).astype(np.float32)
    signal = random.integers(3, size=(pulses, 2)).astype(np.uint32)
    gain = np.exp(1j * random.random((pulses, 2))).astype(np.complex64)
    clock = random.uniform(0, 9, (4, 2))
    made = np.empty((pulses, 2, 4), np.complex64)
    fading.fill_noise(made, np.uint64(5), 11, np.full((pulses, 2), 2, np.float32))
    expected = 2 * np.reshape(
        [white(splitmix(5, 22 + n), 4) for n in range(2 * pulses)], made.shape
    )
    for index, gate in enumerate(gates):
        amplitude, turns, steps = course[index].astype(float)
        place = clock[gate, 0] + np.cumsum(steps)
        kernel = np.pi**-0.25 * np.exp(-0.5 * (np.arange(99) - 4 - place[:, None]) ** 2)
        sources = [kernel @ white(splitmix(7, 4 * gate + source), 99) for source in range(2)]
        signals = np.sum((mixing[index, :, :, 0] + 1j * mixing[index, :, :, 1]) * sources, axis=1)
        signals *= amplitude * np.exp(2j * np.pi * (clock[gate, 1] + np.cumsum(turns)))
        expected[:, :, gate] += gain * np.take_along_axis(signals.T, signal, axis=1)
    fading.add_echo(made, np.uint64(7), gates, clock, course, mixing, signal, gain, False)
    np.testing.assert_allclose(made, expected, atol=2e-4)


@given(st.floats(1, 7.999), st.floats(-9, 9), st.floats(-9, 9))
def test_rows_are_blended_exactly_for_parabolas(row, slope, curve):
    rows, weights = blend(np.array([row]), 10)
    blended = np.polyval([curve, slope, 1], np.arange(10))[rows] @ weights
    assert blended[0] == pytest.approx(np.polyval([curve, slope, 1], row), abs=1e-3)


def test_a_receding_target_loses_phase_with_its_range():
    x = samples(Echo(snr_db=100, velocity_m_s=7.0, steady=True, rhohv=1), 300)[:, 0, 0]
    range_m = 7.0 * 1e-3 * np.arange(300)
    np.testing.assert_allclose(x / x[0], np.exp(-4j * np.pi * range_m / WAVELENGTH_M), atol=1e-3)


@pytest.mark.parametrize("prt_mode", ["fixed", "staggered", "dual"])
@pytest.mark.parametrize("width_m_s", [0.3, 2.0, 8.0])
def test_the_correlation_is_gaussian_in_time(prt_mode, width_m_s):
    echo = Echo(snr_db=60, velocity_m_s=-31.0, width_m_s=width_m_s)
    x = samples(echo, 400, gates=600, prt_mode=prt_mode, prt_ratio="3:4")[:, 0] / 1e3
    head = headers(echo, 400, prt_mode=prt_mode, prt_ratio="3:4")
    time_s = (head["time_ns"] - head["time_ns"][0]) * 1e-9
    np.testing.assert_allclose(np.diff(time_s), head["prt_s"][1:], atol=2e-9)
    assert len(np.unique(head["prt_s"])) == (1 if prt_mode == "fixed" else 2)
    for lag in (0, 1, 2, 5, 20, 128, 256):
        lag_s = (time_s[lag:] - time_s[: 400 - lag])[:, None]
        products = x[: 400 - lag].conj() * x[lag:] / correlation(-31.0, 0, lag_s)
        assert_mean(products.mean(axis=0), correlation(0, width_m_s, lag_s).mean())


@pytest.mark.parametrize(("first", "pulses"), [(0, 16), (120, 16), (100, 64), (64, 256)])
def test_a_dwell_scatters_as_theory_says_wherever_it_is_cut(first, pulses):
    x = samples(Echo(snr_db=60, width_m_s=1.5), first + pulses, gates=4000)[first:, 0] / 1e3
    lags = np.arange(1 - pulses, pulses)
    variance = np.sum((pulses - abs(lags)) * abs(correlation(0, 1.5, lags * 1e-3)) ** 2) / pulses**2
    assert_mean((np.mean(np.abs(x) ** 2, axis=0) - 1) ** 2, variance)


def test_noise_is_white_gaussian_and_stated_with_its_error():
    options = {"gates": 1000, "noise_v_dbm": -72.0, "noise_error_db": (2.0, -1.0)}
    h, v = samples([], 1000, **options).transpose(1, 0, 2)
    assert_mean(np.mean(abs(h) ** 2, axis=0), 1)
    assert_mean(np.mean(abs(v) ** 2, axis=0), 10**0.3)
    for one, other in ((h, v), (h[1:], h[:-1]), (h[:, 1:], h[:, :-1]), (h, h.conj())):
        assert_mean(np.mean(one.conj() * other, axis=0), 0)
    assert_mean(np.mean(abs(h) ** 2 > 8, axis=0), np.exp(-8))
    stated = next(echo_blocks([], 1, **options)).info.calibration
    assert (stated.noise_h_dbm, stated.noise_v_dbm) == (-73, -73)


def test_the_stated_calibration_gives_reflectivity_but_for_planted_errors():
    planted = {"dbz_error_db": 3.0, "radome_loss_db": 1.0, "zdr_error_db": 0.5}
    echo = Echo(dbz=np.full(40, 70.0), zdr_db=1.0, phidp_deg=20, rhohv=1, steady=True)
    block = next(
        echo_blocks(echo, 8, noise_v_dbm=-70, noise_error_db=(2, 0), system_phidp_deg=50, **planted)
    )
    h, v = block.samples.view(np.complex64)[0, :, :, 0]
    stated, spread_db = block.info.calibration, 20 * np.log10(0.125 + 0.25 * np.arange(40))
    dbzh = db(abs(h) ** 2) - stated.noise_h_dbm + stated.base_h_dbz + spread_db
    dbzv = db(abs(v) ** 2) - stated.noise_v_dbm + stated.base_v_dbz + spread_db
    np.testing.assert_allclose([dbzh, dbzv], np.full((40, 2), [72, 70.5]).T, atol=0.01)
    np.testing.assert_allclose(np.angle(h.conj() * v, deg=True), 70, atol=0.1)
    assert stated.system_phidp_deg is None


# What each channel holds on successive pulses; x is the cross-polar signal.
HELD = {
    Mode.SINGLE_H: ("H", ["h"]),
    Mode.SINGLE_V: ("V", ["v"]),
    Mode.SIMULTANEOUS: ("B", ["h", "v"]),
    Mode.SIMULTANEOUS_SWITCHED: ("HV", ["hv", "vh"]),
    Mode.STAR: ("HV", ["hv"]),
    Mode.ALTERNATE_CO: ("HV", ["hv"]),
    Mode.ALTERNATE_CO_CROSS: ("HV", ["hv", "xx"]),
    Mode.ALTERNATE_FIXED: ("HV", ["hx", "xv"]),
    Mode.HHVV: ("HHVV", ["hhxx", "xxvv"]),
    Mode.LDR_H: ("H", ["h", "x"]),
    Mode.LDR_V: ("V", ["x", "v"]),
}


@pytest.mark.parametrize("first_pulse", [0, 1])
@pytest.mark.parametrize("mode", Mode)
def test_each_mode_holds_the_right_signals(mode, first_pulse):
    ldr_db = None if mode.sends_both else -20
    echo = Echo(snr_db=120, zdr_db=6, phidp_deg=100, rhohv=1, ldr_db=ldr_db, rhoxh=1, width_m_s=0)
    signal = {"h": 1, "v": 10**-0.3 * np.exp(1j * np.radians(100))}
    signal["x"] = 0.1 * np.exp(1j * np.radians(50))
    x = samples(echo, 8, mode=mode, first_pulse=first_pulse)[:, :, 0]
    sent, held = HELD[mode]
    pulses = range(first_pulse, first_pulse + 8)
    expected = np.array([[signal[each[n % len(each)]] for each in held] for n in pulses])
    np.testing.assert_allclose(x / x[0, 0], expected / expected[0, 0], rtol=1e-3)
    named = {"H": Polarization.H, "V": Polarization.V, "B": Polarization.BOTH}
    stated = headers(echo, 8, mode=mode, first_pulse=first_pulse)["polarization"]
    assert list(stated) == [named[sent[n % len(sent)]] for n in pulses]


def test_h_and_v_have_the_given_covariance():
    echo = Echo(snr_db=60, zdr_db=2.0, phidp_deg=-130.0, rhohv=0.8, width_m_s=4.0)
    h, v = samples(echo, 1000, gates=400).transpose(1, 0, 2) / 1e3
    assert_mean(np.mean(abs(v) ** 2, axis=0), 10**-0.2)
    assert_mean(np.mean(h.conj() * v, axis=0), 0.8 * 10**-0.1 * np.exp(-1j * np.radians(130)))


@pytest.mark.parametrize(
    ("options", "bias_db", "digits"),
    [  # Doviak and Zrnić (1998), IV.10 and IV.20
        ({"feed_rotation_deg": 0.1, "transmit_phase_deg": 180}, 0.0625, 4),
        ({"feed_rotation_deg": 1.0, "transmit_phase_deg": 180}, 0.63, 2),
        ({"canting_deg": 5.0}, 3.3, 1),
        ({"feed_rotation_deg": 1.0, "mode": "alternate-co"}, 0.0, 2),
    ],
)
def test_coupling_gives_the_published_bias_of_zdr(options, bias_db, digits):
    echo = Echo(snr_db=120, zdr_db=3.0, phidp_deg=180, rhohv=1, steady=True)
    h, v = samples(echo, 2, **options).ravel()[:2]
    bias = db(abs(h / v) ** 2) - 3
    assert (abs(bias) if "canting_deg" in options else bias) == pytest.approx(
        bias_db, abs=0.6 * 10**-digits
    )


def test_depolarization_follows_equations_iv_25_and_iv_27():
    echo = Echo(snr_db=60, zdr_db=3.0, phidp_deg=60, rhohv=0.95, ldr_db=-10, width_m_s=6.0)
    h, v = samples(echo, 1000, gates=500, transmit_phase_deg=25).transpose(1, 0, 2) / 1e3
    assert_mean(np.mean(abs(h) ** 2, axis=0), 1.1)
    assert_mean(np.mean(abs(v) ** 2, axis=0), 10**-0.3 + 0.1)
    expected = 0.95 * 10**-0.15 * np.exp(1j * np.radians(60)) + 0.1 * np.exp(-1j * np.radians(50))
    assert_mean(np.mean(h.conj() * v, axis=0), expected)


def test_strong_clutter_stays_in_its_own_spectrum():
    x = samples(Echo(snr_db=75, width_m_s=0.25), 600, gates=200)[100:, 0]
    velocity_m_s, level = spectrum(x)
    assert db(level[abs(velocity_m_s) > 2].mean()) == pytest.approx(0, abs=0.15)


def test_a_point_target_takes_the_beams_shape_and_width():
    offset_deg = np.linspace(-4, 4, 25)[:, None]
    target = Echo(snr_db=70 + two_way_db(offset_deg, 1.0), steady=True, rhohv=1)
    x = samples(target, 401, gates=50)[:, 0]
    assert db(power(x[225]) / power(x[200])) == pytest.approx(-6.02, abs=0.01)
    lines, velocity_m_s = np.abs(np.fft.fft(x[:, 0])) ** 2, 50 * np.fft.fftfreq(401)
    width_m_s = np.sqrt(np.average(velocity_m_s**2, weights=lines * (abs(velocity_m_s) < 3)))
    assert width_m_s == pytest.approx(scan_width_m_s(20, 1.0, WAVELENGTH_M), rel=0.01)
    velocity_m_s, level = spectrum(x)
    assert db(level[abs(velocity_m_s) > 3].mean()) == pytest.approx(0, abs=0.3)


def central_moments(echoes):
    """Power, mean, width, skewness and kurtosis of a sum of Gaussians, by integration."""
    v = np.linspace(-30, 30, 60001)
    density = sum(
        10 ** (e.snr_db / 10)
        * np.exp(-0.5 * ((v - e.velocity_m_s) / e.width_m_s) ** 2)
        / e.width_m_s
        for e in echoes
    )
    mean = np.average(v, weights=density)
    second, third, fourth = (np.average((v - mean) ** n, weights=density) for n in (2, 3, 4))
    total = density.sum() * 1e-3 / np.sqrt(2 * np.pi)
    return total, mean, second**0.5, third / second**1.5, fourth / second**2


def test_other_shapes_keep_power_velocity_and_width():
    echo = Echo(snr_db=20, velocity_m_s=3.0, width_m_s=2.0)
    skewed, peaked = (central_moments(shaped(echo, shape)) for shape in ("skewed", "two-peaked"))
    assert skewed[:3] == pytest.approx((100, 3, 2)) and skewed[3] > 1
    assert peaked[:3] == pytest.approx((100, 3, 2)) and peaked[4] < 1.7
    still, *swaying = trees(Echo(snr_db=20, width_m_s=0.001), 0.1, 0.4)
    assert still.snr_db == pytest.approx(db(90))
    assert central_moments(swaying) == pytest.approx((10, 0, 0.4, 0, 6), abs=1e-3)  # exponential


@pytest.mark.parametrize("coding", ["random", "coded"])
@pytest.mark.parametrize("second_trip", [False, True])
def test_an_echo_carries_the_phase_of_the_pulse_that_made_it(coding, second_trip):
    echo = Echo(snr_db=100, rhohv=1, steady=True, second_trip=second_trip)
    x, head = (make(echo, 300, phase_coding=coding) for make in (samples, headers))
    assert not head["cohered"].any()
    sent = np.exp(1j * np.radians(head["tx_phase_deg"]))
    cohered = x[1:, :, 0] / (sent[:-1] if second_trip else sent[1:])[:, None]
    np.testing.assert_allclose(cohered / cohered[0], 1, atol=1e-3)
    if coding == "coded":  # SZ(8/64) spreads the other trip over eight equal lines
        lines = np.abs(np.fft.fft(sent[1:65] / sent[:64])) ** 2 / 64**2
        np.testing.assert_allclose(np.sort(lines)[-9:], [0, *[1 / 8] * 8], atol=1e-5)


def test_phase_noise_lifts_the_floor_by_its_variance():
    x = samples(Echo(snr_db=80, steady=True, rhohv=1), 4000, phase_noise_deg=0.5)[:, 0, 0]
    assert_mean(np.abs(x / x.mean() - 1) ** 2, np.radians(0.5) ** 2)


def test_dc_offset_and_imbalance_make_their_lines():
    tone = Echo(snr_db=60, velocity_m_s=-12.5, steady=True, rhohv=1)
    x = samples(tone, 1000, dc_offset_db=30, iq_gain_db=0.5, iq_phase_deg=3)[:, 0, 0]
    dc, line, _, image = np.abs(np.fft.fft(x)[::250] / 1000) ** 2
    gain, cos = 10**0.025, np.cos(np.radians(3))
    rejection = (1 + gain**2 - 2 * gain * cos) / (1 + gain**2 + 2 * gain * cos)
    assert (db(dc), db(image / line)) == pytest.approx((30, db(rejection)), abs=0.03)


def test_saturation_limits_the_power_and_is_stated():
    echo = Echo(snr_db=np.array([20.0, 70.0]))
    x, free = samples(echo, 500, saturation_dbm=-25), samples(echo, 500)
    assert db(np.max(abs(x) ** 2)) == pytest.approx(50, abs=1e-3)
    np.testing.assert_allclose(x[..., 0], free[..., 0], rtol=1e-6)
    assert next(echo_blocks(echo, 1, saturation_dbm=-25)).info.calibration.saturation_dbm == -25


def test_interference_hits_runs_of_gates_in_few_pulses():
    added = samples([], 5000, gates=50, interference_db=30) - samples([], 5000, gates=50)
    hit = abs(added[:, 0]) > 0
    assert_mean(hit.any(axis=1), 0.02)
    assert_mean(abs(added[:, 0][hit]) ** 2, 1000)
    assert np.abs(np.diff(hit.astype(int), axis=1)).sum(axis=1).max() <= 2


def test_the_seed_decides_everything():
    options = {"gates": 5, "phase_coding": "random", "interference_db": 20}
    one, again, other = (samples(Echo(snr_db=9), 300, seed=n, **options) for n in (1, 1, 2))
    assert np.array_equal(one, again) and not np.any(one == other)


def test_nan_means_no_echo():
    x = samples(Echo(snr_db=np.array([np.nan, 40]), velocity_m_s=np.array([np.nan, 1])), 200)
    assert np.array_equal(x[..., 0], samples([], 200, gates=2)[..., 0]) and power(x[..., 1]) > 1e3
