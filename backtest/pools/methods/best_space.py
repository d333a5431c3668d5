"""`best_space`: follow the space whose pool has the best record so far."""

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.ties import comparable
from backtest.pools.method import Method
from backtest.pools.problem import Problem


def best_space(problem: Problem, records: Floats) -> Ints:
    """At each time, the row of `records` (S, T) with the highest total over the history. A tie goes to the first."""
    totals = np.zeros((len(problem.past) + 1, len(records)))
    np.cumsum(np.where(problem.tune[problem.past], records[:, problem.past], 0.0).T, axis=0, out=totals[1:])
    return np.asarray(comparable(totals).argmax(axis=1)[problem.n_history])


BEST_SPACE = Method("best_space", best_space, combines=True, cost=lambda n_times, *_: 1e-4 + 1e-7 * n_times)
