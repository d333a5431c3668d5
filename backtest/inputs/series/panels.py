"""Joins tables of series into one table of vintages, on a calendar that suits the forecasts."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.times import NO_TIME, PLURALS, Calendar, Period, Times, convert, format_times, same_phase
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, distinct_rows, get_indexer, group_rows
from backtest.inputs.layouts.rows import DUPLICATES, WarningCounter, common_kind, require_no_finer
from backtest.inputs.readers import GAPS, fold
from backtest.inputs.series.tables import SeriesTable
from backtest.inputs.series.vintages import (
    SeriesSet,
    Vintages,
    VintageTable,
    by_setting,
    grid_of,
    published,
    setting,
    transformed,
)
from backtest.study.sources import Outcomes, SeriesSection

MAX_CONTRADICTED = 0.05  # of a hub's outcomes; more show that a column of keys is missing
_NUMBER = re.compile(r"[+-]?[\d.,\s]*\d[\d.,\s]*(e[+-]?\d+)?%?|[+-]?inf(inity)?", re.IGNORECASE)


def covariate_panels(
    tables: Sequence[SeriesTable], section: SeriesSection, clock: Calendar, counter: WarningCounter
) -> list[VintageTable]:
    """Files that share a variable continue one another. The others may each have a period of their own."""
    families: list[list[int]] = []
    for index, table in enumerate(tables):
        names = set(table.series.names)
        related = [family for family in families if any(names & set(tables[at].series.names) for at in family)]
        families = [family for family in families if family not in related]
        families.append([*(at for family in related for at in family), index])
    return [build_panel([tables[at] for at in family], section, clock, counter) for family in families]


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
    joined = _Joined(tables)
    if not is_outcomes:
        joined.add_text_columns()
    calendar, clock = _calendars(_own_calendar(joined.times, earlier), clock, name, is_outcomes)
    ends = calendar.ends(joined.times.ticks)
    grid = grid_of(ends, calendar)
    period = np.searchsorted(grid, ends)
    # The keys of outcomes are already in the names of their series.
    keys = [Labels.concatenate([table.keys[key] for table in tables]) for key in (() if is_outcomes else first.keys)]
    group, groups = distinct_rows(keys, len(ends))
    if foreign:
        joined.drop_contradictions(period, counter)
    joined.keep_distinct(group, period, counter, "outcome" if is_outcomes else "value")
    joined.drop_faulty_series(section)
    rows = joined.rows
    series = joined.series
    known = published(ends[rows], series, section.release_lag, calendar, joined.as_of[rows])
    releases = Vintages(series.codes * len(groups) + group[rows], period[rows], known, joined.values)
    past = _transformed(SeriesSet(series.names, releases, len(groups)), section, tables, joined.categories, len(grid))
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
        max_age=section.max_age,
        faults=joined.faults,
        labels=joined.categories,
        long=first.long,
    )


class _Joined:
    """The rows of several tables end to end, with `times` and `as_of`, and their values, with `series` and `rows`."""

    def __init__(self, tables: Sequence[SeriesTable]) -> None:
        for table in tables:
            if table.keys.keys() != tables[0].keys.keys():
                raise InputError(
                    f"{table.table.name} and {tables[0].table.name} do not have the same target columns. Match them."
                )
        kind = common_kind({table.times.kind: table.table.name for table in tables})
        for table in tables:
            require_no_finer(table.times, kind, table.table.name)
        self._tables = tables
        self._offsets = np.cumsum([0, *(len(table.table) for table in tables[:-1])])
        self.times = Times(kind, np.concatenate([convert(table.times, kind) for table in tables]))
        self.as_of = np.concatenate([table.as_of for table in tables])
        names = tuple(dict.fromkeys(name for table in tables for name in table.series.names))
        codes = [get_indexer(table.series.names, names)[table.series.codes] for table in tables]
        self.series = Labels(np.concatenate(codes), names)
        self.rows = np.concatenate([table.rows + offset for table, offset in zip(tables, self._offsets, strict=True)])
        self.values = np.concatenate([table.values for table in tables])
        self.faults = {name: fault for table in tables for name, fault in table.faults.items()}
        self.categories: dict[str, tuple[str, ...]] = {}  # of the columns of text

    def _location(self, at: int) -> str:
        index = int(np.searchsorted(self._offsets, self.rows[at], side="right")) - 1
        return self._tables[index].table.location(self.rows[at] - self._offsets[index])

    def _keep(self, chosen: Bools | Ints) -> None:
        self.series = self.series[chosen]
        self.rows = self.rows[chosen]
        self.values = self.values[chosen]

    def _first_of_each_series(self, chosen: Bools) -> list[int]:
        at = np.flatnonzero(chosen)
        return list(at[np.unique(self.series.codes[at], return_index=True)[1]])

    def add_text_columns(self) -> None:
        """Add each column of text as a series of its categories' places.

        Letter case does not tell categories apart. A column in which any cell is a number is not text: it is a column
        of numbers with a mistake in it.
        """
        numeric = self.series.used().names
        for name in self.faults:
            if name in numeric:
                continue
            cells = Labels.concatenate([_texts(table, name) for table in self._tables]).used()
            spelling = {text.casefold(): text for text in cells.names}
            words = sorted(spelling.keys() - GAPS)
            if not words or any(map(_NUMBER.fullmatch, words)):
                continue
            self.categories[name] = tuple(spelling[word] for word in words)
            place = get_indexer(map(str.casefold, cells.names), words)[cells.codes]
            rows = np.flatnonzero(place >= 0)
            self.series = Labels.concatenate([self.series, Labels.constant(name, len(rows))])
            self.rows = np.append(self.rows, rows)
            self.values = np.append(self.values, place[rows])

    def drop_contradictions(self, period: Ints, counter: WarningCounter) -> None:
        """Leave out the releases that are given twice and differently, if those are few."""
        release, first = group_rows(self.series.codes, period[self.rows], self.as_of[self.rows])
        doubtful = np.isin(release, release[self.values != self.values[first[release]]])
        if doubtful.any() and doubtful.mean() < MAX_CONTRADICTED:
            what = "Ignored {} of outcomes that contradict another row of the same time and release"
            counter.add(int(doubtful.sum()), "row", what, self._location(int(doubtful.argmax())))
            self._keep(~doubtful)

    def keep_distinct(self, group: Ints, period: Ints, counter: WarningCounter, noun: str) -> None:
        """Sort the values by series, group, period and release, and keep one of each. Repeats must agree."""
        release, first = group_rows(self.series.codes, group[self.rows], period[self.rows], self.as_of[self.rows])
        earlier = first[release]
        agrees = self.values == self.values[earlier]
        for at in self._first_of_each_series(~agrees):
            name = self.series.text(at)
            place = self._location(at)
            other = self._location(earlier[at])
            if self.categories.pop(name, None) is None:
                time = format_times(self.times.ticks[self.rows[[at]]], self.times.kind)[0]
                raise InputError(
                    f"{place}: {name} is {self.values[at]:.12g}, but {other} gives {self.values[earlier[at]]:.12g} for "
                    f"the same time ({time}). One time has one {noun}: remove one, or date revisions with as_of."
                )
            # A column of text may hold remarks, and is a fault only if it is used.
            self.faults[name] = f"{place}: {name} differs from {other}, of the same time."
        repeats = np.flatnonzero(agrees & (earlier != np.arange(len(earlier))))
        if len(repeats):
            place = self._location(repeats[self.rows[repeats].argmin()])
            counter.add(len(np.unique(self.rows[repeats])), "row", DUPLICATES, place)
        self._keep(first)

    def drop_faulty_series(self, section: SeriesSection) -> None:
        """Leave out those that are neither numbers nor text, and those that have no log if the study wants one."""
        names = self.series.names
        transforms = by_setting(section.transform, names)
        logged = [place for name, places in transforms.items() if str(name).startswith("log") for place in places]
        for at in self._first_of_each_series(np.isin(self.series.codes, logged) & (self.values <= 0)):
            name = self.series.text(at)
            if name not in self.categories:
                self.faults[name] = (
                    f"{self._location(at)}: {name} is {self.values[at]:g}, which has no log. Change its transform."
                )
        faulty = self.faults.keys() - self.categories.keys()
        if faulty:
            kept = tuple(name for name in names if name not in faulty)
            self.series = Labels(get_indexer(names, kept)[self.series.codes], kept)
            self._keep(self.series.codes >= 0)


def _texts(table: SeriesTable, name: str) -> Labels:
    """The cells of a series that could not be read as numbers; empty ones if the table has no such series."""
    if name in table.faults and table.table.distinct(table.columns[name]):
        return table.table.labels(table.columns[name])
    return Labels.constant("", len(table.table))


def _transformed(
    series: SeriesSet, section: SeriesSection, tables: Sequence[SeriesTable], texts: Collection[str], length: int
) -> SeriesSet:
    """The series as the study, or else their file, transforms and scales them. Those of `texts` stay as they are."""
    coded = {name: code for table in tables for name, code in table.transforms.items()}
    if not series or (section.transform is None and section.scale == 1 and not coded):
        return series
    recipes: dict[tuple[str, float], list[int]] = {}
    for place, name in enumerate(series):
        recipe = setting(section.transform, name) or coded.get(name, "none"), setting(section.scale, name, 1)
        recipes.setdefault(("none", 1) if name in texts else recipe, []).append(place)
    owner = series.all.group // series.width
    releases = Vintages.concatenate(
        *(transformed(series.all.keep(np.isin(owner, places)), *recipe, length) for recipe, places in recipes.items())
    )
    return replace(series, all=releases.keep(np.argsort(releases.group, kind="stable")))


def unrevised(panel: VintageTable, section: SeriesSection) -> VintageTable:
    """The newest values, as if each had been known when its period ended."""
    if not panel.vintaged:
        return panel
    newest = panel.past.all.newest()
    series = Labels(newest.group // panel.past.width, panel.past.names)
    known = published(panel.grid[newest.period], series, section.release_lag, panel.calendar)
    past = replace(panel.past, all=replace(newest, known=known))
    return replace(panel, past=past, ahead=past, vintaged=False)


def _own_calendar(times: Times, earlier: VintageTable | None) -> Calendar:
    """That of the earlier table, if these times keep to its period."""
    if earlier is not None and times.kind == earlier.calendar.kind:
        both = Times(times.kind, np.append(times.ticks, earlier.calendar.ticks(earlier.grid)))
        if Calendar.of(both).period == earlier.calendar.period:
            return earlier.calendar
    return Calendar.of(times)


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
