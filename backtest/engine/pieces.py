"""Backtests that do not fit into one block's task: a history that several blocks share, or one costly backtest.

They are computed ahead, by one map and reduce. A shared history is cut into pieces of its series, whose terms are added
up after each pass. A large grid is cut into pieces of its cells, whose leaders are merged. Each piece ends in a file,
from which the blocks take their rows.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.batch import members_of, ranges
from backtest.engine.context import RunContext, RunStats, cause_of
from backtest.engine.reuse import held_by
from backtest.errors import BacktestError
from backtest.pools import Choice
from backtest.pools.backtests import Group, Pool, pieces_of_series, with_experts
from backtest.pools.grids import merge_parts, split_grid
from backtest.pools.passes import Terms, attempt, run_passes
from backtest.store.arrays import SUFFIX, packed, read_arrays
from backtest.store.paths import StorePath

if TYPE_CHECKING:
    from distributed import Future

    from backtest.engine.executor import Executor
    from backtest.engine.plan import Plan

SPLIT_SECONDS = 2.0  # below this, the distances that each piece of a grid repeats cost more than splitting saves
SHARE = 0.5  # of the work that falls to each worker; a larger backtest is split


@dataclass(frozen=True)
class Piece:
    """A part of one pool's work on the targets that share a history."""

    pool: int
    history: int  # its first target
    targets: Ints
    number: int = 0
    count: int = 1
    settings: Mapping[str, Any] | None = None  # of a part of the grid
    totals: tuple[Terms, ...] = ()
    error: str | None = None

    @property
    def file(self) -> str:
        """The name of the file that holds its choice."""
        return f"{self.pool}.{self.history}.{self.number}-of-{self.count}{SUFFIX}"


def run_ahead(
    plan: "Plan", context: RunContext, executor: "Executor", shared: "Future[Any]", stats: RunStats
) -> list[Piece]:
    """Run every piece that an interrupted run has not left behind."""
    kept = set(context.parts.names()) if context.resumed else set()
    done: list[Piece] = []
    waiting = []
    for pieces in _histories(plan, context, executor.workers):
        if all(piece.file in kept for piece in pieces):
            done += pieces
            count = len(np.unique(np.concatenate([piece.targets for piece in pieces])))
            stats.add(RunStats(resumed=count, computed=-count))  # their blocks will count them as computed
        else:
            waiting.append(pieces)

    def attempt_all(work: list[tuple[Piece, list[Terms]]]) -> list[Terms | str | None]:
        title = f"Shared histories and large grids, pass {len(work[0][1]) + 1}"
        pieces = [replace(piece, totals=tuple(totals)) for piece, totals in work]
        found, seconds = zip(*executor.in_order(run_piece, pieces, title, [shared]), strict=True)
        stats.add(RunStats(kernel_seconds=sum(seconds), tasks=len(pieces)))
        return list(found)

    for pieces, (_, results) in zip(waiting, run_passes(waiting, attempt_all), strict=True):
        error = next((each for each in results if isinstance(each, str)), None)
        done += [replace(piece, error=error) for piece in pieces]
    return done


def run_piece(piece: Piece, context: RunContext) -> tuple[Terms | str | None, float]:
    """One pass of a piece. Gives its terms, its error, or nothing once its file is written; and the seconds."""
    pool = context.results.pool(piece.pool)
    group = context.results.group_of(piece.targets)
    started = time.perf_counter()
    arrays: dict[str, Any] = {"edges": group.batch.row_edges, "members": group.batch.members}
    try:
        if piece.settings is not None:
            assert pool.method.search is not None
            found = pool.method.search(group.problem(pool), **piece.settings)
            rows = np.argsort(group.panel(pool).order)
            choice = with_experts(found.choice[rows], group.panel(pool).members, group.batch.members)
            arrays["total"] = found.leading[rows]
        elif piece.count == 1:
            choice = group.choose(pool, function=context.resumer(pool))
        else:
            reached = attempt(lambda passes: group.choose(pool, passes=passes), list(piece.totals))
            if isinstance(reached, Terms):
                return reached, time.perf_counter() - started
            choice = reached
    except Exception as error:
        return cause_of(error), 0.0
    seconds = time.perf_counter() - started
    (context.parts / piece.file).write(packed(arrays | choice.to_arrays()))
    return None, seconds


