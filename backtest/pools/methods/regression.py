"""`local_regression`: softmax(τ × skill), with skill from a local linear regression of log scores on z."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.pools.history import history_of
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import design, gaussian_kernel, neighbourhoods, typical_rows
from backtest.pools.problem import Problem
from backtest.pools.rules import KERNEL, TEMPERED, Evidence, Rule
from backtest.pools.search import TAU, CellWeights, GridPool, require_least, tempered

_GRIDS = {"bandwidth": (0.5, 1.0, 2.0, np.inf), "tau": TAU}
_RIDGE = 1.0  # on every coefficient: with little nearby, skills shrink to a common value and weights to equal


def _prepare(problem: Problem, bandwidth: Floats, tau: Floats, window: int | None) -> CellWeights:
    neighbours_of = neighbourhoods(problem, window, history_of(problem))

    def weigh(t: int) -> tuple[Floats, Floats]:
        near = neighbours_of(t)
        kernel = gaussian_kernel(near.distance, bandwidth)  # (B, n)
        x = np.column_stack((np.ones(len(near.times)), design(problem, t, near)))
        variance, axes = np.linalg.eigh((kernel[:, None] * x.T) @ x)  # cannot fail as a solve may, for huge z
        # z is measured from the forecast's own, so the intercept is the estimate. It is linear in the scores.
        first_row = (axes @ (axes[:, 0] / (np.maximum(variance, 0) + _RIDGE))[..., None])[..., 0]
        finite = near.scores > -np.inf
        skill = near.in_units((kernel * (first_row @ x.T)) @ np.where(finite, near.scores, 0.0), kernel)
        return tempered(np.where(finite.all(axis=0), skill, -np.inf), tau), kernel.sum(axis=1).repeat(len(tau))

    return weigh


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = typical_rows(n_times, settings["window"])
    fits = len(settings["bandwidth"]) * (1e-5 + rows * (1e-8 + 1e-9 * (n_experts + n_variables**2)))
    return n_times * (1.7e-4 + fits + 2e-8 * n_experts * LOCAL_REGRESSION.n_cells(settings))


def _skill(evidence: Evidence, relevance: Floats) -> Floats:
    weigh = _prepare(evidence.problem, np.array([evidence.values["bandwidth"]]), np.ones(1), evidence.values["window"])
    return evidence.over_best(weigh(evidence.t)[0][0])


_RULE = Rule(
    f"{KERNEL}. {TEMPERED} {{score}}, as a linear regression on the pooling variables predicts it, minus the best.",
    Evidence.kernel,
    _skill,
)
_POOL = GridPool(_prepare, tuple(_GRIDS))
LOCAL_REGRESSION = Method(
    "local_regression", _POOL, _GRIDS, {"window": None, "select": "best"}, needs_space=True, cost=_cost,
    check=lambda settings: require_least(settings, "bandwidth", 1e-12), search=_POOL.search,
    resumes=True, explain=_RULE,
)  # fmt: skip
