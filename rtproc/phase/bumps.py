"""Finding bumps of backscatter phase on the rising propagation phase (Bringi et al. 1991, 4.3).

Rain makes steps and corners, which a stiff fit also misses. So a place where the phase stands
above a stiff fit counts as a bump only if a Gaussian is still needed when the shapes that rain can
make are fitted beside it.
"""

import numpy as np

from rtproc.phase.profiles import Doubles, kernel, running_mean

_WIDTHS_KM = (0.3, 0.55, 0.85, 1.3)  # standard deviations of the Gaussians tried
_REACH_KM = 6.0
_CANDIDATE_SIGMAS = 2.2
_BUMP_SIGMAS = 2.8
_LEAST_DEG = 3.0
_SHAPES = 6


@kernel
def find_bumps(
    phase: Doubles, weight: Doubles, stiff_fit: Doubles, rain_kdp: Doubles, cell_km: float
) -> Doubles:
    """The backscatter phase of each cell: a sum of Gaussians, and zero away from them."""
    size = len(phase)
    half = max(int(0.5 / cell_km + 0.5), 1)
    excess = np.empty(size)  # over the stiff fit, in standard errors
    for i in range(size):
        excess[i] = (phase[i] - stiff_fit[i]) * np.sqrt(weight[i])
    excess = running_mean(running_mean(excess, half, half + 1), half // 2, 1)
    threshold = _CANDIDATE_SIGMAS / np.sqrt(2 * half + 1) * 0.8  # the fit takes up part of it
    bumps = np.zeros(size)
    for i in range(half + 1, size - half - 1):
        if excess[i] > threshold and _is_highest(excess, i, 2 * half):
            height_deg, width_km = _test(phase, weight, bumps, rain_kdp, i, cell_km)
            if height_deg > _LEAST_DEG:
                reach = int(3.5 * width_km / cell_km)
                for j in range(max(i - reach, 0), min(i + reach + 1, size)):
                    bumps[j] += height_deg * _bell((j - i) * cell_km / width_km)
    return bumps


@kernel
def _is_highest(values: Doubles, place: int, half: int) -> bool:
    for i in range(max(place - half, 0), min(place + half + 1, len(values))):  # noqa: SIM110
        if values[i] > values[place]:
            return False
    return True


@kernel
def _bell(x: float) -> float:
    """exp(-x²/2) to within 0.02, without the cost of exp."""
    base = max(1.0 - x * x / 16.5, 0.0)
    base *= base
    base *= base
    return base * base


@kernel
def _test(
    phase: Doubles, weight: Doubles, known: Doubles, rain_kdp: Doubles, centre: int, cell_km: float
) -> tuple[float, float]:
    """Height and width of the bump that fits best at `centre`; zero if it is not significant."""
    reach = max(int(_REACH_KM / cell_km), 8)
    first, end = max(centre - reach, 0), min(centre + reach + 1, len(phase))
    shapes = np.empty(_SHAPES + 1)
    normal = np.empty((_SHAPES + 1, _SHAPES + 1))
    best_misfit, best = np.inf, (0.0, 0.0)
    for width_km in _WIDTHS_KM:
        if min(centre - first, end - 1 - centre) * cell_km < 2 * width_km:
            break  # a foot of the bump would be out of sight
        normal[:] = 0.0
        accumulated = 0.0
        for i in range(first, end):
            accumulated += rain_kdp[i] * cell_km
            if weight[i] > 0:
                x_km = (i - centre) * cell_km
                rise = min(max(x_km / (2 * width_km) + 1, 0.0), 1.0)
                shapes[0] = 1.0
                shapes[1] = x_km  # steady rain
                shapes[2] = abs(x_km)  # rain that ends here
                shapes[3] = rise * rise * (3 - 2 * rise)  # a narrow cell that ends here
                shapes[4] = accumulated  # rain that follows reflectivity
                shapes[5] = _bell(x_km / width_km)
                shapes[6] = phase[i] - known[i]
                for row in range(_SHAPES + 1):
                    weighted = weight[i] * shapes[row]
                    for column in range(row, _SHAPES + 1):
                        normal[row, column] += weighted * shapes[column]
            accumulated += rain_kdp[i] * cell_km
        # Weak priors keep the equations regular, and stop a faint echo from explaining much.
        normal[1, 1] += 1e-4
        normal[2, 2] += 1e-2
        normal[3, 3] += 1e-3
        normal[4, 4] += 0.25
        for pivot in range(_SHAPES - 1):
            for row in range(pivot + 1, _SHAPES + 1):
                ratio = normal[pivot, row] / normal[pivot, pivot]
                for column in range(row, _SHAPES + 1):
                    normal[row, column] -= ratio * normal[pivot, column]
        information, height_deg = normal[5, 5], normal[5, 6] / normal[5, 5]
        misfit = normal[6, 6] - information * height_deg**2
        if misfit < best_misfit:
            significant = height_deg * np.sqrt(information) > _BUMP_SIGMAS
            best_misfit, best = misfit, (height_deg if significant else 0.0, width_km)
    return best
