"""Time series as they were published, their transformations, and the rule for which values a forecast sees."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import DAY, NO_TIME, Calendar, Period, periods_between, step
from backtest.errors import InputError
from backtest.inputs.labels import Labels, changes, group_rows
from backtest.inputs.readers import fold
from backtest.inputs.targets import Cases
from backtest.study.sources import DURATION, Span

NEVER = int(np.iinfo(np.int64).max)
_SPAN = 1 << 32  # more than any grid's places
# How many earlier periods each transformation takes.
_REACH = {
    "none": 0,
    "log": 0,
    "diff": 1,
    "log_diff": 1,
    "pct_change": 1,
    "diff2": 2,
    "log_diff2": 2,
    "pct_change_diff": 2,
}
_UNITS = {"hour": 3600, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


@dataclass(frozen=True)
class Vintages:
    """Releases, none of them empty, in the order of group, period and publication.

    A look-up gives places among the releases, with -1 for none; `values` and `moments` read them.
    """

    group: Ints  # which of the table's sets of target columns
    period: Ints  # a place on the table's grid
    known: Ints  # the instant of publication
    value: Floats

    @staticmethod
    def concatenate(*parts: "Vintages") -> "Vintages":
        """The releases end to end, and so perhaps out of order."""
        return Vintages(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Vintages)))

    def keep(self, chosen: Bools | Ints | slice) -> "Vintages":
        return Vintages(self.group[chosen], self.period[chosen], self.known[chosen], self.value[chosen])

    def earliest(self) -> "Vintages":
        """Only the first release of each period."""
        return self.keep(changes(self._cell)) if self._revised else self

    def newest(self) -> "Vintages":
        """Only the last release of each period."""
        return self.keep(np.roll(changes(self._cell), -1))

    def with_lags(self, lags: Sequence[int]) -> "Vintages":
        """A release whenever one of these lags of a period has one, with the values (n, lags) that were known then."""
        columns = (
            np.tile(self.group, len(lags)),
            np.add.outer(lags, self.period).ravel(),
            np.tile(self.known, len(lags)),
        )
        first = group_rows(*columns)[1]
        group, period, known = (column[first] for column in columns)
        values = [self.values(self.at(group, period - lag, known)) for lag in lags]
        return Vintages(group, period, known, np.column_stack(values))

    def values(self, release: Ints) -> Floats:
        return np.append(self.value, np.nan)[release]

    def moments(self, release: Ints) -> Ints:
        return np.append(self.known, NEVER)[release]

    def periods(self, release: Ints) -> Ints:
        return np.append(self.period, -1)[release]

    @cached_property
    def _cell(self) -> Ints:
        return self.group * _SPAN + self.period

    def first(self, group: Ints, period: Ints) -> Ints:
        """Each period's first release."""
        wanted = group * _SPAN + period
        release = np.searchsorted(self._cell, wanted)
        return np.where((period >= 0) & (np.append(self._cell, NEVER)[release] == wanted), release, -1)

    def each(self, group: Ints, period: Ints) -> tuple[Ints, Ints]:
        """Every release of some periods: which of the periods it is of, and its place."""
        first = self.first(group, period)
        count = np.where(first >= 0, np.searchsorted(self._cell, group * _SPAN + period, side="right") - first, 0)
        which = np.repeat(np.arange(len(first)), count)
        return which, first[which] + np.arange(len(which)) - (np.cumsum(count) - count)[which]

    def at(self, group: Ints, period: Ints, moment: Ints | int = NEVER) -> Ints:
        """Each period's newest release at a moment."""
        low = self.first(group, period)
        low = np.where(self.moments(low) <= moment, low, -1)
        if not self._revised:
            return low
        high = np.where(low < 0, 0, np.searchsorted(self._cell, group * _SPAN + period, side="right"))
        while (high - low > 1).any():  # one binary search over all the periods' releases
            middle = (low + high) // 2
            seen = self.moments(middle) <= moment
            low, high = np.where(seen, middle, low), np.where(seen, high, np.maximum(middle, low + 1))
        return low

    def latest(self, group: Ints, limit: Ints, moment: Ints) -> Ints:
        """The last period up to `limit` of which anything was known at a moment; -1 if there is none."""
        firsts = self.earliest()
        opening = np.searchsorted(firsts.group, group)
        release = np.searchsorted(firsts._cell, group * _SPAN + limit, side="right") - 1
        waiting = np.flatnonzero((release >= opening) & (firsts.moments(release) > moment))
        while len(waiting):
            release[waiting] = firsts._earlier[release[waiting]]
            at = release[waiting]
            waiting = waiting[(at >= opening[waiting]) & (firsts.moments(at) > moment[waiting])]
        return np.where(release >= opening, firsts.periods(release), -1)

    @cached_property
    def _revised(self) -> bool:
        return not changes(self._cell).all()

    @cached_property
    def _earlier(self) -> Ints:
        """The release before each one's run of equal moments, so that a backfilled history is passed in one step."""
        index = np.arange(len(self.known))
        return np.maximum.accumulate(np.where(changes(self.known), index, 0)) - 1


