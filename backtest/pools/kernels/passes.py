"""The passes over a caliper's rows that Newton's method needs: the mixture, the gradient and the curvature."""

from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.compiling import aligned
from backtest.pools.kernels.calipers import Places
from backtest.pools.kernels.lanes import (
    WIDTH,
    Lanes,
    four_sums,
    highest,
    if_below,
    larger,
    load,
    lowest,
    padded,
    smaller,
    spread,
    store,
)  # fmt: skip
from backtest.pools.kernels.parts import inlined

_CHUNK = 256  # rows whose densities stay in cache while every pair of experts is visited


class Solver(NamedTuple):
    """The rows of one optimisation, and the state that a wider caliper starts from.

    Newton steps move only the M members: the experts with weight, and those who may gain some.
    """

    density: Floats  # (K padded, H + spare) pᵢₖ; each row's highest is 1
    inverse: Floats  # (H + spare,) 1 / uᵢ, where uᵢ = Σ wₖ pᵢₖ; zeros follow the last row
    gradient: Floats  # (K padded,) Σᵢ pᵢₖ / uᵢ
    joined: Bools  # (K,) whether an expert is a member
    members: Places  # (M + spare,)
    weight: Floats  # (M,) the members' weights
    target: Floats  # (M,) where the Newton step leads
    curvature: Floats  # (M + spare, M + spare) Σᵢ pᵢₖ pᵢₗ / uᵢ², lower triangle
    free: Places  # (M,) the members that the step does not hold at 0
    factor: Floats  # (M, M) L and, on its diagonal, 1 / D: the free members' curvature is L D Lᵀ
    step: Floats  # (M,)
    counts: Ints  # see below
    drift: Floats  # (1,) how far any uᵢ has moved, relatively, since the curvature was summed


ROWS, MEMBERS, FREE, FACTORED = range(4)  # places in `counts`


def new_solver(n_rows: int, n_experts: int) -> Solver:
    """Room for any caliper of a history."""
    length = (n_rows // 16 + 2) * 16 + 8  # an odd number of cache lines, so that experts do not evict each other
    most = min(n_experts, 2 * n_rows + 8)  # an optimum needs no more experts than rows
    side = padded(most) + WIDTH
    return Solver(
        aligned(padded(n_experts), length), aligned(length), np.zeros(padded(n_experts)), np.zeros(n_experts, bool),
        np.zeros(side, np.uint32), np.zeros(most), np.zeros(most), aligned(side, side), np.zeros(most, np.uint32),
        np.zeros((most, most)), np.zeros(most), np.zeros(4, np.int64), np.zeros(1),
    )  # fmt: skip


@inlined
def _invert(inverse: Floats, i: int, mixed: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    old = load(inverse, i)
    store(inverse, i, 1.0 / mixed)
    ratio = if_below(0.0, old, mixed * old, 1.0)
    return smaller(ratio, low), larger(ratio, high)


@inlined
def mix(solver: Solver, weight: Floats, start: int, stop: int) -> tuple[float, float]:
    """Set `inverse` on some rows. Return the lowest and highest ratio of a row's new uᵢ to its old one."""
    density, inverse = solver.density, solver.inverse
    low = high = spread(1.0)
    for i in range(start, stop, 4 * WIDTH):
        a = b = c = d = spread(0.0)
        for member in range(solver.counts[MEMBERS]):
            k, share = solver.members[member], spread(weight[member])
            a, b = a + load(density, (k, i)) * share, b + load(density, (k, i + WIDTH)) * share
            c, d = c + load(density, (k, i + 2 * WIDTH)) * share, d + load(density, (k, i + 3 * WIDTH)) * share
        low, high = _invert(inverse, i, a, low, high)
        low, high = _invert(inverse, i + WIDTH, b, low, high)
        low, high = _invert(inverse, i + 2 * WIDTH, c, low, high)
        low, high = _invert(inverse, i + 3 * WIDTH, d, low, high)
    for i in range(stop, stop + 4 * WIDTH, WIDTH):
        store(inverse, i, 0.0)
    return lowest(low), highest(high)


@inlined
def add_gradient(solver: Solver, count: int, start: int, stop: int) -> None:
    """Add some rows to the gradient. From row 0, it starts afresh."""
    density = solver.density
    for k in range(0, count, 4):
        a = b = c = d = spread(0.0)
        for i in range(start, stop, WIDTH):
            inverse = load(solver.inverse, i)
            a += load(density, (k, i)) * inverse
            b += load(density, (k + 1, i)) * inverse
            c += load(density, (k + 2, i)) * inverse
            d += load(density, (k + 3, i)) * inverse
        store(solver.gradient, k, four_sums(a, b, c, d) + (load(solver.gradient, k) if start else spread(0.0)))


@inlined
def add_curvature(solver: Solver, start: int, stop: int) -> None:
    """Add some rows to the members' curvature, in 2 × 4 tiles held in registers. From row 0, it starts afresh."""
    density, members, curvature = solver.density, solver.members, solver.curvature
    for first in range(start, stop, _CHUNK):
        last = first + _CHUNK if first + _CHUNK < stop else stop
        for a in range(0, solver.counts[MEMBERS], 2):
            for e in range(0, a + 1, 4):
                ae = af = ag = ah = be = bf = bg = bh = spread(0.0)
                for i in range(first, last, WIDTH):
                    square = load(solver.inverse, i) * load(solver.inverse, i)
                    pa, pb = load(density, (members[a], i)) * square, load(density, (members[a + 1], i)) * square
                    pe, pf = load(density, (members[e], i)), load(density, (members[e + 1], i))
                    pg, ph = load(density, (members[e + 2], i)), load(density, (members[e + 3], i))
                    ae, af, ag, ah = ae + pa * pe, af + pa * pf, ag + pa * pg, ah + pa * ph
                    be, bf, bg, bh = be + pb * pe, bf + pb * pf, bg + pb * pg, bh + pb * ph
                upper, lower = four_sums(ae, af, ag, ah), four_sums(be, bf, bg, bh)
                if first:
                    upper, lower = upper + load(curvature, (a, e)), lower + load(curvature, (a + 1, e))
                store(curvature, (a, e), upper)
                store(curvature, (a + 1, e), lower)
