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
    poisson,
    quantiles,
    samples,
    student_t,
)
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import Kind
from backtest.distributions.metrics import METRICS
from backtest.distributions.resolution import infer_resolution

__all__ = [
    "METRICS",
    "Distributions",
    "Kind",
    "bins",
    "categories",
    "crossed",
    "infer_resolution",
    "lognormal",
    "masses",
    "negative_binomial",
    "normal",
    "normal_mixture",
    "poisson",
    "quantiles",
    "samples",
    "student_t",
]
