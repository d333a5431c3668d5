"""`local_widths`: softmax(τ × mean score in the caliper), where each expert has a width of its own."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_softmax, log_sum
from backtest.core.ties import comparable
from backtest.pools.history import history_of
from backtest.pools.method import Method
from backtest.pools.neighbourhood import neighbourhoods, softmax_cost
from backtest.pools.problem import Problem
from backtest.pools.rules import TEMPERED, Evidence, Rule
from backtest.pools.search import TAU, Cells, CellWeights, GridPool

_GRIDS = {"rho": (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, np.inf), "tau": TAU}


def _prepare(problem: Problem, rho: Floats, tau: Floats, window: int | None) -> CellWeights:
    """An expert's width is the one whose caliper mean has best predicted its lead over the equal pool."""
    history = history_of(problem)
    equal = history.equal
    if equal is None:  # filled gaps leave the equal pool's log score as it was
        equal = log_sum(history.scores) - np.log(problem.present.shape[1])
    neighbours_of = neighbourhoods(problem, window, nearest_first=True)
    unit = np.nan_to_num(history.mean_units(0, problem.n_history), posinf=1.0)
    errors = np.zeros((len(rho), problem.present.shape[1]))  # summed squares
    waiting: dict[int, Floats] = {}  # (R, present) predictions for times whose outcome no history holds yet
    known = 0

    def weigh(t: int) -> Cells:
        nonlocal known
        for row in range(known, problem.n_history[t]):
            time = problem.past[row]
            predicted = waiting.pop(time)
            lead = history.scores[row, problem.present[time]] - equal[row]
            if problem.tune[time]:  # a -inf is missed as badly by every width, so it does not count
                with np.errstate(over="ignore"):
                    miss = np.subtract(predicted, lead, out=np.zeros(predicted.shape), where=lead > -np.inf)
                    errors[:, problem.present[time]] += miss**2
        known = problem.n_history[t]
        near = neighbours_of(t)
        count = np.searchsorted(near.distance, rho)
        totals, units = near.totals(count, equal[near.rows, None])
        means = totals / np.maximum(count, 1)[:, None]
        waiting[t] = means * np.where(units < np.inf, units, 1.0)[:, None]  # in the units of `lead`
        width = comparable(errors[:, problem.present[t]] / unit[t] ** 2).argmin(axis=0)
        skill = np.take_along_axis(means, width[None], axis=0)
        return Cells(log_softmax(skill, tau), np.full(len(tau), count[width].mean()))

    return weigh


def _skill(evidence: Evidence, relevance: Floats) -> Floats:
    problem = evidence.problem
    weigh = _prepare(problem, np.array(evidence.values["rho"]), np.ones(1), evidence.values["window"])
    for t in evidence.rows[np.argsort(problem.n_history[evidence.rows], kind="stable")].tolist():
        weigh(t)  # the widths rest on what each past forecast predicted
    return evidence.over_best(weigh(evidence.t).log_weights[0])


_RULE = Rule(
    "Each expert has a caliper of its own, and the widest possible one holds {used} of the {past}. "
    f"{TEMPERED} mean lead over the equal pool in its caliper, minus the best.",
    Evidence.caliper,
    _skill,
)
# It has no `search`: the experts choose from the whole grid of ρ, which therefore cannot be split.
LOCAL_WIDTHS = Method(
    "local_widths", GridPool(_prepare, ("tau",)), _GRIDS, {"window": None, "select": "best"},
    needs_space=True, chooses=("tau",), cost=softmax_cost, explain=_RULE,
)  # fmt: skip
