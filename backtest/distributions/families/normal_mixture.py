"""Mixtures of equally likely normal components, as posterior draws give them."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from backtest.core.arrays import Floats
from backtest.distributions.bisection import least_float
from backtest.distributions.families.continuous import mean_distance
from backtest.distributions.families.family import LOG_ROOT_TAU, SLACK, Smooth, probit
from backtest.distributions.ragged import pick

_WORK = 1 << 16
_STAND_INS = 2048  # evenly spread draws, whose order shows where a curve needs its knots
_KNOT_LEVELS = ndtr(np.linspace(-3.1, 3.1, 125))
_GOLDEN = (np.sqrt(5) - 1) / 2


class NormalMixture(Smooth):
    """The components' means, then their standard deviations."""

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
        low, high = self.means.min(axis=1, keepdims=True), self.means.max(axis=1, keepdims=True)
        return low + np.minimum(*reach), high + np.maximum(*reach)

    def crps(self, y: Floats) -> Floats:
        from backtest.distributions.kernels import PHI, component_spread

        distance = self._over_components(lambda shift, sd: mean_distance(shift, sd).mean(axis=2), y)
        return np.asarray(distance - component_spread(self.means, self.sds, PHI)[:, None])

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
        first, last = body[:, :1], body[:, -1:]
        low, high = self.bracket(np.array([[1e-9]]))[0], self.bracket(np.array([[1 - 1e-9]]))[1]
        outward, even = np.geomspace(0.01, 1, 8), np.linspace(0, 1, 34)[1:-1]  # `even` finds the gaps between modes
        parts = [body, first + (low - first) * outward, last + (high - last) * outward, first + (last - first) * even]
        x = np.sort(np.hstack(parts))
        return x, probit(component_cdf(self.means, self.sds, x, PHI))


def _log_mean(logs: Floats) -> Floats:
    top = np.nan_to_num(logs.max(axis=2), neginf=0.0)
    return np.asarray(top + np.log(np.exp(logs - top[:, :, None]).mean(axis=2)))
