"""The search of `local_opt` and `global_opt`: the weights that would have scored best inside the caliper."""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.compiling import aligned, inlined, kernel, noinline
from backtest.pools.kernels.calipers import Indices, ScaledVectors, Widths, find_buckets, measure
from backtest.pools.kernels.least_norm import POLISHED, TieWorkspace, is_unique, new_tie_workspace, share_ties
from backtest.pools.kernels.newton import GAP, MEMBERS, ROWS, Solver, new_solver, next_stage, optimise, reset
from backtest.pools.kernels.simd import (
    WIDTH,
    exp,
    load,
    padded,
    span,
    store,
)
from backtest.pools.kernels.steps import (
    SearchOutput,
    VisitOrder,
    active_experts,
    log_add,
    outcome,
    tie_threshold,
    write_weights,
)

_RELIABLE = 1e-125  # a pooled density above this is exact, although `exp` raises its terms


class _Workspace(NamedTuple):
    experts: Ints  # (K,) those present
    present: Bools  # (K,) the same, as they were when `density` was computed
    density: Floats  # (H, K padded) of the experts present, in the order of `past`
    ready: Ints  # (2,) where the rows of `density` that are up to date start and stop
    distance: Floats  # (H + spare,)
    bucket: Indices  # (H,)
    size: Ints  # (R + 1,) forecasts in each caliper
    weight: Floats  # (K,)
    blend: Floats  # (K padded,) log weights, summed over cells
    log_density: Floats  # (K padded,) at the outcome, minus the best
    outcome: Floats  # (K padded,) its exp


@noinline
def _add_densities(history: Floats, start: int, stop: int, count: int, work: _Workspace) -> None:
    """Scale each row by its best expert present. If all are -inf the row is flat, which is as good as dropping it."""
    for i in span(start, stop):
        top = -math.inf
        for a in span(count):
            work.density[i, a] = score = history[i, work.experts[a]]
            top = score if score > top else top
        for a in span(count):
            work.density[i, a] = work.density[i, a] - top if top > -math.inf else 0.0
        for a in span(count, work.density.shape[1]):
            work.density[i, a] = 0.0
        for a in span(0, count, WIDTH):
            store(work.density, (i, a), exp(load(work.density, (i, a))))


@noinline
def _sort_rows(grid: Widths, start: int, stop: int, count: int, work: _Workspace, out: Floats) -> None:
    """A counting sort by bucket, after which each caliper is the first `size` rows of `out`."""
    size = work.size
    n_rho = len(work.size) - 1
    for r in span(n_rho + 1):
        size[r] = 0
    find_buckets(grid, work.distance, start, stop, work.bucket)
    for i in span(start, stop):
        size[work.bucket[i]] += 1
    before = 0
    for r in span(n_rho + 1):
        size[r], before = before, before + size[r]
    for i in span(start, stop):
        index = work.bucket[i]
        if index < n_rho:
            row = np.uint64(size[index])
            size[index] += 1
            for a in span(count):
                out[a, row] = work.density[i, a]


@inlined
def _read_weights(solver: Solver, count: int, out: Floats) -> None:
    """One weight for each expert present. With no rows, the weights are equal."""
    for k in span(count):
        out[k] = 0.0 if solver.counts[ROWS] else 1 / count
    for a in span(solver.counts[MEMBERS]):
        out[solver.members[a]] = solver.weight[a]


@inlined
def _log_score(work: _Workspace, count: int) -> float:
    pooled = 0.0
    for a in span(count):
        pooled += work.weight[a] * work.outcome[a]
    if pooled >= _RELIABLE:
        return math.log(pooled)
    score = -math.inf
    for a in span(count):
        score = log_add(score, math.log(work.weight[a]) + work.log_density[a])
    return score


@inlined
def _leading_cell(totals: Floats) -> tuple[int, float]:
    best = -math.inf
    cell = 0
    for r in span(len(totals)):
        best = totals[r] if totals[r] > best else best
    line = tie_threshold(best)
    while totals[cell] < line:
        cell += 1
    return cell, best


