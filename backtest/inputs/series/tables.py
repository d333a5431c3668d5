"""Reads the tables of [outcomes] and [covariates], wide, long or as FRED publishes them, and joins them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from backtest.core.arrays import Bools, Floats, Ints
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
from backtest.inputs.labels import Labels, changes, distinct_rows, get_indexer, group_rows, respelled
from backtest.inputs.layouts.rows import DUPLICATES, WarningCounter, common_kind, read_outcomes, require_no_finer
from backtest.inputs.layouts.steps import in_rows
from backtest.inputs.readers import Table, fold
from backtest.inputs.readers.table import GAPS, ROW_NAMES
from backtest.inputs.series.vintages import FRED_CODES, SeriesSet, Vintages, VintageTable, grid_of, later, transformed
from backtest.inputs.targets import Targets
from backtest.study.sources import Outcomes, SeriesSection

OUTCOME_COLUMNS = ("outcome", "observation", "oracle_value", "value", "observed", "actual", "y")
FILE_NAME = "file name"  # as the key as_of
DATE_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_][01]\d[-_][0-3]\d|[01]\d[0-3]\d|[-_Mm][01]\d|[Qq][1-4])(?!\d)")
MAX_CONTRADICTED = 0.05  # of a hub's outcomes; more show that a column of keys is missing
_AS_OF = ("as_of_date", "asof", "vintage", "vintage_date", "release_date", "publication_date", "realtime_start")
_ROLES = ("time", "target", "as_of", "variable", "value", "outcome")
_NUMBER = re.compile(r"[+-]?[\d.,\s]*\d[\d.,\s]*(e[+-]?\d+)?%?|[+-]?inf(inity)?", re.IGNORECASE)


@dataclass(frozen=True)
class SeriesTable:
    """One table's series, as the values that they have."""

    table: Table
    times: Times
    as_of: Ints  # instants; `NO_TIME` where not given
    keys: Mapping[str, Labels]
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
    table, codes, uncoded = _without_fred_rows(_with_times_in_rows(table, section))
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the data.")
    time_column = table.time_column()
    times = coarsest(table.times(time_column)) if codes else table.times(time_column)
    as_of_column = _as_of_column(table, section)
    keyed_by = key_columns(table, targets)
    keys = {
        name: respelled(table.labels(column, required=True), (values[0] for values in targets.select([name])))
        for name, column in keyed_by.items()
    }
    used = {time_column, as_of_column, ROW_NAMES, *keyed_by.values()}
    columns = _series_columns(table, used, keys)
    if isinstance(section, Outcomes):
        columns = dict(zip(respelled(Labels.of(list(columns)), targets.series).texts(), columns.values(), strict=True))
    variable = table.role("variable", "series")
    others = [column for column in columns.values() if column != variable]
    value = others[0] if len(others) == 1 else table.role("value")
    faults: dict[str, str] = {}
    long = False
    if variable and value and variable not in used:
        series = respelled(table.labels(variable, required=True), targets.series)
        values = table.numbers(value)
    else:
        lone = _lone_column(table, columns, keyed=bool(keys), of_outcomes=isinstance(section, Outcomes), stem=stem)
        long = bool(lone and keys) and isinstance(section, Outcomes)
        columns = lone or columns
        series, values, faults = _stacked(table, columns, categories, strict=long)
    values = np.ones(len(values)) if cells else values
    given = np.flatnonzero(~np.isnan(values))
    transforms = {name: codes[column] for name, column in columns.items() if column in codes}
    found = SeriesTable(
        table, times, _as_of(table, as_of_column, times), keys,
        series[given], given % len(table), values[given], faults | uncoded, transforms, long,
    )  # fmt: skip
    return _one_series_a_key(found) if isinstance(section, Outcomes) and keys else found


def _with_times_in_rows(table: Table, section: SeriesSection) -> Table:
    """The table with columns for the times that its headers give, and for the release that its name gives."""
    table = in_rows(table, "time", "outcome") if table.section.steps else table
    return _with_date_of_file(table) if section.as_of == FILE_NAME else table


