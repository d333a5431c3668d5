"""The normal mixture that stands in for log χ²(1), which makes a volatility model linear and Gaussian."""

import math

import numpy as np

from backtest.core.arrays import Floats
from backtest.experts.samplers.algebra import kernel

# Omori, Chib, Shephard and Nakajima (2007), table 1.
WEIGHT = np.array([0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115])
MEAN = np.array([1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65])
VARIANCE = np.array([0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342])

OFFSET = 1e-8  # added to a squared residual before its log, in units of the series' variance
_LOW, _HIGH, _STEP = -30.0, 30.0, 0.02  # beyond these ends, the widest component has all the probability


def _tabulate() -> Floats:
    at = np.arange(_LOW, _HIGH + 2 * _STEP, _STEP)[:, None]
    total = np.cumsum(WEIGHT / np.sqrt(VARIANCE) * np.exp(-((at - MEAN) ** 2) / (2 * VARIANCE)), axis=1)
    return np.asarray(total / total[:, -1:])


# Interpolating the components' cumulative probabilities saves ten calls of exp a period, for an error below 1e-4.
_CUMULATIVE = _tabulate()


@kernel
def linearise(residual: Floats, log_variance: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw each period's component. Given them, `observed` is the log variance plus N(0, `noise`)."""
    observed, noise = np.empty(len(residual)), np.empty(len(residual))
    for t in range(len(residual)):
        square = math.log(residual[t] ** 2 + OFFSET)
        excess = square - log_variance[t]
        place = (min(excess, _HIGH) - _LOW) / _STEP if excess > _LOW else 0.0  # NaN goes to the first row too
        row, uniform, component = int(place), rng.random(), 0
        for j in range(len(WEIGHT) - 1):
            below = _CUMULATIVE[row, j]
            component += uniform > below + (place - row) * (_CUMULATIVE[row + 1, j] - below)
        observed[t], noise[t] = square - MEAN[component], VARIANCE[component]
    return observed, noise
