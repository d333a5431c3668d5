"""The levels at which quantiles are compared, and the ensembles that hubs make level by level."""

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.distributions.build import quantiles
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import COUNTS, Kind
from backtest.distributions.ragged import starts_of

HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
RIVALS = ("mean_of_quantiles", "median_of_quantiles")
_CELLS_AT_ONCE = 1 << 14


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
        count, first = longest.size // 2 - 1, np.cumsum(longest.size) - longest.size + 2
        row, column = np.nonzero(np.arange(width) < count[:, None])
        levels[times[row], column] = longest.values[first[row] + column]
    return levels


def bounds_of(distributions: Distributions) -> tuple[Floats, Floats]:
    """For distributions (T, K), the lower and upper bounds (T,) of a pooled forecast.

    They are those that the quantile forecasts state. Without any, the lower one is 0 if no member can be negative.
    """
    kind, stated = distributions.kind, np.full((2, *distributions.shape), np.nan)
    start = starts_of(distributions.size.ravel()).reshape(kind.shape)[kind == Kind.QUANTILES]
    stated[:, kind == Kind.QUANTILES] = distributions.values[[start, start + 1]]
    lower, upper = np.fmin.reduce(stated[0], axis=1, initial=np.nan), np.fmax.reduce(stated[1], axis=1, initial=np.nan)
    positive = np.isin(kind, (Kind.NONE, Kind.LOGNORMAL, *COUNTS)).all(axis=1)
    return np.where(np.isnan(lower), np.where(positive, 0.0, -np.inf), lower), np.fmin(upper, np.inf)


def quantile_ensembles(distributions: Distributions, members: Bools) -> Distributions:
    """Take the mean and the median of quantile forecasts, level by level.

    Parameters
    ----------
    distributions
        Forecasts (..., K). Those of other kinds are left out.
    members
        Which of them (K,) take part.

    Returns
    -------
    Distributions
        (..., 2): the mean, then the median.

    Examples
    --------
    >>> forecasts = quantiles([1, 1, 1], [0.5, 0.5, 0.5], [1.0, 2.0, 9.0])
    >>> quantile_ensembles(forecasts, np.ones(3, dtype=bool)).quantile(0.5).tolist()
    [4.0, 2.0]
    """
    flat = distributions.reshape(-1, distributions.shape[-1])
    used = (flat.kind == Kind.QUANTILES) & members
    rows = np.flatnonzero(used.any(axis=1))
    shape = (*distributions.shape[:-1], len(RIVALS))
    if not len(rows):
        return Distributions.empty(shape)
    blocks = np.array_split(rows, min(len(rows), 1 + used[rows].size // _CELLS_AT_ONCE))
    ensembles = Distributions.concatenate([_ensembles(flat[block].where(used[block])) for block in blocks])
    return ensembles.scatter(shape, rows[:, None] * len(RIVALS) + np.arange(len(RIVALS)))


def _ensembles(forecasts: Distributions) -> Distributions:
    levels, count = levels_of(forecasts), forecasts.given.sum(axis=1)
    values = np.sort(forecasts.inverse_cdf(levels[:, None]), axis=1)  # (T, K, L), with the absent last
    times = np.arange(len(count))
    median = (values[times, (count - 1) // 2] + values[times, count // 2]) / 2
    mean = np.where(values[:, 0] == values[times, count - 1], median, np.nansum(values, axis=1) / count[:, None])
    both = np.stack([mean, median], axis=1)
    given = np.broadcast_to(~np.isnan(levels)[:, None], both.shape)
    lower = np.nanmin(forecasts.apply(lambda family: family.lower), axis=1, keepdims=True)
    upper = np.nanmax(forecasts.apply(lambda family: family.upper), axis=1, keepdims=True)
    return quantiles(given.sum(axis=2), np.broadcast_to(levels[:, None], both.shape)[given], both[given], lower, upper)
