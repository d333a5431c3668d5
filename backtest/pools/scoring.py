"""Scores a batch's experts, and any pool's choice, against the outcomes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from backtest.combine import Combiner, Context, Members, Parameters, Pooled
from backtest.combine.intervals import Intervals, WithIntervals
from backtest.combine.members import ALL, zero_for_nan
from backtest.combine.pooled import Unpooled
from backtest.combine.recalibration import beta_log_gain
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.logarithms import log_sum
from backtest.distributions import Distributions, Kind, normal
from backtest.metrics import Losses, Objective
from backtest.metrics.objective import measures
from backtest.pools.panel import pits
from backtest.pools.problem import FITTED, Choice

_SMALLEST_WEIGHT = 1e-300  # below this, only its log holds a weight's digits


def has_spread(forecasts: Distributions | None) -> bool:
    """Whether any forecast is a distribution, and so has a CRPS, a PIT and intervals."""
    return forecasts is not None and bool((forecasts.given & (forecasts.kind != Kind.POINT)).any())


def pool_score(log_weights: Floats, log_scores: Floats) -> Floats:
    """log Σ wₖ exp(log scoreₖ) at each time: NaN where no expert has a finite score, or there are no weights."""
    score = log_sum(log_weights + np.fmax(log_scores, -np.inf))  # fmax turns an absent expert's NaN into -inf
    return np.where(np.isfinite(log_scores).any(axis=-1), score, np.nan)


def with_fitted(members: Members, weights: Floats, choice: Choice) -> tuple[Members, Floats]:
    """Some members and their weights (R, K), and after them the expert that the pool fitted, if it has one."""
    if FITTED not in choice.details:
        return members, weights
    weight, mean, sd = choice.details[FITTED].T
    return members.joined(normal(mean, sd)), np.column_stack((weights, zero_for_nan(weight)))


def mixture_pits(batch: Batch, rows: Ints, outcome: Floats, experts: Ints, weights: Floats) -> list[Floats]:
    """The CDFs of mixtures (n, experts) at the lower and upper edges of these rows' outcomes."""
    return [np.where(weights > 0, weights * edge, 0.0).sum(axis=1) for edge in pits(batch, rows, outcome, experts)]


def _transformed(choice: Choice) -> Bools:
    """(R,) the forecasts that are a beta transform of their mixture."""
    beta = choice.details.get("beta")
    return np.zeros(len(choice.log_weights), bool) if beta is None else beta[:, 2] > 0


