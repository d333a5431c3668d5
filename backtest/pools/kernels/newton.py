"""Optimal weights by Newton's method, carried from each caliper to the next wider one.

Σ log uᵢ - n Σw peaks where Σw = 1 of its own accord, so w ≥ 0 is the only constraint. Each step passes over the rows
for the mixture, the gradient and the curvature, and then solves a small quadratic programme by an active set.
"""

from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.cholesky import factorise, solve
from backtest.core.compiling import aligned, inlined, noinline
from backtest.pools.kernels.calipers import Indices
from backtest.pools.kernels.simd import (
    WIDTH,
    Vec4,
    broadcast,
    four_sums,
    highest,
    if_below,
    larger,
    load,
    lowest,
    padded,
    smaller,
    span,
    store,
)

_CHUNK = 256  # rows whose densities stay in cache while every pair of experts is visited
WORTH_JOINING = 2e-13  # an expert's mean density ratio must exceed 1 by this much
# With fewer rows than free members the curvature is singular. A pivot raised to this share of its diagonal
# sends the step far along the flat direction, where it meets a bound and one member drops out.
_SMALLEST_PIVOT = 1e-14
GAP = 4e-13  # the largest |mean density ratio - 1| that counts as optimal
_FRESH = 1e-3  # the curvature is used again until some uᵢ has moved by this share
_ROUNDING = 1e-14  # a step that moves no uᵢ by more is noise
_LEFTOVER = 1e-8  # a smaller weight has to earn its place again from exactly 0
_MAX_STEPS = 500
_STALE = 1.0


class Solver(NamedTuple):
    """The rows of one optimisation, and the state that a wider caliper starts from.

    Newton steps move only the M members: the experts with weight, and those who may gain some.
    """

    density: Floats  # (K padded, H + spare) pᵢₖ; each row's highest is 1
    inverse: Floats  # (H + spare,) 1 / uᵢ, where uᵢ = Σ wₖ pᵢₖ; zeros follow the last row
    gradient: Floats  # (K padded,) Σᵢ pᵢₖ / uᵢ
    joined: Bools  # (K,) whether an expert is a member
    members: Indices  # (M + spare,)
    weight: Floats  # (M,) the members' weights
    target: Floats  # (M,) where the Newton step leads
    curvature: Floats  # (M + spare, M + spare) Σᵢ pᵢₖ pᵢₗ / uᵢ², lower triangle
    free: Indices  # (M,) the members that the step does not hold at 0
    factor: Floats  # (M, M) L and, on its diagonal, 1 / D: the free members' curvature is L D Lᵀ
    step: Floats  # (M,)
    counts: Ints  # see below
    drift: Floats  # (1,) how far any uᵢ has moved, relatively, since the curvature was summed


ROWS, MEMBERS, FREE, FACTORED = range(4)  # indices in `counts`


