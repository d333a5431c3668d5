"""Bayesian additive regression trees, through stochtree."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions
from backtest.experts.design import Design, direct
from backtest.experts.draws import mixture
from backtest.experts.protocol import FitError, Past

# Chipman, George and McCulloch's prior: 3 degrees of freedom, and 90% on a variance below a linear fit's.
_DF, _CHI_SQUARE_DECILE = 3.0, 0.5843743741551835


def forecast(
    past: Past, lags: int, regressor_lags: int, trees: int, draws: int, burn: int, components: int
) -> Distributions:
    """One forest for each horizon. A draw's density is normal, around its forest and with its error variance."""
    means, sds = [], []
    for horizon in past.horizons:
        # A tree can use a column that others span, such as one more dummy.
        design = direct(past, horizon, lags, regressor_lags, intercept=True, linear=False)
        mean, variance = _sample(design, trees, draws, burn, components, (past.seed + horizon) % 2**31)
        means.append(design.centre + design.scale * mean)
        sds.append(design.scale * np.sqrt(variance))
    return mixture(np.array(means), np.array(sds))


def _sample(design: Design, trees: int, draws: int, burn: int, components: int, seed: int) -> tuple[Floats, Floats]:
    from stochtree import BARTModel

    if design.x.shape[1] == 1:
        raise FitError("every regressor is constant over the sample")
    coefficients, _, rank, _ = np.linalg.lstsq(design.x, design.y)
    residual, spare = design.y - design.x @ coefficients, len(design.y) - rank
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
