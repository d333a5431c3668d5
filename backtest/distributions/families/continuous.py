"""Normal, Student-t and log-normal distributions."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, poch, stdtr, stdtrit

from backtest.core.arrays import Floats
from backtest.distributions.families.family import LOG_ROOT_TAU, PROBIT_END, Smooth, bell, probit

# A normal CDF is straight in probits, so its knots only show an integral where to look.
_NORMAL_KNOTS = np.array([-PROBIT_END, -4.5, -3, -2, -1.2, -0.4, 0.4, 1.2, 2, 3, 4.5, PROBIT_END])
_CURVED_KNOTS = 1.5 * np.sinh(np.linspace(-2.25, 2.25, 321))  # probits to ±7, densest in the middle


def mean_distance(shift: Floats, sd: Floats) -> Floats:
    """E|X| for a normal X with this mean and standard deviation."""
    z = shift / sd
    return np.asarray(shift * (2 * ndtr(z) - 1) + 2 * sd * bell(z))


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
        return np.asarray(self.loc + self.scale * np.where(level == 0, -np.inf, stdtrit(self.df, level)))

    def log_density(self, x: Floats) -> Floats:
        return np.asarray(_log_t((x - self.loc) / self.scale, self.df) - np.log(self.scale))

    def crps(self, y: Floats) -> Floats:
        """The closed form holds for df > 1/2, where the integral is finite; at df = 1 it holds as a limit."""
        df, t = np.where(abs(self.df - 1) < 1e-7, 1 + 1e-7, self.df), (y - self.loc) / self.scale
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
        z, sd = (_log(y) - self.log.loc) / self.log.sd, self.log.sd
        return np.asarray(y * (2 * ndtr(z) - 1) - 2 * self.mean() * (ndtr(z - sd) - ndtr(-sd / np.sqrt(2))))

    def mean(self) -> Floats:
        return np.exp(self.log.loc + self.log.variance() / 2)

    def variance(self) -> Floats:
        return self.mean() ** 2 * np.expm1(self.log.variance())

    def curve(self) -> tuple[Floats, Floats]:
        x = np.exp(np.minimum(self.log.loc + self.log.sd * _CURVED_KNOTS, 700))
        return x, np.broadcast_to(_CURVED_KNOTS, x.shape)


def _log(x: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(x, 0)))
