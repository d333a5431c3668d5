"""Pools that weigh experts by their past scores alone: `bma`, `best_expert` and `dynamic`. Each is linear in time."""

from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.ties import comparable
from backtest.pools.history import history_of, in_units, mean_unit
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem
from backtest.pools.rules import SOFTMAX, Evidence, Rule
from backtest.pools.search import CellWeights, GridPool, log_softmax, require_least


def _totals(problem: Problem, window: int | None) -> tuple[Floats, Floats]:
    """Each expert's total (T, K) over each forecast's history, and the number of forecasts (T,) in it."""
    history, start, stop = history_of(problem), problem.window_start(window), problem.n_history

    def summed(values: Floats) -> Floats:
        if window is None or window >= len(values):
            return np.concatenate((np.zeros((1, values.shape[1])), values.cumsum(axis=0)))[stop]
        if problem.period is not None:  # a window of a shared history has no fixed length, but few distinct ends
            ends, first, which = np.unique(stop, return_index=True, return_inverse=True)
            return np.array([values[low:high].sum(axis=0) for low, high in zip(start[first], ends, strict=True)])[which]
        # A window is the end of one block and the start of the next. A difference of running sums would lose
        # every digit to one huge score, and could not take a -inf out again.
        blocks = np.zeros((len(values) // window + 1, window, values.shape[1]))
        blocks.reshape(-1, values.shape[1])[: len(values)] = values
        heads = np.zeros(blocks.shape)
        heads[:, 1:] = blocks[:, :-1].cumsum(axis=1)
        tails = blocks[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(
            heads[divmod(stop, window)] + np.where(stop[:, None] >= window, tails[divmod(start, window)], 0)
        )

    return in_units(summed(history.scores), history.mean_units(start, stop)), (stop - start).astype(float)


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
    scores, units = history.scores, np.ones(len(problem.past)) if history.units is None else history.units
    finite = np.column_stack((np.where(scores > -np.inf, scores, 0.0), units))
    sums, counts = np.zeros((len(half_life), finite.shape[1])), np.zeros(len(half_life))  # as they stood at `latest`
    ruled_out = np.zeros(scores.shape[1], bool)  # no discount brings a -inf back
    known, latest = 0, problem.time.min(initial=0)

    def weigh(t: int) -> tuple[Floats, Floats]:
        nonlocal sums, counts, ruled_out, known, latest
        for row in range(known, problem.n_history[t]):
            time = problem.time[problem.past[row]]  # before `latest`, if its outcome came late
            old, new = np.exp2(min(latest - time, 0) / half_life), np.exp2(min(time - latest, 0) / half_life)
            sums, counts = old[:, None] * sums + new[:, None] * finite[row], old * counts + new
            ruled_out, latest = ruled_out | (scores[row] == -np.inf), max(latest, time)
        known, discount = problem.n_history[t], np.exp2((latest - problem.time[t]) / half_life)
        skill = np.where(ruled_out, -np.inf, discount[:, None] * sums[:, :-1])
        if history.units is not None:
            skill = in_units(skill, mean_unit(sums[:, -1], counts))
        return log_softmax(skill[:, problem.present[t]]), discount * counts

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
    cost=_dynamic_cost, check=lambda settings: require_least(settings, "half_life", 1e-12), search=_POOL.search,
    resumes=True, explain=_DYNAMIC,
)  # fmt: skip
