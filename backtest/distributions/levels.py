"""The levels at which quantiles are compared, and the bounds of a pooled forecast."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import COUNTS, Kind
from backtest.distributions.ragged import starts_of

HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
RIVALS = ("mean_of_quantiles", "median_of_quantiles")


def levels_of(distributions: Distributions) -> Floats:
    """For distributions (T, K), the levels (T, L) of each time's longest quantile forecast, padded with NaN.

    A time without a quantile forecast gets `HUB_LEVELS`.
    """
    size = np.where(distributions.kind == Kind.QUANTILES, distributions.size, 0)
    has = np.asarray(size.any(axis=1))
    width = max(int(size.max(initial=0)) // 2 - 1, 0 if len(has) and has.all() else len(HUB_LEVELS))
    levels = np.full((len(size), width), np.nan)
    if not has.all():
        levels[~has, : len(HUB_LEVELS)] = HUB_LEVELS
    if has.any():
        times = np.flatnonzero(has)
        longest = distributions[times, size[times].argmax(axis=1)]
        count = longest.size // 2 - 1
        first = np.cumsum(longest.size) - longest.size + 2
        row, column = np.nonzero(np.arange(width) < count[:, None])
        levels[times[row], column] = longest.values[first[row] + column]
    return levels


def bounds_of(distributions: Distributions) -> tuple[Floats, Floats]:
    """For distributions (T, K), the lower and upper bounds (T,) of a pooled forecast.

    They are those that the quantile forecasts state. Without any, the lower one is 0 if no member can be negative.
    """
    kind = distributions.kind
    stated = np.full((2, *distributions.shape), np.nan)
    start = starts_of(distributions.size.ravel()).reshape(kind.shape)[kind == Kind.QUANTILES]
    stated[:, kind == Kind.QUANTILES] = distributions.values[[start, start + 1]]
    lower = np.fmin.reduce(stated[0], axis=1, initial=np.nan)
    upper = np.fmax.reduce(stated[1], axis=1, initial=np.nan)
    positive = np.isin(kind, (Kind.NONE, Kind.LOGNORMAL, *COUNTS)).all(axis=1)
    return np.where(np.isnan(lower), np.where(positive, 0.0, -np.inf), lower), np.fmin(upper, np.inf)
