"""Runs a pool over a batch: makes the events that the pool may see, and steps its learner through them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import ceil
from typing import Any

import numpy as np

from backtest.combine import Combiner, get_combiner
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, sharing_groups
from backtest.core.history import NEVER, visible_outcomes
from backtest.core.spaces import Space
from backtest.metrics import Objective
from backtest.pools.events import Events, NewForecasts, Outcomes
from backtest.pools.learner import Learner, Replay, Setup, learner_of
from backtest.pools.method import Method, PoolOptions
from backtest.pools.problem import Choice, Problem
from backtest.pools.recalibrated import DETAILS, Recalibrated
from backtest.pools.scoring import Scores

FOLLOWED = "followed"  # the parameter of a pool that chooses among others: an index on the `pool` axis


@dataclass(frozen=True)
class Pool:
    """One entry of the `pool` axis."""

    index: int
    label: str  # `local_dm[macro]`
    name: str  # `local_dm`
    method: Method
    settings: Mapping[str, Any]
    space: Space | None = None
    placebo: int = 0  # 0 for a real pool
    sources: tuple["Pool", ...] = ()  # the pools that it chooses among
    options: PoolOptions = field(default_factory=PoolOptions)
    combiner: Combiner = field(default_factory=lambda: get_combiner("linear"))

    @property
    def lookahead(self) -> bool:
        """Whether an outcome reaches its weights, with the study's permission."""
        return bool(self.space and self.space.lookahead) or any(source.lookahead for source in self.sources)

    @property
    def issues_forecasts(self) -> bool:
        """Whether its forecast may be other than the mixture of its weights, so that a store must keep it."""
        own = self.method.issues_forecasts or self.options.recalibrate or self.combiner.name != "linear"
        return own or any(source.issues_forecasts for source in self.sources)

    @property
    def details(self) -> Mapping[str, int]:
        """The names in its `Choice.details`, each with its greatest width."""
        if self.sources:
            return self.sources[0].details
        return {**self.method.details, **(DETAILS if self.options.recalibrate else {})}

    def learner(self, setup: Setup) -> Learner:
        """Its method's learner, followed by recalibration if the pool has that."""
        learner = learner_of(self.method, setup)
        return Recalibrated(learner, setup) if self.options.recalibrate else learner


@lru_cache(maxsize=64)
def placebo_shifts(n_times: int, seed: int) -> Ints:
    """Every circular shift that moves a series by at least a block of ∛n times either way, in random order."""
    block = ceil(n_times ** (1 / 3))
    return np.random.default_rng(seed).permutation(np.arange(block, n_times - block + 1))


@dataclass(frozen=True)
class Timeline:
    """A batch as events, without a space."""

    events: Events
    rows: Ints  # the batch's row of each forecast
    members: Ints  # the study's index of each expert


