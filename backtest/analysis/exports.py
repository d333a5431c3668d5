"""Turns a store's scores, weights, forecasts and grid surfaces into tidy tables, and writes them a part at a time."""

import gzip
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from backtest.analysis.forecast import issuers
from backtest.analysis.formats import write_csv
from backtest.analysis.grids import cell_totals, grids_of
from backtest.analysis.pooled import QUANTILES, TimeFormat, checked_levels, shown_outcome, with_times
from backtest.analysis.selection import Names, Selection, as_list, partial_note, select
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.files import replacing
from backtest.core.progress import progress
from backtest.core.times import NO_TIME, format_times, to_ticks
from backtest.errors import InputError, join_names, suggest, warn
from backtest.metrics import Objective
from backtest.pools.backtests import FOLLOWED
from backtest.store import schema
from backtest.store.results import Results, ResultsLike

TABLES = ("scores", "weights", "forecasts", "grid")

_ROWS_AT_ONCE = 200_000
_ENDINGS = (".csv", ".csv.gz", ".parquet")
Advance = Callable[[int], None]  # counts finished backtests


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
        stored, table, target=target, pool=pool, start=start, end=end, quantiles=quantiles, metric=metric, scale=scale
    )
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
    selection = select(stored, start=start, end=end, target=target)
    objective = None if metric is None and scale is None else stored.objective(metric, scale)
    period = slice(None) if table != "grid" and start is None else selection.period
    pools, experts = selection.pools, selection.experts[:0]
    if pool is not None:
        named = issuers(stored, as_list(pool, "pools"))
        pools, experts = (np.array([one.index for one in named if one.is_pool == kind], int) for kind in (True, False))
    if table == "grid":
        pools, experts = _with_grids(stored, pools, experts), experts[:0]
    selection = replace(selection, pools=pools, experts=experts, period=period)
    if note := partial_note(stored):
        warn(note)
    levels = checked_levels(QUANTILES if quantiles is None else quantiles)
    makers: dict[str, Callable[[Selection, Advance], Iterator[pd.DataFrame]]] = {
        "scores": partial(_scores, objective),
        "weights": _weights,
        "forecasts": partial(_forecasts, levels),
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


class _Labels:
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

    def of_experts(self, target: Ints, rank: Ints, time: Ints) -> dict[str, Any]:
        """The first columns of rows whose `pool` is one of the selection's experts."""
        return self(target=target, pool=self._first_expert + rank, time=time)


def _blocks(selection: Selection, depth: int, advance: Advance) -> Iterator[tuple[slice, Ints, Bools]]:
    """Targets, pools and where a target has a forecast (targets, pools, T), in the order of the table's rows."""
    for batch in selection.batches(depth) if len(selection.pools) else ():
        made = to_ticks(selection.read_targets("origin", batch)) != NO_TIME
        runs = list(selection.runs(batch, selection.pools, depth)) if len(made) == 1 else [slice(None)]
        for run in runs:
            pools = selection.pools[run]
            yield batch, pools, np.repeat(made[:, None], len(pools), axis=1)
            advance(len(made) * len(pools))


def _expert_blocks(selection: Selection, advance: Advance) -> Iterator[tuple[slice, Bools]]:
    """Targets, and where each of the selection's experts has a forecast (targets, experts, T)."""
    for batch in selection.batches(selection.results.size("expert")) if len(selection.experts) else ():
        yield batch, (present := _read_experts(selection, schema.PRESENT, batch).astype(bool))
        advance(len(present) * len(selection.experts))


def _read_experts(selection: Selection, name: str, batch: slice) -> NDArray[Any]:
    return np.asarray(selection.read_targets(name, batch)[:, :, selection.experts].swapaxes(1, 2))


def _read(selection: Selection, name: str, batch: slice, pools: Ints, depth: int = 1) -> Floats:
    parts = [selection.read_pools(name, batch, pools[run]) for run in selection.runs(batch, pools, depth)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _rows(wanted: Bools) -> Iterator[tuple[Ints, ...]]:
    """The indexes of the true values, in parts. Always at least one, so that an empty table has its columns."""
    flat = np.flatnonzero(wanted)
    for first in range(0, max(1, len(flat)), _ROWS_AT_ONCE):
        yield np.unravel_index(flat[first : first + _ROWS_AT_ONCE], wanted.shape)


def _scores(objective: Objective | None, selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    """`objective` is given where the column `loss` is not the stored one."""
    results, labels = selection.results, _Labels(selection)
    names = ["score", "rho", "tau", "neighbours", *results.attrs["parameters"], *schema.MEASURES, schema.LOSS]
    names = [name for name in dict.fromkeys(names) if name in results]

    def losses(batch: slice, pools: Ints) -> list[tuple[Floats, Floats]]:
        assert objective is not None
        return [results.losses(objective, target, pools) for target in selection.targets[batch]]

    def frame(first: dict[str, Any], values: Mapping[str, Floats], rows: tuple[Ints, ...]) -> pd.DataFrame:
        columns = first | {name: column[rows] for name, column in values.items()}
        return pd.DataFrame(
            columns | ({FOLLOWED: results.pool_labels(columns[FOLLOWED])} if FOLLOWED in columns else {})
        )

    for batch, pools, made in _blocks(selection, len(names), advance):
        values = {name: _read(selection, name, batch, pools) for name in names}
        if objective is not None:
            values[schema.LOSS] = np.array([pooled[:, selection.period] for pooled, _ in losses(batch, pools)])
        for rows in _rows(made):
            yield frame(
                labels(target=selection.targets[batch][rows[0]], pool=pools[rows[1]], time=rows[2]), values, rows
            )
    for batch, present in _expert_blocks(selection, advance):
        values = dict.fromkeys(names, np.full(present.shape, np.nan))
        values |= {
            name: _read_experts(selection, f"expert_{name}", batch) for name in names if f"expert_{name}" in results
        }
        if objective is not None:
            own = (own[selection.period, selection.experts].T for _, own in losses(batch, selection.pools[:0]))
            values[schema.LOSS] = np.array(list(own))
        for rows in _rows(present):
            yield frame(labels.of_experts(selection.targets[batch][rows[0]], *rows[1:]), values, rows)


def _weights(selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    results, labels = selection.results, _Labels(selection)
    pooled = ~results.coordinate("benchmark")
    for batch, pools, made in _blocks(selection, len(pooled), advance):
        targets = selection.targets[batch]
        if "weight" in results:
            weights = _read(selection, "weight", batch, pools, len(pooled))
        else:
            weights = np.array([[results.weights(one, pool)[selection.period] for pool in pools] for one in targets])
        for rows in _rows(made[..., None] & pooled):
            columns = labels(target=targets[rows[0]], pool=pools[rows[1]], time=rows[2], expert=rows[3])
            yield pd.DataFrame(columns | {"weight": weights[rows]})
    for batch, present in _expert_blocks(selection, advance):  # an expert is a pool of itself alone
        for target, rank, time in _rows(present):
            columns = labels.of_experts(selection.targets[batch][target], rank, time)
            yield pd.DataFrame(columns | labels(expert=selection.experts[rank]) | {"weight": np.ones(len(time))})


def _forecasts(levels: list[float], selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    results, whole = selection.results, selection.results.whole
    names = [*results.coordinate("pool")[selection.pools], *results.coordinate("expert")[selection.experts]]
    chosen, categories = issuers(whole, names), tuple(whole.attrs["categories"])
    waiting: list[dict[str, Any]] = []
    for target in selection.targets:
        batch = whole.target(index := whole.index("target")[results.coordinate("target")[target]])
        for issuer in chosen:
            predictions = issuer.predictions(whole, index)
            rows = np.flatnonzero(
                np.isin(batch.times, results.ticks[selection.period]) & predictions.weights.any(axis=1)
            )
            predictions, outcome = predictions[rows], batch.outcome[rows]
            columns: dict[str, Any] = {
                name: np.full(len(rows), label, object)
                for name, label in (("target", batch.name), ("pool", issuer.label))
            }
            columns |= {"time": batch.times[rows], "origin": batch.rows.origin[rows], "outcome": outcome}
            if categories:  # a column has one type, so numbers become text too
                shown = map(
                    shown_outcome, outcome.tolist(), (categories * int(flag) for flag in predictions.is_categorical)
                )
                columns["outcome"] = np.array([None if pd.isna(each) else str(each) for each in shown], object)
            columns["mean"] = predictions.mean()
            columns |= dict(zip((f"q{level}" for level in levels), predictions.quantiles(levels).T, strict=True))
            chances = predictions.probabilities(len(categories)).T
            waiting.append(columns | dict(zip((f"p:{label}" for label in categories), chances, strict=True)))
        advance(len(chosen))
        if sum(len(part["time"]) for part in waiting) >= _ROWS_AT_ONCE or target == selection.targets[-1]:
            columns = {name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]}
            for name in ("time", "origin") if batch.time_kind != "integer" else ():
                columns[name] = np.array(format_times(columns[name], batch.time_kind), object)
            yield pd.DataFrame(columns).astype({name: "string" for name in columns if columns[name].dtype == object})
            waiting = []


def _grid(selection: Selection, advance: Advance) -> Iterator[pd.DataFrame]:
    labels = _Labels(selection)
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
                dict.fromkeys(names, np.full(len(totals), np.nan)) | dict(cells) | indexes | {"score": totals}
            )
            rows += len(totals)
            advance(1)
            if rows >= _ROWS_AT_ONCE or (target, pool) == (selection.targets[-1], selection.pools[-1]):
                columns = {name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]}
                named = labels(target=columns["target"], pool=columns["pool"])
                yield pd.DataFrame(named | {name: columns[name] for name in names})
                waiting, rows = [], 0


def write_csv_parts(parts: Iterable[pd.DataFrame], file: TextIO) -> int:
    """Write the parts under one header, and count their rows."""
    rows = 0
    for index, part in enumerate(parts):
        write_csv(part, file, header=index == 0)
        rows += len(part)
    return rows


def write_file(parts: Iterable[pd.DataFrame], path: Path) -> int:
    """Write the parts in the format that the file's name ends in, and count their rows."""
    name = path.name.lower()
    if not name.endswith(_ENDINGS):
        raise InputError(f"{path}: the name gives no format. End it in {', '.join(_ENDINGS[:-1])} or {_ENDINGS[-1]}.")
    with replacing(path) as temporary:
        if name.endswith(".parquet"):
            return _write_parquet(parts, temporary)
        with (gzip.open if name.endswith(".gz") else open)(temporary, "wt", encoding="utf-8", newline="") as file:
            return write_csv_parts(parts, file)


def _write_parquet(parts: Iterable[pd.DataFrame], path: Path) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows, writer = 0, None
    try:
        for part in parts:
            table = pa.Table.from_pandas(part, preserve_index=False)
            # Plain columns, so that readers get text and not a dictionary of every label in the store.
            table = table.cast(
                pa.schema((field.name, getattr(field.type, "value_type", field.type)) for field in table.schema)
            )
            writer = writer or pq.ParquetWriter(path, table.schema)
            writer.write_table(table)
            rows += len(part)
    finally:
        if writer:
            writer.close()
    return rows
