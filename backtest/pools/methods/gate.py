"""`softmax_gate`: weights that are a penalised softmax regression on z, fitted to the pool's log score."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_softmax
from backtest.pools.history import in_units, mean_unit
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import design, neighbourhoods, typical_rows
from backtest.pools.problem import Problem
from backtest.pools.rules import Evidence, Rule
from backtest.pools.search import Cells, CellWeights, GridPool
from backtest.pools.settings import require_least

_GRIDS = {"penalty": (1.0, 10.0, 100.0)}
_INTERCEPT_SD = 2.0  # of the normal prior on each expert's log weight at the mean z


def _prepare(problem: Problem, penalty: Floats, window: int | None) -> CellWeights:
    from backtest.pools.kernels.gate import fit_gate

    neighbours_of = neighbourhoods(problem, window)

    def weigh(t: int) -> Cells:
        near = neighbours_of(t)
        # Under a loss, exp(−loss / the equal pool's mean loss) stands in for the density.
        scores = in_units(near.scores, mean_unit(near.units.sum(keepdims=True), len(near.rows)))
        top = scores.max(axis=1)
        rows = np.flatnonzero(top > -np.inf)
        logits = np.zeros((len(penalty), scores.shape[1]))
        if len(rows):
            density = np.exp(scores[rows] - top[rows, None])
            z = design(problem, t, near)[rows]
            centre = z.mean(axis=0)
            # The intercept and each slope are scaled by their prior's standard deviation, so all share one penalty.
            x = np.column_stack((np.ones(len(z) + 1), np.vstack((z - centre, -centre))))
            for cell, value in enumerate(penalty):
                scaled = x * np.append(_INTERCEPT_SD, np.full(len(centre), value**-0.5))
                logits[cell] = fit_gate(density, scaled[:-1]) @ scaled[-1]
        return Cells(log_softmax(logits), np.full(len(penalty), len(rows)))

    return weigh


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = typical_rows(n_times, settings)
    return n_times * (1e-4 + len(settings["penalty"]) * (1.2e-4 + rows * n_experts * (5e-7 + 5e-8 * n_variables)))


_POOL = GridPool(_prepare, tuple(_GRIDS))
SOFTMAX_GATE = Method(
    "softmax_gate", _POOL, _GRIDS, {"window": None, "select": "best"}, needs_space=True, cost=_cost,
    check=lambda settings: require_least(settings, penalty=1e-2), search=_POOL.search, resumes=True,
    explain=Rule(
        "It uses {used} of the {past}. The weights come from a softmax regression on the pooling variables, fitted to "
        "them with the penalty {penalty}.",
        Evidence.usable,
    ),
)  # fmt: skip
