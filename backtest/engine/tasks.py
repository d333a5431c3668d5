"""What a worker does with a block: it copies or computes its backtests, scores them, and writes its chunks."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Hashes, Ints
from backtest.core.batch import members_of
from backtest.engine.checkpoints import can_resume, carry_over
from backtest.engine.context import RunContext, RunStats, cause_of
from backtest.engine.pieces import Piece, collected
from backtest.engine.reuse import earlier_measures, forecast_fingerprints, held_by, recipe_key, row_hashes
from backtest.errors import BacktestError
from backtest.pools import Choice
from backtest.pools.backtests import Group, Pool, with_experts
from backtest.pools.scoring import Scores, has_spread
from backtest.store import schema
from backtest.store.chunks import DamagedStoreError
from backtest.store.placement import Placement
from backtest.store.results import Results
from backtest.store.schema import Block
from backtest.store.writer import write_block


@dataclass(frozen=True)
class Shard:
    """The blocks that one task owns, and the pieces that were computed ahead for them."""

    blocks: tuple[Block, ...]
    pieces: Sequence[Piece] = ()

    def __len__(self) -> int:
        return sum(map(len, self.blocks))


def run_shard(shard: Shard, context: RunContext) -> RunStats:
    """Bring each block to the store, by the cheapest of three ways: find it written, copy it, or compute it."""
    stats = RunStats(tasks=1)
    for block in shard.blocks:
        if context.is_done(block):
            stats.resumed += len(block)
        else:
            _BlockWork(block, context, shard.pieces, stats).write()
    return stats


class _BlockWork:
    """The results of one block, on the rows and listed experts of its targets' batch."""

    def __init__(self, block: Block, context: RunContext, pieces: Sequence[Piece], stats: RunStats) -> None:
        self.block = block
        self.context = context
        self.pieces = pieces
        self.stats = stats
        self.targets = np.array(block.targets)
        self.pools = [context.results.pool(index) for index in block.pools]
        self.group = context.results.group_of(self.targets)
        self.placement = Placement(context.results, self.group.batch)
        self.done = np.zeros((len(self.targets), len(self.pools)), bool)
        self.fingerprints = context.fingerprints.of(self.targets, self.pools)
        names = [
            name for name in schema.written_by(block, context.results.attrs["arrays"]) if name not in schema.RECORD
        ]
        self.arrays = {name: self.placement.blank(name, len(self.pools)) for name in names}
        self._groups: dict[bytes, Group] = {}
        self._scorers: dict[object, Scores] = {}

    def write(self) -> None:
        for old in self.context.earlier:
            with suppress(DamagedStoreError):  # what cannot be copied is computed
                self._copy(old)
        self.stats.copied += int(self.done.sum())
        for column, pool in enumerate(self.pools):
            wanted = np.flatnonzero(~self.done[:, column])
            finished = self._contained(partial(self._compute, column), wanted, pool.label, pool)
            self.done[finished, column] = True
            self.stats.computed += len(finished)
        if any(name.startswith("expert_") for name in self.arrays):
            everyone = np.arange(len(self.targets))
            scored = self._contained(self._score_experts, everyone, "scoring its experts", self.pools[0])
            self.done[np.setdiff1d(everyone, scored)] = False
        results = {name: self.placement.dense(name, values) for name, values in self.arrays.items()}
        results |= {"fingerprint": self.fingerprints, "done": self.done}
        write_block(self.context.chunks, self.context.results.attrs, self.block, results)

    def _copy(self, old: Results) -> None:
        batch = self.group.batch
        held = held_by(old, batch.targets, self.pools, self.fingerprints) & ~self.done
        # A parameter that the old store lacks belongs to other methods, but its weights cannot be done without.
        if not held.any() or ("weight" in self.arrays and "weight" not in old):
            return
        columns = np.flatnonzero(held.any(axis=0))
        there = old.positions("pool", [self.pools[column].label for column in columns])
        placement = Placement(old, batch)
        names = [name for name in self.arrays if name in old and not name.startswith("expert_")]
        found = {name: placement.read(name, there) for name in names}
        source, rows = np.nonzero(held[batch.rows.target][:, columns].T)
        for name, values in found.items():
            trailing: list[Any] = [
                slice(min(pair)) for pair in zip(values.shape[2:], self.arrays[name].shape[2:], strict=True)
            ]
            self.arrays[name][columns[source], rows, *trailing] = values[source, rows, *trailing]
        for column in columns.tolist() if old.has_checkpoints else ():
            if can_resume(self.pools[column]):
                copied = [batch.targets[index] for index in np.flatnonzero(held[:, column])]
                carry_over(old.path, self.context.staging, copied, self.pools[column])
        self.done |= held

    def _contained(self, work: Callable[[Ints], None], targets: Ints, what: str, pool: Pool) -> Ints:
        """Do some work for some of the block's targets, and give those for which it went well.

        After an error it is done for each history apart, so that one target does not stop the others.
        """
        try:
            if len(targets):
                work(targets)
        except Exception as error:
            cause = cause_of(error)
            number = self.context.fingerprints.groups[pool.options.share][self.targets[targets]]
            if len(np.unique(number)) > 1:
                return np.concatenate([self._contained(work, targets[own], what, pool) for own in members_of(number)])
            for target in targets.tolist():
                self.stats.failed.setdefault(self.group.batch.targets[target], f"{what}: {cause}"[:500])
            return targets[:0]
        return targets

    def _take(self, targets: Ints) -> Group:
        """Some targets' group, which keeps what their pools have in common."""
        key = targets.tobytes()
        if key not in self._groups:
            self._groups = {key: self.group.take(targets)}
        return self._groups[key]

    def _compute(self, column: int, targets: Ints) -> None:
        pool = self.pools[column]
        group = self._take(targets)
        scores = group.scores
        choice = scores.issued(pool.combiner, self._choose(pool, targets, group))
        values: dict[str, Any] = {**choice.chosen, "score": scores.log_score(choice), "neighbours": choice.neighbours}
        if schema.LOSS in self.arrays:
            values[schema.LOSS] = scores.loss(pool.combiner, choice)
        rows = slice(None) if group is self.group else self.group.batch.rows_of(targets)
        if not pool.placebo and has_spread(group.batch.entries.distributions):
            values |= self._measures(pool, group, rows, choice)
        values |= {schema.DETAILS + name: numbers for name, numbers in choice.details.items()}
        if "weight" in self.arrays:
            values["weight"] = with_experts(choice, group.batch.members, self.group.batch.listed).weights
        forecast = choice.forecast
        if forecast is not None and pool.issues_forecasts:
            numbers = np.full((len(forecast), forecast.size.max()), np.nan)
            numbers[np.arange(numbers.shape[1]) < forecast.size[:, None]] = forecast.values
            values |= {
                schema.POOLED_KIND: forecast.kind,
                schema.POOLED_SIZE: forecast.size,
                schema.POOLED_VALUES: numbers,
            }
        for name, value in values.items():
            if value is not None:
                self.arrays[name][column, rows, *map(slice, value.shape[1:])] = value

    def _measures(self, pool: Pool, group: Group, rows: Ints | slice, choice: Choice) -> dict[str, Any]:
        """The CRPS, WIS, PIT and coverage. They cost the most in a long study, so there the unchanged are copied."""
        if schema.POOLED_FINGERPRINT not in self.arrays:
            return group.scores.of_pool(choice)
        recipe = self.context.fingerprints.recipes[recipe_key(pool)]
        fingerprints = forecast_fingerprints(self._row_hashes[rows], recipe, choice)
        found, held = earlier_measures(self.context.earlier, pool, group.batch, fingerprints)
        if not held.all():
            key = group.batch.targets, held.tobytes()
            if key not in self._scorers:  # it is mostly the same for all pools
                self._scorers = {key: Scores(group.batch.only(~held), group.objective) if held.any() else group.scores}
            scores = self._scorers[key]
            changed = with_experts(choice[~held], group.batch.members, scores.batch.members)
            for name, values in scores.of_pool(changed).items():
                found[name][~held] = values
        return found | {schema.POOLED_FINGERPRINT: fingerprints}

    @cached_property
    def _row_hashes(self) -> Hashes:
        return row_hashes(self.group.batch, self.group.tune)

    def _choose(self, pool: Pool, targets: Ints, group: Group) -> Choice:
        """A pool's choice for some targets: from the pieces that hold them, and else computed here."""
        context = self.context
        indexes = self.targets[targets]
        parts = collected(context, [piece for piece in self.pieces if piece.pool == pool.index], indexes, group)
        left = np.ones(len(indexes), bool)
        for rows, _ in parts:
            left[group.batch.rows.target[rows]] = False
        if not left.any():
            return Choice.assemble(parts)
        started = time.perf_counter()
        # A history may reach beyond these targets, if it was to be copied from a chunk that proved damaged.
        needed = indexes[left]
        if pool.options.share:
            number = context.fingerprints.groups[pool.options.share]
            needed = np.flatnonzero(np.isin(number, number[needed]))
        whole = group if np.array_equal(needed, indexes) else context.results.group_of(needed)
        sources = self._source_scores(pool, targets) if pool.sources and whole is group else None
        choice = whole.choose(pool, sources, function=context.resumer(pool))
        self.stats.kernel_seconds += time.perf_counter() - started
        choice = choice if whole is group else choice[whole.batch.rows_of(np.searchsorted(needed, indexes[left]))]
        rows = group.batch.rows_of(np.flatnonzero(left))
        return Choice.assemble([*parts, (rows, with_experts(choice, whole.batch.members, group.batch.members))])

    def _source_scores(self, pool: Pool, targets: Ints) -> Floats:
        """The scores of the pools that one chooses among: from an earlier stage's chunks, or from this block."""
        first = self.block.pools.start
        sources = np.array([source.index for source in pool.sources])
        before = sources[sources < first]
        here = sources[sources >= first] - first
        done = self.context.results.stored("done", self.targets[targets], before).all() if len(before) else True
        if not (done and self.done[np.ix_(targets, here)].all()):
            raise BacktestError("a pool that it chooses among failed")
        name, sign = (schema.LOSS, -1) if schema.LOSS in self.arrays else ("score", 1)
        found: NDArray[Any] = np.concatenate([self.placement.read(name, before), self.arrays[name][here]])
        return np.asarray(sign * found[:, self.group.batch.rows_of(targets)])

    def _score_experts(self, targets: Ints) -> None:
        group = self._take(targets)
        measures = group.scores.of_experts() if has_spread(group.batch.entries.distributions) else {}
        if schema.LOSS in self.arrays:
            measures[schema.LOSS] = group.scores.expert_losses()
        batch = self.group.batch
        cells = np.ix_(batch.rows_of(targets), np.searchsorted(batch.listed, group.batch.listed))
        for name, values in measures.items():
            self.arrays[f"expert_{name}"][cells] = values
