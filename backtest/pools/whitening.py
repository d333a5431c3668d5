"""The rotations behind the Mahalanobis distance."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.pools.problem import Problem

_FLAT = 1e-10  # a direction with less than this share of the largest variance is left out
_NUDGE = 1 + 1e-10  # up to d + 1 points are all equally far apart, often by exactly a ρ: keep them outside it
_BATCH = 1024  # forecasts at a time, which bounds the temporary arrays


def whitening(problem: Problem, scale: Floats, weight: Floats) -> Floats:
    """For each forecast, diag(weight) R^(-1/2), where R is the correlation of its history's z and its own.

    `scale` (T, d) holds 1 / standard deviation. The symmetric root keeps each axis as near to its own variable as
    can be, so that a variable's weight keeps its meaning and the order of variables does not matter.
    """
    complete = np.asarray(np.isfinite(problem.z).all(axis=1))
    used = problem.past[complete[problem.past]]
    count = np.r_[0, np.cumsum(complete[problem.past])][problem.n_history]  # complete forecasts in each history
    n_times, d = problem.z.shape
    rotation = np.zeros((n_times, d, d))
    if not len(used) or not d:
        return rotation
    z = problem.z - problem.z[used[0]]
    means = np.cumsum(z[used], axis=0) / np.arange(1, len(used) + 1)[:, None]

    def added(rows: Floats, n: Floats) -> Floats:
        """What each row adds to the sums of products of the first n forecasts (Welford)."""
        step: Floats = (rows - means[np.maximum(n - 1, 0).astype(int)]) * np.sqrt(n / (n + 1))[:, None]
        return step[:, :, None] * step[:, None, :]

    products = np.zeros((len(used), d, d))
    for start in range(0, len(used), _BATCH):
        places = np.arange(start, min(start + _BATCH, len(used)))
        products[places] = added(z[used[places]], places.astype(float))
    np.cumsum(products, axis=0, out=products)
    measured = np.flatnonzero(complete & (count > 0))
    for start in range(0, len(measured), _BATCH):
        times = measured[start : start + _BATCH]
        covariance = (products[count[times] - 1] + added(z[times], count[times])) / count[times, None, None]
        correlation = np.nan_to_num(covariance * scale[times, :, None] * scale[times, None, :], posinf=0, neginf=0)
        variance, axes = np.linalg.eigh(correlation)
        stretch = _NUDGE / np.sqrt(np.where(variance > _FLAT * variance[:, -1:], variance, np.inf))
        rotation[times] = weight[:, None] * ((axes * stretch[:, None, :]) @ axes.transpose(0, 2, 1))
    return rotation
