"""The Cholesky factorisation for kernels, written out because `np.linalg` adds 13 s to numba's compiling.

It has the form L D Lᵀ, which takes no square root. The factor holds L below its diagonal, and 1 / D on it.
"""

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.compiling import inlined


@inlined
def factorise(matrix: Floats, first: int, size: int, min_pivot: float) -> None:
    """Overwrite rows `first` to `size` of a lower triangle with the factor. The rows above must hold theirs.

    A pivot is raised to at least `min_pivot` times its diagonal entry. With NaN, none is raised.
    """
    for i in range(np.uint64(first), np.uint64(size)):  # unsigned, so that indexing needs no test for a negative
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry
        pivot = matrix[i, i]
        floor = min_pivot * matrix[i, i]
        for j in range(i):
            entry = matrix[i, j]
            matrix[i, j] = entry * matrix[j, j]
            pivot -= entry * matrix[i, j]
        matrix[i, i] = 1 / (floor if pivot < floor else pivot)


@inlined
def solve(factor: Floats, size: int, vector: Floats) -> None:
    """Overwrite the first `size` entries of a vector b with the x of L D Lᵀ x = b."""
    for i in range(size):
        entry = vector[i]
        for j in range(i):
            entry -= factor[i, j] * vector[j]
        vector[i] = entry
    for i in range(size):
        vector[i] *= factor[i, i]
    for back in range(size):
        row = np.uint64(size - 1 - back)
        entry = vector[row]
        for j in range(row):
            vector[j] -= factor[row, j] * entry
