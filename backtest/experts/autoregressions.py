"""The vector autoregressions, which are fitted once for all their series and carried forward to each horizon."""

from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions, student_t
from backtest.experts.design import System, standardised, system
from backtest.experts.draws import kept_sweeps, later_log_variance, mixture, shocks
from backtest.experts.protocol import FitError, Past

_WORK = 1 << 20  # numbers in the state covariances of the draws that are carried together


@dataclass(frozen=True)
class Posterior:
    """Σ ~ inverse Wishart(scatter, df), and B | Σ ~ matrix normal(mean, root root', Σ)."""

    mean: Floats  # (k, m)
    root: Floats  # (k, k)
    scatter: Floats  # (m, m)
    df: int


def bvar(
    past: Past, lags: int, tightness: float, lag_decay: float, own_lag_mean: float, intercept_sd: float, components: int
) -> Distributions:
    """The Bayesian VAR with a conjugate Minnesota prior.

    Its forecast is exactly Student-t one period after complete data, and further on a mixture over posterior draws.
    """
    rows = system(past, lags)
    m = len(past.names)
    variances = np.array([_own_variance(rows, at, name) for at, name in enumerate(past.names)])
    decay = np.arange(1.0, lags + 1)[:, None] ** lag_decay
    prior_sd = np.append(intercept_sd, tightness / (decay * np.sqrt(variances)))
    prior_mean = np.zeros((len(prior_sd), m))
    prior_mean[1 : 1 + m] = own_lag_mean * np.eye(m)
    posterior = _posterior(rows, prior_mean, prior_sd, variances)

    parts = []
    exact = past.horizons[0] == 1 and not len(rows.edge)
    if exact:
        new = np.append(1.0, rows.state)
        df = posterior.df - m + 1
        scale = np.sqrt((1 + np.sum((new @ posterior.root) ** 2)) * np.diag(posterior.scatter) / df)
        wanted = [past.names.index(name) for name in past.targets]
        parts.append(student_t(df, (new @ posterior.mean)[wanted, None], scale[wanted, None]))
    if len(past.horizons) > exact:
        coefficients, covariance = _draw(posterior, components, past.rng)
        means, sds = iterate(past, rows, coefficients[:, None], covariance[:, None])
        parts.append(mixture(means[:, int(exact) :], sds[:, int(exact) :]))
    return parts[0] if len(parts) == 1 else Distributions.concatenate(parts, axis=1)


def _own_variance(rows: System, at: int, name: str) -> float:
    """The residual variance of one series on its own lags, which sets the prior's units."""
    y = rows.y[:, at]
    x = rows.x[:, 1 + at :: rows.y.shape[1]]
    y = y - y.mean()
    x = x - x.mean(axis=0)
    spare = len(y) - x.shape[1] - 1
    if spare < 1:
        raise FitError(f"{len(y)} usable periods are too few for {x.shape[1]} lags")
    residual = y - x @ np.linalg.lstsq(x, y)[0]
    if residual @ residual <= 1e-20 * (y @ y):
        raise FitError(f'"{name}" follows from its own lags without error, as a trend does; take it out of variables')
    return float(residual @ residual / spare)


def _posterior(rows: System, prior_mean: Floats, prior_sd: Floats, variances: Floats) -> Posterior:
    # The prior enters as k more rows. QR keeps the accuracy that X'X would lose on series in levels.
    x = np.vstack([rows.x, np.diag(1 / prior_sd)])
    y = np.vstack([rows.y, prior_mean / prior_sd[:, None]])
    k, m = prior_mean.shape
    r = np.asarray(np.linalg.qr(np.hstack([x, y]), mode="r"))
    root = np.asarray(np.linalg.inv(r[:k, :k]), dtype=np.float64)
    return Posterior(root @ r[:k, k:], root, np.diag(variances) + r[k:, k:].T @ r[k:, k:], m + 2 + len(rows.y))


