"""The regression with stochastic volatility."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions
from backtest.experts.design import direct
from backtest.experts.draws import kept_sweeps, mixture, shocks
from backtest.experts.protocol import Past
from backtest.experts.samplers.volatility import sample


def forecast(
    past: Past, lags: int, regressor_lags: int, intercept: bool, prior_sd: float, draws: int, burn: int, components: int
) -> Distributions:
    """One regression for each horizon."""
    keep, means, sds = kept_sweeps(draws, burn, components), [], []
    for horizon in past.horizons:
        design = direct(past, horizon, lags, regressor_lags, intercept=intercept)
        rng = np.random.default_rng([past.seed, horizon])
        coefficients, volatility = sample(design.y, np.ascontiguousarray(design.x.T), prior_sd, keep, rng)
        means.append(design.centre + design.scale * (coefficients @ design.new))
        sds.append(design.scale * np.exp(later_log_variance(volatility, design.steps, rng) / 2))
    return mixture(np.array(means), np.array(sds))


def later_log_variance(volatility: Floats, steps: int, rng: np.random.Generator) -> Floats:
    """Draws (S,) of h some periods on, from draws (S, 4) of μ, φ, σ and h."""
    level, persistence, spread, h = volatility.T
    left = persistence**steps
    sd = spread * np.sqrt((1 - left**2) / (1 - persistence**2))
    return np.asarray(level + left * (h - level) + sd * shocks(rng, len(h)))
