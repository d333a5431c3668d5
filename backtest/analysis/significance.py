"""Tests whether gains in score can be told from luck.

`run_tests` applies every test to one group's series. The tests themselves take arrays of R rows by n times, and
`positions` (n,), the places of those times in the full series, if some times between them were left out.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from backtest.analysis.selection import Selection
from backtest.analysis.totals import ScoreSeries
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.ties import TIE_DECIMALS
from backtest.errors import pluralise

LEVEL = 0.05
RESAMPLES = 1000
SEED = 0
MIN_TIMES = 8
MAX_FOR_PAIRS = 40
NEGLIGIBLE = 1e-9  # scores closer than this differ by rounding alone

_ROWS_AT_ONCE = 1000
_DRAWS_AT_ONCE = 4_000_000
_FINEST_LEVEL = 2 / RESAMPLES

BASELINE = "the baseline"
SAME = "the same scores as the baseline"
UNDECIDED = (
    "undecided, as the interval and the p-value disagree; the interval is resampled and follows skewed gains, "
    "while the p-value assumes a symmetric mean"
)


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
    def small_sample(self) -> bool:
        """Whether tests were made on a sample so short that they may miss their level."""
        return enough_times(self.times, self.horizon) and not reliable(self.times, self.horizon)


def run_tests(
    selection: Selection, series: ScoreSeries, *, intervals: bool = True, confidence_set: bool = True
) -> TestResults:
    """Test every row against the baseline. A row with gaps is tested on the times that it has."""
    rows, horizon, unit = len(series.n), series.horizon, series.unit(selection)
    low, high, p_value, tail, in_mcs = np.full((5, rows), np.nan)
    notes = np.full(rows, "", object)
    counts, scored = series.n[selection.baseline] > 0, series.n.any(axis=1)
    complete = (series.n == series.n[selection.baseline]).all(axis=1)
    others = np.arange(rows) != selection.baseline

    parts = [(np.flatnonzero(complete & others), counts), (np.flatnonzero(~scored), np.zeros(len(counts), bool))]
    parts += [(np.array([row]), series.n[row] > 0) for row in np.flatnonzero(~complete & scored)]
    for some, times in parts:
        gains, positions = series.gain[np.ix_(some, times)] / unit, series.positions(times)
        notes[some] = reasons = skip_reasons(gains, horizon, is_loss=selection.is_loss)
        same = some[reasons == SAME]
        low[same], high[same], p_value[same], tail[same] = 0.0, 0.0, 1.0, 1.0
        some, gains = some[reasons == ""], gains[reasons == ""]
        if len(some):
            p_value[some] = diebold_mariano(gains, horizon, positions)[1]
            tail[some] = small_sample_pvalue(gains, horizon, positions)
            if intervals:
                low[some], high[some] = unit * np.array(interval(gains, horizon, positions))
                notes[some[((low[some] > 0) | (high[some] < 0)) != (p_value[some] < LEVEL)]] = UNDECIDED
    notes[selection.baseline] = BASELINE

    # Pools, benchmarks and experts are adjusted apart, so that listing the experts changes no pool's p-value.
    family = np.zeros(rows, np.int64)
    family[len(selection.pools) :] = 1 + selection.results.coordinate("benchmark")[selection.experts]
    adjusted = np.full(rows, np.nan)
    for kind in np.unique(family):
        tried = (family == kind) & others & scored
        adjusted[tried] = holm(tail[tried] if tried.sum() > 1 else p_value[tried])

    n = int(counts.sum())
    if confidence_set and enough_times(n, horizon):
        scores = series.score[np.ix_(complete, counts)] / unit
        in_mcs[complete] = _confidence_set(scores, horizon, series.positions(counts))
    return TestResults(low, high, p_value, adjusted, in_mcs, notes.tolist(), n, horizon)


def skip_reasons(gains: Floats, horizon: int, *, is_loss: bool = False) -> NDArray[np.object_]:
    """For each row of gains (R, n), why it cannot be tested, or nothing."""
    n = gains.shape[1]
    reasons = np.full(len(gains), "", object)
    if not enough_times(n, horizon):
        overlap = f" at horizon {horizon}" if horizon > 1 else ""
        reasons[:] = f"{pluralise(n, 'time')} {'is' if n == 1 else 'are'} too few to test{overlap}"
        return reasons
    finite = np.asarray(np.isfinite(gains).all(axis=1))
    gains = np.where(finite[:, None], gains, 0.0)
    reasons[np.ptp(gains, axis=1) <= NEGLIGIBLE] = "the gain is the same at every time, so it has no variance"
    reasons[np.abs(gains).max(axis=1) <= NEGLIGIBLE] = SAME
    reasons[~finite] = f"{'an infinite loss' if is_loss else 'a score of -inf'} leaves the gain without a variance"
    return reasons


def small_sample_note(tests: TestResults) -> str:
    """The warning for a short sample."""
    overlap = f" at horizon {tests.horizon}" if tests.horizon > 1 else ""
    return (
        f"With only {pluralise(tests.times, 'time')}{overlap}, the tests can reject more often than their 5% says. "
        "Treat a p-value near 0.05 as undecided."
    )


def enough_times(n: int, horizon: int) -> bool:
    """Whether a variance can be estimated at all."""
    return n >= max(MIN_TIMES, 3 * horizon)


def reliable(n: int, horizon: int) -> bool:
    """Whether the tests keep close to their level. `benchmarks/calibration.py` measures this."""
    return n >= max(100, 50 * horizon)


def window(n: int, horizon: int) -> int:
    """The length of a bootstrap block, and one more than the lags in the variance.

    Forecasts overlap for `horizon` times. Bartlett's weights fade, so the window must be some way longer than that; and
    it grows with n because a pool's lead persists even at horizon 1.
    """
    return max(1, min(max(math.isqrt(n), 3 * horizon - 2), n // 2))


def diebold_mariano(gains: Floats, horizon: int, positions: Ints | None = None) -> tuple[Floats, Floats]:
    """Each row's statistic and two-sided p-value for a mean gain of zero.

    The variance is Newey and West's. Harvey, Leybourne and Newbold's correction is made for the whole window.

    >>> gains = np.random.default_rng(1).normal(0.5, 1, (1, 100))
    >>> bool(diebold_mariano(gains, horizon=1)[1][0] < 0.01)
    True
    """
    from scipy.special import stdtr

    n = gains.shape[1]
    statistic = _t_ratio(gains, window(n, horizon), positions) * _correction(n, window(n, horizon))
    return statistic, 2 * stdtr(n - 1, -np.abs(statistic))


def small_sample_pvalue(gains: Floats, horizon: int, positions: Ints | None = None) -> Floats:
    """P-values that also hold far out in the tail, where an adjustment for many pools looks.

    The usual reference, Student's t on n - 1 degrees of freedom, is too thin there, because the variance rests on only
    about 1.5 n / window independent terms. Never less than the Diebold-Mariano p-value.
    """
    from scipy.special import stdtr

    n = gains.shape[1]
    statistic, p_value = diebold_mariano(gains, horizon, positions)
    freedom, shrink = _hac_dof(n, horizon)
    ratio = np.abs(statistic) / _correction(n, window(n, horizon))
    return np.asarray(np.maximum(p_value, 2 * stdtr(freedom, -ratio * shrink)))


def holm(p_values: Floats) -> Floats:
    """Holm's adjustment, which holds however the rows are correlated. A NaN counts as a test that was tried.

    >>> holm(np.array([0.01, 0.04, 0.03])).round(2).tolist()
    [0.03, 0.06, 0.06]
    """
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def interval(gains: Floats, horizon: int, positions: Ints | None = None) -> tuple[Floats, Floats]:
    """The 95% circular block bootstrap interval of each row's total, widened for the small sample as the test is."""
    from scipy.special import ndtri, stdtrit

    n = gains.shape[1]
    block = window(n, horizon)
    widen = stdtrit(n - 1, 1 - LEVEL / 2) / ndtri(1 - LEVEL / 2) / _correction(n, block)
    tail = round(RESAMPLES * LEVEL / 2)
    bounds = np.empty((len(gains), 2))
    for first in range(0, len(gains), _ROWS_AT_ONCE):
        errors = _resampled_errors(gains[first : first + _ROWS_AT_ONCE], block, positions)
        bounds[first : first + _ROWS_AT_ONCE] = np.sort(errors, axis=1)[:, [tail - 1, -tail]]
    total = gains.sum(axis=1)
    return total + widen * bounds[:, 0], total + widen * bounds[:, 1]