@dataclass(frozen=True, eq=False)
class SeriesSet(Mapping[str, Vintages]):
    """The releases of many series, by name. They are held as one, so that all can be looked up at once."""

    names: tuple[str, ...]
    all: Vintages  # its group is the series' place among the names, times `width`, plus the series' own group
    width: int = 1

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    def __getitem__(self, name: str) -> Vintages:
        start = self.places[name] * self.width
        own = self.all.keep(slice(*np.searchsorted(self.all.group, [start, start + self.width])))
        return replace(own, group=own.group - start)

    def __contains__(self, name: object) -> bool:
        return name in self.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keep(self, chosen: Bools | Ints) -> "SeriesSet":
        """The same series, with only some of the releases."""
        return replace(self, all=self.all.keep(chosen))


def transformed(vintages: Vintages, transform: str, scale: float, length: int) -> Vintages:
    """The series after a transformation, then scaled. `length` is that of its grid. What is undefined is a gap."""
    if transform == "none" and scale == 1:
        return vintages
    lagged = vintages.with_lags(range(_REACH[transform], -1, -1))
    values = lagged.value.T  # (lags, n), with the oldest first
    with np.errstate(all="ignore"):
        if transform.startswith("log"):
            values = np.log(values)
        elif transform.startswith("pct_change"):
            values = values[1:] / values[:-1] - 1
        value = scale * np.diff(values, len(values) - 1, axis=0)[0]
    return replace(lagged, value=value).keep(np.isfinite(value) & (lagged.period < length))


