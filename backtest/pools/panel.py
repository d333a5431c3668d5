"""What a pool may know of the targets that share a history: the members' forecasts and each release of an outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from backtest.combine import Context
from backtest.combine.recalibration import pit_interval
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Columns
from backtest.core.history import NEVER, visible_outcomes
from backtest.core.spaces import Space
from backtest.distributions import Distributions
from backtest.metrics import Losses, Objective
from backtest.metrics.metric import divisor
from backtest.pools.passes import Passes
from backtest.pools.problem import Problem

_CELLS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class OutcomeReleases(Columns):
    """The outcomes that a pool learns from, and their revisions, in the order in which they became known."""

    row: Ints  # the forecast
    known: Ints
    outcome: Floats  # NaN where only scores were given
    replaces: Ints  # the release that this one revises, or -1
    log_scores: Floats | None = None  # (m, K) NaN for an absent expert; None under a loss, if there are no densities


@dataclass(frozen=True)
class Setup:
    """What a method is told of its pool, beside the panel."""

    z: Floats  # (R, d) NaN where missing; d = 0 without a space
    space: Space | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    passes: Passes = field(default_factory=Passes)
    explains: bool = False  # whether `Choice.details` should hold the parts of each forecast


@dataclass(frozen=True)
class Panel:
    """R forecasts by K members, in the batch's order. All pools with the same options share it."""

    batch: Batch  # without slips
    members: Ints  # the study's index of each
    objective: Objective
    tune: Bools  # (R,) whether a forecast counts towards the choice of cell
    shared: bool = False
    learn_from: str = "first"

    @cached_property
    def present(self) -> Bools:
        """(R, K) the experts that each forecast weighs."""
        return self.batch.presence(self.members)

    @cached_property
    def forecasts(self) -> Distributions | None:
        """(R, K) the members' distributions, unless they gave only scores."""
        return self.batch.forecasts(self.members)

    @cached_property
    def means(self) -> Floats | None:
        """(R, K) the means that members stated beside their forecasts."""
        stated = self.batch.entries.mean
        return None if stated is None else self.batch.spread(stated, self.members)

    @cached_property
    def resolution(self) -> Floats:
        """(R,) the width of each outcome's bin."""
        return self.batch.resolution[self.batch.rows.target]

    @property
    def by_log_score(self) -> bool:
        """Whether the pool is tuned on the log score."""
        return self.objective.metric.name == "log_score"

    @cached_property
    def releases(self) -> OutcomeReleases:
        """Every release that the study's metric can learn from."""
        rows = self.batch.rows
        later = self.batch.revisions[: None if self.learn_from == "newest" else 0]
        row = np.r_[np.arange(len(rows)), later.row]
        known = np.r_[rows.known, later.known]
        outcome = np.r_[rows.first_outcome, later.outcome]
        log_scores = self._log_scores(later.row, later.outcome)
        if log_scores is not None and (self.by_log_score or self.forecasts is None):
            usable = np.isfinite(log_scores).any(axis=1)
        else:
            assert self.forecasts is not None
            usable = np.asarray(self.forecasts.given.any(axis=1))[row] & ~np.isnan(outcome)
        if len(later):  # once a forecast is in the history, every later release counts
            since = np.full(len(rows), NEVER)
            np.minimum.at(since, row[usable], known[usable])
            usable = known >= since[row]
        order = visible_outcomes(rows.time[row], np.where(usable, known, NEVER), row[:0], row[:0])[0]
        replaces = _previous(row[order]) if len(later) else np.full(len(order), -1)
        scores = None if log_scores is None else log_scores[order]
        return OutcomeReleases(row[order], known[order], outcome[order], replaces, scores)

    @cached_property
    def n_seen(self) -> Ints:
        """(R,) how many of the releases each forecast saw."""
        rows = self.batch.rows
        return visible_outcomes(rows.time[self.releases.row], self.releases.known, rows.origin, rows.made)[1]

    def _log_scores(self, revised: Ints, outcome: Floats) -> Floats | None:
        """The members' log scores at the first outcomes, and then at the revised ones."""
        given = self.forecasts
        if given is not None and given.are_points and not self.by_log_score:
            return None
        first = self.batch.spread(self.batch.entries.first_score, self.members)
        later = first[revised] if self.by_log_score else np.full((len(revised), first.shape[1]), np.nan)
        if given is not None and self.by_log_score:
            for part in _parts(len(revised), first.shape[1]):
                forecasts = given[revised[part]]
                scores = forecasts.log_score(outcome[part], self.resolution[revised[part]])
                scores = scores if self.batch.floor is None else np.maximum(scores, self.batch.floor)
                later[part] = np.where(forecasts.given, scores, later[part])
        return np.concatenate((first, later)) if len(later) else first

    @cached_property
    def order(self) -> Ints:
        """The batch's row of each row of a `Problem`. A shared history is put in the order of its forecasts."""
        rows = self.batch.rows
        return np.lexsort((rows.time, rows.origin, self.n_seen)) if self.shared else np.arange(len(rows))

    @cached_property
    def _problem(self) -> Problem:
        return self._problem_after(len(self.releases))

    def problem(self, setup: Setup, n_releases: int | None = None) -> Problem:
        """The arrays that a method's function is given, with each outcome at its newest release among the first few."""
        problem = self._problem if n_releases is None else self._problem_after(n_releases)
        space = setup.space or Space("", "", ())
        weights = None if space.weights is None else np.array(space.weights)
        crps = None
        if self.forecasts is not None and setup.settings.get("skill") == "crps":
            crps = self.forecasts.crps(self.newest(n_releases)[1])[self.order]
        z = setup.z[self.order] if self.shared else setup.z
        return replace(
            problem, z=z, distance=space.distance, standardize=space.standardize, variable_weights=weights, crps=crps
        )

    def newest(self, n_releases: int | None) -> tuple[Ints, Floats]:
        """Each forecast's newest release among the first few, or -1, and the outcome there."""
        row = self.releases.row[:n_releases]
        newest = np.full(len(self.tune), -1)
        np.maximum.at(newest, row, np.arange(len(row)))
        return newest, np.append(self.releases.outcome, np.nan)[newest]

    def losses(self, objective: Objective, outcome: Floats, log_scores: Floats) -> Losses:
        """The losses at some outcomes (R,), on the rows of a `Problem`. The log scores are on those rows already."""
        assert self.forecasts is not None
        order = self.order
        means = None if self.means is None else self.means[order]
        stated = log_scores if objective.metric.needs == "density" else None
        members = objective.members(self.forecasts[order], Context.of(self.batch, outcome)[order], means, stated)
        return Losses(objective, members, self.batch.floor)

    def _problem_after(self, n_releases: int) -> Problem:
        releases = self.releases[:n_releases]
        newest, outcome = self.newest(n_releases)
        log_scores = np.full(self.present.shape, np.nan)
        if releases.log_scores is not None:
            log_scores[newest >= 0] = releases.log_scores[newest[newest >= 0]]
        counts = releases.replaces < 0
        counts &= ~np.isnan(divisor(self.objective.metric.name, Context.of(self.batch)))[releases.row]
        if self.by_log_score:  # a revision can rule out every expert
            counts &= np.isfinite(log_scores).any(axis=1)[releases.row]
            log_scores[~np.isfinite(log_scores).any(axis=1)] = np.nan
        order = self.order
        n_history = np.r_[0, np.cumsum(counts)][np.minimum(self.n_seen, n_releases)][order]
        present = (self.present & (self.n_seen <= n_releases)[:, None])[order]
        losses = None
        if self.forecasts is not None and not self.objective.is_log_pool:
            losses = self.losses(self.objective, outcome, log_scores[order])
        return Problem(
            log_scores[order],
            present,
            np.argsort(order)[releases.row[counts]],
            n_history,
            self.tune[order],
            np.empty((len(order), 0)),
            losses=losses,
            outcome=outcome[order],
            target=self.batch.rows.target[order] if self.shared else None,
            period=self.batch.rows.period[order] if self.shared else None,
        )


