"""What a worker does: it brings the blocks of a shard to the store, or computes backtests ahead of their blocks."""

import io
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest import _version
from backtest.core.arrays import Floats
from backtest.engine.checkpoints import Checkpoints, keeps_state
from backtest.engine.measures import PreviousMeasures
from backtest.engine.reuse import Fingerprints, PreviousStore, TargetDigests, recipe_key
from backtest.errors import BacktestError
from backtest.pools import Choice, Lead, lead, merge_leads
from backtest.pools.backtests import Group, Pool
from backtest.pools.scoring import has_spread
from backtest.store import schema
from backtest.store.chunks import Chunks, DamagedStoreError
from backtest.store.paths import StorageError, StorePath
from backtest.store.results import Components, Results, move_experts
from backtest.store.schema import Block
from backtest.store.writer import is_written, write_block

# By target and pool, for backtests that were computed ahead: the number of their parts, or the error that they met.
Ahead = Mapping[tuple[int, int], int | str]


@dataclass(frozen=True)
class RunContext:
    """What a worker needs to know of a run. It is small, since inputs come from the store that is being built.

    Each worker opens the stores once and keeps them for its later tasks.
    """

    staging: StorePath
    previous: tuple[StorePath, ...]
    resumed: bool
    components: Components
    fingerprints: Fingerprints
    version: str

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def results(self) -> Results:
        """The store that is being built. A worker that joined after the others were checked is checked here."""
        if _version.__version__ != self.version:
            raise BacktestError(
                f"A worker has pool-backtest {_version.__version__}, and this machine has {self.version}. "
                "Install the same version on every worker."
            )
        if not self.staging.exists():
            raise BacktestError(f"A worker cannot see {self.staging}. Every worker must reach the store at that path.")
        return Results(self.staging, self.components, finished=False)

    @cached_property
    def chunks(self) -> Chunks:
        """The same store, for writing."""
        return Chunks(self.staging, self.results.attrs, self.previous)

    @cached_property
    def earlier(self) -> list[PreviousStore]:
        """The finished stores to copy from."""
        found = []
        for path in self.previous:
            with suppress(DamagedStoreError):
                found.append(PreviousStore(Results(path, finished=False), self.results))
        return found

    @property
    def parts(self) -> StorePath:
        """Where backtests that were computed ahead wait for their blocks."""
        return self.staging.beside("-parts")

    def choose(self, group: Group, first_target: int, pool: Pool) -> Choice:
        """A pool's choice for a group, resumed from an earlier store's state where that saves work."""
        if not keeps_state(group, pool):
            return group.choose(pool)
        fingerprint = self.fingerprints.of(first_target, TargetDigests(self.results.group(first_target)), pool)
        recipe = self.fingerprints.recipes[recipe_key(pool)]
        return Checkpoints(self.staging, self.earlier).choose(group, pool, recipe, fingerprint)

    def is_done(self, block: Block) -> bool:
        """Whether an interrupted run wrote the whole block, and none of it failed."""
        written = self.resumed and is_written(self.staging, self.results.attrs, block)
        return bool(written and self.results.stored("done", *block.region).all())


@dataclass
class RunStats:
    """How backtests came to be done."""

    computed: int = 0
    copied: int = 0  # from the previous store
    resumed: int = 0  # written by an interrupted run
    kernel_seconds: float = 0.0  # inside the methods
    tasks: int = 0
    failed: dict[str, str] = field(default_factory=dict)  # each failed target's first error

    def add(self, other: "RunStats") -> None:
        """Count another's work too."""
        for name in schema.WORK:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.failed = other.failed | self.failed


def _cause(error: Exception) -> str:
    """Why a backtest failed. A failing store is raised instead, since it stops them all."""
    if isinstance(error, StorageError | DamagedStoreError):
        raise error
    return str(error) if isinstance(error, BacktestError) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Part:
    """One pool over the targets that share a history, or over one target: all its cells, or some of them."""

    targets: tuple[int, ...]
    pool: int
    number: int = 0
    count: int = 1
    settings: Mapping[str, Any] | None = None  # of a part of the grid

    def file(self, target: int) -> str:
        """The name of the file that holds one target's share of it."""
        return f"{self.pool}.{target}.{self.number}-of-{self.count}.npz"


