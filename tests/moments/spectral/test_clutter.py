"""The filter's targets, through the whole stage with default settings.

A bias may exceed its limit by three standard errors of its mean.
"""

import dataclasses

import numpy as np
import pytest

from rtproc.bench import accuracy_clutter
from rtproc.bench.dwells import moments_of
from rtproc.model.flags import Flag
from rtproc.model.stream import Calibration, Mode
from tests.moments.helpers import has, with_stream
from tests.moments.spectral.signals import Peak, clutter, dwells_of, with_radar

MODES = [Mode.SIMULTANEOUS, Mode.ALTERNATE_CO, Mode.SINGLE_H]
GATES = 500


def process(peaks, settings=None, alter=lambda dwells: dwells, rays=3, **options):
    dwells = alter(dwells_of(peaks, rays, GATES, **{"empty_gates": 60} | options))
    found = moments_of(dwells, {"propagation.gas_attenuation": False} | (settings or {}))
    fields = {name: values[:, :GATES] for name, values in found.fields.items()}
    return dataclasses.replace(found, fields=fields)


def power_bias_db(rays, truth, name="DBZH"):
    return 10 * np.log10(np.nan_to_num(10 ** (rays[name] / 10)).mean()) - truth.snr_db


def assert_unbiased(errors, limit):
    assert abs(np.nanmean(errors)) < limit + 3 * np.nanstd(errors) / errors.size**0.5


def velocity_errors(rays, truth):
    nyquist = rays.headers["nyquist_m_s"][0]
    return (rays["VRADH"] - truth.velocity + nyquist) % (2 * nyquist) - nyquist


def test_strong_weather_is_filtered_no_more_often_than_weak():
    weak, strong = (
        accuracy_clutter.alone([accuracy_clutter.weather(snr_db, 0)], 10) for snr_db in (20, 55)
    )
    share = weak.share(Flag.CLUTTER_FILTERED)
    sd = (2 * share / 5000) ** 0.5
    # Gates follow their neighbours, which at most doubles the scatter.
    assert strong.share(Flag.CLUTTER_FILTERED) < share + 3 * 2 * sd


def test_rounding_leaves_no_trace_of_very_strong_clutter():
    """The notch hides most of weather at rest, so a trace in it would be refilled many times."""
    truth = Peak(20, 0)
    assert abs(power_bias_db(process([truth, clutter(85)], rays=10), truth)) < 1


def test_clutter_near_the_noise_is_not_left_as_weather():
    """No more than gating lets through of noise alone."""
    assert accuracy_clutter.alone([accuracy_clutter.clutter(1)], 20).kept < 0.002


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("above_db", "width"), [(0, 0.25), (20, 0.35), (45, 0.15), (45, 0.35)])
@pytest.mark.parametrize("velocity", [0, 2, -4, 10, 25])
def test_weather_survives_at_every_velocity(mode, above_db, width, velocity):
    truth = Peak(20, velocity)
    rays = process([truth, clutter(20 + above_db, width)], mode=mode)
    assert abs(power_bias_db(rays, truth)) < 1
    assert_unbiased(velocity_errors(rays, truth), 0.5)
    assert_unbiased(rays["WRADH"] - truth.width, 0.2)
    if "ZDR" in rays.fields:
        assert_unbiased(rays["ZDR"] - truth.zdr_db, 0.15)
        assert_unbiased(rays["RHOHV"] - truth.rhohv, 0.02)
        assert np.nanmedian(rays["PHIDP"]) == pytest.approx(truth.phidp_deg, abs=1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("snr_db", "width"), [(20, 0.35), (60, 0.15), (60, 0.35), (60, 0)])
def test_clutter_alone_is_gone_but_for_total_power(mode, snr_db, width):
    truth = clutter(snr_db, width)
    rays = process([truth], mode=mode)
    assert np.isfinite(rays["DBZH"]).mean() < 0.003  # noise itself passes once in 1,000 gates
    assert has(rays, Flag.CLUTTER_ONLY).mean() > 0.98
    assert abs(power_bias_db(rays, truth, "DBTH")) < 0.4


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("snr_db", [10, 20, 40])
def test_narrow_weather_at_zero_velocity_is_left_alone(mode, snr_db):
    truth = Peak(snr_db, 0, 1)
    rays = process([truth], mode=mode)
    assert power_bias_db(rays, truth, "DBTH") - power_bias_db(rays, truth) < 0.3
    assert has(rays, Flag.CLUTTER_FILTERED).mean() < 0.04


