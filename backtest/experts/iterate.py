"""Carries draws of a vector autoregression forward to the horizons, as mixtures of normal distributions."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions
from backtest.experts.design import System
from backtest.experts.draws import mixture
from backtest.experts.protocol import Past

_WORK = 1 << 20  # numbers in the state covariances of the draws that are carried together


def steps_needed(past: Past, rows: System) -> int:
    """Periods from the state to the longest horizon."""
    return len(rows.edge) + past.horizons[-1]


def iterate(past: Past, rows: System, coefficients: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each draw's means and standard deviations (targets, horizons, S).

    `coefficients` is (S, steps, 1 + p m, m) and `covariance` (S, steps, m, m); a steps axis of 1 holds throughout.
    Given a draw the future is normal, so its moments are worked out and no shock is simulated.
    """
    size, steps = max(1, _WORK // len(rows.state) ** 2), steps_needed(past, rows)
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
    draws, m, size = len(coefficients), rows.y.shape[1], len(rows.state)
    mean, spread = np.tile(rows.state, (draws, 1)), np.zeros((draws, size, size))
    out = np.empty((2, m, steps, draws))
    for step in range(steps):
        now = coefficients[:, min(step, coefficients.shape[1] - 1)]
        slopes = now[:, 1:]
        cross = spread @ slopes
        newest = slopes.mT @ cross + covariance[:, min(step, covariance.shape[1] - 1)]
        mean = np.hstack([now[:, 0] + (mean[:, None] @ slopes)[:, 0], mean[:, :-m]])
        spread = np.block([[newest, cross[:, :-m].mT], [cross[:, :-m], spread[:, :-m, :-m]]])
        out[0, :, step], out[1, :, step] = mean[:, :m].T, np.diagonal(newest, axis1=1, axis2=2).T
        for seen in np.flatnonzero(np.isfinite(rows.edge[step])) if step < len(rows.edge) else ():
            gain = spread[:, :, seen] / spread[:, seen, seen, None]
            mean = mean + gain * (rows.edge[step, seen] - mean[:, seen, None])
            spread = spread - gain[:, :, None] * spread[:, None, seen]
    return out
