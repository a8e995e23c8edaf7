"""How many independent draws the rows of a fit are worth, given their weights, copies and autocorrelation."""

import numpy as np

from ...arrays import Flags, Floats, Ints

_MOST_INFLATION = 100.0
_MOST_WALKERS = 2048
_FEWEST_STEPS = 8
_CLEAR_CORRELATION = 0.25  # beyond the noise
_GRID_CORRELATION = -0.4  # grids and Sobol points are periodic too, but reach this between their peaks
_COLUMNS_TRIED = 8
_ROUND_DIGITS = 2
_MOST_DIGITS = 7
_CHANCE_MARGIN = 4.0


def _centred_ranks(matrix: Floats) -> list[Floats]:
    """Without sorted columns, which show nothing of the sampler."""
    unsorted = (x for x in matrix.T if np.diff(x).min(initial=0) < 0 < np.diff(x).max(initial=0))
    ranks = (np.searchsorted(np.sort(column), column) for column in unsorted)
    return [rank - rank.mean() for rank in ranks]


def chain_order(matrix: Floats) -> Ints:
    """The rows chain by chain. emcee's take turns among its walkers, so that neighbours seem independent."""
    count = len(matrix)
    positions = np.arange(count)
    ranks = np.array(_centred_ranks(matrix[:, :_COLUMNS_TRIED]))
    if not len(ranks) or count < 2 * _FEWEST_STEPS:
        return positions
    covariances = np.fft.irfft(np.abs(np.fft.rfft(ranks, 2 * count)) ** 2)
    correlations = covariances[:, : min(count // _FEWEST_STEPS, _MOST_WALKERS) + 1] / covariances[:, :1]
    walkers = 1 + correlations[:, 1:].mean(axis=0).argmax()
    is_clear = correlations[:, walkers].mean() > _CLEAR_CORRELATION + 3 / count**0.5
    if not is_clear or correlations[:, :walkers].min() < _GRID_CORRELATION:
        return positions
    return np.argsort(positions % walkers, kind="stable")


def _inflation(matrix: Floats) -> float:
    """A chain's integrated autocorrelation time, were it autoregressive."""
    correlation = np.maximum([float(x[1:] @ x[:-1] / (x @ x)) for x in _centred_ranks(matrix)] or [0.0], 0)
    inflation = np.mean((1 + correlation) / (1 - correlation + 1e-9))
    return max(1.0, float(min(inflation, _MOST_INFLATION, len(matrix) / 20)))


def _chance_of_equalling(column: Floats, stands_out: Flags, is_alone: bool) -> Floats:
    """About the probability that an independent draw is written just as each of these values is."""
    values = np.unique(column)
    spread = np.subtract(*np.quantile(values, [0.9, 0.1]))
    leading = 10.0 ** np.floor(np.log10(np.maximum(np.abs(column), 1e-290)))
    last_digit = np.zeros(len(column))
    for digits in range(_MOST_DIGITS, 0, -1):
        step = leading / 10.0 ** (digits - 1)
        is_multiple = np.abs(column / step - np.rint(column / step)) < 1e-7
        last_digit[is_multiple] = step[is_multiple]
    # A round value or a bound may hold any share of the draws.
    is_round = last_digit >= leading / 10.0 ** (_ROUND_DIGITS - 1)
    is_bound = is_alone & np.isin(column, values[[0, -1]])
    is_atom = (column == 0) | (stands_out & (is_round | is_bound))
    return np.where(is_atom, 1, np.minimum(last_digit / spread, 1))


def _originals(matrix: Floats, smooth: Flags, firsts: Ints) -> Ints:
    """For each row, the one that it is a copy of. Rows that are equal by rounding, or are discrete, are no copies."""
    counts = np.bincount(firsts)[firsts]
    if counts.max() == 1 or not smooth.any():
        return np.arange(len(matrix))
    stands_out = counts > _CHANCE_MARGIN * np.median(counts[np.unique(firsts)])
    chances = [_chance_of_equalling(column, stands_out, smooth.sum() == 1) for column in matrix.T[smooth]]
    expected = len(matrix) * np.prod(chances, axis=0)
    return np.where(counts - 1 > _CHANCE_MARGIN * expected, firsts, np.arange(len(matrix)))


def independent_rows(matrix: Floats, weights: Floats, smooth: Flags, firsts: Ints) -> tuple[float, Ints]:
    """The effective sample size, and each row's run of dependent rows. `firsts` has each row's first equal.

    Resampling and a chain's rejections both make copies, whose weights add up to p. With τ the autocorrelation time
    of the originals, a mean has the variance Σ p[i]² + (τ - 1) Σ p[i] p[i+1], in units of one draw's.
    """
    kept, inverse = np.unique(_originals(matrix, smooth, firsts), return_inverse=True)
    shares = np.bincount(inverse, weights) / weights.sum()
    inflation = _inflation(matrix[kept])
    variance = shares @ shares + (inflation - 1) * (shares @ np.roll(shares, 1))
    return float(1 / variance), inverse // max(1, round(5 * (inflation - 1)))
