"""Applies the tests to one group's series, and gives the reason wherever a test does not apply."""

from dataclasses import dataclass

import numpy as np

from backtest.analysis import significance
from backtest.analysis.selection import Selection
from backtest.analysis.totals import ScoreSeries
from backtest.core.arrays import Floats
from backtest.errors import pluralise

BASELINE = "the baseline"
SAME = "the same scores as the baseline"


@dataclass(frozen=True)
class TestResults:
    """What the tests say of R rows' gains. NaN where a row's note says why there is no answer."""

    gain_low: Floats
    gain_high: Floats
    p_value: Floats
    p_adjusted: Floats
    in_mcs: Floats  # 1 or 0; NaN for a row that is not ranked, or if there are too few times
    notes: list[str]
    times: int
    horizon: int

    @property
    def shaky(self) -> bool:
        """Whether tests were made on a sample so short that they may miss their level."""
        size = (self.times, self.horizon)
        return significance.enough_times(*size) and not significance.reliable(*size)


def weigh(scope: Selection, series: ScoreSeries, *, intervals: bool = True, confidence_set: bool = True) -> TestResults:
    """Test every row against the baseline. A row with gaps is tested on the times that it has."""
    rows, horizon = len(series.n), series.horizon
    low, high, p_value, tail, in_mcs = np.full((5, rows), np.nan)
    notes = np.full(rows, "", object)
    counts = series.n[scope.baseline] > 0
    complete = (series.n == series.n[scope.baseline]).all(axis=1)
    others = np.arange(rows) != scope.baseline

    parts = [(np.flatnonzero(complete & others), counts)]
    parts += [(np.array([row]), series.n[row] > 0) for row in np.flatnonzero(~complete)]
    for some, times in parts:
        gains = series.gain[np.ix_(some, times)]
        notes[some] = reasons = obstacles(gains, horizon)
        same = some[reasons == SAME]
        low[same], high[same], p_value[same], tail[same] = 0.0, 0.0, 1.0, 1.0
        some, gains = some[reasons == ""], gains[reasons == ""]
        if len(some):
            p_value[some] = significance.diebold_mariano(gains, horizon)[1]
            tail[some] = significance.far_tail(gains, horizon)
            if intervals:
                low[some], high[some] = significance.interval(gains, horizon)
    notes[scope.baseline] = BASELINE

    # Pools, benchmarks and experts are adjusted apart, so that listing the experts changes no pool's p-value.
    family = np.zeros(rows, np.int64)
    family[len(scope.pools) :] = 1 + scope.results.coordinate("benchmark")[scope.experts]
    adjusted = np.full(rows, np.nan)
    for kind in np.unique(family):
        tried = (family == kind) & others & series.n.any(axis=1)
        adjusted[tried] = significance.holm(tail[tried] if tried.sum() > 1 else p_value[tried])

    n = int(counts.sum())
    if confidence_set and significance.enough_times(n, horizon):
        in_mcs[complete] = significance.confidence_set(series.score[np.ix_(complete, counts)], horizon)
    return TestResults(low, high, p_value, adjusted, in_mcs, notes.tolist(), n, horizon)


def obstacles(gains: Floats, horizon: int) -> np.ndarray[tuple[int], np.dtype[np.object_]]:
    """For each row of gains (R, n), why it cannot be tested, or nothing."""
    n = gains.shape[1]
    reasons = np.full(len(gains), "", object)
    if not significance.enough_times(n, horizon):
        overlap = f" at horizon {horizon}" if horizon > 1 else ""
        reasons[:] = f"{pluralise(n, 'time')} {'is' if n == 1 else 'are'} too few to test{overlap}"
        return reasons
    finite = np.asarray(np.isfinite(gains).all(axis=1))
    gains = np.where(finite[:, None], gains, 0.0)
    reasons[np.ptp(gains, axis=1) <= significance.NEGLIGIBLE] = (
        "the gain is the same at every time, so it has no variance"
    )
    reasons[np.abs(gains).max(axis=1) <= significance.NEGLIGIBLE] = SAME
    reasons[~finite] = "a score of -inf leaves the gain without a variance"
    return reasons


def shaky_note(evidence: TestResults) -> str:
    """The warning for a short sample."""
    overlap = f" at horizon {evidence.horizon}" if evidence.horizon > 1 else ""
    return (
        f"With only {pluralise(evidence.times, 'time')}{overlap}, the tests can reject more often than their 5% says. "
        "Treat a p-value near 0.05 as undecided."
    )
