"""The compiled solver behind `local_smooth`: pool weights from weighted rows and a Dirichlet prior.

It maximises Σᵢ cᵢ log(pᵢ·w) + α Σₖ log wₖ over the simplex. At the optimum the multiplier of Σw = 1 is
N = Σc + Kα, so subtracting N Σw leaves a smooth concave problem whose only constraint is w > 0.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.cholesky import factorise, solve
from backtest.core.compiling import VECTORISED, compiled, vectorised
from backtest.pools.kernels.simd import (
    SMALLEST,
    WIDTH,
    broadcast,
    exp,
    if_below,
    larger,
    load,
    lowest,
    smaller,
    span,
    store,
)

_CONVERGED = 3e-11  # the relative error that may be left in a weight
_SAME_CURVATURE = 0.03  # after a relative step this small, the Cholesky factor is used again
_SAFE_STEP = 0.1  # a relative step this small needs no line search
_LIGHT = 1e-11  # rows whose c add up to this share of α change no weight by more than that share
_NEGLIGIBLE = 1e-30  # a density this low counts as 0, which keeps slow subnormal numbers out
_MIN_PIVOT = 1e-14
_MAX_STEPS = 200


class _Workspace(NamedTuple):
    kept: Ints  # (n,) the rows that are not too light to matter
    c: Floats  # (n,) of those rows
    density: Floats  # (K, n) of those rows
    by_row: Floats  # (min(n, K), K) its transpose, if there are fewer rows than experts
    rows: Floats  # (3, n)
    experts: Floats  # (5, K)
    curvature: Floats  # (min(n, K), min(n, K))
    factor: Floats  # the same


@vectorised
def _mix(density: Floats, weight: Floats, mixed: Floats) -> None:
    """Σₖ wₖ pᵢₖ, adding four experts in each pass over the rows."""
    last = len(weight) - 1
    for a in range(0, last + 1, 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        wa = weight[a]
        wb = weight[b] * (a < last)
        wc = weight[c] * (b < last)
        wd = weight[d] * (c < last)
        for i in range(len(mixed)):
            four = wa * density[a, i] + wb * density[b, i] + wc * density[c, i] + wd * density[d, i]
            mixed[i] = mixed[i] + four if a else four


@vectorised
def _curvature(density: Floats, factor: Floats, matrix: Floats) -> None:
    """The lower triangle of Σᵢ factorᵢ pᵢ pᵢᵀ, in tiles that stay in registers: triangles of side 4, then 2 × 4."""
    last = len(density) - 1
    for a in range(0, last + 1, 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        aa = ba = bb = ca = cb = cc = da = db = dc = dd = 0.0
        for i in range(len(factor)):
            pa = density[a, i]
            pb = density[b, i]
            pc = density[c, i]
            pd = density[d, i]
            fa = factor[i] * pa
            fb = factor[i] * pb
            fc = factor[i] * pc
            fd = factor[i] * pd
            aa = aa + fa * pa
            ba = ba + fa * pb
            ca = ca + fa * pc
            da = da + fa * pd
            bb = bb + fb * pb
            cb = cb + fb * pc
            db = db + fb * pd
            cc = cc + fc * pc
            dc = dc + fc * pd
            dd = dd + fd * pd
        matrix[a, a] = aa
        matrix[b, a] = ba
        matrix[c, a] = ca
        matrix[d, a] = da
        matrix[b, b] = bb
        matrix[c, b] = cb
        matrix[d, b] = db
        matrix[c, c] = cc
        matrix[d, c] = dc
        matrix[d, d] = dd
    for a in range(4, last + 1, 2):
        b = min(a + 1, last)
        for e in range(0, a - 3, 4):
            f = e + 1
            g = e + 2
            h = e + 3
            ae = af = ag = ah = be = bf = bg = bh = 0.0
            for i in range(len(factor)):
                first = factor[i] * density[a, i]
                second = factor[i] * density[b, i]
                ae += first * density[e, i]
                af += first * density[f, i]
                ag += first * density[g, i]
                ah += first * density[h, i]
                be += second * density[e, i]
                bf += second * density[f, i]
                bg += second * density[g, i]
                bh += second * density[h, i]
            matrix[a, e] = ae
            matrix[a, f] = af
            matrix[a, g] = ag
            matrix[a, h] = ah
            matrix[b, e] = be
            matrix[b, f] = bf
            matrix[b, g] = bg
            matrix[b, h] = bh


@vectorised
def _factorise(curvature: Floats, diagonal: Floats, factor: Floats) -> None:
    for k in range(len(diagonal)):
        for j in range(k + 1):
            factor[k, j] = curvature[k, j]
        factor[k, k] += diagonal[k]
    factorise(factor, 0, len(diagonal), _MIN_PIVOT)


@vectorised
def _dot_rows(matrix: Floats, vector: Floats, out: Floats) -> None:
    """The product of a matrix and a vector, four rows in each pass."""
    last = len(out) - 1
    for a in range(0, last + 1, 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        sa = sb = sc = sd = 0.0
        for i in range(len(vector)):
            sa += matrix[a, i] * vector[i]
            sb += matrix[b, i] * vector[i]
            sc += matrix[c, i] * vector[i]
            sd += matrix[d, i] * vector[i]
        out[a] = sa
        out[b] = sb
        out[c] = sc
        out[d] = sd


@vectorised
def _log_bound(new: float, old: float) -> float:
    """A lower bound of log(new / old) that is right to the second order. Unlike the log, it vectorises."""
    above, below = (2.0, new + old) if new > old else (new + old, 2 * new * old)
    return (new - old) * above / below


@vectorised
def _rise(c: Floats, mixed: Floats, moved: Floats, alpha: float, weight: Floats, trial: Floats, mass: float) -> float:
    """The objective is at least this much higher at `trial` than at `weight`."""
    rise = 0.0
    for i in range(len(c)):
        rise += c[i] * _log_bound(moved[i], mixed[i])
    for k in range(len(weight)):
        rise += alpha * math.log(trial[k] / weight[k]) - mass * (trial[k] - weight[k])
    return rise


@vectorised
def _solve_by_rows(work: _Workspace, inverse: Floats, step: Floats, per_row: Floats, per_expert: Floats) -> None:
    """Turn the slopes in `step` into Newton's step by Woodbury's identity, given the diagonal's `inverse`."""
    for k in range(len(step)):
        per_expert[k] = step[k] * inverse[k]
    _dot_rows(work.by_row, per_expert, per_row)
    solve(work.factor, len(per_row), per_row)
    _dot_rows(work.density, per_row, per_expert)
    for k in range(len(step)):
        step[k] = (step[k] - per_expert[k]) * inverse[k]


