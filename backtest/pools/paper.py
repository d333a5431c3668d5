"""The paper's five pools, as registry entries."""

from typing import Any

import numpy as np

from backtest.pools.method import Method
from backtest.pools.problem import Choice, Problem

RHO = tuple(round(0.1 * step, 12) for step in range(51))
TAU = (*map(float, range(1, 101)), 1000.0)


def equal(problem: Problem) -> Choice:
    """The same weight for every expert present."""
    count = problem.present.sum(axis=1, keepdims=True)
    share = -np.log(np.where(count > 0, count, np.nan))
    return Choice(np.where(problem.present | (count == 0), share, -np.inf))


def _pending(problem: Problem, **settings: Any) -> Choice:
    raise NotImplementedError


_LOCAL: dict[str, Any] = {"window": None, "select": "best"}
METHODS = (
    Method("equal", equal),
    Method("global_opt", _pending, options={"window": None}),
    Method("local_opt", _pending, {"rho": RHO}, _LOCAL, needs_space=True),
    Method("local_dm", _pending, {"rho": RHO}, _LOCAL | {"skill": "log_score"}, needs_space=True),
    Method("local_dm_tau", _pending, {"rho": RHO, "tau": TAU}, _LOCAL | {"skill": "log_score"}, needs_space=True),
)
