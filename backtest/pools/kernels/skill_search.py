"""The search of `local_dm` and `local_dm_tau`: softmax weights from each expert's skill inside the caliper.

With eₖ ≤ 0 an expert's skill minus the best, and pₖ its density, a cell's density is Σ pₖ exp(τ eₖ) / Σ exp(τ eₖ).
Along evenly spaced τ, exp(τ eₖ) is a running product. Four calipers share the lanes, and four experts the registers.

The cells' totals are kept as products of densities, so that scoring a cell takes no log.
A total is offset + log(mantissa × 2^exponent). Its key, exponent + mantissa, rises with it, so keys find the leader.
Cells lie in blocks of four ρ: row `block × n_tau + j` holds the jth τ of that block's four calipers.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import aligned, inlined, kernel, noinline
from backtest.pools.kernels.calipers import Indices, ScaledVectors, Widths, find_buckets, measure
from backtest.pools.kernels.simd import (
    SMALLEST,
    WIDTH,
    Vec4,
    broadcast,
    exp,
    exponent,
    highest,
    if_below,
    larger,
    load,
    lowest,
    mantissa,
    padded,
    span,
    store,
    summed,
)
from backtest.pools.kernels.steps import (
    SearchOutput,
    VisitOrder,
    active_experts,
    log_add,
    outcome,
    tie_threshold,
    write_weights,
)

LOG_2 = math.log(2)
_LONGEST_RUN = 128  # products in a row, which bounds their rounding error
_RELIABLE = 1e-125  # a numerator above this is exact, although its terms were raised to SMALLEST
_LOWEST = -1e300
_LANE_NUMBERS = np.arange(float(WIDTH))


class GridTotals(NamedTuple):
    """Every cell's total."""

    cells: Floats  # (blocks × n_tau, 8) four mantissas, then four exponents
    best: Floats  # (blocks × 4,) each ρ's highest key
    offset: Floats  # (1,) the part that all cells share
    n_rho: int
    n_tau: int


