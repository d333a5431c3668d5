"""Infer the step to which outcomes are reported."""

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import POINT_MASSES, Kind

_MAX_DECIMALS = 6


def infer_resolution(outcomes: ArrayLike) -> float:
    """The largest of 1, 0.1, ... 0.000001 that divides every outcome; NaN if none does, or there is no outcome.

    Give it the earliest outcomes only, so that later ones cannot change how earlier forecasts were scored.

    >>> infer_resolution([3.69, 5.7, 4.0]), infer_resolution([120, 0, 40]), infer_resolution([2**0.5])
    (0.01, 1.0, nan)
    """
    known = np.asarray(outcomes, dtype=np.float64).ravel()
    known = known[np.isfinite(known)]
    if not len(known):
        return np.nan
    noise = min(1e-12, 1e-6 * abs(known).max())  # outcomes in very small units are not all zero
    for decimals in range(_MAX_DECIMALS + 1):
        steps = known * 10.0**decimals
        # The slack is for arithmetic on reported values, such as 0.1 + 0.2 or a difference of two levels.
        if np.all(abs(steps - np.rint(steps)) <= np.minimum(1e-11 * abs(steps), 1e-4) + noise * 10.0**decimals):
            return float(f"1e-{decimals}")
    return np.nan


def needs_resolution(distributions: Distributions) -> Bools:
    """For each target along the first axis, whether any of its forecasts can put probability on a single number."""
    kind = distributions.kind.reshape(len(distributions), -1)
    return np.asarray((np.isin(kind, POINT_MASSES) & (kind != Kind.CATEGORIES)).any(axis=1))
