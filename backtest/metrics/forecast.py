"""Forecasts as a loss sees them: one flat array on the study's scale, whether of experts or of pools."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from backtest.combine.combiners import ByLevel, Members, Parameters, Rows, weighted_mean
from backtest.core.arrays import Floats
from backtest.distributions import Distributions, Kind
from backtest.distributions.log_score import outcome_bins

if TYPE_CHECKING:
    from backtest.distributions.curves import Curves

_LOG_PROBITS = np.linspace(-4.8, 4.8, 161)  # where a distribution is sampled to stand for that of its logarithm


class Forecast(ABC):
    """The n forecasts that a metric's `loss` is given, on the study's scale.

    The methods are those of `Distributions`, and each result has one row per forecast.

    Attributes
    ----------
    levels
        The levels (n, L) at which quantiles are scored, padded with NaN.

    Examples
    --------
    >>> from backtest.distributions import points
    >>> from backtest.metrics import Metric, Objective
    >>> def overshoot(forecast: Forecast, outcome):
    ...     return np.maximum(forecast.quantile(0.5) - outcome, 0)
    >>> Objective(Metric("overshoot", overshoot, needs="point")).on(points([[1.0, 5.0]]), [2.0]).experts.tolist()
    [[0.0, 3.0]]
    """

    levels: Floats

    @abstractmethod
    def mean(self) -> Floats:
        """The means (n,). A mean that the expert stated takes the place of its distribution's."""

    @abstractmethod
    def sd(self) -> Floats:
        """The standard deviations (n,)."""

    @abstractmethod
    def inverse_cdf(self, levels: Floats) -> Floats:
        """The quantiles (n, L) at each forecast's own rising levels (n, L)."""

    @abstractmethod
    def cdf(self, x: ArrayLike) -> Floats:
        """The probabilities (n,) of a value at or below x, which is one number or one per forecast."""

    @abstractmethod
    def crps(self, outcome: Floats) -> Floats:
        """The continuous ranked probability scores (n,)."""

    @abstractmethod
    def log_score(self) -> Floats:
        """The log scores (n,) at the outcome. They do not depend on the scale."""

    @abstractmethod
    def probabilities(self) -> Floats:
        """The probabilities (n, J) of the categories 0 to J − 1. Any later category has none."""

    def median(self) -> Floats:
        """The medians (n,)."""
        return self.inverse_cdf(np.full((len(self.levels), 1), 0.5))[:, 0]

    def quantile(self, levels: ArrayLike) -> Floats:
        """The quantiles at levels that all forecasts share: (n,), then the shape of `levels`."""
        wanted, n = np.asarray(levels, dtype=np.float64), len(self.levels)
        rising, back = np.unique(wanted.ravel(), return_inverse=True)
        return self.inverse_cdf(np.broadcast_to(rising, (n, len(rising))))[:, back].reshape(n, *wanted.shape)


class ScoredMembers(Members):
    """Forecasts (T, K) with their outcomes (T,), and all that the losses of their pools share."""

    def __init__(
        self,
        distributions: Distributions,
        parameters: Parameters,
        outcome: Floats,
        resolution: Floats,
        log_scores: Floats | None = None,
    ) -> None:
        super().__init__(distributions, parameters)
        self.natural_outcome, self.resolution, self._stated_scores = outcome, resolution, log_scores
        self.outcome = outcome
        if parameters.scale == "log":
            scaled = np.where(outcome + parameters.log_offset > 0, parameters.to_scale(outcome), np.nan)
            self.outcome = np.where(self.is_categorical, outcome, scaled)

    @cached_property
    def scaled(self) -> Distributions:
        """The distributions on the study's scale."""
        return self.on_scale(self.distributions)

    def on_scale(self, distributions: Distributions) -> Distributions:
        """Any distributions on the study's scale."""
        return _of_logarithm(distributions, self.parameters) if self.parameters.scale == "log" else distributions

    @cached_property
    def means(self) -> Floats:
        """(T, K)."""
        if self.parameters.means is None:
            return self.scaled.mean()
        stated = self.parameters.to_scale(self.parameters.means)
        return np.where(np.isnan(stated), self.scaled.where(np.isnan(stated)).mean(), stated)

    @cached_property
    def crps(self) -> Floats:
        """(T, K)."""
        return self.scaled.crps(self.outcome)

    @cached_property
    def log_scores(self) -> Floats:
        """(T, K)."""
        if self._stated_scores is not None:
            return self._stated_scores
        return self.distributions.log_score(self.natural_outcome, self.resolution)

    @cached_property
    def bins(self) -> tuple[Floats, Floats]:
        """The centre and the width (T,) of the bin whose probability a log score is of."""
        return outcome_bins(self.distributions, self.natural_outcome, self.resolution)

    @cached_property
    def curves(self) -> "Curves":
        """The CDFs in the outcome's own units."""
        from backtest.distributions.curves import Curves

        return Curves.of(self.distributions)

    @cached_property
    def scaled_curves(self) -> "Curves":
        """The CDFs on the study's scale."""
        from backtest.distributions.curves import Curves

        return self.curves if self.scaled is self.distributions else Curves.of(self.scaled)


