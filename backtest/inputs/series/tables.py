"""Reads one table of [outcomes] or [covariates]: wide, long, or as FRED publishes it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from backtest.core.arrays import Floats, Ints
from backtest.core.times import (
    NO_TIME,
    PLURALS,
    Times,
    coarsest,
    period_end,
)
from backtest.errors import InputError
from backtest.inputs.labels import Labels, distinct_rows, respelled
from backtest.inputs.layouts.rows import read_outcomes
from backtest.inputs.layouts.steps import in_rows
from backtest.inputs.readers import Table, fold
from backtest.inputs.readers.table import ROW_NAMES
from backtest.inputs.targets import Targets
from backtest.study.sources import Outcomes, SeriesSection

OUTCOME_COLUMNS = ("outcome", "observation", "oracle_value", "value", "observed", "actual", "y")
FILE_NAME = "file name"  # as the key as_of
DATE_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_][01]\d[-_][0-3]\d|[01]\d[0-3]\d|[-_Mm][01]\d|[Qq][1-4])(?!\d)")
_AS_OF = ("as_of_date", "asof", "vintage", "vintage_date", "release_date", "publication_date", "realtime_start")
_ROLES = ("time", "target", "as_of", "variable", "value", "outcome")
_FRED_CODES = ("none", "diff", "diff2", "log", "log_diff", "log_diff2", "pct_change_diff")  # from 1


@dataclass(frozen=True)
class SeriesTable:
    """One table's series, as the values that they have."""

    table: Table
    times: Times
    as_of: Ints  # instants; `NO_TIME` where not given
    keys: Mapping[str, Labels]
    columns: Mapping[str, str]  # by series, where each has a column of its own
    series: Labels  # of each value; its names include the series that have none
    rows: Ints  # of each value
    values: Floats
    faults: Mapping[str, str]  # why a column cannot be read as numbers
    transforms: Mapping[str, str]  # from a FRED file's own row
    long: bool = False  # a series is named by the keys alone


def read_series(
    table: Table,
    section: SeriesSection,
    targets: Targets,
    stem: str | None = None,
    categories: tuple[str, ...] = (),
    *,
    cells: bool = False,
) -> SeriesTable:
    """`stem` names the series of a file that has only a `value` column. With `cells`, every value and gap is 1."""
    if table.section.steps:
        table = in_rows(table, "time", "outcome")
    if section.as_of == FILE_NAME:
        table = _with_date_of_file(table)
    table, codes, bad_codes = _without_fred_rows(table)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the data.")
    is_outcomes = isinstance(section, Outcomes)
    time_column = table.time_column()
    times = coarsest(table.times(time_column)) if codes else table.times(time_column)
    as_of_column = _as_of_column(table, section)
    keyed_by = key_columns(table, targets)
    keys = {
        name: respelled(table.labels(column, required=True), (values[0] for values in targets.select([name])))
        for name, column in keyed_by.items()
    }
    columns = _series_columns(table, {time_column, as_of_column, ROW_NAMES, *keyed_by.values()}, keys)
    if is_outcomes:
        columns = dict(zip(respelled(Labels.of(list(columns)), targets.series).texts(), columns.values(), strict=True))
    variable, value = _long_columns(table, list(columns.values()))
    long = False
    if variable and value:
        series = respelled(table.labels(variable, required=True), targets.series)
        values = table.numbers(value)
        faults: dict[str, str] = {}
    else:
        lone = _lone_column(table, columns, keyed=bool(keys), of_outcomes=is_outcomes, stem=stem)
        long = all((lone, keys, is_outcomes))
        columns = lone or columns
        series, values, faults = _stacked(table, columns, categories, strict=long)
    if cells:
        values = np.ones(len(values))
    given = np.flatnonzero(~np.isnan(values))
    found = SeriesTable(
        table=table,
        times=times,
        as_of=_as_of(table, as_of_column, times),
        keys=keys,
        columns=columns,
        series=series[given],
        rows=given % len(table),
        values=values[given],
        faults=faults | _by_series(bad_codes, columns),
        transforms=_by_series(codes, columns),
        long=long,
    )
    return _one_series_a_key(found) if is_outcomes and keys else found


def _by_series(by_column: Mapping[str, str], columns: Mapping[str, str]) -> dict[str, str]:
    return {name: by_column[column] for name, column in columns.items() if column in by_column}


def _series_columns(table: Table, used: set[str | None], keys: Mapping[str, Labels]) -> dict[str, str]:
    """The columns that hold series, by the names that the study gives them."""
    renamed = {
        table.require(str(column), f"columns.{name}"): name
        for name, column in table.section.columns.items()
        if name not in _ROLES and name not in keys
    }
    return {renamed.get(column, column): column for column in table.columns if column not in used}


def _long_columns(table: Table, columns: list[str]) -> tuple[str | None, str | None]:
    """The one among some columns that names each row's series, and the one with its value."""
    variable = table.role("variable", "series")
    others = [column for column in columns if column != variable]
    return variable if variable in columns else None, others[0] if len(others) == 1 else table.role("value")


def _lone_column(
    table: Table, columns: dict[str, str], *, keyed: bool, of_outcomes: bool, stem: str | None
) -> dict[str, str]:
    """The one column of values, with the name of its series, if the keys or the file tell the series apart."""
    only = next(iter(columns)) if len(columns) == 1 else None
    if of_outcomes and (keyed or "outcome" in table.section.columns):
        outcome = table.role(*OUTCOME_COLUMNS) or columns.get(only or "")
        return {"outcome": outcome} if outcome else {}
    return {stem: columns[only]} if stem is not None and only and fold(only) in OUTCOME_COLUMNS else {}


