"""The steps that every run shares: take the lock, plan, and build a store in a staging place, reusing what it can."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from backtest._version import __version__
from backtest.core.code_hash import by_value
from backtest.core.progress import log
from backtest.distributions import Scorer, normal
from backtest.engine.executor import Executor
from backtest.engine.fits import FitCount
from backtest.engine.plan import Plan
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.split import run_ahead
from backtest.engine.tasks import Ahead, RunContext, RunStats, Shard, run_shard
from backtest.pools import warm_up
from backtest.pools.scoring import has_spread
from backtest.store import schema
from backtest.store.checked import read_attributes
from backtest.store.lock import locked
from backtest.store.paths import StorePath
from backtest.store.schema import Block
from backtest.store.workspace import Workspace
from backtest.store.writer import create, is_whole


@dataclass(frozen=True)
class Staged:
    """A complete store that is not published yet."""

    path: StorePath
    attributes: dict[str, Any]  # to publish it with
    stats: RunStats


@dataclass(frozen=True)
class Update:
    """A study's plan, while the lock on its output is held."""

    plan: Plan
    fits: FitCount | None
    workspace: Workspace
    executor: Executor
    confirm: Callable[[], None]  # raises if the lock was lost

    def is_current(self, path: StorePath, keys: Sequence[str] = ("digest",)) -> bool:
        """Whether a finished, undamaged store already holds all that the plan would write."""
        found, planned = read_attributes(path) or {}, self.plan.attributes
        if found.get("state") != "finished" or found["failed"] or any(found[key] != planned[key] for key in keys):
            return False
        return is_whole(path, found)

    def build(self, previous: Sequence[StorePath], *, fresh: bool = False) -> Staged:
        """Fill a staging store, copying from earlier ones."""
        staged = build(self.plan, self.workspace, previous, self.executor, fresh=fresh)
        self.confirm()
        return staged


@contextmanager
def updating(
    validated: ValidatedStudy,
    out: StorePath,
    workspace: Workspace,
    fits: StorePath | None,
    executor: Executor,
    *,
    fresh: bool = False,
) -> Iterator[Update]:
    """Lock an output, finish what a crash left half done, and fit the study's experts."""
    with locked(workspace.lock, out) as confirm:
        workspace.recover()
        executor.probe = workspace.probe
        yield Update(*validated.fitted(fits, executor, fresh=fresh), workspace, executor, confirm)


def build(
    plan: Plan, workspace: Workspace, previous: Sequence[StorePath], executor: Executor, *, fresh: bool
) -> Staged:
    """Fill a staging store, or the rest of one that an interrupted run began."""
    _precompile(plan)
    executor.expect(plan.seconds)
    executor.workers  # noqa: B018  # a cluster that cannot do the work is refused before any is laid out
    staging = workspace.staging(plan.attributes["digest"])
    found = read_attributes(staging)
    resumed = not fresh and found is not None and is_whole(staging, found, results=False)
    if not resumed:
        staging.remove()
        create(staging, plan.layout, plan.chunking, plan.attributes)
    earlier = () if fresh else tuple(filter(_copyable, (*previous, workspace.partial)))
    context = RunContext(staging, earlier, resumed, plan.components, plan.fingerprints, __version__)
    stats = _run_stages(plan, context, executor)
    context.results.stored("done")  # raises if any task's record did not reach the store
    ending = {
        "created": datetime.now(UTC).isoformat(timespec="microseconds"),
        "failed": dict(sorted(stats.failed.items())),
        "work": {name: getattr(stats, name) for name in schema.WORK},
    }
    return Staged(staging, context.results.attrs | plan.attributes | ending, stats)


def _precompile(plan: Plan) -> None:
    """Run each kernel on a tiny problem, which leaves workers on this machine only the cache to load."""
    from backtest.core.compiling import on_first_compilation

    with on_first_compilation(lambda: log("Compiling the kernels. This is done once, and takes up to 30 s.")):
        warm_up(pool.method for pool in plan.layout.distinct_pools)
        if has_spread(plan.batch.entries.distributions):
            Scorer(normal([[-1.0, 1.0]], 1.0), np.zeros(1)).pool(np.full((1, 2), 0.5))


def _copyable(path: StorePath) -> bool:
    found = read_attributes(path) or {}
    return found.get("state") == "finished" and found["format_version"] <= schema.FORMAT_VERSION


def _run_stages(plan: Plan, context: RunContext, executor: Executor) -> RunStats:
    with by_value(module for each in plan.code_hashes.values() for module in each.modules):
        stats, shared = RunStats(), executor.share(context)
    ahead = run_ahead(plan, context, executor, shared, stats)
    for number, stage in enumerate(plan.stages()):
        for _, part in executor.map(
            run_shard,
            (Shard(blocks, _ahead_in(blocks, ahead)) for blocks in plan.shards(stage, executor.workers)),
            total=len(plan.batch.targets) * sum(map(len, stage)),
            description="Pools built on others" if number else "Backtests",
            size=len,
            shared=[shared],
        ):
            stats.add(part)
    return stats


def _ahead_in(blocks: Sequence[Block], ahead: Ahead) -> Ahead:
    backtests = ((target, pool) for block in blocks if ahead for target in block.targets for pool in block.pools)
    return {backtest: ahead[backtest] for backtest in backtests if backtest in ahead}
