"""The simulations on which the defaults of `local_smooth` were settled, and its gains on fresh draws."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from backtest.core.arrays import Floats
from backtest.pools import Problem, get_method
from backtest.pools.calling import run_pool
from backtest.pools.evaluation import array_problem
from backtest.pools.scoring import pool_score

Rng = np.random.Generator


def normal_scores(outcome: Floats, mean: Floats | float, sd: Floats | float) -> Floats:
    return np.asarray(-0.5 * ((outcome[:, None] - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi))


def persistent(rng: Rng, memory: float, *shape: int) -> Floats:
    """AR(1) series of unit variance, down the first axis."""
    shocks = rng.normal(size=(shape[0] + 100, *shape[1:]))
    return np.asarray(lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[100:])


def omitted(rng: Rng, noise: int = 0) -> Problem:
    """The paper's design: the outcome is x1 + x2 + noise, and each of two experts knows one x."""
    z = rng.normal(size=(200, 2 + noise))
    return array_problem(normal_scores(z[:, 0] + z[:, 1] + rng.normal(size=200), z[:, :2], np.sqrt(2)), z)


def diluted(rng: Rng) -> Problem:
    """The same, with four useless variables in the space."""
    return omitted(rng, 4)


def niches(rng: Rng) -> Problem:
    """Three of eight experts are each sharp in one part of the space. The rest are poor everywhere."""
    z = persistent(rng, 0.7, 200, 2)
    error = np.full((200, 8), 2.0)
    error[:, :3] = 0.3 + 0.8 * np.abs(z[:, :1] - [-1, 0, 1])
    return array_problem(normal_scores(rng.normal(size=200), error * rng.normal(size=(200, 8)), 1.2), z)


def steady(rng: Rng) -> Problem:
    """Five experts whose skill never changes, and a useless space."""
    mean = rng.normal(size=(200, 5)) * rng.uniform(0.2, 1.2, 5)
    return array_problem(
        normal_scores(rng.normal(size=200), mean, rng.uniform(0.7, 1.6, 5)), persistent(rng, 0.7, 200, 3)
    )


def dominant(rng: Rng) -> Problem:
    """One of ten experts is the truth, and the space is useless."""
    mean = rng.normal(size=(200, 10)) * np.r_[0, rng.uniform(0.8, 2, 9)]
    return array_problem(normal_scores(rng.normal(size=200), mean, 1.0), persistent(rng, 0.7, 200, 3))


def breaks(rng: Rng) -> Problem:
    """The best of four experts changes about every 30 times, unseen by the space."""
    best = rng.integers(4, size=200)[np.cumsum(rng.random(200) < 1 / 30)]
    mean = rng.normal(size=(200, 4)) * np.where(best[:, None] == np.arange(4), 0.2, 1.3)
    return array_problem(normal_scores(rng.normal(size=200), mean, 1.0), persistent(rng, 0.7, 200, 3))


def storms(rng: Rng) -> Problem:
    """Heavy tails and changing volatility, met by normal experts with memories of different lengths."""
    outcome = np.exp(0.5 * persistent(rng, 0.95, 240)) * rng.standard_t(4, 240)
    squares = np.r_[1.0, outcome[:-1] ** 2]
    sd = np.sqrt([lfilter([1 - keep], [1, -keep], squares, zi=[keep])[0] for keep in (0.8, 0.95, 0.99, 0.99)]).T
    last = np.r_[0.0, outcome[:-1]]
    scores = normal_scores(outcome, last[:, None] * [0, 0.2, 0, 1], sd * [1, 1, 1, 1.4])
    return array_problem(scores[40:], np.c_[last, np.abs(last), persistent(rng, 0.9, 240)][40:])


def overlapping(rng: Rng) -> Problem:
    """Six experts forecast four steps ahead, so their errors persist."""
    mean = persistent(rng, 0.8, 200, 6) * rng.uniform(0.4, 1.2, 6)
    scores = normal_scores(persistent(rng, 0.7, 200), mean, rng.uniform(0.6, 1.5, 6))
    return array_problem(scores, persistent(rng, 0.9, 200, 3), horizon=4)


def season(rng: Rng) -> Problem:
    """Thirty times, two steps ahead, with twelve experts of whom some join late."""
    mean = persistent(rng, 0.7, 30, 12) * rng.uniform(0.3, 1.5, 12)
    scores = normal_scores(persistent(rng, 0.5, 30), mean, rng.uniform(0.5, 2.5, 12))
    scores[np.arange(30)[:, None] < np.r_[np.zeros(8), rng.integers(15, size=4)]] = np.nan
    return array_problem(scores, persistent(rng, 0.9, 30, 2), horizon=2)


WORLDS: tuple[Callable[[Rng], Problem], ...] = (
    omitted, diluted, niches, steady, dominant, breaks, storms, overlapping, season,
)  # fmt: skip
PLAIN = {"prior": [0.3, 1.5], "temper": False}  # the form of local_smooth that the search for defaults started from
SEEDS = range(100, 140)  # the defaults were settled on seeds below 60


def _mean_score(problem: Problem, name: str, **given: object) -> float:
    method = get_method(name)
    scores = pool_score(run_pool(method, problem, method.resolve(given)).log_weights, problem.log_scores)
    return float(scores[len(scores) // 5 :].mean())


def main() -> None:
    """Print the gain per forecast over global_opt, with its standard error, without the first fifth of the times."""
    print("| simulation | `local_smooth` | its plain form |\n|---|--:|--:|")
    for world in WORLDS:
        problems = [world(np.random.default_rng(seed)) for seed in SEEDS]
        rival = np.array([_mean_score(problem, "global_opt") for problem in problems])
        gains = (
            [_mean_score(problem, "local_smooth", **given) for problem in problems] - rival for given in ({}, PLAIN)
        )
        cells = (f"{gain.mean():+.3f} ± {gain.std(ddof=1) / np.sqrt(len(gain)):.3f}" for gain in gains)
        print(f"| {world.__doc__} | {' | '.join(cells)} |".replace("-0", "−0"))


if __name__ == "__main__":
    main()
