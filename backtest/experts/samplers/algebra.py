"""Small dense linear algebra, written out because np.linalg is slow to compile."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from backtest.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use. Sums may be reordered, so that they vectorise; NaN keeps its meaning."""
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
    dispatcher: Any = compiled(function)
    with suppress(RuntimeError):  # no folder can be written to, so each process compiles for itself
        dispatcher.enable_caching()
    return cast(Function, dispatcher)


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