def _series_columns(table: Table, used: set[str | None], keys: Mapping[str, Labels]) -> dict[str, str]:
    """The columns that hold series, by the names that the study gives them."""
    renamed = {
        table.require(str(column), f"columns.{name}"): name
        for name, column in table.section.columns.items()
        if name not in _ROLES and name not in keys
    }
    return {renamed.get(column, column): column for column in table.columns if column not in used}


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
        if unknown := [name for name in names if name not in targets.columns]:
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


def _with_text_columns(tables: Sequence[SeriesTable]) -> tuple[list[SeriesTable], dict[str, tuple[str, ...]]]:
    """The tables with each column of text as a series of its categories' places, and those categories.

    Letter case does not tell categories apart. A column in which any cell is a number is not text: it is a column of
    numbers with a mistake in it.
    """
    tables = list(tables)
    numeric = {name for table in tables for name in table.series.used().names}
    categories = {}
    for name in dict.fromkeys(name for table in tables for name in table.faults if name not in numeric):
        parts = [_cells(table, name, str(table.table.section.columns.get(name, name))) for table in tables]
        spelling = {text.casefold(): text for text in Labels.concatenate(parts).used().names}
        words = sorted(spelling.keys() - GAPS)
        if not words or any(map(_NUMBER.fullmatch, words)):
            continue
        categories[name] = tuple(spelling[word] for word in words)
        for index, (table, cells) in enumerate(zip(tables, parts, strict=True)):
            place = get_indexer(map(str.casefold, cells.names), words)[cells.codes]
            rows = np.flatnonzero(place >= 0)
            tables[index] = replace(
                table,
                series=Labels.concatenate([table.series, Labels.constant(name, len(rows))]),
                rows=np.append(table.rows, rows),
                values=np.append(table.values, place[rows]),
            )
    return tables, categories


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
        names = set(series_table.series.names)
        related = [family for family in families if any(names.intersection(other.series.names) for other in family)]
        families = [family for family in families if not any(family is other for other in related)]
        families.append([*(other for family in related for other in family), series_table])
    return [build_panel(family, section, clock, counter) for family in families]


def require_known_names(names: Sequence[str], section: SeriesSection, title: str) -> None:
    """Refuse a setting for a series that is not there."""
    for key in ("transform", "scale", "release_lag", "max_age"):
        given = getattr(section, key)
        if not isinstance(given, dict):
            continue
        known = {fold(part) for name in names for part in (name, *name.split("/"))}
        for name in given:
            if fold(name) not in known:
                raise InputError(
                    f'[{title}] {key} names "{name}", which is not one of its series. {suggest(name, names)}'
                )


