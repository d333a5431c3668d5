"""What `local_joint` gains over `local_smooth`, with and without the same regression fitted on its own.

Run it with: python -m benchmarks.joint [STUDIES]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from backtest.core.arrays import Floats
from backtest.pools import get_method
from backtest.pools.calling import run_pool
from backtest.pools.evaluation import array_problem
from backtest.pools.problem import FITTED
from backtest.pools.scoring import pool_score
from benchmarks.worlds import Rng, normal_scores, persistent

TIMES = 200
FIRST = 40  # the first time that is scored


class World(NamedTuple):
    outcome: Floats  # (T,)
    z: Floats  # (T, d)
    scores: Floats  # (T, K) of the fixed experts


def halves(rng: Rng, noise: int = 0) -> World:
    """A fixed expert knows a curve that holds where z < 0, and a line holds elsewhere"""
    z = persistent(rng, 0.5, TIMES, 1 + noise)
    curve = 2 * np.sin(3 * z[:, :1]) - 1
    outcome = np.where(z[:, 0] < 0, curve[:, 0], 1 + 2 * z[:, 0]) + 0.5 * rng.normal(size=TIMES)
    return World(outcome, z, np.hstack((normal_scores(outcome, curve, 0.5), normal_scores(outcome, 0.0, 3.0))))


def diluted_halves(rng: Rng) -> World:
    """The same, with three useless variables in the space"""
    return halves(rng, 3)


def one_is_right(rng: Rng, noise: int = 0) -> World:
    """One of three fixed experts is right everywhere"""
    z = persistent(rng, 0.5, TIMES, 1 + noise)
    means = rng.normal(size=(TIMES, 3)) + z[:, :1]
    outcome = means[:, 0] + rng.normal(size=TIMES)
    return World(outcome, z, normal_scores(outcome, means, 1.0))


def many_variables(rng: Rng) -> World:
    """The same, with nine useless variables in the space"""
    return one_is_right(rng, 9)


def turns(rng: Rng) -> World:
    """Each of two fixed experts is right in one half"""
    z = persistent(rng, 0.5, TIMES, 1)
    means = rng.normal(size=(TIMES, 2))
    outcome = np.where(z[:, 0] < 0, *means.T) + 0.5 * rng.normal(size=TIMES)
    return World(outcome, z, normal_scores(outcome, means, 0.5))


def line(rng: Rng) -> World:
    """A line holds everywhere, and one of two fixed experts knows it"""
    z = persistent(rng, 0.5, TIMES, 1)
    outcome = z[:, 0] + rng.normal(size=TIMES)
    return World(outcome, z, normal_scores(outcome, z * [1, 0], np.array([1, np.sqrt(2)])))


def regression_scores(world: World) -> Floats:
    """(T,) the log scores of least squares on all earlier times, with its Student-t forecast."""
    x = np.column_stack((np.ones(len(world.z)), np.roll(world.outcome, 1), world.z))
    scores = np.full(len(x), np.nan)
    for t in range(x.shape[1] + 5, len(x)):
        coefficients, squares, *_ = np.linalg.lstsq(x[1:t], world.outcome[1:t])
        freedom = t - 1 - x.shape[1]
        variance = squares[0] / freedom * (1 + x[t] @ np.linalg.solve(x[1:t].T @ x[1:t], x[t]))
        scores[t] = student.logpdf(world.outcome[t], freedom, x[t] @ coefficients, np.sqrt(variance))
    return scores


def mean_score(name: str, world: World) -> float:
    """A pool's log score per forecast."""
    method = get_method(name)
    problem = replace(array_problem(world.scores, world.z), outcome=world.outcome)
    choice = run_pool(method, problem, method.resolve())
    scores = pool_score(choice.log_weights, world.scores)[FIRST:]
    if FITTED in choice.details:
        weight, mean, sd = choice.details[FITTED][FIRST:].T
        own = normal_scores(world.outcome[FIRST:], mean[:, None], sd[:, None])[:, 0]
        scores = np.logaddexp(scores, np.log(weight) + own)
    return float(scores.mean())


def gains(simulate: Callable[[Rng], World], seeds: range) -> Floats:
    """(seeds, 2) the gain per forecast over `local_smooth` with the regression, and without it."""
    found = []
    for seed in seeds:
        world = simulate(np.random.default_rng(seed))
        wider = world._replace(scores=np.column_stack((world.scores, regression_scores(world))))
        rivals = [mean_score("local_smooth", each) for each in (wider, world)]
        found.append(mean_score("local_joint", world) - np.array(rivals))
    return np.array(found)


def main(first: int = 1000) -> None:
    """Print each simulation's mean gain and its standard error. The method was settled on seeds below 1,000."""
    seeds = range(first, first + (int(sys.argv[1]) if len(sys.argv) > 1 else 20))
    print("| simulation | with the regression | without it |\n|---|--:|--:|")
    for simulate in (halves, diluted_halves, one_is_right, many_variables, turns, line):
        found = gains(simulate, seeds)
        cells = [f"{each.mean():+.3f} ± {each.std(ddof=1) / np.sqrt(len(each)):.3f}" for each in found.T]
        print(f"| {simulate.__doc__} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
