"""The scene, its integration over the beams, and the truth."""

import numpy as np
import pytest

from rtproc.model.errors import SettingsError
from rtproc.model.settings.load import make_settings
from rtproc.moments.gas import gas_attenuation_db
from rtproc.rain.model import rain_lookup
from rtproc.simulation import scene
from rtproc.simulation.stream import simulate_blocks
from rtproc.simulation.sweeps import moment_sweeps
from rtproc.simulation.truth import true_sweeps

VALLEY = {"scan": "sector", "azimuth_deg": 333, "span_deg": 24, "elevations_deg": [0.5]}


def settings_of(others=None, **simulation):
    return make_settings({"simulation": simulation, **(others or {})})


def truth_of(others=None, **simulation):
    return true_sweeps(settings_of(others, **simulation))[0]


def pulses_of(settings, seconds=None):
    blocks = list(simulate_blocks(settings, seconds))
    samples = np.concatenate([block.samples for block in blocks]).view(np.complex64)[..., 0]
    return np.concatenate([block.headers for block in blocks]), samples / 10**-3.75


@pytest.fixture
def gradients(monkeypatch):
    """Replaces the weather with gradients of (Z, ZDR, ΦDP), per degree right and up of one ray."""

    def plant(azimuth_deg, elevation_deg, right, up):
        az, el = np.radians([azimuth_deg, elevation_deg])
        rightward = np.array([np.cos(az), -np.sin(az), 0])
        upward = np.array([-np.sin(el) * np.sin(az), -np.sin(el) * np.cos(az), np.cos(el)])

        def look(self, directions, time_s, step_m, out):
            x, y = (np.clip(np.degrees(directions @ axis), -5, 5) for axis in (rightward, upward))
            dbz, zdr_db, phase_deg = (np.outer(right, x) + np.outer(up, y))[:, :, None]
            zh, zv = 10 ** (4 + dbz / 10), 10 ** (4 + (dbz - zdr_db) / 10)
            zhv = np.sqrt(zh * zv) * np.exp(1j * np.radians(phase_deg))
            out[:] = 0
            powers = np.stack([zh, zv, zhv.real, zhv.imag, 0 * zh, zh * phase_deg], axis=1)
            out[:, : scene.VELOCITY] = powers

        monkeypatch.setattr(scene.Scene, "look", look)

    return plant


def at_ray(sweep, azimuth_deg, elevation_deg):
    wanted = np.isclose(sweep.headers["azimuth_deg"], azimuth_deg)
    (ray,) = np.flatnonzero(wanted & np.isclose(sweep.headers["elevation_deg"], elevation_deg))
    return {name: float(value[ray, 0]) for name, value in sweep.fields.items()}


@pytest.mark.parametrize("along_scan", [False, True])
@pytest.mark.parametrize(
    ("scan", "elevation_deg"),
    [("ppi", 0.5), ("ppi", 50.0), ("ppi", 89.0), ("rhi", 30.5), ("rhi", 100.5)],
)
def test_linear_gradients_give_ryzhkovs_biases(gradients, scan, elevation_deg, along_scan):
    steep, flat = np.array([10, -1, 50]), np.zeros(3)
    gradients(
        70.5, elevation_deg, *((steep, flat) if along_scan == (scan == "ppi") else (flat, steep))
    )
    tilts = [min(elevation_deg, 90)]
    beam = truth_of(scan=scan, elevations_deg=tilts, azimuth_deg=70.5, span_deg=120, gates=2).beam

    # Equations 36 to 39 before rounding, and the exact effect of a dwell's even motion.
    swept_deg = along_scan * (np.cos(np.radians(elevation_deg)) if scan == "ppi" else 1)

    def mean(db_deg, phase_deg=0):
        rate = db_deg * np.log(10) / 10 + 1j * np.radians(phase_deg)
        return np.exp(rate**2 / (32 * np.log(2))) * np.sinc(1j * rate * swept_deg / 2 / np.pi)

    h, v, hv = mean(10).real, mean(11).real, mean(10.5, 50)
    if not along_scan:
        assert (10 * np.log10(h), np.angle(hv, deg=True)) == pytest.approx((1.038, 10.9), rel=1e-3)
    found = at_ray(beam, 70.5, elevation_deg)
    assert found["NBF_DBZH"] == pytest.approx(10 * np.log10(h), rel=0.01)
    assert found["NBF_ZDR"] == pytest.approx(10 * np.log10(h / v), rel=0.01)
    assert found["NBF_PHIDP"] == pytest.approx(np.angle(hv, deg=True), rel=0.01)
    assert 1 - found["NBF_XI"] == pytest.approx(1 - abs(hv) / np.sqrt(h * v), rel=0.03)
    assert found["ANT_ZDR"] == found["XPOL_ZDR"] == 0


