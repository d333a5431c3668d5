"""The sampler of Primiceri's VAR, in which coefficients, correlations and log variances all follow random walks."""

from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.experts.samplers.algebra import kernel
from backtest.experts.samplers.log_chi_square import linearise
from backtest.experts.samplers.state_smoother import draw_path, draw_step


@dataclass(frozen=True)
class Walk:
    """The prior of a random walk: its first state is N(mean, start), its steps' covariance IW(scatter, df)."""

    mean: Floats
    start: Floats
    scatter: Floats
    df: float
    first_step: Floats  # the covariance that the chain starts from


@dataclass(frozen=True)
class Ends:
    """Draws of a walk's last state (S, K) and of its steps' covariance (S, K, K)."""

    state: Floats
    step: Floats


def sample(y: Floats, x: Floats, walks: list[Walk], keep: Ints, rng: np.random.Generator) -> list[Ends]:
    """The ends of each walk at the sweeps in `keep`.

    The walks are the coefficients (equation by equation), then for each series but the first its residual's slopes on
    the earlier residuals, then the log variances.
    """
    n, m = y.shape
    steps = [walk.first_step for walk in walks]
    paths = [np.tile(walk.mean, (n, 1)) for walk in walks]
    ends = [Ends(np.empty((len(keep), len(step))), np.empty((len(keep), *step.shape))) for step in steps]
    triangle, identity = np.tile(np.eye(m), (n, 1, 1)), np.tile(np.eye(m), (n, 1, 1))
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
                end.state[slot[sweep]], end.step[slot[sweep]] = path[-1], step
    return ends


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
    n, k, m = len(x), x.shape[1], triangle.shape[1]
    out = np.empty((n, m, m * k))
    for t in range(n):
        for i in range(m):
            for j in range(m):
                for a in range(k):
                    out[t, i, j * k + a] = triangle[t, i, j] * x[t, a]
    return out
