"""Builds a plan's store in a staging place, resuming and copying what it can."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from backtest._version import __version__
from backtest.engine.fingerprints import recipe_digest
from backtest.engine.job import Job
from backtest.engine.plan import Plan
from backtest.engine.session import Session
from backtest.engine.shard import Leads, Shard, Tally, run_shard
from backtest.engine.split import split_leads
from backtest.engine.warming import warm
from backtest.own_code import by_value
from backtest.store.checked import FORMAT_VERSION, read_attributes
from backtest.store.create import create
from backtest.store.layout import Block
from backtest.store.place import Place
from backtest.store.workspace import Workspace
from backtest.store.writer import is_whole


def is_current(place: Place, plan: Plan, keys: Sequence[str] = ("digest",)) -> bool:
    """Whether a finished, undamaged store already holds all that a plan would write."""
    found = read_attributes(place) or {}
    if found.get("state") != "finished" or found["failed"] or any(found[key] != plan.attributes[key] for key in keys):
        return False
    return is_whole(place, found["arrays"])


def build(
    plan: Plan, workspace: Workspace, previous: Sequence[Place], session: Session, *, fresh: bool
) -> tuple[Place, dict[str, Any], Tally]:
    """Fill a staging store. Gives it, the attributes to publish it with, and how its backtests were done."""
    methods = {pool.method.name: pool.method for pool in plan.pools}
    warm(plan)
    session.expect(plan.seconds)
    session.workers  # noqa: B018  # a cluster that cannot do the work is refused before any is laid out
    staging = workspace.staging(plan.attributes["digest"])
    found = read_attributes(staging)
    resumed = not fresh and found is not None and is_whole(staging, found["arrays"], results=False)
    if not resumed:
        staging.remove()
        weights = plan.study.output.weights
        create(staging, plan.aligned, plan.pools, plan.chunking, weights=weights, attributes=plan.attributes)
    named = {pool.name: pool for pool in plan.pools}
    job = Job(
        staging=staging,
        previous=() if fresh else tuple(filter(_copyable, (*previous, workspace.partial))),
        resumed=resumed,
        methods=methods,
        recipes={name: recipe_digest(pool, plan.identities[pool.method.name]) for name, pool in named.items()},
        version=__version__,
    )
    tally = _run_stages(plan, job, session)
    job.reader.read("done")  # raises if any task's record did not reach the store
    created = datetime.now(UTC).isoformat(timespec="microseconds")
    work = asdict(tally)
    ending = {"created": created, "failed": dict(sorted(work.pop("failed").items())), "work": work}
    return staging, job.reader.attributes | plan.attributes | ending, tally


def _copyable(place: Place) -> bool:
    found = read_attributes(place) or {}
    return found.get("state") == "finished" and found["format_version"] == FORMAT_VERSION


def _run_stages(plan: Plan, job: Job, session: Session) -> Tally:
    with by_value(module for identity in plan.identities.values() for module in identity.modules):
        tally, shared = Tally(), session.share(job)
    leads = split_leads(plan, job, session, shared, tally)
    for number, stage in enumerate(plan.stages()):
        for _, part in session.map(
            run_shard,
            (Shard(blocks, _leads_in(blocks, leads)) for blocks in plan.shards(stage, session.workers)),
            total=len(plan.aligned.targets) * sum(map(len, stage)),
            description="Pools built on others" if number else "Backtests",
            size=len,
            shared=[shared],
        ):
            tally.add(part)
    return tally


def _leads_in(blocks: Sequence[Block], leads: Leads) -> Leads:
    return {(t, p): leads[t, p] for t, p in leads if any(t in block.targets and p in block.pools for block in blocks)}
