"""The vector autoregression with time-varying parameters and stochastic volatility (Primiceri, 2005)."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions
from backtest.experts.design import standardised, system
from backtest.experts.draws import kept_sweeps, shocks
from backtest.experts.iterate import in_units, steps_needed
from backtest.experts.protocol import FitError, Past
from backtest.experts.samplers.tvp_var_gibbs import Ends, Walk, sample

# Primiceri's k_S and k_W. His state is the log sd, so variances of our log variance are four times his.
_SLOPE_DRIFT, _VOLATILITY_DRIFT = 0.1, 0.01
_FIRST_VOLATILITY_STEP = 0.05  # the chain leaves a large value quickly and a tiny one slowly


def forecast(
    past: Past, lags: int, training: int, drift: float, draws: int, burn: int, components: int
) -> Distributions:
    """The first `training` rows set the prior and the others are fitted. Every walk goes on into the future."""
    rows, centre, scale = standardised(system(past, lags))
    walks = prior(rows.y[:training], rows.x[:training], drift)
    ends = sample(rows.y[training:], rows.x[training:], walks, kept_sweeps(draws, burn, components), past.rng)
    m, steps = len(past.names), steps_needed(past, rows)
    coefficients, *slopes, log_variance = (_go_on(end, rows.idle, steps, past.rng) for end in ends)
    triangle = np.tile(np.eye(m), (len(coefficients), steps, 1, 1))
    for j, slope in enumerate(slopes, 1):
        triangle[:, :, j, :j] = -slope
    root = np.linalg.inv(triangle) * np.exp(log_variance / 2)[:, :, None]
    return in_units(past, rows, coefficients.reshape(len(root), steps, m, -1).mT, root @ root.mT, centre, scale)


def prior(y: Floats, x: Floats, drift: float) -> list[Walk]:
    """Centred on least squares over the training rows, with four times its variance."""
    (n, m), both = y.shape, np.hstack([x, y])
    if np.linalg.matrix_rank(both, rtol=1e-7) < both.shape[1]:
        raise FitError(f"a series is constant or collinear over the {n} training periods; raise training")
    inverse = np.linalg.inv(x.T @ x)
    estimate = inverse @ x.T @ y
    residual = y - x @ estimate
    covariance = residual.T @ residual / n
    walks = [_walk(estimate.T.ravel(), np.kron(covariance, inverse), drift, max(n, estimate.size + 2))]
    own = np.diag(np.linalg.cholesky(covariance)) ** 2
    for j in range(1, m):
        earlier = np.linalg.inv(covariance[:j, :j])
        walks.append(_walk(earlier @ covariance[:j, j], earlier * own[j] / n, _SLOPE_DRIFT, j + 1))
    four = 4 * np.eye(m)
    return [
        *walks,
        Walk(np.log(own), four, _VOLATILITY_DRIFT**2 * (m + 1) * four, m + 1.0, _FIRST_VOLATILITY_STEP * np.eye(m)),
    ]


def _walk(mean: Floats, variance: Floats, drift: float, df: int) -> Walk:
    variance = (variance + variance.T) / 2
    return Walk(mean, 4 * variance, drift**2 * df * variance, float(df), drift**2 * variance)


def _go_on(ends: Ends, idle: int, steps: int, rng: np.random.Generator) -> Floats:
    """A walk's next states (S, steps, K), after `idle` periods that no row covers."""
    count, size = ends.state.shape
    if not np.isfinite(ends.step).all():
        raise FitError("its posterior draws are not finite; the series may follow a rule without error")
    moves = shocks(rng, count, steps, size) @ np.linalg.cholesky(ends.step).mT
    moves[:, 0] *= np.sqrt(1 + idle)
    return np.asarray(ends.state[:, None] + np.cumsum(moves, axis=1))
