"""The plan view of the simulated weather. `scene` gives it height and radar variables.

Maps are `[across, along]` the squall line, which repeats along its length. Across rises the way
the line advances. The radar starts at 0, 0.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

CELL_KM = 0.3
REAR_KM = -102.0
NO_ECHO_DBZ = -40.0
_SHAPE = (512, 768)

# The layers of the maps: reflectivities are those of Rayleigh scattering, near the ground.
RAIN_DBZ, CONVECTIVE_SHARE, CONCENTRATION_DB, HAIL_DBZ, ACROSS_M_S, ALONG_M_S = range(6)

# Across km, along km, dBZ and radius km of more cores. The first four lie in a row as the radar
# sees them, which puts a steep gradient of ΦDP behind them. The rest are showers ahead of the line.
_CORES = (
    (-25.5, 21, 51, 1.9), (-29, 24, 53, 1.9), (-32.5, 27, 54, 1.8), (-36, 30, 53, 1.7),
    (17, -31, 52, 2.4), (25, -39, 46, 2.0), (33, 14, 50, 2.2), (38, 20, 42, 1.7),
    (17, 47, 45, 1.9), (42, -16, 38, 1.6), (14, -58, 41, 1.8), (30, 41, 33, 1.4),
)  # fmt: skip


@functools.lru_cache(maxsize=2)
def storm_maps(scene: str, hail: bool) -> NDArray[np.float32]:
    """`[across, along, layer]`."""
    if scene == "squall-line":
        return _squall_line(hail)
    maps = np.zeros((2, 2, 6), np.float32)
    maps[..., RAIN_DBZ] = 30.0 if scene == "stratiform" else NO_ECHO_DBZ
    maps[..., HAIL_DBZ] = NO_ECHO_DBZ
    return maps


def _squall_line(hail: bool) -> NDArray[np.float32]:
    """A row of cores behind a sharp front, a trough, then trailing stratiform rain."""
    random = np.random.default_rng(1991)
    length_km = _SHAPE[1] * CELL_KM
    across = REAR_KM + CELL_KM * np.arange(_SHAPE[0], dtype=np.float32)[:, None]
    along = (CELL_KM * np.arange(_SHAPE[1], dtype=np.float32) + length_km / 2) % length_km
    along -= length_km / 2
    fine, broad = _texture(random, 1.5, 12), _texture(random, 5, 50)
    warp_across, warp_along = _texture(random, 3, 15), _texture(random, 3, 15)

    def front_km(along_km: Any) -> Any:
        turn = 2 * np.pi * along_km / length_km
        return -22 + 6 * np.cos(turn + 0.5) + 3 * np.cos(3 * turn + 0.9)

    ahead = across - front_km(along) + 0.6 * warp_across
    behind = np.maximum(-3 - ahead, 0)
    ridge_dbz = 43 + 2 * broad - 14 * _rounded(np.maximum(ahead + 3, 0)) - 3 * _rounded(behind)
    convective = _linear(ridge_dbz)
    hailstones = np.zeros(_SHAPE, np.float32)
    places_km = np.linspace(-0.5, 0.5, 26, endpoint=False) * length_km + random.uniform(
        -3.5, 3.5, 26
    )
    cores = [
        (front_km(km) - random.uniform(2, 7), km, random.uniform(45, 54), random.uniform(1.8, 3.2))
        for km in places_km
    ]
    for across_km, along_km, dbz, radius_km in (*cores, *_CORES):
        offset_km = (along - float(along_km) + length_km / 2) % length_km - length_km / 2
        rows = np.flatnonzero(np.abs(across[:, 0] - across_km) < 5 * radius_km)
        near = np.ix_(rows, np.flatnonzero(np.abs(offset_km) < 6 * radius_km))
        radii = np.hypot(
            across[rows] - across_km + 0.6 * warp_across[near],
            0.8 * (offset_km[near[1]] + 0.6 * warp_along[near]),
        )
        convective[near] += _linear(dbz - 26 * _rounded(radii / radius_km))
        if hail and dbz > 53:
            hailstones[near] += _linear(dbz + 8 - 26 * _rounded(1.8 * radii / radius_km))

    rear = np.maximum(-48 - ahead + 3 * broad, 0)
    stratiform_dbz = 23 + 10 * np.exp(-(((ahead + 34) / 13) ** 2)) + 2 * broad
    stratiform = _linear(stratiform_dbz - 14 * np.maximum(ahead + 4, 0) - 0.14 * rear**2)
    share = convective / (convective + stratiform + _linear(NO_ECHO_DBZ))
    outflow = 0.5 - 0.5 * np.tanh(ahead / 1.5)

    maps = np.empty((*_SHAPE, 6), np.float32)
    maps[..., RAIN_DBZ] = 10 * np.log10(convective + stratiform) + (1.3 + 0.7 * share) * fine
    maps[..., CONVECTIVE_SHARE] = share
    # Size sorting leaves few but large drops at the front.
    maps[..., CONCENTRATION_DB] = warp_along - 2 * (1 - share) - 4 * np.exp(-((ahead / 2) ** 2))
    maps[..., HAIL_DBZ] = 10 * np.log10(hailstones + _linear(NO_ECHO_DBZ - 1))
    maps[..., ACROSS_M_S] = -7 + outflow * (7 + 7 * np.exp(-behind / 14)) + 1.5 * share * warp_along
    maps[..., ALONG_M_S] = broad + 1.5 * share * warp_across
    maps[[0, -1], :, RAIN_DBZ] = NO_ECHO_DBZ
    return maps


def _texture(random: np.random.Generator, smallest_km: float, largest_km: float) -> NDArray[Any]:
    """A random map of variance 1, with a turbulent spectrum between two wavelengths."""
    per_km = np.hypot(
        np.fft.fftfreq(_SHAPE[0], CELL_KM).astype(np.float32)[:, None],
        np.fft.rfftfreq(_SHAPE[1], CELL_KM).astype(np.float32),
    )
    amplitude = (1 + (per_km * largest_km) ** 2) ** (-2 / 3) / (1 + (per_km * smallest_km) ** 4)
    phase = 2 * np.pi * random.random(per_km.shape, np.float32)
    texture = np.fft.irfft2(amplitude * (np.cos(phase) + 1j * np.sin(phase)), _SHAPE)
    return texture / texture.std()


def _rounded(distance: Any) -> Any:
    """Like the distance itself, but smooth at 0."""
    return np.sqrt(1 + distance**2) - 1


def _linear(dbz: Any) -> Any:
    return np.exp(np.maximum(np.float32(dbz), -100) * np.float32(np.log(10) / 10))
