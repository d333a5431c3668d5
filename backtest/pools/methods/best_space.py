"""`best_space`: follow the space whose pool has the best record so far."""

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.ties import comparable
from backtest.pools.history import by_loss, history_of, in_units
from backtest.pools.method import Method
from backtest.pools.problem import Problem


def best_space(problem: Problem, records: Floats) -> Ints:
    """At each time, the row of `records` (S, T) with the highest total over the history. A tie goes to the first."""
    counted, unit = np.where(problem.tune[problem.past], records[:, problem.past], 0.0), np.ones(len(problem.tune))
    if by_loss(problem):
        history = history_of(problem)
        counted, unit = (
            np.where(np.isnan(counted), 0.0, counted) * history.factor,
            history.mean_units(0, problem.n_history),
        )
    totals = np.zeros((len(problem.past) + 1, len(records)))
    np.cumsum(counted.T, axis=0, out=totals[1:])
    return np.asarray(comparable(in_units(totals[problem.n_history], unit)).argmax(axis=1))


BEST_SPACE = Method("best_space", best_space, combines=True, cost=lambda n_times, *_: 1e-4 + 1e-7 * n_times)
