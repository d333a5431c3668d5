"""`local_regression`: softmax(τ × skill), with skill from a local linear regression of log scores on z."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_softmax
from backtest.pools.method import Method
from backtest.pools.neighbourhood import design, gaussian_kernel, neighbourhoods, softmax_cost
from backtest.pools.problem import Problem
from backtest.pools.rules import KERNEL, TEMPERED, Evidence, Rule
from backtest.pools.search import TAU, Cells, CellWeights, GridPool
from backtest.pools.settings import require_least

_GRIDS = {"bandwidth": (0.5, 1.0, 2.0, np.inf), "tau": TAU}
_RIDGE = 1.0  # on every coefficient: with little nearby, skills shrink to a common value and weights to equal


def _prepare(problem: Problem, bandwidth: Floats, tau: Floats, window: int | None) -> CellWeights:
    neighbours_of = neighbourhoods(problem, window)

    def weigh(t: int) -> Cells:
        near = neighbours_of(t)
        kernel = gaussian_kernel(near.distance, bandwidth)  # (B, n)
        x = np.column_stack((np.ones(len(near.times)), design(problem, t, near)))
        variance, axes = np.linalg.eigh((kernel[:, None] * x.T) @ x)  # cannot fail as a solve may, for huge z
        # z is measured from the forecast's own, so the intercept is the estimate. It is linear in the scores.
        first_row = (axes @ (axes[:, 0] / (np.maximum(variance, 0) + _RIDGE))[..., None])[..., 0]
        skill = near.skill(kernel * (first_row @ x.T), kernel)
        return Cells(log_softmax(skill, tau), kernel.sum(axis=1).repeat(len(tau)))

    return weigh


def _skill(evidence: Evidence, relevance: Floats) -> Floats:
    weigh = _prepare(evidence.problem, np.array([evidence.values["bandwidth"]]), np.ones(1), evidence.values["window"])
    return evidence.over_best(weigh(evidence.t).log_weights[0])


_RULE = Rule(
    f"{KERNEL}. {TEMPERED} {{score}}, as a linear regression on the pooling variables predicts it, minus the best.",
    Evidence.kernel,
    _skill,
)
_POOL = GridPool(_prepare, tuple(_GRIDS))
LOCAL_REGRESSION = Method(
    "local_regression", _POOL, _GRIDS, {"window": None, "select": "best"}, needs_space=True, cost=softmax_cost,
    check=lambda settings: require_least(settings, bandwidth=1e-12), search=_POOL.search, resumes=True,
    explain=_RULE,
)  # fmt: skip