@dataclass(frozen=True)
class Group:
    """The targets that share a history, or one target, with what all their pools have in common."""

    batch: Batch
    objective: Objective
    tune: Bools  # (R,) whether a forecast counts towards the choice of cell
    seed: int
    _timelines: dict[object, Timeline] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def scores(self) -> Scores:
        """Scores experts and pools against the outcomes that they are judged by."""
        return Scores(self.batch, self.objective)

    def timeline(self, pool: Pool) -> Timeline:
        """What a pool learns of, in order."""
        options = pool.options
        key = bool(options.share), options.learn_from, options.experts, options.recalibrate
        if key not in self._timelines:
            self._timelines[key] = self._timeline(options)
        return self._timelines[key]

    def _timeline(self, options: PoolOptions) -> Timeline:
        batch, members = self.batch.without_slips(), self.batch.members
        rows, entries = batch.rows, batch.entries
        if options.experts is not None:
            members = members[[batch.experts[member] in options.experts for member in members.tolist()]]
        present, given = batch.presence(members), batch.forecasts(members)
        row, known, outcome = np.arange(len(rows)), rows.known, rows.first_outcome
        log_scores, by_log_score = batch.spread(entries.first_score, members), self.objective.metric.name == "log_score"
        if options.learn_from == "newest" and len(later := batch.revisions):
            rescored = log_scores[later.row]
            if given is not None and by_log_score:
                rescored = np.where(given.given[later.row], self.scores.rescored(later, members), rescored)
                rescored[~present[later.row]] = np.nan
            elif not by_log_score:
                rescored[:] = np.nan
            row, known, outcome = np.r_[row, later.row], np.r_[known, later.known], np.r_[outcome, later.outcome]
            log_scores = np.concatenate((log_scores, rescored))
        if by_log_score or given is None:
            usable = np.isfinite(log_scores).any(axis=1)
        else:
            usable = given.given[row].any(axis=1) & ~np.isnan(outcome)
        if len(row) > len(rows):  # once a forecast is in the history, every later release counts
            since = np.full(len(rows), NEVER)
            np.minimum.at(since, row[usable], known[usable])
            usable = known >= since[row]
        release, n_seen = visible_outcomes(rows.time[row], np.where(usable, known, NEVER), rows.origin, rows.made)
        about, revises = row[release], np.ones(len(release), bool)
        revises[np.unique(about, return_index=True)[1]] = False
        means = None if entries.mean is None else batch.spread(entries.mean, members)
        pit_below = pit = None
        if options.recalibrate and by_log_score:
            pit_below, pit = self.scores.pits(about, outcome[release], members)
        series = sharing_groups(len(batch.targets), batch.target_columns, [batch.horizon_column])
        series = series[rows.target] if batch.target_columns else rows.target
        forecasts = NewForecasts(
            n_seen, rows.target, series, rows.period, rows.origin_period, self.tune, batch.resolution[rows.target],
            present, np.empty((len(rows), 0)), given, means, rows.made,
        )  # fmt: skip
        order = np.arange(len(rows))
        if options.share:
            order = np.lexsort((rows.time, rows.origin, n_seen))
            forecasts = forecasts[order]
        outcomes = Outcomes(np.argsort(order)[about], revises, outcome[release], log_scores[release], pit, pit_below)
        return Timeline(Events(forecasts, outcomes), order, members)

    def events(self, pool: Pool) -> Events:
        """All that a pool may know, with the pooling vectors of its space."""
        timeline = self.timeline(pool)
        events, learner = timeline.events, self.learner(pool)
        if isinstance(learner, Replay) and not learner.reads_distributions:  # they make events costly to cut and join
            events = replace(events, forecasts=replace(events.forecasts, distributions=None, means=None))
        if pool.space is None:
            return events
        z = self.batch.vectors(pool.space)
        if pool.placebo:
            targets = np.split(z, self.batch.row_edges[1:-1])
            z = np.concatenate(
                [np.roll(own, placebo_shifts(len(own), self.seed)[pool.placebo - 1], 0) for own in targets]
            )
        return replace(events, forecasts=replace(events.forecasts, z=z[timeline.rows]))

    def setup(self, pool: Pool) -> Setup:
        """What a pool's learner is told before the first event."""
        objective = self.scores.objective_of(pool.combiner)
        return Setup(objective, pool.settings, pool.space, bool(pool.options.share), self.batch.floor)

    def learner(self, pool: Pool) -> Learner:
        """A pool's learner."""
        return pool.learner(self.setup(pool))

    def problem(self, pool: Pool) -> Problem:
        """A pool's events as the arrays that a method's function is given."""
        return Replay(pool.method, self.setup(pool)).problem(self.events(pool))

    def choose(self, pool: Pool, source_scores: Floats | None = None) -> Choice:
        """A pool's choice for the batch's rows and members.

        `source_scores` (S, R), higher for better, save a pool that chooses among others from running them all again.
        """
        if not len(self.timeline(pool).members):
            return Choice(np.full((len(self.tune), len(self.batch.members)), np.nan))
        if pool.sources:
            return self._follow(pool, source_scores)
        learner = self.learner(pool)
        return self.on_batch(pool, learner.step(learner.start(), self.events(pool))[1])

    def on_batch(self, pool: Pool, choice: Choice) -> Choice:
        """A learner's choice for all of a pool's events, put back on the batch's rows and members."""
        timeline = self.timeline(pool)
        choice = choice[np.argsort(timeline.rows)] if pool.options.share else choice
        return with_experts(choice, timeline.members, self.batch.members)

    def _follow(self, pool: Pool, source_scores: Floats | None) -> Choice:
        timeline, batch, choices = self.timeline(pool), self.batch, {}
        if source_scores is None or not np.array_equal(batch.outcome, batch.rows.first_outcome, equal_nan=True):
            known = Scores(batch, self.objective, first_release=True)
            choices = {index: self.choose(source) for index, source in enumerate(pool.sources)}
            source_scores = np.array([known.merit(pool.combiner, choice) for choice in choices.values()])
        assert pool.method.function is not None
        leader = np.empty(len(timeline.rows), np.int64)
        leader[timeline.rows] = pool.method.function(
            self.problem(pool), source_scores[:, timeline.rows], **pool.settings
        )
        parts = []
        for index in np.unique(leader).tolist():
            rows = np.flatnonzero(leader == index)
            choice = (choices.get(index) or self.choose(pool.sources[index]))[rows]
            followed = np.full(len(rows), float(pool.sources[index].index))
            parts.append((rows, replace(choice, chosen={**choice.chosen, FOLLOWED: followed})))
        return Choice.assemble(parts)

    def part(self, choice: Choice, target: int) -> Choice:
        """One target's rows and members of a choice for the whole batch."""
        batch = self.batch
        if len(batch.targets) == 1:
            return choice
        targets, experts = batch.target_experts
        listed = experts[slice(*np.searchsorted(targets, [target, target + 1]))]
        rows = slice(*batch.row_edges[target : target + 2])
        return with_experts(choice[rows], batch.members, listed[~batch.benchmark[listed]])


