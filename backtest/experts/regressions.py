"""The models of one target at a time: two benchmarks, and three regressions that forecast each horizon directly."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions, student_t
from backtest.experts.design import Design, age, direct, require_variation, usable
from backtest.experts.draws import kept_sweeps, later_log_variance, mixture
from backtest.experts.protocol import FitError, Past

VAGUE = 1e-6  # the shape and the scale of the conjugate regression's prior on the variance
# Chipman, George and McCulloch's prior for BART: 3 degrees of freedom, and 90% on a variance below a linear fit's.
_DF = 3.0
_CHI_SQUARE_DECILE = 0.5843743741551835


def historical_mean(past: Past) -> Distributions:
    """Every period is a new draw from one normal distribution. Jeffreys' prior gives a Student-t forecast."""
    y = past.y[usable(past, np.isfinite(past.y))]
    require_variation(y, past.targets[0])
    return student_t(len(y) - 1, np.full(len(past.horizons), y.mean()), y.std(ddof=1) * np.sqrt(1 + 1 / len(y)))


def random_walk(past: Past) -> Distributions:
    """The latest value, without drift. Normal steps and Jeffreys' prior give a Student-t forecast."""
    name = past.targets[0]
    y = past.y
    old = age(y, name)
    changes = np.diff(y, prepend=np.nan)
    changes = changes[usable(past, np.isfinite(changes))]
    require_variation(y[np.isfinite(y)], name)
    if not changes.any():
        raise FitError(f'"{name}" is constant between its gaps')
    return student_t(len(changes), y[-1 - old], np.sqrt(np.mean(changes**2) * (np.array(past.horizons) + old)))


def regression(past: Past, lags: int, regressor_lags: int, intercept: bool, prior_sd: float) -> Distributions:
    """The conjugate Bayesian regression: a normal-inverse-gamma prior and a Student-t forecast."""
    designs = (direct(past, horizon, lags, regressor_lags, intercept=intercept) for horizon in past.horizons)
    return student_t(*np.array([_predictive(design, prior_sd) for design in designs]).T)


def _predictive(design: Design, prior_sd: float) -> tuple[float, float, float]:
    """Degrees of freedom, location and scale, under β | σ² ~ N(0, σ² prior_sd² I)."""
    x = design.x
    y = design.y
    new = design.new
    precision = x.T @ x + np.eye(len(new)) / prior_sd**2
    beta, leverage = np.linalg.solve(precision, np.column_stack([x.T @ y, new])).T
    residual = y - x @ beta
    df = 2 * VAGUE + len(y)
    variance = (2 * VAGUE + residual @ residual + beta @ beta / prior_sd**2) / df
    return df, design.centre + design.scale * (new @ beta), design.scale * np.sqrt(variance * (1 + new @ leverage))


def sv_regression(
    past: Past, lags: int, regressor_lags: int, intercept: bool, prior_sd: float, draws: int, burn: int, components: int
) -> Distributions:
    """The regression with stochastic volatility."""
    from backtest.experts.volatility_gibbs import sample

    keep = kept_sweeps(draws, burn, components)
    means = []
    sds = []
    for horizon in past.horizons:
        design = direct(past, horizon, lags, regressor_lags, intercept=intercept)
        rng = np.random.default_rng([past.seed, horizon])
        coefficients, volatility = sample(design.y, np.ascontiguousarray(design.x.T), prior_sd, keep, rng)
        means.append(design.centre + design.scale * (coefficients @ design.new))
        sds.append(design.scale * np.exp(later_log_variance(volatility, design.steps, rng) / 2))
    return mixture(np.array(means), np.array(sds))


def bart(
    past: Past, lags: int, regressor_lags: int, trees: int, draws: int, burn: int, components: int
) -> Distributions:
    """Bayesian additive regression trees. A draw's density is normal, around its forest and with its error variance."""
    means = []
    sds = []
    for horizon in past.horizons:
        # A tree can use a column that others span, such as one more dummy.
        design = direct(past, horizon, lags, regressor_lags, intercept=True, linear=False)
        mean, variance = _sample_forest(design, trees, draws, burn, components, (past.seed + horizon) % 2**31)
        means.append(design.centre + design.scale * mean)
        sds.append(design.scale * np.sqrt(variance))
    return mixture(np.array(means), np.array(sds))


def _sample_forest(
    design: Design, trees: int, draws: int, burn: int, components: int, seed: int
) -> tuple[Floats, Floats]:
    from stochtree import BARTModel

    if design.x.shape[1] == 1:
        raise FitError("every regressor is constant over the sample")
    coefficients, _, rank, _ = np.linalg.lstsq(design.x, design.y)
    residual = design.y - design.x @ coefficients
    spare = len(design.y) - rank
    linear = max(float(residual @ residual / spare), 1e-8) if spare > 2 else 1.0
    count = min(draws, components)
    model = BARTModel()
    model.sample(
        X_train=design.x[:, 1:],
        y_train=design.y,
        X_test=design.new[None, 1:],
        num_gfr=0,
        num_burnin=burn,
        num_mcmc=count,
        general_params={
            "random_seed": seed,
            "num_threads": 1,  # workers already fill the cores, and stochtree is far slower on more
            "keep_every": draws // count,
            "standardize": False,
            "sigma2_init": linear,
            "sigma2_global_shape": _DF / 2,
            "sigma2_global_scale": linear * _CHI_SQUARE_DECILE / 2,
        },
        mean_forest_params={
            "num_trees": trees,
            "sample_sigma2_leaf": False,
            # Two prior standard deviations of the forest reach the ends of the outcomes' range.
            "sigma2_leaf_init": float(np.ptp(design.y) / 4) ** 2 / trees,
        },
    )
    return np.ravel(model.y_hat_test), np.ravel(model.global_var_samples)
