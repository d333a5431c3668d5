"""The sampler of a regression whose log variance h is an AR(1): h' = μ + φ (h − μ) + σ η.

The priors are μ ~ N(0, 10²), (φ + 1) / 2 ~ Beta(5, 1.5) and σ ~ |N(0, 1)|.
"""

import math

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.cholesky import factorise
from backtest.core.compiling import VECTORISED, compiled

kernel = compiled(fastmath=VECTORISED)
part = compiled(fastmath=VECTORISED, no_cpython_wrapper=True)  # one that Python does not call

_LEVEL_PRECISION = 0.01
_BETA_A = 5.0
_BETA_B = 1.5

# A normal mixture stands in for log χ²(1), which makes the model linear and Gaussian.
# It is from Omori, Chib, Shephard and Nakajima (2007), table 1.
WEIGHT = np.array([0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115])
MEAN = np.array([1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65])
VARIANCE = np.array([0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342])

OFFSET = 1e-8  # added to a squared residual before its log, in units of the series' variance
_LOW = -30.0
_HIGH = 30.0  # beyond these ends, the widest component has all the probability
_STEP = 0.02


def _tabulate() -> Floats:
    at = np.arange(_LOW, _HIGH + 2 * _STEP, _STEP)[:, None]
    total = np.cumsum(WEIGHT / np.sqrt(VARIANCE) * np.exp(-((at - MEAN) ** 2) / (2 * VARIANCE)), axis=1)
    return np.asarray(total / total[:, -1:])


# Interpolating the components' cumulative probabilities saves ten calls of exp a period, for an error below 1e-4.
_CUMULATIVE = _tabulate()


