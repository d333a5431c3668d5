"""The distribution that a pool issues: its members' distributions, mixed by its weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Floats
from backtest.distributions.container import Distributions, leading
from backtest.distributions.kinds import Kind
from backtest.errors import InputError


@dataclass(frozen=True)
class Mixture:
    """Mixtures of distributions (..., K), by weights (..., K) that sum to 1.

    Results have the shape of the leading axes, then that of the argument.

    A mixture is NaN throughout if a member with some weight has no distribution. One that gives weight to a point
    forecast is a point: the weighted mean of its members' means, or of their medians.

    Examples
    --------
    >>> from backtest.distributions import normal
    >>> pooled = Mixture(normal([0.0, 4.0], 1.0), np.array([0.75, 0.25]))
    >>> float(pooled.mean()), pooled.quantile([0.05, 0.95]).round(2).tolist()
    (1.0, [-1.5, 4.84])
    """

    members: Distributions
    weights: Floats

    @cached_property
    def _used(self) -> Distributions:
        return self.members.where(self.weights > 0)

    def _weighted(self, values: Floats) -> Floats:
        """The weighted sum of the members' values (..., K, *rest)."""
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - self.weights.ndim))
        return np.asarray((weights * np.where(weights > 0, values, 0.0)).sum(axis=self.weights.ndim - 1))

    def _for_all(self, points: ArrayLike) -> Floats:
        return np.asarray(points, dtype=np.float64)[(None,) * self.weights.ndim]

    def mean(self) -> Any:
        """The mean."""
        return self._weighted(self._used.mean())[()]

    def sd(self) -> Any:
        """The standard deviation."""
        squares = self._used.sd() ** 2 + (self._used.mean() - np.asarray(self.mean())[..., None]) ** 2
        return np.sqrt(self._weighted(squares))

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value at or below x."""
        return np.minimum(self._weighted(self._used.cdf(self._for_all(x))), 1)

    def density(self, x: ArrayLike) -> Any:
        """The density at x. Point masses are no part of it; `probability` counts them."""
        logs = self._used.apply(lambda family, at: family.log_density(at), self._for_all(x))
        return self._weighted(np.exp(logs))[()]

    def probability(self, x: ArrayLike, width: float = 1.0) -> Any:
        """The probability of the bin of this width around x, as the log score counts it."""
        if not 0 < width < np.inf:
            raise InputError(f"The width of a bin must be a finite number above 0, not {width}.")
        logs = self._used.apply(lambda family, at, size: family.log_mass(at, size), self._for_all(x), width)
        return self._weighted(np.exp(logs))[()]

    def quantile(self, levels: ArrayLike) -> Any:
        """The least values at which the CDF reaches the levels."""
        from backtest.distributions.families.family import SLACK, least_float

        wanted = np.asarray(levels, dtype=np.float64)
        axis = self.weights.ndim - 1
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError("A quantile's level must lie from 0 to 1, such as 0.05 for 5%.")
        flat = wanted.ravel()
        is_point = (self._used.kind == Kind.POINT).any(axis=-1)
        if is_point.any():
            others = Mixture(self._used.where(~is_point[..., None]), self.weights).quantile(wanted)
            middle = np.where(wanted == 0.5, leading(self._weighted(self._used.quantile(0.5)), np.ndim(others)), np.nan)
            return np.where(leading(np.asarray(is_point), np.ndim(others)), middle, others)[()]
        low, high = (self._used.apply(_bracket(side), self._for_all(flat)) for side in (0, 1))
        known = ~np.isnan(self._weighted(np.where(np.isnan(low), np.nan, 0.0)))
        low = np.where(known, np.fmin.reduce(low, axis), 0.0)
        high = np.where(known, np.fmax.reduce(high, axis), 0.0)
        low = np.where(flat == 1, high, low)
        with np.errstate(all="ignore"):
            batches = list(self._used.families(len(flat)))  # made once for all the steps of the search
            count = self.weights.shape[-1]
            weights = self.weights.reshape(-1, 1, count)
            cdfs = np.zeros((self.weights.size, len(flat)))

            def reached(x: Floats) -> Any:
                for cells, family in batches:
                    cdfs[cells] = family.cdf(x.reshape(len(weights), len(flat))[cells // count])
                return (weights @ cdfs.reshape(len(weights), count, len(flat))).reshape(x.shape) >= flat * SLACK

            found = least_float(reached, low, high)
        return np.where(known, found, np.nan).reshape(self.weights.shape[:-1] + wanted.shape)[()]

    def crps(self, outcome: ArrayLike) -> Any:
        """The continuous ranked probability score, for outcomes that line up with the leading axes."""
        from backtest.distributions.curves import Curves

        shape = self.weights.shape[:-1]
        count = self.weights.shape[-1]
        spread = Curves.of(self._used.reshape(-1, count)).disagreement(self.weights.reshape(-1, count))
        return (self._weighted(self._used.crps(outcome)) - spread.reshape(shape))[()]

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Floats:
        """n independent draws from each mixture, along a new last axis."""
        rng = np.random.default_rng(seed)
        count = self.weights.shape[-1]
        members = self._used.reshape(-1, count)
        weights = self.weights.reshape(-1, count)
        draws = np.full((len(weights), n), np.nan)
        for row in np.flatnonzero((weights.sum(axis=1) > 0) & (members.given == (weights > 0)).all(axis=1)):
            source = rng.choice(count, size=n, p=weights[row] / weights[row].sum())
            for member in np.unique(source):
                draws[row, source == member] = members[row, member].sample(int((source == member).sum()), rng)
        return draws.reshape(*self.weights.shape[:-1], n)


def _bracket(side: int) -> Any:
    return lambda family, level: family.bracket(level)[side]
