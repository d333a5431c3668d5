"""The sampler of Primiceri's VAR, in which coefficients, correlations and log variances all follow random walks."""

import math
from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.experts.volatility_gibbs import cholesky, kernel, linearise, part

# Primiceri's k_S and k_W. His state is the log sd, so variances of our log variance are four times his.
_SLOPE_DRIFT = 0.1
_VOLATILITY_DRIFT = 0.01
_FIRST_VOLATILITY_STEP = 0.05  # the chain leaves a large value quickly and a tiny one slowly


@dataclass(frozen=True)
class Walk:
    """The prior of a random walk: its first state is N(mean, start), its steps' covariance IW(scatter, df)."""

    mean: Floats
    start: Floats
    scatter: Floats
    df: float
    first_step: Floats  # the covariance that the chain starts from


@dataclass(frozen=True)
class FinalStates:
    """Draws of a walk's last state (S, K) and of its steps' covariance (S, K, K)."""

    state: Floats
    step: Floats


def prior(y: Floats, x: Floats, drift: float) -> list[Walk]:
    """Centred on least squares over the training rows, with four times its variance."""
    n, m = y.shape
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


def sample(y: Floats, x: Floats, walks: list[Walk], keep: Ints, rng: np.random.Generator) -> list[FinalStates]:
    """The ends of each walk at the sweeps in `keep`.

    The walks are the coefficients (equation by equation), then for each series but the first its residual's slopes on
    the earlier residuals, then the log variances.
    """
    n, m = y.shape
    steps = [walk.first_step for walk in walks]
    paths = [np.tile(walk.mean, (n, 1)) for walk in walks]
    ends = [FinalStates(np.empty((len(keep), len(step))), np.empty((len(keep), *step.shape))) for step in steps]
    triangle = np.tile(np.eye(m), (n, 1, 1))
    identity = np.tile(np.eye(m), (n, 1, 1))
    slot = {sweep: at for at, sweep in enumerate(keep.tolist())}

    def update(at: int, loading: Floats, observed: Floats, noise: Floats) -> Floats:
        walk = walks[at]
        paths[at] = draw_path(loading, observed, noise, walk.mean, walk.start, steps[at], rng)
        steps[at] = draw_step(paths[at], walk.scatter, walk.df, rng)
        return paths[at]

    for sweep in range(int(keep[-1]) + 1):
        variance = np.exp(paths[-1])
        residual = y - _times(update(0, _kronecker(triangle, x), _times(triangle, y), variance).reshape(n, m, -1), x)
        for j in range(1, m):
            earlier = residual[:, None, :j].copy()
            triangle[:, j, :j] = -update(j, earlier, residual[:, j : j + 1].copy(), variance[:, j : j + 1].copy())
        # Del Negro and Primiceri: the mixture's components are drawn just before the variances that use them.
        observed, noise = linearise(_times(triangle, residual).ravel(), paths[-1].ravel(), rng)
        update(m, identity, observed.reshape(n, m), noise.reshape(n, m))
        if sweep in slot:
            for end, path, step in zip(ends, paths, steps, strict=True):
                end.state[slot[sweep]] = path[-1]
                end.step[slot[sweep]] = step
    return ends


