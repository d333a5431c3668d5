"""`local_smooth`: optimal weights over a softly weighted history, averaged over how softly."""

import numpy as np

from backtest.arrays import Floats
from backtest.pools.extensions.cells import GridPool, Weigh, require_range
from backtest.pools.extensions.surroundings import densities, nearness, surroundings, typical_rows
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Problem

_GRIDS = {"bandwidth": (0.5, 1.0, 2.0, np.inf), "half_life": (10.0, 40.0, np.inf), "prior": (0.3, 1.5)}


def _prepare(problem: Problem, bandwidth: Floats, half_life: Floats, prior: Floats, window: int | None) -> Weigh:
    from backtest.pools.extensions.kernels.smooth import maximise

    around = surroundings(problem, window)

    def weigh(t: int) -> tuple[Floats, Floats]:
        near = around(t)
        density, rows = densities(near.scores)
        recency = np.exp2((near.times[rows] - t) / half_life[:, None])
        relevance = nearness(near.distance[rows], bandwidth)[:, None] * recency
        relevance = relevance.reshape(len(bandwidth) * len(half_life), -1)
        return np.log(maximise(density, relevance, prior)), relevance.sum(axis=1).repeat(len(prior))

    return weigh


def _check(settings: Settings) -> None:
    require_range(settings, "bandwidth", 1e-12)
    require_range(settings, "half_life", 1e-12)
    require_range(settings, "prior", 1e-3, 1e9)


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = typical_rows(n_times, settings["window"])
    solve = 1e-6 + rows * (1e-8 + n_experts * (3e-9 + 3e-10 * min(n_experts, rows)))
    return n_times * (1e-4 + LOCAL_SMOOTH.n_cells(settings) * solve)


_POOL = GridPool(_prepare, tuple(_GRIDS))
LOCAL_SMOOTH = Method(
    "local_smooth", _POOL, _GRIDS, {"window": None, "select": "average"},
    needs_space=True, cost=_cost, check=_check, search=_POOL.search,
)  # fmt: skip