def _of_logarithm(distributions: Distributions, parameters: Parameters) -> Distributions:
    """Exact for points, draws and masses. Any other kind becomes a quantile forecast with many levels."""
    from scipy.special import ndtr

    flat, levels = distributions.reshape(-1), ndtr(_LOG_PROBITS)
    values = parameters.to_scale(flat.values)
    starts = np.cumsum(flat.size) - flat.size
    for cell in np.flatnonzero(flat.kind == Kind.MASSES):  # their second halves are probabilities
        half = slice(starts[cell] + flat.size[cell] // 2, starts[cell] + flat.size[cell])
        values[half] = flat.values[half]
    exact = np.isin(flat.kind, (Kind.POINT, Kind.SAMPLES, Kind.MASSES))
    others = np.flatnonzero(flat.given & ~exact & (flat.kind != Kind.CATEGORIES))
    numbers = np.empty((len(others), 2 + 2 * len(levels)))
    numbers[:, : 2 + len(levels)] = -np.inf, np.inf, *levels
    numbers[:, 2 + len(levels) :] = parameters.to_scale(flat[others].quantile(levels))
    sampled = Distributions(
        np.full(len(others), Kind.QUANTILES), np.full(len(others), numbers.shape[1]), numbers.ravel()
    )
    both = Distributions.concatenate([Distributions(flat.kind, flat.size, values)[exact], sampled])
    return both.scatter(distributions.shape, np.r_[np.flatnonzero(exact), others])


class Each(Forecast):
    """Every member on its own, row after row."""

    def __init__(self, members: ScoredMembers) -> None:
        self._members, self._shape = members, members.distributions.shape

    @cached_property
    def levels(self) -> Floats:  # type: ignore[override]
        return np.repeat(self._members.levels, self._shape[1], axis=0)

    def mean(self) -> Floats:
        return self._members.means.ravel()

    def sd(self) -> Floats:
        return self._members.scaled.sd().ravel()

    def median(self) -> Floats:
        return self._members.parameters.to_scale(self._members.distributions.quantile(0.5)).ravel()

    def inverse_cdf(self, levels: Floats) -> Floats:
        return self._members.parameters.to_scale(self._members.distributions.reshape(-1).inverse_cdf(levels))

    def cdf(self, x: ArrayLike) -> Floats:
        return self._members.distributions.reshape(-1).cdf(self._members.parameters.from_scale(np.asarray(x)))

    def crps(self, outcome: Floats) -> Floats:
        return self._members.scaled.reshape(-1).crps(outcome)

    def log_score(self) -> Floats:
        return self._members.log_scores.ravel()

    def probabilities(self) -> Floats:
        return self._members.distributions.reshape(-1).probabilities()


def issued(members: ScoredMembers, rows: Rows, forecast: Distributions) -> Each:
    """Pooled forecasts (n,) for these rows, to be scored at the members' levels and by the members' bins."""
    n, given = len(forecast), members.parameters
    levels = np.broadcast_to(members.levels[rows], (n, members.levels.shape[1]))
    outcome = np.broadcast_to(members.natural_outcome[rows], n)

    class Issued(ScoredMembers):
        @cached_property
        def log_scores(self) -> Floats:
            centre, width = (np.broadcast_to(part[rows], n) for part in members.bins)
            return forecast.log_score(centre, width)[:, None]

    parameters = Parameters(levels, given.scale, given.log_offset)
    return Each(Issued(forecast.reshape(n, 1), parameters, outcome, np.full(n, np.nan)))


class _Pooled(Forecast):
    """Members under n weightings: of one row, or one for each row."""

    def __init__(self, members: ScoredMembers, rows: Rows, weights: Floats) -> None:
        self._members, self._rows, self._weights = members, rows, weights

    @cached_property
    def levels(self) -> Floats:  # type: ignore[override]
        return np.broadcast_to(self._members.levels[self._rows], (len(self._weights), self._members.levels.shape[1]))


class Mixed(_Pooled):
    """The mixtures Σ wₖ Fₖ. One that gives weight to a point is a point."""

    def _mix(self, values: Floats) -> Floats:
        """Σ wₖ vₖ of values (T, K)."""
        return weighted_mean(values[..., None], self._rows, self._weights)[:, 0]

    def _spread(self, distributions: Distributions) -> Distributions:
        """The members (n, K) of each weighting."""
        return distributions[np.broadcast_to(np.arange(len(distributions))[self._rows], len(self._weights))]

    def _own(self, values: Floats) -> Floats:
        """Σ wₖ vₖ of values (n, K)."""
        return weighted_mean(values[..., None], slice(None), self._weights)[:, 0]

    def mean(self) -> Floats:
        is_point = self._members.gives_point(self._rows, self._weights)
        means = self._mix(self._members.means)
        return np.where(is_point, self._mix(self._members.centres[..., 0]), means) if is_point.any() else means

    def sd(self) -> Floats:
        members = self._spread(self._members.scaled)
        means = members.mean()
        return np.sqrt(self._own(members.sd() ** 2 + (means - self._own(means)[:, None]) ** 2))

    def inverse_cdf(self, levels: Floats) -> Floats:
        members, is_point = self._members, self._members.gives_point(self._rows, self._weights)
        found = np.full(levels.shape, np.nan)
        if not is_point.all():
            if isinstance(self._rows, slice):
                found = members.curves.mixture_quantiles(self._weights * ~is_point[:, None], levels)
            else:
                found = members.curves.candidate_quantiles(self._rows, self._weights, levels)
            found = members.parameters.to_scale(found)
        if is_point.any():
            centres = weighted_mean(members.centres, self._rows, self._weights)
            found = np.where(is_point[:, None], np.where(levels == 0.5, centres, np.nan), found)
        return found

    def median(self) -> Floats:
        return self.inverse_cdf(np.broadcast_to(0.5, (len(self._weights), 1)))[:, 0]

    def cdf(self, x: ArrayLike) -> Floats:
        at = self._members.parameters.from_scale(np.asarray(x))
        return self._own(self._spread(self._members.distributions).cdf(at))

    def crps(self, outcome: Floats) -> Floats:
        members = self._members
        if np.array_equal(outcome, np.broadcast_to(members.outcome[self._rows], len(self._weights)), equal_nan=True):
            mean_crps = self._mix(members.crps)
        else:
            mean_crps = self._own(self._spread(members.scaled).crps(outcome))
        return mean_crps - members.scaled_curves.disagreement(self._weights, self._rows)

    def log_score(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = np.where(self._weights > 0, np.log(self._weights) + self._members.log_scores[self._rows], -np.inf)
            return np.asarray(np.logaddexp.reduce(terms, axis=1))

    def probabilities(self) -> Floats:
        return weighted_mean(self._members.probabilities, self._rows, self._weights)


class Averaged(_Pooled):
    """The members' quantiles, averaged level by level. Distributions are built only for a loss that needs them."""

    def __init__(self, members: ScoredMembers, rows: Rows, weights: Floats, combine: ByLevel) -> None:
        super().__init__(members, rows, weights)
        self._combine, self._is_point = combine, members.gives_point(rows, weights)

    @cached_property
    def _issued(self) -> Each:
        return issued(self._members, self._rows, self._combine.combine(self._members, self._rows, self._weights))

    def _average(self, values: Floats) -> Floats:
        return self._combine.average(values, self._rows, self._weights)

    def _inside_bounds(self, values: Floats) -> Floats:
        lower, upper = (self._members.parameters.to_scale(bound[self._rows, None]) for bound in self._members.bounds)
        return np.asarray(np.clip(values, lower, upper))

    def mean(self) -> Floats:
        return self._average(self._members.centres)[:, 0] if self._is_point.all() else self._issued.mean()

    def median(self) -> Floats:
        if self._is_point.all():
            return self._average(self._members.centres)[:, 0]
        if isinstance(self._rows, slice) or self._is_point.any() or 0.5 not in self.levels[0]:
            return self._issued.median()
        middle = int(np.argmax(self.levels[0] == 0.5))
        return self._inside_bounds(self._average(self._members.quantiles[..., middle : middle + 1]))[:, 0]

    def inverse_cdf(self, levels: Floats) -> Floats:
        if levels is not self.levels or self._is_point.any() or (self._weights < 0).any():
            return self._issued.inverse_cdf(levels)
        return self._inside_bounds(self._average(self._members.quantiles))

    def probabilities(self) -> Floats:
        return self._combine.probabilities(self._members, self._rows, self._weights)

    def sd(self) -> Floats:
        return self._issued.sd()

    def cdf(self, x: ArrayLike) -> Floats:
        return self._issued.cdf(x)

    def crps(self, outcome: Floats) -> Floats:
        return self._issued.crps(outcome)

    def log_score(self) -> Floats:
        return self._issued.log_score()
