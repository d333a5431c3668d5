"""Turns a store's scores, weights, forecasts and grid surfaces into tidy tables, a part at a time."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from backtest.analysis.forecast import Issuer, issuers
from backtest.analysis.grids import cell_totals, grids_of
from backtest.analysis.pooled import QUANTILES, TimeFormat, checked_levels, shown_outcome, with_times
from backtest.analysis.selection import ForecastBlock, Names, Selection, as_list, partial_note, select
from backtest.core.arrays import Bools, Ints
from backtest.core.progress import progress
from backtest.core.times import NO_TIME, format_times, to_ticks
from backtest.errors import InputError, join_names, suggest, warn
from backtest.pools.backtests import FOLLOWED
from backtest.store import schema
from backtest.store.results import Results, ResultsLike

TABLES = ("scores", "weights", "forecasts", "grid")

_ROWS_AT_ONCE = 200_000
Advance = Callable[[int], None]  # counts finished backtests
Columns = dict[str, NDArray[Any]]


def export(
    results: ResultsLike,
    table: str,
    *,
    target: Names = None,
    pool: Names = None,
    start: object = None,
    end: object = None,
    quantiles: ArrayLike | None = None,
    metric: str | None = None,
    scale: str | None = None,
    baseline: str | None = None,
    times: TimeFormat = "text",
) -> pd.DataFrame:
    """Give one of the store's tables in tidy form.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    table : {"scores", "weights", "forecasts", "grid"}
        ``forecasts`` holds every past and pending forecast, and ``grid`` the total that each fixed cell would have had.
    target : str or list of str, optional
        Keep to these targets.
    pool : str or list of str, optional
        Pools, benchmarks or experts. ``local_dm`` stands for that pool in every space. Unless given, every pool that
        is no placebo.
    start, end : optional
        The first and the last time. Unless given, all times; for ``grid``, the study's evaluation period.
    quantiles : array_like, optional
        The levels for ``forecasts``. Unless given, 0.05, 0.25, 0.5, 0.75 and 0.95.
    metric, scale : str, optional
        What the column ``loss`` of ``scores`` holds, and what ``grid`` sums. Unless given, the study's.
    baseline : str, optional
        Whose mean loss the relative scale divides by. Unless given, the study's baseline.
    times : {"text", "datetime", "period"}
        Whether times are text, timestamps or pandas periods. Whole numbers stay whole numbers.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> table = backtest.export(results, "forecasts", target="gdp", pool="equal", quantiles=[0.5], times="period")
    >>> list(table.columns), table["time"].dtype
    (['target', 'pool', 'time', 'origin', 'outcome', 'mean', 'q0.5'], period[Q-DEC])
    """
    stored = Results.of(results)
    parts = export_parts(
        stored, table, target=target, pool=pool, start=start, end=end, quantiles=quantiles, metric=metric, scale=scale,
        baseline=baseline,
    )  # fmt: skip
    frame = pd.concat(parts, ignore_index=True)
    labels = [name for name, column in frame.items() if isinstance(column.dtype, pd.CategoricalDtype)]
    frame = frame.assign(**{name: frame[name].astype(frame[name].cat.categories.dtype) for name in labels})
    return with_times(frame, stored.attrs["time_kind"], times)


def export_parts(
    results: ResultsLike,
    table: str,
    *,
    target: Names = None,
    pool: Names = None,
    start: object = None,
    end: object = None,
    quantiles: ArrayLike | None = None,
    metric: str | None = None,
    scale: str | None = None,
    baseline: str | None = None,
    to_terminal: bool = False,
) -> Iterator[pd.DataFrame]:
    """The rows of `export` in one or more parts with the same columns. The arguments are checked at once."""
    stored = Results.of(results)
    if table not in TABLES:
        raise InputError(f'There is no table "{table}" to export. {suggest(table, TABLES)}')
    if quantiles is not None and table != "forecasts":
        raise InputError(f"The table {table} has no quantiles. Leave them out, or export forecasts.")
    if table == "forecasts" and schema.KIND not in stored:
        raise InputError("The experts gave only scores, so the store holds no forecasts. Export scores or weights.")
    if table != "grid" and (start is not None or end is not None):
        start, end = stored.times[0] if start is None else start, stored.times[-1] if end is None else end
    selection = select(stored, start=start, end=end, target=target, metric=metric, scale=scale, baseline=baseline)
    period = slice(None) if table != "grid" and start is None else selection.period
    pools, experts = selection.pools, selection.experts[:0]
    if pool is not None:
        named = issuers(stored, as_list(pool, "pools"))
        pools, experts = (np.array([one.index for one in named if one.is_pool == kind], int) for kind in (True, False))
    if table == "grid":
        pools, experts = _with_grids(stored, pools, experts), experts[:0]
    selection = replace(selection, pools=pools, experts=experts, period=period, scaled_by=selection)
    if note := partial_note(stored):
        warn(note)
    levels = checked_levels(QUANTILES if quantiles is None else quantiles)
    makers: dict[str, Callable[[Selection, Advance], Iterator[pd.DataFrame]]] = {
        "scores": _scores,
        "weights": _weights,
        "forecasts": partial(_by_target, make=partial(_forecasts, levels)),
        "grid": _grid,
    }

    def parts() -> Iterator[pd.DataFrame]:
        shown = not (to_terminal and sys.stderr.isatty())  # a bar would be drawn among the rows
        with progress("Exporting", len(selection.targets) * (len(pools) + len(experts)), shown=shown) as advance:
            yield from makers[table](selection, advance)

    return parts()


def _with_grids(results: Results, pools: Ints, experts: Ints) -> Ints:
    kept = np.array([pool for pool in pools if grids_of(results, pool)], int)
    if not len(kept):
        names = join_names([*results.coordinate("pool")[pools], *results.coordinate("expert")[experts]])
        raise InputError(f"There is no grid to export for {names}. Choose a pool that has one, such as local_dm.")
    return kept


class _Categoricals:
    """Turns indexes in the store into columns of labels, without copying any text."""

    def __init__(self, selection: Selection) -> None:
        results = selection.results
        axes = {axis: list(results.labels(axis)) for axis in ("target", "pool", "expert")}
        axes["time"] = (results.ticks if results.attrs["time_kind"] == "integer" else results.times)[
            selection.period
        ].tolist()
        self._first_expert = len(axes["pool"])
        axes["pool"] += results.coordinate("expert")[selection.experts].tolist()
        self._types = {axis: pd.CategoricalDtype(labels) for axis, labels in axes.items()}

    def __call__(self, **indexes: NDArray[Any]) -> dict[str, Any]:
        return {axis: pd.Categorical.from_codes(codes, dtype=self._types[axis]) for axis, codes in indexes.items()}

    def issuers(self, pools: Ints, n_experts: int) -> Ints:
        """The indexes that stand in the column `pool` for some pools, and then for the selection's experts."""
        return np.concatenate((pools, self._first_expert + np.arange(n_experts)))