def new_solver(n_rows: int, n_experts: int) -> Solver:
    """Scratch arrays for any caliper of a history."""
    length = (n_rows // 16 + 2) * 16 + 8  # an odd number of cache lines, so that experts do not evict each other
    limit = min(n_experts, 2 * n_rows + 8)  # an optimum needs no more experts than rows
    side = padded(limit) + WIDTH
    return Solver(
        aligned(padded(n_experts), length), aligned(length), np.zeros(padded(n_experts)), np.zeros(n_experts, bool),
        np.zeros(side, np.uint32), np.zeros(limit), np.zeros(limit), aligned(side, side), np.zeros(limit, np.uint32),
        np.zeros((limit, limit)), np.zeros(limit), np.zeros(4, np.int64), np.zeros(1),
    )  # fmt: skip


@inlined
def _invert(inverse: Floats, i: int, mixed: Vec4, low: Vec4, high: Vec4) -> tuple[Vec4, Vec4]:
    old = load(inverse, i)
    store(inverse, i, 1.0 / mixed)
    ratio = if_below(0.0, old, mixed * old, 1.0)
    return smaller(ratio, low), larger(ratio, high)


@inlined
def _mix(solver: Solver, weight: Floats, start: int, stop: int) -> tuple[float, float]:
    """Set `inverse` on some rows. Return the lowest and highest ratio of a row's new uᵢ to its old one."""
    density = solver.density
    inverse = solver.inverse
    low = high = broadcast(1.0)
    for i in span(start, stop, 4 * WIDTH):
        a = b = c = d = broadcast(0.0)
        for member in span(solver.counts[MEMBERS]):
            k = solver.members[member]
            share = broadcast(weight[member])
            a = a + load(density, (k, i)) * share
            b = b + load(density, (k, i + WIDTH)) * share
            c = c + load(density, (k, i + 2 * WIDTH)) * share
            d = d + load(density, (k, i + 3 * WIDTH)) * share
        low, high = _invert(inverse, i, a, low, high)
        low, high = _invert(inverse, i + WIDTH, b, low, high)
        low, high = _invert(inverse, i + 2 * WIDTH, c, low, high)
        low, high = _invert(inverse, i + 3 * WIDTH, d, low, high)
    for i in span(stop, stop + 4 * WIDTH, WIDTH):
        store(inverse, i, 0.0)
    return lowest(low), highest(high)


@inlined
def _add_gradient(solver: Solver, count: int, start: int, stop: int) -> None:
    """Add some rows to the gradient. From row 0, it starts afresh."""
    density = solver.density
    for k in span(0, count, 4):
        a = b = c = d = broadcast(0.0)
        for i in span(start, stop, WIDTH):
            inverse = load(solver.inverse, i)
            a += load(density, (k, i)) * inverse
            b += load(density, (k + 1, i)) * inverse
            c += load(density, (k + 2, i)) * inverse
            d += load(density, (k + 3, i)) * inverse
        store(solver.gradient, k, four_sums(a, b, c, d) + (load(solver.gradient, k) if start else broadcast(0.0)))


@inlined
def _add_curvature(solver: Solver, start: int, stop: int) -> None:
    """Add some rows to the members' curvature, in 2 × 4 tiles held in registers. From row 0, it starts afresh."""
    density = solver.density
    members = solver.members
    curvature = solver.curvature
    for first in span(start, stop, _CHUNK):
        last = first + _CHUNK if first + _CHUNK < stop else stop
        for a in span(0, solver.counts[MEMBERS], 2):
            for e in span(0, a + 1, 4):
                ae = af = ag = ah = be = bf = bg = bh = broadcast(0.0)
                for i in span(first, last, WIDTH):
                    square = load(solver.inverse, i) * load(solver.inverse, i)
                    pa = load(density, (members[a], i)) * square
                    pb = load(density, (members[a + 1], i)) * square
                    pe = load(density, (members[e], i))
                    pf = load(density, (members[e + 1], i))
                    pg = load(density, (members[e + 2], i))
                    ph = load(density, (members[e + 3], i))
                    ae = ae + pa * pe
                    af = af + pa * pf
                    ag = ag + pa * pg
                    ah = ah + pa * ph
                    be = be + pb * pe
                    bf = bf + pb * pf
                    bg = bg + pb * pg
                    bh = bh + pb * ph
                upper = four_sums(ae, af, ag, ah)
                lower = four_sums(be, bf, bg, bh)
                if first:
                    upper = upper + load(curvature, (a, e))
                    lower = lower + load(curvature, (a + 1, e))
                store(curvature, (a, e), upper)
                store(curvature, (a + 1, e), lower)


@inlined
def _curvature(solver: Solver, a: int, b: int) -> float:
    row, column = (a, b) if a > b else (b, a)
    return solver.curvature[np.uint64(row), np.uint64(column)]  # type: ignore[no-any-return]


@inlined
def _slope(solver: Solver, a: int, n: float) -> float:
    """The quadratic model's slope along member a, at `target`."""
    slope: float = solver.gradient[solver.members[a]] - n
    for b in span(solver.counts[MEMBERS]):
        slope -= _curvature(solver, a, b) * (solver.target[b] - solver.weight[b])
    return slope


@inlined
def _steepest_held(solver: Solver, n: float) -> int:
    """The member at 0 along which the quadratic model rises fastest, or -1 if it rises along none."""
    steepest = WORTH_JOINING * n
    member = -1
    for a in span(solver.counts[MEMBERS]):
        slope = _slope(solver, a, n) if solver.target[a] == 0 else 0.0
        if slope > steepest:
            steepest = slope
            member = a
    return member


@inlined
def _newton_target(solver: Solver, n: float) -> None:
    """Set `target` to the weights that maximise the quadratic model of n rows."""
    target = solver.target
    free = solver.free
    step = solver.step
    n_members = solver.counts[MEMBERS]
    n_free = solver.counts[FREE]
    factored = solver.counts[FACTORED]
    for a in span(n_members):
        target[a] = solver.weight[a]
    for change in span(6 * n_members + 10):
        for i in span(factored, n_free):  # the factor's rows depend only on those above, so earlier ones still hold
            for j in span(i + 1):
                solver.factor[i, j] = _curvature(solver, free[i], free[j])
        factorise(solver.factor, factored, n_free, _SMALLEST_PIVOT)
        factored = n_free
        for i in span(n_free):
            step[i] = _slope(solver, free[i], n) if change else solver.gradient[solver.members[free[i]]] - n
        solve(solver.factor, n_free, step)
        length = 1.0
        blocking = -1
        for i in span(n_free):
            if target[free[i]] + length * step[i] < 0:
                length = -target[free[i]] / step[i]
                blocking = i
        for i in span(n_free):
            moved = target[free[i]] + length * step[i]
            target[free[i]] = moved if moved > 0 and i != blocking else 0.0
        if blocking >= 0:
            n_free = n_free - 1
            factored = blocking
            for i in span(blocking, n_free):
                free[i] = free[i + 1]
            continue
        joining = _steepest_held(solver, n) if n_free < n_members else -1
        if joining < 0:
            break
        free[n_free] = joining
        n_free += 1
    solver.counts[FREE] = n_free
    solver.counts[FACTORED] = factored


@inlined
def reset(solver: Solver) -> None:
    """Forget all rows."""
    for a in span(solver.counts[MEMBERS]):
        solver.joined[solver.members[a]] = False
    solver.counts[ROWS] = solver.counts[MEMBERS] = 0


@inlined
def _join(solver: Solver, k: int) -> None:
    a = solver.counts[MEMBERS]
    solver.members[a] = k
    solver.weight[a] = 0.0
    solver.joined[k] = True
    solver.counts[MEMBERS] = a + 1


@inlined
def _normalise(solver: Solver) -> None:
    total = 0.0
    for a in span(solver.counts[MEMBERS]):
        total += solver.weight[a]
    for a in span(solver.counts[MEMBERS]):
        solver.weight[a] /= total


@noinline
def _cover(solver: Solver, count: int, start: int, stop: int) -> None:
    """Give some weight to the best expert of each row that the mixture all but misses.

    At the optimum every uᵢ is at least 1 / n, and from far below Newton's method would only double it each step.
    """
    for i in span(start, stop):
        mixed = 0.0
        best = 0
        for a in span(solver.counts[MEMBERS]):
            mixed += solver.weight[a] * solver.density[solver.members[a], i]
        if mixed * stop >= 0.5:
            continue
        for k in span(count):
            if solver.density[k, i] > solver.density[best, i]:
                best = k
        if not solver.joined[best] and solver.counts[MEMBERS] < len(solver.weight):
            _join(solver, best)
        for a in span(solver.counts[MEMBERS]):
            if solver.members[a] == best:
                solver.weight[a] += 1 / stop
    _normalise(solver)


@inlined
def _gaps(solver: Solver, count: int, n: float) -> tuple[float, float]:
    """How far the members are from optimal, and how much the best outsider would gain, both as sums over rows."""
    inside = outside = 0.0
    for a in span(solver.counts[MEMBERS]):
        slope = solver.gradient[solver.members[a]] - n
        slope = abs(slope) if solver.weight[a] > 0 else slope * (slope > WORTH_JOINING * n)
        inside = slope if slope > inside else inside
    for k in span(count):
        slope = 0.0 if solver.joined[k] else solver.gradient[k] - n
        outside = slope if slope > outside else outside
    return inside, outside


@inlined
def _renew_members(solver: Solver, count: int, n: float, recruit: bool) -> None:
    """Let go of the members who have no weight and want none, and take in the most promising outsiders."""
    kept = 0
    line = n * (1 + WORTH_JOINING)
    for a in span(solver.counts[MEMBERS]):
        k = solver.members[a]
        solver.joined[k] = solver.weight[a] > 0 or solver.gradient[k] > line
        solver.members[kept] = k
        solver.weight[kept] = solver.weight[a]
        kept += solver.joined[k]
    solver.counts[MEMBERS] = kept
    for _ in span(3 + kept // 2 if recruit else 0):
        steepest = line
        best = -1
        for k in span(count):
            if solver.gradient[k] > steepest and not solver.joined[k]:
                steepest = solver.gradient[k]
                best = k
        if best < 0 or solver.counts[MEMBERS] == len(solver.weight):
            break
        _join(solver, best)


@inlined
def _free_weighted(solver: Solver) -> None:
    n_free = 0
    for a in span(solver.counts[MEMBERS]):
        solver.free[n_free] = a
        n_free += solver.weight[a] > 0
    solver.counts[FREE] = n_free
    solver.counts[FACTORED] = 0


@inlined
def _drop_leftovers(solver: Solver) -> bool:
    dropped = False
    for a in span(solver.counts[MEMBERS]):
        if 0 < solver.weight[a] < _LEFTOVER:
            solver.weight[a] = 0.0
            dropped = True
    return dropped


@inlined
def _take_step(solver: Solver, stop: int) -> float:
    """Move to `target`, or as far towards it as halves no uᵢ, and return the largest relative change in a uᵢ.

    For r ≥ -½, log(1 + r) ≥ r - 0.8 r², so such a step always gains and no line search is needed.
    """
    n_members = solver.counts[MEMBERS]
    total = 0.0
    for a in span(n_members):
        total += solver.target[a]
    for a in span(n_members):
        solver.target[a] /= total
    low, high = _mix(solver, solver.target, 0, stop)
    if low * total >= 0.5:
        for a in span(n_members):
            solver.weight[a] = solver.target[a]
        return high - 1 if high - 1 > 1 - low else 1 - low
    length = 0.5 / (1 - low * total)
    for a in span(n_members):
        solver.weight[a] += length * (total * solver.target[a] - solver.weight[a])
    _normalise(solver)
    _mix(solver, solver.weight, 0, stop)
    return _STALE


@noinline
def optimise(solver: Solver, count: int, stop: int, gap: float) -> None:
    """Find optimal weights for the first `count` experts on the rows before `stop`, starting from those on fewer."""
    # The old rows' gradient and curvature still hold at the old optimum, so the first step visits only new rows.
    start = curved = solver.counts[ROWS]
    solver.counts[ROWS] = stop
    n = float(stop)
    missed = start == 0
    if not missed:
        _mix(solver, solver.weight, start, stop)
        for i in span(start, stop):
            missed |= solver.inverse[i] > 2 * n
    if missed:
        _cover(solver, count, start, stop)
    remix = missed
    tidied = False
    idle = 0
    for _ in span(_MAX_STEPS):
        if remix:
            _mix(solver, solver.weight, 0, stop)
            start = 0
            remix = False
            solver.drift[0] = _STALE
        _add_gradient(solver, count, start, stop)
        inside, outside = _gaps(solver, count, n)
        if (inside <= gap * n and outside <= GAP * n) or idle > 2:
            if tidied or not _drop_leftovers(solver):
                break
            _normalise(solver)
            remix = True
            tidied = True
            idle = 0
            continue
        recruit = outside > WORTH_JOINING * n
        if recruit or solver.drift[0] > _FRESH:
            _renew_members(solver, count, n, recruit)
            curved = 0
            solver.drift[0] = 0.0
        if curved < stop:
            _add_curvature(solver, curved, stop)
            _free_weighted(solver)
            curved = stop
        _newton_target(solver, n)
        moved = _take_step(solver, stop)
        solver.drift[0] += moved
        start = 0
        idle = idle + 1 if moved < _ROUNDING else 0
    if curved < stop:
        solver.drift[0] = _STALE


@inlined
def next_stage(solver: Solver, stop: int) -> int:
    """Many new rows are taken in stages, so that most steps are spent on few rows and few members."""
    stage: int = 8 * solver.counts[ROWS] + 16
    return stop if stop < 2 * stage else stage