def build_panel(
    tables: Sequence[SeriesTable],
    section: SeriesSection,
    clock: Calendar | None,
    counter: WarningCounter,
    *,
    foreign: bool = False,
    earlier: VintageTable | None = None,
) -> VintageTable:
    """Joins tables of series. `clock` is the calendar of the forecasts, if any were read.

    `foreign` tables are not the user's to correct, so a few values that contradict each other only count as gaps.
    Tables that continue an `earlier` one may have too few times to show a calendar, and then keep its own.
    """
    first = tables[0]
    is_outcomes = isinstance(section, Outcomes)
    name = first.table.name + (f" (and {len(tables) - 1:,} more)" if len(tables) > 1 else "")
    for table in tables:
        if table.keys.keys() != first.keys.keys():
            raise InputError(
                f"{table.table.name} and {first.table.name} do not have the same target columns. Match them."
            )
    categories: dict[str, tuple[str, ...]] = {}
    if not is_outcomes:
        tables, categories = _with_text_columns(tables)
    joined = _Joined(tables)
    own = Calendar.of(joined.times)
    if earlier is not None and own.kind == earlier.calendar.kind:
        usual = earlier.calendar
        both = Calendar.of(Times(usual.kind, np.append(joined.times.ticks, usual.ticks(earlier.grid))))
        own = usual if both.period == usual.period else own
    calendar, clock = _calendars(own, clock, name, is_outcomes)
    ends = calendar.ends(joined.times.ticks)
    grid = grid_of(ends, calendar)
    # The keys of outcomes are already in the names of their series.
    keys = [Labels.concatenate([table.keys[key] for table in tables]) for key in (() if is_outcomes else first.keys)]
    group, groups = distinct_rows(keys, len(ends))
    period = np.searchsorted(grid, ends)
    if foreign:
        joined.drop_contradictions(period, counter)
    joined.keep_distinct(group, period, categories, counter, "outcome" if is_outcomes else "value")
    joined.refuse_logs(section, categories)
    joined.drop(joined.faults.keys() - categories.keys())
    rows = joined.rows
    names = joined.series.names
    known = np.empty(len(rows), np.int64)
    for lag, places in by_setting(section.release_lag, names).items():
        lagged = np.isin(joined.series.codes, places)
        known[lagged] = _known(ends[rows[lagged]], joined.as_of[rows[lagged]], lag or 0, calendar)
    releases = Vintages(joined.series.codes * len(groups) + group[rows], period[rows], known, joined.values)
    past = _transformed(SeriesSet(names, releases, len(groups)), section, joined.transforms, categories, len(grid))
    return VintageTable(
        name=name,
        calendar=calendar,
        clock=clock,
        grid=grid,
        keys=tuple(first.keys),
        groups=tuple(groups),
        past=past,
        ahead=past,
        vintaged=bool((joined.as_of != NO_TIME).any()),
        max_age={age: places for age, places in by_setting(section.max_age, names).items() if age is not None},
        faults=joined.faults,
        labels=categories,
        long=first.long,
    )


class _Joined:
    """The rows and the values of several tables, end to end."""

    def __init__(self, tables: Sequence[SeriesTable]) -> None:
        self._tables = tables
        self._offsets = np.cumsum([0, *(len(table.table) for table in tables[:-1])])
        self.times = _times(tables)
        self.as_of = np.concatenate([table.as_of for table in tables])
        names = tuple(dict.fromkeys(name for table in tables for name in table.series.names))
        codes = [get_indexer(table.series.names, names)[table.series.codes] for table in tables]
        self.series = Labels(np.concatenate(codes), names)
        self.rows = np.concatenate([table.rows + offset for table, offset in zip(tables, self._offsets, strict=True)])
        self.values = np.concatenate([table.values for table in tables])
        self.faults = {name: fault for table in tables for name, fault in table.faults.items()}
        self.transforms = {name: code for table in tables for name, code in table.transforms.items()}

    def _location(self, at: int) -> str:
        index = int(np.searchsorted(self._offsets, self.rows[at], side="right")) - 1
        return self._tables[index].table.location(self.rows[at] - self._offsets[index])

    def _keep(self, chosen: Ints) -> None:
        self.series = self.series[chosen]
        self.rows = self.rows[chosen]
        self.values = self.values[chosen]

    def _first_of_each_series(self, chosen: Bools) -> list[int]:
        at = np.flatnonzero(chosen)
        return [int(index) for index in at[np.unique(self.series.codes[at], return_index=True)[1]]]

    def drop_contradictions(self, period: Ints, counter: WarningCounter) -> None:
        """Leave out the releases that are given twice and differently, if those are few."""
        release, first = group_rows(self.series.codes, period[self.rows], self.as_of[self.rows])
        doubtful = np.isin(release, release[self.values != self.values[first[release]]])
        if doubtful.any() and doubtful.mean() < MAX_CONTRADICTED:
            what = "Ignored {} of outcomes that contradict another row of the same time and release"
            counter.add(int(doubtful.sum()), "row", what, self._location(int(doubtful.argmax())))
            self._keep(np.flatnonzero(~doubtful))

    def keep_distinct(
        self, group: Ints, period: Ints, categories: dict[str, tuple[str, ...]], counter: WarningCounter, noun: str
    ) -> None:
        """Sort the values by series, group, period and release, and keep one of each. Repeats must agree."""
        release, first = group_rows(self.series.codes, group[self.rows], period[self.rows], self.as_of[self.rows])
        earlier = first[release]
        for at in self._first_of_each_series(self.values != self.values[earlier]):
            name = self.series.text(at)
            place = self._location(at)
            other = self._location(earlier[at])
            if categories.pop(name, None) is None:
                time = format_times(self.times.ticks[self.rows[[at]]], self.times.kind)[0]
                raise InputError(
                    f"{place}: {name} is {self.values[at]:.12g}, but {other} gives {self.values[earlier[at]]:.12g} for "
                    f"the same time ({time}). One time has one {noun}: remove one, or date revisions with as_of."
                )
            # A column of text may hold remarks, and is a fault only if it is used.
            self.faults[name] = f"{place}: {name} differs from {other}, of the same time."
        repeats = np.flatnonzero((earlier != np.arange(len(earlier))) & (self.values == self.values[earlier]))
        if len(repeats):
            place = self._location(repeats[self.rows[repeats].argmin()])
            counter.add(len(np.unique(self.rows[repeats])), "row", DUPLICATES, place)
        self._keep(first)

    def refuse_logs(self, section: SeriesSection, categories: Collection[str]) -> None:
        """Mark as faulty the series that the study wants logs of, and that have none."""
        for transform, places in by_setting(section.transform, self.series.names).items():
            logged = np.isin(self.series.codes, places if (transform or "").startswith("log") else [])
            for at in self._first_of_each_series(logged & (self.values <= 0)):
                name = self.series.text(at)
                if name not in categories:
                    self.faults[name] = (
                        f"{self._location(at)}: {name} is {self.values[at]:g}, which has no log. Change its transform."
                    )

    def drop(self, names: Collection[str]) -> None:
        """Leave some series out."""
        if names:
            kept = tuple(name for name in self.series.names if name not in names)
            self.series = Labels(get_indexer(self.series.names, kept)[self.series.codes], kept)
            self._keep(np.flatnonzero(self.series.codes >= 0))


