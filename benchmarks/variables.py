"""How often `robustness --table variables` calls noise a finding, and how often it finds a variable that matters.

Run it with: python -m benchmarks.variables [STUDIES]
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from backtest.analysis.persistence import LEVEL
from backtest.analysis.skill import MATTERS, NOTHING, UNTESTED, Record, effects_on_skill
from backtest.core.arrays import Floats
from benchmarks.worlds import normal_scores, persistent

Rng = np.random.Generator

TIMES = 160
VARIABLES = 30
MEMORY = 0.9


def _record(scores: Floats, variables: Floats) -> Record:
    """From arrays (targets, T, K) and (targets, T, d)."""
    target, time = np.divmod(np.arange(scores[..., 0].size), scores.shape[1])
    return Record(pd.DataFrame(np.vstack(scores)), pd.DataFrame(np.vstack(variables)).add_prefix("x"), target, time)


def _scores(rng: Rng, sizes: Floats) -> Floats:
    """Every expert states a standard deviation of 0.7, and misses by 0.5 and by an error of its own size (T, K)."""
    return normal_scores(0.5 * rng.normal(size=len(sizes)), sizes * rng.normal(size=sizes.shape), 0.7)


def _turns(driver: Floats, worse: float) -> Floats:
    return np.where((driver[:, None] > 0) == [True, False], 0.2, worse)


def steady(rng: Rng) -> Record:
    """Three experts of unequal skill, which never changes"""
    return _record(
        _scores(rng, np.tile([0.6, 1.0, 1.4], (TIMES, 1)))[None], persistent(rng, MEMORY, TIMES, VARIABLES)[None]
    )


def unseen(rng: Rng) -> Record:
    """Two experts take turns, by a persistent variable that is no candidate"""
    z = persistent(rng, MEMORY, TIMES, VARIABLES + 1)
    return _record(_scores(rng, _turns(z[:, -1], 2.0))[None], z[None, :, :-1])


def short_series(rng: Rng) -> Record:
    """500 random walks of 24 times, with experts biased by series. The candidates are the level and its change"""
    steps = rng.normal(size=(500, 25))
    bias = np.array([-0.5, 0.0, 0.5]) + 0.5 * rng.normal(size=(500, 1, 3))
    variables = np.stack((steps.cumsum(axis=1), steps), axis=-1)[:, :-1]
    return _record(-np.abs(steps[:, 1:, None] - bias), variables)


def driven(rng: Rng, worse: float = 2.0, proxy: float = 0.0) -> Record:
    """Two experts take turns, by the sign of one candidate: the error of the better is 0.2, and that of the worse 2"""
    z = persistent(rng, MEMORY, TIMES, VARIABLES)
    z[:, 1] = proxy * z[:, 0] + np.sqrt(1 - proxy**2) * z[:, 1]
    return _record(_scores(rng, _turns(z[:, 0], worse))[None], z[None])


def omitted(rng: Rng) -> Record:
    """The paper's simulation, with one of its two regressors among the candidates"""
    z = persistent(rng, MEMORY, TIMES, VARIABLES)
    means = np.column_stack((z[:, 0], rng.normal(size=TIMES)))
    return _record(normal_scores(means.sum(axis=1) + rng.normal(size=TIMES), means, np.sqrt(2))[None], z[None])


def any_finding(table: pd.DataFrame) -> bool:
    """any variable is a finding"""
    return not table["finding"].isin([NOTHING, UNTESTED]).all()


def found_first(table: pd.DataFrame) -> bool:
    """it is first and significant"""
    return bool(table["variable"][0] == "x0" and table["p_adjusted"][0] < LEVEL)


def told_apart(table: pd.DataFrame) -> bool:
    """it matters, and its proxy does not"""
    matters = set(table["variable"][table["finding"] == MATTERS])
    return "x0" in matters and "x1" not in matters


def share(world: Callable[[Rng], Record], holds: Callable[[pd.DataFrame], bool], seeds: range) -> float:
    """The share of simulated studies whose table has some property."""
    records = (world(np.random.default_rng(seed)) for seed in seeds)
    return float(np.mean([holds(effects_on_skill(each, np.zeros(len(each.shapes), bool))) for each in records]))


def main() -> None:
    """Print a line for each simulation. The test was settled on seeds below 1,000."""
    seeds = range(1000, 1000 + (int(sys.argv[1]) if len(sys.argv) > 1 else 200))
    print("| simulation | counted when | studies |\n|---|---|--:|")
    for words, world, holds in (
        *((world.__doc__, world, any_finding) for world in (steady, unseen, short_series)),
        (driven.__doc__, driven, found_first),
        ("The same, with an error of 1.1 for the worse", partial(driven, worse=1.1), found_first),
        ("The first, with a proxy whose correlation is 0.8", partial(driven, proxy=0.8), told_apart),
        (omitted.__doc__, omitted, found_first),
    ):
        print(f"| {words} | {holds.__doc__} | {share(world, holds, seeds):.1%} |", flush=True)


if __name__ == "__main__":
    main()
