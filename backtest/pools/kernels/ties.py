"""Among several optimal weights, those with the least Σw².

All optima give each row the same uᵢ, and weigh only experts whose mean density ratio is 1. So the answer is the
shortest w ≥ 0 on those experts that has the same components as any one optimum along the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.pools.kernels.lanes import WIDTH, load, padded, spread, store, summed
from backtest.pools.kernels.newton import extend
from backtest.pools.kernels.parts import called, inlined
from backtest.pools.kernels.passes import FACTORED, FREE, MEMBERS, ROWS, Solver

_SUSPECT = 1e-10  # a mean density ratio this near to 1 calls for a closer look
_POLISHED = 5e-15  # the gap of that closer look
_TIED = 4e-13  # after which a ratio this near to 1 belongs to an optimum
_INDEPENDENT = 1e-9  # pivots above this share of their diagonal prove the optimum unique
_NOISE = 1e-12
_WEIGHT, _TARGET, _BASIS = range(3)  # places in `TieRoom.rows`


class TieRoom(NamedTuple):
    """Scratch space. It takes up memory only once a tie is met."""

    tied: Ints  # (K padded,)
    free: Floats  # (K padded,) 1, or 0 for a weight held at 0
    rows: Floats  # (2 + H, K padded) one column a tied expert: the weights, where they head, then a basis of the rows


def new_tie_room(n_rows: int, n_experts: int) -> TieRoom:
    """Room for any caliper of a history."""
    width = padded(n_experts)
    return TieRoom(np.zeros(width, np.int64), np.zeros(width), np.empty((_BASIS + n_rows, width)))


@inlined
def _is_unique(solver: Solver, count: int) -> bool:
    line, tied, weighted = solver.counts[ROWS] * (1 - _SUSPECT), 0, 0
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


@inlined
def _dot(rows: Floats, i: int, j: int, free: Floats, width: int) -> float:
    total = spread(0.0)
    for c in range(0, width, WIDTH):
        total += load(rows, (i, c)) * load(free, c) * load(rows, (j, c))
    return float(summed(total))


@inlined
def _add(rows: Floats, i: int, j: int, times: float, width: int) -> None:
    """Row i gains a multiple of row j."""
    for c in range(0, width, WIDTH):
        store(rows, (i, c), load(rows, (i, c)) + load(rows, (j, c)) * times)


@called
def _orthonormalise(rows: Floats, stop: int, free: Floats, width: int) -> int:
    """Gram-Schmidt over the free columns, longest row first, with the others carried along. Returns the basis' end."""
    for here in range(_BASIS, stop):
        longest, pivot = _NOISE * _NOISE * width, -1
        for i in range(here, stop):
            length = _dot(rows, i, i, free, width)
            if length > longest:
                longest, pivot = length, i
        if pivot < 0:
            return here
        for c in range(width):
            rows[pivot, c], rows[here, c] = rows[here, c], rows[pivot, c]
        for i in range(_BASIS, here):  # a second time, since a short remainder has lost its right angles to rounding
            _add(rows, here, i, -_dot(rows, here, i, free, width), width)
        length = math.sqrt(_dot(rows, here, here, free, width))
        for c in range(width):
            rows[here, c] /= length
        for i in range(here + 1, stop):
            _add(rows, i, here, -_dot(rows, i, here, free, width), width)
    return stop


@inlined
def _toggle(rows: Floats, stop: int, free: Floats, width: int, column: int) -> int:
    """Free a column or hold it, and keep the basis orthonormal over the free ones. Returns its end.

    With q that column, the rows' inner products become I ± q qᵀ, whose inverse root is I + β q qᵀ.
    """
    free[column], squares = 1 - free[column], 0.0
    for c in range(width):
        rows[_TARGET, c] = 0.0
    for i in range(_BASIS, stop):
        squares += rows[i, column] * rows[i, column]
        _add(rows, _TARGET, i, rows[i, column], width)
    stretched = 1 + squares if free[column] else 1 - squares
    if not 0.01 < stretched < 100:  # the update would magnify rounding errors
        return _orthonormalise(rows, stop, free, width)
    beta = (1 / math.sqrt(stretched) - 1) / squares if squares > 0 else 0.0
    for i in range(_BASIS, stop):
        _add(rows, i, _TARGET, beta * rows[i, column], width)
    return stop


@inlined
def _shorten(rows: Floats, stop: int, free: Floats, width: int) -> None:
    """An active-set search. Off the free columns, the projection's sign says whether to release a weight."""
    for _ in range(10 * width):
        for c in range(width):
            rows[_TARGET, c] = 0.0
        for i in range(_BASIS, stop):
            _add(rows, _TARGET, i, _dot(rows, i, _WEIGHT, free, width), width)
        length, change, release, largest = 1.0, -1, -1, _NOISE
        for c in range(width):
            # Of several weights already at 0, the hair added here picks the one that falls fastest.
            weight, target = rows[_WEIGHT, c] + 1e-100, rows[_TARGET, c]
            if free[c] and target < -_NOISE and weight < length * (weight - target):
                length, change = weight / (weight - target), c
            if not free[c] and target > largest:
                largest, release = target, c
        for c in range(width):
            moved = rows[_WEIGHT, c] + length * (rows[_TARGET, c] - rows[_WEIGHT, c])
            rows[_WEIGHT, c] = moved if free[c] and moved > 0 and c != change else 0.0
        if change < 0 and release < 0:
            break
        stop = _toggle(rows, stop, free, width, change if change >= 0 else release)


@called
def _share_ties(solver: Solver, count: int, room: TieRoom, out: Floats) -> None:
    rows, n_rows, n_tied = room.rows, solver.counts[ROWS], 0
    for k in range(count):
        if out[k] > 0 or solver.gradient[k] >= n_rows * (1 - _TIED):
            room.tied[n_tied] = k
            n_tied += 1
    width = (n_tied + WIDTH - 1) // WIDTH * WIDTH
    for c in range(width):
        k, used = room.tied[c], c < n_tied
        rows[_WEIGHT, c], room.free[c] = out[k] * used, used
        for i in range(n_rows):
            rows[_BASIS + i, c] = solver.density[k, i] * solver.inverse[i] * used
    stop = _orthonormalise(rows, _BASIS + n_rows, room.free, width)
    if stop - _BASIS == n_tied:
        return
    _shorten(rows, stop, room.free, width)
    total = 0.0
    for c in range(n_tied):
        rows[_WEIGHT, c] *= rows[_WEIGHT, c] > _NOISE
        total += rows[_WEIGHT, c]
    for c in range(n_tied):
        out[room.tied[c]] = rows[_WEIGHT, c] / total


@inlined
def least_norm(solver: Solver, count: int, room: TieRoom, out: Floats) -> None:
    """Write the solver's optimum to `out`, one weight an expert in play. With no rows, the weights are equal."""
    unique = solver.counts[ROWS] == 0 or _is_unique(solver, count)
    if not unique:
        extend(solver, count, solver.counts[ROWS], _POLISHED)
    for k in range(count):
        out[k] = 0.0 if solver.counts[ROWS] else 1 / count
    for a in range(solver.counts[MEMBERS]):
        out[solver.members[a]] = solver.weight[a]
    if not unique:
        _share_ties(solver, count, room, out)
