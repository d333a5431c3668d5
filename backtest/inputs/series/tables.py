"""Reads the tables of [outcomes] and [covariates], wide, long or as FRED publishes them, and joins them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.times import (
    NO_TIME,
    PLURALS,
    Calendar,
    Period,
    Times,
    coarsest,
    convert,
    format_times,
    period_end,
    same_phase,
)
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, changes, group_rows, respelled, split_by
from backtest.inputs.layouts.rows import DUPLICATES, WarningCounter, common_kind, read_outcomes, require_no_finer
from backtest.inputs.readers import Table, fold
from backtest.inputs.readers.table import GAPS, ROW_NAMES
from backtest.inputs.series.vintages import FRED_CODES, Vintages, VintageTable, grid_of, later, transformed
from backtest.inputs.targets import Targets
from backtest.study.sources import Outcomes, SeriesSection

_OUTCOME = ("outcome", "observation", "oracle_value", "value", "observed", "actual", "y")
_AS_OF = ("as_of_date", "asof", "vintage", "vintage_date", "release_date", "publication_date", "realtime_start")
_ROLES = ("time", "target", "as_of", "variable", "value", "outcome")
_NUMBER = re.compile(r"[+-]?[\d.,\s]*\d[\d.,\s]*(e[+-]?\d+)?%?|[+-]?inf(inity)?", re.IGNORECASE)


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


def read_series(
    table: Table, section: SeriesSection, targets: Targets, stem: str | None = None, categories: tuple[str, ...] = ()
) -> SeriesTable:
    """`stem` names the series of a file that has only a `value` column."""
    table, codes, uncoded = _without_fred_rows(table)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the data.")
    time_column = table.time_column()
    times = table.times(time_column)
    times = coarsest(times) if codes else times
    as_of_column = table.require(section.as_of, "as_of") if section.as_of else _as_of_column(table)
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
    series_table = SeriesTable(table, times, _as_of(table, as_of_column, times), keys, {}, {}, {})
    variable, value = table.role("variable", "series"), table.role("value")
    if variable and len(others := [column for column in columns.values() if column != variable]) == 1:
        value = others[0]
    if variable and value and variable not in used:
        names, values = table.labels(variable, required=True), table.numbers(value)
        names = respelled(names, targets.series)
        series = {names.names[code]: _filled(rows, values[rows]) for code, rows in split_by(names.codes)}
        series_table = replace(series_table, series=series)
    else:
        if isinstance(section, Outcomes) and (keys or "outcome" in section.columns):
            only = next(iter(columns.values())) if len(columns) == 1 else None
            if outcome := table.role(*_OUTCOME) or only:
                columns, series_table = {"outcome": outcome}, replace(series_table, long=bool(keys))
        elif stem is not None and len(columns) == 1 and fold(next(iter(columns))) in _OUTCOME:
            columns = {stem: next(iter(columns.values()))}
        series_table = _with_columns(series_table, columns, codes, categories)
        series_table = replace(series_table, faults={**series_table.faults, **uncoded})
    return _one_series_a_key(series_table) if isinstance(section, Outcomes) and keys else series_table


def _filled(rows: Ints, values: Floats) -> tuple[Ints, Floats]:
    given = ~np.isnan(values)
    return rows[given], values[given]


def _with_columns(
    series_table: SeriesTable, columns: Mapping[str, str], codes: Mapping[str, str], categories: tuple[str, ...]
) -> SeriesTable:
    table, series, faults = series_table.table, {}, {}
    if not columns:
        raise InputError(f"{table.name} has times but no series. Add a column for each.")
    for name, column in columns.items():
        try:
            series[name] = _filled(np.arange(len(table)), read_outcomes(table, column, categories))
        except InputError as error:
            if series_table.long:
                raise
            faults[name] = str(error)
    transforms = {name: codes[column] for name, column in columns.items() if column in codes}
    return replace(series_table, series=series, faults=faults, transforms=transforms)


def _one_series_a_key(series_table: SeriesTable) -> SeriesTable:
    """Outcomes of several targets in one column become a series each."""
    group, first = group_rows(*(labels.codes for labels in series_table.keys.values()))
    prefixes = ["/".join(labels.text(row) for labels in series_table.keys.values()) for row in first]
    series = {
        prefixes[code] if series_table.long else f"{prefixes[code]}/{name}": (rows[at], values[at])
        for name, (rows, values) in series_table.series.items()
        for code, at in split_by(group[rows])
    }
    faults = {f"{prefix}/{name}": fault for name, fault in series_table.faults.items() for prefix in prefixes}
    return replace(series_table, series=series, faults=faults)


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


def _as_of_column(table: Table) -> str | None:
    """Under its other names, a single date is only that of the download."""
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
    row, codes, faults = labels.index("transform"), {}, {}
    for column in table.columns.keys() - {first, ROW_NAMES}:
        text = table.cell(column, row)
        if code := re.fullmatch(r"\+?([1-7])([.,]0*)?(e\+?0+)?", text, re.IGNORECASE):
            codes[column] = FRED_CODES[int(code[1])]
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


def text_columns(
    series_tables: Sequence[SeriesTable], section: SeriesSection
) -> Iterator[tuple[str, tuple[str, ...], Ints, Floats]]:
    """Each column of text: its name, its categories, the rows that have one, and their places among the categories.

    Rows are counted through all the sheets. Letter case does not tell categories apart. A column in which any cell is
    a number is not text: it is a column of numbers with a mistake in it.
    """
    numeric = {name for series_table in series_tables for name, (rows, _) in series_table.series.items() if len(rows)}
    for name in dict.fromkeys(
        name for series_table in series_tables for name in series_table.faults if name not in numeric
    ):
        parts = [_cells(series_table, name, str(section.columns.get(name, name))) for series_table in series_tables]
        cells = Labels.concatenate(parts).used()
        spelling = {text.casefold(): text for text in cells.names if text.casefold() not in GAPS}
        if spelling and not any(map(_NUMBER.fullmatch, spelling)):
            place = {folded: float(index) for index, folded in enumerate(sorted(spelling))}
            codes = np.array([place.get(text.casefold(), np.nan) for text in cells.names])[cells.codes]
            rows = np.flatnonzero(~np.isnan(codes))
            yield name, tuple(spelling[folded] for folded in place), rows, codes[rows]


def _cells(series_table: SeriesTable, name: str, column: str) -> Labels:
    table = series_table.table
    found = column if column in table.columns else table.find(column)
    if name in series_table.faults and found and table.distinct(found):
        return table.labels(found)
    return Labels.constant("", len(table))


def covariate_panels(
    series_tables: Sequence[SeriesTable], section: SeriesSection, clock: Calendar, counter: WarningCounter
) -> list[VintageTable]:
    """Files that share a variable continue one another. The others may each have a period of their own."""
    families: list[list[SeriesTable]] = []
    for series_table in series_tables:
        related = [
            family for family in families if any(other.series.keys() & series_table.series.keys() for other in family)
        ]
        families = [family for family in families if not any(family is other for other in related)]
        families.append([*(other for family in related for other in family), series_table])
    return [build_panel(family, section, clock, counter) for family in families]


def require_known_names(names: Sequence[str], section: SeriesSection, title: str) -> None:
    """Refuse a setting for a series that is not there."""
    known = {fold(part) for name in names for part in (name, *name.split("/"))}
    for key in ("transform", "scale", "release_lag", "max_age"):
        for name in given if isinstance(given := getattr(section, key), dict) else ():
            if fold(name) not in known:
                raise InputError(
                    f'[{title}] {key} names "{name}", which is not one of its series. {suggest(name, names)}'
                )


def build_panel(
    series_tables: Sequence[SeriesTable], section: SeriesSection, clock: Calendar | None, counter: WarningCounter
) -> VintageTable:
    """`clock` is the calendar of the forecasts, if any were read."""
    first, is_outcomes = series_tables[0], isinstance(section, Outcomes)
    name = first.table.name + (f" (and {len(series_tables) - 1:,} more)" if len(series_tables) > 1 else "")
    if odd := [series_table for series_table in series_tables if series_table.keys.keys() != first.keys.keys()]:
        raise InputError(f"{odd[0].table.name} and {first.table.name} do not have the same target columns. Match them.")
    times = _times(series_tables)
    calendar, clock = _calendars(Calendar.of(times), clock, name, is_outcomes)
    ends = calendar.ends(times.ticks)
    grid = grid_of(ends, calendar)
    keys = (
        []
        if is_outcomes
        else [Labels.concatenate([series_table.keys[key] for series_table in series_tables]) for key in first.keys]
    )
    group, heads = group_rows(np.zeros(len(ends), np.int64), *(labels.codes for labels in keys))
    period, as_of = np.searchsorted(grid, ends), np.concatenate([series_table.as_of for series_table in series_tables])
    rank, _ = group_rows(group, period, as_of)
    offsets = np.cumsum([0, *(len(series_table.table) for series_table in series_tables)])

    def place(row: int) -> str:
        index = int(np.searchsorted(offsets, row, side="right")) - 1
        return series_tables[index].table.location(row - offsets[index])

    parts: dict[str, list[Any]] = {}
    for series_table, offset in zip(series_tables, offsets, strict=False):
        for series, (rows, values) in series_table.series.items():
            parts.setdefault(series, []).append((rows + offset, values))
    faults = {series: fault for series_table in series_tables for series, fault in series_table.faults.items()}
    codes = {series: code for series_table in series_tables for series, code in series_table.transforms.items()}
    categories = {}
    for series, names, rows, values in () if is_outcomes else text_columns(series_tables, section):
        categories[series], parts[series] = names, [(rows, values)]
    past, repeats = {}, np.zeros(len(ends), dtype=bool)
    for series, pieces in parts.items():
        rows, values = (np.concatenate(column) for column in zip(*pieces, strict=True))
        order = np.argsort(rank[rows], kind="stable")
        rows, values = rows[order], values[order]
        opens = changes(rank[rows])
        if (clash := ~opens & changes(values)).any():
            at = int(clash.argmax())
            if categories.pop(series, None):  # such as a column of remarks, which is a fault only if it is used
                faults[series] = f"{place(rows[at])}: {series} differs from {place(rows[at - 1])}, of the same time."
                continue
            raise InputError(
                f"{place(rows[at])}: {series} is {values[at]:.12g}, but {place(rows[at - 1])} gives "
                f"{values[at - 1]:.12g} for the same time ({format_times(times.ticks[rows[[at]]], times.kind)[0]}). "
                f"One time has one {'outcome' if is_outcomes else 'value'}: remove one, or date revisions with as_of."
            )
        repeats[rows[~opens]] = True
        rows, values = rows[opens], values[opens]
        known = _known(ends[rows], as_of[rows], setting(section.release_lag, series) or 0, calendar)
        if series in categories:
            past[series] = Vintages(group[rows], period[rows], known, values)
            continue
        transform = setting(section.transform, series)
        if transform and transform.startswith("log") and (values <= 0).any():
            at = int((values <= 0).argmax())
            faults[series] = (
                f"{place(rows[at])}: {series} is {values[at]:g}, which has no log. Choose another transform."
            )
        scale = setting(section.scale, series)
        releases = Vintages(group[rows], period[rows], known, values)
        past[series] = transformed(
            releases, transform or codes.get(series, "none"), 1 if scale is None else scale, len(grid)
        )
    counter.add(int(repeats.sum()), "row", DUPLICATES, place(int(repeats.argmax())))
    past = {series: vintages for series, vintages in past.items() if series not in faults or series in categories}
    return VintageTable(
        name=name,
        calendar=calendar,
        clock=clock,
        grid=grid,
        keys=tuple(first.keys),
        groups=tuple(tuple(labels.text(row) for labels in keys) for row in heads),
        past=past,
        ahead=past,
        vintaged=bool((as_of != NO_TIME).any()),
        max_age={series: age for series in past if (age := setting(section.max_age, series)) is not None},
        faults=faults,
        labels=categories,
        long=first.long,
    )


def setting(given: Any, series: str) -> Any:
    """A key's value for one series: the one for all, or that under its name or a part of it."""
    if not isinstance(given, Mapping):
        return given
    if series in given:
        return given[series]
    folded = {fold(name): value for name, value in given.items()}
    return next((folded[name] for name in map(fold, (series, *series.split("/"))) if name in folded), None)


