"""Pooled forecasts in the layout of the pandas or Polars frame that came in, with the pool as one more model."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from backtest.analysis.pooled import Forecasts, PooledRows
from backtest.core.arrays import Floats, Ints
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs.labels import Labels, differ, group_rows
from backtest.inputs.layouts import EXPERT_NAMES, nonparametric, parametric
from backtest.inputs.layouts.headers import column_groups, is_draw, quantile_levels
from backtest.inputs.layouts.libraries import with_library
from backtest.inputs.layouts.tables import LIKELY_OUTCOME_NAMES, key_columns
from backtest.inputs.readers import Table, fold
from backtest.inputs.readers.objects import from_object
from backtest.study.sources import Forecasts as Section

_USE_TABLE = "`predict(...).table()` and `backtest.export` give pooled forecasts of any layout."
_VALUE_NAMES = ("value", "predicted", "prediction")
_ROLES = {
    "point": parametric.POINT_NAMES[:-1] + _VALUE_NAMES,
    "median": (),
    "mean": ("mu",),
    "sd": ("std", "stdev", "sigma"),
}


@dataclass(frozen=True)
class Frame:
    """A pandas or Polars frame of the experts' forecasts."""

    data: Any
    rows: Ints  # the pooled forecast that each of its rows belongs to; -1 for none, or a further row of one expert's
    section: Section  # how it is read

    @classmethod
    def of(cls, data: Any, section: Section, cases_of_rows: Ints | None, rows_of_cases: Ints) -> "Frame | None":
        """None unless the forecasts came as one such frame, in which each row is about one target and time."""
        polars = sys.modules.get("polars", pd)
        if cases_of_rows is None or not isinstance(data, (pd.DataFrame, polars.DataFrame)):
            return None
        rows = np.full(len(data), -1)
        rows[: len(cases_of_rows)] = np.append(rows_of_cases, -1)[cases_of_rows]
        # From pandas 3 on, a shallow copy is safe from later changes to the caller's frame.
        own = data.copy(deep=pd.__version__ < "3") if isinstance(data, pd.DataFrame) else data.clone()
        return cls(own, rows, section.model_copy(update={"path": None}))

    def renumbered(self, new: Ints) -> "Frame":
        """The frame, with each pooled forecast at its new place."""
        return replace(self, rows=np.append(new, -1)[self.rows])

    def followed_by(self, later: "Frame") -> "Frame":
        """The rows of both, without those that the later frame gives again."""
        data = _concatenate(self.data, _in_library(later.data, library_of(self.data)))
        both = replace(self, data=data, rows=np.append(self.rows, later.rows))
        kept = np.append(~np.isin(self.rows, later.rows), np.ones(len(later.rows), bool))
        table = both._table
        if table.role(*EXPERT_NAMES):
            named = table.section.columns.get("target", [])
            keys = {*key_columns(table), *([named] if isinstance(named, str) else named)}
            key = group_rows(*(table.labels(table.require(name, "columns")).codes for name in keys))[0]
            kept[: len(self.rows)] = ~np.isin(key[: len(self.rows)], key[len(self.rows) :])
        return replace(both, data=_take(data, np.flatnonzero(kept)), rows=both.rows[kept])

    def with_outcomes(self, outcome: Floats) -> "Frame":
        """The frame with these outcomes of the pooled forecasts in its column of them, if it has one."""
        column = self._table.role(*LIKELY_OUTCOME_NAMES)
        if column is None or column not in self.data.columns:
            return self
        stated = self._table.numbers(column)
        newest = np.where(self.rows >= 0, outcome[self.rows], stated)
        return replace(self, data=_assign(self.data, {column: newest})) if differ(stated, newest).any() else self

    @cached_property
    def _table(self) -> Table:
        return with_library(from_object("the frame", self.data, self.section).without(self.section.ignore))

    def with_pool(self, name: str, part: PooledRows, level: ArrayLike | None, *, of_means: bool) -> Any:
        """The frame with the forecasts in `part` under a name. Its point is the mean or else the median."""
        if part.batch.entries.distributions is None or part.batch.categories:
            raise InputError(f"A frame holds forecasts of numbers, and this pool has none. {_USE_TABLE}")
        intervals = _intervals(level)
        expert = None if self.section.wide else self._table.role(*EXPERT_NAMES)
        if expert is None:
            return self._wide(name, part, intervals, "mean" if of_means else "median")
        return self._long(name, part, intervals, "mean" if of_means else "median", expert)

    def _wide(self, name: str, part: PooledRows, intervals: dict[str, float], point: str) -> Any:
        """Each expert has a column, or a group of columns. So does the pool."""
        table = self._table
        groups = {prefix: own for prefix, own in column_groups(table.columns).items() if prefix in part.batch.experts}
        wanted: dict[str, str | float] = {}
        if not groups or any(prefix in table.columns for prefix in groups):
            wanted[name] = point
        if not (wanted and intervals):
            for prefix, headers in groups.items():
                wanted |= self._like(name, prefix, headers, point)
        wanted |= {f"{name}-{header}": level for header, level in intervals.items()}
        if not wanted:
            raise InputError(
                f"The pool has no {join_names(next(iter(groups.values())).values())}. Give level=[80, 95]."
            )
        rows = np.flatnonzero(self.rows >= 0)
        types = {cells.type for column, cells in table.columns.items() if column in part.batch.experts}
        kind = np.float32 if types == {pa.float32()} else np.float64
        columns = {column: own[self.rows[rows]].astype(kind) for column, own in _figures(part, wanted).items()}
        return _assign(self.data if len(rows) == len(self.rows) else _take(self.data, rows), columns)

    def _like(self, name: str, expert: str, headers: Mapping[str, str], point: str) -> dict[str, str | float]:
        """The pool's column for each of an expert's that it can fill, and the figure or the quantile level in it."""
        levels = quantile_levels(headers.values(), self.section.levels, self._table.name)
        aliases = {"point": point, "std": "sd"}
        columns = {}
        for column, header in headers.items():
            figure = levels.get(header, aliases.get(fold(header), fold(header)))
            if header in levels or figure in _ROLES:
                columns[name + column[len(expert) :]] = figure
        return columns

    def _long(self, name: str, part: PooledRows, intervals: dict[str, float], point: str, expert: str) -> Any:
        """A column names each row's expert. The pool's rows follow the others, and copy what those are about."""
        table = self._table
        data = self.data
        indexed = isinstance(data, pd.DataFrame) and expert not in data.columns
        data = data.reset_index() if indexed else data
        places, first = np.unique(self.rows, return_index=True)
        first = np.sort(first[places >= 0])
        examples, levels = _level_rows(table)
        if len(levels):
            if intervals:
                raise InputError("This frame has a row for each of its own quantile levels. Leave level out.")
            figures = _figures(part, {str(level): level for level in levels.tolist()})
            value = np.column_stack(list(figures.values()))[self.rows[first]].ravel()
            copied = filter(None, (table.role("output_type"), _level_column(table)))
            columns = {column: _take(data[column], np.tile(examples, len(first))) for column in copied}
            columns[str(table.role(*_VALUE_NAMES))] = value
            first = first.repeat(len(levels))
        else:
            wanted: dict[str, str | float] = {**quantile_levels(table.columns, self.section.levels, table.name)}
            roles = {} if table.role("sample", "draw", "parameter", "output_type") else _ROLES
            found = {table.role(role, *aliases): role for role, aliases in roles.items()}
            wanted |= {column: point if role == "point" else role for column, role in found.items() if column}
            if not wanted:
                raise InputError(f"This frame has no column for a point, a mean or a quantile. {_USE_TABLE}")
            columns = {column: own[self.rows[first]] for column, own in _figures(part, wanted | intervals).items()}
        theirs = {table.role(role) for role in parametric.ROLES} | set(filter(is_draw, table.columns))
        added = _take(data[[column for column in data.columns if column not in theirs]], first)
        whole = _concatenate(data, _assign(added, columns | {expert: np.full(len(first), name)}))
        return whole.set_index(self.data.index.names) if indexed else whole