def pits(batch: Batch, rows: Ints, outcome: Floats, experts: Ints) -> tuple[Floats, Floats]:
    """Some experts' CDFs at the lower and upper edges of these rows' outcomes, as stated or from distributions."""
    given = batch.forecasts(experts)
    resolution = batch.resolution[batch.rows.target]
    found = np.full((2, len(rows), len(experts)), np.nan)
    if given is not None and len(experts):
        for part in _parts(len(rows), len(experts)):
            found[:, part] = pit_interval(given[rows[part]], outcome[part], resolution[rows[part]])
    pit = batch.entries.pit
    if pit is not None:
        below = pit if batch.entries.pit_below is None else np.fmin(batch.entries.pit_below, pit)
        stated = np.stack([batch.spread(values, experts)[rows] for values in (below, pit)])
        found = np.where(np.isnan(stated[1]), found, stated)
    return found[0], found[1]


def _parts(n_rows: int, n_experts: int) -> list[slice]:
    step = max(_CELLS_AT_ONCE // max(n_experts, 1), 1)
    return [slice(first, first + step) for first in range(0, n_rows, step)]


def _previous(row: Ints) -> Ints:
    """For each place, the last earlier place that has the same row, or -1."""
    order = np.argsort(row, kind="stable")
    repeats = np.flatnonzero(np.diff(row[order]) == 0)
    previous = np.full(len(row), -1)
    previous[order[repeats + 1]] = order[repeats]
    return previous
