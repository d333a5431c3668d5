"""Seeded problems that mix everything awkward: gaps, -inf, ties, outliers, missing z and late outcomes."""

from dataclasses import replace
from functools import cache

import numpy as np

from backtest.pools import Problem, get_method
from backtest.pools.evaluation import DISTANCES

PAPER = ("equal", "global_opt", "local_opt", "local_dm", "local_dm_tau")
LOCAL = PAPER[2:]


def smooth(seed, n_times=60, n_experts=4, n_variables=2):
    """Log scores and pooling vectors with no gap or tie."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n_times, n_variables))
    miss = z @ rng.normal(0, 0.7, (n_variables, n_experts)) + rng.normal(size=(n_times, n_experts))
    return -0.5 * miss**2 - 1, z


@cache
def awkward(seed):
    """Tests share these problems, so never change one in place."""
    rng = np.random.default_rng(seed)
    n_times, n_experts, n_variables = rng.integers(1, 22), rng.integers(1, 7), rng.integers(1, 4)
    scores, z = smooth(seed, n_times, n_experts, n_variables)

    def sometimes(share, shape):
        return (rng.random(shape) < share) & (rng.random() < 0.4)

    if rng.random() < 0.3:
        scores = np.log(rng.integers(1, 4, scores.shape) / 4)
    if rng.random() < 0.3:
        scores[:, -1] = scores[:, 0]
    if rng.random() < 0.3:
        z = z.round()
    scores[sometimes(0.15, scores.shape)] -= 1000
    scores[sometimes(0.15, scores.shape)] = -np.inf
    scores[sometimes(0.2, scores.shape)] = np.nan
    scores[sometimes(0.15, n_times)] = np.nan
    z[sometimes(0.1, z.shape)] = np.nan
    z[:, sometimes(0.4, n_variables)] = 0.1
    present = ~np.isnan(scores)
    present[~present.any(axis=1)] = rng.random(n_experts) < 0.8

    known = np.arange(n_times) + rng.integers(1, 4) + 5 * sometimes(0.2, n_times)
    past = np.flatnonzero(np.isfinite(scores).any(axis=1))
    past = past[np.argsort(known[past], kind="stable")]
    n_history = np.searchsorted(known[past], np.arange(n_times), side="right")
    tune = np.arange(n_times) >= rng.choice([0, 0, 5])
    problem = Problem(scores, present, past, n_history, tune, z, str(rng.choice(DISTANCES)))
    return replace(
        problem,
        standardize="none" if rng.random() < 0.2 else "expanding",
        variable_weights=rng.choice([0, 0.5, 2.0], n_variables) if rng.random() < 0.25 else None,
        crps=np.where(np.isnan(scores), np.nan, rng.gamma(2.0, size=scores.shape)),
    )


def stacked(seed):
    """Rows of several targets, so that many forecasts have one history and histories grow in steps."""
    problem, rng = awkward(seed), np.random.default_rng([seed, 2])
    period = rng.integers(5, size=len(problem.tune))
    known = period + rng.integers(1, 3, len(period))
    past = problem.past[np.argsort(known[problem.past], kind="stable")]
    return replace(problem, past=past, n_history=np.searchsorted(known[past], period, side="right"))


def small_settings(name, seed):
    """A coarse grid, and each option some of the time."""
    rng, method = np.random.default_rng([seed, 1]), get_method(name)
    drawn = {
        "rho": rng.choice([0, 0.3, 0.7, 1, 1.5, 2, 3, 5, np.inf], rng.integers(1, 10)),
        "tau": [[0, 1, 2, 3, 4, 1000], [0.5, 7], [0.1, 0.2, 0.3, 0.5, 30], [2]][rng.integers(4)],
        "window": rng.choice([1, 4, 4]) if rng.random() < 0.3 else None,
        "select": "average" if rng.random() < 0.3 else "best",
        "skill": "crps" if rng.random() < 0.2 else "log_score",
        "temper": rng.random() < 0.5,
        "bandwidth": [0.5, np.inf],
        "half_life": [3, np.inf],
        "prior": [0, 0.5, 1.5],
        "k": [1, 4, np.inf],
        "penalty": [3, 30],
    }
    return method.resolve({key: drawn[key] for key in (*method.grids, *method.options)})
