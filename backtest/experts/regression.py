"""The conjugate Bayesian regression: a normal-inverse-gamma prior and a Student-t forecast."""

import numpy as np

from backtest.distributions import Distributions, student_t
from backtest.experts.design import Design, direct
from backtest.experts.protocol import Past

VAGUE = 1e-6  # the shape and the scale of the prior on the variance


def forecast(past: Past, lags: int, regressor_lags: int, intercept: bool, prior_sd: float) -> Distributions:
    """One regression for each horizon."""
    designs = (direct(past, horizon, lags, regressor_lags, intercept=intercept) for horizon in past.horizons)
    return student_t(*np.array([_predictive(design, prior_sd) for design in designs]).T)


def _predictive(design: Design, prior_sd: float) -> tuple[float, float, float]:
    """Degrees of freedom, location and scale, under β | σ² ~ N(0, σ² prior_sd² I)."""
    x, y, new = design.x, design.y, design.new
    precision = x.T @ x + np.eye(len(new)) / prior_sd**2
    beta, leverage = np.linalg.solve(precision, np.column_stack([x.T @ y, new])).T
    residual = y - x @ beta
    df = 2 * VAGUE + len(y)
    variance = (2 * VAGUE + residual @ residual + beta @ beta / prior_sd**2) / df
    return df, design.centre + design.scale * (new @ beta), design.scale * np.sqrt(variance * (1 + new @ leverage))