@kernel
def linearise(residual: Floats, log_variance: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw each period's component. Given them, `observed` is the log variance plus N(0, `noise`)."""
    observed = np.empty(len(residual))
    noise = np.empty(len(residual))
    for t in range(len(residual)):
        square = math.log(residual[t] ** 2 + OFFSET)
        excess = square - log_variance[t]
        place = (min(excess, _HIGH) - _LOW) / _STEP if excess > _LOW else 0.0  # NaN goes to the first row too
        row = int(place)
        uniform = rng.random()
        component = 0
        for j in range(len(WEIGHT) - 1):
            below = _CUMULATIVE[row, j]
            component += uniform > below + (place - row) * (_CUMULATIVE[row + 1, j] - below)
        observed[t] = square - MEAN[component]
        noise[t] = VARIANCE[component]
    return observed, noise


@part
def cholesky(matrix: Floats) -> Floats:
    """The lower root, from the lower triangle. It holds NaN if the matrix is not positive definite."""
    size = len(matrix)
    root = matrix.copy()
    factorise(root, 0, size, math.nan)
    for j in range(size):
        root[j, j] = 1 / math.sqrt(root[j, j])
        for i in range(j + 1, size):
            root[i, j] = root[i, j] * root[j, j]
            root[j, i] = 0.0
    return root


@part
def draw_normal(precision: Floats, shift: Floats, rng: np.random.Generator) -> Floats:
    """A draw from N(precision⁻¹ shift, precision⁻¹)."""
    root = cholesky(precision)
    size = len(shift)
    out = np.empty(size)
    for i in range(size):
        rest = shift[i]
        for j in range(i):
            rest -= root[i, j] * out[j]
        out[i] = rest / root[i, i]
    for i in range(size - 1, -1, -1):
        rest = out[i] + rng.standard_normal()
        for j in range(i + 1, size):
            rest -= root[j, i] * out[j]
        out[i] = rest / root[i, i]
    return out


@kernel
def sample(y: Floats, columns: Floats, prior_sd: float, keep: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Coefficients (S, k), and μ, φ, σ and the last h (S, 4), at the sweeps in `keep`. `columns` is (k, n)."""
    k, n = columns.shape
    coefficients = np.empty((len(keep), k))
    volatility = np.empty((len(keep), 4))
    h = np.zeros(n)
    residual = np.empty(n)
    level = 0.0
    persistence = 0.8
    spread = 0.3
    kept = 0
    for sweep in range(keep[-1] + 1):
        beta = _draw_coefficients(y, columns, h, prior_sd, rng)
        for t in range(n):
            residual[t] = y[t]
        for j in range(k):
            for t in range(n):
                residual[t] -= beta[j] * columns[j, t]
        if sweep < 3:  # start near the residuals' own size, which may be far below the series'
            level = math.log(OFFSET + _dot(residual, residual) / n)
            h.fill(level)
        observed, noise = linearise(residual, h, rng)
        _draw_path(h, observed, noise, level, persistence, spread, rng)
        level, persistence, spread = _draw_centred(h, level, persistence, spread, rng)
        level, spread = _interweave(h, observed, noise, level, spread, rng)
        if sweep == keep[kept]:
            for j in range(k):
                coefficients[kept, j] = beta[j]
            volatility[kept, 0] = level
            volatility[kept, 1] = persistence
            volatility[kept, 2] = spread
            volatility[kept, 3] = h[-1]
            kept += 1
    return coefficients, volatility


@part
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@part
def _draw_coefficients(y: Floats, columns: Floats, h: Floats, prior_sd: float, rng: np.random.Generator) -> Floats:
    k, n = columns.shape
    weight = np.empty(n)
    weighted = np.empty(n)
    precision = np.empty((k, k))
    shift = np.empty(k)
    for t in range(n):
        weight[t] = math.exp(-h[t])
    for i in range(k):
        for t in range(n):
            weighted[t] = weight[t] * columns[i, t]
        shift[i] = _dot(weighted, y)
        for j in range(i + 1):
            precision[i, j] = _dot(weighted, columns[j])
        precision[i, i] += 1 / (prior_sd * prior_sd)
    return draw_normal(precision, shift, rng)


@part
def _draw_path(
    h: Floats,
    observed: Floats,
    noise: Floats,
    level: float,
    persistence: float,
    spread: float,
    rng: np.random.Generator,
) -> None:
    """All of h at once: its precision is tridiagonal, so L D L' takes one pass each way."""
    n = len(h)
    step = 1 / (spread * spread)
    inverse = np.empty(n)
    beside = -persistence * step
    for t in range(n):
        pivot = 1 / noise[t] + step * (1 + persistence * persistence if 0 < t < n - 1 else 1.0)
        h[t] = (observed[t] - level) / noise[t]
        if t:
            pivot -= beside * beside * inverse[t - 1]
            h[t] -= beside * inverse[t - 1] * h[t - 1]
        inverse[t] = 1 / pivot
    later = 0.0
    for t in range(n - 1, -1, -1):
        later = (h[t] - beside * later) * inverse[t] + math.sqrt(inverse[t]) * rng.standard_normal()
        h[t] = level + later


@part
def _draw_centred(
    h: Floats, level: float, persistence: float, spread: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """μ, φ and σ given h. For σ and φ the likelihood proposes and the prior accepts."""
    n = len(h)
    first = h[0] - level
    last = h[-1] - level
    before = 0.0
    across = 0.0
    total = last
    for t in range(n - 1):
        before += (h[t] - level) ** 2
        across += (h[t] - level) * (h[t + 1] - level)
        total += h[t] - level

    squares = before + last**2 - 2 * persistence * across + persistence**2 * (before - first**2)
    variance = squares / (2 * rng.standard_gamma((n - 1) / 2))
    if math.log(rng.random()) < (spread**2 - variance) / 2:
        spread = math.sqrt(variance)

    proposal = across / before + spread / math.sqrt(before) * rng.standard_normal()
    odds = _log_prior(proposal, first / spread) - _log_prior(persistence, first / spread)
    if abs(proposal) < 1 and math.log(rng.random()) < odds:
        persistence = proposal

    start = 1 - persistence**2
    pull = 1 - persistence
    precision = (start + (n - 1) * pull**2) / spread**2 + _LEVEL_PRECISION
    shift = (start * first + pull * (total - first - persistence * (total - last))) / spread**2
    level += (shift - level * _LEVEL_PRECISION) / precision + rng.standard_normal() / math.sqrt(precision)
    return level, persistence, spread


@part
def _log_prior(persistence: float, first: float) -> float:
    """φ's prior, times the stationary density of the first h (in units of σ)."""
    beta = (_BETA_A - 0.5) * math.log(1 + persistence) + (_BETA_B - 0.5) * math.log(1 - persistence)
    return beta - (1 - persistence**2) * first**2 / 2


@part
def _interweave(
    h: Floats, observed: Floats, noise: Floats, level: float, spread: float, rng: np.random.Generator
) -> tuple[float, float]:
    """μ and σ again, given (h − μ) / σ. This keeps the chain moving where σ is small."""
    precision = np.zeros((2, 2))
    shift = np.zeros(2)
    precision[0, 0] = _LEVEL_PRECISION
    precision[1, 1] = 1.0
    for t in range(len(h)):
        h[t] = (h[t] - level) / spread
        weight = 1 / noise[t]
        precision[0, 0] += weight
        precision[1, 0] += weight * h[t]
        precision[1, 1] += weight * h[t] ** 2
        shift[0] += weight * observed[t]
        shift[1] += weight * observed[t] * h[t]
    drawn = draw_normal(precision, shift, rng)
    for t in range(len(h)):
        h[t] = drawn[0] + drawn[1] * h[t]
    return drawn[0], abs(drawn[1])