@lru_cache(maxsize=2)  # neighbouring blocks need the same file
def _load(file: StorePath, stamp: object) -> dict[str, Any]:
    return read_arrays(file)


def collected(context: RunContext, pieces: Sequence[Piece], targets: Ints, group: Group) -> list[tuple[Ints, Choice]]:
    """The rows of a group that one pool's pieces hold, with their choices. `targets` are its indexes in the store."""
    parts = []
    for _, same in groupby(pieces, lambda piece: (piece.history, piece.settings is None and piece.number)):
        own = list(same)
        _, here, there = np.intersect1d(targets, own[0].targets, assume_unique=True, return_indices=True)
        if not len(here):
            continue
        if own[0].error is not None:
            raise BacktestError(own[0].error)
        files = [context.parts / piece.file for piece in own]
        loaded = [_load(file, object() if file.remote else file.stamp()) for file in files]
        rows = ranges(loaded[0]["edges"][there], loaded[0]["edges"][there + 1])
        choices = [Choice.from_arrays(arrays)[rows] for arrays in loaded]
        if own[0].settings is not None:
            choices = [merge_parts(choices, np.array([arrays["total"][rows] for arrays in loaded]))]
        parts.append((group.batch.rows_of(here), with_experts(choices[0], loaded[0]["members"], group.batch.members)))
    return parts


def _histories(plan: "Plan", context: RunContext, workers: int) -> Iterator[list[Piece]]:
    """The pieces of each pool's work on each history that its blocks cannot do."""
    limit = max(SPLIT_SECONDS, SHARE * plan.seconds / workers) if workers > 1 else np.inf
    pools = [pool for pool in plan.pools if not pool.sources and (pool.options.share or plan.is_costly(pool).any())]
    needed = _needed(plan, context, pools)
    block = np.arange(len(needed)) // plan.chunking.targets
    for column, pool in enumerate(pools):
        number = plan.histories(pool)
        seconds = np.bincount(number, plan.method_costs(pool))
        # A search resumes within its blocks, which read the earlier weights in one go.
        resumes = context.resumes(pool)
        can_split = not (resumes or pool.options.recalibrate) and pool.options.learn_from == "first"
        first_block = block[np.unique(number, return_index=True)[1]]
        apart = (block != first_block[number]) | (plan.is_costly(pool) & (not resumes))
        wanted = (np.bincount(number, apart) > 0) & (np.bincount(number, needed[:, column]) > 0)
        for targets in members_of(number, wanted):
            first = int(targets[0])
            grids = split_grid(
                pool.method, pool.settings, workers if can_split and seconds[number[first]] > limit else 1
            )
            if len(grids) > 1:
                yield [Piece(pool.index, first, targets, n, len(grids), each) for n, each in enumerate(grids)]
                continue
            cut = pieces_of_series(targets, plan.head.series, plan.outline.sizes(pool)) if pool.in_passes else [targets]
            yield [Piece(pool.index, first, own, n, len(cut)) for n, own in enumerate(cut)]


def _needed(plan: "Plan", context: RunContext, pools: list[Pool]) -> Bools:
    """Which backtests (target, pool) are neither written by an interrupted run nor held by an earlier store."""
    needed = np.ones((len(plan.head.targets), len(pools)), bool)
    if not pools:
        return needed
    for old in context.earlier:
        needed &= ~held_by(old, plan.head.targets, pools, context.fingerprints.of(slice(None), pools))
    indexes = np.array([pool.index for pool in pools])
    for block in (block for stage in plan.stages() for block in plan.blocks(stage)) if context.resumed else ():
        columns = (indexes >= block.pools.start) & (indexes < block.pools.stop)
        if columns.any() and context.is_done(block):
            needed[block.region[0], columns] = False
    return needed
