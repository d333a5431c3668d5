"""Tests when a pool gains: by regime or pooling variable (Giacomini and White 2006), and over time (Giacomini and
Rossi 2010). `benchmarks/conditional.py` measures how often both reject a true null.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.groups import group_by
from backtest.analysis.persistence import LEVEL, sum_error
from backtest.analysis.selection import Selection, as_list, select
from backtest.analysis.significance import skip_reasons, too_few
from backtest.analysis.totals import Totals, reduce, sum_by
from backtest.core.arrays import Bools, Floats, Ints
from backtest.errors import InputError, suggest
from backtest.store.results import ResultsLike

WINDOW_SHARE = 0.3  # of the sample, in each window of the fluctuation test
MAX_POOLS = 50  # in the table of stability
SIMULATIONS = 2000
_LONGEST_SIMULATION = 600

_REGIME_COLUMNS = ["regime", "value", "pool", "n", "gain", "mean_gain", "p_value", "lookahead"]
_STABILITY_COLUMNS = ["pool", "n", "low", "high", "critical", "p_value", "p_stable", "p_variables", "lookahead"]


class Moments:
    """Sums by time of R rows' gains, q variables and their products, each minus its own target's mean.

    >>> x = np.tile([[-1.0, 1.0]], 50)
    >>> moments = Moments(rows=1, width=1, times=100)
    >>> moments.add(np.zeros(100, int), np.arange(100), x + np.random.default_rng(0).normal(size=100), x)
    >>> bool(moments.p_values(horizon=1)[0] < 0.01)
    True
    """

    def __init__(self, rows: int, width: int, times: int) -> None:
        self._gains = np.zeros((rows, times))
        self._variables = np.zeros((width, times))
        self._squares = np.zeros((width, times))
        self._products = np.zeros((width, rows, times))
        self._counts = np.zeros(times, bool)

    def add(self, target: Ints, time: Ints, gains: Floats, variables: Floats) -> None:
        """Add some whole targets' forecasts, ordered by target: their gains (R, F) and variables (q, F)."""
        with np.errstate(invalid="ignore"):
            gains = _deviations(target, gains)
            variables = _deviations(target, variables)
            terms = gains, variables, variables**2, variables[:, None] * gains
            for total, values in zip((self._gains, self._variables, self._squares, self._products), terms, strict=True):
                times, sums = sum_by(time, values)
                total[..., times] += sums
        self._counts[time] = True

    def p_values(self, horizon: int) -> Floats:
        """Each row's p-value for a gain that depends on no variable. NaN for one with a gap or an infinite score.

        These are Giacomini and White's moment conditions, tested one at a time with Bonferroni's adjustment. The
        persistence is that of the residual gains, which uses the whole sample, where a rare regime's few episodes
        would not be enough.
        """
        times = np.flatnonzero(self._counts)
        found = np.full(len(self._gains), np.nan)
        varying = np.flatnonzero(self._squares.any(axis=1))
        if too_few(self._counts, horizon):
            return found
        rows = np.isfinite(self._gains).all(axis=1) & self._gains.any(axis=1)
        gains = self._gains[np.ix_(rows, times)]
        for index in varying:
            variable = self._variables[index, times]
            squares = self._squares[index, times]
            products = self._products[index][np.ix_(rows, times)]
            slope = products.sum(axis=1, keepdims=True) / squares.sum()
            residuals = gains - slope * variable
            error = sum_error(residuals, horizon, times, np.copysign(np.sqrt(squares), variable)[None])
            # White's correction, for gains that vary more where the variable is far from its mean.
            steady = squares.sum() * np.square(residuals).mean(axis=1)
            actual = np.square(products).sum(axis=1)
            with np.errstate(invalid="ignore", divide="ignore"):
                statistic = products.sum(axis=1) * np.fmin(np.sqrt(steady / actual), 1)
            found[rows] = np.fmin(found[rows], len(varying) * error.p_value(statistic))
        return found.clip(max=1)


def _deviations(target: Ints, values: Floats) -> Floats:
    """Values (..., F) minus the mean of their target. A constant gives exactly 0."""
    _, first, index, counts = np.unique(target, return_index=True, return_inverse=True, return_counts=True)
    shifted = values - values[..., first[index]]
    return np.asarray(shifted - (sum_by(index, shifted)[1] / counts)[..., index])


