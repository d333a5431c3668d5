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


def log_softmax(skill: Floats) -> Floats:
    """Log weights in proportion to exp(skill) along the last axis. They are equal where every skill is -inf."""
    top = skill.max(axis=-1, keepdims=True)
    gap = np.subtract(skill, top, out=np.zeros(skill.shape), where=top > -np.inf)
    return np.asarray(gap - np.log(np.exp(gap).sum(axis=-1, keepdims=True)))
