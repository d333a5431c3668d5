"""One task: works out its blocks of backtests and writes them."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats
from backtest.distributions import Scorer
from backtest.engine.job import RunContext
from backtest.errors import BacktestError
from backtest.pools import Choice, Lead, merge_leads, pool_score
from backtest.pools.backtests import Contest, Pool
from backtest.store import layout
from backtest.store.checked import DamagedStoreError
from backtest.store.layout import Block
from backtest.store.paths import StorageError
from backtest.store.writer import is_written

Leads = Mapping[tuple[int, int], Sequence[Lead]]  # by target and pool, for backtests that were split


@dataclass(frozen=True)
class Shard:
    """The blocks that one task owns."""

    blocks: tuple[Block, ...]
    leads: Leads = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(map(len, self.blocks))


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
        self.computed += other.computed
        self.copied += other.copied
        self.resumed += other.resumed
        self.kernel_seconds += other.kernel_seconds
        self.tasks += other.tasks
        self.failed.update(other.failed | {name: self.failed[name] for name in other.failed if name in self.failed})


def run_shard(shard: Shard, job: RunContext) -> RunStats:
    """Bring each block to the store, by the cheapest of three ways: find it written, copy it, or work it out."""
    stats = RunStats(tasks=1)
    for block in shard.blocks:
        if is_done(block, job):
            stats.resumed += len(block)
        else:
            job.writer.write(block, _BlockWork(block, job, shard.leads, stats).complete())
    return stats


def is_done(block: Block, job: RunContext) -> bool:
    """Whether an interrupted run wrote the whole block, and none of it failed."""
    reader = job.reader
    written = job.resumed and is_written(job.staging, reader.attributes["arrays"], block)
    return bool(written and reader.read("done", block.region).all())


@dataclass
class _Entry:
    """One target of a block."""

    row: int
    index: int
    contest: Contest

    @cached_property
    def scorer(self) -> Scorer | None:
        target = self.contest.target
        return None if target.distributions is None else Scorer(target.distributions, target.outcome, target.resolution)


class _BlockWork:
    """The chunks of one block, while they are being filled."""

    def __init__(self, block: Block, job: RunContext, leads: Leads, stats: RunStats) -> None:
        self.block, self.job, self.leads, self.stats = block, job, leads, stats
        self.pools = [job.reader.pool(index) for index in block.pools]
        specs = job.reader.attributes["arrays"]
        sizes = {"target": len(block.targets), "pool": len(block.pools)}
        self.results: dict[str, NDArray[Any]] = {}  # on (target, pool, ...)
        self.of_experts: dict[str, NDArray[Any]] = {}  # on (target, time, expert)
        for name in layout.written_by(block, specs):
            axes: dict[str, int] = dict(zip(specs[name]["axes"], specs[name]["shape"], strict=True))
            blank: Any = {"done": np.False_, "fingerprint": np.uint64(0)}.get(name, np.nan)
            array = np.full([sizes.get(axis, length) for axis, length in axes.items()], blank)
            (self.results if "pool" in axes else self.of_experts)[name] = array

    def complete(self) -> dict[str, NDArray[Any]]:
        entries = [_Entry(row, index, self.job.reader.contest(index)) for row, index in enumerate(self.block.targets)]
        for entry in entries:
            fingerprints = self.job.fingerprints(entry.contest)
            self.results["fingerprint"][entry.row] = [fingerprints.of(pool) for pool in self.pools]
        for earlier in self.job.earlier:
            earlier.copy(self.block, self.results)
        self.stats.copied += int(self.results["done"].sum())
        while entries:  # a finished target's scorer is let go
            self._complete_target(entries.pop(0))
        return self.results | self.of_experts

    def _complete_target(self, entry: _Entry) -> None:
        done = self.results["done"][entry.row]
        for column in np.flatnonzero(~done).tolist():
            with self._contained(entry, self.pools[column].label):
                self._record(entry, column, self._choose(entry, self.pools[column]))
                done[column] = True
                self.stats.computed += 1
        if self.of_experts:
            with self._contained(entry, "scoring its experts"):
                finished, done[:] = done.copy(), False
                for name, values in (entry.scorer.experts() if entry.scorer else {}).items():
                    self.of_experts[f"expert_{name}"][entry.row, entry.contest.target.rows] = values
                done[:] = finished

    @contextmanager
    def _contained(self, entry: _Entry, what: str) -> Iterator[None]:
        """Keep one target's error from stopping the others. A failing store stops them all."""
        try:
            yield
        except (StorageError, DamagedStoreError):
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, BacktestError) else f"{type(error).__name__}: {error}"
            self.stats.failed.setdefault(entry.contest.target.name, f"{what}: {cause}"[:500])

    def _choose(self, entry: _Entry, pool: Pool) -> Choice:
        if leads := self.leads.get((entry.index, pool.index)):
            return merge_leads(leads)
        records = self._records(entry, pool) if pool.sources else None
        started = time.perf_counter()
        choice = entry.contest.choose(pool, records)
        self.stats.kernel_seconds += time.perf_counter() - started
        return choice

    def _records(self, entry: _Entry, pool: Pool) -> Floats:
        """The scores of a combining pool's sources: from an earlier stage's chunks, or from this block."""
        first, sources = self.block.pools.start, np.array([source.index for source in pool.sources])
        found: dict[str, NDArray[Any]] = {}
        for name in ("done", "score"):
            found[name] = self.results[name][entry.row, sources[sources >= first] - first]
            if sources[0] < first:
                stored = self.job.reader.read(name, (entry.index, sources[sources < first]))
                found[name] = np.concatenate([stored, found[name]])
        if not found["done"].all():
            raise BacktestError("a pool that it chooses among failed")
        return found["score"][:, entry.contest.target.rows]

    def _record(self, entry: _Entry, column: int, choice: Choice) -> None:
        contest = entry.contest
        values = {"score": pool_score(choice.log_weights, contest.scores), **choice.chosen}
        if choice.neighbours is not None:
            values["neighbours"] = choice.neighbours
        scorer = None if self.pools[column].placebo else entry.scorer
        if "weight" in self.results or scorer is not None:
            weights = contest.weights(choice)
            values |= {"weight": weights} if "weight" in self.results else {}
            values |= scorer.pool(weights) if scorer else {}
        for name, value in values.items():
            self.results[name][entry.row, column, contest.target.rows] = value
