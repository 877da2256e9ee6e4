import numpy as np
import pytest

from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Rays, SweepInfo, ray_headers
from rtproc.model.settings.load import make_settings
from rtproc.model.stream import Mode, StreamInfo
from rtproc.quality.antenna.budget import circular_loss_db
from rtproc.quality.coupling import add_coupling_bound, coupling_bias, depolarization_bias_db
from rtproc.simulation.truth import true_sweeps


def measured_zdr_db(zdr_db, phidp_deg, feed_deg, canting_deg, phase_deg=None, ldr=0.0):
    """Doviak and Zrnić (1998), IV.4, IV.19 and IV.25, with plain matrices."""
    p, tan = np.exp(-0.5j * np.radians(phidp_deg)), np.tan(np.radians(canting_deg))
    path = np.array([[p + tan**2, tan * (p - 1)], [tan * (p - 1), 1 + tan**2 * p]])
    cos, sin = np.cos(np.radians(feed_deg)), np.sin(np.radians(feed_deg))
    out = path @ np.array([[cos, -sin], [sin, cos]])
    trip = out.T @ np.diag([1, 10 ** (-zdr_db / 20)]) @ out
    h, v = np.diag(trip) if phase_deg is None else trip @ [1, np.exp(1j * np.radians(phase_deg))]
    return 10 * np.log10((abs(h) ** 2 + ldr) / (abs(v) ** 2 + ldr))


def bound(values=None, mode=Mode.SIMULTANEOUS, **fields):
    fields = {name: np.atleast_2d(np.array(field, np.float32)) for name, field in fields.items()}
    fields["FLAGS"] = np.zeros((1, 1), np.uint32)
    info = SweepInfo(StreamInfo(mode, 0, 250), ScanMode.PPI, 0.5, 0, 0, 0, 0)
    add_coupling_bound(Rays(info, ray_headers(1), fields), make_settings(values))
    return fields.get("XPOL_ZDR")


def test_check_values_of_the_report():
    assert coupling_bias(3, 180, 0.1, 0, 180).zdr_db == pytest.approx(0.0625, abs=5e-5)
    assert coupling_bias(3, 180, 1, 0, 180).zdr_db == pytest.approx(0.63, abs=5e-3)
    assert abs(coupling_bias(3, 180, 0, 5, 0).zdr_db) == pytest.approx(3.3, abs=0.05)
    assert abs(coupling_bias(3, 180, 0, 1, 0).zdr_db) == pytest.approx(0.63, abs=5e-3)
    assert depolarization_bias_db(3, [-20, -10]) == pytest.approx([-0.04, -0.38], abs=5e-3)
    assert circular_loss_db(2, 0.95, 0) == pytest.approx(-1.05, abs=5e-3)
    assert circular_loss_db(2, 0.95, 180) == pytest.approx(-15.2, abs=0.05)


def test_canting_biases_phase_by_about_two_degrees_at_five():
    phidp_deg = np.arange(0, 181, 10)  # figure IV.7
    assert 1 < abs(coupling_bias(0, phidp_deg, 0, 5, 0).phidp_deg).max() < 3


def test_bias_is_that_of_the_matrices():
    random = np.random.default_rng(0)
    for zdr, phidp, feed, canting, phase in random.uniform(-1, 1, (50, 5)) * [5, 700, 5, 5, 180]:
        for sent in (phase, None):
            expected = measured_zdr_db(zdr, phidp, feed, canting, sent) - zdr
            assert coupling_bias(zdr, phidp, feed, canting, sent).zdr_db == pytest.approx(expected)


@pytest.mark.parametrize("phase_deg", [None, 30.0])
def test_bound_is_the_worst_that_the_limits_allow(phase_deg):
    limits = {"feed_angle_deg": 0.5, "canting_deg": 1.0, "transmit_phase_deg": phase_deg}
    for zdr, phidp in np.random.default_rng(1).uniform([-2, 5], [6, 900], (12, 2)):
        worst = max(
            abs(measured_zdr_db(zdr, phidp, feed, canting, phase) - zdr)
            for feed in (-0.5, 0, 0.5)
            for canting in (-1, 0.3, 1)
            for phase in (range(0, 360, 10) if phase_deg is None else [phase_deg])
        )
        got = bound({"coupling": limits}, ZDR=zdr, PHIDP_PROP=phidp, RHOHV=1)
        assert got == pytest.approx(worst, abs=0.012)  # the table's steps are 5° of ΦDP


def test_depolarization_follows_rhohv_unless_it_is_set():
    still = {"coupling.feed_angle_deg": 0, "coupling.canting_deg": 0}
    seen_db = measured_zdr_db(3, 0, 0, 0, 0, ldr=0.05)
    assert bound(still, ZDR=seen_db, PHIDP_PROP=0, RHOHV=0.9) == pytest.approx(3 - seen_db, 0.01)
    given = bound(still | {"coupling.ldr_db": -20}, ZDR=2.957, PHIDP_PROP=0, RHOHV=0.8)
    assert given == pytest.approx(0.043, abs=0.001)


def test_alternate_is_far_smaller_and_defaults_stay_within_tolerance():
    fields = {"ZDR": [3] * 4, "PHIDP_PROP": [0, 60, 120, 180], "RHOHV": [0.999] * 4}
    together, alternate = bound(**fields), bound(mode=Mode.ALTERNATE_CO, **fields)
    assert np.all(np.diff(together) > 0) and together[0, 0] < 0.01 and together.max() < 0.2
    assert np.all(alternate < together / 100)
    assert np.array_equal(bound(mode=Mode.STAR, **fields), together)


def test_unknowns_never_lower_the_bound():
    nan = np.nan
    got = bound(ZDR=[3, nan, 3, 3], PHIDP_PROP=[90, nan, nan, nan], RHOHV=[1, 1, 1, nan])[0]
    assert np.isnan(got[1]) and got[2] == got[0] and got[3] > got[0]
    assert bound(ZDR=3, RHOHV=1) == pytest.approx(bound(ZDR=3, PHIDP_PROP=180, RHOHV=1), rel=0.02)
    assert np.isfinite(bound(ZDR=[-50, 1e30], PHIDP_PROP=[-5, 1e30], RHOHV=[1.2, -3])).all()
    assert bound(DBZH=30) is None
    assert bound({"output.fields": ["ZDR"]}, ZDR=1) is None


def test_bound_holds_the_simulators_bias_and_is_not_idle():
    planted = {"feed_rotation_deg": 0.5, "canting_deg": 1.0, "transmit_phase_deg": 20.0}
    scan = {"scan": "sector", "azimuth_deg": 333, "span_deg": 12, "elevations_deg": [0.5]}
    beam = true_sweeps(make_settings({"simulation": planted | scan}))[0].beam
    limits = {"feed_angle_deg": 0.5, "canting_deg": 1.0, "transmit_phase_deg": 20.0}
    fields = {"ZDR": beam["ZDR"], "PHIDP_PROP": beam["PHIDP"], "RHOHV": beam["RHOHV"]}
    got, true = bound({"coupling": limits}, **fields), abs(beam["XPOL_ZDR"])
    rain = (beam["SNRH"] > 10) & (beam["RHOHV"] > 0.97)
    assert np.mean(true[rain] <= got[rain] + 0.02) > 0.99
    assert true[rain].max() > max(0.1, got[rain].max() / 4)
