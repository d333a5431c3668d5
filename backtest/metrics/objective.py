"""What a pool minimises: a metric, on a scale, of the forecast that a combiner gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from backtest.combine.combiners import ByLevel, Combiner, Parameters, Rows, linear, mean, weighted_mean
from backtest.core.arrays import Bools, Floats
from backtest.distributions import Distributions, Kind, Mixture, quantiles
from backtest.distributions.levels import bounds_of, levels_of
from backtest.errors import InputError, suggest
from backtest.metrics.forecast import Averaged, Each, Forecast, Mixed, ScoredMembers, issued
from backtest.metrics.metric import NEEDS, Metric, log_score

SCALES = ("natural", "log", "relative")
_CELLS_AT_ONCE = 1 << 13  # experts' forecasts in one call of a loss, which bounds its memory


@dataclass(frozen=True)
class Objective:
    """A metric, the scale that it is taken on, and the way in which a pool combines forecasts.

    Parameters
    ----------
    metric
        The loss.
    scale
        "natural", "log" or "relative". A relative loss is a natural one until it is summed over targets.
    log_offset
        The log scale is log(x + `log_offset`).
    combiner
        How weights become a forecast.

    Examples
    --------
    >>> from backtest.distributions import points
    >>> from backtest.metrics import get_metric
    >>> losses = Objective(get_metric("mae")).on(points([[1.0, 5.0]]), [2.0])
    >>> losses.experts.tolist(), losses.pool(np.array([[0.5, 0.5]])).tolist()
    ([[1.0, 3.0]], [1.0])
    """

    metric: Metric = log_score
    scale: str = "natural"
    log_offset: float = 1.0
    combiner: Combiner = linear

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise InputError(f'unknown scale "{self.scale}". {suggest(str(self.scale), SCALES)}')
        if not 0 <= self.log_offset < np.inf:
            raise InputError(f"log_offset is {self.log_offset}. Use a finite number of 0 or more.")

    @property
    def is_log_pool(self) -> bool:
        """Whether this is the paper's objective, the log score of a mixture, for which there are compiled kernels."""
        return self.metric == log_score and self.combiner == linear

    def parameters(self, levels: Floats | None = None, means: Floats | None = None) -> Parameters:
        """What the combiner is told."""
        return Parameters(
            levels, self.scale, self.log_offset, "mean" if self.metric.needs == "mean" else "median", means
        )

    def on(
        self,
        members: Distributions,
        outcome: ArrayLike,
        resolution: ArrayLike = np.nan,
        means: Floats | None = None,
        levels: Floats | None = None,
        log_scores: Floats | None = None,
        floor: float | None = None,
    ) -> "Losses":
        """Prepare to score these forecasts and their pools.

        Parameters
        ----------
        members
            The experts' forecasts (T, K).
        outcome, resolution
            Each (T,), with NaN for none.
        means
            The means (T, K) that the experts stated, or NaN.
        levels
            The levels (T, L) at which quantiles are scored. The default is `levels_of(members)`.
        log_scores
            The experts' log scores (T, K), if they are known already.
        floor
            The least log score of a pooled forecast that is not a mixture.

        Returns
        -------
        Losses
        """
        y, width = (np.broadcast_to(np.asarray(part, np.float64), len(members)) for part in (outcome, resolution))
        return Losses(self, ScoredMembers(members, self.parameters(levels, means), y, width, log_scores), floor)

    def issue(
        self, members: Distributions, weights: Floats, means: Floats | None = None, levels: Floats | None = None
    ) -> Distributions | None:
        """Make the pooled forecasts, in the outcome's own units.

        Parameters
        ----------
        members, weights
            Each (T, K).
        means, levels
            As for `on`.

        Returns
        -------
        Distributions or None
            (T,), with no distribution in a row that is simply the mixture under its weights; None if every row is.
        """
        return self.on(members, np.nan, means=means, levels=levels).issue(weights)


