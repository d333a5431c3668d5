"""Takes the series out of one table of [outcomes] or [covariates]: wide, long, or as FRED publishes it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.times import NO_TIME, Times, coarsest, period_end
from backtest.core.times.ticks import PLURALS
from backtest.errors import InputError
from backtest.inputs.labels import Labels, group_rows, respelled, split_by
from backtest.inputs.layouts.reading import read_outcomes
from backtest.inputs.readers import Table, fold
from backtest.inputs.readers.table import ROW_NAMES
from backtest.inputs.series.transforms import FRED_CODES
from backtest.inputs.targets import Targets
from backtest.study.sources import Outcomes, SeriesSection

_OUTCOME = ("outcome", "observation", "oracle_value", "value", "observed", "actual", "y")
_ROLES = ("time", "target", "as_of", "variable", "value", "outcome")


@dataclass(frozen=True)
class SeriesTable:
    """One table's series, each as the rows at which it has a value and those values."""

    table: Table
    times: Times
    as_of: Ints  # instants; `NO_TIME` where not given
    keys: Mapping[str, Labels]
    series: Mapping[str, tuple[Ints, Floats]]
    faults: Mapping[str, str]
    transforms: Mapping[str, str]  # from a FRED file's own row
    long: bool = False


def read_sheet(
    table: Table, section: SeriesSection, targets: Targets, stem: str | None = None, categories: tuple[str, ...] = ()
) -> SeriesTable:
    """`stem` names the series of a file that has only a `value` column."""
    table, codes, uncoded = _without_fred_rows(table)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the data.")
    time_column = table.time_column()
    times = table.times(time_column)
    times = coarsest(times) if codes else times
    as_of_column = table.require(section.as_of, "as_of") if section.as_of else table.role("as_of")
    key_columns = _key_columns(table, section, targets)
    keys = {
        name: respelled(table.labels(column, required=True), (values[0] for values in targets.select([name])))
        for name, column in key_columns.items()
    }
    renamed = {
        table.require(str(column), f"columns.{name}"): name
        for name, column in section.columns.items()
        if name not in _ROLES and name not in keys
    }
    used = {time_column, as_of_column, ROW_NAMES, *key_columns.values()}
    columns = {renamed.get(column, column): column for column in table.columns if column not in used}
    if isinstance(section, Outcomes):
        columns = dict(zip(respelled(Labels.of(list(columns)), targets.series).texts(), columns.values(), strict=True))
    sheet = SeriesTable(table, times, _as_of(table, as_of_column, times), keys, {}, {}, {})
    variable, value = table.role("variable", "series"), table.role("value")
    if variable and len(others := [column for column in columns.values() if column != variable]) == 1:
        value = others[0]
    if variable and value and variable not in used:
        names, values = table.labels(variable, required=True), table.numbers(value)
        names = respelled(names, targets.series)
        series = {names.names[code]: _filled(rows, values[rows]) for code, rows in split_by(names.codes)}
        sheet = replace(sheet, series=series)
    else:
        if isinstance(section, Outcomes) and (keys or "outcome" in section.columns):
            only = next(iter(columns.values())) if len(columns) == 1 else None
            if outcome := table.role(*_OUTCOME) or only:
                columns, sheet = {"outcome": outcome}, replace(sheet, long=bool(keys))
        elif stem is not None and len(columns) == 1 and fold(next(iter(columns))) in _OUTCOME:
            columns = {stem: next(iter(columns.values()))}
        sheet = _with_columns(sheet, columns, codes, categories)
        sheet = replace(sheet, faults={**sheet.faults, **uncoded})
    return _one_series_a_key(sheet) if isinstance(section, Outcomes) and keys else sheet


def _filled(rows: Ints, values: Floats) -> tuple[Ints, Floats]:
    given = ~np.isnan(values)
    return rows[given], values[given]


def _with_columns(
    sheet: SeriesTable, columns: Mapping[str, str], codes: Mapping[str, str], categories: tuple[str, ...]
) -> SeriesTable:
    table, series, faults = sheet.table, {}, {}
    if not columns:
        raise InputError(f"{table.name} has times but no series. Add a column for each.")
    for name, column in columns.items():
        try:
            series[name] = _filled(np.arange(len(table)), read_outcomes(table, column, categories))
        except InputError as error:
            if sheet.long:
                raise
            faults[name] = str(error)
    transforms = {name: codes[column] for name, column in columns.items() if column in codes}
    return replace(sheet, series=series, faults=faults, transforms=transforms)


def _one_series_a_key(sheet: SeriesTable) -> SeriesTable:
    """Outcomes of several targets in one column become a series each."""
    group, first = group_rows(*(labels.codes for labels in sheet.keys.values()))
    prefixes = ["/".join(labels.text(row) for labels in sheet.keys.values()) for row in first]
    series = {
        prefixes[code] if sheet.long else f"{prefixes[code]}/{name}": (rows[at], values[at])
        for name, (rows, values) in sheet.series.items()
        for code, at in split_by(group[rows])
    }
    faults = {f"{prefix}/{name}": fault for name, fault in sheet.faults.items() for prefix in prefixes}
    return replace(sheet, series=series, faults=faults)


def _key_columns(table: Table, section: SeriesSection, targets: Targets) -> dict[str, str]:
    """Which of the target's columns the table has, and what it calls them."""
    own, named = targets.series_columns, section.columns.get("target")
    if named is not None:
        names = [named] if isinstance(named, str) else named
        columns = [table.require(name, "columns.target") for name in names]
        if len(names) == len(own) and not set(names) <= set(targets.columns):
            return dict(zip(own, columns, strict=True))
        if unknown := [name for name in names if name not in targets.columns]:
            raise InputError(
                f'{table.name}: columns.target names "{unknown[0]}", but the targets are made of {", ".join(own)}. '
                f'Say which of these it is, as in columns = {{ {own[0]} = "{unknown[0]}" }}.'
            )
        return {name: columns[names.index(name)] for name in targets.columns if name in names}
    aliases = {own[0]: ("target", "unique_id")} if len(own) == 1 else {}
    found = {name: table.role(name, *aliases.get(name, ())) or table.find(name) for name in targets.columns}
    return {name: column for name, column in found.items() if column}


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
    row, codes, faults = labels.index("transform"), {}, {}
    for column in table.columns.keys() - {first, ROW_NAMES}:
        text = table.cell(column, row)
        if code := re.fullmatch(r"\+?([1-7])([.,]0*)?(e\+?0+)?", text, re.IGNORECASE):
            codes[column] = FRED_CODES[int(code[1])]
        else:
            faults[column] = f'{table.place(row)}: {column} is "{text}", but FRED\'s codes are 1 to 7. Correct it.'
    keep = np.ones(len(table), dtype=bool)
    keep[: len(labels)] = [label not in ("factors", "transform") for label in labels]
    section = table.section.model_copy(update={"date_order": table.section.date_order or _fred_order(table, first)})
    return replace(table.take(keep), section=section), codes, faults


def _fred_order(table: Table, column: str) -> str:
    """FRED writes 3/1/1959, which a spreadsheet may have turned round: the day is the number that is always 1."""
    dates = [name for name in table.labels(column).names if name[:1].isdigit()]
    return "dmy" if len(dates) > 1 and all(name.lstrip("0")[:2] in ("1/", "1.", "1-") for name in dates) else "mdy"