@dataclass(frozen=True, eq=False, repr=False)
class Predictions(Forecasts):
    """The `Forecasts` of a fitted pool, which also know the frame that their members came in."""

    given: Frame | None = None
    of_means: bool = False

    def frame(self, level: ArrayLike | None = None) -> Any:
        """The frame that was given, in its own library, layout and order, with the pool as one more model.

        Parameters
        ----------
        level : array_like, optional
            The coverage of central intervals in percent, such as ``[80, 95]``. By default, those that the experts have.

        Returns
        -------
        pandas.DataFrame or polars.DataFrame
            If each model has a column: the rows that were pooled, with columns such as ``local_blend`` and
            ``local_blend-lo-80``. If a column names the models: all the rows, and then the pool's. A point is the
            median, or the mean if the pool is tuned on squared errors.

        Examples
        --------
        >>> cv = pd.DataFrame({"ds": [1, 2, 3], "cutoff": [0, 1, 2], "y": [5, 7, 6], "a": [4, 6, 7], "b": [6, 6, 4]})
        >>> backtest.fit(cv, "equal").predict(pd.DataFrame({"ds": [4], "cutoff": [3], "a": [6], "b": [7]})).frame()
           ds  cutoff  a  b  equal
        0   4       3  6  7    6.5
        """
        if self.given is None:
            raise InputError(
                "The forecasts did not come as one pandas or Polars frame with a row for each time, so there is no "
                f"layout to follow. {_USE_TABLE}"
            )
        (part,) = self.parts
        place = np.full(len(part), -1)
        place[self.order] = self.order
        name = part.label.partition("[")[0]
        return self.given.renumbered(place).with_pool(name, part, level, of_means=self.of_means)