def _transformed(
    series: SeriesSet, section: SeriesSection, coded: Mapping[str, str], categories: Collection[str], length: int
) -> SeriesSet:
    """The series of numbers as the study, or else their file, transforms and scales them."""
    if section.transform is None and section.scale == 1 and not coded:
        return series
    recipes: dict[tuple[str, float], list[int]] = {}
    for place, name in enumerate(series.names):
        scale = setting(section.scale, name)
        recipe = (setting(section.transform, name) or coded.get(name, "none"), 1 if scale is None else scale)
        recipes.setdefault(("none", 1) if name in categories else recipe, []).append(place)
    owner = series.all.group // series.width
    parts = [
        transformed(series.all.keep(np.isin(owner, places)), *recipe, length) for recipe, places in recipes.items()
    ]
    columns = (np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Vintages))
    releases = Vintages(*columns) if parts else series.all
    return replace(series, all=releases.keep(np.argsort(releases.group, kind="stable")))


def by_setting(given: Any, names: Sequence[str]) -> dict[Any, list[int]]:
    """Each value that a key has for some series, with the places of those series."""
    if not isinstance(given, Mapping):
        return {given: list(range(len(names)))}
    places: dict[Any, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(setting(given, name), []).append(place)
    return places


def unrevised(panel: VintageTable, section: SeriesSection) -> VintageTable:
    """The newest values, as if each had been known when its period ended."""
    if not panel.vintaged:
        return panel
    releases = panel.past.all
    newest = releases.keep(np.roll(changes(releases.group, releases.period), -1))
    for lag, places in by_setting(section.release_lag, panel.past.names).items():
        own = np.isin(newest.group // panel.past.width, places)
        newest.known[own] = later(panel.grid[newest.period[own]], lag or 0, panel.calendar, "release_lag")
    past = replace(panel.past, all=newest)
    return replace(panel, past=past, ahead=past, vintaged=False)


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
