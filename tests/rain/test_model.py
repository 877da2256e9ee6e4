import dataclasses

import numpy as np
import pytest

from rtproc.model.errors import SettingsError
from rtproc.model.stream import SPEED_OF_LIGHT_M_S
from rtproc.rain import scattering
from rtproc.rain.model import Drops, gamma_drops, n0_from_nw, radar_variables, rain_lookup


def gans(diameter_mm, permittivity):
    """Polarizabilities of a small oblate spheroid, H and V."""
    f = np.sqrt((1.03 - 0.062 * diameter_mm) ** -2 - 1)
    along_v = (1 + f**2) / f**2 * (1 - np.arctan(f) / f)
    return [1 / (3 * (part + 1 / (permittivity - 1))) for part in ((1 - along_v) / 2, along_v)]


@pytest.mark.parametrize("diameter_mm", [0.75, 1.0, 1.5, 2.0])
def test_small_drops_follow_gans(diameter_mm):
    wavelength_m = 0.111
    permittivity = scattering.water_permittivity(SPEED_OF_LIGHT_M_S / wavelength_m / 1e9, 20)
    h, v = gans(diameter_mm, permittivity)
    got = radar_variables(Drops(np.array([diameter_mm]), np.array([1000.0])), wavelength_m)
    # The closed form is good to the order of |m k a|² / 10: 2.6% at 2 mm.
    assert 10 ** (got.dbzh / 10) == pytest.approx(1000 * diameter_mm**6 * abs(h) ** 2 / 0.93, 0.03)
    assert got.zdr_db == pytest.approx(20 * np.log10(abs(h / v)), rel=0.02)
    k = 2 * np.pi / wavelength_m
    forward_m = k**2 * (diameter_mm / 2000) ** 3 * (h - v)
    assert got.kdp_deg_km == pytest.approx(np.degrees(2e6 * np.pi / k * forward_m.real), 0.03)
    assert abs(got.delta_deg) < 0.1
    assert got.rhohv == pytest.approx(1)


def test_cloud_drops_absorb_as_rayleigh_says():
    permittivity = scattering.water_permittivity(SPEED_OF_LIGHT_M_S / 0.107e9, 10)
    section_m2 = np.pi**2 * 0.125e-3**3 / 0.107 * ((permittivity - 1) / (permittivity + 2)).imag
    got = radar_variables(Drops(np.array([0.125]), np.array([1e6])), 0.107, 10)
    assert got.ah_db_km == pytest.approx(4343 * 1e6 * section_m2, rel=0.01)
    assert got.adp_db_km == pytest.approx(0, abs=1e-7)


def test_permittivity_agrees_with_another_model():
    refractive = pytest.importorskip("rustmatrix.refractive")
    for temperature_c, indices in ((0, refractive.m_w_0C), (20, refractive.m_w_20C)):
        for wavelength_mm in (111.0, 53.5, 33.3):
            ours = scattering.water_permittivity(299.79 / wavelength_mm, temperature_c) ** 0.5
            assert ours == pytest.approx(indices[wavelength_mm], rel=0.01)


@pytest.mark.parametrize("wavelength_m", [0.107, 0.0545, 0.033])
def test_table_agrees_with_the_solver_between_its_nodes(wavelength_m):
    rustmatrix = pytest.importorskip("rustmatrix")
    from rustmatrix import psd, radar, tmatrix_aux

    permittivity = scattering.water_permittivity(SPEED_OF_LIGHT_M_S / wavelength_m / 1e9, 15)
    solver = rustmatrix.Scatterer(wavelength=wavelength_m * 1e3, m=permittivity**0.5)
    solver.psd_integrator = psd.PSDIntegrator(num_points=80, D_max=8.0)
    solver.psd_integrator.axis_ratio_func = lambda d: 1 / min(1, 1.03 - 0.062 * d)
    solver.psd_integrator.geometries = (tmatrix_aux.geom_horiz_back, tmatrix_aux.geom_horiz_forw)
    solver.psd_integrator.init_scatter_table(solver)
    solver.psd = psd.GammaPSD(D0=2.5, Nw=4000, mu=1, D_max=8.0)
    got = radar_variables(gamma_drops(n0_from_nw(4000, 2.5, 1), 2.5, 1), wavelength_m, 15)
    solver.set_geometry(tmatrix_aux.geom_horiz_back)
    assert got.dbzh == pytest.approx(10 * np.log10(radar.refl(solver)), abs=0.1)
    assert got.zdr_db == pytest.approx(10 * np.log10(radar.Zdr(solver)), abs=0.05)
    assert got.delta_deg == pytest.approx(np.degrees(radar.delta_hv(solver)), abs=0.2)
    assert got.rhohv == pytest.approx(radar.rho_hv(solver), abs=0.002)
    solver.set_geometry(tmatrix_aux.geom_horiz_forw)
    assert got.kdp_deg_km == pytest.approx(radar.Kdp(solver), rel=0.01)
    assert got.ah_db_km == pytest.approx(radar.Ai(solver), rel=0.02)
    assert got.adp_db_km == pytest.approx(radar.Ai(solver) - radar.Ai(solver, False), rel=0.02)


def test_shipped_table_is_what_the_code_makes():
    pytest.importorskip("rustmatrix")
    for shape in scattering.SHAPES:
        stored = scattering.amplitudes(6.0, SPEED_OF_LIGHT_M_S / 5.6e9, 10, shape)
        solved = scattering.solve_drop(6.0, 5.6, 10, shape)
        assert dataclasses.astuple(stored) == pytest.approx(solved, rel=1e-4)


def test_marshall_palmer_rain_has_its_rate():
    drops = gamma_drops(8000, 3.67 / (4.1 * 10**-0.21), 0)
    slope = 4.1 * 10**-0.21
    closed_form = 6e-4 * np.pi * 8000 * 6 * (9.65 / slope**4 - 10.3 / (slope + 0.6) ** 4)
    assert drops.rate_mm_h == pytest.approx(closed_form, rel=1e-3)


def test_lookup_shows_both_radars_the_same_drops():
    s, x = (rain_lookup(wavelength_m).at([20, 40, 50]) for wavelength_m in (0.107, 0.032))
    assert s.rate_mm_h == pytest.approx(x.rate_mm_h)
    assert s.dbzh == pytest.approx([20, 40, 50], abs=0.6)
    assert x.kdp_deg_km / s.kdp_deg_km == pytest.approx(0.107 / 0.032, rel=0.12)
    assert x.delta_deg[2] > 1


def test_no_drops_give_no_ratios():
    got = radar_variables(Drops(np.array([1.0]), np.zeros((2, 1))), 0.107)
    assert np.isneginf(got.dbzh).all() and np.isnan([got.zdr_db, got.rhohv, got.delta_deg]).all()
    assert not got.rate_mm_h.any()


@pytest.mark.parametrize(("wavelength_m", "temperature_c"), [(0.0086, 20), (0.07, 20), (0.1, -5)])
def test_beyond_the_table_is_refused(wavelength_m, temperature_c):
    with pytest.raises(SettingsError, match="the rain model covers"):
        radar_variables(gamma_drops(8000, 1, 0), wavelength_m, temperature_c)