class Losses:
    """The losses of forecasts (T, K) and of their pools under one `Objective`. Lower is always better.

    A loss is NaN without an outcome, and where an expert with some weight lacks what the metric needs. What pools
    share is computed once, when it is first needed.

    Examples
    --------
    >>> from backtest.distributions import normal
    >>> from backtest.metrics import get_metric
    >>> losses = Objective(get_metric("crps")).on(normal([[-1.0, 1.0]], 1.0), [0.0])
    >>> losses.cells(0, np.array([[1.0, 0.0], [0.5, 0.5]])).round(3).tolist()
    [0.602, 0.359]
    """

    def __init__(self, objective: Objective, members: ScoredMembers, floor: float | None = None) -> None:
        self.objective, self.members, self._floor = objective, members, floor

    @cached_property
    def usable(self) -> Bools:
        """(T, K) the forecasts that give what the metric needs."""
        members, needs = self.members, self.objective.metric.needs
        if needs == "density":
            return ~np.isnan(members.log_scores)
        able = _gives(members.distributions, needs)
        return (
            able if needs != "mean" or members.parameters.means is None else able | ~np.isnan(members.parameters.means)
        )

    @cached_property
    def experts(self) -> Floats:
        """(T, K) each expert's own loss."""
        members, n_experts = self.members, self.members.distributions.shape[1]
        if self.objective.metric == log_score:
            return -members.log_scores
        (out, scored), step = self._stated_quantile_losses(), max(1, _CELLS_AT_ONCE // max(n_experts, 1))
        if scored and scored == np.count_nonzero(members.distributions.kind):
            return out
        left = np.flatnonzero((np.isnan(out) & self.usable).any(axis=1) & ~np.isnan(members.outcome))
        for first in range(0, len(left), step):
            rows, means = left[first : first + step], members.parameters.means
            parameters = replace(
                members.parameters, levels=members.levels[rows], means=None if means is None else means[rows]
            )
            scores = members.log_scores[rows] if self.objective.metric.needs == "density" else None
            part = ScoredMembers(
                members.distributions[rows], parameters, members.natural_outcome[rows], members.resolution[rows], scores
            )
            outcome = np.repeat(part.outcome, n_experts)
            out[rows] = self._loss(Each(part), outcome, self.usable[rows].ravel()).reshape(-1, n_experts)
        return out

    def _stated_quantile_losses(self) -> tuple[Floats, int]:
        """The pinball loss or WIS (T, K), in one pass, of the forecasts that state the levels, and their number."""
        members, given = self.members, self.members.distributions
        factor = {"pinball": 1.0, "wis": 2.0}.get(self.objective.metric.name)
        is_quantiles = given.kind == Kind.QUANTILES.value
        if factor is None or self.objective.scale == "log" or not is_quantiles.any():
            return np.full(given.shape, np.nan), 0
        from backtest.core.compiling import plain
        from backtest.distributions.kernels import stated_pinball

        levels = np.empty((0, 0)) if members.parameters.levels is None else members.levels
        arrays = plain(given.size, np.int64), plain(given.values), plain(levels), plain(members.outcome)
        return stated_pinball(plain(is_quantiles, np.bool_), *arrays, factor)

    @cached_property
    def equal(self) -> Floats:
        """(T,) the losses of the pool that gives equal weights to the experts who have a loss."""
        scored = ~np.isnan(self.experts)
        return self.pool(scored / np.maximum(scored.sum(axis=1, keepdims=True), 1))

    def pool(self, weights: Floats) -> Floats:
        """(T,) the pool's losses under weights (T, K)."""
        return self._pooled(slice(None), weights, self.objective.combiner)

    def cells(self, t: int, weights: Floats) -> Floats:
        """(C,) the losses of forecast t under each of the weightings (C, K)."""
        return self._pooled(int(t), weights, self.objective.combiner)

    def of(self, forecast: Distributions, weights: Floats | None = None) -> Floats:
        """(T,) the losses of issued forecasts. Given weights (T, K), a row without one is the mixture under them."""
        found = self._issued(slice(None), forecast)
        if weights is None or forecast.given.all():
            return found
        return np.where(forecast.given, found, self._pooled(slice(None), weights, linear))

    def issue(self, weights: Floats) -> Distributions | None:
        """See `Objective.issue`."""
        members, function, weights = self.members, self.objective.combiner.function, np.nan_to_num(weights)
        if self.objective.combiner == linear:
            is_point = members.gives_point(slice(None), weights)
            if not is_point.any():
                return None
            function, weights = mean.function, weights * is_point[:, None]
        if isinstance(function, ByLevel):
            return function.combine(members, slice(None), weights)
        return self._users_combination(slice(None), weights)

    def _pooled(self, rows: Rows, weights: Floats, combiner: Combiner) -> Floats:
        members, total = self.members, weights.sum(axis=1)
        if np.isnan(total).any():
            weights = np.where(np.isnan(total)[:, None], 0.0, weights)
        usable, known = self.usable[rows], total > 0
        if combiner != linear:
            usable = usable & members.distributions.given[rows]
        if not usable.all():
            known &= ~((weights != 0) & ~usable).any(axis=1)
        outcome = np.broadcast_to(members.outcome[rows], len(weights))
        if combiner == linear:
            return self._loss(Mixed(members, rows, weights), outcome, known)
        if isinstance(combiner.function, ByLevel):
            return self._floored(self._loss(Averaged(members, rows, weights, combiner.function), outcome, known))
        return self._issued(rows, self._users_combination(rows, weights * known[:, None]))

    def _users_combination(self, rows: Rows, weights: Floats) -> Distributions:
        """A user's combiner sees only rows that it can pool. A mixture that it returns is kept by its quantiles."""
        members, combiner, means = self.members, self.objective.combiner, self.members.parameters.means
        used = weights != 0
        chosen = np.flatnonzero(used.any(axis=1) & (members.distributions.given[rows] | ~used).all(axis=1))
        if not len(chosen):
            return Distributions.empty(len(weights))
        times = np.broadcast_to(np.arange(len(members.outcome))[rows], len(weights))[chosen]
        levels = members.levels[times]
        parameters = replace(members.parameters, levels=levels, means=None if means is None else means[times])
        found = combiner.function(members.distributions[times], weights[chosen], parameters)
        if isinstance(found, Mixture):
            found = _as_distributions(found, parameters)
        if not isinstance(found, Distributions) or found.shape != (len(chosen),):
            raise InputError(f'The combiner "{combiner.name}" must return one distribution for each row of weights.')
        return found.scatter((len(weights),), chosen)

    def _issued(self, rows: Rows, forecast: Distributions) -> Floats:
        able = _gives(forecast, self.objective.metric.needs)
        outcome = np.broadcast_to(self.members.outcome[rows], len(forecast))
        return self._floored(self._loss(issued(self.members, rows, forecast), outcome, able))

    def _floored(self, losses: Floats) -> Floats:
        return losses if self._floor is None or self.objective.metric != log_score else np.minimum(losses, -self._floor)

    def _loss(self, forecast: Forecast, outcome: Floats, known: Bools) -> Floats:
        metric = self.objective.metric
        if metric != log_score:  # a stated log score needs no outcome
            known = known & ~np.isnan(outcome)
        if not known.any():
            return np.full(len(known), np.nan)
        with np.errstate(all="ignore"):
            losses = np.asarray(metric.loss(forecast, outcome), dtype=np.float64)
        if losses.shape != known.shape:
            raise InputError(
                f'The metric "{metric.name}" gave losses of shape {losses.shape} for {len(known)} forecasts. '
                "Its loss must return one number for each."
            )
        return np.where(known, losses, np.nan)


def _gives(forecasts: Distributions, needs: str) -> Bools:
    return np.asarray(np.array([kind in NEEDS[needs] - {Kind.NONE} for kind in Kind])[forecasts.kind])


def _as_distributions(mixture: Mixture, parameters: Parameters) -> Distributions:
    """Points and categories exactly, and any other mixture by its quantiles."""
    members, weights = mixture.members, mixture.weights
    exact = ((weights != 0) & np.isin(members.kind, (Kind.POINT, Kind.CATEGORIES))).any(axis=1)
    levels = levels_of(members) if parameters.levels is None else parameters.levels
    scored = ScoredMembers(members, Parameters(levels), *np.full((2, len(weights)), np.nan))
    values = Mixed(scored, slice(None), weights * ~exact[:, None]).inverse_cdf(levels)
    given = ~np.isnan(values)
    by_quantiles = quantiles(given.sum(axis=1), levels[given], values[given], *bounds_of(members))
    averaged = ByLevel(weighted_mean)(members, weights * exact[:, None], replace(parameters, means=None))
    return Distributions.concatenate([by_quantiles, averaged])[np.arange(len(weights)) + exact * len(weights)]
