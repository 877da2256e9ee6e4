"""TsArchive and RadarKit files, through the whole chain, against their own processors' moments."""

import numpy as np
import pytest

from rtproc.model.settings.load import make_settings
from rtproc.pipeline.arrays import process_blocks
from rtproc.pipeline.sources import read_inputs
from tests.drivers.streams import read

AS_THE_PEERS = {
    "dwell.pulses": 64,
    "thresholds.enabled": False,
    "clutter.mode": "off",
    "moments.estimator": "pulse-pair",
    "noise.source": "calibration",
    "propagation.gas_attenuation": False,
    "compute.device": "cpu",
}


def moments(path):
    settings = make_settings(AS_THE_PEERS)
    (sweep,) = process_blocks(read_inputs([path], settings), settings)
    return sweep


def wrapped(difference, period):
    return (difference + period / 2) % period - period / 2


@pytest.mark.parametrize("kind", ["rkr", "rkc"])
def test_radarkit_values_signs_and_calibration(data, kind):
    path = data / f"iq/radarkit/weather.{kind}"
    table = np.genfromtxt(
        path.with_name("weather_moments.csv"), delimiter=",", names=True, dtype=None
    )
    theirs = table[table["method"] == "pulsepair"].reshape(4, 200)[:, 1:160]
    ours = {name: values[:, 1:160] for name, values in moments(path).fields.items()}
    # The same estimators, so only float32 rounding is left.
    np.testing.assert_allclose(ours["DBZH"], theirs["Zh"], atol=1e-3)
    np.testing.assert_allclose(ours["ZDR"], theirs["ZDR"], atol=1e-3)
    assert abs(wrapped(ours["PHIDP"] - np.degrees(theirs["PhiDP"]), 360)).max() < 1e-2
    # RadarKit's velocity is of H alone. Ours adds V, which at RHOHV 0.99 is nearly the same echo.
    h = read(path).iq[:, 0, 1:160].reshape(4, 64, -1)
    velocity = -25 / np.pi * np.angle(np.mean(h[:, 1:] * h[:, :-1].conj(), axis=1))
    assert abs(wrapped(velocity - theirs["Vh"], 50)).max() < 1e-3
    assert abs(ours["VRADH"] - theirs["Vh"])[:, :39].max() < 0.5  # the SD of either


@pytest.mark.parametrize(("mode", "terms"), [("sim_hv", 64), ("alt_co_cross", 32)])
def test_tsarchive_agrees_with_lrose(data, mode, terms):
    path = data / f"iq/lrose/simulated_{mode}.tsarchive"
    theirs, ours = np.load(f"{path}.lrose_moments.npz"), moments(path)
    # LROSE leaves one term out of each mean. A term's SD equals its mean, so powers differ by about
    # 1/terms and phases by no more. The limit on the RMS difference is twice that.
    share = 2 / terms
    limits = {
        ("DBZH", "DBZ", np.inf): 10 / np.log(10) * share,
        ("ZDR", "ZDR", np.inf): 10 / np.log(10) * share,
        ("PHIDP", "PHIDP0", 360): np.degrees(share),
        ("RHOHV", "RHOHV", np.inf): share / 2,
        ("VRADH", "VEL", 50): 25 / np.pi * share,
    }
    for (name, other, period), limit in limits.items():
        difference = (ours[name][1:] - theirs[other])[:, :28]
        difference = wrapped(difference, period) if np.isfinite(period) else difference
        assert np.sqrt(np.mean(difference**2)) < limit, name