def _stacked(
    table: Table, columns: Mapping[str, str], categories: tuple[str, ...], *, strict: bool
) -> tuple[Labels, Floats, dict[str, str]]:
    """The columns' cells end to end with their series, and what is wrong with the columns that are not numbers."""
    if not columns:
        raise InputError(f"{table.name} has times but no series. Add a column for each.")
    numbers = {}
    faults = {}
    for name, column in columns.items():
        try:
            numbers[name] = read_outcomes(table, column, categories)
        except InputError as error:
            if strict:
                raise
            faults[name] = str(error)
    series = Labels(np.repeat(np.arange(len(numbers)), len(table)), tuple(numbers))
    return series, np.concatenate([np.empty(0), *numbers.values()]), faults


def _one_series_a_key(table: SeriesTable) -> SeriesTable:
    """Outcomes of several targets in one column become a series each."""
    keys = [labels[table.rows] for labels in table.keys.values()]
    group, texts = distinct_rows(keys if table.long else [*keys, table.series], len(table.rows))
    prefixes = distinct_rows(table.keys.values(), len(table.table))[1] if table.faults else []
    faults = {"/".join((*prefix, name)): fault for name, fault in table.faults.items() for prefix in prefixes}
    return replace(table, series=Labels(group, tuple(map("/".join, texts))), faults=faults)


def key_columns(table: Table, targets: Targets) -> dict[str, str]:
    """Which of the target's columns the table has, and what it calls them."""
    own = targets.series_columns
    named = table.section.columns.get("target")
    if named is not None:
        names = [named] if isinstance(named, str) else named
        columns = [table.require(name, "columns.target") for name in names]
        if len(names) == len(own) and not set(names) <= set(targets.columns):
            return dict(zip(own, columns, strict=True))
        unknown = [name for name in names if name not in targets.columns]
        if unknown:
            raise InputError(
                f'{table.name}: columns.target names "{unknown[0]}", but the targets are made of {", ".join(own)}. '
                f'Say which of these it is, as in columns = {{ {own[0]} = "{unknown[0]}" }}.'
            )
        return {name: columns[names.index(name)] for name in targets.columns if name in names}
    aliases = {own[0]: ("target", "unique_id")} if len(own) == 1 else {}
    found = {name: table.role(name, *aliases.get(name, ())) or table.find(name) for name in targets.columns}
    return {name: column for name, column in found.items() if column}


def _with_date_of_file(table: Table) -> Table:
    """The last date in the file's path is when all its rows were published."""
    dates = DATE_IN_NAME.findall(table.name)
    if not dates:
        raise InputError(
            f'as_of is "{FILE_NAME}", but {table.name} has no date such as 2024-10-18 in its name. Leave it out.'
        )
    cells = pa.chunked_array([pa.repeat(dates[-1].replace("_", "-"), len(table))])
    return replace(table, columns={**table.columns, FILE_NAME: cells}, dated=True)


def _as_of_column(table: Table, section: SeriesSection) -> str | None:
    """The column of publication dates. Under another name than its own, a single date is only that of the download."""
    if section.as_of:
        return table.require(section.as_of, "as_of")
    column = table.role("as_of", *_AS_OF)
    return column if column and (table.role("as_of") or len(table.distinct(column)) > 1) else None


def _as_of(table: Table, column: str | None, times: Times) -> Ints:
    if column is None:
        return np.full(len(table), NO_TIME)
    given = table.times(column)
    if (given.kind == "integer") != (times.kind == "integer"):
        table.refuse(column, 0, f"but the times are {PLURALS[times.kind]}. Write both alike.")
    return period_end(given.ticks, given.kind)


def _without_fred_rows(table: Table) -> tuple[Table, dict[str, str], dict[str, str]]:
    """FRED-QD has `factors` and `transform` rows below its header, and FRED-MD a `Transform:` row.

    Gives the table without them, each column's transformation, and what is wrong with those that have none.
    """
    first = table.time_column()
    labels = [table.cell(first, row).lower().rstrip(":") for row in range(min(2, len(table)))]
    if "transform" not in labels:
        return table, {}, {}
    row = labels.index("transform")
    codes = {}
    faults = {}
    for column in table.columns.keys() - {first, ROW_NAMES}:
        text = table.cell(column, row)
        code = re.fullmatch(r"\+?([1-7])([.,]0*)?(e\+?0+)?", text, re.IGNORECASE)
        if code:
            codes[column] = _FRED_CODES[int(code[1]) - 1]
        else:
            faults[column] = f'{table.location(row)}: {column} is "{text}", but FRED\'s codes are 1 to 7. Correct it.'
    keep = np.ones(len(table), dtype=bool)
    keep[: len(labels)] = [label not in ("factors", "transform") for label in labels]
    section = table.section.model_copy(update={"date_order": table.section.date_order or _fred_order(table, first)})
    return replace(table.take(keep), section=section), codes, faults


def _fred_order(table: Table, column: str) -> str:
    """FRED writes 3/1/1959, which a spreadsheet may have turned round: the day is the number that is always 1."""
    dates = [name for name in table.labels(column).names if name[:1].isdigit()]
    return "dmy" if len(dates) > 1 and all(name.lstrip("0")[:2] in ("1/", "1.", "1-") for name in dates) else "mdy"
