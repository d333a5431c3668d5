"""Finds the backtests that do not fit into a block's task: those that share a history, and very large ones.

They are computed ahead, a task for each group of targets. A costly one is also split along its grid, so that it uses
every worker. So are the costly backtests of blocks that are too few for the workers.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools
from backtest.engine.checkpoints import can_resume
from backtest.engine.reuse import TargetDigests
from backtest.engine.tasks import Ahead, Part, RunContext, RunStats, run_part
from backtest.pools import split_grid
from backtest.pools.backtests import Pool
from backtest.store.schema import Block

if TYPE_CHECKING:
    from distributed import Future

    from backtest.engine.executor import Executor
    from backtest.engine.plan import Plan

SPLIT_SECONDS = 2.0  # below this, the distances that each part repeats cost more than splitting saves
BLOCKS = 4  # for each worker, with fewer of which some would stand idle
SHARE = 0.5  # of the work that falls to each worker; a larger backtest is split


def run_ahead(plan: "Plan", context: RunContext, executor: "Executor", shared: "Future[Any]", stats: RunStats) -> Ahead:
    """Run every part that an interrupted run has not left behind."""
    parts = list(_parts(plan, context, executor.workers))
    ahead: dict[tuple[int, int], int | str] = {(target, p.pool): p.count for p in parts for target in p.targets}
    kept = set(context.parts.names()) if context.resumed else set()
    parts = [part for part in parts if not kept.issuperset(map(part.file, part.targets))]
    for part, (error, seconds) in executor.map(
        run_part, parts, total=len(parts), description="Shared histories and large grids", shared=[shared]
    ):
        ahead |= {(target, part.pool): error for target in part.targets if error}
        stats.add(RunStats(kernel_seconds=seconds, tasks=1))
    return ahead


def _parts(plan: "Plan", context: RunContext, workers: int) -> Iterator[Part]:
    limit = max(SPLIT_SECONDS, SHARE * plan.seconds / workers) if workers > 1 else np.inf
    idle = plan.has_large_blocks and sum(1 for stage in plan.stages() for _ in plan.blocks(stage)) < BLOCKS * workers
    apart = {pool.index for pool in plan.pools if pool.options.share or (idle and plan.keeps_state(pool))}
    early = [pool for pool in plan.pools if pool.index in apart or plan.max_cost(pool) > limit]
    needed = _needed(plan, context, early)
    for column, pool in enumerate(early):
        whole = bool(pool.sources) or pool.options.recalibrate or pool.options.learn_from != "first"
        whole |= can_resume(pool) and bool(context.earlier)  # a store that is kept up to date gains more from state
        for targets, seconds in plan.groups(pool):
            pieces = [] if whole or seconds <= limit else split_grid(pool.method, pool.settings, workers)
            if not needed[targets, column].any():
                continue
            if len(pieces) > 1:
                yield from (Part(tuple(targets), pool.index, n, len(pieces), each) for n, each in enumerate(pieces))
            elif pool.index in apart:
                yield Part(tuple(targets), pool.index)


def _needed(plan: "Plan", context: RunContext, pools: list[Pool]) -> Bools:
    """Which backtests (target, pool) are neither written by an interrupted run nor held by an earlier store."""
    needed = np.ones((len(plan.batch.targets), len(pools)), bool)
    if not pools or not (context.resumed or context.earlier):
        return needed
    indexes = np.array([pool.index for pool in pools])
    for block in (block for stage in plan.stages() for block in plan.blocks(stage)):
        columns = np.flatnonzero((indexes >= block.pools.start) & (indexes < block.pools.stop))
        if len(columns):
            done = _found(plan, context, block, [pools[column] for column in columns])
            needed[block.region[0], columns] = ~done[:, indexes[columns] - block.pools.start]
    return needed


def _found(plan: "Plan", context: RunContext, block: Block, pools: list[Pool]) -> Bools:
    found = np.full((len(block.targets), len(block.pools)), context.is_done(block))
    if found.all() or not context.earlier:
        return found
    fingerprints = np.zeros(found.shape, np.uint64)
    for row, target in enumerate(block.targets):
        inputs = TargetDigests(plan.target(target))
        for pool in pools:
            fingerprints[row, pool.index - block.pools.start] = context.fingerprints.of(target, inputs, pool)
    return np.asarray(np.any([earlier.holds(block, fingerprints) for earlier in context.earlier], axis=0))
