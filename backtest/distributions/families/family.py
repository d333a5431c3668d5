"""What every kind of distribution can do, and the formulas that several share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from backtest.core.arrays import Bools, Floats, Ints

LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
PROBIT_END = 9.0  # beyond this probit, a probability is 0 or 1 to the last digit
SLACK = 1 - 4e-15  # a sum of probabilities reaches a level though rounding leaves it this far short


class Family(ABC):
    """n distributions of one kind, from their stored numbers (n, size). Points are (n, M); moments are (n, 1)."""

    @abstractmethod
    def __init__(self, numbers: Floats) -> None: ...

    @abstractmethod
    def cdf(self, x: Floats) -> Floats:
        """P(X ≤ x)."""

    @abstractmethod
    def quantile(self, level: Floats) -> Floats:
        """The least x at which the CDF reaches the level."""

    @abstractmethod
    def log_density(self, x: Floats) -> Floats:
        """The log density, leaving point masses aside."""

    @abstractmethod
    def log_mass(self, x: Floats, width: Floats) -> Floats:
        """The log probability of [x − width / 2, x + width / 2)."""

    @abstractmethod
    def crps(self, y: Floats) -> Floats:
        """∫ (F(x) − [x ≥ y])² dx."""

    @abstractmethod
    def mean(self) -> Floats:
        """NaN where there is none."""

    @abstractmethod
    def variance(self) -> Floats:
        """Infinite where the tails are too heavy."""

    @abstractmethod
    def curve(self) -> tuple[Floats, Floats]:
        """Rising points x and probits z, each (n, G), between which the CDF is close to Φ of a straight line."""

    def below(self, x: Floats) -> Floats:
        """P(X < x)."""
        return self.cdf(x)

    def bracket(self, level: Floats) -> tuple[Floats, Floats]:
        """Values that the quantile lies between, found without a long search."""
        exact = self.quantile(level)
        return exact, exact

    def has_mass(self, x: Floats) -> Bools:
        """Whether the log score sees a point mass at x."""
        return np.zeros(x.shape, dtype=bool)

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        """One draw for each uniform number."""
        return self.quantile(uniform)


class Smooth(Family):
    """A distribution with a smooth density and no point mass."""

    @abstractmethod
    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        """log P(X < x) and log P(X ≥ x)."""

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        """Where the tails underflow, or are too close to subtract, the log density is taken as straight."""
        start = x - width / 2
        stop = x + width / 2
        left = self.log_tails(start)
        right = self.log_tails(stop)
        mass = log_between(left, right)
        lost = ~(mass > np.minimum(right[0], left[1]) - 12)
        if not lost.any():
            return mass
        ends = self.log_density(start), self.log_density(stop)
        fall = np.maximum(abs(ends[0] - ends[1]), 1e-300)
        straight = np.maximum(*ends) + np.log(-np.expm1(-fall) / fall * width)
        return np.where(lost & np.isfinite(straight), straight, mass)


def log_between(left: tuple[Floats, Floats], right: tuple[Floats, Floats]) -> Floats:
    """The log probability between two points, from the `log_tails` of each. The smaller tail keeps the digits."""
    lower = right[0] < left[1]
    whole = np.where(lower, right[0], left[1])
    part = np.where(lower, left[0], right[1])
    return np.where(whole > part, whole + np.log(-np.expm1(part - whole)), -np.inf)


def normal_pdf(z: Floats) -> Floats:
    """The standard normal density."""
    return np.asarray(np.exp(-0.5 * z * z - LOG_ROOT_TAU))


def probit(probability: Floats) -> Floats:
    """Φ⁻¹ along rising rows, kept finite, and rising in spite of rounding."""
    z = np.clip(ndtri(np.clip(probability, 0, 1)), -PROBIT_END, PROBIT_END)
    return np.asarray(np.maximum.accumulate(z, axis=1))


def interleave(first: Floats, second: Floats) -> Floats:
    """The columns of two arrays (n, G) by turns, (n, 2G)."""
    return np.stack([first, second], axis=2).reshape(len(first), -1)


def steps(family: Family, x: Floats) -> tuple[Floats, Floats]:
    """The curve that has the family's jump at each of the rising points x."""
    return interleave(x, x), probit(interleave(family.below(x), family.cdf(x)))


def least_integer(reached: Callable[[Ints], Bools], low: Ints, high: Ints) -> Ints:
    """The least whole numbers from `low` to `high` at which `reached` holds; `high` where it never does."""
    while (low < high).any():
        unsettled = low < high
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # a plain sum could overflow
        holds = reached(middle)
        low = np.where(unsettled & ~holds, middle + 1, low)
        high = np.where(unsettled & holds, middle, high)
    return high


def least_float(reached: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """The same among floats. Halving their ranks takes at most 64 steps, and lands exactly on a point mass."""
    return _float_at(least_integer(lambda rank: reached(_float_at(rank)), _rank(low), _rank(high)))


def _rank(x: Floats) -> Ints:
    magnitude = np.abs(x).view(np.int64)
    return np.where(x < 0, -magnitude, magnitude)


def _float_at(rank: Ints) -> Floats:
    magnitude = np.abs(rank).view(np.float64)
    return np.where(rank < 0, -magnitude, magnitude)
