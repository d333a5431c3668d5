"""The search of `local_opt` and `global_opt`: the weights that would have scored best inside the caliper."""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.compiling import aligned
from backtest.pools.kernels.calipers import Geometry, Places, Widths, find_buckets, measure
from backtest.pools.kernels.lanes import WIDTH, exp, load, padded, store
from backtest.pools.kernels.newton import GAP, extend, reset
from backtest.pools.kernels.parts import called, inlined, kernel
from backtest.pools.kernels.passes import ROWS, Solver, new_solver
from backtest.pools.kernels.steps import Record, Steps, in_play, log_add, outcome, tie_line, write_weights
from backtest.pools.kernels.ties import TieRoom, least_norm, new_tie_room

_RELIABLE = 1e-125  # a pooled density above this is exact, although `exp` raises its terms


class _Room(NamedTuple):
    experts: Ints  # (K,) those in play
    present: Bools  # (K,) the same, as they were when `density` was worked out
    density: Floats  # (H, K padded) of the experts in play, in the order of `past`
    distance: Floats  # (H + spare,)
    bucket: Places  # (H,)
    size: Ints  # (R + 1,) forecasts in each caliper
    weight: Floats  # (K,)
    blend: Floats  # (K,) log weights, summed over cells
    log_density: Floats  # (K padded,) at the outcome, less the best
    outcome: Floats  # (K padded,) its exp


@called
def _add_densities(history: Floats, start: int, stop: int, count: int, room: _Room) -> None:
    """Scale each row by its best expert in play. If all are -inf the row is flat, which is as good as dropping it."""
    for i in range(start, stop):
        top = -math.inf
        for a in range(count):
            room.density[i, a] = score = history[i, room.experts[a]]
            top = score if score > top else top
        for a in range(count):
            room.density[i, a] = room.density[i, a] - top if top > -math.inf else 0.0
        for a in range(count, room.density.shape[1]):
            room.density[i, a] = 0.0
        for a in range(0, count, WIDTH):
            store(room.density, (i, a), exp(load(room.density, (i, a))))


@called
def _sort_rows(grid: Widths, start: int, stop: int, count: int, room: _Room, out: Floats) -> None:
    """A counting sort by bucket, after which each caliper is the first `size` rows of `out`."""
    size, n_rho = room.size, len(room.size) - 1
    for r in range(n_rho + 1):
        size[r] = 0
    find_buckets(grid, room.distance, start, stop, room.bucket)
    for i in range(start, stop):
        size[room.bucket[i]] += 1
    before = 0
    for r in range(n_rho + 1):
        size[r], before = before, before + size[r]
    for i in range(start, stop):
        place = room.bucket[i]
        if place < n_rho:
            row = np.uint64(size[place])
            size[place] += 1
            for a in range(count):
                out[a, row] = room.density[i, a]


@inlined
def _log_score(room: _Room, count: int) -> float:
    pooled = 0.0
    for a in range(count):
        pooled += room.weight[a] * room.outcome[a]
    if pooled >= _RELIABLE:
        return math.log(pooled)
    score = -math.inf
    for a in range(count):
        score = log_add(score, math.log(room.weight[a]) + room.log_density[a])
    return score


@inlined
def _leading_cell(totals: Floats) -> tuple[int, float]:
    best, cell = -math.inf, 0
    for r in range(len(totals)):
        best = totals[r] if totals[r] > best else best
    line = tie_line(best)
    while totals[cell] < line:
        cell += 1
    return cell, best


@kernel
def _sweep(
    steps: Steps, shape: Geometry, history: Floats, rho: Widths,
    solver: Solver, ties: TieRoom, room: _Room, totals: Floats, record: Record,
) -> None:  # fmt: skip
    # Without pooling variables, a history that starts where the last one did extends it, and so does its optimisation.
    cumulative = len(shape.columns) == 0 and len(totals) == 1 and rho.rho[0] > 0
    last_start = ready = 0  # `room.density[last_start:ready]` is up to date
    for step in range(len(steps.forecast)):
        t, weighs, counts = steps.forecast[step], steps.weighs[step], steps.counts[step]
        record.leader[step + 1], record.total[step + 1] = record.leader[step], record.total[step]
        count, start, stop = in_play(steps, t, room.experts), steps.window_start[t], steps.n_history[t]
        if count == 0:
            continue
        for k in range(len(room.present)):
            if room.present[k] != steps.present[t, k]:
                room.present[k], ready = steps.present[t, k], 0
        if not cumulative or ready == 0 or start != last_start or stop - start < solver.counts[ROWS]:
            reset(solver)
        if not last_start <= start <= ready:
            ready = start
        _add_densities(history, ready, stop, count, room)
        last_start, ready = start, stop if stop > ready else ready
        if cumulative:
            room.size[0] = stop - start
            for i in range(solver.counts[ROWS], stop - start):
                for a in range(count):
                    solver.density[a, i] = room.density[start + i, a]
        else:
            measure(shape, t, start, stop, room.distance)
            _sort_rows(rho, start, stop, count, room, solver.density)

        top = outcome(steps, t, room.experts, count, room.log_density)
        for a in range(0, count, WIDTH):
            store(room.outcome, a, exp(load(room.log_density, a)))
        for a in range(count):
            room.blend[a] = -math.inf
        cell, score = record.leader[steps.known[step]], 0.0
        for r in range(len(totals) if counts or steps.average else cell + 1):
            if r == 0 or room.size[r] > room.size[r - 1]:
                extend(solver, count, room.size[r], GAP)
                least_norm(solver, count, ties, room.weight)
                score = top + _log_score(room, count)
            if weighs and (steps.average or r == cell):
                share = totals[r] - record.total[step] if steps.average and record.total[step] > -math.inf else 0.0
                for a in range(count):
                    room.blend[a] = log_add(room.blend[a], share + math.log(room.weight[a]))
            if counts:
                totals[r] += score
        if weighs:
            record.neighbours[t] = room.size[cell]
            write_weights(room.blend, room.experts, count, record, t)
        if counts:
            record.leader[step + 1], record.total[step + 1] = _leading_cell(totals)


def search_optimal(steps: Steps, shape: Geometry, history: Floats, rho: Widths, record: Record) -> Floats:
    """Take the steps, and return each ρ's total. `history` is (H, K padded), in the order of `past`."""
    n_rows, k, totals = len(history), steps.present.shape[1], np.zeros(len(rho.rho) - 1)
    room = _Room(
        np.zeros(k, np.int64), np.zeros(k, bool), aligned(n_rows, padded(k)), aligned(n_rows + WIDTH),
        np.zeros(n_rows, np.uint32), np.zeros(len(rho.rho), np.int64), *np.zeros((4, padded(k))),
    )  # fmt: skip
    _sweep(steps, shape, history, rho, new_solver(n_rows, k), new_tie_room(n_rows, k), room, totals, record)
    return totals
