"""The beta transform of a pooled CDF (Ranjan and Gneiting 2010), which recalibrates a mixture.

A transform is three numbers (a, b, share), along the last axis of an array. It turns a CDF F into
(1 − share) F + share × Beta(F; a, b). With a = b above 1 it narrows the forecast, and with a > b it moves it up. NaN
or a share of 0 changes nothing. A share below 1 keeps some of the original tails, which bounds the loss on an outlier.
"""

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Floats
from backtest.distributions import Distributions, Kind
from backtest.distributions.log_score import outcome_bins

_EDGE = 1e-12  # a PIT nearer than this to 0 or 1 has lost its digits
_NARROW = 1e-6  # of the distance to the nearer end; across so small a step the beta density is constant


def _unpacked(beta: ArrayLike, ndim: int) -> tuple[Floats, Floats, Floats]:
    """a, b and share, lined up with the leading axes of an argument that has `ndim` axes."""
    given = np.asarray(beta, dtype=np.float64)
    given = np.where(np.isnan(given).any(axis=-1, keepdims=True), (1.0, 1.0, 0.0), given)
    shape = given.shape[:-1] + (1,) * (ndim - given.ndim + 1)
    return given[..., 0].reshape(shape), given[..., 1].reshape(shape), given[..., 2].reshape(shape)


def beta_cdf(beta: ArrayLike, cdf: ArrayLike) -> Floats:
    """Recalibrate values of a CDF, whose leading axes are those of the transforms (..., 3)."""
    from scipy.special import betainc

    level = np.clip(np.asarray(cdf, dtype=np.float64), 0, 1)
    a, b, share = _unpacked(beta, level.ndim)
    return np.asarray(level + share * (betainc(a, b, level) - level))


def beta_quantile(beta: ArrayLike, level: ArrayLike) -> Floats:
    """The inverse of `beta_cdf`: the levels of the original forecast that become the given levels."""
    from scipy.special import betainc, betaincinv

    wanted = np.asarray(level, dtype=np.float64)
    a, b, share = _unpacked(beta, wanted.ndim)
    pure = betaincinv(a, b, wanted)
    # A mixture's quantile lies between its parts'.
    low = np.minimum(pure, wanted)
    high = np.maximum(pure, wanted)
    for _ in range(44):
        middle = (low + high) / 2
        short = middle + share * (betainc(a, b, middle) - middle) < wanted
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    return np.where(share == 0, wanted, high)


def beta_log_gain(beta: ArrayLike, pit_below: ArrayLike, pit: ArrayLike) -> Floats:
    """What recalibration adds to a log score, given the pooled CDF at both edges of the outcome's bin.

    For a density they are equal, or `pit_below` is NaN. Where `pit` is NaN the gain is 0.
    """
    from scipy.special import betainc, betaln

    high = np.clip(np.asarray(pit, dtype=np.float64), _EDGE, 1 - _EDGE)
    low = np.fmin(np.clip(np.asarray(pit_below, dtype=np.float64), _EDGE, 1 - _EDGE), high)
    a, b, share = _unpacked(beta, high.ndim)
    upper = low + high > 1  # mirrored, so that small tail probabilities keep their digits
    a, b = np.where(upper, b, a), np.where(upper, a, b)
    low, high = np.where(upper, 1 - high, low), np.where(upper, 1 - low, high)
    middle = (low + high) / 2
    wide = high - low > _NARROW * high
    ratio = np.exp((a - 1) * np.log(middle) + (b - 1) * np.log1p(-middle) - betaln(a, b))
    if wide.any():
        ratio = np.where(wide, (betainc(a, b, high) - betainc(a, b, low)) / np.where(wide, high - low, 1.0), ratio)
    return np.where(np.isnan(high), 0.0, np.log1p(share * (ratio - 1)))


def pit_interval(distributions: Distributions, outcome: Floats, resolution: Floats) -> tuple[Floats, Floats]:
    """Each expert's CDF (T, K) at both edges of the bin that its log score is of; NaN for one without a CDF."""
    numeric = distributions.where(~np.isin(distributions.kind, (Kind.POINT, Kind.CATEGORIES)))
    centre, width = outcome_bins(numeric, outcome, resolution)
    edges = centre[:, None, None] + np.nan_to_num(width)[:, None, None] * np.array([-0.5, 0.5])
    found = numeric.apply(lambda family, at: family.below(at), edges)
    return found[..., 0], found[..., 1]
