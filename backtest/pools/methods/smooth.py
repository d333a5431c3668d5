"""`local_smooth`: optimal weights over a softly weighted history, averaged over how softly."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_softmax
from backtest.errors import InputError
from backtest.pools.history import by_loss, history_of
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import gaussian_kernel, neighbourhoods, typical_rows
from backtest.pools.optimal_loss import LossMinimiser
from backtest.pools.problem import Problem
from backtest.pools.rules import KERNEL, OPTIMAL, Rule
from backtest.pools.search import Cells, CellWeights, GridPool
from backtest.pools.settings import require_least

_GRIDS = {"bandwidth": (0.5, 1.0, 2.0, np.inf), "half_life": (10.0, 40.0, np.inf), "prior": (0.0, 0.05, 0.3, 1.5)}


def _prepare(problem: Problem, bandwidth: Floats, half_life: Floats, prior: Floats, window: int | None) -> CellWeights:
    from backtest.pools.kernels.calipers import distances_from, scaled_vectors
    from backtest.pools.kernels.simd import WIDTH
    from backtest.pools.kernels.smooth import maximise, weigh_rows

    if by_loss(problem):
        return _prepare_by_loss(problem, bandwidth, half_life, prior, window)
    vectors = scaled_vectors(problem)
    starts = problem.window_start(window)
    positive = prior[prior > 0]
    history = np.ascontiguousarray(np.pad(history_of(problem).scores.T, ((0, 0), (0, WIDTH))))
    time = problem.time[problem.past]

    def weigh(t: int) -> Cells:
        start = int(starts[t])
        stop = problem.n_history[t]
        experts = np.flatnonzero(problem.present[t])
        distance = distances_from(vectors, t, stop)[start:]
        age = problem.time[t] - time[start:stop]
        density, relevance, sums = weigh_rows(history, experts, start, distance, age, bandwidth, half_life)
        cells = np.log(maximise(density, relevance, positive))
        if len(positive) < len(prior):
            # A Dirichlet prior as weak as 0 holds only single experts, so its posterior is a softmax.
            cells = np.concatenate((log_softmax(sums[:-1].T)[:, None], cells), axis=1)
        return Cells(cells.reshape(-1, len(experts)), sums[-1].repeat(len(prior)))

    return weigh


def _prepare_by_loss(
    problem: Problem, bandwidth: Floats, half_life: Floats, prior: Floats, window: int | None
) -> CellWeights:
    """The same under a loss, with the prior's quadratic approximation about equal weights."""
    neighbours_of = neighbourhoods(problem, window)
    minimiser = LossMinimiser(problem)
    positive = prior[prior > 0]

    def weigh(t: int) -> Cells:
        near = neighbours_of(t)
        count = near.scores.shape[1]
        recency = np.exp2((problem.time[near.times] - problem.time[t]) / half_life[:, None])
        relevance = gaussian_kernel(near.distance, bandwidth)[:, None] * recency
        relevance = relevance.reshape(len(bandwidth) * len(half_life), -1)
        for_each_prior = np.tile(relevance, (len(positive), 1))
        cells = minimiser.log_weights(near.rows, problem.present[t], for_each_prior, positive.repeat(len(relevance)))
        cells = cells.reshape(-1, len(relevance), count)
        if len(positive) < len(prior):
            cells = np.concatenate((log_softmax(near.skill(relevance, relevance))[None], cells))
        return Cells(cells.transpose(1, 0, 2).reshape(-1, count), relevance.sum(axis=1).repeat(len(prior)))

    return weigh


def _check(settings: Settings) -> None:
    require_least(settings, bandwidth=1e-12, half_life=1e-12)
    for value in settings["prior"]:
        if value and not 1e-3 <= value <= 1e9:
            raise InputError(f"prior holds {value:g}, which is out of range. Use 0, or values from 0.001 to 1e9.")


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = typical_rows(n_times, settings)
    solve = 1e-6 + rows * (2e-9 + n_experts * (1e-9 + 2e-10 * min(n_experts, rows)))
    return n_times * (1.3e-4 + LOCAL_SMOOTH.n_cells(settings) * solve)


_RULE = Rule(
    f"{KERNEL}, and by its age, with the half-life {{half_life}}. {OPTIMAL} A prior of strength {{prior}} applies.",
    lambda evidence: evidence.kernel() * evidence.recency(),
)
_POOL = GridPool(_prepare, tuple(_GRIDS))
LOCAL_SMOOTH = Method(
    "local_smooth", _POOL, _GRIDS, {"window": None, "select": "average", "temper": True},
    needs_space=True, version=2, cost=_cost, check=_check, search=_POOL.search, resumes=True,
    explain=_RULE,
)  # fmt: skip