@dataclass(frozen=True)
class Fluctuation:
    """The fluctuation test of R rows."""

    statistic: Floats  # (R, n - window + 1) each window's gain, in standard errors
    critical: float  # which the largest of them, of either sign, exceeds in 5% of samples that have no gain
    p_value: Floats  # for no gain at any time
    p_stable: Floats  # for a gain that is the same at all times
    window: int


def giacomini_rossi(gains: Floats, horizon: int, positions: Ints | None = None) -> Fluctuation:
    """The fluctuation test of each row of gains (R, n). `p_stable` takes the mean gain out first.

    The largest window's p-value is turned into a normal statistic, which is then set against simulated maxima.

    >>> gains = np.r_[np.ones(50), -np.ones(50)] + np.random.default_rng(0).normal(size=(1, 100))
    >>> bool(giacomini_rossi(gains, horizon=1).p_stable[0] < 0.05)
    True
    """
    from scipy.special import ndtr, ndtri

    n = gains.shape[1]
    window = round(WINDOW_SHARE * n)
    # A shift in the mean would pass for persistence, and hide itself in the variance. So the likeliest is taken out.
    totals = (gains - gains.mean(axis=1, keepdims=True)).cumsum(axis=1)[:, :-1]
    split = np.abs(totals).argmax(axis=1)[:, None]
    before = np.take_along_axis(totals, split, axis=1)
    residuals = gains - np.where(np.arange(n) <= split, before / (split + 1), -before / (n - split - 1))
    starts = np.linspace(0, n - window, 5).round()[:, None]
    windows = ((np.arange(n) >= starts) & (np.arange(n) < starts + window)).astype(float)

    null = _null_maxima(min(n, _LONGEST_SIMULATION))
    paths = _window_sums(gains)
    errors = [sum_error(residuals, horizon, positions, weights) for weights in (windows, windows - window / n)]
    p_values = []
    for maxima, sums, error in zip(null, paths, errors, strict=True):
        largest = -ndtri(error.p_value(np.abs(sums).max(axis=1)) / 2)
        p_values.append((1 + SIMULATIONS - np.searchsorted(maxima, largest)) / (1 + SIMULATIONS))
    critical = float(null[0][1 - round(LEVEL * SIMULATIONS)])
    statistic = critical * paths[0] / errors[0].margin(2 * ndtr(-critical))[:, None]
    return Fluctuation(statistic, critical, p_values[0], p_values[1], window)


def _window_sums(gains: Floats) -> tuple[Floats, Floats]:
    """Each window's sum of the gains, and of their deviations from the mean."""
    window = round(WINDOW_SHARE * gains.shape[1])
    totals = np.pad(gains, ((0, 0), (1, 0))).cumsum(axis=1)
    sums = totals[:, window:] - totals[:, :-window]
    return sums, sums - window * gains.mean(axis=1, keepdims=True)


@lru_cache(maxsize=16)
def _null_maxima(n: int) -> list[Floats]:
    """The sorted largest window sums of independent normal gains with mean 0, in standard errors."""
    paths = _window_sums(np.random.default_rng(0).normal(size=(SIMULATIONS, n)))
    return [np.sort(np.abs(sums).max(axis=1)) / sums.std() for sums in paths]


def _gains(block: ForecastBlock, rows: Ints) -> tuple[Bools, Floats]:
    """The forecasts that have a gain, and some rows' gains (R, F)."""
    selection = block.selection
    scores = block.row_scores[rows]
    baseline = block.row_scores[selection.baseline]
    differs = selection.exceeds(scores, baseline) | selection.exceeds(baseline, scores)
    with np.errstate(invalid="ignore"):
        return block.counts & ~np.isnan(baseline), (scores - baseline) * differs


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
    table.attrs = {"metric": selection.metric}
    return table


