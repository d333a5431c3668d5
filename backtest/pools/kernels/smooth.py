"""The compiled solver behind `local_smooth`: pool weights from weighted rows and a Dirichlet prior.

It maximises Σᵢ cᵢ log(pᵢ·w) + α Σₖ log wₖ over the simplex. At the optimum the multiplier of Σw = 1 is
N = Σc + Kα, so subtracting N Σw leaves a smooth concave problem whose only constraint is w > 0.
"""

import math
from typing import Any

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.compiling import compiled

_VECTORISED = {"reassoc", "contract", "nsz"}  # these let sums use vector instructions
_part = compiled(fastmath=_VECTORISED, _nrt=False, no_cpython_wrapper=True)

_CONVERGED = 1e-9  # relative size of the last step
_SAME_CURVATURE = 0.03  # after a relative step this small, the Cholesky factor is used again
_SAFE_STEP = 0.1  # a relative step this small needs no line search
_NEGLIGIBLE = 1e-30  # a density or a row this light counts as 0, which keeps slow subnormal numbers out
_MAX_STEPS = 200

_Room = tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, Floats]  # three of (n,), four of (K,), a matrix


@_part
def _mix(density: Floats, weight: Floats, mixed: Floats) -> None:
    for i in range(len(mixed)):
        mixed[i] = 0.0
    for k in range(len(weight)):
        share = weight[k]
        for i in range(len(mixed)):
            mixed[i] += share * density[k, i]


@_part
def _curvature(density: Floats, factor: Floats, matrix: Floats) -> None:
    """The lower triangle of Σᵢ factorᵢ pᵢ pᵢᵀ, in blocks of 2 × 4 that stay in registers."""
    last = len(density) - 1
    for a in range(0, last + 1, 2):
        b = min(a + 1, last)
        for e in range(0, b + 1, 4):
            f, g, h = min(e + 1, last), min(e + 2, last), min(e + 3, last)
            ae = af = ag = ah = be = bf = bg = bh = 0.0
            for i in range(len(factor)):
                first, second = factor[i] * density[a, i], factor[i] * density[b, i]
                ae += first * density[e, i]
                af += first * density[f, i]
                ag += first * density[g, i]
                ah += first * density[h, i]
                be += second * density[e, i]
                bf += second * density[f, i]
                bg += second * density[g, i]
                bh += second * density[h, i]
            matrix[a, e], matrix[a, f], matrix[a, g], matrix[a, h] = ae, af, ag, ah
            matrix[b, e], matrix[b, f], matrix[b, g], matrix[b, h] = be, bf, bg, bh


@_part
def _factorise(matrix: Floats, diagonal: Floats) -> None:
    """Overwrite the lower triangle with the Cholesky factor of matrix + diag(diagonal), its own diagonal inverted."""
    for k in range(len(matrix)):
        for row in range(k, len(matrix)):
            value = matrix[row, k]
            for j in range(k):
                value -= matrix[row, j] * matrix[k, j]
            if row == k:
                matrix[k, k] = 1.0 / math.sqrt(max(value, 0.0) + diagonal[k])
            else:
                matrix[row, k] = value * matrix[k, k]


@_part
def _substitute(factor: Floats, step: Floats) -> None:
    for k in range(len(step)):
        value = step[k]
        for j in range(k):
            value -= factor[k, j] * step[j]
        step[k] = value * factor[k, k]
    for k in range(len(step) - 1, -1, -1):
        value = step[k] * factor[k, k]
        step[k] = value
        for j in range(k):
            step[j] -= factor[k, j] * value


@_part
def _dot_rows(matrix: Floats, vector: Floats, out: Floats) -> None:
    for k in range(len(out)):
        total = 0.0
        for i in range(len(vector)):
            total += matrix[k, i] * vector[i]
        out[k] = total


@_part
def _rise(c: Floats, mixed: Floats, moved: Floats, alpha: float, weight: Floats, trial: Floats, mass: float) -> float:
    """How much higher the objective is at `trial` than at `weight`."""
    rise = 0.0
    for i in range(len(c)):
        if c[i] > 0.0:
            rise += c[i] * math.log(moved[i] / mixed[i])
    for k in range(len(weight)):
        rise += alpha * math.log(trial[k] / weight[k]) - mass * (trial[k] - weight[k])
    return rise