@vectorised
def _try_step(weight: Floats, step: Floats, length: float, trial: Floats) -> None:
    for k in range(len(weight)):
        trial[k] = max(weight[k] + length * step[k], 0.1 * weight[k])


@vectorised
def _solve(work: _Workspace, rows: int, alpha: float, weight: Floats, resume: bool) -> None:
    """Newton's method on the first `rows` of the workspace, from `weight`, which it overwrites.

    With `resume`, `weight` is where the last call ended, for the same rows and another α. The rows' gradient and
    curvature do not depend on α, so the first step needs no pass over them.
    """
    experts = len(weight)
    c = work.c[:rows]
    density = work.density
    by_row = work.by_row[:rows]
    mixed = work.rows[0, :rows]
    moved = work.rows[1, :rows]
    ratio = work.rows[2, :rows]
    gradient = work.experts[0]
    step = work.experts[1]
    trial = work.experts[2]
    diagonal = work.experts[3]
    inverse = work.experts[4]
    few_rows = rows < experts  # then Woodbury's identity leaves a smaller system
    mass = alpha * experts
    for i in range(rows):
        mass += c[i]
    _mix(density, weight, mixed)
    size = 1.0
    for number in range(_MAX_STEPS):
        fresh = number > 0 or few_rows or not resume
        if fresh:
            for i in range(rows):
                reciprocal = 1.0 / mixed[i]
                ratio[i] = c[i] * reciprocal
                moved[i] = ratio[i] * reciprocal
            _dot_rows(density, ratio, gradient)
        for k in range(experts):
            slack = mass - gradient[k]
            push = alpha / weight[k]
            step[k] = push - slack
            # Newton's method on weight × slack = α moves a small weight in one step, where the plain form takes many.
            diagonal[k] = max(slack, 0.2 * push) / weight[k]
        if size > _SAME_CURVATURE and few_rows:
            for k in range(experts):
                inverse[k] = 1.0 / diagonal[k]
            for i in range(rows):
                ratio[i] = mixed[i] / max(ratio[i], 1e-100)
            _curvature(by_row, inverse, work.curvature)
            _factorise(work.curvature, ratio, work.factor)
        elif size > _SAME_CURVATURE:
            if fresh:
                _curvature(density, moved, work.curvature)
            _factorise(work.curvature, diagonal, work.factor)
        if few_rows:
            _solve_by_rows(work, inverse, step, ratio, trial)
        else:
            solve(work.factor, experts, step)
        size, last_size = 0.0, size
        for k in range(experts):
            size = max(size, abs(step[k]) / weight[k])
        # Once steps are small they shrink geometrically, so the size of the next one can be foreseen.
        left = size * size / last_size if size < last_size < _SAME_CURVATURE and number > 1 else size
        if fresh and left < _CONVERGED:
            _try_step(weight, step, 1.0, weight)
            return
        length = 1.0
        while True:
            _try_step(weight, step, length, trial)
            _mix(density, trial, moved)
            if not (length * size > _SAFE_STEP and _rise(c, mixed, moved, alpha, weight, trial, mass) <= 0.0):
                break
            length *= 0.5
        _try_step(weight, step, length, weight)
        mixed, moved = moved, mixed


