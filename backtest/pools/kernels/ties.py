"""Among several optimal weights, those with the least Σw².

All optima give each row the same uᵢ, and weigh only experts whose mean density ratio is 1. So the answer is the
shortest w ≥ 0 on those experts that has the same components as any one optimum along the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.pools.kernels.compiling import called, inlined
from backtest.pools.kernels.passes import FACTORED, FREE, MEMBERS, ROWS, Solver

_TIED = 1e-10  # a mean density ratio this near to 1 may belong to an optimum
_INDEPENDENT = 1e-9  # pivots above this share of their diagonal prove the optimum unique
_NOISE = 1e-12


class TieRoom(NamedTuple):
    """Scratch space. It takes up memory only once a tie is met."""

    tied: Ints  # (K,)
    rows: Floats  # (H × K,) a matrix with one column a tied expert
    weight: Floats  # (K,)
    target: Floats  # (K,)
    free: Floats  # (K,) 1, or 0 for a weight held at 0


def new_tie_room(n_rows: int, n_experts: int) -> TieRoom:
    """Room for any caliper of a history."""
    return TieRoom(np.zeros(n_experts, np.int64), np.empty(n_rows * n_experts), *np.zeros((3, n_experts)))


@inlined
def _is_unique(solver: Solver, count: int) -> bool:
    line, tied, weighted = solver.counts[ROWS] * (1 - _TIED), 0, 0
    for k in range(count):
        tied += solver.gradient[k] >= line
    if tied <= 1:
        return True
    for a in range(solver.counts[MEMBERS]):
        weighted += solver.weight[a] > 0
    if not tied == weighted == solver.counts[FREE] == solver.counts[FACTORED] or solver.drift[0] >= 1:
        return False
    for i in range(weighted):
        if solver.factor[i, i] * solver.curvature[solver.free[i], solver.free[i]] * _INDEPENDENT > 1:
            return False
    return True


@called
def _orthonormalise(rows: Floats, n_rows: int, width: int, free: Floats) -> int:
    """Gram-Schmidt over the free columns, longest row first. The other columns are carried along. Returns the rank."""
    for rank in range(n_rows):
        longest, pivot = _NOISE * _NOISE * width, -1
        for i in range(rank, n_rows):
            length = 0.0
            for c in range(width):
                length += free[c] * rows[i * width + c] * rows[i * width + c]
            if length > longest:
                longest, pivot = length, i
        if pivot < 0:
            return rank
        here = rank * width
        for c in range(width):
            rows[pivot * width + c], rows[here + c] = rows[here + c], rows[pivot * width + c]
        for i in range(rank):  # a second time, since a short remainder has lost its right angles to rounding
            _remove(rows, here, i * width, width, free)
        length = 0.0
        for c in range(width):
            length += free[c] * rows[here + c] * rows[here + c]
        for c in range(width):
            rows[here + c] /= math.sqrt(length)
        for i in range(rank + 1, n_rows):
            _remove(rows, i * width, here, width, free)
    return n_rows


@inlined
def _remove(rows: Floats, row: int, unit: int, width: int, free: Floats) -> None:
    """Take from one row its part along a unit row. Both are given by where they start."""
    along = 0.0
    for c in range(width):
        along += free[c] * rows[row + c] * rows[unit + c]
    for c in range(width):
        rows[row + c] -= along * rows[unit + c]


@called
def _shorten(room: TieRoom, rank: int, width: int) -> None:
    """An active-set search. Off the free columns, the projection's sign says whether to release a weight."""
    rows, weight, target, free = room.rows, room.weight, room.target, room.free
    for _ in range(10 * width):
        for c in range(width):
            target[c] = 0.0
        for i in range(rank):
            along = 0.0
            for c in range(width):
                along += rows[i * width + c] * weight[c]
            for c in range(width):
                target[c] += along * rows[i * width + c]
        length, change = 1.0, -1
        for c in range(width):
            if free[c] and target[c] < -_NOISE and weight[c] < length * (weight[c] - target[c]):
                length, change = weight[c] / (weight[c] - target[c]), c
        for c in range(width):
            moved = weight[c] + length * (target[c] - weight[c])
            weight[c] = moved if free[c] and moved > 0 and c != change else 0.0
        if change < 0:
            largest = _NOISE
            for c in range(width):
                if not free[c] and target[c] > largest:
                    largest, change = target[c], c
            if change < 0:
                return
        free[change] = 1 - free[change]
        rank = _orthonormalise(rows, rank, width, free)


@called
def _share_ties(solver: Solver, count: int, room: TieRoom, out: Floats) -> None:
    n_rows, width = solver.counts[ROWS], 0
    for k in range(count):
        if out[k] > 0 or solver.gradient[k] >= n_rows * (1 - _TIED):
            room.tied[width], room.weight[width], room.free[width] = k, out[k], 1.0
            width += 1
    for i in range(n_rows):
        for c in range(width):
            room.rows[i * width + c] = solver.density[room.tied[c], i] * solver.inverse[i]
    rank = _orthonormalise(room.rows, n_rows, width, room.free)
    if rank == width:
        return
    _shorten(room, rank, width)
    total = 0.0
    for c in range(width):
        total += room.weight[c] if room.weight[c] > _NOISE else 0.0
    for c in range(width):
        out[room.tied[c]] = room.weight[c] / total if room.weight[c] > _NOISE else 0.0


@inlined
def least_norm(solver: Solver, count: int, room: TieRoom, out: Floats) -> None:
    """Write the solver's optimum to `out`, one weight an expert in play. With no rows, the weights are equal."""
    for k in range(count):
        out[k] = 0.0 if solver.counts[ROWS] else 1 / count
    for a in range(solver.counts[MEMBERS]):
        out[solver.members[a]] = solver.weight[a]
    if solver.counts[ROWS] and not _is_unique(solver, count):
        _share_ties(solver, count, room, out)
