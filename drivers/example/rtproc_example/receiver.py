"""The imaginary receiver: its messages, and a stand-in that records a few seconds of them.

    python -m rtproc_example.receiver recording.exiq

Files and TCP connections hold the same bytes: MAGIC, then messages, each after its one-byte tag.
The digitiser sends pulses in batches. The pedestal sends its angles 20 times a second, late.
"""

import struct
import sys
from collections.abc import Iterator

import numpy as np

MAGIC = b"EXAMPLE-IQ 1\n"
PULSES_TAG, ANGLES_TAG = b"P", b"A"
# The first pulse's counter and time, the PRT, and the counts of pulses and gates. Then come int16
# samples as [pulse][H, V][gate][I, Q].
PULSES = struct.Struct("<qqIHH")
ANGLES = struct.Struct("<qff")  # time, azimuth, elevation

WAVELENGTH_M = 0.053
GATE_SPACING_M = 125.0
ROOT_MILLIWATTS_PER_COUNT = 1e-5
NOISE_DBM = -77.0
BASE_DBZ = -40.0


def messages(seconds: float = 2.0) -> Iterator[bytes]:
    """A target that recedes at 5 m/s, while the antenna turns through north at 16°/s."""
    start_ns, prt_ns, batch, gates = 1_750_000_000 * 10**9, 10**6, 25, 40
    random = np.random.default_rng(1)

    def angles(pulse: int) -> bytes:
        azimuth_deg = (350 + 16 * pulse * prt_ns / 1e9) % 360
        return ANGLES_TAG + ANGLES.pack(start_ns + pulse * prt_ns, azimuth_deg, 1.5)

    yield MAGIC
    for first in range(0, round(seconds * 1e9 / prt_ns), batch):
        range_m = 5.0 * (first + np.arange(batch)) * prt_ns / 1e9
        echo = 1000 * np.exp(-4j * np.pi * range_m / WAVELENGTH_M)
        samples = random.normal(0, 10, (batch, 2, gates, 2))
        samples[:, :, :10] += np.stack([echo.real, echo.imag], axis=-1)[:, None, None]
        header = PULSES.pack(first, start_ns + first * prt_ns, prt_ns, batch, gates)
        yield PULSES_TAG + header + samples.round().astype("<i2").tobytes()
        if first % (2 * batch) == 0:
            yield angles(first)
    yield angles(first + batch)


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        file.writelines(messages())
