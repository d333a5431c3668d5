"""Poisson and negative binomial distributions."""

from abc import abstractmethod

import numpy as np
from scipy.special import betainc, betaincc, betaln, gammainc, gammaincc, gammaln, xlogy

from backtest.core.arrays import Bools, Floats
from backtest.distributions.families.family import SLACK, Family, least_integer, log_between, steps

_KNOTS = 400  # a curve has a step at every count, up to this many
_STEP = 0.2
_NODES = np.arange(-45, 30, _STEP)


class Count(Family):
    """A distribution on 0, 1, 2, ... with mean `rate`."""

    rate: Floats

    @abstractmethod
    def _log_pmf(self, k: Floats) -> Floats:
        """log P(X = k), for a whole k ≥ 0."""

    @abstractmethod
    def _under(self, k: Floats) -> Floats:
        """P(X < k), for a whole k ≥ 1."""

    @abstractmethod
    def _from(self, k: Floats) -> Floats:
        """P(X ≥ k), for a whole k ≥ 1."""

    @abstractmethod
    def _share_of_mean(self, k: Floats) -> Floats:
        """E[X; X ≤ k] / E[X], for a whole k ≥ 1."""

    @abstractmethod
    def _log_power(self, sine_squared: Floats) -> Floats:
        """log |φ(t)|² of the characteristic function φ, given sin²(t / 2)."""

    def below(self, x: Floats) -> Floats:
        return np.where(x > 0, np.where(x == np.inf, 1, self._under(np.ceil(x))), 0.0)

    def cdf(self, x: Floats) -> Floats:
        return self.below(np.floor(x) + 1)

    def has_mass(self, x: Floats) -> Bools:
        return np.asarray((x >= 0) & (x == np.floor(x)))

    def log_density(self, x: Floats) -> Floats:
        return np.full(x.shape, -np.inf)

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        first = np.maximum(np.ceil(x - width / 2), 0)
        stop = np.ceil(x + width / 2)
        mass = self._log_pmf(first)
        several = stop - first > 1
        if several.any():
            left, right = ((np.log(self.below(k)), np.log(np.where(k > 0, self._from(k), 1))) for k in (first, stop))
            # The count at either end stands in where the tails underflow.
            mass = np.where(several, np.fmax(log_between(left, right), np.fmax(mass, self._log_pmf(stop - 1))), mass)
        return np.where(stop > first, mass, -np.inf)

    def quantile(self, level: Floats) -> Floats:
        bound = np.fmin(self.rate + np.sqrt(self.variance() / (1 - level)) + 1, 2.0**53)  # Chebyshev's inequality
        high = bound.astype(np.int64)
        found = least_integer(
            lambda k: self._under(k.astype(np.float64) + 1) >= level * SLACK, np.zeros_like(high), high
        )
        return np.where((level == 1) & (self.rate > 0), np.inf, found)

    def crps(self, y: Floats) -> Floats:
        """E|X − y| − E|X − X′| / 2.

        The second is ∫ (1 − |φ(t)|²) / (1 − cos t) dt / π over (0, π). With tan(t / 2) = eᵘ the trapezoid rule is
        good to ten digits, also for sizes at which the hypergeometric closed form overflows.
        """
        heights = -np.expm1(self._log_power(1 / (1 + np.exp(-2 * _NODES))))
        spread = (heights @ np.exp(-_NODES))[:, None] * _STEP / np.pi
        share = np.where(y >= 1, self._share_of_mean(np.floor(y)), 0)
        return np.asarray(y * (2 * self.cdf(y) - 1) + self.rate * (1 - 2 * share) - spread / 2)

    def mean(self) -> Floats:
        return self.rate

    def curve(self) -> tuple[Floats, Floats]:
        low, high = np.hsplit(self.quantile(np.array([[1e-9, 1 - 1e-9]])), 2)
        place = np.arange(min(_KNOTS, int((high - low).max()) + 1))
        skipped = np.rint(np.maximum(high - low + 1 - _KNOTS, 0) * (place / (_KNOTS - 1)) ** 3)
        return steps(self, np.minimum(low + place + skipped, high))


class Poisson(Count):
    """The mean."""

    def __init__(self, numbers: Floats) -> None:
        self.rate = numbers

    def _log_pmf(self, k: Floats) -> Floats:
        return np.asarray(xlogy(k, self.rate) - gammaln(k + 1) - self.rate)

    def _under(self, k: Floats) -> Floats:
        return np.asarray(gammaincc(k, self.rate))

    def _from(self, k: Floats) -> Floats:
        return np.asarray(gammainc(k, self.rate))

    def _share_of_mean(self, k: Floats) -> Floats:
        return self._under(k)

    def _log_power(self, sine_squared: Floats) -> Floats:
        return -4 * self.rate * sine_squared

    def variance(self) -> Floats:
        return self.rate

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(self.rate, uniform.shape).astype(np.float64)


class NegativeBinomial(Count):
    """The mean and the size."""

    def __init__(self, numbers: Floats) -> None:
        self.rate, self.size = np.hsplit(numbers, 2)
        self.failure = self.rate / (self.rate + self.size)

    def _log_pmf(self, k: Floats) -> Floats:
        ways = -betaln(k + 1, self.size) - np.log(k + self.size)
        return np.asarray(ways - self.size * np.log1p(self.rate / self.size) + xlogy(k, self.failure))

    def _under(self, k: Floats) -> Floats:
        under = 1 - self._from(k)
        # betaincc keeps the digits of a small tail, but takes many times as long.
        small = under < 1e-4
        if small.any():
            under[small] = betaincc(*(part[small] for part in np.broadcast_arrays(k, self.size, self.failure)))
        return under

    def _from(self, k: Floats) -> Floats:
        return np.asarray(betainc(k, self.size, self.failure))

    def _share_of_mean(self, k: Floats) -> Floats:
        return np.asarray(1 - betainc(k, self.size + 1, self.failure))

    def _log_power(self, sine_squared: Floats) -> Floats:
        return -self.size * np.log1p(4 * self.variance() / self.size * sine_squared)

    def variance(self) -> Floats:
        return self.rate + self.rate**2 / self.size

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(rng.gamma(self.size, self.rate / self.size, uniform.shape)).astype(np.float64)
