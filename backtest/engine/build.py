"""Builds a plan's store in a staging place, resuming and copying what it can."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from backtest._version import __version__
from backtest.core.code_hash import by_value
from backtest.engine.executor import Executor
from backtest.engine.fingerprints import recipe_digest
from backtest.engine.job import RunContext
from backtest.engine.plan import Plan
from backtest.engine.shard import Leads, RunStats, Shard, run_shard
from backtest.engine.split import split_leads
from backtest.engine.warming import precompile
from backtest.store.checked import FORMAT_VERSION, read_attributes
from backtest.store.create import create
from backtest.store.layout import Block
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace
from backtest.store.writer import is_whole


def is_current(place: StorePath, plan: Plan, keys: Sequence[str] = ("digest",)) -> bool:
    """Whether a finished, undamaged store already holds all that a plan would write."""
    found = read_attributes(place) or {}
    if found.get("state") != "finished" or found["failed"] or any(found[key] != plan.attributes[key] for key in keys):
        return False
    return is_whole(place, found["arrays"])


def build(
    plan: Plan, workspace: Workspace, previous: Sequence[StorePath], executor: Executor, *, fresh: bool
) -> tuple[StorePath, dict[str, Any], RunStats]:
    """Fill a staging store. Gives it, the attributes to publish it with, and how its backtests were done."""
    methods = {pool.method.name: pool.method for pool in plan.pools}
    precompile(plan)
    executor.expect(plan.seconds)
    executor.workers  # noqa: B018  # a cluster that cannot do the work is refused before any is laid out
    staging = workspace.staging(plan.attributes["digest"])
    found = read_attributes(staging)
    resumed = not fresh and found is not None and is_whole(staging, found["arrays"], results=False)
    if not resumed:
        staging.remove()
        weights = plan.study.output.weights
        create(staging, plan.aligned, plan.pools, plan.chunking, weights=weights, attributes=plan.attributes)
    named = {pool.name: pool for pool in plan.pools}
    job = RunContext(
        staging=staging,
        previous=() if fresh else tuple(filter(_copyable, (*previous, workspace.partial))),
        resumed=resumed,
        methods=methods,
        recipes={name: recipe_digest(pool, plan.identities[pool.method.name]) for name, pool in named.items()},
        version=__version__,
    )
    stats = _run_stages(plan, job, executor)
    job.reader.read("done")  # raises if any task's record did not reach the store
    created = datetime.now(UTC).isoformat(timespec="microseconds")
    work = asdict(stats)
    ending = {"created": created, "failed": dict(sorted(work.pop("failed").items())), "work": work}
    return staging, job.reader.attributes | plan.attributes | ending, stats


def _copyable(place: StorePath) -> bool:
    found = read_attributes(place) or {}
    return found.get("state") == "finished" and found["format_version"] == FORMAT_VERSION


def _run_stages(plan: Plan, job: RunContext, executor: Executor) -> RunStats:
    with by_value(module for identity in plan.identities.values() for module in identity.modules):
        stats, shared = RunStats(), executor.share(job)
    leads = split_leads(plan, job, executor, shared, stats)
    for number, stage in enumerate(plan.stages()):
        for _, part in executor.map(
            run_shard,
            (Shard(blocks, _leads_in(blocks, leads)) for blocks in plan.shards(stage, executor.workers)),
            total=len(plan.aligned.targets) * sum(map(len, stage)),
            description="Pools built on others" if number else "Backtests",
            size=len,
            shared=[shared],
        ):
            stats.add(part)
    return stats


def _leads_in(blocks: Sequence[Block], leads: Leads) -> Leads:
    return {(t, p): leads[t, p] for t, p in leads if any(t in block.targets and p in block.pools for block in blocks)}