def with_experts(choice: Choice, old: Ints, new: Ints) -> Choice:
    """A choice over the `old` experts as one over the `new`. Those who are added get weight 0."""
    if np.array_equal(old, new):
        return choice
    _, source, column = np.intersect1d(old, new, return_indices=True)
    weighed = ~np.isnan(choice.log_weights).all(axis=1, keepdims=True)

    def moved(values: Floats, nothing: float) -> Floats:
        wide = np.where(weighed, np.full(len(new), nothing), np.nan)
        wide[:, column] = values[:, source]
        return wide

    signed = None if choice.signed_weights is None else moved(choice.signed_weights, 0.0)
    return replace(choice, log_weights=moved(choice.log_weights, -np.inf), signed_weights=signed)


@dataclass(frozen=True)
class Backtest:
    """One pool run over one target. If the pool shares its history, the group holds other targets too."""

    group: Group
    pool: Pool
    index: int = 0  # the target's, in the group

    @cached_property
    def target(self) -> Batch:
        """The target's inputs."""
        return self.group.batch.target(self.index)

    @cached_property
    def problem(self) -> Problem:
        """The arrays that a method is given, for the whole group."""
        return self.group.problem(self.pool)

    @cached_property
    def rows(self) -> Ints:
        """The row in `problem` of each of the target's times."""
        edges = self.group.batch.row_edges
        return np.argsort(self.group.timeline(self.pool).rows)[edges[self.index] : edges[self.index + 1]]

    @property
    def members(self) -> Ints:
        """The study's index of each expert in `problem`."""
        return self.group.timeline(self.pool).members

    @cached_property
    def scores(self) -> Floats:
        """The log scores that the pool is judged by, on the rows and experts of `problem`."""
        batch = self.group.batch
        return batch.spread(batch.entries.log_score, self.members)[self.group.timeline(self.pool).rows]

    def choose(self) -> Choice:
        """Run the pool. The choice is on the target's own times and members."""
        return self.group.part(self.group.choose(self.pool), self.index)
