"""TsArchive and RadarKit files, through the whole chain, against their own processors' moments."""

from rtproc.model.settings.load import make_settings
from rtproc.pipeline.arrays import process_blocks
from rtproc.pipeline.sources import read_inputs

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
