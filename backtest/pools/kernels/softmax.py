"""The density that every (ρ, τ) cell of a softmax pool gives the outcome.

With eₖ ≤ 0 an expert's skill less the best, and pₖ its density, a cell's density is Σ pₖ exp(τ eₖ) / Σ exp(τ eₖ).
Along evenly spaced τ, exp(τ eₖ) is a running product. Four calipers share the lanes, and four experts the registers.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import aligned
from backtest.pools.kernels.lanes import SMALLEST, WIDTH, Lanes, exp, larger, load, lowest, padded, spread, store
from backtest.pools.kernels.parts import called, inlined
from backtest.pools.kernels.tally import Tally, multiply, split_log

_LONGEST_RUN = 128  # products in a row, which bounds their rounding error
_RELIABLE = 1e-125  # a numerator above this is exact, although its terms were raised to SMALLEST
_LOWEST = -1e300


class Scalings(NamedTuple):
    """A grid of τ, cut into evenly spaced runs."""

    tau: Floats
    starts: Ints  # (runs + 1,)
    gaps: Floats  # (runs,)


class Contest(NamedTuple):
    """One forecast's experts in play, in every caliper."""

    skill: Floats  # (K padded, R padded) the eₖ
    size: Ints  # (R padded + 1,) forecasts in each caliper
    log_density: Floats  # (K padded,) at the outcome, less the best
    density: Floats  # (K padded,)
    sums: Floats  # (n_tau, 8) one block's numerators and denominators
    spare: Floats  # (8,)


@lru_cache(maxsize=32)
def scalings(tau: tuple[float, ...]) -> Scalings:
    """Find the runs of a sorted grid."""
    starts, gaps, j = [0], [], 0
    while j < len(tau):
        first, gap = j, 0.0
        for j in range(first + 1, min(first + _LONGEST_RUN, len(tau)) + 1):
            if j == len(tau) or j - first == _LONGEST_RUN:
                break
            longer = (tau[j] - tau[first]) / (j - first)
            if j > first + 1 and not math.isclose(tau[first] + longer * (j - 1 - first), tau[j - 1], rel_tol=1e-15):
                break
            gap = longer
        starts.append(j)
        gaps.append(gap)
    return Scalings(np.array(tau), np.array(starts, np.int64), np.array(gaps))


def new_contest(n_experts: int, n_rho: int, n_tau: int) -> Contest:
    """Room for one forecast."""
    k, r = padded(n_experts), padded(n_rho)
    size = np.zeros(r + 1, np.int64)
    return Contest(aligned(k, r), size, np.zeros(k), np.zeros(k), aligned(n_tau, 2 * WIDTH), np.zeros(2 * WIDTH))


@inlined
def scaled(tau: float, skill: Lanes) -> Lanes:
    """τ × skill, where τ = 0 gives 0 even for -inf."""
    return skill * tau if tau > 0 else spread(0.0)


@inlined
def _powers(contest: Contest, a: int, count: int, r: int, tau: float, gap: float) -> tuple[Lanes, Lanes]:
    """exp(τ e) for expert a, and the factor that moves it on to the next τ."""
    if a >= count:
        return spread(0.0), spread(0.0)
    skill = larger(load(contest.skill, (a, r)), _LOWEST)
    first = exp(skill * tau)
    return first, first if gap == tau or gap == 0 else exp(skill * gap)


@inlined
def _sum_terms(contest: Contest, count: int, r: int, grid: Scalings) -> None:
    sums, density = contest.sums, contest.density
    for a in range(0, count, 4):
        pa, pb, pc, pd = spread(density[a]), spread(density[a + 1]), spread(density[a + 2]), spread(density[a + 3])
        for run in range(len(grid.gaps)):
            tau, gap = grid.tau[grid.starts[run]], grid.gaps[run]
            va, fa = _powers(contest, a, count, r, tau, gap)
            vb, fb = _powers(contest, a + 1, count, r, tau, gap)
            vc, fc = _powers(contest, a + 2, count, r, tau, gap)
            vd, fd = _powers(contest, a + 3, count, r, tau, gap)
            for j in range(grid.starts[run], grid.starts[run + 1]):
                if a == 0:
                    above, below = va * pa, va
                else:
                    above, below = va * pa + load(sums, (j, 0)), va + load(sums, (j, WIDTH))
                store(sums, (j, 0), above + vb * pb + vc * pc + vd * pd)
                store(sums, (j, WIDTH), below + vb + (vc + vd))
                # Adding SMALLEST keeps subnormal numbers out, and comes free with the product.
                va, vb, vc, vd = va * fa + SMALLEST, vb * fb + SMALLEST, vc * fc + SMALLEST, vd * fd + SMALLEST


@called
def _redo_in_logs(contest: Contest, count: int, r: int, grid: Scalings, tally: Tally) -> None:
    """Work out again the numerators that are too small to trust: all their weight is on experts who missed by far."""
    for j in range(len(grid.tau)):
        if lowest(load(contest.sums, (j, 0))) >= _RELIABLE:
            continue
        top, total = spread(-math.inf), spread(0.0)
        for a in range(count):
            top = larger(scaled(grid.tau[j], load(contest.skill, (a, r))) + contest.log_density[a], top)
        for a in range(count):
            total += exp(scaled(grid.tau[j], load(contest.skill, (a, r))) + contest.log_density[a] - top)
        store(contest.spare, 0, top)
        store(contest.spare, WIDTH, total)
        for lane in range(WIDTH):
            if contest.sums[j, lane] < _RELIABLE:
                left = split_log(tally, r // WIDTH * tally.n_tau + j, lane, contest.spare[lane])
                contest.sums[j, lane] = left * contest.spare[WIDTH + lane]


@called
def count_cells(contest: Contest, count: int, grid: Scalings, tally: Tally) -> None:
    """Multiply every cell's total by the density that it gives the outcome."""
    extreme = False
    for a in range(0, count, WIDTH):
        store(contest.density, a, exp(load(contest.log_density, a)))
    for a in range(count):
        extreme |= contest.density[a] < _RELIABLE
    for r in range(0, tally.n_rho, WIDTH):
        # Where no caliper grew, the last block's sums still hold.
        if r == 0 or extreme or contest.size[r - WIDTH] != contest.size[r + WIDTH - 1]:
            _sum_terms(contest, count, r, grid)
            if extreme:
                _redo_in_logs(contest, count, r, grid, tally)
        multiply(tally, r // WIDTH, contest.sums)