def confidence_set(scores: Floats, horizon: int, positions: Ints | None = None) -> Bools:
    """Which rows are in the 95% model confidence set of Hansen, Lunde and Nason.

    The range statistic compares every pair, so one erratic row cannot hide the others' differences. Its memory grows
    with the square of the rows, so past `MAX_FOR_PAIRS` each row is compared with the mean of all instead.

    Rows with the same scores enter once and share their fate. A row with a score of -inf is out, unless all are, and
    then none can be excluded.
    """
    finite = np.isfinite(scores).all(axis=1)
    if not finite.any():
        return np.ones(len(scores), bool)
    # Minus the first row, so that the rounding is of differences and a constant added at one time changes nothing.
    distinct, copy_of = _distinct(scores[finite] - scores[finite][0])
    members = np.zeros(len(scores), bool)
    members[finite] = _mcs_members(distinct, horizon, positions)[copy_of] if len(distinct) > 1 else True
    return members


_confidence_set = confidence_set  # `run_tests` has an argument of that name


def eliminate(scores: Floats, block: int, level: float, positions: Ints | None = None, *, by_pairs: bool) -> Bools:
    """Drop the row that trails by the most standard errors, until the resamples could explain that at this level.

    It is written out because importing arch takes longer than ranking a hub's whole store. A test compares the two.
    """
    totals, errors = scores.sum(axis=1), _resampled_errors(scores, block, positions)
    inside = np.ones(len(scores), bool)
    if by_pairs:
        pair_trails, pair_errors = _standardised(totals - totals[:, None], errors - errors[:, None])
    while len(rows := np.flatnonzero(inside)) > 1:
        if by_pairs:
            pairs = np.ix_(rows, rows)
            trails, by_chance = pair_trails[pairs].max(axis=1), pair_errors[pairs].max(axis=1)
        else:
            own, resampled = totals[rows], errors[rows]
            trails, by_chance = _standardised(own.mean() - own, resampled.mean(axis=0) - resampled)
        if trails.max() <= 0 or (by_chance.max(axis=0) > trails.max()).mean() >= level:
            break
        inside[rows[trails.argmax()]] = False
    return inside


