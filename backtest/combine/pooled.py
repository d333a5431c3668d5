"""Pooled forecasts, many at a time, past or pending. Losses are taken of them, and tables are read from them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from backtest.combine.members import ALL, Members, Parameters, Rows, weighted_mean
from backtest.combine.recalibration import beta_cdf, beta_quantile
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions, Mixture, quantiles
from backtest.distributions.container import leading

_SEARCHED_AT_ONCE = 256  # mixtures whose exact quantiles are searched for together
_PROBITS = np.linspace(-5.5, 5.5, 441)  # the edges of the slices over which a recalibrated mean is summed
_EDGE = 1e-9  # curves hold no level nearer than this to 0 or 1


class ForecastArray(ABC):
    """n forecasts on the study's scale, as a metric's `loss` is given them. Each result has one row per forecast."""

    members: Members

    @property
    @abstractmethod
    def index(self) -> Ints | slice:
        """The row of `members` that each forecast is about."""

    @cached_property
    def levels(self) -> Floats:
        """The levels (n, L) at which quantiles are scored, padded with NaN."""
        return self.members.levels[self.index]

    @cached_property
    def outcome(self) -> Floats:
        """The outcomes (n,)."""
        return self.members.outcome[self.index]

    @property
    def series(self) -> NDArray[np.object_]:
        """The name (n,) of each forecast's series, without its horizon."""
        return self.members.context.series[self.index]

    @property
    def scale(self) -> Floats:
        """The series' mean absolute change (n,) across a season, up to the origin; NaN without that past."""
        return self.members.context.scale[self.index]

    @property
    def squared_scale(self) -> Floats:
        """Its mean squared change (n,). Both scales are in the outcome's own units."""
        return self.members.context.squared_scale[self.index]

    @abstractmethod
    def mean(self) -> Floats:
        """The means (n,). A mean that the expert stated takes the place of its distribution's."""

    @abstractmethod
    def median(self) -> Floats:
        """The medians (n,)."""

    @abstractmethod
    def inverse_cdf(self, levels: Floats) -> Floats:
        """The quantiles (n, L) at each forecast's own rising levels (n, L)."""

    def quantile(self, levels: ArrayLike) -> Floats:
        """The quantiles at levels that all forecasts share: (n,), then the shape of `levels`."""
        wanted = np.asarray(levels, dtype=np.float64)
        rising, back = np.unique(wanted.ravel(), return_inverse=True)
        n = len(self.outcome)
        return self.inverse_cdf(np.broadcast_to(rising, (n, len(rising))))[:, back].reshape(n, *wanted.shape)


class Unpooled(ForecastArray):
    """Every member on its own, row after row."""

    def __init__(self, members: Members) -> None:
        self.members = members

    @cached_property
    def index(self) -> Ints:
        return np.arange(len(self.members.distributions)).repeat(self.members.distributions.shape[1])

    def mean(self) -> Floats:
        return self.members.means.ravel()

    def median(self) -> Floats:
        return self.members.parameters.to_scale(self.members.distributions.quantile(0.5)).ravel()

    def inverse_cdf(self, levels: Floats) -> Floats:
        return self.members.parameters.to_scale(self.members.distributions.reshape(-1).inverse_cdf(levels))

    def sd(self) -> Floats:
        """The standard deviations (n,)."""
        return self.members.scaled.sd().ravel()

    def cdf(self, x: ArrayLike) -> Floats:
        """The probabilities (n,) of a value at or below x, which is one number or one per forecast."""
        return self.members.distributions.reshape(-1).cdf(self.members.parameters.from_scale(np.asarray(x)))

    def crps(self, outcome: Floats) -> Floats:
        """The continuous ranked probability scores (n,)."""
        if np.array_equal(outcome, self.outcome, equal_nan=True):
            return self.members.crps.ravel()
        return self.members.scaled.reshape(-1).crps(outcome)

    def log_score(self) -> Floats:
        """The log scores (n,) at the outcome."""
        return self.members.log_scores.ravel()

    def at_outcome(self) -> Floats:
        """(n, 3) the PIT, and the CDF just before and just after the outcome."""
        return self.members.at_outcome.reshape(-1, 3)

    def probabilities(self) -> Floats:
        """The probabilities (n, J) of the categories 0 to J − 1. Any later category has none."""
        return self.members.distributions.reshape(-1).probabilities()


def _unless_issued(of_mixtures: Callable[..., Floats]) -> Callable[..., Floats]:
    """Make a method of mixtures give way to the issued forecasts, in the rows that have one."""

    @wraps(of_mixtures)
    def either(pooled: "Pooled", *arguments: Any) -> Floats:
        issued = pooled.issued
        if issued is None:
            return of_mixtures(pooled, *arguments)
        own: Floats = getattr(pooled.own, of_mixtures.__name__)(*arguments)
        if issued.given.all() or not pooled.weights[~issued.given].any():
            return own
        mixed = of_mixtures(pooled, *arguments)
        if own.shape != mixed.shape:  # the issued forecasts name fewer categories
            own = np.pad(own, ((0, 0), (0, mixed.shape[1] - own.shape[1])))
        return np.where(leading(issued.given, own.ndim), own, mixed)

    return either


