"""The distributions that pools issue, many at a time: mixtures, recalibrated mixtures, and a method's own forecasts."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backtest.combine.recalibration import beta_cdf, beta_quantile
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.distributions import Distributions, Kind, Mixture
from backtest.pools import Choice

_AT_ONCE = 256  # forecasts whose quantiles are searched for together
_PROBITS = np.linspace(-5.5, 5.5, 441)  # the edges of the slices over which a recalibrated mean is summed
_EDGE = 1e-9  # curves hold no level nearer than this to 0 or 1


@dataclass(frozen=True)
class Predictions:
    """n pooled forecasts of K members each."""

    members: Distributions  # (n, K)
    weights: Floats  # (n, K)
    issued: Distributions  # (n,) the pooled forecast itself, where it is not the mixture of the members
    beta: Floats  # (n, 3) the transform that recalibrates a mixture; NaN for none
    stated: Floats  # (n, K) the means that members stated, where the study scores those; otherwise NaN

    @classmethod
    def of(cls, batch: Batch, experts: Ints, choice: Choice, *, stated: bool = False) -> "Predictions":
        """The forecasts that a choice among some experts makes for all rows of a batch."""
        weights, members = np.nan_to_num(choice.weights), batch.forecasts(experts)
        means = batch.entries.mean if stated else None
        beta = choice.details.get("beta", np.full((len(weights), 3), np.nan))
        issued = Distributions.empty(len(weights)) if choice.forecast is None else choice.forecast
        return cls(
            Distributions.empty(weights.shape) if members is None else members,
            weights,
            issued.where(~(beta[:, 2] > 0)),  # a transformed mixture is exact, and its stored quantiles are not
            beta,
            np.full(weights.shape, np.nan) if means is None else batch.spread(means, experts),
        )

    @classmethod
    def concatenate(cls, parts: list["Predictions"]) -> "Predictions":
        """The forecasts of several parts with equally many members."""
        columns = ([getattr(part, each.name) for part in parts] for each in fields(cls))
        joined: list[Any] = [getattr(own[0], "concatenate", np.concatenate)(own) for own in columns]
        return cls(*joined)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> "Predictions":
        return Predictions(*(getattr(self, each.name)[rows] for each in fields(self)))

    @cached_property
    def mixture(self) -> Mixture:
        """The forecasts before any beta transform. An issued one is a mixture of itself alone."""
        own = self.issued.given[:, None]
        if not own.any():
            return Mixture(self.members, self.weights)
        if own.all():
            return Mixture(self.issued[:, None], np.ones(own.shape))
        members = Distributions.concatenate([self.members.where(~own), self.issued[:, None]], axis=1)
        return Mixture(members, np.hstack((self.weights * ~own, own)))

    @cached_property
    def known(self) -> Bools:
        """(n,) which have a distribution or a point: those in which every member with some weight has one."""
        used = self.mixture.weights != 0
        return np.asarray(used.any(axis=1) & (self.mixture.members.given | ~used).all(axis=1))

    @cached_property
    def is_categorical(self) -> Bools:
        """(n,) which are forecasts of labels."""
        return np.asarray((self.members.kind == Kind.CATEGORIES).any(axis=1))

    @cached_property
    def recalibrated(self) -> Bools:
        """(n,) which have a beta transform that changes them."""
        return np.asarray(self.known & ~self.is_categorical & ~self.issued.given & (self.beta[:, 2] > 0))

    def mean(self) -> Floats:
        """(n,) the means; NaN where there is none."""
        mean = np.where(self.known, self.mixture.mean(), np.nan)
        if (rows := ~self.issued.given & ~np.isnan(self.stated).all(axis=1) & self.weights.any(axis=1)).any():
            means = np.where(np.isnan(self.stated), self.members.mean(), self.stated)
            mean[rows] = (self.weights * np.where(self.weights != 0, means, 0.0)).sum(axis=1)[rows]
        if (rows := self.recalibrated).any():
            values, change = self[rows]._slices()
            mean[rows] += (values * change).sum(axis=1)
        return mean

    def sd(self) -> Floats:
        """(n,) the standard deviations."""
        sd = np.where(self.known, self.mixture.sd(), np.nan)
        if (rows := self.recalibrated).any():
            values, change = self[rows]._slices()
            centred = values - self.mixture.mean()[rows, None]
            variance = sd[rows] ** 2 + (centred**2 * change).sum(axis=1) - (centred * change).sum(axis=1) ** 2
            sd[rows] = np.sqrt(np.maximum(variance, 0))
        return sd

    def _slices(self) -> tuple[Floats, Floats]:
        """Thin slices of the mixtures: the value in each, and the probability that the transform adds to it."""
        from scipy.special import ndtr

        edges = np.broadcast_to(np.r_[0, ndtr(_PROBITS[1:-1]), 1], (len(self), len(_PROBITS)))
        middles = np.broadcast_to(ndtr((_PROBITS[1:] + _PROBITS[:-1]) / 2), (len(self), len(_PROBITS) - 1))
        return self._on_curves(middles), np.diff(beta_cdf(self.beta, edges) - edges)

    def _on_curves(self, levels: Floats) -> Floats:
        """The mixtures' quantiles at levels (n, L) of their own, from the members' tabulated CDFs."""
        from backtest.distributions.curves import Curves

        members, weights = self.mixture.members, self.mixture.weights
        levels = np.ascontiguousarray(levels.clip(_EDGE, 1 - _EDGE))
        curves = Curves.of(members.where(weights > 0))
        return curves.mixture_quantiles(weights, levels, curves.quantiles(levels))

    def quantiles(self, levels: ArrayLike, *, exact: bool = True) -> Floats:
        """(n, L) the quantiles; NaN where there are none. Without `exact`, a mixture's have about seven digits."""
        wanted = np.asarray(levels, dtype=np.float64)
        values = np.full((len(self), len(wanted)), np.nan)
        numeric, used = self.known & ~self.is_categorical, self.mixture.weights != 0
        if (alone := numeric & ~self.recalibrated & (used.sum(axis=1) == 1)).any():
            values[alone] = self.mixture.members[alone, used[alone].argmax(axis=1)].quantile(wanted)
        tabulated = self.recalibrated | (not exact and ~((self.mixture.members.kind == Kind.POINT) & used).any(axis=1))
        for approximate in (False, True):
            rows = np.flatnonzero(numeric & ~alone & (tabulated == approximate))
            for some in (rows[first : first + _AT_ONCE] for first in range(0, len(rows), _AT_ONCE)):
                part = self[some]
                values[some] = part._on_curves(part._original(wanted)) if approximate else part.mixture.quantile(wanted)
        return values

    def _original(self, levels: Floats) -> Floats:
        """(n, L) the levels of the mixtures that recalibration turns into these."""
        repeated = np.broadcast_to(levels, (len(self), len(levels)))
        return beta_quantile(self.beta, repeated) if self.recalibrated.any() else repeated

    def probabilities(self, count: int) -> Floats:
        """(n, count) the probability of each category; NaN for a forecast of numbers."""
        values = np.full((len(self), count), np.nan)
        if (rows := self.known & self.is_categorical).any():
            values[rows] = self[rows].mixture.probability(np.arange(count))
        return values
