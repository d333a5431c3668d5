"""Runs a pool over a batch of any number of targets, in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from math import ceil
from typing import Any

import numpy as np

from backtest.combine import Combiner, get_combiner
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, members_of, sharing_groups
from backtest.core.spaces import Space
from backtest.metrics import Objective
from backtest.pools.calling import run_pool
from backtest.pools.method import Method, PoolOptions
from backtest.pools.panel import Panel, Setup
from backtest.pools.passes import Passes
from backtest.pools.problem import COEFFICIENTS, Choice, Problem, equal_log_weights
from backtest.pools.scoring import Scores
from backtest.pools.sums import Sums
from backtest.pools.values import Values, form_of

PIECE_NUMBERS = 1_000_000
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
        own = self.method.on_panel is not None or self.options.recalibrate or self.combiner.name != "linear"
        return own or any(source.issues_forecasts for source in self.sources)

    @property
    def recalibrates(self) -> bool:
        """Whether its forecasts are corrected, by itself or by the pools that it follows."""
        return self.options.recalibrate or any(source.recalibrates for source in self.sources)

    @property
    def in_passes(self) -> bool:
        """Whether it can be run on any piece of the series that share its history."""
        return self.method.in_passes and bool(self.options.share) and not self.sources


@lru_cache(maxsize=64)
def placebo_shifts(n_times: int, seed: int) -> Ints:
    """Every circular shift that moves a series by at least a block of ∛n times either way, in random order."""
    block = ceil(n_times ** (1 / 3))
    return np.random.default_rng(seed).permutation(np.arange(block, n_times - block + 1))


def pieces_of_series(targets: Ints, series: Ints, sizes: Floats) -> list[Ints]:
    """Some targets in nearly equal pieces that hold whole series. `sizes` are the numbers of each target."""
    _, own = np.unique(series[targets], return_inverse=True)
    ends = np.bincount(own, sizes[targets]).cumsum()
    count = ceil(ends[-1] / PIECE_NUMBERS)
    count += count % 2 * (count > 1)  # so that two workers finish together
    piece = np.minimum((ends - 0.5) * count // ends[-1], count - 1).astype(np.int64)
    return [targets[place] for place in members_of(piece[own])]


Function = Callable[["Group", Problem], Choice]


@dataclass(frozen=True)
class Group:
    """Some targets, with what all their pools have in common. A pool needs all the targets that share a history."""

    batch: Batch
    objective: Objective
    tune: Bools  # (R,) whether a forecast counts towards the choice of cell
    seed: int = 0
    _kept: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def scores(self) -> Scores:
        """Scores experts and pools against the outcomes that they are judged by."""
        return Scores(self.batch, self.objective)

    def take(self, targets: Ints) -> "Group":
        """The group of some targets, given by ascending indexes."""
        if len(targets) == len(self.batch.targets):
            return self
        return Group(self.batch.take(targets), self.objective, self.tune[self.batch.rows_of(targets)], self.seed)

    def histories(self, pool: Pool) -> list[tuple[Ints, "Group"]]:
        """The rows of each set of targets that share a history under a pool, and their group."""
        share = pool.options.share
        if share not in self._kept:
            number = sharing_groups(len(self.batch.targets), self.batch.target_columns, share)
            if not number.any():  # a group that kept itself would not be freed at once
                return [(np.arange(len(self.tune)), self)]
            self._kept[share] = [(self.batch.rows_of(targets), self.take(targets)) for targets in members_of(number)]
        return list(self._kept[share])

    def panel(self, pool: Pool) -> Panel:
        """What a pool may know, if all these targets share one history."""
        options = pool.options
        key = bool(options.share), options.learn_from, options.experts, pool.combiner.name, pool.in_passes
        if key not in self._kept:
            batch = self.batch
            members = np.flatnonzero(~batch.benchmark) if pool.in_passes else batch.members  # pieces must agree
            if options.experts is not None:
                members = members[[batch.experts[member] in options.experts for member in members.tolist()]]
            objective = self.scores.objective_of(pool.combiner)
            self._kept[key] = Panel(batch.without_slips(), members, objective, self.tune, key[0], options.learn_from)
        panel: Panel = self._kept[key]
        return panel

    def vectors(self, pool: Pool) -> Floats:
        """(R, d) the pooling vectors in a pool's space. A placebo's are shifted within each target."""
        if pool.space is None:
            return np.empty((len(self.tune), 0))
        z = self.batch.vectors(pool.space)
        if not pool.placebo:
            return z
        targets = np.split(z, self.batch.row_edges[1:-1])
        return np.concatenate(
            [np.roll(own, placebo_shifts(len(own), self.seed)[pool.placebo - 1], 0) for own in targets]
        )

    def problem(self, pool: Pool, n_releases: int | None = None) -> Problem:
        """The arrays that a method's function is given, if all these targets share one history."""
        panel = self.panel(pool)
        z = self.vectors(pool)
        if len(self.batch.targets) > 1 and pool.space is not None and pool.space.standardize != "none":
            z = Sums(panel, Passes()).standardised(z, self.batch.rows.target)  # no target's units may matter to another
        return panel.problem(Setup(z, pool.space, pool.settings), n_releases)

    def choose(
        self,
        pool: Pool,
        source_scores: Floats | None = None,
        *,
        passes: Passes | None = None,
        function: Function | None = None,
        explains: bool = False,
    ) -> Choice:
        """A pool's choice for the batch's rows and members.

        `source_scores` (S, R), higher for better, save a pool that chooses among others from running them all again.
        `passes` are given if the batch is one piece of a shared history. `function` stands in for the method's own.
        """
        if pool.method.name == "equal" and not pool.options.recalibrate:  # it has no history
            panel = self.panel(pool)
            return with_experts(Choice(equal_log_weights(panel.present)), panel.members, self.batch.members)
        parts = []
        for rows, group in self.histories(pool):
            if not len(group.panel(pool).members):
                choice = Choice(np.full((len(rows), len(group.batch.members)), np.nan))
            elif pool.sources:
                choice = group._follow(pool, None if source_scores is None else source_scores[:, rows])
            else:
                setup = Setup(group.vectors(pool), pool.space, pool.settings, passes or Passes(), explains)
                choice = group._learn(pool, setup, function)
            parts.append((rows, with_experts(choice, group.batch.members, self.batch.members)))
        return Choice.assemble(parts)

    def _learn(self, pool: Pool, setup: Setup, function: Function | None) -> Choice:
        if pool.method.check_inputs is not None:
            pool.method.check_inputs(self.batch, pool.options)
        panel = self.panel(pool)
        if pool.method.on_panel is None:
            choice = self._by_release(
                pool, function or (lambda _, problem: run_pool(pool.method, problem, pool.settings))
            )
        if pool.method.on_panel is not None or pool.options.recalibrate:
            from backtest.pools.recalibration import recalibrated

            values = Values(panel, form_of(panel.objective))
            sums = Sums(panel, setup.passes)
            if pool.method.on_panel is not None:
                choice = setup.passes.once(partial(pool.method.on_panel, values, sums, setup))
            if pool.options.recalibrate:
                choice = recalibrated(values, sums, choice, explains=setup.explains)
        if pool.space is not None and COEFFICIENTS in choice.details:  # from the space's variables to the study's
            wide = np.full((len(self.tune), 2 + len(self.batch.variables)), np.nan)
            columns = [2 + self.batch.variables.index(name) for name in pool.space.variables]
            wide[:, [0, 1, *columns]] = choice.details[COEFFICIENTS]
            choice = replace(choice, details={**choice.details, COEFFICIENTS: wide})
        return with_experts(choice, panel.members, self.batch.members)

    def _by_release(self, pool: Pool, function: Function) -> Choice:
        """Run a function of a problem once for each state of the outcomes that some forecast saw."""
        panel = self.panel(pool)
        revises = panel.releases.replaces >= 0
        if not revises.any():
            choice = function(self, self.problem(pool))
            return choice[np.argsort(panel.order)] if panel.shared else choice
        seen = panel.n_seen[panel.order]
        state = np.r_[0, np.cumsum(revises)][seen]
        sets = [np.flatnonzero(state == number) for number in np.unique(state)]
        return Choice.assemble(
            [(panel.order[rows], function(self, self.problem(pool, int(seen[rows].max())))[rows]) for rows in sets]
        )

    def _follow(self, pool: Pool, source_scores: Floats | None) -> Choice:
        batch = self.batch
        order = self.panel(pool).order
        choices = {}
        if source_scores is None or not np.array_equal(batch.outcome, batch.rows.first_outcome, equal_nan=True):
            known = Scores(batch, self.objective, first_release=True)
            choices = {index: self.choose(source) for index, source in enumerate(pool.sources)}
            source_scores = np.array([known.merit(pool.combiner, choice) for choice in choices.values()])
        assert pool.method.function is not None
        leader = np.empty(len(order), np.int64)
        leader[order] = pool.method.function(self.problem(pool), source_scores[:, order], **pool.settings)
        parts = []
        for index in np.unique(leader).tolist():
            rows = np.flatnonzero(leader == index)
            choice = (choices.get(index) or self.choose(pool.sources[index]))[rows]
            followed = np.full(len(rows), float(pool.sources[index].index))
            parts.append((rows, replace(choice, chosen={**choice.chosen, FOLLOWED: followed})))
        return Choice.assemble(parts)

    def part(self, choice: Choice, targets: Ints) -> Choice:
        """Some targets' rows and members of a choice for the whole batch."""
        batch = self.batch
        if len(targets) == len(batch.targets):
            return choice
        return with_experts(choice[batch.rows_of(targets)], batch.members, batch.take(targets).members)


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
    by_expert = {name: moved(v, 0.0) for name, v in choice.details.items() if name.startswith(("weight:", "record:"))}
    details = {**choice.details, **by_expert}
    return replace(choice, log_weights=moved(choice.log_weights, -np.inf), signed_weights=signed, details=details)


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
        return np.argsort(self.group.panel(self.pool).order)[edges[self.index] : edges[self.index + 1]]

    @property
    def members(self) -> Ints:
        """The study's index of each expert in `problem`."""
        return self.group.panel(self.pool).members

    @cached_property
    def scores(self) -> Floats:
        """The log scores that the pool is judged by, on the rows and experts of `problem`."""
        batch = self.group.batch
        return batch.spread(batch.entries.log_score, self.members)[self.group.panel(self.pool).order]

    def choose(self) -> Choice:
        """Run the pool. The choice is on the target's own times and members."""
        return self.group.part(self.group.choose(self.pool), np.array([self.index]))