def _rows(wanted: Bools) -> Iterator[tuple[Ints, ...]]:
    """The indexes of the true values, in parts. Always at least one, so that an empty table has its columns."""
    flat = np.flatnonzero(wanted)
    for first in range(0, max(1, len(flat)), _ROWS_AT_ONCE):
        yield np.unravel_index(flat[first : first + _ROWS_AT_ONCE], wanted.shape)


def _scores(selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    results, labels, pools, experts = selection.results, _Categoricals(selection), selection.pools, selection.experts
    names = ["score", "rho", "tau", "neighbours", *results.attrs["parameters"], *schema.MEASURES]
    names, codes = [name for name in dict.fromkeys(names) if name in results], labels.issuers(pools, len(experts))
    for cases in selection.cases():
        values = {name: np.full((len(codes), len(cases.target)), np.nan) for name in names}  # (issuers, forecasts)
        for name in names:
            values[name][: len(pools)] = cases.read_pools(name, pools)
            if len(experts) and f"expert_{name}" in results:
                values[name][len(pools) :] = cases.read_experts(name)[experts]
        if selection.is_loss:
            values[schema.LOSS] = -cases.scores[np.r_[np.arange(len(pools)), len(pools) + experts]]
        issuer, case = np.nonzero([*np.ones((len(pools), len(cases.target)), bool), *_presence(cases, experts)])
        order = np.argsort(cases.target[case], kind="stable")
        for (rows,) in _rows(np.ones(len(order), bool)):
            cell = row, at = issuer[order[rows]], case[order[rows]]
            columns = labels(target=cases.targets[cases.target[at]], pool=codes[row], time=cases.time[at])
            columns |= {name: column[cell] for name, column in values.items()}
            if FOLLOWED in columns:
                columns[FOLLOWED] = results.pool_labels(columns[FOLLOWED])
            yield pd.DataFrame(columns)
        advance(len(cases.targets) * len(codes))


def _presence(cases: ForecastBlock, experts: Ints) -> list[Bools]:
    """For each of some experts, the forecasts in which it takes part."""
    if not len(experts):
        return []
    results, present = cases.selection.results, cases.read_targets(schema.PRESENT)
    if not results.attrs["packed"]:
        return list(present[:, experts].T)
    members = results.coordinate(schema.MEMBER_EXPERT)[cases.targets][cases.target]
    names = results.coordinate("expert")[experts]
    return [(present & (members == results.expert_place(name))).any(axis=1) for name in names]


def _weights(selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    results, labels, pooled = selection.results, _Categoricals(selection), ~selection.results.coordinate("benchmark")
    if results.attrs["packed"] or len(selection.experts):
        yield from _by_target(selection, advance, _own_weights)
        return
    for batch in selection.batches(len(pooled)):
        targets, made = selection.targets[batch], to_ticks(selection.read_targets("origin", batch)) != NO_TIME
        runs = list(selection.runs(batch, selection.pools, len(pooled)))
        for pools in [selection.pools[run] for run in runs] if len(targets) == 1 else [selection.pools]:
            if "weight" in results:
                own = (pools[run] for run in selection.runs(batch, pools, len(pooled)))
                weights = np.concatenate([selection.read_pools("weight", batch, some) for some in own], axis=1)
            else:
                weights = np.array(
                    [[results.weights(one, pool)[selection.period] for pool in pools] for one in targets]
                )
            for rows in _rows(np.broadcast_to(made[:, None, :, None] & pooled, weights.shape)):
                columns = labels(target=targets[rows[0]], pool=pools[rows[1]], time=rows[2], expert=rows[3])
                yield pd.DataFrame(columns | {"weight": weights[rows]})
            advance(len(targets) * len(pools))


def _own_weights(whole: Results, target: int, issuer: Issuer, wanted: Bools) -> Columns:
    """The weights of the target's own members alone, so that a sparse study's table stays small."""
    batch, (experts, choice) = whole.target(target), issuer.choice(whole, target)
    row, column = np.nonzero(wanted[:, None] & ~np.isnan(choice.weights))
    names = whole.coordinate("expert")[experts[column]]
    return {"time": batch.times[row], "expert": names, "weight": choice.weights[row, column]}


def _forecasts(levels: list[float], whole: Results, target: int, issuer: Issuer, wanted: Bools) -> Columns:
    batch, predictions = whole.target(target), issuer.predictions(whole, target)
    rows = np.flatnonzero(wanted & predictions.weights.any(axis=1))
    predictions, outcome, categories = predictions[rows], batch.outcome[rows], batch.categories
    if categories:  # a column has one type, so numbers become text too
        shown = map(shown_outcome, outcome.tolist(), (categories * int(flag) for flag in predictions.is_categorical))
        outcome = np.array([None if pd.isna(each) else str(each) for each in shown], object)
    columns = {"time": batch.times[rows], "origin": batch.rows.origin[rows], "outcome": outcome}
    columns["mean"] = predictions.mean()
    columns |= dict(zip((f"q{level}" for level in levels), predictions.quantiles(levels).T, strict=True))
    chances = predictions.probabilities(len(categories)).T
    return columns | dict(zip((f"p:{label}" for label in categories), chances, strict=True))


def _by_target(
    selection: Selection, advance: Advance, make: Callable[[Results, int, Issuer, Bools], Columns]
) -> Iterator[pd.DataFrame]:
    """A table whose columns `make` gives for one target and issuer at a time, at the wanted ones of its times."""
    results, whole, kind = selection.results, selection.results.whole, selection.results.attrs["time_kind"]
    names = [*results.coordinate("pool")[selection.pools], *results.coordinate("expert")[selection.experts]]
    chosen, ticks, waiting, count = issuers(whole, names), results.ticks[selection.period], list[Columns](), 0
    targets = results.coordinate("target")[selection.targets]
    for target in targets:
        times = whole.target(index := whole.index("target")[target]).times
        wanted = ticks[np.searchsorted(ticks, times).clip(max=len(ticks) - 1)] == times
        for issuer in chosen:
            columns = make(whole, index, issuer, wanted)
            count += (size := len(columns["time"]))
            waiting.append(
                {"target": np.full(size, target, object), "pool": np.full(size, issuer.label, object)} | columns
            )
        advance(len(chosen))
        if count >= _ROWS_AT_ONCE or target == targets[-1]:
            columns = {name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]}
            for name in {"time", "origin"} & columns.keys() if kind != "integer" else ():
                columns[name] = np.array(format_times(columns[name], kind), object)
            texts = {name: pd.array(cells, "str") for name, cells in columns.items() if cells.dtype == object}
            yield pd.DataFrame(columns | texts)
            waiting, count = [], 0


def _grid(selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    labels = _Categoricals(selection)
    names = dict.fromkeys(["rho", "tau", "score"])
    for pool in selection.pools:
        names |= dict.fromkeys(grids_of(selection.results, pool))
    waiting: list[Mapping[str, NDArray[Any]]] = []
    rows = 0
    for target in selection.targets:
        for pool in selection.pools:
            cells, totals = cell_totals(selection, selection.results.backtest(target, pool))
            indexes = {"target": np.full(len(totals), target), "pool": np.full(len(totals), pool)}
            waiting.append(
                dict.fromkeys(names, np.full(len(totals), np.nan))
                | dict(cells)
                | indexes
                | {"score": selection.sign * totals}
            )
            rows += len(totals)
            advance(1)
            if rows >= _ROWS_AT_ONCE or (target, pool) == (selection.targets[-1], selection.pools[-1]):
                columns = {name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]}
                named = labels(target=columns["target"], pool=columns["pool"])
                yield pd.DataFrame(named | {name: columns[name] for name in names})
                waiting, rows = [], 0
