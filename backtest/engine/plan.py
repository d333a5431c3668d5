"""Divides a study's backtests into chunks and shards, by their estimated cost."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from backtest._version import __version__
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Aligned
from backtest.core.digests import digest
from backtest.core.times import NO_TIME
from backtest.distributions import METRICS, Distributions
from backtest.engine.axis import pool_axis
from backtest.engine.fingerprints import MethodHash, method_identity
from backtest.pools.backtests import Pool
from backtest.store.create import parameter_names
from backtest.store.layout import Block, Chunking, spans
from backtest.study import Study

TASK_SECONDS = (0.1, 1.0)  # a task costs some 5 ms to schedule, and each of its chunks 2 ms to write
TASKS = 16  # a study is cut at least this fine, within those bounds
TASKS_A_SECOND = 50  # well below what one client passes; see benchmarks.scale
CHUNK_BYTES = 8_000_000
OVERHEAD_SECONDS = 1e-4  # of one backtest, outside its method
METRIC_SECONDS = 2e-6  # of one pool's CRPS, WIS and coverage, for each time and expert


@dataclass(frozen=True)
class Plan:
    """All that a run will do. It depends on the inputs alone, so that any cluster can resume it."""

    study: Study
    aligned: Aligned

    @cached_property
    def pools(self) -> tuple[Pool, ...]:
        """The `pool` axis."""
        return pool_axis(self.study, self.aligned)

    @property
    def count(self) -> int:
        """The number of backtests."""
        return len(self.aligned.targets) * len(self.pools)

    @cached_property
    def _costs(self) -> tuple[Floats, Ints, Ints]:
        """Seconds by kind of target and kind of pool, with each one's kind. There are few kinds."""
        aligned = self.aligned
        members = (aligned.present.any(axis=1) & ~aligned.benchmark).sum(axis=1)
        shapes = np.column_stack([(aligned.origin != NO_TIME).sum(axis=1), members])
        shapes, target_kind = np.unique(shapes, axis=0, return_inverse=True)
        kinds: dict[tuple[object, ...], tuple[int, Pool]] = {}
        keys = [(pool.name, _dimension(pool), pool.label if pool.sources else "") for pool in self.pools]
        pool_kind = [kinds.setdefault(key, (len(kinds), pool))[0] for key, pool in zip(keys, self.pools, strict=True)]
        metric = 0.0 if aligned.distributions is None else METRIC_SECONDS
        table = [[_seconds(pool, t, k) + metric * t * k for _, pool in kinds.values()] for t, k in shapes.tolist()]
        return np.array(table), target_kind.ravel(), np.array(pool_kind)

    def costs(self, block: Block) -> Floats:
        """The estimated seconds of each backtest (targets, pools) in a block."""
        table, target_kind, pool_kind = self._costs
        targets, pools = block.region
        return table[np.ix_(target_kind[targets], pool_kind[pools])]

    @cached_property
    def seconds(self) -> float:
        """The estimated time of all backtests, on one worker."""
        table, target_kind, pool_kind = self._costs
        return float(np.bincount(target_kind) @ table @ np.bincount(pool_kind))

    @property
    def max_cost(self) -> float:
        """The estimated time of the costliest backtest."""
        return float(self._costs[0].max())

    @property
    def _task_seconds(self) -> float:
        return float(np.clip(self.seconds / TASKS, *TASK_SECONDS))

    @cached_property
    def chunking(self) -> Chunking:
        """Chunks hold many pools of few targets: a target's pools share its inputs, and are viewed together."""
        n_targets, n_times, n_experts = self.aligned.expert_score.shape
        most = CHUNK_BYTES // (8 * n_times * (n_experts if self.study.output.weights else 1))
        backtests = max(1, min(most, int(self._task_seconds * self.count / self.seconds)))
        pools = _even(len(self.pools), backtests)
        targets = _even(n_targets, max(1, backtests // pools))
        values = 0 if self.aligned.distributions is None else len(self.aligned.distributions.values) // n_targets
        inputs = 8 * (n_times * (n_experts + len(self.aligned.variables)) + values)
        return Chunking(targets, pools, targets * max(1, CHUNK_BYTES // (4 * inputs * targets)))

    def stages(self) -> list[list[range]]:
        """Spans of pools in the order in which they can run: a pool built on others waits for their chunks."""
        stage_of: list[int] = []
        pieces = spans(len(self.pools), self.chunking.pools)
        for piece in pieces:
            earlier = {s.index // self.chunking.pools for p in piece for s in self.pools[p].sources} - {len(stage_of)}
            stage_of.append(max((stage_of[place] + 1 for place in earlier), default=0))
        return [[p for p, s in zip(pieces, stage_of, strict=True) if s == stage] for stage in range(max(stage_of) + 1)]

    def blocks(self, stage: list[range]) -> Iterator[Block]:
        """A stage's blocks, target by target."""
        for targets in spans(len(self.aligned.targets), self.chunking.targets):
            yield from (Block(targets, pools) for pools in stage)

    def shards(self, stage: list[range], workers: int = 1) -> Iterator[tuple[Block, ...]]:
        """Consecutive blocks, batched until they are worth a task. Work is resumed by block, so batches may differ."""
        # Many workers get longer tasks, or one client could not feed them all; but each still gets several.
        least = max(self._task_seconds / 2, min(workers / TASKS_A_SECOND, self.seconds / (TASKS * workers)))
        batch: list[Block] = []
        seconds = 0.0
        for block in self.blocks(stage):
            batch.append(block)
            seconds += self.costs(block).sum()
            if seconds >= least:
                yield tuple(batch)
                batch, seconds = [], 0.0
        if batch:
            yield tuple(batch)

    @property
    def store_bytes(self) -> int:
        """The size of the store's arrays before compression."""
        aligned = self.aligned
        _, n_times, n_experts = aligned.expert_score.shape
        per_time = 2 + len(parameter_names(self.pools)) + (n_experts if self.study.output.weights else 0)
        inputs = aligned.expert_score.nbytes + aligned.z.nbytes + 4 * aligned.origin.nbytes
        if aligned.distributions is not None:
            per_time += len(METRICS)
            inputs += aligned.distributions.values.nbytes + len(METRICS) * aligned.expert_score.nbytes
        return int(inputs + 8 * self.count * n_times * per_time)

    @cached_property
    def identities(self) -> dict[str, MethodHash]:
        """Each method's, by name."""
        methods = {pool.method.name: pool.method for pool in self.pools}
        return {name: method_identity(method, self.study.folder) for name, method in methods.items()}

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """What the store records of the study. Equal digests mean equal contents, whatever the files looked like."""
        study = self.study
        settings = {"seed": study.seed, "evaluation": study.evaluation.model_dump(), "in_use": study.pools.in_use}
        recipes = [(recipe.name, recipe.method.name, json.dumps(recipe.settings)) for recipe in study.recipes()]
        labels = [(pool.label, pool.sources and pool.sources[0].name) for pool in self.pools]
        layout = self.chunking, study.output.weights, __version__
        methods = {name: identity.digest for name, identity in self.identities.items()}
        whole = digest(*_contents(self.aligned), settings, recipes, labels, methods, layout)
        return settings | {"digest": whole.hex(), "study": study.to_json(), "input_hashes": dict(self.aligned.hashes)}


def _dimension(pool: Pool) -> int:
    return len(pool.space.variables) if pool.space else 0


def _seconds(pool: Pool, n_times: int, n_experts: int) -> float:
    if pool.sources:  # it reruns each space that ever leads
        return min(len(pool.sources), 10) * _seconds(pool.sources[-1], n_times, n_experts)
    return OVERHEAD_SECONDS + pool.method.seconds(n_times, max(n_experts, 1), _dimension(pool), pool.settings)


def _even(count: int, most: int) -> int:
    """The size, up to `most`, that cuts `count` into nearly equal pieces."""
    return ceil(count / ceil(count / most))


def _contents(aligned: Aligned) -> Iterator[object]:
    for field in fields(aligned):
        value = getattr(aligned, field.name)
        if isinstance(value, Distributions):
            yield from (value.kind, value.size, value.values)
        elif field.name == "target_columns":
            yield from (part for column in value.items() for part in column)
        elif field.name != "hashes":
            yield value