@pytest.mark.parametrize(("scan", "index"), [("sector", 0), ("sector", 1), ("rhi", 0)])
def test_a_squinted_v_beam_reads_the_weather_where_it_points(gradients, scan, index):
    gradients(70.5, 2.5, [4, 0, 0], [-2, 0, 0])
    squint = {"antenna.squint_azimuth_deg": 0.1, "antenna.squint_elevation_deg": 0.05}
    scanned = {"scan": scan, "azimuth_deg": 70.5, "span_deg": 9, "elevations_deg": [2.5, 2.5]}
    beam = true_sweeps(settings_of(squint, gates=2, **scanned))[index].beam
    assert at_ray(beam, 70.5, 2.5)["ANT_ZDR"] == pytest.approx(-(0.4 - 0.1), abs=0.003)


def test_a_wider_h_beam_reads_more_on_a_gradient(gradients):
    gradients(0.5, 0.5, [0, 0, 0], [12, 0, 0])
    widths = {"radar.beamwidth_h_deg": 1.1, "radar.beamwidth_v_deg": 0.9}
    found = at_ray(truth_of(widths, elevations_deg=[0.5], gates=2).beam, 0.5, 0.5)
    assert found["ANT_ZDR"] == pytest.approx(0.01038 * 144 * (1.1**2 - 0.9**2), rel=0.01)


