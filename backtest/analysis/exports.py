"""Turns a store's scores, weights, forecasts and grid surfaces into tidy tables, a part at a time."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.forecast import issuers
from backtest.analysis.grids import cell_totals, grids_of
from backtest.analysis.pooled import (
    QUANTILES,
    Columns,
    PooledRows,
    TimeFormat,
    checked_levels,
    key_columns,
    time_column,
)
from backtest.analysis.selection import Names, Selection, as_list, partial_note, select
from backtest.core.progress import progress
from backtest.errors import InputError, join_names, suggest, warn
from backtest.pools.backtests import FOLLOWED
from backtest.store import schema
from backtest.store.results import Results, ResultsLike

TABLES = ("scores", "weights", "forecasts", "grid")

_ROWS_AT_ONCE = 200_000
# One pool's or expert's rows of a table. `target` holds indexes in the whole store, and times are ticks.
Piece = tuple[str, Columns]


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
    times: TimeFormat | None = None,
) -> pd.DataFrame:
    """Give one of the store's tables in tidy form.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    table : {"scores", "weights", "forecasts", "grid"}
        ``forecasts`` holds every past and pending forecast, and ``grid`` the total that each fixed cell would have had.
    target : str or list of str, optional
        Keep to these targets. The name of a series stands for all its horizons.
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
    times : {"text", "datetime", "period"}, optional
        Whether times are text, timestamps or pandas periods. Unless given, dates are timestamps, and months and
        quarters such as 2010Q1 are text. Whole numbers stay whole numbers.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> table = backtest.export(results, "forecasts", target="gdp", pool="equal", quantiles=[0.5], times="period")
    >>> list(table.columns), table["time"].dtype
    (['target', 'pool', 'time', 'origin', 'outcome', 'mean', 'q0.5'], period[Q-DEC])
    """
    parts = export_parts(
        results, table, target=target, pool=pool, start=start, end=end, quantiles=quantiles, metric=metric, scale=scale,
        baseline=baseline, times=times,
    )  # fmt: skip
    return pd.concat(parts, ignore_index=True)


def export_parts(
    results: ResultsLike,
    table: str,
    *,
    quantiles: ArrayLike | None = None,
    times: TimeFormat | None = None,
    to_terminal: bool = False,
    **options: Any,
) -> Iterator[pd.DataFrame]:
    """The rows of `export` in one or more parts with the same columns. The arguments are checked at once."""
    stored = Results.of(results)
    if table not in TABLES:
        raise InputError(f'There is no table "{table}" to export. {suggest(table, TABLES)}')
    if quantiles is not None and table != "forecasts":
        raise InputError(f"The table {table} has no quantiles. Leave them out, or export forecasts.")
    if table == "forecasts" and schema.KIND not in stored:
        raise InputError("The experts gave only scores, so the store holds no forecasts. Export scores or weights.")
    selection = _exported(stored, all_times=table != "grid", **options)
    depth = 1  # the table's rows for each pool and forecast, at the most
    if table == "weights":
        depth += min(len(selection.pools), stored.size("expert"))
    if table == "grid":
        selection = _with_grids(selection)
        depth += max(prod(map(len, grids_of(stored, pool).values())) for pool in selection.pools) // stored.most_times
    note = partial_note(stored)
    if note:
        warn(note)
    times = times or ("datetime" if stored.attrs["time_kind"] in ("date", "datetime") else "text")
    levels = checked_levels(QUANTILES if quantiles is None else quantiles)
    make: Any = {"scores": _scores, "weights": _weights, "forecasts": partial(_forecasts, levels, set()), "grid": _grid}
    return _parts(selection, make[table], depth, times, shown=not (to_terminal and sys.stderr.isatty()))


def _exported(
    results: Results, *, all_times: bool, pool: Names = None, start: object = None, end: object = None, **options: Any
) -> Selection:
    """The rows and the period to export. With `all_times`, only what the user gave bounds the period."""
    is_bounded = start is not None or end is not None
    if all_times and is_bounded:
        start = results.times[0] if start is None else start
        end = results.times[-1] if end is None else end
    ranked = select(results, start=start, end=end, **options)
    period = slice(None) if all_times and not is_bounded else ranked.period
    selection = replace(ranked, experts=ranked.experts[:0], period=period, scaled_by=ranked)
    if pool is None:
        return selection
    named = issuers(results, as_list(pool, "pools"))
    pools, experts = (np.array([one.index for one in named if one.is_pool == kind], int) for kind in (True, False))
    return replace(selection, pools=pools, experts=experts)


def _with_grids(selection: Selection) -> Selection:
    kept = [pool for pool in selection.pools if grids_of(selection.results, pool)]
    if not kept:
        names = join_names(selection.names)
        raise InputError(f"There is no grid to export for {names}. Choose a pool that has one, such as local_dm.")
    return replace(selection, pools=np.array(kept), experts=selection.experts[:0])


def _parts(
    selection: Selection,
    make: Callable[[ForecastBlock], Iterator[Piece]],
    depth: int,
    times: TimeFormat,
    *,
    shown: bool,
) -> Iterator[pd.DataFrame]:
    """The table by target, pool and time. There is always a part, so that an empty table has its columns."""
    whole = selection.results.whole
    with progress("Exporting", len(selection.targets), shown=shown) as advance:
        for block in selection.blocks(depth):
            labels, pieces = zip(*make(block), strict=True)
            columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
            pool = np.arange(len(labels)).repeat([len(piece["target"]) for piece in pieces])
            order = np.argsort(columns["target"], kind="stable")
            for rows in np.array_split(order, 1 + len(order) // _ROWS_AT_ONCE):
                own = {name: values[rows] for name, values in columns.items()}
                yield _labelled(whole, np.array(labels, object)[pool[rows]], own, times)
            advance(len(block.names))


def _labelled(whole: Results, pools: ArrayLike, columns: Columns, times: TimeFormat) -> pd.DataFrame:
    target = columns.pop("target")
    keys = key_columns(whole.target_columns, target)
    columns = {"target": whole.coordinate("target")[target], **keys, "pool": pools, **columns}
    kind = whole.attrs["time_kind"]
    for name in columns.keys() & {"time", "origin"} if kind != "integer" else ():
        columns[name] = time_column(columns[name], kind, times)
    texts = {name: pd.array(cells, "str") for name, cells in columns.items() if cells.dtype == object}
    return pd.DataFrame(columns | texts)


def _scores(block: ForecastBlock) -> Iterator[Piece]:
    selection = block.selection
    results = selection.results
    n_pools = len(selection.pools)
    names = ["score", "rho", "tau", "neighbours", *results.attrs["parameters"], *schema.MEASURES]
    values: Columns = {}
    for name in filter(results.__contains__, dict.fromkeys(names)):
        if len(selection.experts) and f"expert_{name}" in results:
            values[name] = block.read(name)[selection.shown]
        else:
            values[name] = np.full((len(selection.rows), len(block.target)), np.nan)
            values[name][:n_pools] = block.read_pools(name, selection.pools)
    if FOLLOWED in values:
        codes, pools = pd.factorize(values[FOLLOWED].ravel())
        labels = np.array([*(results.pool_label(int(pool)) for pool in pools), None], object)
        values[FOLLOWED] = labels[codes].reshape(len(selection.rows), -1)
    if selection.is_loss:
        values[schema.LOSS] = -block.row_scores
    target = results.whole.positions("target", block.names)[block.target]
    keys = {"target": target, "time": block.ticks}
    made = np.ones((len(selection.rows), len(block.target)), bool)
    if len(selection.experts):
        made[n_pools:] = block.window.of_experts(schema.PRESENT)[selection.experts] == 1
    for row, label in enumerate(selection.names):
        columns = keys | {name: column[row] for name, column in values.items()}
        yield label, {name: column[made[row]] for name, column in columns.items()}


def _issued(block: ForecastBlock) -> Iterator[tuple[PooledRows, Columns]]:
    """The forecasts of each of the selection's rows, and their targets and times."""
    whole = block.selection.results.whole
    window = block.window
    wanted = np.zeros(len(window.group.batch.rows), bool)
    wanted[window.rows] = True
    for issuer in issuers(whole, list(block.selection.names)):
        part = issuer.forecasts(whole, window.in_whole, wanted)
        yield part, {"target": window.in_whole[part.batch.rows.target], "time": part.batch.times}