@compiled(inline="always")  # a function of its own would be optimised twice, which slows the first run
def _solve(density: Floats, by_row: Floats, c: Floats, alpha: float, weight: Floats, room: _Room) -> None:
    """Newton's method from `weight`, which it overwrites. `density` is (K, n), and `by_row` its transpose."""
    experts, rows = density.shape
    mixed, moved, ratio, step, trial, diagonal, inverse, matrix = room
    few_rows = rows < experts  # then Woodbury's identity leaves a smaller system
    mass = alpha * experts
    for i in range(rows):
        mass += c[i]
    _mix(density, weight, mixed)
    size = 1.0
    for _ in range(_MAX_STEPS):
        for i in range(rows):
            ratio[i] = c[i] / mixed[i]
        _dot_rows(density, ratio, step)
        for k in range(experts):
            slack, push = mass - step[k], alpha / weight[k]
            step[k] = push - slack
            # Newton's method on weight × slack = α moves a small weight in one step, where the plain form takes many.
            diagonal[k] = max(slack, 0.2 * push) / weight[k]
        if size > _SAME_CURVATURE and few_rows:
            for k in range(experts):
                inverse[k] = 1.0 / diagonal[k]
            for i in range(rows):
                ratio[i] = mixed[i] / max(ratio[i], 1e-100)
            _curvature(by_row, inverse, matrix)
            _factorise(matrix, ratio)
        elif size > _SAME_CURVATURE:
            for i in range(rows):
                ratio[i] /= mixed[i]
            _curvature(density, ratio, matrix)
            _factorise(matrix, diagonal)
        if few_rows:
            for k in range(experts):
                trial[k] = step[k] * inverse[k]
            _dot_rows(by_row, trial, ratio)
            _substitute(matrix, ratio)
            _dot_rows(density, ratio, trial)
            for k in range(experts):
                step[k] = (step[k] - trial[k]) * inverse[k]
        else:
            _substitute(matrix, step)
        size = 0.0
        for k in range(experts):
            size = max(size, abs(step[k]) / weight[k])
        length = 1.0
        while True:
            for k in range(experts):
                trial[k] = max(weight[k] + length * step[k], 0.1 * weight[k])
            _mix(density, trial, moved)
            if not (length * size > _SAFE_STEP and _rise(c, mixed, moved, alpha, weight, trial, mass) <= 0.0):
                break
            length *= 0.5
        for k in range(experts):
            weight[k] = trial[k]
        mixed, moved = moved, mixed
        if size < _CONVERGED:
            break


@compiled(fastmath=_VECTORISED, _nrt=False)
def _solve_all(density: Floats, by_row: Floats, relevance: Floats, prior: Floats, weights: Floats, room: _Room) -> None:
    """Go from the last cell to the first, each starting from its neighbour's optimum."""
    for cell in range(len(weights) - 1, -1, -1):
        row, place = cell // len(prior), cell % len(prior)
        start = cell + len(prior) if cell + len(prior) < len(weights) else min(cell + 1, len(weights) - 1)
        for k in range(len(density)):
            weights[cell, k] = weights[start, k]
        _solve(density, by_row, relevance[row], prior[place] / len(density), weights[cell], room)


def maximise(density: Floats, relevance: Floats, prior: Floats) -> Floats:
    """The weights (R × P, K) for each row c of `relevance` (R, n) and each Kα of `prior` (P,).

    `density` (n, K) has a largest value of 1 in each row.
    """
    rows, experts = density.shape
    weights = np.full((len(relevance) * len(prior), experts), 1 / experts)
    by_row, side = np.ascontiguousarray(np.where(density > _NEGLIGIBLE, density, 0.0)), min(rows, experts)
    room: Any = (*np.empty((3, rows)), *np.empty((4, experts)), np.empty((side, side)))
    relevance = np.ascontiguousarray(np.where(relevance > _NEGLIGIBLE, relevance, 0.0))
    _solve_all(np.ascontiguousarray(by_row.T), by_row, relevance, prior, weights, room)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