def _intervals(level: ArrayLike | None) -> dict[str, float]:
    """The header and the quantile level of each end, in the order that statsforecast gives them."""
    given = np.ravel([] if level is None else level)
    if given.dtype.kind not in "iuf" or not ((given >= 1) & (given < 100)).all():
        raise InputError(
            f"level is {level!r:.60}. Give the coverage of each interval in percent, as in level=[80, 95]."
        )
    widths = np.unique(given).tolist()
    lower = {f"lo-{width:g}": round(0.5 - width / 200, 12) for width in reversed(widths)}
    return lower | {f"hi-{width:g}": round(0.5 + width / 200, 12) for width in widths}


def _figures(part: PooledRows, wanted: Mapping[str, str | float]) -> dict[str, Floats]:
    """For each column, the pool's "mean", "median", "sd" or quantile."""
    wanted = {column: 0.5 if what == "median" else what for column, what in wanted.items()}
    levels = sorted({what for what in wanted.values() if isinstance(what, float)})
    found: dict[str | float, Floats] = (
        dict(zip(levels, part.pooled.reported_quantiles(levels).T, strict=True)) if levels else {}
    )
    if "mean" in wanted.values():
        found["mean"] = part.summaries([])["mean"]
    if "sd" in wanted.values():
        found["sd"] = np.where(part.pooled.known, part.pooled.sd(), np.nan)
    empty = np.isnan(list(found.values())).any(axis=0)
    if empty.any():
        warn(
            f"The frame has empty cells for {pluralise(int(empty.sum()), 'pooled forecast')}: either no expert gave "
            "one, or no past error was known yet from which to make the intervals of a point."
        )
    return {column: found[what] for column, what in wanted.items()}


def _level_column(table: Table) -> str | None:
    return table.role("output_type_id") or table.role(*nonparametric.ENTRY_NAMES[0])


def _level_rows(table: Table) -> tuple[Ints, Floats]:
    """If each quantile has a row: one row for each level, and the levels."""
    column = _level_column(table)
    if column is None or table.role(*_VALUE_NAMES) is None:
        return np.empty(0, np.int64), np.empty(0)
    kind = table.role("output_type")
    types = table.labels(kind) if kind else Labels.constant("quantile", len(table))
    given = table.numbers(column, types.among({name for name in types.names if name.lower() == "quantile"}))
    levels, rows = np.unique(given, return_index=True)
    known = ~np.isnan(levels)
    return rows[known], levels[known] / (100 if levels[known].max(initial=0) > 1 else 1)


# What pandas and Polars spell differently. Polars is no dependency, and is imported only to give back its own frames.


def library_of(data: Any) -> str:
    """The library of a frame: pandas or polars."""
    return "pandas" if isinstance(data, pd.DataFrame) else "polars"


def _in_library(data: Any, library: str) -> Any:
    if library_of(data) == library:
        return data
    return data.to_pandas() if library == "pandas" else sys.modules["polars"].from_pandas(data)


def _take(data: Any, rows: Ints) -> Any:
    return data.iloc[rows] if isinstance(data, pd.DataFrame | pd.Series) else data[rows]


def _assign(data: Any, columns: Mapping[str, Any]) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: getattr(values, "array", values) for name, values in columns.items()})
    series = sys.modules["polars"].Series
    return data.with_columns(series(name, values, nan_to_null=True) for name, values in columns.items())


def _concatenate(first: Any, second: Any) -> Any:
    """Rows end to end. A categorical column stays one."""
    if isinstance(first, pd.DataFrame):
        both = pd.concat([first, second], ignore_index=first.index.names == [None] and first.index.dtype.kind == "i")
        return both.astype(dict.fromkeys(first.select_dtypes("category"), "category"))
    polars = sys.modules["polars"]
    coded = polars.col(polars.Categorical, polars.Enum)
    both = polars.concat([each.with_columns(coded.cast(str)) for each in (first, second)], how="diagonal_relaxed")
    return both.cast(dict.fromkeys(first.select(coded).columns, polars.Categorical))
