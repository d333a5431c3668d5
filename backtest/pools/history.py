"""What a forecast's history holds: the experts' scores, and how far away each past forecast lies."""

from collections.abc import Iterator

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError
from backtest.pools.problem import Problem


def padded_history(problem: Problem, skill: str = "log_score", *, centre: bool = True) -> Floats:
    """`history_scores` as kernels take it: zero columns fill the last lanes, and each row's best score is 0."""
    from backtest.core.compiling import aligned, plain
    from backtest.pools.kernels.history import fill_gaps
    from backtest.pools.kernels.lanes import padded

    scores = problem.log_scores if skill == "log_score" else -_crps(problem)
    out = aligned(len(problem.past), padded(scores.shape[1]))
    fill_gaps(plain(scores), plain(problem.past, np.int64), skill == "log_score", centre, out)
    return out


def _crps(problem: Problem) -> Floats:
    scored = ~np.isnan(problem.log_scores)
    if problem.crps is None or (np.isnan(problem.crps) & scored)[problem.past].any():
        raise InputError(
            'skill = "crps" needs every expert\'s distribution and the outcomes, and some forecasts have only '
            'a log score. Give distributions, or use skill = "log_score".'
        )
    return np.where(scored, problem.crps, np.nan)


def history_scores(problem: Problem, skill: str = "log_score") -> Floats:
    """(H, K): the scores of `past`, with the equal pool's for an absent expert. Forecast t may see `[: n_history[t]]`.

    With `skill = "crps"` they are minus the CRPS, and an absent expert gets the mean of the others.
    """
    return padded_history(problem, skill, centre=False)[:, : problem.log_scores.shape[1]].copy()


def distances(problem: Problem, t: int) -> Floats:
    """From forecast t to each forecast of its history, NaN where either misses a pooling variable."""
    from backtest.pools.kernels.calipers import distances_from, geometry

    t = range(len(problem.n_history))[t]
    return distances_from(geometry(problem), t, problem.n_history[t])


def all_distances(problem: Problem) -> Iterator[Floats]:
    """`distances` for each forecast in turn, with the scaling worked out once."""
    from backtest.pools.kernels.calipers import distances_from, geometry

    shape = geometry(problem)
    return (distances_from(shape, t, count) for t, count in enumerate(problem.n_history))
