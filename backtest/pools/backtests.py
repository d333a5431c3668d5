"""One pool over one target: the problem that it is given, and the weights that it chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import TargetData
from backtest.core.spaces import Space
from backtest.pools import Choice, Method, Problem, pool_score, run_pool

FOLLOWED = "followed"  # the parameter of a combining pool: a place on the `pool` axis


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
    sources: tuple["Pool", ...] = ()  # what a combining pool chooses among

    @property
    def lookahead(self) -> bool:
        """Whether an outcome reaches its weights, with the study's leave."""
        return bool(self.space and self.space.lookahead) or any(source.lookahead for source in self.sources)


@lru_cache(maxsize=64)
def placebo_shifts(n_times: int, seed: int) -> Ints:
    """Every circular shift that moves a series by at least a block of ∛n times either way, in random order."""
    block = ceil(n_times ** (1 / 3))
    return np.random.default_rng(seed).permutation(np.arange(block, n_times - block + 1))


@dataclass(frozen=True)
class Contest:
    """What all pools of one target share."""

    target: TargetData
    tune: Bools  # (T,) on the target's own times
    seed: int

    @cached_property
    def scores(self) -> Floats:
        """The members' log scores that pools are judged by."""
        return np.ascontiguousarray(self.target.expert_score[:, self.target.members])

    @cached_property
    def revised(self) -> bool:
        """Whether histories know other scores than those that pools are judged by."""
        return not np.array_equal(self.scores, self._spaceless.log_scores, equal_nan=True)

    @cached_property
    def _spaceless(self) -> Problem:
        target = self.target
        return Problem(
            log_scores=np.ascontiguousarray(target.first_score[:, target.members]),
            present=np.ascontiguousarray(target.present[:, target.members]),
            past=target.past,
            n_history=target.n_history,
            tune=self.tune,
            z=np.empty((len(target.times), 0)),
        )

    @cached_property
    def _crps(self) -> Floats | None:
        target = self.target
        if target.distributions is None:
            return None
        return target.distributions[:, target.members].crps(target.first_outcome)

    def problem(self, pool: Pool) -> Problem:
        """What a pool may know of this target."""
        problem = self._spaceless
        if pool.settings.get("skill") == "crps":
            problem = replace(problem, crps=self._crps)
        if (space := pool.space) is None:
            return problem
        z = self.target.vectors(space)
        if pool.placebo:
            z = np.roll(z, placebo_shifts(len(z), self.seed)[pool.placebo - 1], axis=0)
        return replace(
            problem,
            z=np.ascontiguousarray(z),
            distance=space.distance,
            standardize=space.standardize,
            variable_weights=None if space.weights is None else np.array(space.weights),
        )

    @cached_property
    def _blank(self) -> Floats:
        """Weight 0 for every expert, or NaN at a time with no member to weigh."""
        present = self.target.present
        return np.where(self._spaceless.present.any(axis=1, keepdims=True), np.zeros(present.shape), np.nan)

    def weights(self, choice: Choice) -> Floats:
        """A choice's weights over all the study's experts."""
        if choice.log_weights.shape == self._blank.shape:
            return np.exp(choice.log_weights)
        weights = self._blank.copy()
        weights[:, self.target.members] = np.exp(choice.log_weights)
        return weights

    def choose(self, pool: Pool, source_scores: Floats | None = None) -> Choice:
        """A pool's weights over the members. `source_scores` (S, T) saves a combining pool from rerunning all."""
        if not len(self.target.members):
            return Choice(np.empty((len(self.tune), 0)))
        if not pool.method.combines:
            return run_pool(pool.method, self.problem(pool), pool.settings)
        known = self._spaceless
        if source_scores is None or self.revised:
            weights = (self.choose(source).log_weights for source in pool.sources)
            source_scores = np.array([pool_score(log_weights, known.log_scores) for log_weights in weights])
        leader = np.asarray(pool.method.function(known, source_scores, **pool.settings))
        log_weights, neighbours = np.empty(known.log_scores.shape), np.full(len(leader), np.nan)
        chosen = {FOLLOWED: np.array([float(source.index) for source in pool.sources])[leader]}
        for index in np.unique(leader):
            choice, rows = self.choose(pool.sources[index]), leader == index
            log_weights[rows] = choice.log_weights[rows]
            if choice.neighbours is not None:
                neighbours[rows] = choice.neighbours[rows]
            for name, values in choice.chosen.items():
                chosen.setdefault(name, np.full(len(leader), np.nan))[rows] = values[rows]
        return Choice(log_weights, chosen, neighbours)


@dataclass(frozen=True)
class Backtest:
    """One pool run over one target."""

    contest: Contest
    pool: Pool

    @property
    def target(self) -> TargetData:
        """The target's inputs."""
        return self.contest.target

    @property
    def problem(self) -> Problem:
        """The arrays that the method is given: the target's own times and members."""
        return self.contest.problem(self.pool)

    def choose(self) -> Choice:
        """Run the pool."""
        return self.contest.choose(self.pool)
