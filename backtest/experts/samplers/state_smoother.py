"""Draws a vector that follows a random walk and is seen through noisy linear measurements."""

import math

import numpy as np

from backtest.core.arrays import Floats
from backtest.experts.samplers.algebra import cholesky, draw_inverse_wishart, kernel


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
    path, gain, surprise = np.empty((n, size)), np.empty((n, count, size)), np.empty((n, count))
    shock, moved, drawn, state = np.empty(size), np.empty(size), np.zeros(size), mean.copy()
    spread, first_root, step_root = start.copy(), cholesky(start), cholesky(step)
    for t in range(n):
        root = step_root if t else first_root
        for a in range(size):
            shock[a] = rng.standard_normal()
            for b in range(a + 1):
                drawn[a] += root[a, b] * shock[b]
            path[t, a] = drawn[a]
        for i in range(count):
            error, variance = observed[t, i] - math.sqrt(noise[t, i]) * rng.standard_normal(), noise[t, i]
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

    pull, pulls = np.zeros(size), np.empty((n, size))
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
    return path


@kernel
def draw_step(path: Floats, scatter: Floats, df: float, rng: np.random.Generator) -> Floats:
    """The covariance of a path's steps, under an inverse Wishart prior."""
    n, size = path.shape
    total, change = scatter.copy(), np.empty(size)
    for t in range(1, n):
        for a in range(size):
            change[a] = path[t, a] - path[t - 1, a]
        for a in range(size):
            for b in range(size):
                total[a, b] += change[a] * change[b]
    return draw_inverse_wishart(total, df + n - 1, rng)
