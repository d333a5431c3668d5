"""`local_knn`: softmax(τ × mean log score) over the k nearest past forecasts."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError
from backtest.pools.history import history_of
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import neighbourhoods, typical_rows
from backtest.pools.problem import Problem
from backtest.pools.rules import TEMPERED, Evidence, Rule
from backtest.pools.search import TAU, CellWeights, GridPool, require_least, tempered

_GRIDS = {"k": (3.0, 5.0, 10.0, 20.0, 40.0, 80.0, np.inf), "tau": TAU}
_SAME_DISTANCE = 1 + 1e-9  # rounding must not decide between two forecasts that are equally far away


def _prepare(problem: Problem, k: Floats, tau: Floats, window: int | None) -> CellWeights:
    neighbours_of = neighbourhoods(problem, window, history_of(problem))

    def weigh(t: int) -> tuple[Floats, Floats]:
        near = neighbours_of(t).nearest_first()
        if not len(near.times):
            return tempered(np.zeros((len(k), near.scores.shape[1])), tau), np.zeros(len(k) * len(tau))
        farthest = near.distance[np.minimum(k, len(near.rows)).astype(int) - 1]
        count = np.searchsorted(near.distance / _SAME_DISTANCE, farthest, side="right")
        skill = near.totals(count) / count[:, None]
        return tempered(skill, tau), count.astype(float).repeat(len(tau))

    return weigh


def _check(settings: Settings) -> None:
    require_least(settings, "k", 1)
    for value in settings["k"]:
        if value != np.floor(value):
            raise InputError(f"k holds {value:g}, but it counts forecasts. Use whole numbers, or inf for all.")


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = typical_rows(n_times, settings["window"])
    return n_times * (1.7e-4 + rows * (6e-8 + 1e-8 * n_experts) + 2e-8 * n_experts * LOCAL_KNN.n_cells(settings))


_POOL = GridPool(_prepare, tuple(_GRIDS))
LOCAL_KNN = Method(
    "local_knn", _POOL, _GRIDS, {"window": None, "select": "best"},
    needs_space=True, cost=_cost, check=_check, search=_POOL.search,
    resumes=True,
    explain=Rule(
        "It uses the nearest {used} of the {past}. " + TEMPERED + " mean {score}.",
        Evidence.nearest, Evidence.mean_skill,
    ),
)  # fmt: skip