def empty_totals(n_rho: int, n_tau: int) -> GridTotals:
    """All totals at 0."""
    cells = aligned(padded(n_rho) // WIDTH * n_tau, 2 * WIDTH)
    cells[:, :WIDTH] = 1.0
    return GridTotals(cells, np.ones(padded(n_rho)), np.zeros(1), n_rho, n_tau)


def totals(tally: GridTotals) -> Floats:
    """The totals as logs, in the order of the grid: by ρ, then by τ."""
    logs = tally.offset + np.log(tally.cells[:, :WIDTH]) + LOG_2 * tally.cells[:, WIDTH:]
    return np.asarray(logs.reshape(-1, tally.n_tau, WIDTH).transpose(0, 2, 1).ravel()[: tally.n_rho * tally.n_tau])


def _restore(tally: GridTotals, logs: Floats) -> None:
    """The reverse of `totals`."""
    tally.offset[0] = logs.max()
    powers = np.zeros(padded(tally.n_rho) * tally.n_tau)
    powers[: len(logs)] = (logs - logs.max()) / LOG_2 if logs.max() > -math.inf else 0.0
    fraction, whole = np.modf(powers.reshape(-1, WIDTH, tally.n_tau).transpose(0, 2, 1).reshape(-1, WIDTH))
    tally.cells[:, :WIDTH] = np.exp2(fraction)
    tally.cells[:, WIDTH:] = whole


@inlined
def _multiply(tally: GridTotals, block: int, sums: Floats) -> None:
    """Count one time for a block. Row j of `sums` holds the density's four numerators, then four denominators."""
    cells = tally.cells
    best = broadcast(-math.inf)
    for j in span(tally.n_tau):
        row = block * tally.n_tau + j
        product = load(cells, (row, 0)) * load(sums, (j, 0)) / load(sums, (j, WIDTH))
        fraction = mantissa(product)
        power = exponent(product) + load(cells, (row, WIDTH))
        store(cells, (row, 0), fraction)
        store(cells, (row, WIDTH), power)
        best = larger(power + fraction, best)
    store(tally.best, block * WIDTH, best)


@inlined
def _split_log(tally: GridTotals, row: int, lane: int, log_density: float) -> float:
    """Count the whole powers of 2 in a density that is too small for a float, and return the factor that is left."""
    powers = float(np.floor(log_density / LOG_2))
    tally.cells[row, WIDTH + lane] += powers
    return math.exp(LOG_2 * (log_density / LOG_2 - powers)) if powers > -math.inf else 1.0


@inlined
def _leading_cell(tally: GridTotals) -> tuple[int, float]:
    """The first cell whose total ties with the highest, and the highest total."""
    best = -math.inf
    for r in span(tally.n_rho):
        best = tally.best[r] if tally.best[r] > best else best
    if best == -math.inf or tally.offset[0] == -math.inf:
        return 0, -math.inf
    whole = float(np.floor(best))
    total = tally.offset[0] + (LOG_2 * (whole - 1) + math.log1p(best - whole))
    factor = (1 + (best - whole)) * math.exp(tie_threshold(total) - total)
    line = whole + (factor - 1) if factor >= 1 else whole + (2 * factor - 2)
    line = line if line < best else best
    r = j = 0
    while r < tally.n_rho - 1 and tally.best[r] < line:
        r += 1
    first = r // WIDTH * tally.n_tau
    lane = r % WIDTH
    while j < tally.n_tau - 1 and tally.cells[first + j, WIDTH + lane] + tally.cells[first + j, lane] < line:
        j += 1
    return r * tally.n_tau + j, total


@inlined
def _factors(tally: GridTotals, row: int) -> tuple[Vec4, Vec4]:
    """Four totals, minus the offset, each as factor × exp(log)."""
    return load(tally.cells, (row, 0)), load(tally.cells, (row, WIDTH)) * LOG_2


class Scalings(NamedTuple):
    """A grid of τ, cut into evenly spaced runs."""

    tau: Floats
    starts: Ints  # (runs + 1,)
    gaps: Floats  # (runs,)


class SoftmaxWorkspace(NamedTuple):
    """One forecast's experts present, in every caliper."""

    skill: Floats  # (K padded, R padded) the eₖ
    size: Ints  # (R padded + 1,) forecasts in each caliper
    log_density: Floats  # (K padded,) at the outcome, minus the best
    density: Floats  # (K padded,)
    sums: Floats  # (n_tau, 8) one block's numerators and denominators
    spare: Floats  # (8,)


@lru_cache(maxsize=32)
def scalings(tau: tuple[float, ...]) -> Scalings:
    """Find the runs of a sorted grid."""
    starts = [0]
    gaps = []
    j = 0
    while j < len(tau):
        first = j
        gap = 0.0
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


def _new_softmax(n_experts: int, n_rho: int, n_tau: int) -> SoftmaxWorkspace:
    """Scratch arrays for one forecast."""
    k = padded(n_experts)
    r = padded(n_rho)
    size = np.zeros(r + 1, np.int64)
    return SoftmaxWorkspace(
        aligned(k, r), size, np.zeros(k), np.zeros(k), aligned(n_tau, 2 * WIDTH), np.zeros(2 * WIDTH)
    )


@inlined
def _scaled(tau: float, skill: Vec4) -> Vec4:
    """τ × skill, where τ = 0 gives 0 even for -inf."""
    return skill * tau if tau > 0 else broadcast(0.0)


@inlined
def _powers(softmax: SoftmaxWorkspace, a: int, count: int, r: int, tau: float, gap: float) -> tuple[Vec4, Vec4]:
    """exp(τ e) for expert a, and the factor that moves it on to the next τ."""
    if a >= count:
        return broadcast(0.0), broadcast(0.0)
    skill = larger(load(softmax.skill, (a, r)), _LOWEST)
    first = exp(skill * tau)
    return first, first if gap == tau or gap == 0 else exp(skill * gap)


@inlined
def _sum_terms(softmax: SoftmaxWorkspace, count: int, r: int, grid: Scalings) -> None:
    sums = softmax.sums
    density = softmax.density
    for a in span(0, count, 4):
        pa = broadcast(density[a])
        pb = broadcast(density[a + 1])
        pc = broadcast(density[a + 2])
        pd = broadcast(density[a + 3])
        for run in span(len(grid.gaps)):
            tau = grid.tau[grid.starts[run]]
            gap = grid.gaps[run]
            va, fa = _powers(softmax, a, count, r, tau, gap)
            vb, fb = _powers(softmax, a + 1, count, r, tau, gap)
            vc, fc = _powers(softmax, a + 2, count, r, tau, gap)
            vd, fd = _powers(softmax, a + 3, count, r, tau, gap)
            for j in span(grid.starts[run], grid.starts[run + 1]):
                if a == 0:
                    above = va * pa
                    below = va
                else:
                    above = va * pa + load(sums, (j, 0))
                    below = va + load(sums, (j, WIDTH))
                store(sums, (j, 0), above + vb * pb + vc * pc + vd * pd)
                store(sums, (j, WIDTH), below + vb + (vc + vd))
                # Adding SMALLEST keeps subnormal numbers out, and comes free with the product.
                va = va * fa + SMALLEST
                vb = vb * fb + SMALLEST
                vc = vc * fc + SMALLEST
                vd = vd * fd + SMALLEST


@noinline
def _redo_in_logs(softmax: SoftmaxWorkspace, count: int, r: int, grid: Scalings, tally: GridTotals) -> None:
    """Compute again the numerators that are too small to trust: all their weight is on experts who missed by far."""
    for j in span(len(grid.tau)):
        if lowest(load(softmax.sums, (j, 0))) >= _RELIABLE:
            continue
        top = broadcast(-math.inf)
        total = broadcast(0.0)
        for a in span(count):
            top = larger(_scaled(grid.tau[j], load(softmax.skill, (a, r))) + softmax.log_density[a], top)
        for a in span(count):
            total += exp(_scaled(grid.tau[j], load(softmax.skill, (a, r))) + softmax.log_density[a] - top)
        store(softmax.spare, 0, top)
        store(softmax.spare, WIDTH, total)
        for lane in span(WIDTH):
            if softmax.sums[j, lane] < _RELIABLE:
                left = _split_log(tally, r // WIDTH * tally.n_tau + j, lane, softmax.spare[lane])
                softmax.sums[j, lane] = left * softmax.spare[WIDTH + lane]


@noinline
def _count_cells(softmax: SoftmaxWorkspace, count: int, grid: Scalings, tally: GridTotals) -> None:
    """Multiply every cell's total by the density that it gives the outcome."""
    extreme = False
    for a in span(0, count, WIDTH):
        store(softmax.density, a, exp(load(softmax.log_density, a)))
    for a in span(count):
        extreme |= softmax.density[a] < _RELIABLE
    for r in span(0, tally.n_rho, WIDTH):
        # Where no caliper grew, the last block's sums still hold.
        if r == 0 or extreme or softmax.size[r - WIDTH] != softmax.size[r + WIDTH - 1]:
            _sum_terms(softmax, count, r, grid)
            if extreme:
                _redo_in_logs(softmax, count, r, grid, tally)
        _multiply(tally, r // WIDTH, softmax.sums)


class _Workspace(NamedTuple):
    experts: Ints  # (K,) those present
    distance: Floats  # (H + spare,)
    bucket: Indices  # (H,)
    sums: Floats  # (R padded + 1, K padded) the skill in each bucket
    divisor: Floats  # (R padded,)
    blend: Floats  # (K,) log weights, summed over cells
    logs: Floats  # (n_tau, 4)


@noinline
def _fill_calipers(skill: Floats, start: int, stop: int, grid: Widths, size: Ints, work: _Workspace) -> None:
    """Drop each past forecast into its bucket once. Running sums over buckets then give every caliper."""
    sums = work.sums
    n_rho = len(grid.rho) - 1
    for r in span(len(size)):
        size[r] = 0
        for k in span(0, sums.shape[1], WIDTH):
            store(sums, (r, k), 0.0)
    find_buckets(grid, work.distance, start, stop, work.bucket)
    for i in span(start, stop):
        index = work.bucket[np.uint64(i)]
        size[index] += 1
        for k in span(0, sums.shape[1], WIDTH):
            store(sums, (index, k), load(sums, (index, k)) + load(skill, (i, k)))
    for r in span(1, len(size)):
        inside = r < n_rho  # the lanes past the grid repeat its widest caliper
        size[r] = size[r - 1] + (size[r] if inside else 0)
        for k in span(0, sums.shape[1], WIDTH):
            store(sums, (r, k), load(sums, (r - 1, k)) + (load(sums, (r, k)) if inside else broadcast(0.0)))


@inlined
def _compare_experts(work: _Workspace, count: int, natural: bool, softmax: SoftmaxWorkspace) -> None:
    """Each expert's skill minus the best: the sum over the caliper under natural scaling, and otherwise the mean."""
    for r in span(len(work.divisor)):
        work.divisor[r] = 1.0 if natural or softmax.size[r] == 0 else softmax.size[r]
    for a in span(count):
        k = np.uint64(work.experts[a])
        for r in span(len(work.divisor)):
            softmax.skill[a, r] = work.sums[r, k]
    for r in span(0, len(work.divisor), WIDTH):
        top = broadcast(-math.inf)
        share = 1.0 / load(work.divisor, r)
        for a in span(count):
            top = larger(load(softmax.skill, (a, r)), top)
        for a in span(count):
            store(softmax.skill, (a, r), if_below(-math.inf, top, (load(softmax.skill, (a, r)) - top) * share, 0.0))


@noinline
def _average_cells(
    softmax: SoftmaxWorkspace, count: int, grid: Scalings, tally: GridTotals, uniform: bool, work: _Workspace
) -> None:
    """`blend` gets log Σ exp(total) × weight over the cells, for each expert."""
    for a in span(count):
        work.blend[a] = -math.inf
    for r in span(0, tally.n_rho, WIDTH):
        beyond = if_below(load(_LANE_NUMBERS, 0) + r, tally.n_rho, 0.0, -math.inf)
        for j in span(tally.n_tau):
            below = broadcast(0.0)
            for a in span(count):
                below += exp(_scaled(grid.tau[j], load(softmax.skill, (a, r))))
            factor, log = (broadcast(1.0), broadcast(0.0)) if uniform else _factors(tally, r // WIDTH * tally.n_tau + j)
            store(softmax.sums, (j, 0), factor / below)
            store(work.logs, (j, 0), log + beyond)
        for a in span(count):
            skill = load(softmax.skill, (a, r))
            tops = broadcast(-math.inf)
            total = broadcast(0.0)
            for j in span(tally.n_tau):
                tops = larger(load(work.logs, (j, 0)) + _scaled(grid.tau[j], skill), tops)
            top = highest(tops)
            if top > work.blend[a] - 60:  # any less is lost in rounding
                for j in span(tally.n_tau):
                    term = exp(load(work.logs, (j, 0)) + _scaled(grid.tau[j], skill) - top)
                    total += term * load(softmax.sums, (j, 0))
                work.blend[a] = log_add(work.blend[a], top + math.log(summed(total)))


@kernel
def _sweep(
    steps: VisitOrder, vectors: ScaledVectors, skill: Floats, rho: Widths, tau: Scalings, natural: bool,
    softmax: SoftmaxWorkspace, work: _Workspace, tally: GridTotals, output: SearchOutput,
) -> None:  # fmt: skip
    for step in span(len(steps.forecast)):
        t = steps.forecast[step]
        output.leader[step + 1] = output.leader[step]
        output.total[step + 1] = output.total[step]
        count = active_experts(steps, t, work.experts)
        start = steps.window_start[t]
        stop = steps.n_history[t]
        if count == 0:
            continue
        measure(vectors, t, start, stop, work.distance)
        _fill_calipers(skill, start, stop, rho, softmax.size, work)
        _compare_experts(work, count, natural, softmax)
        if steps.weighs[step]:
            cell = output.leader[steps.known[step]]
            r = cell // tally.n_tau
            scaling = tau.tau[cell % tally.n_tau]
            if steps.average:
                _average_cells(softmax, count, tau, tally, output.total[step] == -math.inf, work)
            else:
                for a in span(count):
                    work.blend[a] = scaling * softmax.skill[a, r] if scaling > 0 else 0.0
            output.neighbours[t] = softmax.size[r]
            write_weights(work.blend, work.experts, count, output, t)
        if steps.counts[step]:
            tally.offset[0] += outcome(steps, t, work.experts, count, softmax.log_density)
            _count_cells(softmax, count, tau, tally)
            output.leader[step + 1], output.total[step + 1] = _leading_cell(tally)


def search_by_skill(
    steps: VisitOrder,
    vectors: ScaledVectors,
    skill: Floats,
    rho: Widths,
    tau: Scalings,
    natural: bool,
    tally: GridTotals,
    output: SearchOutput,
) -> None:
    """Take the steps. `skill` is (H, K padded), in the order of `past`."""
    if len(steps.earlier_totals):
        _restore(tally, steps.earlier_totals)
    n_experts = steps.present.shape[1]
    n_rho = padded(tally.n_rho)
    work = _Workspace(
        np.zeros(n_experts, np.int64),
        aligned(len(skill) + WIDTH),
        np.zeros(len(skill), np.uint32),
        aligned(n_rho + 1, skill.shape[1]),
        np.zeros(n_rho),
        np.zeros(n_experts),
        np.zeros((tally.n_tau, WIDTH)),
    )
    _sweep(steps, vectors, skill, rho, tau, natural, _new_softmax(n_experts, n_rho, tally.n_tau), work, tally, output)