@dataclass(frozen=True)
class VintageTable:
    """One or more tables of series that share their times and target columns."""

    name: str
    calendar: Calendar  # of its own times
    clock: Calendar  # of the forecasts' times, as they compare with its own
    grid: Ints  # the ends of its periods
    keys: tuple[str, ...]  # the target columns that it has
    groups: tuple[tuple[str, ...], ...]  # their values
    past: SeriesSet
    ahead: SeriesSet  # the same, until `cut` takes later values out of `past`
    vintaged: bool = False
    max_age: Span | Mapping[str, Span | None] | None = None  # as the study gives it
    faults: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be read, said if it is asked for
    # The categories of each column of text. `past` holds their places, and `faults` keeps it from use as a number.
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    long: bool = False  # of outcomes: a series is named by the keys alone

    @property
    def first_release(self) -> int:
        """The instant at which anything was first published."""
        return int(self.past.all.known.min(initial=NEVER))

    @cached_property
    def newest_ends(self) -> Ints:
        """The end of each series' newest period; `NO_TIME` for one without values."""
        ends = np.full(len(self.past), NO_TIME)
        np.maximum.at(ends, self.past.all.group // self.past.width, self.grid[self.past.all.period])
        return ends

    @cached_property
    def _ages(self) -> dict[Span, Sequence[int]]:
        """The places of the series that have each `max_age`."""
        return {age: places for age, places in by_setting(self.max_age, self.past.names).items() if age is not None}

    def require(self, name: str) -> None:
        if name in self.faults:
            raise InputError(self.faults[name])

    def index_of(self, ends: Ints) -> Ints:
        """The place of the period that holds each instant; -1 if it is off the grid."""
        ends = self.calendar.ends(ends)
        place = np.searchsorted(self.grid, ends)
        return np.where(np.append(self.grid, NEVER)[place] == ends, place, -1)

    def seen(self, series: Ints, group: Ints, cases: Cases, lag: int, *, ahead: bool) -> tuple[Floats, Ints]:
        """Each case's value as its forecast sees it, `lag` periods before that, and the end of the period it is from.

        `series` holds each case's place among the series and `group` its group, both with -1 for none.
        """
        made = cases.made(self.clock)
        group = np.where((series >= 0) & (group >= 0), series * self.past.width + group, -1)
        vintages = (self.ahead if ahead else self.past).all
        if ahead:
            period = self.index_of(self.clock.ends(cases.time))
            made = made if self.vintaged else np.full(len(cases), NEVER)
        else:
            origin = self.clock.ends(cases.origin)
            period = vintages.latest(group, np.searchsorted(self.grid, origin, side="right") - 1, made)
            for age, places in self._ages.items():
                expired = _later(self.grid, age, self.calendar, "max_age")[period] < origin
                period[expired & np.isin(series, places)] = -1
        release = vintages.at(group, np.where(period >= 0, period - lag, -1), made)
        return vintages.values(release), np.append(self.grid, NO_TIME)[vintages.periods(release)]


def grid_of(ends: Ints, calendar: Calendar) -> Ints:
    """The periods from first to last, holes filled. Working days and irregular times stay as they are."""
    distinct = np.unique(ends)
    stride = calendar.stride
    count = int(periods_between(distinct[:1], distinct[-1:], stride)[0]) + 1
    if stride.unit == "weekday" or count > 1000 + 20 * len(distinct):
        return distinct
    filled = step(distinct[0], stride, np.arange(count))
    return filled if np.isin(distinct, filled).all() else distinct


def setting(given: Any, series: str, default: Any = None) -> Any:
    """A key's value for one series: the one for all, or that under its name or a part of it."""
    if not isinstance(given, Mapping):
        return given
    if series in given:
        return given[series]
    folded = {fold(name): value for name, value in given.items()}
    return next((folded[name] for name in map(fold, (series, *series.split("/"))) if name in folded), default)


def by_setting(given: Any, names: Sequence[str]) -> Mapping[Any, Sequence[int]]:
    """Each value that a key has for some series, with the places of those series."""
    if not isinstance(given, Mapping):
        return {given: range(len(names))}
    places: dict[Any, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(setting(given, name), []).append(place)
    return places


def published(ends: Ints, series: Labels, release_lag: Any, calendar: Calendar, as_of: Ints | int = NO_TIME) -> Ints:
    """When values became known: at their `as_of`, or else as their periods end, and never before their lag is over."""
    known = np.where(as_of == NO_TIME, ends, as_of)
    for lag, places in by_setting(release_lag, series.names).items():
        if lag:
            own = np.isin(series.codes, places)
            known[own] = np.maximum(known[own], _later(ends[own], lag, calendar, "release_lag"))
    return known


def _later(ends: Ints, span: Span, calendar: Calendar, key: str) -> Ints:
    """The instants a span after these: a number of the table's periods, or a length such as "30 days"."""
    if isinstance(span, int):
        return step(ends, calendar.stride, span) if span else ends
    if calendar.kind == "integer":
        raise InputError(f'{key} is "{span}", but the times are whole numbers. Give a number of periods.')
    match = DURATION.fullmatch(span)
    assert match is not None  # the study has checked it
    count = int(match[1])
    unit = match[2]
    if unit in _UNITS:
        return ends + count * _UNITS[unit]
    return step(ends, Period("month_end" if calendar.months else "month", _MONTHS[unit]), count)
