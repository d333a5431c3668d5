"""Turns a store's scores, weights and grid surfaces into tidy tables, a part at a time."""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.analysis.grids import cell_totals, grids_of
from backtest.analysis.selection import Names, Selection, as_list, partial_note, select
from backtest.core import times
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.progress import progress
from backtest.distributions import METRICS
from backtest.errors import InputError, join_names, suggest, warn
from backtest.pools.backtests import FOLLOWED
from backtest.store.stored import Results, ResultsLike

TABLES = ("scores", "weights", "grid")

_ROWS_AT_ONCE = 200_000


def export(
    results: ResultsLike,
    table: str,
    *,
    target: Names = None,
    pool: Names = None,
    start: object = None,
    end: object = None,
) -> pd.DataFrame:
    """One of the store's tables, in tidy form.

    Args:
        results: A store's path, or its dataset.
        table: `scores`, `weights`, or `grid` for the total that each fixed cell would have had.
        target: Keep to this target, or these.
        pool: Keep to this pool, or these. `local_dm` stands for it in every space. A placebo must be named.
        start: The first time, as `end` is the last. Unless given: all times, and for `grid` the study's period.

    >>> backtest.export("results.zarr", "weights", target="gdp", pool="global_opt")  # doctest: +SKIP
    """
    frame = pd.concat(export_parts(results, table, target=target, pool=pool, start=start, end=end), ignore_index=True)
    labels = [name for name, column in frame.items() if isinstance(column.dtype, pd.CategoricalDtype)]
    return frame.assign(**{name: frame[name].astype(frame[name].cat.categories.dtype) for name in labels})


def export_parts(
    results: ResultsLike,
    table: str,
    *,
    target: Names = None,
    pool: Names = None,
    start: object = None,
    end: object = None,
    to_terminal: bool = False,
) -> Iterator[pd.DataFrame]:
    """The rows of `export` in one or more parts with the same columns. The arguments are checked at once."""
    if table not in TABLES:
        raise InputError(f'There is no table "{table}" to export. {suggest(table, TABLES)}')
    if table != "grid" and (start is not None or end is not None):
        whole = Results(results).times
        start, end = whole[0] if start is None else start, whole[-1] if end is None else end
    scope = select(results, start=start, end=end, target=target)
    period = slice(None) if table != "grid" and start is None else scope.period
    pools = scope.pools if pool is None else _pools_named(scope.results, as_list(pool, "pools"))
    if table == "grid":
        pools = _with_grids(scope.results, pools)
    scope = replace(scope, pools=pools, experts=scope.experts[:0], period=period)
    if note := partial_note(scope.results):
        warn(note)

    def parts() -> Iterator[pd.DataFrame]:
        # A bar would be drawn among the rows.
        shown = not (to_terminal and sys.stderr.isatty())
        with progress("Exporting backtests", len(scope.targets) * len(pools), shown=shown) as advance:
            yield from {"scores": _scores, "weights": _weights, "grid": _grid}[table](scope, advance)

    return parts()


def _pools_named(results: Results, names: list[str]) -> Ints:
    labels, real = results.coordinate("pool"), results.coordinate("placebo") == 0
    chosen = np.zeros(len(labels), bool)
    for name in names:
        matches = labels == name
        if not matches.any():
            matches = real & (results.coordinate("name") == name)
        if not matches.any():
            raise InputError(f'The store has no pool "{name}". {suggest(name, labels[real])}')
        chosen |= matches
    return np.flatnonzero(chosen)


def _with_grids(results: Results, pools: Ints) -> Ints:
    kept = pools[[bool(grids_of(results, pool)) for pool in pools]]
    if not len(kept):
        names = join_names(results.coordinate("pool")[pools])
        raise InputError(f"There is no grid to export for {names}. Choose a pool that has one, such as local_dm.")
    return kept


class _Labels:
    """Turns places in the store into columns of labels, without copying any text."""

    def __init__(self, scope: Selection) -> None:
        axes = {axis: scope.results.coordinate(axis) for axis in ("target", "pool", "expert")}
        axes["time"] = scope.results.times[scope.period]
        if scope.results.attrs["time_kind"] == "integer":
            axes["time"] = scope.results.ticks[scope.period]
        self._types = {axis: pd.CategoricalDtype(labels.tolist()) for axis, labels in axes.items()}

    def __call__(self, **places: NDArray[Any]) -> dict[str, Any]:
        return {axis: pd.Categorical.from_codes(codes, dtype=self._types[axis]) for axis, codes in places.items()}