@pytest.mark.parametrize("shape", ["gaussian", "aperture"])
def test_even_rain_has_no_bias_and_is_the_rain_models(shape):
    antenna = {"antenna.shape": shape, "radar.beamwidth_h_deg": 1, "radar.beamwidth_v_deg": 0.9}
    beam = truth_of(antenna, **VALLEY, scene="stratiform", gates=50).beam
    for name in ("NBF_DBZH", "NBF_ZDR", "NBF_PHIDP", "ANT_ZDR"):
        np.testing.assert_allclose(beam[name], 0, atol=2e-3)
    if shape == "gaussian":  # unequal beams do not see quite the same drops
        np.testing.assert_allclose(beam["NBF_XI"], 2 * 0.9 / (1 + 0.9**2), atol=1e-4)
    rain, range_km = rain_lookup(0.0533).at(30.0), beam.range_m / 1000
    expected = {
        "DBZH": rain.dbzh - 2 * rain.ah_db_km * range_km,
        "ZDR": rain.zdr_db - 2 * rain.adp_db_km * range_km,
        "PHIDP": rain.delta_deg + 2 * rain.kdp_deg_km * range_km,
        "RATE": rain.rate_mm_h + 0 * range_km,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(beam[name][3], value, atol=2e-3)


def test_the_squall_line_has_a_valley_of_rhohv_and_biases_that_add_up():
    antenna = {"radar.beamwidth_h_deg": 1, "radar.beamwidth_v_deg": 0.9}
    truth = truth_of(antenna, **VALLEY, feed_rotation_deg=0.5, depolarization=True)
    axis, beam = truth.axis, truth.beam
    rain = axis["DBZH"] > 15
    assert beam["NBF_XI"][rain].min() < 0.93 < 0.99 < np.median(beam["NBF_XI"][rain])
    parts = [beam[name][rain] for name in ("NBF_ZDR", "ANT_ZDR", "XPOL_ZDR")]
    assert all(np.abs(part).max() > 0.1 for part in parts)
    np.testing.assert_allclose((beam["ZDR"] - axis["ZDR"])[rain], sum(parts), atol=1e-4)
    kdp = np.nan_to_num(axis["KDP"])
    path_deg = 0.2 * (2 * np.cumsum(kdp, axis=1) - kdp)
    np.testing.assert_allclose(axis["PHIDP_PROP"][rain], path_deg[rain], atol=0.01)
    np.testing.assert_allclose(axis["PHIDP"][rain], (path_deg + axis["DELTA"])[rain], atol=0.01)


def test_the_bright_band_lies_at_its_height():
    axis = truth_of(scan="pointing", elevations_deg=[30], scene="stratiform", gates=50).axis
    peak = np.argmax(axis["DBZH"][0])
    assert axis.range_m[peak] / 2 == pytest.approx(2300, abs=150)
    assert axis["RHOHV"][0, peak] < 0.95 and axis["DBZH"][0, peak] > axis["DBZH"][0, 0] + 4


def test_a_vertical_beam_stands_in_falling_round_drops():
    beam = truth_of(scan="vertical", gates=8).beam
    assert len(beam) == 360 and beam["DBZH"].min() > 20
    assert np.abs(beam["ZDR"]).max() < 1e-3 and beam["VRADH"].max() < -4


def test_s_and_x_see_the_same_drops_but_not_the_same_hail():
    s, x, s_hail, x_hail = (
        truth_of(**VALLEY, band=band, hail=hail).axis for hail in (False, True) for band in "SX"
    )
    np.testing.assert_allclose(s["RATE"], x["RATE"], rtol=1e-4)
    assert np.nanmax(s["DBZH"] - x["DBZH"]) > 20
    assert np.nanmax(s["DBZH_CORR"] - x["DBZH_CORR"]) < 1
    assert np.nanmax(s_hail["DBZH_CORR"] - x_hail["DBZH_CORR"]) > 2.5
    core = np.nanargmax(s_hail["DBZH"] - s["DBZH"])
    assert s_hail["ZDR"].flat[core] < 1 and s_hail["RHOHV"].flat[core] < 0.96


def test_the_storm_moves_with_time():
    settings = settings_of(
        scan="pointing", elevations_deg=[0], azimuth_deg=270, storm_motion_m_s=(50, 0), prt_s=4e-3,
        pulses_per_ray=50,
    )  # fmt: skip
    now, later = (truth.axis["DBZH_CORR"][0] for truth in true_sweeps(settings, 40))
    # 20 s at 50 m/s is five gates. The beam climbs a little with range, and the cells lean.
    assert np.nanmax(np.abs(later[100:200] - now[105:205])) < 0.1 < np.nanmax(np.abs(later - now))


@pytest.mark.parametrize(
    ("others", "options"),
    [
        ({}, {}),
        ({"dwell.pulses": 50}, {"canting_deg": 3}),
        ({"dwell.width_deg": 3.0, "radar.beamwidth_v_deg": 0.8}, {"depolarization": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_the_iq_has_the_covariances_of_the_truth(others, options):
    settings = settings_of(others, **VALLEY, clutter="none", prt_s=1e-3, **options)
    beam = true_sweeps(settings)[0].beam
    _, samples = pulses_of(settings)
    pulses = beam.headers["pulses"][0]
    h, v = samples[: len(beam) * pulses].reshape(len(beam), pulses, 2, -1).transpose(2, 0, 1, 3)
    gas_db = gas_attenuation_db(beam.range_m, 0.5, 0.0533)
    sh, sv = (10 ** ((beam[name] - gas_db) / 10) for name in ("SNRH", "SNRV"))
    shv = np.sqrt(sh * sv) * beam["RHOHV"] * np.exp(1j * np.radians(beam["PHIDP"]))
    ph, pv, hv = (np.mean(a.conj() * b, axis=1) for a, b in ((h, h), (v, v), (h, v)))
    lag = np.mean(h[:, :-1].conj() * h[:, 1:], axis=1) * np.exp(
        4e-3j * np.pi * beam["VRADH"] / 0.0533
    )
    strong = beam["SNRH"] > 10
    # Differences of ratios shed most of the fading, which H and V share.
    errors = (
        (ph - 1) / sh - 1,
        (ph - 1) / sh - (pv - 1) / sv,
        hv / shv - (ph - 1) / sh,
        lag.imag / sh,
    )
    for error, chosen in (
        (e, c) for e in errors for c in (strong, strong & (beam["NBF_XI"] < 0.98))
    ):
        assert abs(error[chosen].mean()) < 4 * error[chosen].std() / np.sqrt(chosen.sum())


@pytest.mark.parametrize("clutter", ["ground", "points", "trees"])
def test_the_scenes_clutter_is_strong_and_spectrally_clean(clutter):
    _, samples = pulses_of(settings_of(scene="clear", clutter=clutter, gates=80), 2.0)
    dwells = samples[: 15 * 256, 0].reshape(15, 256, 80)
    window = np.kaiser(256, 17)
    lines = np.abs(np.fft.fft(dwells * window[:, None], axis=1)) ** 2 / np.sum(window**2)
    fast = np.abs(np.fft.fftfreq(256)) * 0.0533 / 1e-3 > 8
    strongest = np.mean(np.abs(dwells) ** 2, axis=1) > 1e4
    assert strongest.sum() > 5 and np.max(np.abs(dwells) ** 2) > 1e6
    assert lines[:, fast].mean(axis=1)[strongest].mean() == pytest.approx(1, abs=0.15)


def test_second_trip_is_the_weather_one_interval_farther():
    look = {"scan": "pointing", "elevations_deg": [0.5], "azimuth_deg": 280, "clutter": "none"}
    far = truth_of(**look, gates=250).beam
    prt_s = 2 * 200 * 200 / 299_792_458  # 200 gates
    _, samples = pulses_of(settings_of(**look, gates=50, prt_s=prt_s, second_trip=True))
    gas_db = gas_attenuation_db(far.range_m, 0.5, 0.0533)
    excess_db = (
        10 * np.log10(np.mean(abs(samples[:, 0]) ** 2, axis=0)) - (far["SNRH"] - gas_db)[0, 200:]
    )
    assert abs(excess_db.mean()) < 4 * excess_db.std() / np.sqrt(50) < 0.3


def test_twenty_seconds_are_three_whole_tilts():
    settings = settings_of(gates=4)
    sweeps = [truth.beam for truth in true_sweeps(settings, 20)]
    assert [(len(s), s.info.fixed_angle_deg) for s in sweeps] == [
        (360, 0.5),
        (360, 1.5),
        (360, 2.5),
    ]
    headers, _ = pulses_of(settings, 21)
    assert np.array_equal(headers["sequence"], np.arange(42_000))
    assert np.all(np.diff(headers["time_ns"]) == 500_000) and headers["volume_number"][-1] == 1
    turned_deg = np.diff(headers["azimuth_deg"].astype(float)) % 360
    np.testing.assert_allclose(turned_deg, 1 / 36, atol=1e-4)


def test_moment_sweeps_carry_planted_errors_and_the_scatter_of_real_iq():
    planted = {"dbz_error_db": 3, "radome_loss_db": 1, "zdr_error_db": 0.4, "system_phidp_deg": 170}
    settings = settings_of(**VALLEY, **planted, clutter="none", pulses_per_ray=128, prt_s=1e-3)
    beam = true_sweeps(settings)[0].beam
    exact, noisy = (moment_sweeps(settings, noisy=noisy)[0] for noisy in (False, True))
    kept = exact["SNRH"] > 10
    np.testing.assert_allclose((exact["DBZH"] - beam["DBZH"])[kept], 2, atol=1e-4)
    np.testing.assert_allclose((exact["ZDR"] - beam["ZDR"])[kept], 0.4, atol=1e-4)
    np.testing.assert_allclose((exact["PHIDP"] - beam["PHIDP"])[kept] % 360, 170, atol=1e-3)
    assert np.nanmax(np.abs(noisy["PHIDP"])) <= 180
    assert np.array_equal(np.isfinite(noisy["ZDR"]), beam["SNRH"] + 2 >= 0)
    assert np.array_equal(np.isnan(noisy["DBZH"]), noisy["FLAGS"] != 0)

    h, v = pulses_of(settings)[1].reshape(24, 128, 2, -1).transpose(2, 0, 1, 3)
    sh, sv = (np.maximum(np.mean(abs(x) ** 2, axis=1) - 1, 1e-3) for x in (h, v))
    for zdr_db in (10 * np.log10(sh / sv), noisy["ZDR"]):
        scatter = np.nanstd(((zdr_db - exact["ZDR"]) / exact["SD_ZDR"])[kept])
        assert scatter == pytest.approx(1, abs=0.08)  # first order, with 30 independent samples


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prt_s": 2e-4}, "next pulse is sent at 30.0 km"),
        ({"ray_width_deg": 0.7}, "must divide 360"),
        ({"second_trip": True, "prt_mode": "dual"}, "needs simulation.prt_mode = fixed"),
        ({"gates": 30_000}, "over the limit of 8000000"),
        ({"gates": 10_000}, "beam positions"),
        ({"elevations_deg": []}, "at least 1"),
    ],
)
def test_an_impossible_or_oversized_radar_is_refused(options, cause):
    with pytest.raises(SettingsError, match=cause):
        next(simulate_blocks(settings_of(**options)))
