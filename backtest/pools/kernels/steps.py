"""The order in which a search visits forecasts, and what it writes down."""

import math
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.compiling import plain
from backtest.pools.kernels.parts import inlined
from backtest.pools.problem import Problem

_PLACES = 1e9  # totals are compared at 9 decimals


class Steps(NamedTuple):
    """Each step gives one forecast its weights, or adds its scores to every cell's total, or both."""

    forecast: Ints  # (S,)
    weighs: Bools  # (S,)
    counts: Bools  # (S,)
    known: Ints  # (S,) the steps done by the forecast's origin: their leader is its cell
    present: Bools  # (T, K)
    judged: Floats  # (T, K) the log scores that count
    n_history: Ints  # (T,)
    window_start: Ints  # (T,) a forecast may use `past[window_start:n_history]`
    average: bool


class Record(NamedTuple):
    """What a search finds."""

    log_weights: Floats  # (T, K)
    neighbours: Floats  # (T,)
    leader: Ints  # (S + 1,) the leading cell after each number of steps
    total: Floats  # (S + 1,) its total


def plan(problem: Problem, window: int | None, average: bool, counted: Bools | None, judged: Floats | None) -> Steps:
    """The steps that weigh every forecast or, with `counted`, that only total the cells over those times.

    Taken in the order in which outcomes became known, a forecast comes after all of its history. So one visit both
    weighs and counts it, at any horizon, and no cell's score has to wait in memory.
    """
    past, n_history = plain(problem.past, np.int64), plain(problem.n_history, np.int64)
    scores = plain(problem.log_scores if judged is None else judged)
    if counted is not None:
        forecast = np.flatnonzero(counted & np.isfinite(np.where(problem.present, scores, np.nan)).any(axis=1))
        counts = np.ones(len(forecast), bool)
        weighs, known = ~counts, np.zeros_like(forecast)
    else:
        visited = np.zeros(len(n_history), bool)
        # An average needs every total as it stood at the origin, so it may need a visit of its own.
        weighs = n_history[past] == np.arange(len(past)) if average else np.ones(len(past), bool)
        visited[past] = weighs
        rest = np.flatnonzero(~visited)
        forecast, weighs = np.concatenate((past, rest)), np.concatenate((weighs, ~visited[rest]))
        counts, known = problem.tune[forecast], n_history[forecast]
        counts[len(past) :] = False
        if average:
            order = np.argsort(np.concatenate((2 * np.arange(len(past)) + 1, 2 * n_history[rest])), kind="stable")
            forecast, weighs, counts, known = forecast[order], weighs[order], counts[order], np.arange(len(order))
    present = plain(problem.present, np.bool_)
    start = plain(_window_start(problem, window), np.int64)
    return Steps(forecast, weighs, counts, known, present, scores, n_history, start, average)


def _window_start(problem: Problem, window: int | None) -> Ints:
    if hasattr(problem, "window_start"):
        return problem.window_start(window)  # type: ignore[no-any-return]
    return np.maximum(problem.n_history - (window or len(problem.past)), 0)


def blank_record(steps: Steps) -> Record:
    """A record in which no forecast has weights yet."""
    n_steps, shape = len(steps.forecast), steps.present.shape
    return Record(
        np.full(shape, np.nan), np.full(shape[0], np.nan), np.zeros(n_steps + 1, np.int64), np.zeros(n_steps + 1)
    )


@inlined
def in_play(steps: Steps, t: int, experts: Ints) -> int:
    """List the experts present at t, and return how many they are."""
    count = 0
    for k in range(steps.present.shape[1]):
        if steps.present[t, k]:
            experts[count] = k
            count += 1
    return count


@inlined
def outcome(steps: Steps, t: int, experts: Ints, count: int, relative: Floats) -> float:
    """The best log score at t. `relative` gets each expert's score less that."""
    top = -math.inf
    for a in range(count):
        score = steps.judged[t, experts[a]]
        relative[a] = score if score > -math.inf else -math.inf
        top = relative[a] if relative[a] > top else top
    for a in range(count if top > -math.inf else 0):
        relative[a] -= top
    return top


@inlined
def tie_line(best: float) -> float:
    """The lowest total that rounds to the same 9 decimals as the best."""
    line = (float(np.rint(best * _PLACES)) - 0.5) / _PLACES
    return line if line < best else best


@inlined
def log_add(a: float, b: float) -> float:
    """log(eᵃ + eᵇ)."""
    high, low = (a, b) if a > b else (b, a)
    return high + math.log1p(math.exp(low - high)) if low > -math.inf else high


@inlined
def write_weights(logs: Floats, experts: Ints, count: int, record: Record, t: int) -> None:
    """Record forecast t's weights, from the logs of numbers proportional to them."""
    top, total = -math.inf, 0.0
    for a in range(count):
        top = logs[a] if logs[a] > top else top
    for a in range(count):
        total += math.exp(logs[a] - top)
    for k in range(record.log_weights.shape[1]):
        record.log_weights[t, k] = -math.inf
    log_total = math.log(total)
    for a in range(count):
        record.log_weights[t, experts[a]] = (logs[a] - top) - log_total