def _known(ends: Ints, as_of: Ints, lag: int | str, calendar: Calendar) -> Ints:
    released = later(ends, lag, calendar, "release_lag")
    return np.where(as_of == NO_TIME, released, np.maximum(as_of, released) if lag else as_of)


def _times(series_tables: Sequence[SeriesTable]) -> Times:
    kind = common_kind({series_table.times.kind: series_table.table.name for series_table in series_tables})
    for series_table in series_tables:
        require_no_finer(series_table.times, kind, series_table.table.name)
    return Times(kind, np.concatenate([convert(series_table.times, kind) for series_table in series_tables]))


def _calendars(own: Calendar, clock: Calendar | None, name: str, is_outcomes: bool) -> tuple[Calendar, Calendar]:
    """The table's calendar and the forecasts', as each is to be read beside the other."""
    if clock is None:
        return own, own
    if (own.kind == "integer") != (clock.kind == "integer"):
        raise InputError(
            f"{name}: its times are {PLURALS[own.kind]}, but those of the forecasts are {PLURALS[clock.kind]}, so they "
            "match no forecast. Write them in the same way, or set first_period for the whole numbers."
        )
    own, clock = own.beside(clock), clock.beside(own)
    if is_outcomes and own.resembles and own.resembles == clock.resembles and not own.months and not clock.months:
        # An outcome of the 20th can only be that of the month's forecast, whichever day that is dated.
        apart = not same_phase(np.array([own.example]), np.array([clock.example]), Period("month", own.resembles))[0]
        own, clock = (replace(calendar, months=own.resembles * apart) for calendar in (own, clock))
    if clock.kind in ("date", "datetime") and (not own.months or (is_outcomes and own.months < clock.months)):
        clock = replace(clock, months=own.months)  # beside a finer series, a date is only that day
    if is_outcomes and own.months != clock.months and clock.kind not in ("date", "datetime"):
        raise InputError(
            f"{name}: it has a time every {own.period}, but the forecasts are for {PLURALS[clock.kind]}. "
            "Give one outcome for each time that is forecast."
        )
    return own, clock
