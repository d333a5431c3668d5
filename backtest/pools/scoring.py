"""Scores a batch's experts, and any pool's choice, against the outcomes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from backtest.combine import Combiner
from backtest.combine.recalibration import beta_log_gain, beta_quantile
from backtest.core.arrays import Bools, Floats
from backtest.core.batch import Batch
from backtest.distributions import Distributions, Kind, Scorer, quantiles
from backtest.metrics import Losses, Objective
from backtest.pools.panel import pits
from backtest.pools.problem import Choice

_SMALLEST_WEIGHT = 1e-300  # below this, only its log holds a weight's digits


def has_spread(forecasts: Distributions | None) -> bool:
    """Whether any forecast is a distribution, and so has a CRPS, a PIT and intervals."""
    return forecasts is not None and bool((forecasts.given & (forecasts.kind != Kind.POINT)).any())


def pool_score(log_weights: Floats, log_scores: Floats) -> Floats:
    """log Σ wₖ exp(log scoreₖ) at each time: NaN where no expert has a finite score, or there are no weights."""
    terms = log_weights + np.fmax(log_scores, -np.inf)  # fmax turns an absent expert's NaN into -inf
    top = terms.max(axis=-1, initial=-np.inf)
    top[np.isinf(top)] = 0.0
    with np.errstate(divide="ignore"):
        score = top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))
    return np.where(np.isfinite(log_scores).any(axis=-1), score, np.nan)


def _transformed(choice: Choice) -> Bools:
    """(R,) the forecasts that are a beta transform of their mixture."""
    beta = choice.details.get("beta")
    return np.zeros(len(choice.log_weights), bool) if beta is None else beta[:, 2] > 0


class Scores:
    """What all pools share is computed once. Experts are `batch.listed`, and a choice is over `batch.members`."""

    def __init__(self, batch: Batch, objective: Objective, *, first_release: bool = False) -> None:
        self.batch, self.objective = batch, objective
        self._outcome = batch.rows.first_outcome if first_release else batch.rows.outcome
        self._entry_scores = batch.entries.first_score if first_release else batch.entries.log_score
        self._resolution = batch.resolution[batch.rows.target]
        self._by_log_score = objective.metric.name == "log_score"
        self._losses: dict[str, Losses] = {}

    def objective_of(self, combiner: Combiner) -> Objective:
        """The objective, with a pool's own way to combine."""
        return self.objective if combiner is self.objective.combiner else replace(self.objective, combiner=combiner)

    @cached_property
    def log_scores(self) -> Floats:
        """(R, members) the members' log scores."""
        return self.batch.spread(self._entry_scores, self.batch.members)

    @cached_property
    def _forecasts(self) -> Distributions | None:
        return self.batch.forecasts(self.batch.listed)

    @cached_property
    def _has_points(self) -> bool:
        given = self.batch.entries.distributions
        return given is not None and bool((given.kind == Kind.POINT).any())

    @cached_property
    def _scorer(self) -> Scorer:
        assert self._forecasts is not None
        return self._scorer_of(self._forecasts)

    def _scorer_of(self, forecasts: Distributions) -> Scorer:
        place = np.arange(len(self._outcome)) - self.batch.row_edges[self.batch.rows.target]
        return Scorer(forecasts, self._outcome, self._resolution, place=place)

    def _over_listed(self, weights: Floats) -> Floats:
        wide = np.zeros((len(weights), len(self.batch.listed)))
        wide[:, ~self.batch.benchmark[self.batch.listed]] = np.nan_to_num(weights)
        return wide

    def _losses_of(self, combiner: Combiner) -> Losses:
        if combiner.name not in self._losses:
            batch, given = self.batch, self._forecasts
            given = Distributions.empty((len(batch.rows), len(batch.listed))) if given is None else given
            means = None if batch.entries.mean is None else batch.spread(batch.entries.mean, batch.listed)
            self._losses[combiner.name] = self.objective_of(combiner).on(given, self._outcome, self._resolution, means)
        return self._losses[combiner.name]

    def _with_transformed(self, combiner: Combiner, choice: Choice, transformed: Bools) -> Choice:
        """Recalibrated mixtures by their quantiles, for every metric but the log score, which is exact."""
        members, weights = self._losses_of(combiner).members, self._over_listed(choice.weights)
        lacks_cdf = np.isin(members.distributions.kind, (Kind.NONE, Kind.POINT, Kind.CATEGORIES))
        transformed = transformed & weights.any(axis=1) & ~((weights > 0) & lacks_cdf).any(axis=1)
        if not transformed.any():
            return choice
        original, given = members.levels.copy(), ~np.isnan(members.levels) & transformed[:, None]
        original[transformed] = beta_quantile(choice.details["beta"][transformed], original[transformed])
        values = members.curves.mixture_quantiles(weights * transformed[:, None], original)
        forecast = quantiles(given.sum(axis=1), members.levels[given], values[given], *members.bounds)
        if choice.forecast is not None:
            rows = np.arange(len(forecast)) + len(forecast) * transformed
            forecast = Distributions.concatenate([choice.forecast, forecast])[rows]
        return replace(choice, forecast=forecast)

    def issued(self, combiner: Combiner, choice: Choice) -> Choice:
        """The choice with its pooled forecasts. A row is left without one if it is just the mixture of its weights."""
        if choice.forecast is not None:
            return choice
        if combiner.name != "linear" or self._has_points:
            choice = replace(choice, forecast=self._losses_of(combiner).issue(self._over_listed(choice.weights)))
        transformed = _transformed(choice)
        if self._forecasts is not None and transformed.any():
            return self._with_transformed(combiner, choice, transformed)
        return choice

    def log_score(self, choice: Choice) -> Floats:
        """(R,) the log score of an issued choice."""
        if self._has_points and np.isnan(self._entry_scores).all():
            return np.full(len(self._outcome), np.nan)
        # From the weights as a store keeps them, so that a resumed backtest has the same scores to the last bit.
        weights = choice.weights
        logs = np.log(weights, out=choice.log_weights.copy(), where=weights > _SMALLEST_WEIGHT)
        mixed = pool_score(logs, self.log_scores)
        if (rows := np.flatnonzero(transformed := _transformed(choice))).size:
            weights = weights[rows]
            edges = pits(self.batch, rows, self._outcome[rows], self.batch.members)
            below, upto = (np.where(weights > 0, weights * pit, 0.0).sum(axis=1) for pit in edges)
            mixed[rows] += beta_log_gain(choice.details["beta"][rows], below, upto)
        if choice.forecast is None:
            return mixed
        own = choice.forecast[:, None].log_score(self._outcome, self._resolution)[:, 0]
        own = own if self.batch.floor is None else np.maximum(own, self.batch.floor)
        return np.where(choice.forecast.given & ~transformed & ~np.isnan(mixed), own, mixed)

    def loss(self, combiner: Combiner, choice: Choice) -> Floats:
        """(R,) a choice's loss under the objective. That of the log score is minus the score."""
        if self._by_log_score:
            return -self.log_score(self.issued(combiner, choice))
        losses, weights = self._losses_of(combiner), self._over_listed(choice.weights)
        return losses.pool(weights) if choice.forecast is None else losses.of(choice.forecast, weights)

    def merit(self, combiner: Combiner, choice: Choice) -> Floats:
        """(R,) minus the loss, so that higher is better under any metric."""
        return -self.loss(combiner, choice)

    def expert_losses(self) -> Floats:
        """(R, listed) the experts' losses under the objective."""
        if self._by_log_score:
            return -self.batch.spread(self._entry_scores, self.batch.listed)
        return self._losses_of(self.objective.combiner).experts

    def of_experts(self) -> dict[str, Floats]:
        """The CRPS, WIS, PIT and coverage (R, listed) of the experts."""
        return self._scorer.experts()

    def of_pool(self, choice: Choice) -> dict[str, Floats]:
        """The CRPS, WIS, PIT and coverage (R,) of an issued choice."""
        weights = self._over_listed(choice.weights)
        forecast = choice.forecast
        if forecast is None:
            return self._scorer.pool(weights)
        own = self._scorer_of(forecast[:, None]).experts()
        mixed: dict[str, Any] = (
            self._scorer.pool(weights) if (weights[~forecast.given] > 0).any() else dict.fromkeys(own, np.nan)
        )
        return {name: np.where(forecast.given, own[name][:, 0], mixed[name]) for name in own}
