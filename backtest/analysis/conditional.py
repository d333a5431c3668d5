"""Tests when a pool gains: by regime or pooling variable (Giacomini and White 2006), and over time (Giacomini and
Rossi 2010). `benchmarks/conditional.py` measures how often both reject a true null.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.groups import group_by
from backtest.analysis.selection import Cases, Selection, as_list, select
from backtest.analysis.significance import LEVEL, NEGLIGIBLE, SEED, enough_times, reliable, skip_reasons
from backtest.analysis.totals import ScoreSeries, Totals, reduce
from backtest.core.arrays import Bools, Floats, Ints
from backtest.errors import InputError, join_names, suggest
from backtest.store.results import ResultsLike

WINDOW_SHARE = 0.3  # of the sample, in each window of the fluctuation test
MIN_IN_REGIME = 30  # times, at horizon 1; with fewer, a skewed gain misleads the test
MAX_POOLS = 50  # in the table of stability
SIMULATIONS = 2000
_LONGEST_SIMULATION = 600

_REGIME_COLUMNS = ["regime", "value", "pool", "n", "gain", "mean_gain", "p_value", "rough", "lookahead"]


def giacomini_white(
    moments: Floats, gains: Floats, variables: Floats, horizon: int, positions: Ints | None = None
) -> Floats:
    """Each row's p-value for a gain that does not depend on some variables.

    `gains` (R, n) and `variables` (n, q) are deviations from their means, and `moments` (R, n, q) are their products,
    each summed over the targets at one time. The statistic is Giacomini and White's n R², without its constant.

    Where the gain and the variables both persist, so does their product. Its autocorrelations are estimated as the
    product of theirs, which uses the whole sample, where a rare regime's own few episodes would not be enough.

    >>> x = np.tile([[-1.0], [1.0]], (50, 1))
    >>> gains = x.T + np.random.default_rng(0).normal(size=(1, 100))
    >>> gains -= gains.mean()
    >>> bool(giacomini_white(gains[..., None] * x, gains, x, horizon=1)[0] < 0.01)
    True
    """
    from scipy.special import chdtrc

    n = gains.shape[1]
    left, size, _ = np.linalg.svd(moments, full_matrices=False)
    spanned = size > 1e-7 * size[:, :1]  # indicators of categories add up to one
    statistic = np.square(left.sum(axis=1) * spanned).sum(axis=1)

    basis, size, _ = np.linalg.svd(variables, full_matrices=False)
    basis = basis[:, size > 1e-7 * size[0]].T
    residuals = gains - gains @ basis.T @ basis
    lags = min(max(horizon, round(n ** (1 / 3))), n // 3)
    persistence = _autocorrelations(basis, lags, positions).sum(axis=0) / max(1, len(basis))
    inflation = np.maximum(1.0, 1 + 2 * _autocorrelations(residuals, lags, positions) @ persistence)
    return np.where(spanned.any(axis=1), chdtrc(np.maximum(spanned.sum(axis=1), 1), statistic / inflation), np.nan)


def _autocorrelations(deviations: Floats, lags: int, positions: Ints | None) -> Floats:
    """(R, lags) at lags from 1, with the real distances between the times."""
    if positions is not None:
        columns = np.r_[0, np.minimum(np.diff(positions), lags + 1).cumsum()]
        spread = np.zeros((len(deviations), columns[-1] + 1))
        spread[:, columns] = deviations
        deviations = spread
    sums = np.zeros((len(deviations), lags))
    for lag in range(1, lags + 1):
        sums[:, lag - 1] = np.einsum("rt,rt->r", deviations[:, lag:], deviations[:, :-lag])
    return np.asarray(sums / np.maximum(np.square(deviations).sum(axis=1, keepdims=True), np.finfo(float).tiny))


@dataclass(frozen=True)
class Fluctuation:
    """The fluctuation test of R rows."""

    statistic: Floats  # (R, n - window + 1) each window's gain, in standard errors
    critical: float  # which the largest of them, of either sign, exceeds in 5% of samples that have no gain
    p_value: Floats  # for no gain at any time
    p_stable: Floats  # for a gain that is the same at all times
    window: int


def giacomini_rossi(gains: Floats, horizon: int, positions: Ints | None = None) -> Fluctuation:
    """The fluctuation test of each row of gains (R, n).

    The statistic is Giacomini and Rossi's. Its reference distribution is simulated for this many times and this
    horizon, since their critical values are for a variance that is known. `p_stable` takes the mean gain out first.

    >>> gains = np.r_[np.ones(50), -np.ones(50)] + np.random.default_rng(0).normal(size=(1, 100))
    >>> bool(giacomini_rossi(gains, horizon=1).p_stable[0] < 0.05)
    True
    """
    n = gains.shape[1]
    statistic, centred = _rolling(gains, horizon, positions)
    length = min(n, _LONGEST_SIMULATION)
    null = _null_maxima(length, math.ceil(horizon * length / n))
    p_value, p_stable = (
        (1 + SIMULATIONS - np.searchsorted(maxima, np.abs(paths).max(axis=1))) / (1 + SIMULATIONS)
        for maxima, paths in zip(null, (statistic, centred), strict=True)
    )
    critical = null[0][-round(LEVEL * SIMULATIONS)]
    return Fluctuation(statistic, float(critical), p_value, p_stable, n + 1 - statistic.shape[1])


def _rolling(gains: Floats, horizon: int, positions: Ints | None) -> tuple[Floats, Floats]:
    """Each window's sum over its standard error: of the gains, and of their deviations from the mean."""
    n, mean = gains.shape[1], gains.mean(axis=1, keepdims=True)
    window, bandwidth = round(WINDOW_SHARE * n), min(max(math.isqrt(n), 3 * horizon - 2), n // 2)

    def error(deviations: Floats) -> Floats:
        weighted = _autocorrelations(deviations, bandwidth - 1, positions) @ (1 - np.arange(1, bandwidth) / bandwidth)
        return np.asarray(np.sqrt(window * deviations.var(axis=1) * (1 + 2 * weighted) + np.finfo(float).tiny)[:, None])

    totals = np.pad(gains - mean, ((0, 0), (1, 0))).cumsum(axis=1)
    sums = totals[:, window:] - totals[:, :-window]
    # A shift in the mean would pass for persistence, and hide itself in the variance. So the likeliest is taken out.
    split = np.abs(totals[:, 1:-1]).argmax(axis=1)[:, None] + 1
    before = np.take_along_axis(totals, split, axis=1)
    shift = np.where(np.arange(n) < split, before / split, -before / (n - split))
    return (sums + window * mean) / error(gains - mean), sums / error(gains - mean - shift)


@lru_cache(maxsize=16)
def _null_maxima(n: int, horizon: int) -> tuple[Floats, ...]:
    """The sorted largest statistics of normal gains with mean 0 that overlap as forecasts at this horizon do."""
    shocks = np.random.default_rng(SEED).normal(size=(SIMULATIONS, n + horizon)).cumsum(axis=1)
    paths = _rolling(shocks[:, horizon:] - shocks[:, :-horizon], horizon, None)
    return tuple(np.sort(np.abs(each).max(axis=1)) for each in paths)


class _Moments:
    """The sums by time that `giacomini_white` takes. Each target's own means are taken out."""

    def __init__(self, rows: int, times: int, width: int) -> None:
        self.moments, self.gains = np.zeros((times, rows, width)), np.zeros((times, rows))
        self.variables, self.counts = np.zeros((times, width)), np.zeros(times, bool)
        self.testable = np.ones(rows, bool)

    def add(self, target: Ints, time: Ints, gains: Floats, variables: Floats) -> None:
        """Add some whole targets' forecasts: their gains (R, F) and variables (F, q)."""
        self.testable &= np.isfinite(gains).all(axis=1)
        gains = np.where(np.isfinite(gains), gains, 0.0).T
        for own in np.split(np.arange(len(target)), np.flatnonzero(np.diff(target)) + 1) if len(target) else ():
            gain, values = gains[own] - gains[own].mean(axis=0), variables[own] - variables[own].mean(axis=0)
            values[:, np.ptp(variables[own], axis=0) == 0] = 0.0
            self.moments[time[own]] += gain[:, :, None] * values[:, None]
            self.gains[time[own]] += gain
            self.variables[time[own]] += values
        self.counts[time] = True

    def p_values(self, series: ScoreSeries, selection: Selection) -> Floats:
        """NaN for a row that has a gap or an infinite score, and where nothing varies."""
        counts, found = self.counts, np.full(len(self.testable), np.nan)
        if not enough_times(int(counts.sum()), series.horizon):
            return found
        rows = self.testable & (np.abs(self.gains).max(axis=0) > NEGLIGIBLE * series.unit(selection))
        if rows.any():
            size = np.abs(self.moments[counts][:, rows]).max(axis=(0, 1))
            size = np.where(size > 0, size, 1.0)  # so that a variable's unit plays no part in finding the rank
            moments = self.moments[counts][:, rows].transpose(1, 0, 2) / size
            places = (series.n[selection.baseline] > 0).cumsum() + (0 if series.skipped is None else series.skipped)
            gains, variables = self.gains[counts][:, rows].T, self.variables[counts] / size
            found[rows] = giacomini_white(moments, gains, variables, series.horizon, places[counts])
        return found


def _gains(selection: Selection, rows: Ints) -> Iterator[tuple[Cases, Bools, Floats]]:
    """Each run of targets, the forecasts in it that count, and some rows' gains (R, F)."""
    for cases in selection.cases():
        equal, baseline = cases.scores[selection.shown[[selection.equal, selection.baseline]]]
        with np.errstate(invalid="ignore"):
            gains = cases.scores[selection.shown[rows]] - baseline
        yield cases, ~np.isnan(equal) & ~np.isnan(baseline) & selection.included[cases.time], gains


def regime_table(results: ResultsLike, names: str | Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """Each pool's gain in each regime, and the p-value for a gain per forecast that does not differ between them.

    `names` are regimes or categorical covariates; by default the study's regimes. `options` are those of `select`.
    """
    selection = select(results, **options)
    known = selection.results.attrs["conditions"]
    names = selection.results.attrs["evaluation"].get("regimes", ()) if names is None else as_list(names, "regimes")
    for name in names:
        if name not in known:
            raise InputError(f'The store has no regime or categorical covariate "{name}". {suggest(name, known)}')
    tables = [_by_regime(selection, name) for name in names]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_REGIME_COLUMNS)
    rough = table.loc[table["rough"].astype(bool), "regime"].unique()
    notes = [
        f"The test of whether the gain differs by {join_names(rough)} is rough, because there are few times in all or "
        "in one regime. Treat a p-value near 0.05 as undecided."
    ]
    table.attrs = {"metric": selection.metric, "notes": notes if len(rough) else []}
    return table


def _by_regime(selection: Selection, name: str) -> pd.DataFrame:
    groups = group_by(selection, [name])
    totals, split = reduce(selection, metrics=False, placebos=False, groups=groups), groups.splits[name]
    rows = np.setdiff1d(np.arange(len(selection.pools)), selection.baseline)
    width = len(split.labels) - 1  # the last is for forecasts whose regime is unknown
    moments, held = _Moments(len(rows), len(selection.times), width), np.zeros((len(selection.times), width), bool)
    for cases, counts, gains in _gains(selection, rows):
        codes = split.codes(cases)
        counts &= codes < width
        moments.add(cases.target[counts], cases.time[counts], gains[:, counts], np.eye(width)[codes[counts]])
        held[cases.time[counts], codes[counts]] = True
    p_value, horizon, sizes = moments.p_values(totals.overall, selection), totals.overall.horizon, held.sum(axis=0)
    rarest = sizes.min(where=sizes > 0, initial=len(held))
    rough = not reliable(int(moments.counts.sum()), horizon) or rarest < MIN_IN_REGIME * math.sqrt(horizon)

    grouped = totals.by(groups)
    row, group = np.divmod(np.arange(len(rows) * len(grouped.codes)), len(grouped.codes))
    n, gain = (grouped.sums[column][group, rows[row]] for column in ("n", "gain"))
    table = selection.rows.iloc[rows[row]].reset_index(drop=True)
    return table.assign(
        regime=name, value=grouped.keys[name].to_numpy()[group], n=n, gain=gain, mean_gain=gain / np.maximum(n, 1),
        p_value=p_value[row], rough=rough & ~np.isnan(p_value[row]),
    )[_REGIME_COLUMNS]  # fmt: skip


def _fluctuations(totals: Totals, rows: Ints) -> tuple[Ints, Bools, Fluctuation | None]:
    """Those of the rows that can be tested, the times that count, and the test."""
    selection, series = totals.selection, totals.overall
    counts = series.n[selection.baseline] > 0
    gains = series.gain[np.ix_(rows, counts)] / series.unit(selection)
    kept = (skip_reasons(gains, series.horizon) == "") & (series.n[rows] == series.n[selection.baseline]).all(axis=1)
    found = giacomini_rossi(gains[kept], series.horizon, series.positions(counts)) if kept.any() else None
    return rows[kept], counts, found


def fluctuation(results: ResultsLike, pool: str, **options: Any) -> pd.DataFrame:
    """One pool's fluctuation test, with a row for the window that ends at each time. Empty if it cannot be tested."""
    selection = select(results, **options)
    if not len(row := np.flatnonzero(selection.rows["pool"] == pool)[:1]):
        raise InputError(f'The store has no pool "{pool}". {suggest(pool, selection.rows["pool"])}')
    totals = reduce(selection, metrics=False, placebos=False)
    _, counts, found = _fluctuations(totals, row)
    if found is None:
        return pd.DataFrame(columns=["time", "tick", "statistic", "critical"])
    ends = np.flatnonzero(counts)[found.window - 1 :]
    times, ticks = np.array(selection.times, object)[ends], selection.results.ticks[selection.period][ends]
    table = pd.DataFrame({"time": times, "tick": ticks, "statistic": found.statistic[0], "critical": found.critical})
    table.attrs = {"p_value": float(found.p_value[0]), "p_stable": float(found.p_stable[0]), "window": found.window}
    table.attrs["rough"] = not reliable(int(counts.sum()), totals.overall.horizon)
    return table


def stability_table(results: ResultsLike, **options: Any) -> pd.DataFrame:
    """For the pools that gain most: the fluctuation test, and the test of whether the gain depends on their space."""
    return stability_of(reduce(select(results, **options), metrics=False, placebos=False))


def stability_of(totals: Totals) -> pd.DataFrame:
    """`stability_table` for a selection that was read already."""
    selection = totals.selection
    with np.errstate(invalid="ignore"):
        best = np.argsort(-totals.gain.sum(axis=0)[: len(selection.pools)], kind="stable")[:MAX_POOLS]
    rows, counts, found = _fluctuations(totals, best)
    if found is None:
        names = ["pool", "n", "low", "high", "critical", "p_value", "p_stable", "p_variables", "rough", "lookahead"]
        return pd.DataFrame(columns=names)
    rough, pools = not reliable(int(counts.sum()), totals.overall.horizon), selection.rows.iloc[rows]
    table = pd.DataFrame(
        {
            "pool": pools["pool"].to_numpy(), "n": totals.n.sum(axis=0)[rows], "low": found.statistic.min(axis=1),
            "high": found.statistic.max(axis=1), "critical": found.critical, "p_value": found.p_value,
            "p_stable": found.p_stable, "p_variables": _on_variables(totals, rows), "rough": rough,
            "lookahead": pools["lookahead"].to_numpy(),
        }
    )  # fmt: skip
    note = (
        f"With only {counts.sum():,} times, the tests of stability are rough. Treat a p-value near 0.05 as undecided."
    )
    table.attrs["notes"] = [note] if rough else []
    return table


def _on_variables(totals: Totals, rows: Ints) -> Floats:
    """The p-value of each local pool, for a gain that its own pooling variables do not predict."""
    selection, results = totals.selection, totals.selection.results
    spaces, found = selection.rows["space"].to_numpy()[rows], np.full(len(rows), np.nan)
    columns = {
        space: [results.index("variable").get(name) for name in results.attrs["spaces"][space]["variables"]]
        for space in set(spaces) - {""}
        if "z" in results
    }
    sums = {
        space: _Moments(int((spaces == space).sum()), len(selection.times), len(own))
        for space, own in columns.items()
        if None not in own
    }
    for cases, counts, gains in _gains(selection, rows) if sums else ():
        z = cases.read_targets("z")
        for space, moments in sums.items():
            own = z[:, np.array(columns[space])]
            kept = counts & ~np.isnan(own).any(axis=1)
            moments.add(cases.target[kept], cases.time[kept], gains[np.ix_(spaces == space, kept)], own[kept])
    for space, moments in sums.items():
        found[spaces == space] = moments.p_values(totals.overall, selection)
    return found
