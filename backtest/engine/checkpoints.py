"""Resumes a costly grid search from the totals of its cells, which the store keeps for two points in the history.

A checkpoint lies at the last multiple of 8 rounds, and another at the last multiple of 128. Each has a digest of all
the inputs before it. The next run takes the later one that still holds, and reads the earlier weights from the store.
"""

import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from backtest.core.digests import digest
from backtest.engine.reuse import row_hashes
from backtest.pools import Choice, Problem
from backtest.pools.backtests import Group, Pool, with_experts
from backtest.pools.calling import run_pool
from backtest.pools.problem import Checkpoint
from backtest.pools.scoring import pool_score
from backtest.store import schema
from backtest.store.arrays import SUFFIX, packed, read_arrays
from backtest.store.chunks import DamagedStoreError, write_or_link
from backtest.store.paths import StorageError, StorePath
from backtest.store.placement import Placement
from backtest.store.results import Results

STATE_SECONDS = 0.02  # a cheaper backtest is computed again sooner than its checkpoint and its weights are read
_SPACINGS = (128, 8)  # rounds
_UNDERFLOW = 600.0  # a stored weight of 0 may be below 1e-308, and would count if its expert led the pool by this much


def can_resume(pool: Pool) -> bool:
    """Whether checkpoints save work. A placebo's vectors wrap around, so that each new time changes them all."""
    return pool.method.resumes and pool.options.learn_from == "first" and not pool.placebo and not pool.sources


def _file(store: StorePath, target: str, pool: Pool) -> StorePath:
    return store / schema.STATE / f"{digest(target, pool.label)[:16].hex()}{SUFFIX}"


def carry_over(old: StorePath, new: StorePath, targets: Sequence[str], pool: Pool) -> None:
    """Keep the checkpoints of backtests that were copied."""
    for target in targets:
        contents = _file(old, target, pool).read()
        if contents is not None:
            write_or_link(_file(new, target, pool), contents, _file(old, target, pool))


@dataclass(frozen=True)
class Resumer:
    """Stands in for a method's function in `Group.choose`."""

    pool: Pool
    recipe: bytes
    staging: StorePath
    earlier: Sequence[Results]

    def __call__(self, group: Group, problem: Problem) -> Choice:
        """The pool's choice for the targets that share one history."""
        pool = self.pool
        n_times, n_experts = problem.present.shape
        seconds = pool.method.seconds(n_times, n_experts, problem.z.shape[1], pool.settings, group.objective)
        if seconds < STATE_SECONDS:
            return run_pool(pool.method, problem, pool.settings)
        panel = group.panel(pool)
        hashes = row_hashes(group.batch, group.tune)[panel.order]
        names = [group.batch.experts[member] for member in panel.members], group.batch.targets
        identity = self.recipe, pool.space, names

        def name(n_forecasts: int, n_history: int) -> str:
            before = hashes[:n_forecasts], problem.z[:n_forecasts], problem.n_history[:n_forecasts]
            return f"{n_forecasts}-{n_history}-{digest(*identity, *before, problem.past[:n_history])[:16].hex()}"

        for old in self.earlier:
            kept = _still_holding(_file(old.path, group.batch.targets[0], pool), name)
            past = self._stored(old, group) if kept else None
            if past is not None:
                choice = self._search(group, problem, name, kept, past[panel.order], old.path)
                if not _underflowed(choice, problem):
                    return choice
        return self._search(group, problem, name, [], None, None)

    def _stored(self, old: Results, group: Group) -> Choice | None:
        """What the search chose in an earlier store, if that has kept its weights."""
        pool = self.pool
        column = old.index("pool").get(pool.label)
        placement = Placement(old, group.batch)
        with suppress(DamagedStoreError):
            if column is not None and "weight" in old and placement.done(column):
                kept = placement.choice(column)
                chosen = {name: kept.chosen[name] for name in pool.method.chooses}
                choice = replace(kept, chosen=chosen, forecast=None, details={})
                return with_experts(choice, group.batch.members, group.panel(pool).members)
        return None

    def _search(
        self,
        group: Group,
        problem: Problem,
        name: Callable[[int, int], str],
        kept: list[Checkpoint],
        past: Choice | None,
        old: StorePath | None,
    ) -> Choice:
        """Search on from the last checkpoint, and stop at each new one on the way."""
        search = self.pool.method.search
        assert search is not None
        wanted = _wanted(problem)
        n_times = len(problem.tune)
        done = kept[-1].n_forecasts if kept else 0
        parts = [] if past is None else [(np.arange(done), past[:done])]
        for n_forecasts, n_history in [*(each for each in wanted if each[0] > done), (n_times, len(problem.past))]:
            part = replace(
                problem,
                present=problem.present & (np.arange(n_times) < n_forecasts)[:, None],
                past=problem.past[:n_history],
                n_history=np.minimum(problem.n_history, n_history),
                checkpoint=kept[-1] if kept else None,
            )
            found = search(part, **self.pool.settings)
            parts.append((np.arange(done, n_forecasts), found.choice[done:n_forecasts]))
            kept = [*kept, Checkpoint(n_forecasts, n_history, found.totals())]
            done = n_forecasts
        totals = {name(*point[:2]): point.totals for point in kept if point[:2] in wanted}
        if totals:
            target = group.batch.targets[0]
            earlier = old and _file(old, target, self.pool)
            write_or_link(_file(self.staging, target, self.pool), packed(totals), earlier)
        return Choice.assemble(parts)


def _wanted(problem: Problem) -> list[tuple[int, int]]:
    """The numbers of forecasts and of outcomes at each checkpoint. No forecast before one may await its outcome."""
    seen = problem.n_history
    highest = np.maximum.accumulate(seen)[:-1]
    cuts = 1 + np.flatnonzero(highest < np.minimum.accumulate(seen[::-1])[::-1][1:])
    cuts = cuts[cuts <= problem.past.max(initial=-1)]
    chosen = {(len(cuts) - 1) // spacing * spacing for spacing in _SPACINGS}
    return [(int(cuts[index]), int(highest[cuts[index] - 1])) for index in sorted(chosen) if index > 0]


def _still_holding(file: StorePath, name: Callable[[int, int], str]) -> list[Checkpoint]:
    """A file's checkpoints whose inputs have not changed; none if it is lost or fails its checksums."""
    try:
        arrays = read_arrays(file)
    except (EOFError, ValueError, StorageError, zipfile.BadZipFile):
        return []
    counts = {key: tuple(map(int, key.split("-")[:2])) for key in arrays}
    return [Checkpoint(n, m, arrays[key]) for key, (n, m) in counts.items() if key == name(n, m)]


def _underflowed(choice: Choice, problem: Problem) -> bool:
    scores = problem.log_scores
    with np.errstate(invalid="ignore"):
        return bool((scores - pool_score(choice.log_weights, scores)[:, None] > _UNDERFLOW).any())
