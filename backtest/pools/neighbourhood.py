"""The part of a forecast's history that a local pool may weigh it by."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.pools.history import History, in_units, mean_unit
from backtest.pools.problem import Problem

_LARGEST = 1e100  # a regressor that is not standardised must still have a square


@dataclass(frozen=True)
class Neighbourhood:
    """The n past forecasts in the window whose pooling vectors are whole. There are none if its own is not."""

    rows: Ints  # (n,) their places in `past`
    times: Ints  # (n,)
    scores: Floats  # (n, present) as in `History`
    units: Floats | None  # (n,)
    distance: Floats  # (n,)
    scale: Floats  # (d,) standardises and weighs each variable; 0 for one that is left out

    def nearest_first(self) -> "Neighbourhood":
        """The same, sorted by distance, so that each caliper is its first few rows."""
        order = np.argsort(self.distance, kind="stable")
        units = None if self.units is None else self.units[order]
        return Neighbourhood(
            self.rows[order], self.times[order], self.scores[order], units, self.distance[order], self.scale
        )

    def totals(self, count: Ints, origin: Floats | float = 0.0) -> Floats:
        """(R, present) the sums of the first `count` (R,) scores, minus `origin` (n, 1), each in its rows' unit."""
        sums = np.zeros((len(self.rows) + 1, self.scores.shape[1]))
        np.cumsum(self.scores - origin, axis=0, out=sums[1:])
        return sums[count] if self.units is None else in_units(sums[count], self.mean_units(count))

    def mean_units(self, count: Ints) -> Floats:
        """(R,) the unit of the first `count` rows."""
        return np.ones(len(count)) if self.units is None else mean_unit(np.r_[0.0, self.units.cumsum()][count], count)

    def in_units(self, skill: Floats, relevance: Floats) -> Floats:
        """Skills (R, present) in the units of rows that count `relevance` (R, n) times."""
        return (
            skill if self.units is None else in_units(skill, mean_unit(relevance @ self.units, relevance.sum(axis=1)))
        )


def neighbourhoods(problem: Problem, window: int | None, history: History) -> Callable[[int], Neighbourhood]:
    """A function from a forecast to its neighbourhood, with the scaling computed once."""
    from backtest.pools.kernels.calipers import distances_from, scaled_vectors

    vectors, starts = scaled_vectors(problem), problem.window_start(window)

    def neighbours_of(t: int) -> Neighbourhood:
        distance = distances_from(vectors, t, problem.n_history[t])
        rows = starts[t] + np.flatnonzero(~np.isnan(distance[starts[t] :]))
        scores, units = (
            history.scores[rows][:, problem.present[t]],
            None if history.units is None else history.units[rows],
        )
        return Neighbourhood(rows, problem.past[rows], scores, units, distance[rows], vectors.scale[t])

    return neighbours_of


def gaussian_kernel(distance: Floats, bandwidth: Floats) -> Floats:
    """The Gaussian kernel exp(−½ (distance / bandwidth)²), one row a bandwidth."""
    with np.errstate(over="ignore"):
        return np.exp(-0.5 * (distance / bandwidth[:, None]) ** 2)


def design(problem: Problem, t: int, near: Neighbourhood) -> Floats:
    """The standardised pooling vectors (n, d) of the neighbourhood, measured from forecast t's own."""
    return np.asarray((problem.z[near.times] - problem.z[t]) * near.scale).clip(-_LARGEST, _LARGEST)


def densities(scores: Floats) -> tuple[Floats, Ints]:
    """Densities (n, present) whose highest is 1 in each row, and those rows: one where all are 0 is dropped."""
    top = scores.max(axis=1)
    rows = np.flatnonzero(top > -np.inf)
    return np.exp(scores[rows] - top[rows, None]), rows


def typical_rows(n_times: int, window: int | None) -> float:
    """The mean number of past forecasts that a local pool looks at, for estimates of cost."""
    return float(min(n_times / 2, window or n_times))
