"""What a user gets from the installed command, with no settings."""

import netCDF4
import numpy as np
import pytest
from rtproc_drivers.iwrf import IwrfWriter

from rtproc.model.flags import Flag
from rtproc.simulation.echo import Echo
from rtproc.simulation.signals import echo_blocks


@pytest.mark.parametrize("prt_mode", ["staggered", "dual"])
def test_two_prts_from_a_faulty_magnetron_radar(cli, tmp_path, prt_mode):
    true_m_s = np.linspace(-67, 67, 300)
    snr_db = np.r_[np.full(300, 25.0), np.full(300, np.nan)]
    echo = Echo(snr_db, velocity_m_s=np.tile(true_m_s, 2), width_m_s=1.5, zdr_db=2, rhohv=0.98)
    faults = {"dc_offset_db": 6.0, "noise_error_db": (2.0, -2.0), "phase_coding": "random"}
    options = {"prt_mode": prt_mode, "prt_ratio": "3:4", "pulses_per_ray": 64}
    with (tmp_path / "a.iwrf").open("wb") as file:
        writer = IwrfWriter(file)
        for block in echo_blocks(echo, 12 * 64, **options, **faults):
            writer.write(block)
    done = cli("process", tmp_path / "a.iwrf", "-o", tmp_path)
    assert "DC offset" in done.stdout + done.stderr
    with netCDF4.Dataset(next(tmp_path.glob("*.nc"))) as file:
        assert netCDF4.chartostring(file["prt_mode"][:]).tolist() == [prt_mode]
        np.testing.assert_allclose(file["nyquist_velocity"][:], 75, rtol=1e-3)
        velocity, zdr = (file[name][:].filled(np.nan) for name in ("VRADH", "ZDR"))
        assert np.mean(abs(velocity[:, :300] - true_m_s) < 2) > 0.99
        assert np.nanmean(zdr[:, :300]) == pytest.approx(2, abs=0.05)
        assert np.isfinite(zdr[:, 300:]).mean() < 0.002
        assert (file["FLAGS"][:, 300:] & (Flag.LOW_SNR | Flag.LOW_SQI) > 0).mean() > 0.998
