"""Variables on one grid of periods, and the rule for which of their values a forecast sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.times import NO_TIME, Calendar, Period, periods_between, step
from backtest.core.times.ticks import DAY
from backtest.errors import InputError
from backtest.inputs.series.vintages import NEVER, Vintages
from backtest.inputs.targets import Cases
from backtest.study.sources import DURATION, Span

_UNITS = {"hour": 3600, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


@dataclass(frozen=True)
class VintageTable:
    """One or more tables of series that share their times and target columns."""

    name: str
    calendar: Calendar  # of its own times
    clock: Calendar  # of the forecasts' times, as they compare with its own
    grid: Ints  # the ends of its periods
    keys: tuple[str, ...]  # the target columns that it has
    groups: tuple[tuple[str, ...], ...]  # their values
    past: Mapping[str, Vintages]
    ahead: Mapping[str, Vintages]  # the same, until `cut` takes later values out of `past`
    vintaged: bool = False
    max_age: Mapping[str, Span] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be read, said if it is asked for
    # The categories of each column of text. `past` holds their places, and `faults` keeps it from use as a number.
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    long: bool = False  # of outcomes: a series is named by the keys alone

    def require(self, name: str) -> None:
        if name in self.faults:
            raise InputError(self.faults[name])

    def place(self, ends: Ints) -> Ints:
        """The place of the period that holds each instant; -1 if it is off the grid."""
        ends = self.calendar.ends(ends)
        place = np.searchsorted(self.grid, ends)
        return np.where(np.append(self.grid, NEVER)[place] == ends, place, -1)

    def seen(self, name: str, group: Ints, slots: Cases, lag: int = 0, *, ahead: bool = False) -> tuple[Floats, Ints]:
        """A variable as each forecast sees it, `lag` periods before that, and the end of the period it is from."""
        self.require(name)
        made = slots.made(self.clock)
        if ahead:
            vintages, period = self.ahead[name], self.place(self.clock.ends(slots.time))
            made = made if self.vintaged else np.full(len(slots), NEVER)
        else:
            vintages, origin = self.past[name], self.clock.ends(slots.origin)
            period = vintages.latest(group, np.searchsorted(self.grid, origin, side="right") - 1, made)
            if name in self.max_age:
                period[later(self.grid, self.max_age[name], self.calendar, "max_age")[period] < origin] = -1
        release = vintages.at(group, np.where(period >= 0, period - lag, -1), made)
        return vintages.values(release), np.append(self.grid, NO_TIME)[vintages.periods(release)]


def grid_of(ends: Ints, calendar: Calendar) -> Ints:
    """The periods from first to last, holes filled. Working days and irregular times stay as they are."""
    distinct, stride = np.unique(ends), calendar.stride
    count = int(periods_between(distinct[:1], distinct[-1:], stride)[0]) + 1
    if stride.unit == "weekday" or count > 1000 + 20 * len(distinct):
        return distinct
    filled = step(distinct[0], stride, np.arange(count))
    return filled if np.isin(distinct, filled).all() else distinct


def later(ends: Ints, span: Span, calendar: Calendar, key: str) -> Ints:
    """The instants a span after these: a number of the table's periods, or a length such as "30 days"."""
    if isinstance(span, int):
        return step(ends, calendar.stride, span) if span else ends
    if calendar.kind == "integer":
        raise InputError(f'{key} is "{span}", but the times are whole numbers. Give a number of periods.')
    match = DURATION.fullmatch(span)
    assert match is not None  # the study has checked it
    count, unit = int(match[1]), match[2]
    if unit in _UNITS:
        return ends + count * _UNITS[unit]
    return step(ends, Period("month_end" if calendar.months else "month", _MONTHS[unit]), count)
