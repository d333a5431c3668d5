"""Sums and weights of numbers that are held as their logarithms.

SciPy's versions take two to six times as long on the small arrays of a grid search, and its softmax is NaN for a row
that is -inf throughout.
"""

import numpy as np

from backtest.core.arrays import Floats


def log_sum(logs: Floats) -> Floats:
    """log Σ exp along the last axis."""
    top = logs.max(axis=-1, keepdims=True, initial=-np.inf)
    top[np.isinf(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.asarray(top[..., 0] + np.log(np.exp(logs - top).sum(axis=-1)))


def log_softmax(skill: Floats, tau: Floats | None = None) -> Floats:
    """Log weights in proportion to exp(skill) along the last axis. They are equal where every skill is -inf.

    With `tau`, each row of `skill` (R, K) is multiplied by each τ, which gives (R × τ, K). τ = 0 gives equal weights.
    """
    top = skill.max(axis=-1, keepdims=True)
    gap = np.subtract(skill, top, out=np.zeros(skill.shape), where=top > -np.inf)
    if tau is not None:
        scaled = np.zeros((len(gap), len(tau), gap.shape[1]))
        gap = np.multiply(gap[:, None], tau[:, None], out=scaled, where=tau[:, None] > 0).reshape(-1, gap.shape[1])
    return np.asarray(gap - np.log(np.exp(gap).sum(axis=-1, keepdims=True)))