class Scores:
    """What all pools share is computed once. Experts are `batch.listed`, and a choice is over `batch.members`."""

    def __init__(self, batch: Batch, objective: Objective, *, first_release: bool = False) -> None:
        self.batch = batch
        self.objective = objective
        self._outcome = batch.rows.first_outcome if first_release else batch.rows.outcome
        self._entry_scores = batch.entries.first_score if first_release else batch.entries.log_score

    def objective_of(self, combiner: Combiner) -> Objective:
        """The objective, with a pool's own way to combine."""
        return self.objective if combiner is self.objective.combiner else replace(self.objective, combiner=combiner)

    @cached_property
    def members(self) -> Members:
        """The experts' forecasts, on the objective's scale."""
        batch = self.batch
        given = batch.forecasts(batch.listed)
        given = Distributions.empty((len(batch.rows), len(batch.listed))) if given is None else given
        means = None if batch.entries.mean is None else batch.spread(batch.entries.mean, batch.listed)
        log_scores = batch.spread(self._entry_scores, batch.listed)
        return self.objective.members(given, Context.of(batch, self._outcome), means, log_scores)

    @cached_property
    def _natural(self) -> Members:
        members = self.members
        return (
            Members(members.distributions, Parameters(), members.context) if self.objective.scale == "log" else members
        )

    def _weights(self, choice: Choice) -> Floats:
        """(R, listed)."""
        pooled = ~self.batch.benchmark[self.batch.listed]
        if pooled.all():
            return zero_for_nan(choice.weights)
        weights = np.zeros((len(choice.weights), len(pooled)))
        weights[:, pooled] = zero_for_nan(choice.weights)
        return weights

    def _pooled(self, members: Members, choice: Choice) -> Pooled:
        return Pooled(*with_fitted(members, self._weights(choice), choice), choice.forecast)

    def issued(self, combiner: Combiner, choice: Choice) -> Choice:
        """The choice with its pooled forecasts. A row is left without one if it is just the mixture of its weights.

        Recalibrated mixtures are issued by their quantiles, for every metric but the log score, which is exact.
        """
        if choice.forecast is not None or self.batch.entries.distributions is None:
            return choice
        weights = self._weights(choice)
        forecast = combiner.issue(self.members, ALL, weights)
        transformed = _transformed(choice)
        if transformed.any():
            recalibrated = Pooled(self.members, weights, beta=choice.details["beta"]).by_quantiles(transformed)
            forecast = recalibrated.filled(forecast) if recalibrated.given.any() else forecast
        return replace(choice, forecast=forecast)

    def log_score(self, choice: Choice) -> Floats:
        """(R,) the log score of an issued choice."""
        batch = self.batch
        if np.isnan(self._entry_scores).all():
            return np.full(len(self._outcome), np.nan)
        # From the weights as a store keeps them, so that a resumed backtest has the same scores to the last bit.
        weights = choice.weights
        logs = np.log(weights, out=choice.log_weights.copy(), where=weights > _SMALLEST_WEIGHT)
        score = pool_score(logs, batch.spread(self._entry_scores, batch.members))
        if FITTED in choice.details:
            weight, mean, sd = choice.details[FITTED].T
            own = np.fmax(normal(mean, sd).log_score(self._outcome), -np.inf if batch.floor is None else batch.floor)
            with np.errstate(invalid="ignore"):
                score = np.where(weight > 0, np.logaddexp(score, np.log(weight) + own), score)
        transformed = _transformed(choice)
        if transformed.any():
            rows = np.flatnonzero(transformed)
            edges = mixture_pits(batch, rows, self._outcome[rows], batch.members, weights[rows])
            score[rows] += beta_log_gain(choice.details["beta"][rows], *edges)
        if choice.forecast is None:
            return score
        own = self._pooled(self.members, choice).own.log_score()
        own = own if batch.floor is None else np.maximum(own, batch.floor)
        return np.where(choice.forecast.given & ~transformed & ~np.isnan(score), own, score)

    def loss(self, combiner: Combiner, choice: Choice) -> Floats:
        """(R,) a choice's loss under the objective. That of the log score is minus the score."""
        if self.objective.metric.name == "log_score":
            return -self.log_score(self.issued(combiner, choice))
        pooled = self._pooled(self.members, choice)
        losses = Losses(self.objective_of(combiner), pooled.members)
        return losses.pool(pooled.weights) if choice.forecast is None else losses.of(pooled)

    def loss_with_intervals(self, choice: Choice, intervals: Intervals) -> Floats:
        """(R,) the loss of an issued choice whose points have intervals."""
        pooled = self._pooled(self.members, choice)
        return Losses(self.objective, self.members).of(WithIntervals.of(pooled, lambda: intervals))

    def merit(self, combiner: Combiner, choice: Choice) -> Floats:
        """(R,) minus the loss, so that higher is better under any metric."""
        return -self.loss(combiner, choice)

    def expert_losses(self) -> Floats:
        """(R, listed) the experts' losses under the objective."""
        return Losses(self.objective, self.members).experts

    def of_experts(self) -> dict[str, Floats]:
        """The CRPS, WIS, PIT and coverage (R, listed) of the experts."""
        shape = self.members.distributions.shape
        return {name: values.reshape(shape) for name, values in measures(Unpooled(self._natural)).items()}

    def of_pool(self, choice: Choice) -> dict[str, Floats]:
        """The CRPS, WIS, PIT and coverage (R,) of an issued choice."""
        return measures(self._pooled(self._natural, choice))
