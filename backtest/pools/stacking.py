"""Finds how much of each proposed change to a forecast has paid off, by a small regression on all series' history."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.pools.sums import Sums

HALF_LIFE = 128.0
_SWEEPS = 20


def normal_equations(sums: Sums, features: Floats, curvature: Floats, pull: Floats) -> Floats:
    """A piece's terms (slots, F × (F + 1)) of the regression on the updates' features (m, F, L)."""
    from backtest.core.compiling import plain
    from backtest.pools.kernels.sums import add_normal_equations

    size = features.shape[1]
    totals = np.zeros((sums.n_slots, size, size + 1))
    weight = sums.weight(HALF_LIFE)
    add_normal_equations(sums.updates.slot, weight, plain(features), plain(curvature), plain(pull), totals)
    return totals.reshape(sums.n_slots, -1)


def solved(sums: Sums, terms: Floats, ridge: float, prior: Floats, bounds: tuple[Floats, Floats] | None) -> Floats:
    """The coefficients (slots, F) after a Newton step from `prior`, where the terms were taken.

    The `ridge` pulls them back towards it, and counts for more where outcomes depend on each other.
    """
    size = len(prior)
    totals = sums.discounted(terms, HALF_LIFE).reshape(-1, size, size + 1)
    matrix = totals[..., :size] + ridge * sums.dependence[:, None, None] * np.eye(size)
    if bounds is None:
        return prior + np.linalg.solve(matrix, totals[..., size:])[..., 0]
    lowest, highest = (np.broadcast_to(bound - prior, (len(totals), size)) for bound in bounds)
    step = np.zeros((len(totals), size))
    for j in list(range(size)) * _SWEEPS:
        slope = totals[:, j, size] - np.einsum("sf,sf->s", matrix[:, j], step)
        step[:, j] = (step[:, j] + slope / matrix[:, j, j]).clip(lowest[:, j], highest[:, j])
    return prior + step
