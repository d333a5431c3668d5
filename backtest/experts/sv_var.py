"""The vector autoregression with stochastic volatility, in triangular form."""

import numpy as np

from backtest.distributions import Distributions
from backtest.experts.design import standardised, system
from backtest.experts.draws import kept_sweeps
from backtest.experts.iterate import in_units, steps_needed
from backtest.experts.protocol import Past
from backtest.experts.samplers.volatility import sample
from backtest.experts.sv_regression import later_log_variance


def forecast(past: Past, lags: int, prior_sd: float, draws: int, burn: int, components: int) -> Distributions:
    """Each series is regressed on the lags of all and on the same period's earlier series.

    The errors are then independent, so each equation is a regression with a volatility of its own.
    """
    rows, centre, scale = standardised(system(past, lags))
    keep, steps = kept_sweeps(draws, burn, components), steps_needed(past, rows)
    k, m = rows.x.shape[1], len(past.names)
    lagged, triangle = np.zeros((len(keep), k, m)), np.tile(np.eye(m), (len(keep), 1, 1))
    log_variance = np.zeros((len(keep), steps, m))
    # One step ahead, no equation after the last target's reaches a forecast.
    for j in range(m if steps > 1 else 1 + max(map(past.names.index, past.targets))):
        rng = np.random.default_rng([past.seed, j])
        columns = np.ascontiguousarray(np.hstack([rows.x, rows.y[:, :j]]).T)
        coefficients, volatility = sample(rows.y[:, j].copy(), columns, prior_sd, keep, rng)
        lagged[:, :, j], triangle[:, j, :j] = coefficients[:, :k], -coefficients[:, k:]
        for step in range(steps):
            volatility[:, 3] = later_log_variance(volatility, 1 if step else 1 + rows.idle, rng)
            log_variance[:, step, j] = volatility[:, 3]
    impact = np.linalg.inv(triangle)[:, None]
    root = impact * np.exp(log_variance / 2)[:, :, None]
    return in_units(past, rows, lagged[:, None] @ impact.mT, root @ root.mT, centre, scale)
