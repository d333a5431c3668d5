"""The part of a forecast's history that a local pool may weigh it by."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.pools.history import padded_history
from backtest.pools.problem import Problem

_LARGEST = 1e100  # a regressor that is not standardised must still have a square


@dataclass(frozen=True)
class Neighbourhood:
    """The n past forecasts in the window whose pooling vectors are whole. There are none if its own is not."""

    times: Ints  # (n,)
    scores: Floats  # (n, present) with gaps filled, less the best score of any expert at that time
    distance: Floats  # (n,)
    scale: Floats  # (d,) standardises and weighs each variable; 0 for one that is left out


def centred_history(problem: Problem) -> Floats:
    """`history_scores`, less the best score at each time, so that a shift of all scores costs no digits."""
    return padded_history(problem)[:, : problem.present.shape[1]]


def neighbourhoods(problem: Problem, window: int | None) -> Callable[[int], Neighbourhood]:
    """A function from a forecast to its surroundings, with the scaling worked out once."""
    from backtest.pools.kernels.calipers import distances_from, geometry

    shape, history, starts = geometry(problem), centred_history(problem), problem.window_start(window)

    def around(t: int) -> Neighbourhood:
        distance = distances_from(shape, t, problem.n_history[t])
        rows = starts[t] + np.flatnonzero(~np.isnan(distance[starts[t] :]))
        return Neighbourhood(problem.past[rows], history[rows][:, problem.present[t]], distance[rows], shape.scale[t])

    return around


def gaussian_kernel(distance: Floats, bandwidth: Floats) -> Floats:
    """The Gaussian kernel exp(−½ (distance / bandwidth)²), one row a bandwidth."""
    with np.errstate(over="ignore"):
        return np.exp(-0.5 * (distance / bandwidth[:, None]) ** 2)


def design(problem: Problem, t: int, near: Neighbourhood) -> Floats:
    """The standardised pooling vectors (n, d) of the surroundings, measured from forecast t's own."""
    return np.asarray((problem.z[near.times] - problem.z[t]) * near.scale).clip(-_LARGEST, _LARGEST)


def densities(scores: Floats) -> tuple[Floats, Ints]:
    """Densities (n, present) whose highest is 1 in each row, and those rows: one where all are 0 is dropped."""
    top = scores.max(axis=1)
    rows = np.flatnonzero(top > -np.inf)
    return np.exp(scores[rows] - top[rows, None]), rows


def typical_rows(n_times: int, window: int | None) -> float:
    """The mean number of past forecasts that a local pool looks at, for estimates of cost."""
    return float(min(n_times / 2, window or n_times))
