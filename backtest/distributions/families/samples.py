"""Distributions given by draws."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from backtest.core.arrays import Bools, Floats
from backtest.distributions.families.family import SLACK, Family, interleave, normal_pdf, steps
from backtest.distributions.families.quantiles import Quantiles
from backtest.distributions.ragged import count_below, pick

_KNOTS = 500  # a curve has a step at every draw, up to this many
# The few draws in a tail give a noisy slope. It counts only when it is this much steeper than the body's.
_HEAVY = 1.4


class Samples(Family):
    """Sorted draws. They stand for themselves, except in the log score, which needs a smooth stand-in."""

    def __init__(self, numbers: Floats) -> None:
        self.draws = numbers
        self.count = numbers.shape[1]

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(count_below(self.draws, x, inclusive=True) / self.count)

    def below(self, x: Floats) -> Floats:
        return np.asarray(count_below(self.draws, x, inclusive=False) / self.count)

    def quantile(self, level: Floats) -> Floats:
        return pick(self.draws, np.ceil(level * self.count * SLACK).astype(np.int64) - 1)

    def crps(self, y: Floats) -> Floats:
        """With sorted draws, the mean distance between two of them is one weighted sum."""
        centred = self.draws - self.mean()
        spread = centred @ (2 * np.arange(self.count) + 1 - self.count) / self.count**2
        return np.stack([abs(self.draws - at[:, None]).mean(axis=1) - spread for at in y.T], axis=1)

    def mean(self) -> Floats:
        return np.asarray(self.draws.mean(axis=1, keepdims=True))

    def variance(self) -> Floats:
        return np.asarray(self.draws.var(axis=1, keepdims=True))

    def curve(self) -> tuple[Floats, Floats]:
        if self.count <= _KNOTS:
            return steps(self, self.draws)
        share = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2  # densest in the tails, where draws lie far apart
        return steps(self, self.draws[:, np.unique(np.rint(share * (self.count - 1)).astype(np.int64))])

    def has_mass(self, x: Floats) -> Bools:
        return self._smooth.has_mass(x)

    def log_density(self, x: Floats) -> Floats:
        return self._smooth.log_density(x)

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        return self._smooth.log_mass(x, width)

    @cached_property
    def _smooth(self) -> Quantiles:
        """The distribution through about ∛S of the draws' quantiles, each with the mass of the draws tied to it.

        A kernel estimate would smear ties and skew, and its tails would fall off at the rate of its bandwidth.
        """
        outer = max(int(np.sqrt(self.count) / 2) - 1, 0)
        reach = -ndtri((outer + 0.5) / self.count)
        ranks = ndtr(np.linspace(-reach, reach, int(np.ceil(self.count ** (1 / 3))) + 1)) * self.count
        knots = self.draws[:, np.unique(ranks.astype(np.int64))]
        half = 0.5 / self.count
        x = interleave(knots, knots)
        levels = interleave(self.below(knots) + half, self.cdf(knots) - half)
        levels = np.sort(levels)  # knots that are tied repeat their pair of levels
        first = ndtri(levels[:, :1])
        last = ndtri(levels[:, -1:])
        left = x[:, :1] - _tail_slope(-self.draws[:, ::-1], -x[:, :1], -first)
        right = x[:, -1:] + _tail_slope(self.draws, x[:, -1:], last)
        bounds = np.broadcast_to([-np.inf, np.inf], (len(x), 2))
        return Quantiles(np.hstack([bounds, ndtr(first - 1), levels, ndtr(last + 1), left, x, right]))


def _tail_slope(draws: Floats, knot: Floats, z: Floats) -> Floats:
    """The standard deviation of the normal tail above a knot at probit z: from the quartile, or the mean excess."""
    count = draws.shape[1]
    quartile = max(3 * count // 4 - 1, 0)
    body = (knot - draws[:, [quartile]]) / (z - ndtri((quartile + 0.5) / count))
    excess = np.maximum(draws[:, quartile:] - knot, 0)
    mean_excess = excess.sum(axis=1, keepdims=True) / (excess > 0).sum(axis=1, keepdims=True)
    return np.asarray(np.fmax(np.fmax(body, mean_excess / (normal_pdf(z) / ndtr(-z) - z) / _HEAVY), 0))
