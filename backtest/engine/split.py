"""Splits a very large backtest along its grid, so that it uses every worker."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.engine.job import RunContext
from backtest.engine.shard import Leads, RunStats, is_done
from backtest.pools import Lead, lead, split_grid
from backtest.store.layout import Block

if TYPE_CHECKING:
    from distributed import Future

    from backtest.engine.executor import Executor
    from backtest.engine.plan import Plan

SPLIT_SECONDS = 2.0  # below this, the distances that each part repeats cost more than splitting saves
SHARE = 0.5  # of the work that falls to each worker; a larger backtest is split


@dataclass(frozen=True)
class Part:
    """Some of one backtest's cells."""

    target: int
    pool: int
    order: int
    settings: Mapping[str, Any]


def split_leads(plan: "Plan", job: RunContext, executor: "Executor", shared: "Future[Any]", stats: RunStats) -> Leads:
    """Run the parts of every backtest that would keep one worker busy after the others have finished."""
    workers = executor.workers
    limit = max(SPLIT_SECONDS, SHARE * plan.seconds / workers)
    if workers == 1 or plan.max_cost <= limit:
        return {}
    parts = list(_parts(plan, job, limit, workers))
    found: dict[tuple[int, int], dict[int, Lead | None]] = {}
    for part, (result, seconds) in executor.map(
        run_part, parts, total=len(parts), description="Parts of large grids", shared=[shared]
    ):
        found.setdefault((part.target, part.pool), {})[part.order] = result
        stats.add(RunStats(kernel_seconds=seconds, tasks=1))
    leads = {key: [each for _, each in sorted(results.items()) if each is not None] for key, results in found.items()}
    return {key: leads[key] for key in leads if len(leads[key]) == len(found[key])}


def _parts(plan: "Plan", job: RunContext, limit: float, workers: int) -> Iterator[Part]:
    for block in (block for stage in plan.stages() for block in plan.blocks(stage)):
        heavy = np.argwhere(plan.costs(block) > limit).tolist()
        for row, column in heavy if heavy and not is_done(block, job) else ():
            target, pool = block.targets[row], plan.pools[block.pools[column]]
            pieces = [] if pool.sources else split_grid(pool.method, pool.settings, workers)
            if len(pieces) > 1 and not _copyable(job, target, pool.index):
                yield from (Part(target, pool.index, order, settings) for order, settings in enumerate(pieces))


def _copyable(job: RunContext, target: int, pool: int) -> bool:
    fingerprint = job.fingerprints(job.reader.contest(target)).of(job.reader.pool(pool))
    alone = Block(range(target, target + 1), range(pool, pool + 1))
    return any(earlier.holds(alone, np.array([[fingerprint]], dtype=np.uint64)).all() for earlier in job.earlier)


def run_part(part: Part, job: RunContext) -> tuple[Lead | None, float]:
    """A part's leading cell at each time, and its seconds."""
    pool = job.reader.pool(part.pool)
    problem = job.reader.contest(part.target).problem(pool)
    started = time.perf_counter()
    try:
        result = lead(pool.method, problem, part.settings)
    except Exception:  # the shard then runs the backtest whole, and reports the error under its target
        result = None
    return result, time.perf_counter() - started
