"""Among several optimal weights, those with the least Σw².

All optima give each row the same uᵢ, and weigh only experts whose mean density ratio is 1. So the answer is the
shortest w ≥ 0 on those experts that has the same components as any one optimum along the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import inlined, noinline
from backtest.pools.kernels.newton import FACTORED, FREE, MEMBERS, ROWS, Solver
from backtest.pools.kernels.simd import (
    WIDTH,
    broadcast,
    load,
    padded,
    span,
    store,
    summed,
)

_SUSPECT = 1e-10  # a mean density ratio this near to 1 calls for a closer look
POLISHED = 5e-15  # the gap of that closer look
_TIED = 4e-13  # after which a ratio this near to 1 belongs to an optimum
_INDEPENDENT = 1e-9  # pivots above this share of their diagonal prove the optimum unique
_NOISE = 1e-12
_WEIGHT, _TARGET, _BASIS = range(3)  # indices in `TieWorkspace.rows`


class TieWorkspace(NamedTuple):
    """Scratch space. It takes up memory only once a tie is met."""

    tied: Ints  # (K padded,)
    free: Floats  # (K padded,) 1, or 0 for a weight held at 0
    rows: Floats  # (2 + H, K padded) one column a tied expert: the weights, where they head, then a basis of the rows


def new_tie_workspace(n_rows: int, n_experts: int) -> TieWorkspace:
    """Scratch arrays for any caliper of a history."""
    width = padded(n_experts)
    return TieWorkspace(np.zeros(width, np.int64), np.zeros(width), np.empty((_BASIS + n_rows, width)))


@inlined
def is_unique(solver: Solver, count: int) -> bool:
    """Whether the optimum is surely the only one. If not, optimise to a gap of POLISHED and call `share_ties`."""
    line = solver.counts[ROWS] * (1 - _SUSPECT)
    tied = 0
    weighted = 0
    for k in span(count):
        tied += solver.gradient[k] >= line
    if tied <= 1 or solver.counts[ROWS] == 0:
        return True
    for a in span(solver.counts[MEMBERS]):
        weighted += solver.weight[a] > 0
    if not tied == weighted == solver.counts[FREE] == solver.counts[FACTORED] or solver.drift[0] >= 1:
        return False
    for i in span(weighted):
        if solver.factor[i, i] * solver.curvature[solver.free[i], solver.free[i]] * _INDEPENDENT > 1:
            return False
    return True


@inlined
def _dot(rows: Floats, i: int, j: int, free: Floats, width: int) -> float:
    total = broadcast(0.0)
    for c in span(0, width, WIDTH):
        total += load(rows, (i, c)) * load(free, c) * load(rows, (j, c))
    return float(summed(total))


@inlined
def _add(rows: Floats, i: int, j: int, times: float, width: int) -> None:
    """Row i gains a multiple of row j."""
    for c in span(0, width, WIDTH):
        store(rows, (i, c), load(rows, (i, c)) + load(rows, (j, c)) * times)


@noinline
def _orthonormalise(rows: Floats, stop: int, free: Floats, width: int) -> int:
    """Gram-Schmidt over the free columns, longest row first, with the others carried along. Returns the basis' end."""
    for here in span(_BASIS, stop):
        longest = _NOISE * _NOISE * width
        pivot = -1
        for i in span(here, stop):
            length = _dot(rows, i, i, free, width)
            if length > longest:
                longest = length
                pivot = i
        if pivot < 0:
            return here
        for c in span(width):
            rows[pivot, c], rows[here, c] = rows[here, c], rows[pivot, c]
        for i in span(_BASIS, here):  # a second time, since a short remainder has lost its right angles to rounding
            _add(rows, here, i, -_dot(rows, here, i, free, width), width)
        length = math.sqrt(_dot(rows, here, here, free, width))
        for c in span(width):
            rows[here, c] /= length
        for i in span(here + 1, stop):
            _add(rows, i, here, -_dot(rows, i, here, free, width), width)
    return stop


@noinline
def _toggle(rows: Floats, stop: int, free: Floats, width: int, column: int) -> int:
    """Free a column or hold it, and keep the basis orthonormal over the free ones. Returns its end.

    With q that column, the rows' inner products become I ± q qᵀ, whose inverse root is I + β q qᵀ.
    """
    free[column] = 1 - free[column]
    squares = 0.0
    for c in span(width):
        rows[_TARGET, c] = 0.0
    for i in span(_BASIS, stop):
        squares += rows[i, column] * rows[i, column]
        _add(rows, _TARGET, i, rows[i, column], width)
    stretched = 1 + squares if free[column] else 1 - squares
    if not 0.01 < stretched < 100:  # the update would magnify rounding errors
        return _orthonormalise(rows, stop, free, width)
    beta = (1 / math.sqrt(stretched) - 1) / squares if squares > 0 else 0.0
    for i in span(_BASIS, stop):
        _add(rows, i, _TARGET, beta * rows[i, column], width)
    return stop


@noinline
def _shorten(rows: Floats, stop: int, free: Floats, width: int) -> None:
    """An active-set search. Off the free columns, the projection's sign says whether to release a weight."""
    for _ in span(10 * width):
        for c in span(width):
            rows[_TARGET, c] = 0.0
        for i in span(_BASIS, stop):
            _add(rows, _TARGET, i, _dot(rows, i, _WEIGHT, free, width), width)
        length = 1.0
        change = -1
        release = -1
        largest = _NOISE
        for c in span(width):
            # Of several weights already at 0, the tiny amount added here picks the one that falls fastest.
            weight = rows[_WEIGHT, c] + 1e-100
            target = rows[_TARGET, c]
            if free[c] and target < -_NOISE and weight < length * (weight - target):
                length = weight / (weight - target)
                change = c
            if not free[c] and target > largest:
                largest = target
                release = c
        for c in span(width):
            moved = rows[_WEIGHT, c] + length * (rows[_TARGET, c] - rows[_WEIGHT, c])
            rows[_WEIGHT, c] = moved if free[c] and moved > 0 and c != change else 0.0
        if change < 0 and release < 0:
            break
        stop = _toggle(rows, stop, free, width, change if change >= 0 else release)


@noinline
def share_ties(solver: Solver, count: int, work: TieWorkspace, out: Floats) -> None:
    """Replace the optimal weights in `out` with the shortest that are as good."""
    rows = work.rows
    n_rows = solver.counts[ROWS]
    n_tied = 0
    for k in span(count):
        if out[k] > 0 or solver.gradient[k] >= n_rows * (1 - _TIED):
            work.tied[n_tied] = k
            n_tied += 1
    width = (n_tied + WIDTH - 1) // WIDTH * WIDTH
    for c in span(width):
        k = work.tied[c]
        used = c < n_tied
        rows[_WEIGHT, c] = out[k] * used
        work.free[c] = used
        for i in span(n_rows):
            rows[_BASIS + i, c] = solver.density[k, i] * solver.inverse[i] * used
    stop = _orthonormalise(rows, _BASIS + n_rows, work.free, width)
    if stop - _BASIS == n_tied:
        return
    _shorten(rows, stop, work.free, width)
    total = 0.0
    for c in span(n_tied):
        rows[_WEIGHT, c] *= rows[_WEIGHT, c] > _NOISE
        total += rows[_WEIGHT, c]
    for c in span(n_tied):
        out[work.tied[c]] = rows[_WEIGHT, c] / total
