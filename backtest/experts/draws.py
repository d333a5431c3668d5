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