@pytest.mark.parametrize("mode", MODES)
def test_lone_gates_of_clutter_are_found(mode):
    def every_twentieth(hv, rng):
        ground = dwells_of([clutter(45)], 1, hv.shape[2] // 20, noise=0, seed=2).samples
        hv[..., ::20] += ground.view(np.complex64)[..., 0].swapaxes(0, 1)
        return hv

    rays = process([Peak(20, 1)], mode=mode, change=every_twentieth)
    assert has(rays, Flag.CLUTTER_FILTERED)[:, ::20].all()
    assert np.nanmax(rays["DBZH"]) < 30


def test_correction_is_the_difference_from_total_power():
    rays = process([Peak(20, 10), clutter(50)])
    assert rays["CCORH"] == pytest.approx(rays["DBZH"] - rays["DBTH"], abs=1e-3, nan_ok=True)
    assert np.nanmedian(rays["CCORH"]) == pytest.approx(-30, abs=1.5)
    assert not has(process([clutter(50)], {"clutter.mode": "off"}), Flag.CLUTTER_FILTERED).any()


@pytest.mark.parametrize("mode", MODES[:2])
@pytest.mark.parametrize("velocity", [0, 4, 10])
def test_standard_errors_hold_after_filtering(mode, velocity):
    rays = process([Peak(20, velocity), clutter(50)], mode=mode)
    for name in ("DBZH", "VRADH", "ZDR", "PHIDP", "RHOHV"):
        stated = np.nanmean(rays[f"SD_{name}"])
        assert stated / np.nanstd(rays[name]) == pytest.approx(1, abs=0.25), name


def test_only_the_second_notch_of_alternate_mode_is_flagged():
    for velocity, share in ((25, 1), (0, 0), (12, 0)):
        rays = process([Peak(20, velocity), clutter(50)], mode=Mode.ALTERNATE_CO, rays=1)
        assert has(rays, Flag.SECOND_NOTCH).mean() == pytest.approx(share, abs=0.02)


def test_cross_polar_clutter_is_filtered_too():
    rays = process([Peak(35, 8), clutter(60)], mode=Mode.ALTERNATE_CO_CROSS, rays=1)
    assert_unbiased(rays["LDR"] + 20, 0.2)


@pytest.mark.parametrize("ratio", [(2, 3), (3, 4), (4, 5)])
@pytest.mark.parametrize("clutter_db", [45, 65])
def test_staggered_velocities_under_clutter(ratio, clutter_db):
    found = accuracy_clutter.staggered(ratio, clutter_db, 3)
    errors = found.errors("VRADH")
    given = np.isfinite(errors)
    assert np.mean(abs(errors[given]) < 2) > 0.99
    # Weather that turns once in T1 + T2 looks like clutter: within two widths of that it may go.
    notch_m_s = 50 * ratio[0] / sum(ratio)
    from_notch = (found.truth.velocity_m_s + notch_m_s / 2) % notch_m_s - notch_m_s / 2
    assert given[:, abs(from_notch) > 3].all()
    assert given.mean() > 1 - 0.5 * np.mean(abs(from_notch) <= 3)
    assert abs(found.bias("DBZH")) < 0.3


@pytest.mark.parametrize(
    ("mode", "stagger", "velocity"), [("simultaneous", (2, 3), 40), ("hhvv", (1, 1), 12.5)]
)
def test_weather_in_another_notch_keeps_its_velocity(mode, stagger, velocity):
    truth = Peak(25, velocity, 1.5)
    rays = process([truth, clutter(55)], mode=Mode(mode), stagger=stagger, rays=1)
    assert np.mean(abs(velocity_errors(rays, truth)) < 2) > 0.98
    assert has(rays, Flag.SECOND_NOTCH).mean() > 0.8


def phase_noise(hv, rng):
    return hv * np.exp(1j * np.radians(0.2) * rng.standard_normal((hv.shape[1], 1)))


def mast(hv, rng):
    beamwidths = np.linspace(-0.5, 0.5, 64)[:, None] - rng.uniform(-1, 1, hv.shape[2])
    return hv + 1000 * 2 ** (-4 * beamwidths**2)


@pytest.mark.parametrize(
    ("ground", "change"),
    [([clutter(50, 0.3, exponential=True)], None), ([clutter(60)], phase_noise), ([], mast)],
)
def test_clutter_that_is_not_gaussian(ground, change):
    assert np.isfinite(process(ground, change=change)["DBZH"]).mean() < 0.01
    truth = Peak(20, 10)
    rays = process([truth, *ground], change=change)
    assert abs(power_bias_db(rays, truth)) < 1
    assert_unbiased(velocity_errors(rays, truth), 0.5)
    assert_unbiased(rays["WRADH"] - truth.width, 0.3)
    assert_unbiased(rays["ZDR"] - truth.zdr_db, 0.15)


@pytest.mark.parametrize(("mode", "width"), [(Mode.SIMULTANEOUS, 8), (Mode.ALTERNATE_CO, 5)])
def test_wide_weather_is_not_taken_for_phase_noise(mode, width):
    truth = Peak(20, 5, width)
    rays = process([truth, clutter(50)], mode=mode)
    assert_unbiased(rays["ZDR"] - truth.zdr_db, 0.05)
    assert_unbiased(rays["WRADH"] - width, 0.2)


@pytest.mark.parametrize("stated_dbm", [None, -3, 3])
def test_noise_that_is_unknown_or_misstated(stated_dbm):
    def misstate(dwells):
        return with_stream(dwells, calibration=Calibration(stated_dbm, stated_dbm))

    options = {"settings": {"noise.source": "calibration"}, "alter": misstate}
    assert_unbiased(process([Peak(25, 0), clutter(50)], **options)["WRADH"] - 2, 0.2)
    assert has(process([Peak(25, 0, 1)], **options), Flag.CLUTTER_FILTERED).mean() < 0.04


def test_fast_scans_widen_what_counts_as_clutter():
    def turning(dwells):
        dwells.rays["scan_rate_deg_s"] = 60  # 0.8 m/s with a 1° beam
        return with_radar(dwells, beamwidth_h_deg=1.0)

    assert np.isfinite(process([clutter(40, 0.8)], rays=1)["DBZH"]).mean() > 0.8
    assert np.isfinite(process([clutter(40, 0.8)], alter=turning, rays=1)["DBZH"]).mean() < 0.01


def test_slow_snow_overhead_is_kept_and_clutter_is_not():
    def overhead(dwells):
        dwells.rays["elevation_deg"] = 90
        return dwells

    snow = Peak(25, -0.6, 0.2)
    assert np.isfinite(process([snow], alter=overhead)["DBZH"]).mean() > 0.97
    rain = Peak(25, -6, 1)
    assert_unbiased(process([rain, clutter(45)], alter=overhead)["ZDR"] - rain.zdr_db, 0.03)
