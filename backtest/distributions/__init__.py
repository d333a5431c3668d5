"""Predictive distributions on arrays: make them, score them and mix them. SciPy is imported on first use."""

from backtest.distributions.build import (
    bins,
    categories,
    has_crossing,
    lognormal,
    masses,
    negative_binomial,
    normal,
    normal_mixture,
    points,
    poisson,
    quantiles,
    samples,
    student_t,
)
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import Kind
from backtest.distributions.levels import HUB_LEVELS, RIVALS
from backtest.distributions.log_score import infer_resolution, needs_resolution
from backtest.distributions.mixture import Mixture

__all__ = [
    "HUB_LEVELS",
    "RIVALS",
    "Distributions",
    "Kind",
    "Mixture",
    "bins",
    "categories",
    "has_crossing",
    "infer_resolution",
    "lognormal",
    "masses",
    "needs_resolution",
    "negative_binomial",
    "normal",
    "normal_mixture",
    "points",
    "poisson",
    "quantiles",
    "samples",
    "student_t",
]
