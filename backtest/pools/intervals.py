"""Intervals for a pool of point forecasts, from its own past errors.

Each forecast gets a unit, which is the size that its error is expected to have. Errors in units are alike from series
to series, so the series share one histogram of them. Two passes sum what the series share.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import ceil

import numpy as np

from backtest.combine.intervals import EDGES, Intervals
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch, members_of, ranges
from backtest.distributions import Distributions, Kind
from backtest.metrics import Objective, get_metric
from backtest.pools.backtests import pieces_of_series
from backtest.pools.panel import Panel
from backtest.pools.passes import KeptSums, Passes
from backtest.pools.recalibration import lower_limit
from backtest.pools.sums import Sums, ratio
from backtest.pools.values import Values

COHORT_SERIES = 4000  # more add no accuracy, and one series' intervals would cost a reading of them all
_LEVEL_SHARE = 0.04  # of a forecast's size, which counts beside the members' spread, since they may all agree
_LATEST_SHARE = 0.25  # of a forecast's own spread, beside its target's usual one
_OWN_HALF_LIFE = 8.0
_HORIZON_HALF_LIFE = 16.0
_LONG_HALF_LIFE = 32.0
_PRIOR_ERRORS = 2.0  # how many errors it takes for a series or a horizon to count as much as all the others
_HORIZONS = 48  # classes of them, four to each doubling
# Before there are errors, they follow a t distribution. It counts as this many independent ones.
_PRIOR_DEGREES = 5
_PRIOR_WIDTH = 1.15
_PRIOR_WEIGHT = 24.0


class Calibration:
    """The intervals of one pool. Series share them within nearly equal cohorts, in the order of their names.

    `read` gives the batch of some targets and the pool's forecasts (R,) of it. `series` and `sizes`, the numbers that
    a target takes up, have a value for each target. Targets that have `failed` are left out.
    """

    def __init__(
        self,
        read: Callable[[Ints], tuple[Batch, Distributions | None]],
        series: Ints,
        sizes: Floats,
        failed: Sequence[int] | Ints = (),
    ) -> None:
        self._read = read
        self._series = series
        self._sizes = sizes
        self._n_series = int(series.max()) + 1
        self._cohort = self._cohort_of(series)
        self._cohort[list(failed)] = -1
        self._of_cohort = lru_cache(2)(self._calibrate)

    def _cohort_of(self, series: Ints) -> Ints:
        return series * ceil(self._n_series / COHORT_SERIES) // self._n_series

    def _calibrate(self, cohort: int) -> tuple[KeptSums, Ints, Intervals]:
        """A cohort's sums, and the target and the intervals of each of its rows."""

        def run(targets: Ints, passes: Passes) -> tuple[Ints, Intervals]:
            batch, issued = self._read(targets)
            return targets[batch.rows.target], _calibrated(batch, issued, passes)

        pieces = pieces_of_series(np.flatnonzero(self._cohort == cohort), self._series, self._sizes)
        sums, parts = KeptSums.of_run(pieces, self._series, run)
        return sums, *_joined(parts)

    def of(self, targets: Ints) -> Intervals:
        """Those for the batch of some ascending targets."""
        parts = []
        for own in members_of(self._cohort[targets]):
            _, target, intervals = self._of_cohort(self._cohort[targets[own[0]]])
            rows = ranges(*np.searchsorted(target, [targets[own], targets[own] + 1]))
            parts.append((target[rows], intervals[rows]))
        return _joined(parts)[1]

    def kept_sums(self) -> list[KeptSums]:
        """Each cohort's."""
        return [self._calibrate(cohort)[0] for cohort in range(self._cohort.max() + 1)]

    def of_later(
        self, sums: list[KeptSums], batch: Batch, issued: Distributions | None, target: Ints, series: Ints
    ) -> Intervals:
        """Those for later forecasts, from `kept_sums`. `target` and `series` are as for `KeptSums.resumed`."""
        # A new series joins the cohort of the one before it.
        cohort = self._cohort_of(np.maximum.accumulate(series.clip(0)))[batch.series]
        parts = []
        for own in members_of(cohort):
            passes = sums[cohort[own[0]]].resumed(target[own], series[np.unique(batch.series[own])])
            piece = batch.take(own)
            parts.append((own[piece.rows.target], _calibrated(piece, issued and issued[batch.rows_of(own)], passes)))
        return _joined(parts)[1]


def calibrate(batch: Batch, issued: Distributions | None) -> Intervals:
    """The intervals around the points among a pool's forecasts (R,) of a batch."""

    def read(targets: Ints) -> tuple[Batch, Distributions | None]:
        return batch.take(targets), None if issued is None else issued[batch.rows_of(targets)]

    return Calibration(read, batch.series, np.ones(len(batch.targets))).of(np.arange(len(batch.targets)))


def _joined(parts: list[tuple[Ints, Intervals]]) -> tuple[Ints, Intervals]:
    """Several parts' rows in the order of their targets. Each part has the target of each of its rows."""
    targets, found = zip(*parts, strict=True)
    target = np.concatenate(targets)
    order = np.argsort(target, kind="stable")
    return target[order], Intervals.concatenate(found)[order]


