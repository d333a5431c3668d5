"""Scores a batch's experts, and any pool's choice, against the outcomes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from backtest.combine import Combiner
from backtest.combine.recalibration import beta_log_gain, beta_quantile, pit_interval
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Revisions
from backtest.distributions import Distributions, Kind, Scorer, quantiles
from backtest.metrics import Losses, Objective
from backtest.pools.learner import pool_score
from backtest.pools.problem import Choice

_CELLS_AT_ONCE = 1 << 16
_SMALLEST_WEIGHT = 1e-300  # below this, only its log holds a weight's digits


def has_spread(forecasts: Distributions | None) -> bool:
    """Whether any forecast is a distribution, and so has a CRPS, a PIT and intervals."""
    return forecasts is not None and bool((forecasts.given & (forecasts.kind != Kind.POINT)).any())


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
        self._scorers: dict[int, Scorer] = {}  # by their first row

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

    def _scorer(self, first: int) -> Scorer:
        if first not in self._scorers:
            assert self._forecasts is not None
            self._scorers[first] = self._scorer_of(self._forecasts[first:] if first else self._forecasts, first)
        return self._scorers[first]

    def _scorer_of(self, forecasts: Distributions, first: int) -> Scorer:
        return Scorer(forecasts, self._outcome[first:], float(self.batch.resolution[0]), first=first)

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

    def rescored(self, revisions: Revisions, experts: Ints) -> Floats:
        """Some experts' log scores at each revised outcome, after the floor."""
        given, floor = self.batch.forecasts(experts), self.batch.floor
        assert given is not None
        pieces = 1 + len(revisions) * len(experts) // _CELLS_AT_ONCE
        parts = (revisions[rows] for rows in np.array_split(np.arange(len(revisions)), pieces))
        scores = np.concatenate([given[p.row].log_score(p.outcome, self._resolution[p.row]) for p in parts])
        return scores if floor is None else np.maximum(scores, floor)

    def pits(self, rows: Ints, outcome: Floats, experts: Ints) -> tuple[Floats, Floats]:
        """Some experts' CDFs at the lower and upper edges of these rows' outcomes, as stated or from distributions."""
        batch, given = self.batch, self.batch.forecasts(experts)
        found = np.full((2, len(rows), len(experts)), np.nan)
        if given is not None and len(rows) and len(experts):
            for part in np.array_split(np.arange(len(rows)), 1 + found[0].size // _CELLS_AT_ONCE):
                found[:, part] = pit_interval(given[rows[part]], outcome[part], self._resolution[rows[part]])
        if (pit := batch.entries.pit) is not None:
            below = pit if batch.entries.pit_below is None else np.fmin(batch.entries.pit_below, pit)
            stated = np.stack([batch.spread(values, experts)[rows] for values in (below, pit)])
            found = np.where(np.isnan(stated[1]), found, stated)
        return found[0], found[1]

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
        # From the weights as a store keeps them, so that a resumed backtest has the same scores to the last bit.
        weights = choice.weights
        logs = np.log(weights, out=choice.log_weights.copy(), where=weights > _SMALLEST_WEIGHT)
        mixed = pool_score(logs, self.log_scores)
        if (rows := np.flatnonzero(transformed := _transformed(choice))).size:
            weights, pits = weights[rows], self.pits(rows, self._outcome[rows], self.batch.members)
            below, upto = (np.where(weights > 0, weights * pit, 0.0).sum(axis=1) for pit in pits)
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

    def of_experts(self, first: int = 0) -> dict[str, Floats]:
        """The CRPS, WIS, PIT and coverage (R - first, listed) of one target's experts, from a row on."""
        return self._scorer(first).experts()

    def of_pool(self, choice: Choice, first: int = 0) -> dict[str, Floats]:
        """The CRPS, WIS, PIT and coverage (R - first,) of an issued choice for one target, from a row on."""
        weights = self._over_listed(choice.weights[first:])
        if choice.forecast is None:
            return self._scorer(first).pool(weights)
        forecast = choice.forecast[first:]
        own = self._scorer_of(forecast[:, None], first).experts()
        mixed: dict[str, Any] = (
            self._scorer(first).pool(weights) if (weights[~forecast.given] > 0).any() else dict.fromkeys(own, np.nan)
        )
        return {name: np.where(forecast.given, own[name][:, 0], mixed[name]) for name in own}
