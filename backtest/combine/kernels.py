"""The compiled loop behind the weighted median."""

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import compiled

_TIE = 1e-12  # a sum of weights this close to one half is one half


@compiled()
def weighted_medians(values: Floats, order: Ints, rows: Ints, weights: Floats) -> Floats:
    """The medians (n, L) of `values[rows]` (T, K, L) under weights (n, K). `order` (T, L, K) sorts the values.

    Where the weights split exactly in half, the median is midway between the values on either side.
    """
    out = np.full((len(rows), values.shape[2]), np.nan)
    for i in range(len(rows)):
        row = rows[i]
        total = 0.0
        for k in range(weights.shape[1]):
            total += weights[i, k]
        for level in range(values.shape[2]):
            reached = 0.0
            lower = -1
            for place in range(weights.shape[1]):
                k = order[row, level, place]
                reached += weights[i, k]
                if reached >= total * (0.5 - _TIE):
                    lower = k if lower < 0 else lower
                    if reached > total * (0.5 + _TIE):
                        out[i, level] = (values[row, lower, level] + values[row, k, level]) / 2
                        break
    return out