@vectorised
def _keep_heavy_rows(density: Floats, c: Floats, lightest: float, work: _Workspace) -> int:
    rows = 0
    for i in range(len(c)):
        work.kept[rows] = i
        work.c[rows] = c[i]
        rows += c[i] > lightest
    for k in range(len(density)):
        for i in range(rows):
            value = density[k, np.uint64(work.kept[i])]
            work.density[k, i] = value if value > _NEGLIGIBLE else 0.0
        for i in range(rows if rows < len(density) else 0):
            work.by_row[i, k] = work.density[k, i]
    return rows


@compiled(fastmath=VECTORISED)
def maximise(density: Floats, relevance: Floats, prior: Floats) -> Floats:
    """The weights (R, P, K) for each row c of `relevance` (R, n) and each Kα of `prior` (P,), which is sorted.

    `density` (K, n) has a largest value of 1 in each column. Each cell starts from a neighbour's optimum.
    """
    experts, n = density.shape
    side = min(density.shape)
    weights = np.empty((len(relevance), len(prior), experts))
    start = np.empty(experts)
    work = _Workspace(
        np.empty(n, np.int64), np.empty(n), np.empty((experts, n)), np.empty((side, experts)),
        np.empty((3, n)), np.empty((5, experts)), np.empty((side, side)), np.empty((side, side)),
    )  # fmt: skip
    last = len(prior) - 1
    for row in range(len(relevance) - 1 if len(prior) else -1, -1, -1):
        rows = _keep_heavy_rows(density, relevance[row], _LIGHT * prior[0] / (experts * (n + 1)), work)
        for k in range(experts):
            start[k] = weights[row + 1, last, k] if row + 1 < len(relevance) else 1 / experts
        for j in range(last, -1, -1):
            _solve(work, rows, prior[j] / experts, start, j < last)
            total = 0.0
            for k in range(experts):
                total += start[k]
            for k in range(experts):
                weights[row, j, k] = start[k] / total
    return weights


@compiled()
def weigh_rows(
    history: Floats, experts: Ints, start: int, distance: Floats, age: Ints, bandwidth: Floats, half_life: Floats
) -> tuple[Floats, Floats, Floats]:
    """The densities (K, n) and the relevance (R, n) for `maximise`, and sums (K + 1, R) weighted by relevance.

    The sums are of each expert's scores, and last of ones. `history` is (all experts, H + spare), and its rows from
    `start` have these distances and ages. A row has no relevance if its distance is NaN, or if all of `experts` scored
    -inf there. R runs over the bandwidths and the half-lives, the last varying fastest.
    """
    count = len(experts)
    n = (len(distance) + WIDTH - 1) // WIDTH * WIDTH
    density = np.empty((count, n))
    scores = np.empty((count + 1, n))
    given = np.empty((2, n))
    relevance = np.empty((len(bandwidth) * len(half_life), n))
    sums = np.empty((count + 1, len(bandwidth) * len(half_life)))
    for i in span(n):
        given[0, i], given[1, i] = (distance[i], age[i]) if i < len(distance) else (math.nan, 0)
    worst = np.empty((count + 1, WIDTH))
    for a in span(count + 1):
        store(worst, (a, 0), 0.0)
    for i in span(0, n, WIDTH):
        top = broadcast(-math.inf)
        for a in span(count):
            top = larger(load(history, (experts[a], start + i)), top)
        usable = if_below(-math.inf, top, if_below(load(given, (0, i)), math.inf, 1.0, 0.0), 0.0)
        store(scores, (count, i), 1.0)
        for a in span(count):
            score = if_below(0.0, usable, load(history, (experts[a], start + i)), 0.0)
            store(density, (a, i), exp(if_below(0.0, usable, score - top, 0.0)))
            store(scores, (a, i), if_below(-math.inf, score, score, 0.0))
            store(worst, (a, 0), smaller(score, load(worst, (a, 0))))
        for j in span(len(half_life)):
            store(relevance, (j, i), exp(load(given, (1, i)) * (-math.log(2) / half_life[j])) * usable)
        for b in span(len(bandwidth) - 1, -1, -1):  # the first rows hold the recency, so they are overwritten last
            scaled = load(given, (0, i)) * (1 / bandwidth[b])
            closeness = exp(scaled * scaled * -0.5)
            for j in span(len(half_life)):
                product = closeness * load(relevance, (j, i))
                store(relevance, (b * len(half_life) + j, i), if_below(2 * SMALLEST, product, product, 0.0))
    for a in span(count + 1):
        _dot_rows(relevance, scores[a], sums[a])
        for row in span(len(relevance) if lowest(load(worst, (a, 0))) == -math.inf else 0):
            sums[a, row] = -math.inf
    return density, relevance, sums