def _by_regime(selection: Selection, name: str) -> pd.DataFrame:
    groups = group_by(selection, [name])
    rows = np.setdiff1d(np.arange(len(selection.pools)), selection.baseline)
    known = groups.n_parts - 1  # the last is for forecasts whose regime is unknown
    tested = np.arange(1 if known == 2 else known)  # of two values, each is the other's mirror
    moments = Moments(len(rows), len(tested), len(selection.times))

    def add(block: ForecastBlock, codes: Ints) -> None:
        counts, gains = _gains(block, rows)
        kept = counts & (codes < known)
        moments.add(block.target[kept], block.time[kept], gains[:, kept], 1.0 * (codes[kept] == tested[:, None]))

    totals = reduce(selection, metrics=False, placebos=False, groups=groups, also=add)
    grouped = totals.by(groups)
    row, group = np.divmod(np.arange(len(rows) * len(grouped.codes)), len(grouped.codes))
    n, gain = (grouped.sums[column][group, rows[row]] for column in ("shared", "gain"))
    table = selection.rows.iloc[rows[row]].reset_index(drop=True)
    table = table.assign(regime=name, value=grouped.keys[name].to_numpy()[group], n=n, gain=gain)
    p_value = moments.p_values(totals.overall.horizon)[row]
    return table.assign(mean_gain=gain / np.maximum(n, 1), p_value=p_value)[_REGIME_COLUMNS]


def _fluctuations(totals: Totals, rows: Ints) -> tuple[Ints, Ints, Fluctuation | None]:
    """Those of the rows that can be tested, the times that count, and the test."""
    selection = totals.selection
    series = totals.overall
    times = np.flatnonzero(series.shared[selection.baseline])
    gains, scores = (values[np.ix_(rows, times)] for values in (series.gain, series.score))
    kept = skip_reasons(gains, scores, series.horizon, is_loss=selection.is_loss) == ""
    kept &= (series.shared[rows] == series.shared[selection.baseline]).all(axis=1)
    return rows[kept], times, giacomini_rossi(gains[kept], series.horizon, times) if kept.any() else None


def fluctuation(results: ResultsLike, pool: str, **options: Any) -> pd.DataFrame:
    """One pool's fluctuation test, with a row for the window that ends at each time. Empty if it cannot be tested."""
    selection = select(results, **options)
    row = np.flatnonzero(selection.names == pool)[:1]
    if not len(row):
        raise InputError(f'The store has no pool "{pool}". {suggest(pool, selection.names)}')
    totals = reduce(selection, metrics=False, placebos=False)
    _, times, found = _fluctuations(totals, row)
    if found is None:
        return pd.DataFrame(columns=["time", "tick", "statistic", "critical"])
    ends = selection.period.start + times[found.window - 1 :]
    table = pd.DataFrame({"time": selection.results.times[ends], "tick": selection.results.ticks[ends]})
    table = table.assign(statistic=found.statistic[0], critical=found.critical)
    table.attrs = {"p_value": float(found.p_value[0]), "p_stable": float(found.p_stable[0]), "window": found.window}
    return table


def stability_table(totals: Totals) -> pd.DataFrame:
    """For the pools that gain most: the fluctuation test, and the test of whether the gain depends on their space."""
    selection = totals.selection
    best = np.argsort(-totals.total["gain"][: len(selection.pools)], kind="stable")[:MAX_POOLS]
    rows, _, found = _fluctuations(totals, best)
    if found is None:
        return pd.DataFrame(columns=_STABILITY_COLUMNS)
    table = selection.rows.iloc[rows].assign(
        n=totals.total["shared"][rows],
        low=found.statistic.min(axis=1),
        high=found.statistic.max(axis=1),
        critical=found.critical,
        p_value=found.p_value,
        p_stable=found.p_stable,
        p_variables=_on_variables(totals, rows),
    )
    return table[_STABILITY_COLUMNS].reset_index(drop=True)


def _on_variables(totals: Totals, rows: Ints) -> Floats:
    """The p-value of each local pool, for a gain that its own pooling variables do not predict."""
    selection = totals.selection
    results = selection.results
    spaces = selection.rows["space"].to_numpy()[rows]
    tests = {}
    for space in set(spaces) - {""} if "z" in results else ():
        columns = results.positions("variable", results.attrs["spaces"][space]["variables"])
        if (columns >= 0).all():
            tests[space] = columns, Moments(int((spaces == space).sum()), len(columns), len(selection.times))
    for block in selection.blocks() if tests else ():
        counts, gains = _gains(block, rows)
        z = block.read_targets("z").T
        for space, (columns, moments) in tests.items():
            kept = counts & ~np.isnan(z[columns]).any(axis=0)
            moments.add(block.target[kept], block.time[kept], gains[spaces == space][:, kept], z[columns][:, kept])
    found = np.full(len(rows), np.nan)
    for space, (_, moments) in tests.items():
        found[spaces == space] = moments.p_values(totals.overall.horizon)
    return found