def _weights(block: ForecastBlock) -> Iterator[Piece]:
    """A sparse study lists a target's own members alone, so that its table stays small."""
    results = block.selection.results
    everyone = np.flatnonzero(~results.whole.coordinate("benchmark"))
    for part, keys in _issued(block):
        experts = part.experts
        weights = part.weights
        if not results.attrs["packed"] and not len(block.selection.experts):
            experts = np.union1d(everyone, part.experts)  # a pool may have fitted one more
            weights = np.zeros((len(part), len(experts)))
            weights[:, experts.searchsorted(part.experts)] = part.pooled.weights
        row, column = np.nonzero(~np.isnan(weights))
        columns = {"expert": np.array(part.batch.experts, object)[experts[column]], "weight": weights[row, column]}
        yield part.label, {name: values[row] for name, values in keys.items()} | columns


def _forecasts(levels: list[float], said: set[str], block: ForecastBlock) -> Iterator[Piece]:
    for part, keys in _issued(block):
        for note in sorted({*part.notes()} - said) if levels != [0.5] else ():
            said.add(note)
            warn(note)
        outcome = part.outcomes()
        if part.batch.categories:  # a column has one type, so numbers become text too
            outcome = np.where(pd.isna(outcome), np.array(None), outcome.astype(str))
        yield part.label, keys | {"origin": part.batch.rows.origin, "outcome": outcome} | part.summaries(levels)


def _grid(block: ForecastBlock) -> Iterator[Piece]:
    selection = block.selection
    results = selection.results
    names = dict.fromkeys(["rho", "tau", "score"])
    for pool in selection.pools:
        names |= dict.fromkeys(grids_of(results, pool))
    for target in block.window.targets:
        for pool in selection.pools:
            backtest = results.backtest(target, pool)
            cells, totals = cell_totals(selection, backtest)
            columns = {"target": np.full(len(totals), results.whole.index("target")[backtest.target.name])}
            columns |= dict.fromkeys(names, np.full(len(totals), np.nan)) | dict(cells)
            yield backtest.pool.label, columns | {"score": selection.sign * totals}
