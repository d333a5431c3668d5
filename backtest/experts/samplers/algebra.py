"""Small dense linear algebra, written out because np.linalg is slow to compile."""

import math

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.compiling import compiled

kernel = compiled(fastmath={"reassoc", "contract"})  # sums may be reordered, so they vectorise; NaN keeps its meaning


@kernel
def cholesky(matrix: Floats) -> Floats:
    """The lower root, from the lower triangle. It holds NaN if the matrix is not positive definite."""
    size = len(matrix)
    root = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]
    return root


@kernel
def draw_normal(precision: Floats, shift: Floats, rng: np.random.Generator) -> Floats:
    """A draw from N(precision⁻¹ shift, precision⁻¹)."""
    root, size = cholesky(precision), len(shift)
    out = np.empty(size)
    for i in range(size):
        rest = shift[i]
        for j in range(i):
            rest -= root[i, j] * out[j]
        out[i] = rest / root[i, i]
    for i in range(size - 1, -1, -1):
        rest = out[i] + rng.standard_normal()
        for j in range(i + 1, size):
            rest -= root[j, i] * out[j]
        out[i] = rest / root[i, i]
    return out


@kernel
def draw_inverse_wishart(scatter: Floats, df: float, rng: np.random.Generator) -> Floats:
    """With scatter = L L' and Bartlett's triangle B, the draw is F F', where F B' = L."""
    size, factor = len(scatter), cholesky(scatter)
    for j in range(size):
        for k in range(j):
            entry = rng.standard_normal()
            for i in range(size):
                factor[i, j] -= entry * factor[i, k]
        diagonal = math.sqrt(2 * rng.standard_gamma((df - j) / 2))
        for i in range(size):
            factor[i, j] /= diagonal
    out = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            for k in range(size):
                out[i, j] += factor[i, k] * factor[j, k]
    return out
