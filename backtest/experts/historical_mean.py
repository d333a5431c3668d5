"""The historical mean: every period is a new draw from one normal distribution."""

import numpy as np

from backtest.distributions import Distributions, student_t
from backtest.experts.design import require_variation, usable
from backtest.experts.protocol import Past


def forecast(past: Past) -> Distributions:
    """Student-t, from Jeffreys' prior; the same at every horizon."""
    y = past.y[usable(past, np.isfinite(past.y))]
    require_variation(y, past.targets[0])
    return student_t(len(y) - 1, np.full(len(past.horizons), y.mean()), y.std(ddof=1) * np.sqrt(1 + 1 / len(y)))
