"""Keeps a costly learner's state in the store, so that the next run resumes from the first thing that changed.

A backtest keeps its state at a few points: before its last round, and at round numbers further back. Each is named by a
digest of all the events before it. The next run takes the latest one whose events are still the same, and reads the
earlier forecasts from the store that holds it.
"""

import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.core.digests import digest
from backtest.engine.reuse import PreviousStore
from backtest.pools import Choice, pool_score
from backtest.pools.backtests import Group, Pool, with_experts
from backtest.pools.events import Events
from backtest.pools.learner import Replay, State
from backtest.store import schema
from backtest.store.chunks import DamagedStoreError, link
from backtest.store.paths import StorePath

STATE_SECONDS = 0.05  # a cheaper backtest is computed again sooner than its state and its forecasts are read
_SPACINGS = (8, 128)  # rounds; the last two multiples of each are kept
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
class _Point:
    """A learner's state after some events."""

    n_outcomes: int
    events: bytes  # their digest
    state: State


@dataclass(frozen=True)
class Checkpoints:
    """The states of the store that is being built, and of the earlier ones."""

    staging: StorePath
    earlier: Sequence[PreviousStore]

    def choose(self, group: Group, pool: Pool, recipe: bytes, fingerprint: int) -> Choice:
        """`group.choose(pool)`. The state is kept under the fingerprint of the group's first target."""
        events, timeline = group.events(pool), group.timeline(pool)
        names = [group.batch.experts[member] for member in timeline.members], group.batch.targets
        identity = digest(recipe, pool.space, names)
        for previous in self.earlier:
            points = self._valid_points(previous, group, pool, events, identity)
            past = self._past(previous, group, pool, points[-1]) if points else None
            if past is not None:
                choice = self._run(group, pool, identity, fingerprint, points, past)
                if not _underflowed(choice, group):
                    return choice
        return self._run(group, pool, identity, fingerprint, [], None)

    def carry_over(self, previous: PreviousStore, fingerprints: Sequence[int]) -> None:
        """Keep the states of backtests that were copied."""
        for name in previous.states & set(map(_file, fingerprints)):
            old, new = (path / schema.STATE / name for path in (previous.old.path, self.staging))
            if not link(old, new) and (contents := old.read()) is not None:
                new.write(contents)

    def _run(
        self, group: Group, pool: Pool, identity: bytes, fingerprint: int, points: list[_Point], past: Choice | None
    ) -> Choice:
        """Step from the last of the points, or from the start, and keep the state on the way."""
        events, learner = group.events(pool), group.learner(pool)
        wanted, rest, state, choices = _wanted(events), events, learner.start(), []
        if points and past is not None:
            head, rest = events.split(points[-1].n_outcomes)
            state, choices = {**(head.to_arrays() if isinstance(learner, Replay) else {}), **points[-1].state}, [past]
        kept = [point for point in points if point.n_outcomes in wanted]
        for n_outcomes in (count for count in wanted if not points or count > points[-1].n_outcomes):
            block, rest = rest.split(n_outcomes)
            state, choice = learner.step(state, block)
            choices.append(choice)
            # A replaying learner's state is mostly the events themselves, which the next run has anyway.
            own = {name: state[name] for name in state if not isinstance(learner, Replay) or "." not in name}
            kept.append(_Point(n_outcomes, _digest(identity, events, n_outcomes), own))
        choices.append(learner.step(state, rest)[1])
        (self.staging / schema.STATE / _file(fingerprint)).write(_encode(kept))
        if choices[-1].forecast is None:  # stored forecasts were then made from the weights, and will be again
            choices[0] = replace(choices[0], forecast=None)
        edges = np.cumsum([0, *(len(choice.log_weights) for choice in choices)])
        parts = [(np.arange(*edges[index : index + 2]), choice) for index, choice in enumerate(choices)]
        return group.on_batch(pool, Choice.assemble(parts))

    def _valid_points(
        self, previous: PreviousStore, group: Group, pool: Pool, events: Events, identity: bytes
    ) -> list[_Point]:
        """An earlier run's points, up to the last one before the first change."""
        old = previous.old
        target, column = old.index("target").get(group.batch.targets[0]), old.index("pool").get(pool.label)
        if target is None or column is None or not previous.states or "weight" not in old:
            return []
        try:
            name = _file(int(old.stored("fingerprint", target, column)))
            points = list(_decode((old.path / schema.STATE / name).read() or b""))
        except (DamagedStoreError, zipfile.BadZipFile, EOFError, ValueError):  # a lost state only costs time
            return []
        cuts = set(events.cuts().tolist())
        while points and not (
            points[-1].n_outcomes in cuts and points[-1].events == _digest(identity, events, points[-1].n_outcomes)
        ):
            points.pop()
        return points

    def _past(self, previous: PreviousStore, group: Group, pool: Pool, point: _Point) -> Choice | None:
        """What the learner gave for its first forecasts, from the earlier store."""
        old, batch, timeline = previous.old, group.batch, group.timeline(pool)
        number, column, parts = np.argsort(timeline.rows), old.index("pool")[pool.label], []
        n_forecasts = np.count_nonzero(timeline.events.forecasts.n_seen <= point.n_outcomes)
        experts = np.array([old.index("expert")[batch.experts[member]] for member in timeline.members])
        try:
            for index, name in enumerate(batch.targets):
                rows, target = slice(*batch.row_edges[index : index + 2]), old.index("target")[name]
                if not old.stored("done", target, column):
                    return None
                early = number[rows] < n_forecasts
                choice = old.kept(target, column, batch.times[rows][early])
                choice = replace(choice, chosen={each: choice.chosen[each] for each in pool.method.chooses})
                parts.append((number[rows][early], with_experts(choice, old.own_axes(target)[1], experts)))
        except DamagedStoreError:
            return None
        return Choice.assemble(parts)


def _wanted(events: Events) -> list[int]:
    """The counts of outcomes after which the state is kept."""
    cuts = events.cuts().tolist()
    last = len(cuts) - 2  # the last cut is the end, and the last round may still gain forecasts
    rounds = {last, *((last // spacing - back) * spacing for spacing in _SPACINGS for back in (0, 1))}
    return [cuts[index] for index in sorted(rounds) if index > 0]


def _digest(identity: bytes, events: Events, n_outcomes: int) -> bytes:
    return digest(identity, *events.split(n_outcomes)[0].to_arrays().values())


def _underflowed(choice: Choice, group: Group) -> bool:
    scores = group.scores.log_scores
    with np.errstate(invalid="ignore"):
        return bool((scores - pool_score(choice.log_weights, scores)[:, None] > _UNDERFLOW).any())


def _file(fingerprint: int) -> str:
    return f"{fingerprint:016x}.npz"


def _encode(points: Sequence[_Point]) -> bytes:
    file = io.BytesIO()
    arrays = {f"{p.n_outcomes}/{p.events.hex()}/{name}": values for p in points for name, values in p.state.items()}
    np.savez_compressed(file, allow_pickle=False, **arrays)
    return file.getvalue()


def _decode(contents: bytes) -> Iterator[_Point]:
    states: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for key, values in np.load(io.BytesIO(contents), allow_pickle=False).items():
        count, events, name = key.split("/", 2)
        states.setdefault((count, events), {})[name] = values
    return (_Point(int(count), bytes.fromhex(events), state) for (count, events), state in states.items())
