"""Normal, Student-t and log-normal distributions, and the mixtures of normals that posterior draws give."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, poch, stdtr, stdtrit

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_sum
from backtest.distributions.families.family import (
    LOG_ROOT_TAU,
    PROBIT_END,
    SLACK,
    Smooth,
    least_float,
    normal_pdf,
    probit,
)
from backtest.distributions.ragged import pick

# A normal CDF is straight in probits, so its knots only show an integral where to look.
_NORMAL_KNOTS = np.array([-PROBIT_END, -4.5, -3, -2, -1.2, -0.4, 0.4, 1.2, 2, 3, 4.5, PROBIT_END])
_CURVED_KNOTS = 1.5 * np.sinh(np.linspace(-2.25, 2.25, 321))  # probits to ±7, densest in the middle
_WORK = 1 << 16
_STAND_INS = 2048  # evenly spread draws, whose order shows where a curve needs its knots
_KNOT_LEVELS = ndtr(np.linspace(-3.1, 3.1, 125))
_GOLDEN = (np.sqrt(5) - 1) / 2


def mean_distance(shift: Floats, sd: Floats) -> Floats:
    """E|X| for a normal X with this mean and standard deviation."""
    z = shift / sd
    return np.asarray(shift * (2 * ndtr(z) - 1) + 2 * sd * normal_pdf(z))


class Normal(Smooth):
    """Mean and standard deviation."""

    def __init__(self, numbers: Floats) -> None:
        self.loc, self.sd = np.hsplit(numbers, 2)

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(ndtr((x - self.loc) / self.sd))

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        z = (x - self.loc) / self.sd
        return log_ndtr(z), log_ndtr(-z)

    def quantile(self, level: Floats) -> Floats:
        return np.asarray(self.loc + self.sd * ndtri(level))

    def log_density(self, x: Floats) -> Floats:
        return np.asarray(-0.5 * ((x - self.loc) / self.sd) ** 2 - np.log(self.sd) - LOG_ROOT_TAU)

    def crps(self, y: Floats) -> Floats:
        return np.asarray(mean_distance(y - self.loc, self.sd) - self.sd / np.sqrt(np.pi))

    def mean(self) -> Floats:
        return self.loc

    def variance(self) -> Floats:
        return self.sd**2

    def curve(self) -> tuple[Floats, Floats]:
        x = self.loc + self.sd * _NORMAL_KNOTS
        return x, np.broadcast_to(_NORMAL_KNOTS, x.shape)


class StudentT(Smooth):
    """Degrees of freedom, location and scale."""

    def __init__(self, numbers: Floats) -> None:
        self.df, self.loc, self.scale = np.hsplit(numbers, 3)

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(stdtr(self.df, (x - self.loc) / self.scale))

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        t = (x - self.loc) / self.scale
        return np.log(stdtr(self.df, t)), np.log(stdtr(self.df, -t))

    def quantile(self, level: Floats) -> Floats:
        return self.loc + self.scale * np.where(level == 0, -np.inf, stdtrit(self.df, level))

    def log_density(self, x: Floats) -> Floats:
        return _log_t((x - self.loc) / self.scale, self.df) - np.log(self.scale)

    def crps(self, y: Floats) -> Floats:
        """The closed form holds for df > 1/2, where the integral is finite; at df = 1 it holds as a limit."""
        df = np.where(abs(self.df - 1) < 1e-7, 1 + 1e-7, self.df)
        t = (y - self.loc) / self.scale
        spread = np.sqrt(df / np.pi) * poch(df / 2, 0.5) ** 2 / poch(df - 0.5, 0.5)
        standard = t * (2 * stdtr(df, t) - 1) + 2 * (np.exp(_log_t(t, df)) * (df + t * t) - spread) / (df - 1)
        return np.where(df > 0.5, self.scale * standard, np.inf)

    def mean(self) -> Floats:
        return np.where(self.df > 1, self.loc, np.nan)

    def variance(self) -> Floats:
        return np.where(self.df > 2, self.scale**2 * self.df / (self.df - 2), np.where(self.df > 1, np.inf, np.nan))

    def curve(self) -> tuple[Floats, Floats]:
        # Roughly the quantiles at these probits, at a fraction of their cost.
        t = np.sign(_CURVED_KNOTS) * np.sqrt(self.df * np.expm1(np.minimum(_CURVED_KNOTS**2 / self.df, 200)))
        return self.loc + self.scale * t, probit(stdtr(self.df, t))


def _log_t(t: Floats, df: Floats) -> Floats:
    return np.asarray(np.log(poch(df / 2, 0.5)) - 0.5 * np.log(df * np.pi) - (df + 1) / 2 * np.log1p(t * t / df))


class LogNormal(Smooth):
    """The mean and standard deviation of the logarithm."""

    def __init__(self, numbers: Floats) -> None:
        self.log = Normal(numbers)

    def cdf(self, x: Floats) -> Floats:
        return self.log.cdf(_log(x))

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        return self.log.log_tails(_log(x))

    def quantile(self, level: Floats) -> Floats:
        return np.exp(self.log.quantile(level))

    def log_density(self, x: Floats) -> Floats:
        return np.where(x > 0, self.log.log_density(_log(x)) - _log(x), -np.inf)

    def crps(self, y: Floats) -> Floats:
        z = (_log(y) - self.log.loc) / self.log.sd
        sd = self.log.sd
        return np.asarray(y * (2 * ndtr(z) - 1) - 2 * self.mean() * (ndtr(z - sd) - ndtr(-sd / np.sqrt(2))))

    def mean(self) -> Floats:
        return np.exp(self.log.loc + self.log.variance() / 2)

    def variance(self) -> Floats:
        return self.mean() ** 2 * np.expm1(self.log.variance())

    def curve(self) -> tuple[Floats, Floats]:
        x = np.exp(np.minimum(self.log.loc + self.log.sd * _CURVED_KNOTS, 700))
        return x, np.broadcast_to(_CURVED_KNOTS, x.shape)


def _log(x: Floats) -> Floats:
    return np.log(np.maximum(x, 0))


class NormalMixture(Smooth):
    """Equally likely normal components: their means, then their standard deviations."""

    def __init__(self, numbers: Floats) -> None:
        self.means, self.sds = (np.ascontiguousarray(part) for part in np.hsplit(numbers, 2))

    def _over_components(self, function: Callable[[Floats, Floats], Floats], x: Floats) -> Floats:
        """`function(x − means, sds)`, which reduces the last axis of (n, M, S), a few points at a time."""
        parts = np.array_split(x, max(1, min(x.shape[1], x.size * self.means.shape[1] // _WORK)), axis=1)
        return np.hstack([function(part[:, :, None] - self.means[:, None], self.sds[:, None]) for part in parts])

    def cdf(self, x: Floats) -> Floats:
        return self._over_components(lambda shift, sd: ndtr(shift / sd).mean(axis=2), x)

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        return (
            self._over_components(lambda shift, sd: _log_mean(log_ndtr(shift / sd)), x),
            self._over_components(lambda shift, sd: _log_mean(log_ndtr(-shift / sd)), x),
        )

    def log_density(self, x: Floats) -> Floats:
        return self._over_components(
            lambda shift, sd: _log_mean(-0.5 * (shift / sd) ** 2 - np.log(sd)) - LOG_ROOT_TAU, x
        )

    def quantile(self, level: Floats) -> Floats:
        return least_float(lambda x: self.cdf(x) >= level * SLACK, *self.bracket(level))

    def bracket(self, level: Floats) -> tuple[Floats, Floats]:
        """Values that no component's quantile lies below, and above."""
        reach = ndtri(level) * self.sds.min(axis=1, keepdims=True), ndtri(level) * self.sds.max(axis=1, keepdims=True)
        low = self.means.min(axis=1, keepdims=True)
        high = self.means.max(axis=1, keepdims=True)
        return low + np.minimum(*reach), high + np.maximum(*reach)

    def crps(self, y: Floats) -> Floats:
        from backtest.distributions.kernels import PHI, component_spread

        distance = self._over_components(lambda shift, sd: mean_distance(shift, sd).mean(axis=2), y)
        return distance - component_spread(self.means, self.sds, PHI)[:, None]

    def mean(self) -> Floats:
        return np.asarray(self.means.mean(axis=1, keepdims=True))

    def variance(self) -> Floats:
        return np.asarray(self.means.var(axis=1, keepdims=True) + (self.sds**2).mean(axis=1, keepdims=True))

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        component = rng.integers(self.means.shape[1], size=uniform.shape)
        return np.asarray(pick(self.means, component) + pick(self.sds, component) * ndtri(uniform))

    def curve(self) -> tuple[Floats, Floats]:
        from backtest.distributions.kernels import PHI, component_cdf

        n, count = self.means.shape
        each = -(-_STAND_INS // count)
        z = ndtri((np.arange(each) + (0.5 + _GOLDEN * np.arange(count)[:, None]) % 1) / each)
        draws = np.sort((self.means[:, :, None] + self.sds[:, :, None] * z).reshape(n, -1))
        body = draws[:, (_KNOT_LEVELS * draws.shape[1]).astype(np.int64)]
        first = body[:, :1]
        last = body[:, -1:]
        low = self.bracket(np.array([[1e-9]]))[0]
        high = self.bracket(np.array([[1 - 1e-9]]))[1]
        outward = np.geomspace(0.01, 1, 8)
        even = np.linspace(0, 1, 34)[1:-1]  # these find the gaps between modes
        parts = [body, first + (low - first) * outward, last + (high - last) * outward, first + (last - first) * even]
        x = np.sort(np.hstack(parts))
        return x, probit(component_cdf(self.means, self.sds, x, PHI))


def _log_mean(logs: Floats) -> Floats:
    return log_sum(logs) - math.log(logs.shape[-1])
