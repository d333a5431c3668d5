"""Tests whether gains in score can be told from luck. Works on arrays of R rows by n times."""

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats

LEVEL = 0.05
RESAMPLES = 1000
SEED = 0
MIN_TIMES = 8
MAX_FOR_PAIRS = 40
NEGLIGIBLE = 1e-9  # scores closer than this differ by rounding alone

_ROWS_AT_ONCE = 1000
_FINEST_LEVEL = 2 / RESAMPLES


def enough_times(n: int, horizon: int) -> bool:
    """Whether a variance can be estimated at all."""
    return n >= max(MIN_TIMES, 3 * horizon)


def reliable(n: int, horizon: int) -> bool:
    """Whether the tests keep close to their level. `benchmarks/calibration.py` measures this."""
    return n >= max(100, 50 * horizon)


def window(n: int, horizon: int) -> int:
    """The length of a bootstrap block, and one more than the lags in the variance.

    Forecasts overlap for `horizon` times. Bartlett's weights fade, so the window must be some way longer than that; and
    it grows with n because a pool's lead persists even at horizon 1.
    """
    return max(1, min(max(math.isqrt(n), 3 * horizon - 2), n // 2))


def diebold_mariano(gains: Floats, horizon: int) -> tuple[Floats, Floats]:
    """Each row's statistic and two-sided p-value for a mean gain of zero.

    The variance is Newey and West's. Harvey, Leybourne and Newbold's correction is made for the whole window.

    >>> gains = np.random.default_rng(1).normal(0.5, 1, (1, 100))
    >>> bool(diebold_mariano(gains, horizon=1)[1][0] < 0.01)
    True
    """
    from scipy.special import stdtr

    n = gains.shape[1]
    statistic = _t_ratio(gains, window(n, horizon)) * _correction(n, window(n, horizon))
    return statistic, 2 * stdtr(n - 1, -np.abs(statistic))


def far_tail(gains: Floats, horizon: int) -> Floats:
    """P-values that also hold far out in the tail, where an adjustment for many pools looks.

    The usual reference, Student's t on n - 1 degrees of freedom, is too thin there, because the variance rests on only
    about 1.5 n / window independent terms. Never less than the Diebold-Mariano p-value.
    """
    from scipy.special import stdtr

    n = gains.shape[1]
    statistic, p_value = diebold_mariano(gains, horizon)
    freedom, shrink = _variance_law(n, horizon)
    ratio = np.abs(statistic) / _correction(n, window(n, horizon))
    return np.asarray(np.maximum(p_value, 2 * stdtr(freedom, -ratio * shrink)))


def holm(p_values: Floats) -> Floats:
    """Holm's adjustment, which holds however the rows are correlated. A NaN counts as a test that was tried.

    >>> holm(np.array([0.01, 0.04, 0.03])).round(2).tolist()
    [0.03, 0.06, 0.06]
    """
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def interval(gains: Floats, horizon: int) -> tuple[Floats, Floats]:
    """The 95% circular block bootstrap interval of each row's total, widened for the small sample as the test is."""
    from scipy.special import ndtri, stdtrit

    n = gains.shape[1]
    block = window(n, horizon)
    widen = stdtrit(n - 1, 1 - LEVEL / 2) / ndtri(1 - LEVEL / 2) / _correction(n, block)
    tail = round(RESAMPLES * LEVEL / 2)
    bounds = np.empty((len(gains), 2))
    for first in range(0, len(gains), _ROWS_AT_ONCE):
        rows = gains[first : first + _ROWS_AT_ONCE]
        errors = (rows - rows.mean(axis=1, keepdims=True)) @ _draws(n, block).T
        bounds[first : first + _ROWS_AT_ONCE] = np.sort(errors, axis=1)[:, [tail - 1, -tail]]
    total = gains.sum(axis=1)
    return total + widen * bounds[:, 0], total + widen * bounds[:, 1]


def confidence_set(scores: Floats, horizon: int) -> Bools:
    """Which rows are in the 95% model confidence set of Hansen, Lunde and Nason.

    arch's range statistic compares every pair, so one erratic row cannot hide the others' differences. Its memory grows
    with the square of the rows, so past `MAX_FOR_PAIRS` each row is compared with the mean of all instead.

    Rows with the same scores enter once and share their fate. A row with a score of -inf is out, unless all are, and
    then none can be excluded.
    """
    finite = np.isfinite(scores).all(axis=1)
    if not finite.any():
        return np.ones(len(scores), bool)
    # Less the first row, so that the rounding is of differences and a constant added at one time changes nothing.
    distinct, copy_of = _distinct(scores[finite] - scores[finite][0])
    members = np.zeros(len(scores), bool)
    members[finite] = _survivors(distinct, horizon)[copy_of] if len(distinct) > 1 else True
    return members


def _survivors(scores: Floats, horizon: int) -> Bools:
    from arch.bootstrap import MCS

    rows, n = scores.shape
    by_pairs = rows <= MAX_FOR_PAIRS
    comparisons = rows * (rows - 1) if by_pairs else rows
    method: Any = "R" if by_pairs else "max"  # every version of arch takes the capital, though some type it as "r"
    test = MCS(-scores.T, LEVEL, RESAMPLES, window(n, horizon), method, "circular", seed=SEED)
    with warnings.catch_warnings():
        # A lead that is the same at every time has no variance; arch warns, and rightly drops the loser.
        warnings.simplefilter("ignore", RuntimeWarning)
        test.compute()
    level = _strict_level(n, horizon, comparisons)
    inside: Bools = test.pvalues["Pvalue"].sort_index().to_numpy() >= max(level, 0.5 / RESAMPLES)
    if level < _FINEST_LEVEL:
        # The resamples do not reach that far into the tail, so an exclusion must also pass Bonferroni's bound.
        rivals = scores if by_pairs else scores[inside].mean(axis=0, keepdims=True)
        for row in np.flatnonzero(~inside):
            leads = rivals - scores[row]
            leads = leads[leads.sum(axis=1) > 0]
            inside[row] = not (far_tail(leads, horizon) / 2 < LEVEL / comparisons).any()
    return inside


def _distinct(rows: Floats) -> tuple[Floats, list[int]]:
    """The rows that differ by more than rounding, and for each row the place of its like among them."""
    places: dict[bytes, int] = {}
    copy_of = [places.setdefault(row.tobytes(), len(places)) for row in np.round(rows, 9) + 0.0]  # + 0.0 drops -0
    return rows[np.unique(copy_of, return_index=True)[1]], copy_of


def _strict_level(n: int, horizon: int, comparisons: int) -> float:
    """The level at which to cut arch's p-values, which treat each estimated variance as known."""
    from scipy.special import ndtr, stdtrit

    freedom, shrink = _variance_law(n, horizon)
    return float(comparisons * ndtr(stdtrit(freedom, LEVEL / comparisons) / shrink))


def _t_ratio(gains: Floats, window: int) -> Floats:
    n = gains.shape[1]
    mean = gains.mean(axis=1)
    # With Bartlett's weights, the weighted autocovariances add up to the squares of the moving sums.
    sums = np.pad(gains - mean[:, None], ((0, 0), (window, window))).cumsum(axis=1)
    variance = np.square(sums[:, window:] - sums[:, :-window]).sum(axis=1) / (window * n)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(mean / np.sqrt(variance / n))


def _correction(n: int, window: int) -> float:
    return math.sqrt((n + 1 - 2 * window + window * (window - 1) / n) / n)


def _variance_law(n: int, horizon: int) -> tuple[float, float]:
    """The degrees of freedom of the estimated variance, and the factor by which its root falls short on average."""
    share = window(n, horizon) / n
    lost_to_mean = share - share**2 / 3
    # Autocorrelations that fall in a line to 0 at the horizon, as overlap gives, lose this much to Bartlett's weights.
    lost_to_weights = (horizon**2 - 1) / (3 * horizon * window(n, horizon))
    return min(n - 1, 1.5 / share), math.sqrt((1 - lost_to_mean) * (1 - lost_to_weights))


@lru_cache(maxsize=2)
def _draws(n: int, block: int) -> Floats:
    """How often each resample draws each time, (RESAMPLES, n). Every row and target is resampled alike."""
    random = np.random.default_rng(SEED)
    counts = np.empty((RESAMPLES, n))
    for resample, starts in enumerate(random.integers(n, size=(RESAMPLES, -(-n // block), 1))):
        counts[resample] = np.bincount((starts + np.arange(block)).ravel()[:n] % n, minlength=n)
    return counts
