"""The totals of a (ρ, τ) grid, kept as products of densities so that scoring a cell takes no log.

A total is offset + log(mantissa × 2^exponent). Its key, exponent + mantissa, rises with it, so keys find the leader.
Cells lie in blocks of four ρ: row `block × n_tau + j` holds the jth τ of that block's four calipers.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.compiling import aligned
from backtest.pools.kernels.lanes import WIDTH, Lanes, exponent, larger, load, mantissa, padded, spread, store
from backtest.pools.kernels.parts import inlined
from backtest.pools.kernels.steps import tie_line

LOG_2 = math.log(2)


class Tally(NamedTuple):
    """Every cell's total."""

    cells: Floats  # (blocks × n_tau, 8) four mantissas, then four exponents
    best: Floats  # (blocks × 4,) each ρ's highest key
    offset: Floats  # (1,) the part that all cells share
    n_rho: int
    n_tau: int


def new_tally(n_rho: int, n_tau: int) -> Tally:
    """All totals at 0."""
    cells = aligned(padded(n_rho) // WIDTH * n_tau, 2 * WIDTH)
    cells[:, :WIDTH] = 1.0
    return Tally(cells, np.ones(padded(n_rho)), np.zeros(1), n_rho, n_tau)


def totals(tally: Tally) -> Floats:
    """The totals as logs, in the order of the grid: by ρ, then by τ."""
    logs = tally.offset + np.log(tally.cells[:, :WIDTH]) + LOG_2 * tally.cells[:, WIDTH:]
    return np.asarray(logs.reshape(-1, tally.n_tau, WIDTH).transpose(0, 2, 1).ravel()[: tally.n_rho * tally.n_tau])


@inlined
def multiply(tally: Tally, block: int, sums: Floats) -> None:
    """Count one time for a block. Row j of `sums` holds the density's four numerators, then four denominators."""
    cells, best = tally.cells, spread(-math.inf)
    for j in range(tally.n_tau):
        row = block * tally.n_tau + j
        product = load(cells, (row, 0)) * load(sums, (j, 0)) / load(sums, (j, WIDTH))
        fraction, power = mantissa(product), exponent(product) + load(cells, (row, WIDTH))
        store(cells, (row, 0), fraction)
        store(cells, (row, WIDTH), power)
        best = larger(power + fraction, best)
    store(tally.best, block * WIDTH, best)


@inlined
def split_log(tally: Tally, row: int, lane: int, log_density: float) -> float:
    """Count the whole powers of 2 in a density that is too small for a float, and return the factor that is left."""
    powers = float(np.floor(log_density / LOG_2))
    tally.cells[row, WIDTH + lane] += powers
    return math.exp(LOG_2 * (log_density / LOG_2 - powers)) if powers > -math.inf else 1.0


@inlined
def leading_cell(tally: Tally) -> tuple[int, float]:
    """The first cell whose total ties with the highest, and the highest total."""
    best = -math.inf
    for r in range(tally.n_rho):
        best = tally.best[r] if tally.best[r] > best else best
    if best == -math.inf or tally.offset[0] == -math.inf:
        return 0, -math.inf
    whole = float(np.floor(best))
    total = tally.offset[0] + (LOG_2 * (whole - 1) + math.log1p(best - whole))
    factor = (1 + (best - whole)) * math.exp(tie_line(total) - total)
    line = whole + (factor - 1) if factor >= 1 else whole + (2 * factor - 2)
    line = line if line < best else best
    r = j = 0
    while r < tally.n_rho - 1 and tally.best[r] < line:
        r += 1
    first, lane = r // WIDTH * tally.n_tau, r % WIDTH
    while j < tally.n_tau - 1 and tally.cells[first + j, WIDTH + lane] + tally.cells[first + j, lane] < line:
        j += 1
    return r * tally.n_tau + j, total


@inlined
def factors(tally: Tally, row: int) -> tuple[Lanes, Lanes]:
    """Four totals, less the offset, each as factor × exp(log)."""
    return load(tally.cells, (row, 0)), load(tally.cells, (row, WIDTH)) * LOG_2