def _draw(posterior: Posterior, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Coefficients (S, k, m) and covariances (S, m, m), by Bartlett's decomposition."""
    k, m = posterior.mean.shape
    bartlett = np.tril(rng.standard_normal((count, m, m)), -1)
    bartlett[:, np.arange(m), np.arange(m)] = np.sqrt(rng.chisquare(posterior.df - np.arange(m), (count, m)))
    factor = np.linalg.cholesky(posterior.scatter) @ np.linalg.inv(bartlett).mT
    return posterior.mean + posterior.root @ rng.standard_normal((count, k, m)) @ factor.mT, factor @ factor.mT


def sv_var(past: Past, lags: int, prior_sd: float, draws: int, burn: int, components: int) -> Distributions:
    """The VAR with stochastic volatility, in triangular form.

    Each series is regressed on the lags of all and on the same period's earlier series. The errors are then
    independent, so each equation is a regression with a volatility of its own.
    """
    from backtest.experts.volatility_gibbs import sample

    rows, centre, scale = standardised(system(past, lags))
    keep = kept_sweeps(draws, burn, components)
    steps = steps_needed(past, rows)
    k = rows.x.shape[1]
    m = len(past.names)
    lagged = np.zeros((len(keep), k, m))
    triangle = np.tile(np.eye(m), (len(keep), 1, 1))
    log_variance = np.zeros((len(keep), steps, m))
    # One step ahead, no equation after the last target's reaches a forecast.
    for j in range(m if steps > 1 else 1 + max(map(past.names.index, past.targets))):
        rng = np.random.default_rng([past.seed, j])
        columns = np.ascontiguousarray(np.hstack([rows.x, rows.y[:, :j]]).T)
        coefficients, volatility = sample(rows.y[:, j].copy(), columns, prior_sd, keep, rng)
        lagged[:, :, j] = coefficients[:, :k]
        triangle[:, j, :j] = -coefficients[:, k:]
        for step in range(steps):
            volatility[:, 3] = later_log_variance(volatility, 1 if step else 1 + rows.idle, rng)
            log_variance[:, step, j] = volatility[:, 3]
    impact = np.linalg.inv(triangle)[:, None]
    root = impact * np.exp(log_variance / 2)[:, :, None]
    return in_units(past, rows, lagged[:, None] @ impact.mT, root @ root.mT, centre, scale)


def tvp_var(
    past: Past, lags: int, training: int, drift: float, draws: int, burn: int, components: int
) -> Distributions:
    """The VAR with time-varying parameters and stochastic volatility (Primiceri, 2005).

    The first `training` rows set the prior and the others are fitted. Every walk goes on into the future.
    """
    from backtest.experts.tvp_var_gibbs import prior, sample

    rows, centre, scale = standardised(system(past, lags))
    both = np.hstack([rows.x, rows.y])[:training]
    if np.linalg.matrix_rank(both, rtol=1e-7) < both.shape[1]:
        raise FitError(f"a series is constant or collinear over the {len(both)} training periods; raise training")
    walks = prior(rows.y[:training], rows.x[:training], drift)
    ends = sample(rows.y[training:], rows.x[training:], walks, kept_sweeps(draws, burn, components), past.rng)
    m = len(past.names)
    steps = steps_needed(past, rows)
    coefficients, *slopes, log_variance = (
        _continue_walk(end.state, end.step, rows.idle, steps, past.rng) for end in ends
    )
    triangle = np.tile(np.eye(m), (len(coefficients), steps, 1, 1))
    for j, slope in enumerate(slopes, 1):
        triangle[:, :, j, :j] = -slope
    root = np.linalg.inv(triangle) * np.exp(log_variance / 2)[:, :, None]
    return in_units(past, rows, coefficients.reshape(len(root), steps, m, -1).mT, root @ root.mT, centre, scale)


def _continue_walk(state: Floats, step: Floats, idle: int, steps: int, rng: np.random.Generator) -> Floats:
    """A walk's next states (S, steps, K), after `idle` periods that no row covers."""
    count, size = state.shape
    if not np.isfinite(step).all():
        raise FitError("its posterior draws are not finite; the series may follow a rule without error")
    moves = shocks(rng, count, steps, size) @ np.linalg.cholesky(step).mT
    moves[:, 0] *= np.sqrt(1 + idle)
    return np.asarray(state[:, None] + np.cumsum(moves, axis=1))


def steps_needed(past: Past, rows: System) -> int:
    """Periods from the state to the longest horizon."""
    return len(rows.edge) + past.horizons[-1]


def iterate(past: Past, rows: System, coefficients: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each draw's means and standard deviations (targets, horizons, S).

    `coefficients` is (S, steps, 1 + p m, m) and `covariance` (S, steps, m, m); a steps axis of 1 holds throughout.
    Given a draw the future is normal, so its moments are worked out and no shock is simulated.
    """
    size = max(1, _WORK // len(rows.state) ** 2)
    steps = steps_needed(past, rows)
    parts = [
        _moments(rows, coefficients[at : at + size], covariance[at : at + size], steps)
        for at in range(0, len(coefficients), size)
    ]
    wanted = np.ix_([past.names.index(name) for name in past.targets], len(rows.edge) + np.array(past.horizons) - 1)
    mean, variance = np.concatenate(parts, axis=-1)
    return mean[wanted], np.sqrt(variance[wanted])


def in_units(
    past: Past, rows: System, coefficients: Floats, covariance: Floats, centre: Floats, scale: Floats
) -> Distributions:
    """The forecasts of a standardised system, in the units of its series."""
    means, sds = iterate(past, rows, coefficients, covariance)
    wanted = [past.names.index(name) for name in past.targets]
    return mixture(centre[wanted, None, None] + scale[wanted, None, None] * means, scale[wanted, None, None] * sds)


def _moments(rows: System, coefficients: Floats, covariance: Floats, steps: int) -> Floats:
    """Means and variances (2, m, steps, S), by a Kalman filter that takes in what the ragged edge has published."""
    draws = len(coefficients)
    m = rows.y.shape[1]
    size = len(rows.state)
    mean = np.tile(rows.state, (draws, 1))
    spread = np.zeros((draws, size, size))
    out = np.empty((2, m, steps, draws))
    for step in range(steps):
        now = coefficients[:, min(step, coefficients.shape[1] - 1)]
        slopes = now[:, 1:]
        cross = spread @ slopes
        newest = slopes.mT @ cross + covariance[:, min(step, covariance.shape[1] - 1)]
        mean = np.hstack([now[:, 0] + (mean[:, None] @ slopes)[:, 0], mean[:, :-m]])
        spread = np.block([[newest, cross[:, :-m].mT], [cross[:, :-m], spread[:, :-m, :-m]]])
        out[0, :, step] = mean[:, :m].T
        out[1, :, step] = np.diagonal(newest, axis1=1, axis2=2).T
        for seen in np.flatnonzero(np.isfinite(rows.edge[step])) if step < len(rows.edge) else ():
            gain = spread[:, :, seen] / spread[:, seen, seen, None]
            mean = mean + gain * (rows.edge[step, seen] - mean[:, seen, None])
            spread = spread - gain[:, :, None] * spread[:, None, seen]
    return out
