"""`local_knn`: softmax(τ × mean log score) over the k nearest past forecasts."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_softmax
from backtest.errors import InputError
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import neighbourhoods, softmax_cost
from backtest.pools.problem import Problem
from backtest.pools.rules import TEMPERED, Evidence, Rule
from backtest.pools.search import TAU, Cells, CellWeights, GridPool
from backtest.pools.settings import require_least

_GRIDS = {"k": (3.0, 5.0, 10.0, 20.0, 40.0, 80.0, np.inf), "tau": TAU}
_SAME_DISTANCE = 1 + 1e-9  # rounding must not decide between two forecasts that are equally far away


def _prepare(problem: Problem, k: Floats, tau: Floats, window: int | None) -> CellWeights:
    neighbours_of = neighbourhoods(problem, window, nearest_first=True)

    def weigh(t: int) -> Cells:
        near = neighbours_of(t)
        farthest = np.append(0.0, near.distance)[np.minimum(k, len(near.rows)).astype(int)]
        count = np.searchsorted(near.distance / _SAME_DISTANCE, farthest, side="right")
        totals, _ = near.totals(count)
        return Cells(log_softmax(totals / np.maximum(count, 1)[:, None], tau), count.repeat(len(tau)))

    return weigh


def _check(settings: Settings) -> None:
    require_least(settings, k=1)
    for value in settings["k"]:
        if value != np.floor(value):
            raise InputError(f"k holds {value:g}, but it counts forecasts. Use whole numbers, or inf for all.")


_POOL = GridPool(_prepare, tuple(_GRIDS))
LOCAL_KNN = Method(
    "local_knn", _POOL, _GRIDS, {"window": None, "select": "best"},
    needs_space=True, cost=softmax_cost, check=_check, search=_POOL.search, resumes=True,
    explain=Rule(
        "It uses the nearest {used} of the {past}. " + TEMPERED + " mean {score}.",
        Evidence.nearest, Evidence.mean_skill,
    ),
)  # fmt: skip