def _standardised(gaps: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Gaps (...) and their resampled errors (..., RESAMPLES), in standard errors. A gap with no variance is vast."""
    spread = np.sqrt(np.square(errors).mean(axis=-1)).clip(min=1e-150)
    return gaps / spread, errors / spread[..., None]


def _resampled_errors(values: Floats, block: int, positions: Ints | None) -> Floats:
    """(R, RESAMPLES) how far each row's total is from its real one, in each resample."""
    deviations = _deviations(values, block, positions)
    draws = _draws(deviations.shape[1], block)
    parts = np.array_split(draws, 1 + draws.size // _DRAWS_AT_ONCE)
    return np.hstack([deviations @ part.T.astype(float) for part in parts])


def _mcs_members(scores: Floats, horizon: int, positions: Ints | None) -> Bools:
    rows, n = scores.shape
    by_pairs = rows <= MAX_FOR_PAIRS
    comparisons = rows * (rows - 1) if by_pairs else rows
    level = _strict_level(n, horizon, comparisons)
    inside = eliminate(scores, window(n, horizon), max(level, 0.5 / RESAMPLES), positions, by_pairs=by_pairs)
    if level < _FINEST_LEVEL:
        # The resamples do not reach that far into the tail, so an exclusion must also pass Bonferroni's bound.
        rivals = scores if by_pairs else scores[inside].mean(axis=0, keepdims=True)
        for row in np.flatnonzero(~inside):
            leads = rivals - scores[row]
            leads = leads[leads.sum(axis=1) > 0]
            inside[row] = not (small_sample_pvalue(leads, horizon, positions) / 2 < LEVEL / comparisons).any()
    return inside


def _distinct(rows: Floats) -> tuple[Floats, list[int]]:
    """The rows that differ by more than rounding, and for each row the index of its equal among them."""
    seen: dict[bytes, int] = {}
    copy_of = [seen.setdefault(row.tobytes(), len(seen)) for row in rows.round(TIE_DECIMALS) + 0.0]  # + 0.0 drops -0
    return rows[np.unique(copy_of, return_index=True)[1]], copy_of


def _strict_level(n: int, horizon: int, comparisons: int) -> float:
    """The level at which to cut the resampled p-values, which treat each estimated variance as known."""
    from scipy.special import ndtr, stdtrit

    freedom, shrink = _hac_dof(n, horizon)
    return float(comparisons * ndtr(stdtrit(freedom, LEVEL / comparisons) / shrink))


def _deviations(values: Floats, window: int, positions: Ints | None) -> Floats:
    """Each row minus its mean, with zeros for the times left out. Times a window apart are independent already."""
    deviations = values - values.mean(axis=1, keepdims=True)
    if positions is None:
        return np.asarray(deviations)
    columns = np.r_[0, np.minimum(np.diff(positions), window).cumsum()]
    spread = np.zeros((len(values), columns[-1] + 1))
    spread[:, columns] = deviations
    return spread


def _t_ratio(gains: Floats, window: int, positions: Ints | None) -> Floats:
    n = gains.shape[1]
    mean = gains.mean(axis=1)
    # With Bartlett's weights, the weighted autocovariances add up to the squares of the moving sums.
    sums = np.pad(_deviations(gains, window, positions), ((0, 0), (window, window))).cumsum(axis=1)
    variance = np.square(sums[:, window:] - sums[:, :-window]).sum(axis=1) / (window * n)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(mean / np.sqrt(variance / n))


def _correction(n: int, window: int) -> float:
    return math.sqrt((n + 1 - 2 * window + window * (window - 1) / n) / n)


def _hac_dof(n: int, horizon: int) -> tuple[float, float]:
    """The degrees of freedom of the estimated variance, and the factor by which its root falls short on average."""
    share = window(n, horizon) / n
    lost_to_mean = share - share**2 / 3
    # Autocorrelations that fall in a line to 0 at the horizon, as overlap gives, lose this much to Bartlett's weights.
    lost_to_weights = (horizon**2 - 1) / (3 * horizon * window(n, horizon))
    return min(n - 1, 1.5 / share), math.sqrt((1 - lost_to_mean) * (1 - lost_to_weights))


@lru_cache(maxsize=2)
def _draws(n: int, block: int) -> NDArray[np.uint16]:
    """How often each resample draws each time, (RESAMPLES, n). Every row and target is resampled alike."""
    random = np.random.default_rng(SEED)
    counts = np.empty((RESAMPLES, n), np.uint16)
    for resample, starts in enumerate(random.integers(n, size=(RESAMPLES, -(-n // block), 1))):
        counts[resample] = np.bincount((starts + np.arange(block)).ravel()[:n] % n, minlength=n)
    return counts
