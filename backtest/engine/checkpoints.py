"""Keeps a costly learner's state in the store, so that the next run resumes from the first thing that changed.

A backtest keeps its state at a few points: before its last round, and at round numbers further back. Each is named by a
digest of all the events before it. The next run takes the latest one whose events are still the same, and reads the
earlier forecasts from the store that holds it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from backtest.core.digests import digest
from backtest.engine.reuse import PreviousStore
from backtest.pools import Choice, pool_score
from backtest.pools.backtests import Group, Pool, with_experts
from backtest.pools.events import Events
from backtest.pools.learner import Replay, State
from backtest.store.chunks import DamagedStoreError
from backtest.store.paths import StorePath
from backtest.store.states import StateKey, copy_state, read_state, write_state

STATE_SECONDS = 0.05  # a cheaper backtest is computed again sooner than its state and its forecasts are read
_SPACINGS = (8, 128)  # rounds; the last two multiples of each are kept
_MANY_ROUNDS = 512  # beyond these, a few rounds are computed again sooner than a state is written every night
_UNDERFLOW = 600.0  # a stored weight of 0 may be below 1e-308, and would count if its expert led the pool by this much


def can_resume(pool: Pool) -> bool:
    """Whether a pool's state saves work. A placebo's vectors wrap around, so that each new time changes them all."""
    method = pool.method
    replays = method.resumes and not pool.options.recalibrate and pool.options.learn_from == "first"
    return (method.learner is not None or replays) and not pool.placebo and not pool.sources


def keeps_state(group: Group, pool: Pool) -> bool:
    """Whether a backtest is worth its state."""
    if not can_resume(pool) or not (n_experts := len(group.timeline(pool).members)):
        return False
    n_variables = len(pool.space.variables) if pool.space else 0
    objective = group.scores.objective_of(pool.combiner)
    return pool.method.seconds(len(group.tune), n_experts, n_variables, pool.settings, objective) >= STATE_SECONDS


@dataclass(frozen=True)
class _Start:
    """Where a backtest resumes."""

    store: StorePath
    keys: list[StateKey]  # of the states that still hold; it resumes from the last
    state: State
    past: Choice  # of the forecasts before that


@dataclass(frozen=True)
class Checkpoints:
    """The states of the store that is being built, and of the earlier ones."""

    staging: StorePath
    earlier: Sequence[PreviousStore]

    def choose(self, group: Group, pool: Pool, recipe: bytes, fingerprint: int) -> Choice:
        """`group.choose(pool)`. The state is kept under the fingerprint of the group's first target."""
        names = [group.batch.experts[member] for member in group.timeline(pool).members], group.batch.targets
        events, identity = group.events(pool), digest(recipe, pool.space, names)
        run = partial(self._run, group, pool, events, identity, fingerprint)
        for previous in self.earlier:
            try:
                start = _start(previous, group, pool, events, identity)
            except DamagedStoreError:
                continue
            if start and not _underflowed(choice := run(start), group):
                return choice
        return run(None)

    def carry_over(self, previous: PreviousStore, fingerprints: Sequence[int]) -> None:
        """Keep the states of backtests that were copied."""
        for key in (key for fingerprint in fingerprints for key in previous.states.get(fingerprint, ())):
            copy_state(key.path(previous.old.path), key.path(self.staging))

    def _run(
        self, group: Group, pool: Pool, events: Events, identity: bytes, fingerprint: int, start: _Start | None
    ) -> Choice:
        """Step from an earlier state, or from the beginning, and keep the state on the way."""
        learner = group.learner(pool)
        wanted, rest, state, choices = _wanted(events), events, learner.start(), []
        if start:
            head, rest = events.split(start.keys[-1].n_outcomes)
            state, choices = {**(head.to_arrays() if isinstance(learner, Replay) else {}), **start.state}, [start.past]
            for key in (key for key in start.keys if key.n_outcomes in wanted):
                copy_state(key.path(start.store), key._replace(fingerprint=fingerprint).path(self.staging))
        for n_outcomes in (count for count in wanted if not start or count > start.keys[-1].n_outcomes):
            block, rest = rest.split(n_outcomes)
            state, choice = learner.step(state, block)
            choices.append(choice)
            # A replaying learner's state is mostly the events themselves, which the next run has anyway.
            own = {name: state[name] for name in state if not isinstance(learner, Replay) or "." not in name}
            write_state(
                StateKey(fingerprint, n_outcomes, _digest(identity, events, n_outcomes)).path(self.staging), own
            )
        choices.append(learner.step(state, rest)[1])
        if choices[-1].forecast is None:  # stored forecasts were then made from the weights, and will be again
            choices[0] = replace(choices[0], forecast=None)
        edges = np.cumsum([0, *(len(choice.log_weights) for choice in choices)])
        parts = [(np.arange(*edges[index : index + 2]), choice) for index, choice in enumerate(choices)]
        return group.on_batch(pool, Choice.assemble(parts))


def _start(previous: PreviousStore, group: Group, pool: Pool, events: Events, identity: bytes) -> _Start | None:
    """An earlier run's last sound state before the first change."""
    old = previous.old
    target, column = old.index("target").get(group.batch.targets[0]), old.index("pool").get(pool.label)
    if target is None or column is None or not previous.states or "weight" not in old:
        return None
    keys, cuts = list(previous.states.get(int(old.stored("fingerprint", target, column)), ())), events.cuts()
    while keys:
        last = keys[-1]
        holds = last.n_outcomes in cuts and last.events == _digest(identity, events, last.n_outcomes)
        if holds and (state := read_state(last.path(old.path))) is not None:
            past = _past(previous, group, pool, last.n_outcomes)
            return None if past is None else _Start(old.path, keys, state, past)
        keys.pop()
    return None


def _past(previous: PreviousStore, group: Group, pool: Pool, n_outcomes: int) -> Choice | None:
    """What the learner gave for its first forecasts, from the earlier store."""
    old, batch, timeline = previous.old, group.batch, group.timeline(pool)
    number, column, parts = np.argsort(timeline.rows), old.index("pool")[pool.label], []
    n_forecasts = np.count_nonzero(timeline.events.forecasts.n_seen <= n_outcomes)
    experts = np.array([old.index("expert")[batch.experts[member]] for member in timeline.members])
    for index, name in enumerate(batch.targets):
        rows, target = slice(*batch.row_edges[index : index + 2]), old.index("target")[name]
        if not old.stored("done", target, column):
            return None
        early = number[rows] < n_forecasts
        choice = old.kept(target, column, batch.times[rows][early])
        choice = replace(choice, chosen={each: choice.chosen[each] for each in pool.method.chooses})
        parts.append((number[rows][early], with_experts(choice, old.own_axes(target)[1], experts)))
    return Choice.assemble(parts)


def _wanted(events: Events) -> list[int]:
    """The counts of outcomes after which the state is kept."""
    cuts = events.cuts().tolist()
    last = len(cuts) - 2  # the last cut is the end, and the last round may still gain forecasts
    rounds = {(last // spacing - back) * spacing for spacing in _SPACINGS for back in (0, 1)}
    return [cuts[index] for index in sorted(rounds | {last * (last < _MANY_ROUNDS)}) if index > 0]


def _digest(identity: bytes, events: Events, n_outcomes: int) -> str:
    return digest(identity, *events.split(n_outcomes)[0].to_arrays().values())[:16].hex()


def _underflowed(choice: Choice, group: Group) -> bool:
    scores = group.scores.log_scores
    with np.errstate(invalid="ignore"):
        return bool((scores - pool_score(choice.log_weights, scores)[:, None] > _UNDERFLOW).any())
