"""The random walk without drift: the latest value, with a spread from past changes."""

import numpy as np

from backtest.distributions import Distributions, student_t
from backtest.experts.design import age, require_variation, usable
from backtest.experts.protocol import FitError, Past


def forecast(past: Past) -> Distributions:
    """Student-t, from normal steps and Jeffreys' prior on their variance."""
    name, y = past.targets[0], past.y
    old, changes = age(y, name), np.diff(y, prepend=np.nan)
    changes = changes[usable(past, np.isfinite(changes))]
    require_variation(y[np.isfinite(y)], name)
    if not changes.any():
        raise FitError(f'"{name}" is constant between its gaps')
    return student_t(len(changes), y[-1 - old], np.sqrt(np.mean(changes**2) * (np.array(past.horizons) + old)))
