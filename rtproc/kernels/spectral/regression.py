"""The clutter's modes as nuisance parameters of the weather's likelihood."""

from rtproc.kernels.simd import (
    Lanes,
    Scratch,
    at_least,
    full,
    helper,
    largest,
    sqrt,
    square,
    where,
)
from rtproc.kernels.spectral.even_odd import four_dots
from rtproc.kernels.spectral.job import ROWS, Work


@helper
def _subtract(x: Scratch, row: int, shares: Scratch, modes: int, size: int, work: Work) -> None:
    """From a row of `x`, the whitened modes times that row of `shares`, four modes at a time."""
    whitened = work.whitened
    for j in range(0, modes, 4):
        a, b, c, d = shares[row, j], shares[row, j + 1], shares[row, j + 2], shares[row, j + 3]
        for k in range(size):
            rest = x[row, k] - a * whitened[j, k] - b * whitened[j + 1, k]
            x[row, k] = rest - c * whitened[j + 2, k] - d * whitened[j + 3, k]


@helper
def regress(order: Lanes, size: int, assumed: Lanes, work: Work) -> Lanes:
    """Fit the clutter's modes to the components, weighted by the weather's inverse covariance.

    That is (I - U g U')/N, where g is each component's share of signal. The components become
    residuals. Returns the energy that the modes explain.
    """
    basis, whitened, factor, gains = work.basis, work.whitened, work.factor, work.gains
    y, scores, modes, explained = work.components, work.scores, largest(order), full(0)
    for j in range((modes + 3) & -4):
        for k in range(size):
            whitened[j, k] = basis[j, k]
        for row in range(len(y)):
            scores[row, j] = full(0)
    for j in range(modes):
        for k in range(size):
            gains[1, k] = basis[j, k] * (gains[0, k] - 1)
        pivot = full(1)
        for first in range(0, j + 1, 4):
            products = four_dots(gains, 1, whitened, first, size)
            for i in range(4):
                factor[j, first + i] = products[i] if first + i < j else full(0)
                pivot += products[i] if first + i == j else -square(factor[j, first + i])
        _subtract(whitened, j, factor, j, size, work)
        pivot = at_least(pivot, 2e-6)
        factor[j, j], work.excess[1, j] = sqrt(pivot), pivot / assumed
        inverse = 1 / factor[j, j]
        for k in range(size):
            whitened[j, k] *= inverse
            gains[1, k] = whitened[j, k] * (gains[0, k] - 1)
        for row in range(0, len(y), ROWS):
            a, b, c, d = four_dots(gains, 1, y, row, size)
            scores[row, j], scores[row + 1, j], scores[row + 2, j], scores[row + 3, j] = a, b, c, d
            explained += a * a + b * b + c * c + d * d
    for row in range(len(y)):
        _subtract(y, row, scores, modes, size, work)
    for j in range(modes):
        squares = full(0)
        for row in range(len(y)):
            score = scores[row, j]
            for i in range(j, modes):
                score += factor[i, j] * where(order > i, work.amounts[row, i], 0)
            squares += score * score
        work.excess[0, j] = squares * (ROWS / len(y)) / assumed
    return explained
