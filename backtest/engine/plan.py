"""Divides a study's backtests into chunks and shards, by their estimated cost."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from backtest.combine import Combiner
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, sharing_groups
from backtest.core.digests import digest
from backtest.engine.aligned import Aligned, Held
from backtest.engine.reuse import CodeHash, Fingerprints, code_hash, recipe_digest, recipe_key
from backtest.metrics import Metric, Objective
from backtest.pools import Method
from backtest.pools.backtests import Pool
from backtest.store.layout import Layout
from backtest.store.outline import Outline
from backtest.store.results import Components
from backtest.store.schema import FORMAT_VERSION, Block, Chunking, spans
from backtest.study import Study
from backtest.study.axis import pool_axis

TASK_SECONDS = (0.2, 1.5)  # a task costs some 5 ms to schedule, and each of its chunks 2 ms to write
TASKS = 16  # a study is cut at least this fine, within those bounds
TASKS_A_SECOND = 50  # well below what one client passes; see benchmarks.scale
CHUNK_BYTES = 8_000_000
COSTLY_SECONDS = 0.5  # such a backtest is a task of its own, and counts for a tenth of this in its block


@dataclass(frozen=True)
class Plan:
    """All that a run will do. It depends on the inputs alone, so that any cluster can resume it."""

    study: Study
    forecasts: Aligned

    @property
    def outline(self) -> Outline:
        """The labels and counts of the forecasts."""
        return self.forecasts.outline

    @property
    def head(self) -> Batch:
        """The targets and experts, without rows."""
        return self.outline.head

    @property
    def batch(self) -> Batch:
        """The forecasts themselves, if they were read into memory."""
        assert isinstance(self.forecasts, Held)
        return self.forecasts.batch

    @cached_property
    def pools(self) -> tuple[Pool, ...]:
        """The `pool` axis."""
        return pool_axis(self.study, self.head, self.outline.extents.rows)

    @cached_property
    def objective(self) -> Objective:
        """What the pools are tuned on."""
        return self.study.evaluation.objective()

    @cached_property
    def layout(self) -> Layout:
        """The arrays of the store."""
        layout = Layout(self.outline, self.pools, self.study.output.weights, self.objective.metric.name != "log_score")
        layout.require_within_limit(self.study.name)
        return layout

    @property
    def count(self) -> int:
        """The number of backtests."""
        return len(self.head.targets) * len(self.pools)

    @cached_property
    def _groups(self) -> dict[object, Ints]:
        shares = {False, *(pool.options.share for pool in self.layout.distinct_pools)}
        return {share: sharing_groups(len(self.head.targets), self.head.target_columns, share) for share in shares}

    def histories(self, pool: Pool) -> Ints:
        """(N,) a number for each target, the same for those that share a pool's history."""
        return self._groups[pool.options.share]

    def method_costs(self, pool: Pool) -> Floats:
        """(N,) each target's estimated seconds inside a pool's method."""
        kind, costs = self._kinds
        return np.asarray(costs[kind[pool.index]])

    def is_costly(self, pool: Pool) -> Bools:
        """(N,) the backtests that are worth a task of their own."""
        return self.method_costs(pool) >= COSTLY_SECONDS

    @cached_property
    def _kinds(self) -> tuple[Ints, Floats]:
        """Each pool's kind, and the seconds (kinds, N). Pools of a kind cost the same, and kinds are few."""
        kinds: dict[tuple[object, ...], tuple[int, Pool]] = {}
        kind = [kinds.setdefault((recipe_key(p), _dimension(p)), (len(kinds), p))[0] for p in self.pools]
        lengths = self.outline.extents.rows
        costs = []
        for _, pool in kinds.values():
            group = self.histories(pool)
            n_times = np.bincount(group, lengths)
            n_experts = np.bincount(group, self.outline.extents.entries) / np.maximum(n_times, 1)
            shapes, shape = np.unique(n_times + 1j * np.ceil(n_experts), return_inverse=True)
            seconds = np.array([_seconds(pool, self.objective, int(each.real), int(each.imag)) for each in shapes])
            costs.append((seconds[shape] / n_times)[group] * lengths)
        return np.array(kind), np.array(costs)

    @cached_property
    def _scoring_costs(self) -> Floats:
        """(N,) the seconds of one backtest outside its method. Mixtures of distributions take longest to score."""
        return np.asarray(self.outline.extents.entries * (4e-6 if self.outline.has_spread else 2e-7))

    @cached_property
    def _block_costs(self) -> Floats:
        """(kinds, N) the seconds that a backtest takes in its block. A shared history is computed ahead."""
        kind, costs = self._kinds
        shares = [bool(self.pools[index].options.share) for index in np.unique(kind, return_index=True)[1].tolist()]
        inside = np.where(costs < COSTLY_SECONDS, costs, COSTLY_SECONDS / 10)
        return np.asarray(np.where(np.array(shares)[:, None], 0.0, inside) + self._scoring_costs)

    def costs(self, block: Block) -> Floats:
        """The estimated seconds of each backtest (targets, pools) in a block."""
        targets, pools = block.region
        return self._block_costs[:, targets][self._kinds[0][pools]].T

    @cached_property
    def seconds(self) -> float:
        """The estimated time of all backtests, on one worker."""
        kind, costs = self._kinds
        return float(np.bincount(kind) @ costs.sum(axis=1) + len(kind) * self._scoring_costs.sum())

    @property
    def _task_seconds(self) -> float:
        return float(np.clip(self.seconds / TASKS, *TASK_SECONDS))

    @cached_property
    def chunking(self) -> Chunking:
        """Chunks hold many pools of few targets: a target's pools share its inputs, and are viewed together."""
        sizes = self.layout.sizes
        n_targets = sizes["target"]
        n_times = sizes["time"]
        widest = max(sizes["expert"] if self.study.output.weights else 1, sizes.get("number", 1))
        seconds = float(np.bincount(self._kinds[0]) @ self._block_costs.sum(axis=1))
        backtests = max(1, min(CHUNK_BYTES // (8 * n_times * widest), int(self._task_seconds * self.count / seconds)))
        pools = _even(len(self.pools), backtests)
        targets = _even(n_targets, max(1, backtests // pools))
        values = int(self.outline.extents.values.mean())
        inputs = 8 * (n_times * (sizes["expert"] + len(self.head.variables)) + values)
        times = self.layout.chunk_times
        return Chunking(targets, pools, targets * _power_of_two(CHUNK_BYTES / (2 * inputs * targets)), times)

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
        for targets in spans(len(self.head.targets), self.chunking.targets):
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
                batch = []
                seconds = 0.0
        if batch:
            yield tuple(batch)

    @cached_property
    def components(self) -> Components:
        """The methods, the metric and the combiners that workers need."""
        pools = self.layout.distinct_pools
        metric = self.objective.metric
        methods = {p.method.name: p.method for p in pools}
        combiners = {p.combiner.name: p.combiner for p in pools}
        return Components(methods, {metric.name: metric}, combiners)

    @cached_property
    def code_hashes(self) -> dict[tuple[type, str], CodeHash]:
        """Each component's, by its class and name."""
        tables: dict[type, Any] = {
            Method: self.components.method,
            Metric: self.components.metric,
            Combiner: self.components.combiner,
        }
        return {
            (kind, name): code_hash(each, self.study.folder) for kind in tables for name, each in tables[kind].items()
        }

    @cached_property
    def _recipes(self) -> dict[str, bytes]:
        return {recipe_key(p): recipe_digest(p, self.objective, self.code_hashes) for p in self.layout.distinct_pools}

    @cached_property
    def fingerprints(self) -> Fingerprints:
        """What a worker needs, beside a target's inputs, to tell whether an earlier result still stands."""
        hashes = self.forecasts.hashes
        return Fingerprints(hashes, self.head.variables, self._groups, self.head.series, self._recipes, self.study.seed)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """What the store records of the study. Equal digests mean equal contents, whatever the files looked like."""
        study = self.study
        settings = {"seed": study.seed, "evaluation": study.evaluation.model_dump(), "in_use": study.pools.in_use}
        labels = [(pool.label, pool.sources and pool.sources[0].name) for pool in self.pools]
        layout = self.chunking, study.output.weights, self.layout.packed, FORMAT_VERSION
        whole = digest(self.forecasts.digest, json.dumps(settings), self._recipes, labels, layout)
        return settings | {"digest": whole.hex(), "study": study.to_json(), "input_hashes": dict(self.head.hashes)}


def _dimension(pool: Pool) -> int:
    return len(pool.space.variables) if pool.space else 0


def _seconds(pool: Pool, objective: Objective, n_times: int, n_experts: int) -> float:
    if pool.sources:  # it reruns each space that ever leads
        return min(len(pool.sources), 10) * _seconds(pool.sources[-1], objective, n_times, n_experts)
    return pool.method.seconds(
        n_times, max(n_experts, 1), _dimension(pool), pool.settings, replace(objective, combiner=pool.combiner)
    )


def _power_of_two(most: float) -> int:
    """The greatest one up to `most`, or 1. It seldom changes as a study grows, so old chunks keep their shape."""
    return 1 << max(int(most), 1).bit_length() - 1


def _even(count: int, most: int) -> int:
    """The size, up to `most`, that cuts `count` into nearly equal pieces."""
    return ceil(count / ceil(count / most))
