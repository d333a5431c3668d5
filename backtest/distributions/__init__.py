"""Predictive distributions on arrays: make them, score them and mix them. SciPy is imported on first use."""

from backtest.distributions.build import (
    bins,
    categories,
    crossed,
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
from backtest.distributions.levels import HUB_LEVELS, RIVALS, quantile_rivals
from backtest.distributions.metrics import METRICS, Scorer
from backtest.distributions.mixture import Mixture
from backtest.distributions.resolution import infer_resolution, needs_resolution

__all__ = [
    "HUB_LEVELS",
    "METRICS",
    "RIVALS",
    "Distributions",
    "Kind",
    "Mixture",
    "Scorer",
    "bins",
    "categories",
    "crossed",
    "infer_resolution",
    "lognormal",
    "masses",
    "needs_resolution",
    "negative_binomial",
    "normal",
    "normal_mixture",
    "points",
    "poisson",
    "quantile_rivals",
    "quantiles",
    "samples",
    "student_t",
]
