"""The part of a forecast's history that a local pool may weigh it by."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.pools.history import history_of, in_units, mean_unit
from backtest.pools.method import Settings
from backtest.pools.problem import Problem

_LARGEST = 1e100  # a regressor that is not standardised must still have a square


@dataclass(frozen=True)
class Neighbourhood:
    """The n past forecasts in the window whose pooling vectors are whole. There are none if its own is not."""

    rows: Ints  # (n,) their places in `past`
    times: Ints  # (n,)
    scores: Floats  # (n, present) as in `History`
    units: Floats  # (n,) likewise
    distance: Floats  # (n,)
    scale: Floats  # (d,) standardises and weighs each variable; 0 for one that is left out

    def totals(self, count: Ints, origin: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The sums (R, present) of the first `count` (R,) scores minus `origin` (n, 1), in their rows' units (R,)."""
        sums = np.zeros((len(self.rows) + 1, self.scores.shape[1] + 1))
        np.cumsum(np.column_stack((self.scores - origin, self.units)), axis=0, out=sums[1:])
        units = mean_unit(sums[count, -1], count)
        return in_units(sums[count, :-1], units), units

    def skill(self, factors: Floats, relevance: Floats) -> Floats:
        """(R, present) the scores times `factors` (R, n), summed, in the units of rows that count `relevance` times.

        An expert who scored -inf anywhere in the neighbourhood has that skill.
        """
        finite = self.scores > -np.inf
        units = mean_unit(relevance @ self.units, relevance.sum(axis=1))
        return np.where(finite.all(axis=0), in_units(factors @ np.where(finite, self.scores, 0.0), units), -np.inf)


def neighbourhoods(
    problem: Problem, window: int | None, skill: str = "log_score", *, nearest_first: bool = False
) -> Callable[[int], Neighbourhood]:
    """A function from a forecast to its neighbourhood. With `nearest_first`, each caliper is the first few rows."""
    from backtest.pools.kernels.calipers import distances_from, scaled_vectors

    history = history_of(problem, skill)
    vectors = scaled_vectors(problem)
    starts = problem.window_start(window)

    def neighbours_of(t: int) -> Neighbourhood:
        distance = distances_from(vectors, t, problem.n_history[t])
        rows = starts[t] + np.flatnonzero(~np.isnan(distance[starts[t] :]))
        if nearest_first:
            rows = rows[np.argsort(distance[rows], kind="stable")]
        scores = history.scores[rows][:, problem.present[t]]
        return Neighbourhood(rows, problem.past[rows], scores, history.units[rows], distance[rows], vectors.scale[t])

    return neighbours_of


def gaussian_kernel(distance: Floats, bandwidth: Floats) -> Floats:
    """The Gaussian kernel exp(−½ (distance / bandwidth)²), one row a bandwidth."""
    with np.errstate(over="ignore"):
        return np.exp(-0.5 * (distance / bandwidth[:, None]) ** 2)


def design(problem: Problem, t: int, near: Neighbourhood) -> Floats:
    """The standardised pooling vectors (n, d) of the neighbourhood, measured from forecast t's own."""
    return np.asarray((problem.z[near.times] - problem.z[t]) * near.scale).clip(-_LARGEST, _LARGEST)


def typical_rows(n_times: int, settings: Settings) -> float:
    """The mean number of past forecasts that a local pool looks at, for estimates of cost."""
    return float(min(n_times / 2, settings["window"] or n_times))


def softmax_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    """The seconds of a pool that takes a few sums over each neighbourhood, and a softmax in each cell."""
    cells = prod(len(grid) for grid in settings.values() if isinstance(grid, list))
    return n_times * (1.7e-4 + typical_rows(n_times, settings) * (6e-8 + 1e-8 * n_experts) + 2e-8 * n_experts * cells)
