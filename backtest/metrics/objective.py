"""What a pool minimises: a metric, on a scale, of the forecast that a combiner gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from backtest.combine import Combiner, Context, Members, Parameters, Pooled, linear
from backtest.combine.members import ALL, Rows
from backtest.combine.pooled import Unpooled
from backtest.core.arrays import Bools, Floats
from backtest.distributions import Distributions, Kind
from backtest.errors import InputError, suggest
from backtest.metrics.metric import NEEDS, Forecast, Metric, log_score, mean_pinball

SCALES = ("natural", "log", "relative")
_NUMBERS_AT_ONCE = 1 << 17  # of experts' forecasts in one call of a loss, which bounds its memory
_ROUNDING = 1e-14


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

    def members(
        self, forecasts: Distributions, context: Context, means: Floats | None = None, log_scores: Floats | None = None
    ) -> Members:
        """Forecasts (T, K) on this scale, with the means that experts stated and any log scores that are known."""
        return Members(forecasts, self.parameters(means), context, log_scores)

    def parameters(self, means: Floats | None = None) -> Parameters:
        """What the combiner is told."""
        statistic = "mean" if self.metric.needs == "mean" else "median"
        return Parameters(None, self.scale, self.log_offset, statistic, means)

    def on(
        self, forecasts: Distributions, outcome: ArrayLike, resolution: ArrayLike = np.nan, means: Floats | None = None
    ) -> "Losses":
        """The losses of forecasts (T, K) and of their pools, from plain arrays (T,) of outcomes and resolutions."""
        outcomes, widths = (np.broadcast_to(np.asarray(each, float), len(forecasts)) for each in (outcome, resolution))
        context = Context(outcomes, widths)
        return Losses(self, self.members(forecasts, context, means))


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

    def __init__(self, objective: Objective, members: Members, floor: float | None = None) -> None:
        self.objective = objective
        self.members = members
        self._floor = floor  # the least log score of a pooled forecast that is not a mixture

    @cached_property
    def usable(self) -> Bools:
        """(T, K) the forecasts that give what the metric needs."""
        needs = self.objective.metric.needs
        if needs == "density":
            return ~np.isnan(self.members.log_scores)
        able = _gives(self.members.distributions, needs)
        means = self.members.parameters.means
        return able if needs != "mean" or means is None else able | ~np.isnan(means)

    @cached_property
    def experts(self) -> Floats:
        """(T, K) each expert's own loss."""
        members = self.members
        if self.objective.metric == log_score:
            return -members.log_scores
        losses = np.empty(members.distributions.shape)
        width = 1 if members.distributions.are_points else 24
        step = max(1, _NUMBERS_AT_ONCE // max(width * losses.shape[1], 1))
        for first in range(0, len(losses), step):
            rows = slice(first, first + step)
            losses[rows] = self._loss(Unpooled(members[rows]), self.usable[rows].ravel()).reshape(losses[rows].shape)
        return losses

    @cached_property
    def equal(self) -> Floats:
        """(T,) the losses of the pool that gives equal weights to the experts who have a loss."""
        scored = ~np.isnan(self.experts)
        return self.pool(scored / np.maximum(scored.sum(axis=1, keepdims=True), 1))

    def pool(self, weights: Floats) -> Floats:
        """(T,) the pool's losses under weights (T, K)."""
        return self._combined(ALL, weights)

    def cells(self, t: int, weights: Floats) -> Floats:
        """(C,) the losses of forecast t under each of the weightings (C, K)."""
        return self._combined(int(t), weights)

    def of(self, pooled: Pooled) -> Floats:
        """(T,) the losses of forecasts that are pooled already."""
        if pooled.issued is None:
            return self._loss(pooled, self._can_score(ALL, pooled.weights))
        known = _gives(pooled.issued, self.objective.metric.needs)
        if self.objective.metric.needs == "quantiles":
            known = known | pooled.has_intervals
        if not pooled.is_issued.all():
            known = np.where(pooled.is_issued, known, self._can_score(ALL, pooled.weights))
        losses = self._loss(pooled, known)
        return np.where(pooled.is_issued, self._floored(losses), losses)

    def _combined(self, rows: Rows, weights: Floats) -> Floats:
        total = weights.sum(axis=1, keepdims=True)
        if np.isnan(total).any():
            weights = np.where(np.isnan(total), 0.0, weights)
        combiner = self.objective.combiner
        pooled = combiner.pool(self.members, rows, weights)
        if combiner == linear:
            return self._loss(pooled, self._can_score(rows, weights))
        return self._floored(self._loss(pooled, self._can_score(rows, weights) & self.members.can_pool(rows, weights)))

    def _can_score(self, rows: Rows, weights: Floats) -> Bools:
        usable = self.usable[rows]
        known = np.asarray(np.einsum("nk->n", weights) > 0)
        return known if usable.all() else known & ~((weights != 0) & ~usable).any(axis=1)

    def _floored(self, losses: Floats) -> Floats:
        return losses if self._floor is None or self.objective.metric != log_score else np.minimum(losses, -self._floor)

    def _loss(self, forecast: Forecast, known: Bools) -> Floats:
        metric = self.objective.metric
        if metric != log_score:  # a stated log score needs no outcome
            known = known & ~np.isnan(forecast.outcome)
        if not known.any():
            return np.full(len(known), np.nan)
        with np.errstate(all="ignore"):
            losses = np.asarray(metric.loss(forecast, forecast.outcome), dtype=np.float64)
        if losses.shape != known.shape:
            raise InputError(
                f'The metric "{metric.name}" gave losses of shape {losses.shape} for {len(known)} forecasts. '
                "Its loss must return one number for each."
            )
        return np.where(known, losses, np.nan)


def _gives(forecasts: Distributions, needs: str) -> Bools:
    return np.array([kind in NEEDS[needs] - {Kind.NONE} for kind in Kind])[forecasts.kind]


def measures(forecast: Forecast) -> dict[str, Floats]:
    """The CRPS, WIS, PIT and coverage (n,) that a store keeps; NaN without a distribution or an outcome.

    The experts' quantiles are read from the same tabulated CDFs as their mixtures'.
    """
    crps = forecast.crps(forecast.outcome)
    if isinstance(forecast, Pooled):
        crps = np.where(forecast.known, crps, np.nan)
        quantiles = forecast.inverse_cdf(forecast.levels)
    else:
        quantiles = forecast.members.curve_quantiles.reshape(forecast.levels.shape)
    pit, before, after = forecast.at_outcome().T
    found = {"crps": crps, "wis": 2 * mean_pinball(quantiles, forecast.levels, forecast.outcome), "pit": pit.clip(0, 1)}
    for name, tail in (("cover50", 0.25), ("cover90", 0.05)):
        # An outcome lies between two quantiles if the CDF reaches the lower level by it, and the upper not before.
        found[name] = (after >= tail - _ROUNDING) & (before < 1 - tail - _ROUNDING)
    return {name: np.where(np.isnan(crps), np.nan, values) for name, values in found.items()}