class Pooled(ForecastArray):
    """n pooled forecasts. Each is the one that was `issued`, or else the mixture Σ wₖ Fₖ of the members.

    A mixture that gives weight to a point is a point. A row that is not `known` holds no meaningful number.
    """

    issued: Distributions | None = None  # (n,) in the outcome's own units

    def __init__(
        self,
        members: Members,
        weights: Floats,
        issued: Distributions | None = None,
        beta: Floats | None = None,
        rows: Rows = ALL,
    ) -> None:
        self.members = members
        self.weights = weights  # (n, K) 0 for an absent member
        if issued is not None:
            self.issued = issued
        self.beta = beta  # (n, 3) recalibrates a mixture's quantiles, CDF and moments; NaN for none
        self.rows = rows

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Ints | slice) -> "Pooled":
        issued = None if self.issued is None else self.issued[rows]
        beta = None if self.beta is None else self.beta[rows]
        return Pooled(self.members[rows], self.weights[rows], issued, beta)

    @cached_property
    def index(self) -> Ints | slice:
        return self.rows if isinstance(self.rows, slice) else np.full(len(self), self.rows)

    @cached_property
    def is_issued(self) -> Bools:
        """(n,) which are not mixtures."""
        return np.zeros(len(self), bool) if self.issued is None else self.issued.given

    @cached_property
    def known(self) -> Bools:
        """(n,) which have a distribution or a point."""
        return self.is_issued | self.members.can_pool(self.rows, self.weights)

    @cached_property
    def has_intervals(self) -> Bools:
        """(n,) which are points that have quantiles all the same."""
        return np.zeros(len(self), bool)

    @cached_property
    def recalibrated(self) -> Bools:
        """(n,) which are mixtures that a beta transform changes."""
        if self.beta is None:
            return np.zeros(len(self), bool)
        return self._has_curve & (self.beta[:, 2] > 0)

    @cached_property
    def _is_point(self) -> Bools:
        return self.members.gives_point(self.rows, self.weights)

    @cached_property
    def _has_curve(self) -> Bools:
        return self.known & ~(self.is_issued | self._is_point | self.members.is_categorical[self.index])

    @cached_property
    def own(self) -> Unpooled:
        """The issued forecasts, to be scored at the members' levels and by the members' bins."""
        assert self.issued is not None
        return Unpooled(_Issued(self.issued, self.members, self.index))

    @cached_property
    def mixture(self) -> Mixture:
        """The forecasts in the outcome's own units, before any beta transform. An issued one is its only member."""
        members = self.members.distributions[self.index]
        if self.issued is None or not self.is_issued.any():
            return Mixture(members, self.weights)
        own = self.is_issued[:, None]
        if own.all():
            return Mixture(self.issued[:, None], np.ones(own.shape))
        members = Distributions.concatenate([members.where(~own), self.issued[:, None]], axis=1)
        return Mixture(members, np.hstack((self.weights * ~own, own)))

    def _mix(self, values: Floats) -> Floats:
        """Σ wₖ vₖ of the members' values (T, K)."""
        return weighted_mean(values[..., None], self.rows, self.weights)[:, 0]

    def _points(self) -> Floats:
        return self.members.within_bounds(self.rows, weighted_mean(self.members.centres, self.rows, self.weights))

    @_unless_issued
    def mean(self) -> Floats:
        if self._is_point.all():
            return self._points()[:, 0]
        mean = self._mix(self.members.means)
        if self.recalibrated.any():
            values, change = self._slices()
            mean[self.recalibrated] += (values * change).sum(axis=1)
        mean = self.members.within_bounds(self.rows, mean[:, None])[:, 0]
        return np.where(self._is_point, self._points()[:, 0], mean) if self._is_point.any() else mean

    @_unless_issued
    def sd(self) -> Floats:
        """The standard deviations (n,)."""
        mixture = Mixture(self.members.scaled[self.index], self.weights)
        sd: Floats = mixture.sd()
        rows = self.recalibrated
        if rows.any():
            values, change = self._slices()
            centred = values - mixture.mean()[rows, None]
            variance = sd[rows] ** 2 + (centred**2 * change).sum(axis=1) - (centred * change).sum(axis=1) ** 2
            sd[rows] = np.sqrt(np.maximum(variance, 0))
        return sd

    def _slices(self) -> tuple[Floats, Floats]:
        """Thin slices of the recalibrated mixtures: the value in each, and the probability that the transform adds."""
        from scipy.special import ndtr

        some = self[np.flatnonzero(self.recalibrated)]
        assert some.beta is not None
        edges = np.tile(np.r_[0, ndtr(_PROBITS[1:-1]), 1], (len(some), 1))
        middles = ndtr((_PROBITS[1:] + _PROBITS[:-1]) / 2)
        return Pooled(some.members, some.weights).quantile(middles), np.diff(beta_cdf(some.beta, edges) - edges)

    @_unless_issued
    def median(self) -> Floats:
        return self.inverse_cdf(np.broadcast_to(0.5, (len(self), 1)))[:, 0]

    @_unless_issued
    def inverse_cdf(self, levels: Floats) -> Floats:
        """A mixture's quantiles are read from the members' tabulated CDFs."""
        found = np.full(levels.shape, np.nan)
        if not self._is_point.all():
            found = self.members.within_bounds(self.rows, self.members.parameters.to_scale(self._on_curves(levels)))
        if self._is_point.any():
            found = np.where(self._is_point[:, None], np.where(levels == 0.5, self._points(), np.nan), found)
        return found

    def _on_curves(self, levels: Floats) -> Floats:
        """The mixtures' quantiles in the outcome's own units."""
        curves = self.members.curves
        if not isinstance(self.rows, slice):
            return curves.mixture_quantiles(self.weights, levels, self.rows)
        weights = self.weights * self._has_curve[:, None]
        if self.beta is not None and self.recalibrated.any():
            levels = np.array(levels)
            levels[self.recalibrated] = beta_quantile(self.beta[self.recalibrated], levels[self.recalibrated])
        elif levels is self.levels:
            return curves.mixture_quantiles(weights, levels, own=self.members.curve_quantiles)
        return curves.mixture_quantiles(weights, levels.clip(_EDGE, 1 - _EDGE))

    def reported_quantiles(self, levels: ArrayLike, *, exact: bool = True) -> Floats:
        """(n, L) within the study's bounds; NaN where there is none. Unless `exact`, a mixture's have seven digits."""
        wanted = np.asarray(levels, dtype=np.float64)
        searched = self._has_curve & ~self.recalibrated & exact
        values = np.full((len(self), len(wanted)), np.nan) if searched.all() else self.quantile(wanted)
        rows = np.flatnonzero(searched)
        for first in range(0, len(rows), _SEARCHED_AT_ONCE):
            some = rows[first : first + _SEARCHED_AT_ONCE]
            values[some] = Mixture(self.members.distributions[some], self.weights[some]).quantile(wanted)
        return self.members.within_bounds(ALL, np.where(self.known[:, None], values, np.nan))

    def by_quantiles(self, rows: Bools) -> Distributions:
        """Some of the mixtures as quantile forecasts at the members' levels. Points and categories give none."""
        given = ~np.isnan(self.levels) & (rows & self._has_curve)[:, None]
        values = self._on_curves(self.levels)
        return quantiles(given.sum(axis=1), self.levels[given], values[given], *self.members.bounds)

    @_unless_issued
    def cdf(self, x: ArrayLike) -> Floats:
        """The probabilities (n,) of a value at or below x, which is one number or one per forecast."""
        cdfs = self.members.distributions[self.index].cdf(self.members.parameters.from_scale(np.asarray(x)))
        mixed = weighted_mean(cdfs[..., None], ALL, self.weights)[:, 0]
        return mixed if self.beta is None else beta_cdf(self.beta, mixed)

    @_unless_issued
    def crps(self, outcome: Floats) -> Floats:
        """The continuous ranked probability scores (n,)."""
        members = self.members
        if np.array_equal(outcome, self.outcome, equal_nan=True):
            mean_crps = self._mix(members.crps)
        else:
            mean_crps = weighted_mean(members.scaled[self.index].crps(outcome)[..., None], ALL, self.weights)[:, 0]
        return mean_crps - members.scaled_curves.disagreement(self.weights, self.rows)

    @_unless_issued
    def log_score(self) -> Floats:
        """The log scores (n,) at the outcome."""
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = np.where(self.weights > 0, np.log(self.weights) + self.members.log_scores[self.rows], -np.inf)
            return np.asarray(np.logaddexp.reduce(terms, axis=1))

    @_unless_issued
    def at_outcome(self) -> Floats:
        """(n, 3) the PIT, and the CDF just before and just after the outcome."""
        found = weighted_mean(self.members.at_outcome, self.rows, self.weights)
        context = self.members.context
        if context.bounds is not None:  # what lies beyond a bound counts as lying on it
            outcome = context.outcome[self.index, None]
            lower, upper = np.hsplit(context.bounds[self.index], 2)
            found[:, 1:] = np.select([outcome < lower, outcome > upper], [0.0, 1.0], found[:, 1:])
            found[:, 1:] = np.where(outcome == np.hstack((lower, upper)), [0.0, 1.0], found[:, 1:])
        return found

    @_unless_issued
    def probabilities(self) -> Floats:
        """The probabilities (n, J) of the categories 0 to J − 1. Any later category has none."""
        return weighted_mean(self.members.probabilities, self.rows, self.weights)


class _Issued(Members):
    """Pooled forecasts (n,), each as the only member of its row."""

    def __init__(self, forecasts: Distributions, members: Members, index: Ints | slice) -> None:
        parameters = Parameters(None, members.parameters.scale, members.parameters.log_offset)
        super().__init__(forecasts.reshape(-1, 1), parameters, members.context[index])
        self._members = members
        self._index = index

    @cached_property
    def log_scores(self) -> Floats:
        centre, width = (part[self._index] for part in self._members.bins)
        return self.distributions.log_score(centre, width)
