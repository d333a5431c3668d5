"""`best_space`: follow the space whose pool has the best record so far."""

import numpy as np

from backtest.combine.members import zero_for_nan
from backtest.core.arrays import Floats, Ints
from backtest.core.ties import comparable
from backtest.pools.history import history_of, in_units, span_sums
from backtest.pools.method import Method
from backtest.pools.problem import Problem


def best_space(problem: Problem, records: Floats) -> Ints:
    """At each time, the row of `records` (S, T) with the highest total over the history. A tie goes to the first."""
    history = history_of(problem)
    counted = zero_for_nan(np.where(problem.tune, records, 0.0)).T[problem.past] * history.factor[:, None]
    totals = in_units(span_sums(counted, 0, problem.n_history), history.mean_units(0, problem.n_history))
    return np.asarray(comparable(totals).argmax(axis=1))


BEST_SPACE = Method("best_space", best_space, combines=True, cost=lambda n_times, *_: 1e-4 + 1e-7 * n_times)