def run_part(part: Part, context: RunContext) -> tuple[str | None, float]:
    """Compute a part, and leave each target's share for its block's task. Gives any error, and the seconds."""
    pool = context.results.pool(part.pool)
    group, started, totals = context.results.group(part.targets[0], pool.options.share), time.perf_counter(), None
    try:
        if part.settings is None:
            choice = context.choose(group, part.targets[0], pool)
        else:
            found = lead(pool.method, group.problem(pool), part.settings)
            choice, totals = group.on_batch(pool, found.choice), found.total[np.argsort(group.timeline(pool).rows)]
    except Exception as error:
        return _cause(error), 0.0
    seconds = time.perf_counter() - started
    for index, target in enumerate(part.targets):
        arrays, file = group.part(choice, index).to_arrays(), io.BytesIO()
        if totals is not None:
            arrays["total"] = totals[slice(*group.batch.row_edges[index : index + 2])]
        np.savez(file, **arrays)
        (context.parts / part.file(target)).write(file.getvalue())
    return None, seconds


def _read_parts(context: RunContext, target: int, pool: int, count: int) -> Choice:
    names = (Part((target,), pool, number, count).file(target) for number in range(count))
    parts = [dict(np.load(io.BytesIO((context.parts / name).read() or b""), allow_pickle=False)) for name in names]
    if count == 1:
        return Choice.from_arrays(parts[0])
    return merge_leads([Lead(Choice.from_arrays(arrays), arrays["total"]) for arrays in parts])


@dataclass(frozen=True)
class Shard:
    """The blocks that one task owns."""

    blocks: tuple[Block, ...]
    ahead: Ahead = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(map(len, self.blocks))


def run_shard(shard: Shard, context: RunContext) -> RunStats:
    """Bring each block to the store, by the cheapest of three ways: find it written, copy it, or compute it."""
    stats = RunStats(tasks=1)
    for block in shard.blocks:
        if context.is_done(block):
            stats.resumed += len(block)
        else:
            results = _BlockWork(block, context, shard.ahead, stats).complete()
            write_block(context.chunks, context.results.attrs, block, results)
    return stats


class _BlockWork:
    """The chunks of one block, while they are being filled."""

    def __init__(self, block: Block, context: RunContext, ahead: Ahead, stats: RunStats) -> None:
        self.block, self.context, self.ahead, self.stats = block, context, ahead, stats
        self.pools = [context.results.pool(index) for index in block.pools]
        specs = context.results.attrs["arrays"]
        sizes = {"target": len(block.targets), "pool": len(block.pools)}
        self.of_pools: dict[str, NDArray[Any]] = {}  # on (target, pool, ...)
        self.of_experts: dict[str, NDArray[Any]] = {}  # on (target, time, expert)
        blanks = {"done": np.False_, "fingerprint": np.uint64(0), schema.POOLED_KIND: np.int8(0), schema.POOLED_SIZE: 0}
        for name in schema.written_by(block, specs):
            axes: dict[str, int] = dict(zip(specs[name]["axes"], specs[name]["shape"], strict=True))
            array = np.full([sizes.get(axis, length) for axis, length in axes.items()], blanks.get(name, np.nan))
            (self.of_pools if "pool" in axes else self.of_experts)[name] = array

    def complete(self) -> dict[str, NDArray[Any]]:
        context = self.context
        groups = {target: context.results.group(target) for target in self.block.targets}
        for row, (target, group) in enumerate(groups.items()):
            inputs = TargetDigests(group)
            self.of_pools["fingerprint"][row] = [context.fingerprints.of(target, inputs, pool) for pool in self.pools]
        for earlier in context.earlier:
            earlier.copy(self.block, self.of_pools)
            copied = self.of_pools["fingerprint"][self.of_pools["done"]].tolist() if earlier.states else []
            Checkpoints(context.staging, context.earlier).carry_over(earlier, copied)
        self.stats.copied += int(self.of_pools["done"].sum())
        for target in self.block.targets:  # a finished target's scores are let go
            _TargetWork(self, target, groups.pop(target)).complete()
        return self.of_pools | self.of_experts


