"""Small seeded sets of forecasts (T, K) of each kind, with gaps, outcomes and weights."""

import numpy as np
from scipy import stats

from backtest import distributions as d

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def make(kind, n_times=6, n_experts=4, seed=0):
    """Forecasts and outcomes. The second expert is absent at the third time."""
    rng, shape = np.random.default_rng(seed), (n_times, n_experts)
    centre = rng.uniform(15, 25, n_times)
    loc, sd = centre[:, None] + rng.normal(np.linspace(-2, 2, n_experts), 2, shape), rng.uniform(1, 3, shape)
    outcome = centre + rng.normal(0, 2, n_times)
    if kind == "categories":
        shares = rng.dirichlet(np.ones(3), shape)
        forecasts = d.categories(np.full(shape, 3), np.broadcast_to(np.arange(3), shares.shape), shares)
        outcome = rng.integers(3, size=n_times).astype(float)
    elif kind == "quantiles":
        values = loc[..., None] + sd[..., None] * stats.gamma(4, -2, 0.5).ppf(LEVELS)
        forecasts = d.quantiles(np.full(shape, len(LEVELS)), np.broadcast_to(LEVELS, values.shape), values, lower=0)
    elif kind == "samples":
        forecasts = d.samples(np.full(shape, 30), rng.normal(loc[..., None], sd[..., None], (*shape, 30)))
    elif kind == "mixed":
        forecasts = d.Distributions.concatenate([d.points(loc[:, :2]), d.lognormal(np.log(loc[:, 2:]), 0.3)], axis=1)
    else:
        forecasts = d.points(loc) if kind == "points" else d.normal(loc, sd)
    present = np.ones(shape, bool)
    present[2, 1] = False
    return forecasts.where(present), outcome


def some_weights(forecasts, seed=1):
    weights = np.random.default_rng(seed).dirichlet(np.ones(forecasts.shape[1]), len(forecasts)) * forecasts.given
    return weights / weights.sum(axis=1, keepdims=True)
