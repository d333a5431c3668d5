"""The search of `local_dm` and `local_dm_tau`: weights from each expert's skill inside the caliper."""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import aligned
from backtest.pools.kernels.calipers import Geometry, Places, Widths, find_buckets, measure
from backtest.pools.kernels.lanes import (
    WIDTH,
    exp,
    highest,
    if_below,
    larger,
    load,
    padded,
    spread,
    store,
    summed,
)  # fmt: skip
from backtest.pools.kernels.parts import called, inlined, kernel
from backtest.pools.kernels.softmax import Contest, Scalings, count_cells, new_contest, scaled
from backtest.pools.kernels.steps import Record, Steps, in_play, log_add, outcome, write_weights
from backtest.pools.kernels.tally import Tally, factors, leading_cell

_LANE_NUMBERS = np.arange(float(WIDTH))


class _Room(NamedTuple):
    experts: Ints  # (K,) those in play
    distance: Floats  # (H + spare,)
    bucket: Places  # (H,)
    sums: Floats  # (R padded + 1, K padded) the skill in each bucket
    divisor: Floats  # (R padded,)
    blend: Floats  # (K,) log weights, summed over cells
    logs: Floats  # (n_tau, 4)


@called
def _fill_calipers(skill: Floats, start: int, stop: int, grid: Widths, size: Ints, room: _Room) -> None:
    """Drop each past forecast into its bucket once. Running sums over buckets then give every caliper."""
    sums, n_rho = room.sums, len(grid.rho) - 1
    for r in range(len(size)):
        size[r] = 0
        for k in range(0, sums.shape[1], WIDTH):
            store(sums, (r, k), 0.0)
    find_buckets(grid, room.distance, start, stop, room.bucket)
    for i in range(start, stop):
        place = room.bucket[np.uint64(i)]
        size[place] += 1
        for k in range(0, sums.shape[1], WIDTH):
            store(sums, (place, k), load(sums, (place, k)) + load(skill, (i, k)))
    for r in range(1, len(size)):
        inside = r < n_rho  # the lanes past the grid repeat its widest caliper
        size[r] = size[r - 1] + (size[r] if inside else 0)
        for k in range(0, sums.shape[1], WIDTH):
            store(sums, (r, k), load(sums, (r - 1, k)) + (load(sums, (r, k)) if inside else spread(0.0)))


@inlined
def _compare_experts(room: _Room, count: int, natural: bool, contest: Contest) -> None:
    """Each expert's skill less the best: the sum over the caliper under natural scaling, and otherwise the mean."""
    for r in range(len(room.divisor)):
        room.divisor[r] = 1.0 if natural or contest.size[r] == 0 else contest.size[r]
    for a in range(count):
        k = np.uint64(room.experts[a])
        for r in range(len(room.divisor)):
            contest.skill[a, r] = room.sums[r, k]
    for r in range(0, len(room.divisor), WIDTH):
        top, share = spread(-math.inf), 1.0 / load(room.divisor, r)
        for a in range(count):
            top = larger(load(contest.skill, (a, r)), top)
        for a in range(count):
            store(contest.skill, (a, r), if_below(-math.inf, top, (load(contest.skill, (a, r)) - top) * share, 0.0))


@called
def _average_cells(contest: Contest, count: int, grid: Scalings, tally: Tally, uniform: bool, room: _Room) -> None:
    """`blend` gets log Σ exp(total) × weight over the cells, for each expert."""
    for a in range(count):
        room.blend[a] = -math.inf
    for r in range(0, tally.n_rho, WIDTH):
        beyond = if_below(load(_LANE_NUMBERS, 0) + r, tally.n_rho, 0.0, -math.inf)
        for j in range(tally.n_tau):
            below = spread(0.0)
            for a in range(count):
                below += exp(scaled(grid.tau[j], load(contest.skill, (a, r))))
            factor, log = (spread(1.0), spread(0.0)) if uniform else factors(tally, r // WIDTH * tally.n_tau + j)
            store(contest.sums, (j, 0), factor / below)
            store(room.logs, (j, 0), log + beyond)
        for a in range(count):
            skill, tops, total = load(contest.skill, (a, r)), spread(-math.inf), spread(0.0)
            for j in range(tally.n_tau):
                tops = larger(load(room.logs, (j, 0)) + scaled(grid.tau[j], skill), tops)
            top = highest(tops)
            if top > room.blend[a] - 60:  # any less is lost in rounding
                for j in range(tally.n_tau):
                    term = exp(load(room.logs, (j, 0)) + scaled(grid.tau[j], skill) - top)
                    total += term * load(contest.sums, (j, 0))
                room.blend[a] = log_add(room.blend[a], top + math.log(summed(total)))


@kernel
def _sweep(
    steps: Steps, shape: Geometry, skill: Floats, rho: Widths, tau: Scalings, natural: bool,
    contest: Contest, room: _Room, tally: Tally, record: Record,
) -> None:  # fmt: skip
    for step in range(len(steps.forecast)):
        t = steps.forecast[step]
        record.leader[step + 1], record.total[step + 1] = record.leader[step], record.total[step]
        count, start, stop = in_play(steps, t, room.experts), steps.window_start[t], steps.n_history[t]
        if count == 0:
            continue
        measure(shape, t, start, stop, room.distance)
        _fill_calipers(skill, start, stop, rho, contest.size, room)
        _compare_experts(room, count, natural, contest)
        if steps.weighs[step]:
            cell = record.leader[steps.known[step]]
            r, scaling = cell // tally.n_tau, tau.tau[cell % tally.n_tau]
            if steps.average:
                _average_cells(contest, count, tau, tally, record.total[step] == -math.inf, room)
            else:
                for a in range(count):
                    room.blend[a] = scaling * contest.skill[a, r] if scaling > 0 else 0.0
            record.neighbours[t] = contest.size[r]
            write_weights(room.blend, room.experts, count, record, t)
        if steps.counts[step]:
            tally.offset[0] += outcome(steps, t, room.experts, count, contest.log_density)
            count_cells(contest, count, tau, tally)
            record.leader[step + 1], record.total[step + 1] = leading_cell(tally)


def search_by_skill(
    steps: Steps,
    shape: Geometry,
    skill: Floats,
    rho: Widths,
    tau: Scalings,
    natural: bool,
    tally: Tally,
    record: Record,
) -> None:
    """Take the steps. `skill` is (H, K padded), in the order of `past`."""
    n_experts, n_rho = steps.present.shape[1], padded(tally.n_rho)
    room = _Room(
        np.zeros(n_experts, np.int64),
        aligned(len(skill) + WIDTH),
        np.zeros(len(skill), np.uint32),
        aligned(n_rho + 1, skill.shape[1]),
        np.zeros(n_rho),
        np.zeros(n_experts),
        np.zeros((tally.n_tau, WIDTH)),
    )
    _sweep(steps, shape, skill, rho, tau, natural, new_contest(n_experts, n_rho, tally.n_tau), room, tally, record)
