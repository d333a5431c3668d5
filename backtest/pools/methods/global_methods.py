"""Pools that weigh experts by their past scores alone: `bma`, `best_expert` and `dynamic`. Each is linear in time."""

from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.logarithms import log_softmax
from backtest.core.ties import comparable
from backtest.pools.history import by_loss, history_of, in_units, mean_unit, span_sums
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem
from backtest.pools.rules import SOFTMAX, Evidence, Rule
from backtest.pools.search import Cells, CellWeights, GridPool
from backtest.pools.settings import require_least


def _totals(problem: Problem, window: int | None) -> tuple[Floats, Floats]:
    """Each expert's total (T, K) over each forecast's history, and the number of forecasts (T,) in it."""
    history = history_of(problem)
    start = problem.window_start(window)
    stop = problem.n_history
    totals = span_sums(history.scores, start, stop)
    if by_loss(problem):
        totals = in_units(totals, history.mean_units(start, stop))
    return totals, (stop - start).astype(float)


def _among_present(problem: Problem, skill: Floats, neighbours: Floats) -> Choice:
    """softmax(skill) over the experts present, or equal weights if all of them are at -inf."""
    skill = np.where(problem.present, skill, -np.inf)
    skill[problem.present & (skill == -np.inf).all(axis=1, keepdims=True)] = 0.0
    blank = np.where(problem.present.any(axis=1), 0.0, np.nan)
    return Choice(log_softmax(skill) + blank[:, None], neighbours=neighbours + blank)


def bma(problem: Problem, window: int | None = None) -> Choice:
    """Bayesian model averaging: weights in proportion to exp(each expert's total)."""
    return _among_present(problem, *_totals(problem, window))


def best_expert(problem: Problem, window: int | None = None) -> Choice:
    """All weight on the expert with the highest total. Those who tie share it."""
    totals, neighbours = _totals(problem, window)
    totals = np.where(problem.present, comparable(totals), -np.inf)
    return _among_present(problem, np.where(totals == totals.max(axis=1, keepdims=True), 0.0, -np.inf), neighbours)


def _prepare_dynamic(problem: Problem, half_life: Floats) -> CellWeights:
    history = history_of(problem)
    scores = history.scores
    # The columns are each expert's finite scores, then the units, then ones.
    terms = np.column_stack((np.where(scores > -np.inf, scores, 0.0), history.units, np.ones(len(scores))))
    sums = np.zeros((len(half_life), terms.shape[1]))  # as they stood at `latest`
    ruled_out = np.zeros(scores.shape[1], bool)  # no discount brings a -inf back
    latest = problem.time.min(initial=0)
    known = 0

    def discount(age: int) -> Floats:
        return np.exp2(-age / half_life)[:, None]

    def weigh(t: int) -> Cells:
        nonlocal sums, ruled_out, known, latest
        for row in range(known, problem.n_history[t]):
            time = problem.time[problem.past[row]]  # before `latest`, if its outcome came late
            now = max(latest, time)
            sums = discount(now - latest) * sums + discount(now - time) * terms[row]
            ruled_out |= scores[row] == -np.inf
            latest = now
        known = problem.n_history[t]
        faded = discount(problem.time[t] - latest) * sums
        skill = in_units(np.where(ruled_out, -np.inf, faded[:, :-2]), mean_unit(sums[:, -2], sums[:, -1]))
        return Cells(log_softmax(skill[:, problem.present[t]]), faded[:, -1])

    return weigh


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 1e-4 + 5e-8 * n_times * n_experts


def _dynamic_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return n_times * (1.1e-4 + 2e-8 * n_experts * len(settings["half_life"]))


_ALL = "It uses {used} of the {past}, all alike."
_BMA = Rule(f"{_ALL} {SOFTMAX} total {{score}}.", Evidence.usable, Evidence.total_skill)
_BEST = replace(_BMA, words=_ALL + " All the weight goes to the best skill, which is each expert's total {score}.")
_DYNAMIC = Rule(
    f"Each of the {{past}} counts by its age, with the half-life {{half_life}}. {SOFTMAX} total {{score}}.",
    Evidence.recency,
    Evidence.total_skill,
)
BMA = Method("bma", bma, options={"window": None}, cost=_cost, explain=_BMA)
BEST_EXPERT = Method("best_expert", best_expert, options={"window": None}, cost=_cost, explain=_BEST)
_POOL = GridPool(_prepare_dynamic, ("half_life",))
DYNAMIC = Method(
    "dynamic", _POOL, {"half_life": (0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 40.0, 80.0, np.inf)}, {"select": "best"},
    cost=_dynamic_cost, check=lambda settings: require_least(settings, half_life=1e-12),
    search=_POOL.search, resumes=True,
    explain=_DYNAMIC,
)  # fmt: skip
