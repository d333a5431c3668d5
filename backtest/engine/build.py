"""The steps that every run shares: take the lock, plan, and build a store in a staging place, reusing what it can."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from backtest._version import __version__
from backtest.core.code_hash import by_value
from backtest.engine.context import RunContext, RunStats
from backtest.engine.executor import Executor
from backtest.engine.fits import FitCount
from backtest.engine.pieces import Piece, run_ahead
from backtest.engine.plan import Plan
from backtest.engine.preparation import ValidatedStudy
from backtest.engine.tasks import Shard, run_shard
from backtest.engine.variants import Variants
from backtest.store import schema
from backtest.store.chunks import read_attributes, write_attributes
from backtest.store.lock import locked
from backtest.store.paths import StorePath
from backtest.store.schema import Block
from backtest.store.workspace import VARIANTS, Workspace, finish, has_failures, variant_stores
from backtest.store.writer import create, is_whole
from backtest.study.variants import BASE

_SAVED_BY_RESUMING = 0.9  # of a search; it is nearly all, unless an early input has changed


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
    variants: Variants

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """What the store records of the study and its variants."""
        return self.variants.attributes(self.plan)

    def is_current(self, path: StorePath, keys: Sequence[str] = ("digest",)) -> bool:
        """Whether a finished, undamaged store already holds all that the run would write."""
        found = read_attributes(path) or {}
        planned = self.attributes
        if found.get("state") != "finished" or has_failures(found) or any(found[key] != planned[key] for key in keys):
            return False
        stores = ((store, read_attributes(store)) for store in (path, *variant_stores(path, found).values()))
        return all(own is not None and is_whole(store, own) for store, own in stores)

    def build(self, previous: Sequence[StorePath], *, fresh: bool = False) -> Staged:
        """Fill a staging store, and then a store inside it for each variant, copying from earlier ones."""
        self.workspace.warn_if_full(self.variants.nbytes)
        self.executor.expect(self.variants.seconds - self.plan.seconds)
        staged = build(self.plan, self.workspace, previous, self.executor, fresh=fresh, attributes=self.attributes)
        if self.variants.others:
            staged = self._with_variants(staged, [] if fresh else [*previous, self.workspace.partial], fresh=fresh)
        self.confirm()
        return staged

    def _with_variants(self, base: Staged, previous: Sequence[StorePath], *, fresh: bool) -> Staged:
        """A variant copies what it can from its own earlier runs, from the base, and from the variants most like it."""
        variants = self.variants
        stats = base.stats
        write_attributes(base.path / VARIANTS, {})
        stores = variant_stores(base.path, self.attributes)
        listed = [dict(each) for each in self.attributes[VARIANTS]]
        before = [variant_stores(path, read_attributes(path) or {}) | {BASE: path} for path in previous]
        for number, variant in enumerate(variants.others, 1):
            own = filter(_copyable, (each.get(variant.name, each[BASE]) for each in before))
            earlier = [*own, base.path, *(stores[other.name] for other in variants.nearest(variant))]
            plan = variants.plan(variant, self.executor)
            place = stores[variant.name]
            title = f"Variant {number:,} of {len(variants.others):,}"
            staged = _fill(plan, place, plan.attributes, earlier, self.executor, fresh=fresh, title=title)
            finish(place, staged.attributes)
            place.beside("-parts").remove()
            failed = staged.stats.failed
            listed[number]["failed"] = len(failed)
            named = {target: f'variant "{variant.name}", {cause}' for target, cause in failed.items()}
            stats.add(replace(staged.stats, failed=named))
            self.confirm()
        return Staged(base.path, base.attributes | {VARIANTS: listed, "work": _work(stats)}, stats)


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
    """Check a study's variants, lock its output, finish what a crash left half done, and fit its experts."""
    executor.probe = workspace.probe
    variants = Variants(validated)
    with locked(workspace.lock, out) as confirm:
        workspace.recover()
        yield Update(*variants.fitted(fits, executor, fresh=fresh), workspace, executor, confirm, variants)


def build(
    plan: Plan,
    workspace: Workspace,
    previous: Sequence[StorePath],
    executor: Executor,
    *,
    fresh: bool,
    attributes: dict[str, Any] | None = None,
) -> Staged:
    """Fill a workspace's staging store with one plan. `attributes` take the place of the plan's own."""
    attributes = attributes or plan.attributes
    earlier = [] if fresh else list(filter(_copyable, (*previous, workspace.partial)))
    return _fill(plan, workspace.staging(attributes["digest"]), attributes, earlier, executor, fresh=fresh)


def _fill(
    plan: Plan,
    staging: StorePath,
    attributes: dict[str, Any],
    earlier: Sequence[StorePath],
    executor: Executor,
    *,
    fresh: bool,
    title: str = "Backtests",
) -> Staged:
    """Fill a store, or the rest of one that an interrupted run began."""
    found = read_attributes(staging) or {}
    resumed = not fresh and found.get("digest") == attributes["digest"] and is_whole(staging, found, results=False)
    context = RunContext(staging, tuple(earlier), resumed, plan.components, plan.fingerprints, __version__)
    searches = sum(plan.method_costs(pool).sum() for pool in plan.pools if context.resumes(pool))
    executor.expect(plan.seconds - _SAVED_BY_RESUMING * searches)
    executor.workers  # noqa: B018  # a cluster that cannot do the work is refused before any is laid out
    if not resumed:
        staging.remove()
        cut = plan.forecasts.cut(plan.chunking.input_targets)
        create(staging, plan.layout, plan.chunking, attributes, earlier, cut, plan.forecasts.write)
    stats = _run_stages(plan, context, executor, title)
    context.results.stored("done")  # raises if any task's record did not reach the store
    ending = {
        "created": datetime.now(UTC).isoformat(timespec="microseconds"),
        "failed": dict(sorted(stats.failed.items())),
        "work": _work(stats),
    }
    return Staged(staging, context.results.attrs | attributes | ending, stats)


def _work(stats: RunStats) -> dict[str, float]:
    return {name: getattr(stats, name) for name in schema.WORK}


def _copyable(path: StorePath) -> bool:
    found = read_attributes(path) or {}
    return found.get("state") == "finished" and found["format_version"] == schema.FORMAT_VERSION


def _run_stages(plan: Plan, context: RunContext, executor: Executor, title: str) -> RunStats:
    with by_value(module for each in plan.code_hashes.values() for module in each.modules):
        stats = RunStats()
        shared = executor.share(context)
    ahead: dict[tuple[int, int], list[Piece]] = {}
    for piece in run_ahead(plan, context, executor, shared, stats):
        for first in np.unique(piece.targets // plan.chunking.targets * plan.chunking.targets).tolist():
            ahead.setdefault((first, piece.pool - piece.pool % plan.chunking.pools), []).append(piece)
    for number, stage in enumerate(plan.stages()):
        for _, part in executor.map(
            run_shard,
            (Shard(blocks, _pieces_in(blocks, ahead)) for blocks in plan.shards(stage, executor.workers)),
            total=len(plan.head.targets) * sum(map(len, stage)),
            description="Pools built on others" if number else title,
            size=len,
            shared=[shared],
        ):
            stats.add(part)
    return stats


def _pieces_in(blocks: Sequence[Block], ahead: dict[tuple[int, int], list[Piece]]) -> list[Piece]:
    """The pieces that hold any of these blocks' backtests. They are listed by the first target and pool of a block."""
    pieces = (piece for block in blocks for piece in ahead.get((block.targets.start, block.pools.start), ()))
    return sorted({piece.file: piece for piece in pieces}.values(), key=attrgetter("pool", "history", "number"))
