"""Forecasts of any kind as vectors that can be averaged, with a convex loss that stands for the study's metric."""

from dataclasses import dataclass

import numpy as np

from backtest.combine.combiners import Members
from backtest.core.arrays import Bools, Floats
from backtest.distributions import Distributions, points, quantiles
from backtest.metrics import Objective
from backtest.metrics.forecast import Mixed, ScoredMembers
from backtest.pools.events import Events
from backtest.pools.streaming import Arrays, Lesson

_FORMS = {"distribution": "quantiles", "point": "median"}
_LEAST_LOG_DENSITY = -40.0  # below the best expert's; this keeps ratios and sums finite


@dataclass(frozen=True)
class Form:
    """What is averaged: "density" (at the outcome), "quantiles", "median", "mean" or "categories".

    Their losses are minus the log, the pinball loss, the same at the level 0.5, the squared error, and the Brier or
    ranked probability score. Values are on the study's scale. A level of 0 marks padding.
    """

    name: str
    objective: Objective

    @classmethod
    def of(cls, objective: Objective) -> "Form":
        """The form that a metric needs. A user's own metric is represented by the built-in loss of the same need."""
        return cls(_FORMS.get(objective.metric.needs, objective.metric.needs), objective)

    @property
    def is_numeric(self) -> bool:
        """Whether the values are in the outcome's units, so that their average is not a mixture."""
        return self.name not in ("density", "categories")

    def members(self, events: Events) -> Members:
        """The experts' new forecasts."""
        forecasts = events.forecasts
        given = forecasts.distributions
        given = Distributions.empty(forecasts.present.shape) if given is None else given.where(forecasts.present)
        return Members(given, self.objective.parameters(means=forecasts.means))

    def columns(self, members: Members, present: Bools) -> Arrays:
        """The rows of a stage: `values` (n, K, L), `levels` (n, L), bounds, and the experts that can be weighed."""
        if self.name == "density":
            return {"present": present, "usable": np.asarray(present.any(axis=1))}
        if self.name == "quantiles":
            values, levels = members.quantiles, np.nan_to_num(members.levels)
        else:
            values = members.probabilities if self.name == "categories" else members.centres
            levels = np.full((len(values), values.shape[2]), 0.5)
        given = members.distributions.given & np.isfinite(values).all(axis=2)
        usable, (lower, upper) = np.asarray(given.any(axis=1)), members.bounds
        return {
            "values": values if np.isfinite(values).all() else np.where(given[..., None], values, 0.0),
            "levels": levels, "lower": lower, "upper": upper,
            "present": np.where(usable[:, None], given, present),  # experts who are only listed still get weights
            "usable": usable,
        }  # fmt: skip

    def outcomes(self, events: Events) -> Arrays:
        """The outcomes on the study's scale or, for densities, the experts' log scores minus the best of them."""
        if self.name != "density":
            outcome = events.outcomes.outcome
            return {"outcome": self.objective.parameters().to_scale(outcome) if self.is_numeric else outcome}
        scored = ~np.isnan(events.outcomes.log_scores)
        scores = np.where(scored, events.outcomes.log_scores, -np.inf).clip(-1e300, 1e300)
        scores = np.maximum(scores - scores.max(axis=1, keepdims=True), _LEAST_LOG_DENSITY)
        # An expert who was listed, and so weighed, may turn out to have no score. It gets that of the equal pool.
        equal = (np.exp(scores) * scored).sum(axis=1, keepdims=True) / np.maximum(scored.sum(axis=1, keepdims=True), 1)
        return {"log_density": np.where(scored, scores, np.log(np.where(equal > 0, equal, 1.0)))}

    def loss(self, values: Floats, outcome: Floats, levels: Floats) -> Floats:
        """The losses (m, A) of A alternatives (m, A, L) for each of m forecasts."""
        miss = self._miss(values, outcome)
        if self.name in ("mean", "categories"):
            return np.asarray(np.square(miss).sum(axis=2))
        share = ((levels > 0) / (levels > 0).sum(axis=1, keepdims=True))[..., None]
        return np.asarray((np.maximum(miss, 0) @ share - miss @ (share * levels[..., None]))[..., 0])

    def gradient(self, pooled: Floats, lesson: Lesson) -> Floats:
        """The derivative (m, L) of the loss at pooled values (m, L), up to a constant factor."""
        miss, levels = self._miss(pooled[:, None], lesson["outcome"])[:, 0], lesson["levels"]
        if self.name in ("quantiles", "median"):
            return np.asarray(((miss > 0) - levels) * (levels > 0))
        return miss[:, ::-1].cumsum(axis=1)[:, ::-1] if self._is_ranked else miss

    @property
    def _is_ranked(self) -> bool:
        return self.objective.metric.name == "rps"

    def _miss(self, values: Floats, outcome: Floats) -> Floats:
        if self.name != "categories":
            return values - outcome[:, None, None]
        miss = values - (np.arange(values.shape[2]) == outcome[:, None, None])
        return np.asarray(miss.cumsum(axis=2) if self._is_ranked else miss)

    def mixture(self, members: Members, weights: Floats, levels: Floats) -> Floats:
        """The values (n, L) of the mixtures under weights (n, K). They are NaN where a member has no distribution."""
        nothing = np.full(len(weights), np.nan)
        mixed = Mixed(ScoredMembers(members.distributions, members.parameters, nothing, nothing), slice(None), weights)
        values = mixed.mean()[:, None] if self.name == "mean" else mixed.inverse_cdf(levels)
        return np.where(((weights != 0) & ~members.distributions.given).any(axis=1)[:, None], np.nan, values)

    def issue(self, values: Floats, rows: Arrays) -> Distributions:
        """Pooled values (n, L) as forecasts in the outcome's own units: uncrossed, and within the bounds."""
        usable, natural = rows["usable"], self.objective.parameters().from_scale(values)
        if self.name != "quantiles":
            return points(np.where(usable, natural[:, 0].clip(rows["lower"], rows["upper"]), np.nan))
        given = (rows["levels"] > 0) & usable[:, None]
        return quantiles(given.sum(axis=1), rows["levels"][given], natural[given], rows["lower"], rows["upper"])


def uncrossed(values: Floats, levels: Floats) -> Floats:
    """Quantiles (n, L) in rising order, with the padding still last."""
    return np.where(levels > 0, np.sort(np.where(levels > 0, values, np.inf), axis=1), 0.0)


def centre_of(values: Floats, levels: Floats) -> Floats:
    """(n,) the value at the level nearest to 0.5, or the mean of two that are equally near."""
    distance = np.abs(levels - 0.5)
    nearest = distance <= distance.min(axis=1, keepdims=True) + 1e-9
    return np.asarray((values * nearest).sum(axis=1) / nearest.sum(axis=1))