def _calibrated(batch: Batch, issued: Distributions | None, passes: Passes) -> Intervals:
    """The intervals of one cohort, or of some of its series."""
    batch = batch.without_slips()
    point = np.full(len(batch.rows), np.nan)
    if issued is not None:
        point = issued.where(issued.kind == Kind.POINT).quantile(0.5)
    members = np.flatnonzero(~batch.benchmark)
    panel = Panel(batch, members, Objective(get_metric("mae")), np.ones(len(point), bool), shared=True)
    values = Values(panel, "median")
    sums = Sums(panel, passes)
    error = sums.updates.outcome - point[sums.updates.row]
    spread = np.nan_to_num(values.median_and_spread[1] + _LEVEL_SHARE * np.abs(point))
    unit, weight = _units(sums, spread, error)
    return Intervals(unit, lower_limit(values, sums), sums.slot, _cdf(sums, unit, weight, error))


def _units(sums: Sums, spread: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Each forecast's unit (R,), and the weight that its error will have in the histogram."""
    row = sums.updates.row
    counts = np.isfinite(error)
    size = np.where(counts, np.abs(error), 0.0)
    past_spread, n_target = sums.own(np.column_stack((spread[row] * counts, counts)), sums.target, _LONG_HALF_LIFE).T
    spread = (1 - _LATEST_SHARE) * (past_spread + spread) / (n_target + 1) + _LATEST_SHARE * spread

    rows = sums.panel.batch.rows
    horizon = np.minimum(4 * np.log2(np.maximum(rows.period - rows.origin_period, 1)), _HORIZONS - 1).astype(np.int64)
    factor = _error_per_spread(sums, horizon[row], size, spread[row] * counts, counts)
    expected = factor[sums.slot, horizon] * spread

    # The series' own errors, against those that its spread would suggest. A round's horizons partly err together.
    suggested = np.nan_to_num(factor[sums.updates.slot, horizon[row]]) * spread[row] * counts
    own_size, own_suggested, n = sums.own(np.column_stack((size, suggested, counts)), sums.series, _OWN_HALF_LIFE).T
    n_series = sums.own(counts, sums.series, _LONG_HALF_LIFE)[:, 0]
    width = np.maximum(n_series, 1) / np.maximum(n_target, 1)
    prior = _PRIOR_ERRORS * np.sqrt(width)
    unit = expected * ratio(own_size + prior * expected, own_suggested + prior * expected)
    unit = np.where(expected == 0, ratio(own_size, n), unit)
    # A unit that rests on few errors is a poor one, and would make the histogram too wide for later forecasts.
    return unit, (n / (n + prior)) ** 2 / width


def _error_per_spread(sums: Sums, horizon: Ints, size: Floats, spread: Floats, counts: Floats) -> Floats:
    """(slots, horizons) over all series; NaN before any error. Each error counts the same, however large."""
    shares = ratio(size, size + spread), ratio(spread, size + spread)

    def terms() -> list[Floats]:
        return [*(_by_class(sums, horizon, _HORIZONS, share) for share in shares), sums.by_slot(counts, np.inf)]

    *totals, count = sums.shared([_HORIZONS, _HORIZONS, 1], terms)
    sizes, spreads = (sums.discounted(total, _HORIZON_HALF_LIFE) for total in totals)
    share = ratio(sizes.sum(axis=1, keepdims=True), (sizes + spreads).sum(axis=1, keepdims=True))
    factor = ratio(sizes + _PRIOR_ERRORS * share, spreads + _PRIOR_ERRORS * (1 - share))
    return np.where(count.cumsum(axis=0) > 0, factor, np.nan)


def _cdf(sums: Sums, unit: Floats, weight: Floats, error: Floats) -> Floats:
    """(slots, edges) the distribution of past errors in units."""
    from scipy.special import stdtr

    row = sums.updates.row
    n_bins = len(EDGES) - 1

    def terms() -> list[Floats]:
        bins = np.searchsorted(EDGES[1:-1], ratio(error, unit[row]))
        return [_by_class(sums, bins, n_bins, np.where((unit[row] > 0) & np.isfinite(error), weight[row], 0.0))]

    (counts,) = sums.shared([n_bins], terms)
    prior = np.diff(stdtr(_PRIOR_DEGREES, EDGES / _PRIOR_WIDTH))
    counts = sums.discounted(counts, _LONG_HALF_LIFE) + _PRIOR_WEIGHT * sums.dependence[:, None] * prior
    running = np.pad(counts, ((0, 0), (1, 0))).cumsum(axis=1)
    return np.asarray(running / running[:, -1:])


def _by_class(sums: Sums, classes: Ints, n_classes: int, values: Floats) -> Floats:
    """(slots, classes) the sums of the updates' values."""
    cells = sums.updates.slot * n_classes + classes
    return np.bincount(cells, values, sums.n_slots * n_classes).reshape(-1, n_classes).astype(np.float64)