@kernel
def draw_path(
    loading: Floats,
    observed: Floats,
    noise: Floats,
    mean: Floats,
    start: Floats,
    step: Floats,
    rng: np.random.Generator,
) -> Floats:
    """States (n, K), where observed[t, i] ~ N(loading[t, i] · state[t], noise[t, i]).

    The first state is N(mean, start), and each step N(0, step). This is Durbin and Koopman's simulation smoother:
    a path from the prior, plus the smoothed mean of what it leaves unexplained. Taking the measurements one at a time
    needs no inverse, so a period costs K² and not K³.
    """
    n, count, size = loading.shape
    path = np.empty((n, size))
    gain = np.empty((n, count, size))
    surprise = np.empty((n, count))
    shock = np.empty(size)
    moved = np.empty(size)
    drawn = np.zeros(size)
    state = mean.copy()
    spread = start.copy()
    first_root = cholesky(start)
    step_root = cholesky(step)
    for t in range(n):
        root = step_root if t else first_root
        for a in range(size):
            shock[a] = rng.standard_normal()
            for b in range(a + 1):
                drawn[a] += root[a, b] * shock[b]
            path[t, a] = drawn[a]
        for i in range(count):
            error = observed[t, i] - math.sqrt(noise[t, i]) * rng.standard_normal()
            variance = noise[t, i]
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += spread[a, b] * loading[t, i, b]
                moved[a] = total
                variance += total * loading[t, i, a]
                error -= (drawn[a] + state[a]) * loading[t, i, a]
            inverse = 1 / variance
            surprise[t, i] = error * inverse
            for a in range(size):
                share = moved[a] * inverse
                gain[t, i, a] = share
                state[a] += share * error
                for b in range(size):
                    spread[a, b] -= share * moved[b]
        for a in range(size):
            for b in range(size):
                spread[a, b] += step[a, b]
    _add_smoothed(loading, gain, surprise, mean, start, step, path)
    return path


@part
def _add_smoothed(
    loading: Floats, gain: Floats, surprise: Floats, mean: Floats, start: Floats, step: Floats, path: Floats
) -> None:
    """Add the states' smoothed means to a path, from the filter's gains and surprises: one pass back, one forward."""
    n, count, size = loading.shape
    pull = np.zeros(size)
    pulls = np.empty((n, size))
    for t in range(n - 1, -1, -1):
        for i in range(count - 1, -1, -1):
            rest = surprise[t, i]
            for a in range(size):
                rest -= gain[t, i, a] * pull[a]
            for a in range(size):
                pull[a] += rest * loading[t, i, a]
        for a in range(size):
            pulls[t, a] = pull[a]

    state = mean.copy()
    for t in range(n):
        covariance = step if t else start
        for a in range(size):
            total = 0.0
            for b in range(size):
                total += covariance[a, b] * pulls[t, b]
            state[a] += total
            path[t, a] += state[a]


@kernel
def draw_step(path: Floats, scatter: Floats, df: float, rng: np.random.Generator) -> Floats:
    """The covariance of a path's steps, under an inverse Wishart prior."""
    n, size = path.shape
    total = scatter.copy()
    change = np.empty(size)
    for t in range(1, n):
        for a in range(size):
            change[a] = path[t, a] - path[t - 1, a]
        for a in range(size):
            for b in range(size):
                total[a, b] += change[a] * change[b]
    return _draw_inverse_wishart(total, df + n - 1, rng)


@part
def _draw_inverse_wishart(scatter: Floats, df: float, rng: np.random.Generator) -> Floats:
    """With scatter = L L' and Bartlett's triangle B, the draw is F F', where F B' = L."""
    size = len(scatter)
    factor = cholesky(scatter)
    for j in range(size):
        for k in range(j):
            entry = rng.standard_normal()
            for i in range(size):
                factor[i, j] -= entry * factor[i, k]
        diagonal = math.sqrt(2 * rng.standard_gamma((df - j) / 2))
        for i in range(size):
            factor[i, j] /= diagonal
    out = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            for k in range(size):
                out[i, j] += factor[i, k] * factor[j, k]
    return out


@kernel
def _times(matrices: Floats, vectors: Floats) -> Floats:
    n, rows, columns = matrices.shape
    out = np.zeros((n, rows))
    for t in range(n):
        for i in range(rows):
            for j in range(columns):
                out[t, i] += matrices[t, i, j] * vectors[t, j]
    return out


@kernel
def _kronecker(triangle: Floats, x: Floats) -> Floats:
    """Each period's A ⊗ x', which multiplied by the coefficients gives the mean of A y."""
    n = len(x)
    k = x.shape[1]
    m = triangle.shape[1]
    out = np.empty((n, m, m * k))
    for t in range(n):
        for i in range(m):
            for j in range(m):
                for a in range(k):
                    out[t, i, j * k + a] = triangle[t, i, j] * x[t, a]
    return out
