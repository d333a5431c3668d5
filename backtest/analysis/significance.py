"""Tests whether gains in score can be told from luck: p-values, intervals and the confidence set, all from one test.

The tests take arrays of R rows by n times, and `positions` (n,), the places of those times in the full series.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.analysis.persistence import LEVEL, sum_error
from backtest.analysis.selection import Selection
from backtest.analysis.totals import ScoreSeries, Sums
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.ties import tolerance
from backtest.errors import pluralise

TESTS = ("gain_low", "gain_high", "p_value", "p_adjusted", "in_mcs")
MIN_TIMES = 10
MAX_LEADERS = 40  # the rows that can put another out of the confidence set

BASELINE = "the baseline"
SAME = "the same scores as the baseline"


class GainTests(NamedTuple):
    """Each row's total gain, the ends of its 95% interval, its p-value, and why it has no test."""

    gain: Floats
    low: Floats
    high: Floats
    p_value: Floats
    note: NDArray[np.object_]


def run_tests(selection: Selection, series: ScoreSeries, *, with_set: bool = False) -> Sums:
    """Each row's `TESTS` against the baseline, on the forecasts that both made. Its `note` says why one is NaN."""
    rows = len(series.n)
    found: Sums = {name: np.full(rows, np.nan) for name in TESTS}
    found["note"] = np.full(rows, BASELINE, object)
    others = np.arange(rows) != selection.baseline
    alike = defaultdict(list)
    for row in np.flatnonzero(others):
        alike[(series.shared[row] > 0).tobytes()].append(row)

    for listed in alike.values():
        some = np.array(listed)
        times = series.shared[some[0]] > 0
        gains, scores = (values[np.ix_(some, times)] for values in (series.gain, series.score))
        tests = gain_tests(gains, scores, series.horizon, series.times[times], is_loss=selection.is_loss)
        for name, values in zip(("gain_low", "gain_high", "p_value", "note"), tests[1:], strict=True):
            found[name][some] = values

    # Pools, benchmarks and experts are adjusted apart, so that listing the experts changes no pool's p-value.
    for kind in ("pool", "benchmark", "expert"):
        tried = (selection.kinds == kind) & others & series.n.any(axis=1)
        found["p_adjusted"][tried] = holm(found["p_value"][tried])

    times = series.n[selection.equal] > 0
    if with_set and not too_few(times, series.horizon):
        ranked = (series.n == series.n[selection.equal]).all(axis=1)
        scores = series.score[np.ix_(ranked, times)]
        found["in_mcs"][ranked] = confidence_set(scores, series.horizon, series.times[times], is_loss=selection.is_loss)
    return found


def gain_tests(gains: Floats, scores: Floats, horizon: int, positions: Ints, *, is_loss: bool) -> GainTests:
    """`gain_test` for the rows that can be tested. Their `scores` set the size of rounding."""
    notes = skip_reasons(gains, scores, horizon, is_loss=is_loss)
    found = np.full((3, len(gains)), np.nan)
    found[:, notes == SAME] = [[0.0], [0.0], [1.0]]
    if (notes == "").any():
        found[:, notes == ""] = gain_test(gains[notes == ""], horizon, positions)
    with np.errstate(invalid="ignore"):
        totals = np.where(notes == SAME, 0.0, gains.sum(axis=1))
    return GainTests(totals, found[0], found[1], found[2], notes)


def gain_test(gains: Floats, horizon: int, positions: Ints | None = None) -> tuple[Floats, Floats, Floats]:
    """The ends of the 95% interval of each row's total gain, and the two-sided p-value for no gain."""
    error = sum_error(gains, horizon, positions)
    total = gains.sum(axis=1)
    margin = error.margin()
    return total - margin, total + margin, error.p_value(total)


def too_few(times: NDArray[Any], horizon: int) -> str:
    """Why the times at which this is not 0 are too few to test, or nothing if they are enough."""
    n = int(np.count_nonzero(times))
    if n >= max(MIN_TIMES, 3 * horizon):
        return ""
    overlap = f" at horizon {horizon}" if horizon > 1 else ""
    return f"{pluralise(n, 'time')}{overlap} {'is' if n == 1 else 'are'} too few to test"


def skip_reasons(gains: Floats, scores: Floats, horizon: int, *, is_loss: bool) -> NDArray[np.object_]:
    """For each row of gains (R, n), why it cannot be tested, or nothing. Its `scores` set the size of rounding."""
    reasons = np.full(len(gains), too_few(np.ones(gains.shape[1]), horizon), object)
    if reasons.any():
        return reasons
    finite = np.asarray(np.isfinite(gains).all(axis=1))
    gains = np.where(finite[:, None], gains, 0.0)
    rounding = tolerance(scores, relative=is_loss)
    is_constant = (gains - rounding).max(axis=1) <= (gains + rounding).min(axis=1)
    reasons[is_constant] = "the gain is the same at every time, so it has no variance"
    reasons[(np.abs(gains) <= rounding).all(axis=1)] = SAME
    reasons[~finite] = f"{'an infinite loss' if is_loss else 'a score of -inf'} leaves the gain without a variance"
    return reasons


def holm(p_values: Floats) -> Floats:
    """Holm's adjustment, which holds however the rows are correlated. A NaN counts as a test that was tried.

    >>> holm(np.array([0.01, 0.04, 0.03])).round(2).tolist()
    [0.03, 0.06, 0.06]
    """
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def confidence_set(scores: Floats, horizon: int, positions: Ints | None = None, *, is_loss: bool = False) -> Bools:
    """Which rows are in the 95% model confidence set (Hansen, Lunde and Nason 2011).

    A row is out if another beats it, by the test of a gain at the level divided by the number of pairs still in the
    set. That is repeated until none drops out. A row with a score of -inf is out, unless all are.
    """
    inside = np.asarray(np.isfinite(scores).all(axis=1))
    if not inside.any():
        return ~inside
    totals = scores.sum(axis=1)
    least_p = np.ones(len(scores))  # among the rows that beat each row
    is_copy = np.zeros(len(scores), bool)
    best_first = np.argsort(-totals, kind="stable")[: inside.sum()]
    for place, leader in enumerate(best_first[:MAX_LEADERS]):
        behind = best_first[place + 1 :]
        leads = scores[leader] - scores[behind]
        differs = (np.abs(leads) > tolerance(scores[leader], relative=is_loss)).any(axis=1)
        is_copy[behind[~differs]] = True
        p_value = sum_error(leads, horizon, positions).p_value(leads.sum(axis=1))
        least_p[behind] = np.minimum(least_p[behind], np.where(differs, p_value, 1.0))
    while True:
        count = int((inside & ~is_copy).sum())
        beaten = inside & (least_p * max(1, count * (count - 1) / 2) < LEVEL)
        if not beaten.any():
            return inside
        inside &= ~beaten
