"""Optimal weights by Newton's method, carried from each caliper to the next wider one."""

from backtest.pools.kernels.parts import called, inlined
from backtest.pools.kernels.passes import FACTORED, FREE, MEMBERS, ROWS, Solver, add_curvature, add_gradient, mix
from backtest.pools.kernels.quadratic import WORTH_JOINING, newton_target

GAP = 4e-13  # the largest |mean density ratio - 1| that counts as optimal
_FRESH = 1e-3  # the curvature is used again until some uᵢ has moved by this share
_ROUNDING = 1e-14  # a step that moves no uᵢ by more is noise
_LEFTOVER = 1e-8  # a smaller weight has to earn its place again from exactly 0
_MAX_STEPS = 500
_STALE = 1.0


@inlined
def reset(solver: Solver) -> None:
    """Forget all rows."""
    for a in range(solver.counts[MEMBERS]):
        solver.joined[solver.members[a]] = False
    solver.counts[ROWS] = solver.counts[MEMBERS] = 0


@inlined
def _join(solver: Solver, k: int) -> None:
    a = solver.counts[MEMBERS]
    solver.members[a], solver.weight[a], solver.joined[k] = k, 0.0, True
    solver.counts[MEMBERS] = a + 1


@inlined
def _normalise(solver: Solver) -> None:
    total = 0.0
    for a in range(solver.counts[MEMBERS]):
        total += solver.weight[a]
    for a in range(solver.counts[MEMBERS]):
        solver.weight[a] /= total


@called
def _cover(solver: Solver, count: int, start: int, stop: int) -> None:
    """Give some weight to the best expert of each row that the mixture all but misses.

    At the optimum every uᵢ is at least 1 / n, and from far below Newton's method would only double it each step.
    """
    for i in range(start, stop):
        mixed, best = 0.0, 0
        for a in range(solver.counts[MEMBERS]):
            mixed += solver.weight[a] * solver.density[solver.members[a], i]
        if mixed * stop >= 0.5:
            continue
        for k in range(count):
            if solver.density[k, i] > solver.density[best, i]:
                best = k
        if not solver.joined[best] and solver.counts[MEMBERS] < len(solver.weight):
            _join(solver, best)
        for a in range(solver.counts[MEMBERS]):
            if solver.members[a] == best:
                solver.weight[a] += 1 / stop
    _normalise(solver)


@inlined
def _gaps(solver: Solver, count: int, n: float) -> tuple[float, float]:
    """How far the members are from optimal, and how much the best outsider would gain, both as sums over rows."""
    inside = outside = 0.0
    for a in range(solver.counts[MEMBERS]):
        slope = solver.gradient[solver.members[a]] - n
        slope = abs(slope) if solver.weight[a] > 0 else slope * (slope > WORTH_JOINING * n)
        inside = slope if slope > inside else inside
    for k in range(count):
        slope = 0.0 if solver.joined[k] else solver.gradient[k] - n
        outside = slope if slope > outside else outside
    return inside, outside


@inlined
def _renew_members(solver: Solver, count: int, n: float, recruit: bool) -> None:
    """Let go of the members who have no weight and want none, and take in the most promising outsiders."""
    kept, line = 0, n * (1 + WORTH_JOINING)
    for a in range(solver.counts[MEMBERS]):
        k = solver.members[a]
        solver.joined[k] = solver.weight[a] > 0 or solver.gradient[k] > line
        solver.members[kept], solver.weight[kept] = k, solver.weight[a]
        kept += solver.joined[k]
    solver.counts[MEMBERS] = kept
    for _ in range(3 + kept // 2 if recruit else 0):
        steepest, best = line, -1
        for k in range(count):
            if solver.gradient[k] > steepest and not solver.joined[k]:
                steepest, best = solver.gradient[k], k
        if best < 0 or solver.counts[MEMBERS] == len(solver.weight):
            break
        _join(solver, best)


@inlined
def _free_weighted(solver: Solver) -> None:
    n_free = 0
    for a in range(solver.counts[MEMBERS]):
        solver.free[n_free] = a
        n_free += solver.weight[a] > 0
    solver.counts[FREE], solver.counts[FACTORED] = n_free, 0


@inlined
def _drop_leftovers(solver: Solver) -> bool:
    dropped = False
    for a in range(solver.counts[MEMBERS]):
        if 0 < solver.weight[a] < _LEFTOVER:
            solver.weight[a], dropped = 0.0, True
    return dropped


@inlined
def _take_step(solver: Solver, stop: int) -> float:
    """Move to `target`, or as far towards it as halves no uᵢ, and return the largest relative change in a uᵢ.

    For r ≥ -½, log(1 + r) ≥ r - 0.8 r², so such a step always gains and no line search is needed.
    """
    n_members, total = solver.counts[MEMBERS], 0.0
    for a in range(n_members):
        total += solver.target[a]
    for a in range(n_members):
        solver.target[a] /= total
    low, high = mix(solver, solver.target, 0, stop)
    if low * total >= 0.5:
        for a in range(n_members):
            solver.weight[a] = solver.target[a]
        return high - 1 if high - 1 > 1 - low else 1 - low
    length = 0.5 / (1 - low * total)
    for a in range(n_members):
        solver.weight[a] += length * (total * solver.target[a] - solver.weight[a])
    _normalise(solver)
    mix(solver, solver.weight, 0, stop)
    return _STALE


@inlined
def _solve(solver: Solver, count: int, stop: int, gap: float) -> None:
    # The old rows' gradient and curvature still hold at the old optimum, so the first step visits only new rows.
    start = curved = solver.counts[ROWS]
    solver.counts[ROWS], n = stop, float(stop)
    missed = start == 0
    if not missed:
        mix(solver, solver.weight, start, stop)
        for i in range(start, stop):
            missed |= solver.inverse[i] > 2 * n
    if missed:
        _cover(solver, count, start, stop)
    remix, tidied, idle = missed, False, 0
    for _ in range(_MAX_STEPS):
        if remix:
            mix(solver, solver.weight, 0, stop)
            start, remix, solver.drift[0] = 0, False, _STALE
        add_gradient(solver, count, start, stop)
        inside, outside = _gaps(solver, count, n)
        if (inside <= gap * n and outside <= GAP * n) or idle > 2:
            if tidied or not _drop_leftovers(solver):
                break
            _normalise(solver)
            remix, tidied, idle = True, True, 0
            continue
        recruit = outside > WORTH_JOINING * n
        if recruit or solver.drift[0] > _FRESH:
            _renew_members(solver, count, n, recruit)
            curved, solver.drift[0] = 0, 0.0
        if curved < stop:
            add_curvature(solver, curved, stop)
            _free_weighted(solver)
            curved = stop
        newton_target(solver, n)
        moved = _take_step(solver, stop)
        solver.drift[0] += moved
        start, idle = 0, idle + 1 if moved < _ROUNDING else 0
    if curved < stop:
        solver.drift[0] = _STALE


@called
def extend(solver: Solver, count: int, stop: int, gap: float) -> None:
    """Find optimal weights for the first `count` experts on the rows before `stop`, starting from those on fewer."""
    while stop > 0:
        # Many new rows are taken in stages: most steps are then spent on few rows and few members.
        stage = 8 * solver.counts[ROWS] + 16
        _solve(solver, count, stop if stop < 2 * stage else stage, gap)
        if solver.counts[ROWS] == stop:
            break