@inlined
def _load_rows(
    steps: VisitOrder, t: int, count: int, vectors: ScaledVectors, history: Floats, rho: Widths, work: _Workspace,
    solver: Solver,
) -> None:  # fmt: skip
    """Give the solver the densities of forecast t's history, with each caliper as its first few rows."""
    start = steps.window_start[t]
    stop = steps.n_history[t]
    last_start = work.ready[0]
    ready = work.ready[1]
    for k in span(len(work.present)):
        if work.present[k] != steps.present[t, k]:
            work.present[k] = steps.present[t, k]
            ready = 0
    # Without pooling variables, a history that starts where the last one did extends it, and so does its optimisation.
    cumulative = len(vectors.columns) == 0 and len(work.size) == 2 and rho.rho[0] > 0
    if not cumulative or ready == 0 or start != last_start or stop - start < solver.counts[ROWS]:
        reset(solver)
    if not last_start <= start <= ready:
        ready = start
    _add_densities(history, ready, stop, count, work)
    work.ready[0] = start
    work.ready[1] = stop if stop > ready else ready
    if cumulative:
        work.size[0] = stop - start
        for i in span(solver.counts[ROWS], stop - start):
            for a in span(count):
                solver.density[a, i] = work.density[start + i, a]
    else:
        measure(vectors, t, start, stop, work.distance)
        _sort_rows(rho, start, stop, count, work, solver.density)


@inlined
def _add_to_blend(work: _Workspace, count: int, total: float, best: float) -> None:
    """Mix in the weights of a cell, in proportion to exp(total). Where every total is -inf, all cells count alike."""
    share = total - best if best > -math.inf else 0.0
    for a in span(count):
        work.blend[a] = log_add(work.blend[a], share + math.log(work.weight[a]))


@kernel
def _sweep(
    steps: VisitOrder, vectors: ScaledVectors, history: Floats, rho: Widths,
    solver: Solver, ties: TieWorkspace, work: _Workspace, totals: Floats, output: SearchOutput,
) -> None:  # fmt: skip
    for step in span(len(steps.forecast)):
        t = steps.forecast[step]
        weighs = steps.weighs[step]
        counts = steps.counts[step]
        output.leader[step + 1] = output.leader[step]
        output.total[step + 1] = output.total[step]
        count = active_experts(steps, t, work.experts)
        if count == 0:
            continue
        _load_rows(steps, t, count, vectors, history, rho, work, solver)
        top = outcome(steps, t, work.experts, count, work.log_density)
        for a in span(0, count, WIDTH):
            store(work.outcome, a, exp(load(work.log_density, a)))
            store(work.blend, a, -math.inf)
        cell = output.leader[steps.known[step]]
        score = 0.0
        for r in span(len(totals) if counts or steps.average else cell + 1):
            if r == 0 or work.size[r] > work.size[r - 1]:
                while solver.counts[ROWS] < work.size[r]:
                    optimise(solver, count, next_stage(solver, work.size[r]), GAP)
                unique = is_unique(solver, count)
                if not unique:
                    optimise(solver, count, solver.counts[ROWS], POLISHED)
                _read_weights(solver, count, work.weight)
                if not unique:
                    share_ties(solver, count, ties, work.weight)
                score = top + _log_score(work, count)
            if weighs and (steps.average or r == cell):
                _add_to_blend(work, count, totals[r], output.total[step] if steps.average else -math.inf)
            if counts:
                totals[r] += score
        if weighs:
            output.neighbours[t] = work.size[cell]
            write_weights(work.blend, work.experts, count, output, t)
        if counts:
            output.leader[step + 1], output.total[step + 1] = _leading_cell(totals)


def search_optimal(
    steps: VisitOrder, vectors: ScaledVectors, history: Floats, rho: Widths, output: SearchOutput
) -> Floats:
    """Take the steps, and return each ρ's total. `history` is (H, K padded), in the order of `past`."""
    n_rows = len(history)
    k = steps.present.shape[1]
    totals = np.zeros(len(rho.rho) - 1)
    work = _Workspace(
        np.zeros(k, np.int64), np.zeros(k, bool), aligned(n_rows, padded(k)), np.zeros(2, np.int64),
        aligned(n_rows + WIDTH), np.zeros(n_rows, np.uint32), np.zeros(len(rho.rho), np.int64),
        *np.zeros((4, padded(k))),
    )  # fmt: skip
    if len(steps.earlier_totals):
        totals[:] = steps.earlier_totals
    _sweep(steps, vectors, history, rho, new_solver(n_rows, k), new_tie_workspace(n_rows, k), work, totals, output)
    return totals