def _blocks(scope: Selection, depth: int, advance: Callable[[int], None]) -> Iterator[tuple[slice, Ints, Bools]]:
    """Targets, pools and where a target has a forecast (targets, pools, T), in the order of the table's rows."""
    for batch in scope.batches(depth):
        made = times.to_ticks(scope.read_targets("origin", batch)) != times.NO_TIME
        runs = list(scope.runs(batch, scope.pools, depth)) if len(made) == 1 else [slice(None)]
        for run in runs:
            pools = scope.pools[run]
            yield batch, pools, np.repeat(made[:, None], len(pools), axis=1)
            advance(len(made) * len(pools))


def _read(scope: Selection, name: str, batch: slice, pools: Ints, depth: int = 1) -> Floats:
    parts = [scope.read_pools(name, batch, pools[run]) for run in scope.runs(batch, pools, depth)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _rows(wanted: Bools) -> Iterator[tuple[Ints, ...]]:
    """The places of the true values, in parts. Always at least one, so that an empty table has its columns."""
    flat = np.flatnonzero(wanted)
    for first in range(0, max(1, len(flat)), _ROWS_AT_ONCE):
        yield np.unravel_index(flat[first : first + _ROWS_AT_ONCE], wanted.shape)


def _scores(scope: Selection, advance: Callable[[int], None]) -> Iterator[pd.DataFrame]:
    results, labels = scope.results, _Labels(scope)
    names = ["score", "rho", "tau", "neighbours", *results.attrs["parameters"], *METRICS]
    names = [name for name in dict.fromkeys(names) if name in results]
    for batch, pools, made in _blocks(scope, len(names), advance):
        values = {name: _read(scope, name, batch, pools) for name in names}
        for rows in _rows(made):
            columns = labels(target=scope.targets[batch][rows[0]], pool=pools[rows[1]], time=rows[2])
            columns |= {name: values[name][rows] for name in names}
            if FOLLOWED in columns:
                columns[FOLLOWED] = results.pool_labels(columns[FOLLOWED])
            yield pd.DataFrame(columns)


def _weights(scope: Selection, advance: Callable[[int], None]) -> Iterator[pd.DataFrame]:
    results, labels = scope.results, _Labels(scope)
    pooled = ~results.coordinate("benchmark")
    for batch, pools, made in _blocks(scope, len(pooled), advance):
        targets = scope.targets[batch]
        if "weight" in results:
            weights = _read(scope, "weight", batch, pools, len(pooled))
        else:
            weights = np.array([[results.weights(target, pool)[scope.period] for pool in pools] for target in targets])
        for rows in _rows(made[..., None] & pooled):
            columns = labels(target=targets[rows[0]], pool=pools[rows[1]], time=rows[2], expert=rows[3])
            yield pd.DataFrame(columns | {"weight": weights[rows]})


def _grid(scope: Selection, advance: Callable[[int], None]) -> Iterator[pd.DataFrame]:
    labels = _Labels(scope)
    names = dict.fromkeys(["rho", "tau", "score"])
    for pool in scope.pools:
        names |= dict.fromkeys(grids_of(scope.results, pool))
    waiting: list[Mapping[str, NDArray[Any]]] = []
    rows = 0
    for target in scope.targets:
        for pool in scope.pools:
            cells, totals = cell_totals(scope, scope.results.backtest(target, pool))
            places = {"target": np.full(len(totals), target), "pool": np.full(len(totals), pool)}
            waiting.append(
                dict.fromkeys(names, np.full(len(totals), np.nan)) | dict(cells) | places | {"score": totals}
            )
            rows += len(totals)
            advance(1)
            if rows >= _ROWS_AT_ONCE or (target, pool) == (scope.targets[-1], scope.pools[-1]):
                columns = {name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]}
                named = labels(target=columns["target"], pool=columns["pool"])
                yield pd.DataFrame(named | {name: columns[name] for name in names})
                waiting, rows = [], 0
