"""The clutter's modes as nuisance parameters of the weather's likelihood.

They are fitted to the components, weighted by the weather's inverse covariance. That is
(I - U g U')/N, where g is each component's share of signal.
"""

from rtproc.kernels.simd import (
    Lanes,
    Scratch,
    any_lane,
    at_least,
    full,
    helper,
    inlined,
    largest,
    sqrt,
    square,
    where,
)
from rtproc.kernels.spectral.even_odd import four_dots
from rtproc.kernels.spectral.job import ROWS, Work


@inlined
def _known_score(row: int, j: int, order: Lanes, work: Work) -> Lanes:
    """That of the amounts which have been taken out of the series."""
    factor, amounts, score = work.factor, work.amounts, full(0)
    for i in range(j, largest(order)):
        score += factor[i, j] * where(order > i, amounts[row, i], 0)
    return score


@inlined
def _subtract(x: Scratch, row: int, shares: Scratch, modes: int, size: int, work: Work) -> None:
    """From a row of `x` take the whitened modes times that row of `shares`, four at a time."""
    whitened = work.whitened
    for j in range(0, modes, 4):
        a, b = shares[row, j], shares[row, j + 1] if j + 1 < modes else full(0)
        c = shares[row, j + 2] if j + 2 < modes else full(0)
        d = shares[row, j + 3] if j + 3 < modes else full(0)
        for k in range(size):
            rest = x[row, k] - a * whitened[j, k] - b * whitened[j + 1, k]
            x[row, k] = rest - c * whitened[j + 2, k] - d * whitened[j + 3, k]


@helper
def score_modes(order: Lanes, size: int, assumed: Lanes, work: Work) -> Lanes:
    """Whitens the modes, and scores the components on them. Returns the energy that they explain.

    Gram and Schmidt's way: Cholesky's is quicker, but too rough where the notch hides the weather.
    """
    basis, whitened, factor, gains = work.basis, work.whitened, work.factor, work.gains
    y, scores, modes, explained = work.components, work.scores, largest(order), full(0)
    for j in range((modes + 3) & -4):
        for k in range(size):
            whitened[j, k] = basis[j, k]
    for j in range(modes):
        for k in range(size):
            gains[1, k] = whitened[j, k] * (gains[0, k] - 1)
        for i in range(0, j + 1, 4):
            products = four_dots(gains, 1, whitened, i, size)
            factor[j, i], factor[j, i + 1], factor[j, i + 2], factor[j, i + 3] = products
        pivot = 1 + factor[j, j]
        for i in range(j):
            pivot -= square(factor[j, i])
        pivot = at_least(pivot, 2e-6)
        factor[j, j], work.excess[1, j] = sqrt(pivot), where(order > j, pivot / assumed, 0)
        _subtract(whitened, j, factor, j, size, work)
        inverse = 1 / factor[j, j]
        for k in range(size):
            whitened[j, k] *= inverse
            gains[1, k] = whitened[j, k] * (gains[0, k] - 1)
        for row in range(0, len(y), ROWS):
            a, b, c, d = four_dots(gains, 1, y, row, size)
            scores[row, j], scores[row + 1, j], scores[row + 2, j], scores[row + 3, j] = a, b, c, d
            explained += a * a + b * b + c * c + d * d
    for j in range(modes):
        squares = full(0)
        for row in range(len(y)):
            squares += square(scores[row, j] + _known_score(row, j, order, work))
        work.excess[0, j] = squares * (ROWS / len(y)) / assumed
    return explained


@inlined
def regress(scored: Lanes, order: Lanes, size: int, work: Work) -> Lanes:
    """After `score_modes`: make the components the residuals of a fit of the first `order` modes.

    The other whitened modes become zero. Returns the energy that comes back with them, in units of
    the assumed noise and for one segment.
    """
    y, scores, modes, back = work.components, work.scores, largest(scored), full(0)
    for j in range(modes):
        for row in range(len(y) if any_lane((order <= j) & (scored > j)) else 0):
            scores[row, j] = where(order > j, scores[row, j], -_known_score(row, j, scored, work))
    for row in range(len(y)):
        _subtract(y, row, scores, modes, size, work)
    for j in range(modes):
        back += where(order > j, 0, work.excess[0, j])
        for k in range(size if any_lane((order <= j) & (scored > j)) else 0):
            work.whitened[j, k] = where(order > j, work.whitened[j, k], 0)
    return back
