"""One Newton step that keeps every weight at 0 or more: a small quadratic programme, solved by an active set.

Σ log uᵢ - n Σw peaks where Σw = 1 of its own accord, so w ≥ 0 is the only constraint.
"""

import numpy as np

from backtest.pools.kernels.parts import inlined
from backtest.pools.kernels.passes import FACTORED, FREE, MEMBERS, Solver

WORTH_JOINING = 2e-13  # an expert's mean density ratio must exceed 1 by this much
# With fewer rows than free members the curvature is singular. A pivot raised to this share of its diagonal
# sends the step far along the flat direction, where it meets a bound and one member drops out.
_SMALLEST_PIVOT = 1e-14


@inlined
def _curvature(solver: Solver, a: int, b: int) -> float:
    row, column = (a, b) if a > b else (b, a)
    return solver.curvature[np.uint64(row), np.uint64(column)]  # type: ignore[no-any-return]


@inlined
def _slope(solver: Solver, a: int, n: float) -> float:
    """The quadratic model's slope along member a, at `target`."""
    slope: float = solver.gradient[solver.members[a]] - n
    for b in range(solver.counts[MEMBERS]):
        slope -= _curvature(solver, a, b) * (solver.target[b] - solver.weight[b])
    return slope


@inlined
def _factorise(solver: Solver, first: int, n_free: int) -> None:
    """Rows of L D Lᵀ depend only on those above, so a change redoes only the rows from `first`."""
    factor, free = solver.factor, solver.free
    for i in range(n_free):
        if i < first:
            continue
        for j in range(i):
            entry = _curvature(solver, free[i], free[j])
            for c in range(j):
                entry -= factor[i, c] * factor[j, c]
            factor[i, j] = entry
        pivot = diagonal = solver.curvature[free[i], free[i]]
        for j in range(i):
            entry = factor[i, j]
            factor[i, j] = entry * factor[j, j]
            pivot -= entry * factor[i, j]
        factor[i, i] = 1 / (pivot if pivot > _SMALLEST_PIVOT * diagonal else _SMALLEST_PIVOT * diagonal)


@inlined
def _substitute(solver: Solver, n_free: int) -> None:
    """Turn the slopes in `step` into the step that zeroes them."""
    factor, step = solver.factor, solver.step
    for i in range(n_free):
        entry = step[i]
        for j in range(i):
            entry -= factor[i, j] * step[j]
        step[i] = entry
    for i in range(n_free):
        step[i] *= factor[i, i]
    for back in range(n_free):
        row = np.uint64(n_free - 1 - back)
        entry = step[row]
        for j in range(n_free - 1 - back):
            step[j] -= factor[row, j] * entry


@inlined
def newton_target(solver: Solver, n: float) -> None:
    """Set `target` to the weights that maximise the quadratic model of n rows."""
    target, free, step = solver.target, solver.free, solver.step
    n_members, n_free, factored = solver.counts[MEMBERS], solver.counts[FREE], solver.counts[FACTORED]
    for a in range(n_members):
        target[a] = solver.weight[a]
    for change in range(6 * n_members + 10):
        _factorise(solver, factored, n_free)
        factored = n_free
        for i in range(n_free):
            step[i] = _slope(solver, free[i], n) if change else solver.gradient[solver.members[free[i]]] - n
        _substitute(solver, n_free)
        length, blocking = 1.0, -1
        for i in range(n_free):
            if target[free[i]] + length * step[i] < 0:
                length, blocking = -target[free[i]] / step[i], i
        for i in range(n_free):
            moved = target[free[i]] + length * step[i]
            target[free[i]] = moved if moved > 0 and i != blocking else 0.0
        if blocking >= 0:
            n_free, factored = n_free - 1, blocking
            for i in range(blocking, n_free):
                free[i] = free[i + 1]
            continue
        steepest, joining = WORTH_JOINING * n, -1
        for a in range(n_members if n_free < n_members else 0):
            slope = _slope(solver, a, n) if target[a] == 0 else 0.0
            if slope > steepest:
                steepest, joining = slope, a
        if joining < 0:
            break
        free[n_free] = joining
        n_free += 1
    solver.counts[FREE], solver.counts[FACTORED] = n_free, factored
