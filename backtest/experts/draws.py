"""Chooses the sweeps of a sampler that are kept, and turns their conditional densities into a forecast."""

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.distributions import Distributions, normal_mixture
from backtest.experts.protocol import FitError


def kept_sweeps(draws: int, burn: int, components: int) -> Ints:
    """Evenly spaced sweeps after the burn-in, ending with the last."""
    count = min(draws, components)
    return burn + np.arange(1, count + 1) * draws // count - 1


def shocks(rng: np.random.Generator, count: int, *shape: int) -> Floats:
    """Standard normals (count, ...), one from each of `count` equally likely strata, so that the tails are covered."""
    from scipy.special import ndtri

    strata = rng.random((count, *shape)).argsort(axis=0)
    return np.asarray(ndtri((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / count))


def mixture(means: Floats, sds: Floats) -> Distributions:
    """The average of the draws' normal densities, which lie along the last axis."""
    if not (np.isfinite(means).all() and np.isfinite(sds).all() and (sds > 0).all()):
        raise FitError("its posterior draws are not finite; the series may explode, or follow a rule without error")
    return normal_mixture(means, sds)


def later_log_variance(volatility: Floats, steps: int, rng: np.random.Generator) -> Floats:
    """Draws (S,) of h some periods on, from draws (S, 4) of μ, φ, σ and h."""
    level, persistence, spread, h = volatility.T
    left = persistence**steps
    sd = spread * np.sqrt((1 - left**2) / (1 - persistence**2))
    return np.asarray(level + left * (h - level) + sd * shocks(rng, len(h)))
