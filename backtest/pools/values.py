"""Forecasts of any kind as vectors that can be averaged, with a convex loss that stands for the study's metric."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.combine import Context, Members
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions, points, quantiles
from backtest.metrics import Objective
from backtest.metrics.metric import pinball
from backtest.pools.panel import Panel

_FORMS = {"distribution": "quantiles", "point": "median"}
_LEAST_LOG_DENSITY = -40.0  # below the best expert's; this keeps ratios and sums finite
_SMOOTHING = 0.5  # of the pinball loss, in units
_REACH = 2.0


def form_of(objective: Objective) -> str:
    """What is averaged. A user's own metric is represented by the built-in loss that has the same need."""
    return _FORMS.get(objective.metric.needs, objective.metric.needs)


@dataclass(frozen=True)
class Values:
    """A panel's members in one `form`: "density" (at the outcome), "quantiles", "median", "mean" or "categories".

    Their losses are minus the log, the pinball loss, the same at the level 0.5, the squared error, and the Brier or
    ranked probability score. Values are on the study's scale.
    """

    panel: Panel
    form: str

    @property
    def is_numeric(self) -> bool:
        """Whether the values are in the outcome's units, so that their average is not a mixture."""
        return self.form not in ("density", "categories")

    @cached_property
    def members(self) -> Members:
        """The members' forecasts."""
        given = self.panel.forecasts
        given = Distributions.empty(self.panel.present.shape) if given is None else given
        return self.panel.objective.members(given, Context.of(self.panel.batch), self.panel.means)

    @cached_property
    def _table(self) -> tuple[Floats, Bools]:
        members = self.members
        if self.form == "categories":
            values = members.probabilities
            values = np.pad(values, ((0, 0), (0, 0), (0, max(len(self.panel.batch.categories) - values.shape[2], 0))))
            values = values.cumsum(axis=2) if self.panel.objective.metric.name == "rps" else values
        else:
            values = members.quantiles if self.form == "quantiles" else members.centres
        if np.isfinite(values).all():
            return values, members.distributions.given
        given = members.distributions.given & np.isfinite(values).all(axis=2)
        return np.where(given[..., None], values, 0.0), given

    @property
    def table(self) -> Floats:
        """(R, K, L) each member's values; 0 where it has none."""
        return self._table[0]

    @cached_property
    def usable(self) -> Bools:
        """(R,) the forecasts in which any member has values."""
        return np.asarray((self.panel.present if self.form == "density" else self._table[1]).any(axis=1))

    @cached_property
    def present(self) -> Bools:
        """(R, K) who can be weighed. Experts who are only listed still get weights."""
        if self.form == "density":
            return self.panel.present
        return np.where(self.usable[:, None], self._table[1], self.panel.present)

    @cached_property
    def levels(self) -> Floats:
        """(R, L) the level of each value. 0 marks padding, and NaN a value that is judged by its squared error."""
        if self.form == "quantiles":
            return np.nan_to_num(self.members.levels)
        return np.full((len(self.table), self.table.shape[2]), 0.5 if self.form == "median" else np.nan)

    @cached_property
    def share(self) -> Floats:
        """(R, L) each value's share of the loss."""
        given = self.levels != 0
        count = np.maximum(given.sum(axis=1, keepdims=True), 1) if self.form == "quantiles" else 1.0
        return np.asarray(given / count)

    @cached_property
    def middle(self) -> Floats:
        """(R, L) picks the value at the level nearest to 0.5, or the mean of two that are equally near."""
        if self.form != "quantiles":
            return self.share
        distance = np.abs(self.levels - 0.5)
        nearest = distance <= distance.min(axis=1, keepdims=True) + 1e-9
        return np.asarray(nearest / nearest.sum(axis=1, keepdims=True))

    @cached_property
    def probits(self) -> Floats:
        """(R, L) the standard normal quantile at each level."""
        from scipy.special import ndtri

        return np.asarray(ndtri(np.where(self.levels > 0, self.levels, 0.5)))

    @cached_property
    def median_and_spread(self) -> tuple[Floats, Floats]:
        """The members' median (R, L), and their usual distance (R,) from its centre; 0 if that is mere rounding."""
        from backtest.core.compiling import plain
        from backtest.pools.kernels.blend import medians

        median, spread = medians(plain(self.table), plain(self._table[1], np.bool_), self.share, self.middle)
        return median, np.where(spread > 1e-12 * np.abs(self.centre(median)), spread, 0.0)

    def centre(self, values: Floats) -> Floats:
        """(R,) the centres of values (R, L)."""
        return np.asarray(np.einsum("nl,nl->n", values, self.middle))

    def observed(self, outcome: Floats) -> Floats:
        """Outcomes as values: (m, 1) on the study's scale, or (m, L) for categories."""
        if self.is_numeric:
            return self.panel.objective.parameters().to_scale(outcome)[:, None]
        codes = np.arange(self.table.shape[2])
        reached = codes >= outcome[:, None] if self.panel.objective.metric.name == "rps" else codes == outcome[:, None]
        return reached.astype(float)

    def densities(self, release: Ints) -> Floats:
        """(m, K) the members' densities at some releases, over their mean. One who has none gets that mean."""
        assert self.panel.releases.log_scores is not None
        scores = self.panel.releases.log_scores[release]
        scored = ~np.isnan(scores)
        scores = np.where(scored, scores, -np.inf).clip(-1e300, 1e300)
        density = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), _LEAST_LOG_DENSITY)) * scored
        mean = density.sum(axis=1, keepdims=True) / np.maximum(scored.sum(axis=1, keepdims=True), 1)
        return np.where(scored, density / np.where(mean > 0, mean, 1.0), 1.0)

    def loss(self, miss: Floats, row: Ints) -> Floats:
        """The losses (m, ...) of outcomes minus values (m, ..., L): twice the pinball loss, or half the square."""
        shape = (len(row), *[1] * (miss.ndim - 2), miss.shape[-1])
        if self.form in ("mean", "categories"):
            inside = miss.clip(-4 * _REACH, 4 * _REACH)
            return np.asarray((inside * (miss - inside / 2)).sum(axis=-1))
        if self.form == "median":
            return np.abs(miss[..., 0])
        losses = pinball(miss, self.levels[row].reshape(shape))
        return np.asarray(2 * np.einsum("...l,...l->...", losses, self.share[row].reshape(shape)))

    def newton(self, miss: Floats, row: Ints) -> tuple[Floats, Floats]:
        """The curvature (m, L) of half the loss at some misses in units, and minus its slope."""
        from backtest.pools.kernels.sums import all_newton_terms

        terms = np.empty((2, *miss.shape))
        all_newton_terms(np.ascontiguousarray(miss), self.levels[row], _SMOOTHING, _REACH, terms)
        terms *= self.share[row]
        return terms[0], terms[1]

    def issue(self, values: Floats, lower: Floats | None = None) -> Distributions:
        """Pooled values (R, L) as forecasts in the outcome's own units: uncrossed, and within the bounds."""
        natural = self.members.parameters.from_scale(values)
        natural = natural if lower is None else np.maximum(natural, lower[:, None])
        if self.form != "quantiles":
            bounds = self.members.context.bounds
            point = natural[:, 0] if bounds is None else natural[:, 0].clip(*bounds.T)
            return points(np.where(self.usable, point, np.nan))
        given = (self.levels > 0) & self.usable[:, None]
        return quantiles(given.sum(axis=1), self.levels[given], natural[given], *self.members.bounds)