class _TargetWork:
    """One target of a block."""

    def __init__(self, work: _BlockWork, target: int, group: Group) -> None:
        self.work, self.target, self.group = work, target, group
        self.arrays = {name: array[target - work.block.targets.start] for name, array in work.of_pools.items()}
        ticks, self.experts = work.context.results.own_axes(target)
        self.steps = np.searchsorted(ticks, group.batch.times)

    def complete(self) -> None:
        work, done = self.work, self.arrays["done"]
        for column in np.flatnonzero(~done).tolist():
            with self._contained(work.pools[column].label):
                self._record(column, self._choose(work.pools[column]))
                done[column] = True
                work.stats.computed += 1
        if work.of_experts:
            with self._contained("scoring its experts"):
                finished, done[:] = done.copy(), False
                cells = np.ix_(self.steps, np.searchsorted(self.experts, self.group.batch.listed))
                scores = self.group.scores
                measures = self._measures(PreviousMeasures.of_experts, scores.of_experts)
                measures |= {schema.LOSS: scores.expert_losses()} if schema.LOSS in self.arrays else {}
                for name, values in measures.items():
                    work.of_experts[f"expert_{name}"][self.target - work.block.targets.start][cells] = values
                done[:] = finished

    @cached_property
    def _previous(self) -> PreviousMeasures | None:
        return PreviousMeasures.find(self.work.context.earlier, self.group.batch)

    def _measures(
        self, read: Callable[[PreviousMeasures], dict[str, Floats]], compute: Callable[[int], dict[str, Floats]]
    ) -> dict[str, Floats]:
        """The measures of distributions. Those of the first rows are read from an earlier store, if they stand."""
        if not has_spread(self.group.batch.entries.distributions):
            return {}
        if not (kept := read(self._previous) if self._previous else {}):
            return compute(0)
        new = compute(len(kept[schema.MEASURES[0]]))
        return {name: np.concatenate((kept[name], values)) for name, values in new.items()}

    @contextmanager
    def _contained(self, what: str) -> Iterator[None]:
        """Keep one target's error from stopping the others."""
        try:
            yield
        except Exception as error:
            self.work.stats.failed.setdefault(self.group.batch.name, f"{what}: {_cause(error)}"[:500])

    def _choose(self, pool: Pool) -> Choice:
        context, ahead = self.work.context, self.work.ahead.get((self.target, pool.index))
        if isinstance(ahead, str):
            raise BacktestError(ahead)
        if ahead:
            return _read_parts(context, self.target, pool.index, ahead)
        if pool.options.share:  # it was to be copied, from a chunk that proved damaged
            return context.results.backtest(self.target, pool.index).choose()
        started = time.perf_counter()
        choice = (
            self.group.choose(pool, self._source_scores(pool))
            if pool.sources
            else context.choose(self.group, self.target, pool)
        )
        self.work.stats.kernel_seconds += time.perf_counter() - started
        return choice

    def _source_scores(self, pool: Pool) -> Floats:
        """The scores of the pools that one chooses among: from an earlier stage's chunks, or from this block."""
        first, sources = self.work.block.pools.start, np.array([source.index for source in pool.sources])
        measure, sign = (schema.LOSS, -1) if schema.LOSS in self.arrays else ("score", 1)
        found: dict[str, NDArray[Any]] = {}
        for name in ("done", measure):
            found[name] = self.arrays[name][sources[sources >= first] - first]
            if sources[0] < first:
                stored = self.work.context.results.stored(name, self.target, sources[sources < first])
                found[name] = np.concatenate([stored, found[name]])
        if not found["done"].all():
            raise BacktestError("a pool that it chooses among failed")
        return np.asarray(sign * found[measure][:, self.steps])

    def _record(self, column: int, choice: Choice) -> None:
        pool, scores = self.work.pools[column], self.group.scores
        choice = scores.issued(pool.combiner, choice)
        values: dict[str, Any] = {**choice.chosen, "score": scores.log_score(choice)}
        if schema.LOSS in self.arrays:
            values[schema.LOSS] = scores.loss(pool.combiner, choice)
        if not pool.placebo:
            values |= self._measures(lambda old: old.of_pool(pool.label, choice), partial(scores.of_pool, choice))
        values |= {schema.DETAILS + name: numbers for name, numbers in choice.details.items()}
        if choice.neighbours is not None:
            values["neighbours"] = choice.neighbours
        if "weight" in self.arrays:
            members, weights = self.group.batch.members, choice.weights
            same = len(members) == len(self.experts)
            values["weight"] = weights if same else move_experts(weights, members, self.experts, 0.0)
        if (forecast := choice.forecast) is not None and pool.issues_forecasts:
            numbers = np.full((len(forecast), forecast.size.max()), np.nan)
            numbers[np.arange(numbers.shape[1]) < forecast.size[:, None]] = forecast.values
            values |= {
                schema.POOLED_KIND: forecast.kind,
                schema.POOLED_SIZE: forecast.size,
                schema.POOLED_VALUES: numbers,
            }
        for name, value in values.items():
            self.arrays[name][(column, self.steps, *map(slice, value.shape[1:]))] = value
