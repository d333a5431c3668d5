"""What both grid searches share: the order in which they visit forecasts, the history, and their output."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.compiling import aligned, inlined, plain
from backtest.core.ties import TIE_DECIMALS, comparable
from backtest.pools.kernels.simd import padded, span

if TYPE_CHECKING:
    from backtest.pools.problem import Problem

_TIE_SCALE = 10.0**TIE_DECIMALS


class VisitOrder(NamedTuple):
    """Each step gives one forecast its weights, or adds its scores to every cell's total, or both."""

    forecast: Ints  # (S,)
    weighs: Bools  # (S,)
    counts: Bools  # (S,)
    known: Ints  # (S,) the steps done by the forecast's origin: their leader is its cell
    present: Bools  # (T, K)
    eval_scores: Floats  # (T, K) the log scores that count
    n_history: Ints  # (T,)
    window_start: Ints  # (T,) a forecast may use `past[window_start:n_history]`
    average: bool
    earlier_totals: Floats  # the cells' totals before the first step, from a checkpoint; otherwise empty


class SearchOutput(NamedTuple):
    """What a search finds."""

    log_weights: Floats  # (T, K)
    neighbours: Floats  # (T,)
    leader: Ints  # (S + 1,) the leading cell after each number of steps
    total: Floats  # (S + 1,) its total


def plan(
    problem: "Problem", window: int | None, average: bool, eval_mask: Bools | None, eval_scores: Floats | None
) -> VisitOrder:
    """The steps that weigh every forecast or, with `eval_mask`, that only total the cells over those times.

    Taken in the order in which outcomes became known, a forecast comes after all of its history. So one visit both
    weighs and counts it, at any horizon, and no cell's score has to wait in memory. With a checkpoint, only new
    forecasts are weighed and only new outcomes are counted.
    """
    past = plain(problem.past, np.int64)
    n_history = plain(problem.n_history, np.int64)
    scores = plain(problem.log_scores if eval_scores is None else eval_scores)
    n_weighed, n_counted, totals = (eval_mask is None and problem.checkpoint) or (0, 0, np.empty(0))
    if eval_mask is not None:
        forecast = np.flatnonzero(eval_mask & np.isfinite(np.where(problem.present, scores, np.nan)).any(axis=1))
        counts = np.ones(len(forecast), bool)
        weighs = ~counts
        known = np.zeros_like(forecast)
    else:
        new = past[n_counted:]
        lengths = np.maximum(n_history - n_counted, 0)
        unweighed = np.arange(len(n_history)) >= n_weighed
        # An average needs every total as it stood at the origin, so it may need a visit of its own.
        weighs = unweighed[new] & (lengths[new] == np.arange(len(new)) if average else True)
        unweighed[new[weighs]] = False
        rest = np.flatnonzero(unweighed)
        forecast = np.concatenate((new, rest))
        weighs = np.concatenate((weighs, unweighed[rest]))
        counts = problem.tune[forecast]
        known = lengths[forecast]
        counts[len(new) :] = False
        if average:
            order = np.argsort(np.concatenate((2 * np.arange(len(new)) + 1, 2 * lengths[rest])), kind="stable")
            forecast = forecast[order]
            weighs = weighs[order]
            counts = counts[order]
            known = np.arange(len(order))
    present = plain(problem.present, np.bool_)
    start = plain(problem.window_start(window), np.int64)
    return VisitOrder(forecast, weighs, counts, known, present, scores, n_history, start, average, plain(totals))


def empty_output(steps: VisitOrder) -> SearchOutput:
    """An output in which no forecast has weights yet."""
    n_steps = len(steps.forecast)
    size = steps.present.shape
    leader = np.zeros(n_steps + 1, np.int64)
    total = np.zeros(n_steps + 1)
    if len(steps.earlier_totals):
        leader[0] = comparable(steps.earlier_totals).argmax()
        total[0] = steps.earlier_totals.max()
    return SearchOutput(np.full(size, np.nan), np.full(size[0], np.nan), leader, total)


@inlined
def active_experts(steps: VisitOrder, t: int, experts: Ints) -> int:
    """List the experts present at t, and return how many they are."""
    count = 0
    for k in span(steps.present.shape[1]):
        if steps.present[t, k]:
            experts[count] = k
            count += 1
    return count


@inlined
def outcome(steps: VisitOrder, t: int, experts: Ints, count: int, relative: Floats) -> float:
    """The best log score at t. `relative` gets each expert's score minus that."""
    top = -math.inf
    for a in span(count):
        score = steps.eval_scores[t, experts[a]]
        relative[a] = score if score > -math.inf else -math.inf
        top = relative[a] if relative[a] > top else top
    for a in span(count if top > -math.inf else 0):
        relative[a] -= top
    return top


@inlined
def tie_threshold(best: float) -> float:
    """The lowest total that rounds to the same 9 decimals as the best."""
    line = (float(np.rint(best * _TIE_SCALE)) - 0.5) / _TIE_SCALE
    return line if line < best else best


@inlined
def log_add(a: float, b: float) -> float:
    """log(eᵃ + eᵇ)."""
    high, low = (a, b) if a > b else (b, a)
    return high + math.log1p(math.exp(low - high)) if low > -math.inf else high


@inlined
def write_weights(logs: Floats, experts: Ints, count: int, output: SearchOutput, t: int) -> None:
    """Record forecast t's weights, from the logs of numbers proportional to them."""
    top = -math.inf
    total = 0.0
    for a in span(count):
        top = logs[a] if logs[a] > top else top
    for a in span(count):
        total += math.exp(logs[a] - top)
    for k in span(output.log_weights.shape[1]):
        output.log_weights[t, k] = -math.inf
    log_total = math.log(total)
    for a in span(count):
        output.log_weights[t, experts[a]] = (logs[a] - top) - log_total


def in_lanes(scores: Floats) -> Floats:
    """Scores (H, K) as the searches take them, with columns of zeros that fill the last lanes."""
    n_rows, n_experts = scores.shape
    wide = aligned(n_rows, padded(n_experts))
    wide[:, :n_experts] = scores
    return wide
