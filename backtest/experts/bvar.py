"""The Bayesian vector autoregression with a conjugate Minnesota prior."""

from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions, student_t
from backtest.experts.design import System, system
from backtest.experts.draws import mixture
from backtest.experts.iterate import iterate
from backtest.experts.protocol import FitError, Past


@dataclass(frozen=True)
class Posterior:
    """Σ ~ inverse Wishart(scatter, df), and B | Σ ~ matrix normal(mean, root root', Σ)."""

    mean: Floats  # (k, m)
    root: Floats  # (k, k)
    scatter: Floats  # (m, m)
    df: int


def forecast(
    past: Past, lags: int, tightness: float, lag_decay: float, own_lag_mean: float, intercept_sd: float, components: int
) -> Distributions:
    """Exactly Student-t one period after complete data; further on, a mixture over posterior draws."""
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
        new, df = np.append(1.0, rows.state), posterior.df - m + 1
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
    y, x = rows.y[:, at], rows.x[:, 1 + at :: rows.y.shape[1]]
    y, x = y - y.mean(), x - x.mean(axis=0)
    if (spare := len(y) - x.shape[1] - 1) < 1:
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
