"""The one test behind every p-value and interval: a t test of a sum, averaged over how long its terms may persist.

A short series cannot tell how persistent it is, and a test that plugs in one estimate rejects far too often when that
estimate is low. So several models of the autocorrelation each give a standard error, and their t tests are averaged
by how well each model fits. Only the series' slowest cosines are fitted (Müller 2014), so quick swings play no part.

`benchmarks/calibration.py` measures the level and the power.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from backtest.core.arrays import Floats, Ints

LEVEL = 0.05

_MAX_COSINES = 128
_MEMORIES = 8  # the number of rates at which a model's autocorrelation may fade
_PRIOR_INDEPENDENT = 0.6
_NEWTON_STEPS = 40


@dataclass(frozen=True)
class Models:
    """M models of the autocorrelation of a series at n times."""

    positions: Ints  # (n,) from 0, in steps of the series
    correlations: Floats  # (M, lags)
    log_prior: Floats  # (M,)

    def variances(self, weights: Floats) -> Floats:
        """(M, W) the variance of each of some weighted sums (W, n) of a series whose terms have the variance 1."""
        lags = self.correlations.shape[1]
        spread = np.zeros((len(weights), 2 << (lags - 1).bit_length()))  # a power of 2 is transformed most quickly
        spread[:, self.positions] = weights
        # The products of the weights at each lag, by the Wiener-Khinchin identity.
        products = np.fft.irfft(np.abs(np.fft.rfft(spread)) ** 2)[:, :lags]
        products[:, 1:] *= 2
        return np.asarray(self.correlations @ products.T)


@dataclass(frozen=True)
class SumError:
    """For each of R rows, the distribution of the error of a sum: a mixture of M scaled t distributions."""

    weights: Floats  # (R, M)
    scales: Floats  # (R, M) the standard errors
    freedom: int

    def p_value(self, sums: Floats) -> Floats:
        """(R,) the chance of an error at least this large, of either sign."""
        from scipy.special import stdtr

        tails = 2 * stdtr(self.freedom, -np.abs(sums)[:, None] / self.scales)
        return np.asarray((self.weights * tails).sum(axis=1).clip(max=1))

    def margin(self, level: float = LEVEL) -> Floats:
        """(R,) the size of the sum whose p-value is `level`, and so half the width of an interval."""
        from scipy.special import beta, stdtrit

        # The p-value is convex in the sum, so Newton's steps rise to the root from any start below it.
        size = stdtrit(self.freedom, 1 - level / 2) * self.scales.min(axis=1)
        peak = self.weights / self.scales / (np.sqrt(self.freedom) * beta(self.freedom / 2, 0.5))
        for _ in range(_NEWTON_STEPS):
            density = peak * (1 + (size[:, None] / self.scales) ** 2 / self.freedom) ** (-(self.freedom + 1) / 2)
            step = (self.p_value(size) - level) / (2 * density.sum(axis=1))
            size = size + step
            if (step <= 1e-6 * size).all():
                break
        return np.asarray(size)


def sum_error(series: Floats, horizon: int, positions: Ints | None = None, weights: Floats | None = None) -> SumError:
    """The error of the sum of each row (R, n), of which neighbours overlap for `horizon` times.

    `positions` (n,) are the places of the terms in time, if some times between them were left out. With `weights`
    (W, n), it is the error of whichever of those weighted sums varies most.

    >>> gains = np.random.default_rng(1).normal(0.5, 1, (1, 100))
    >>> bool(sum_error(gains, horizon=1).p_value(gains.sum(axis=1))[0] < 0.01)
    True
    """
    n = series.shape[1]
    gaps = np.ones(n - 1) if positions is None else np.diff(positions)
    steps = np.maximum(1, np.round(gaps / np.median(gaps))).astype(np.int64)
    models, cosines, variances = _design(steps.tobytes(), horizon)
    freedom = len(cosines)

    deviations = series - series.mean(axis=1, keepdims=True)
    size = np.abs(deviations).max(axis=1, keepdims=True).clip(min=1e-150)  # so that no square overflows
    squares = (deviations / size @ cosines.T) ** 2
    variance = (squares @ (1 / variances[:, 1:]).T / freedom).clip(min=1e-30)  # (R, M) of one term
    # The cosines are nearly independent under every model, which gives Whittle's likelihood.
    log_fit = models.log_prior - (np.log(variances[:, 1:]).sum(axis=1) + freedom * np.log(variance)) / 2
    fit = np.exp(log_fit - log_fit.max(axis=1, keepdims=True))
    of_sum = variances[:, 0] if weights is None else models.variances(weights).max(axis=1)
    return SumError(fit / fit.sum(axis=1, keepdims=True), size * np.sqrt(variance * of_sum), freedom)


@lru_cache(maxsize=8)
def _design(steps: bytes, horizon: int) -> tuple[Models, Floats, Floats]:
    """The models, the cosines (q, n), and each model's variance (M, 1 + q) of the plain sum and of the cosines."""
    positions = np.r_[0, np.frombuffer(steps, np.int64).cumsum()]
    n = len(positions)
    lags = np.arange(positions[-1] + 1)
    independent = (lags == 0).astype(float)
    # An AR(1) series whose correlation falls to 1/e in `memory` steps, alone or with as much noise.
    memory = np.geomspace(max(1, n / 400), max(30, n / 10), _MEMORIES)
    fading = np.exp(-lags / memory[:, None])
    correlations = np.vstack([independent, fading, (fading + independent) / 2])
    prior = np.r_[2 * memory**0.3, memory**0.3]
    prior = np.r_[_PRIOR_INDEPENDENT, (1 - _PRIOR_INDEPENDENT) * prior / prior.sum()]
    models = Models(positions, correlations, np.log(prior))

    # Overlap damps every wave that is shorter than two horizons, so those say nothing about the sum.
    count = min(n - 1, max(1, n // horizon), _MAX_COSINES)
    waves = np.cos(np.pi * np.arange(count + 1)[:, None] * (np.arange(n) + 0.5) / n)
    return models, waves[1:], models.variances(waves)
