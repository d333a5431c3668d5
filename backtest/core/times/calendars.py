"""The stretch of time that each of a table's times stands for, so that tables of any spelling can be compared."""

from dataclasses import dataclass, replace

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.times.periods import Period, infer_period, step
from backtest.core.times.ticks import DAY, NO_TIME, TimeKind, Times, convert, from_months, period_end, to_months

_MONTHS = {"quarter": 3, "month": 1}


@dataclass(frozen=True)
class Calendar:
    """How a table writes its times. Times of different tables are compared by their ends: their last seconds."""

    kind: TimeKind
    period: Period
    months: int  # 1, 3 or 12 where a time stands for a month, a quarter or a year; else 0
    resembles: int | None  # 1, 3 or 12 for dates that fall one in each month, quarter or year; None for a lone date
    example: int  # a tick

    @classmethod
    def of(cls, times: Times) -> "Calendar":
        """Dates stand for months, quarters or years if all are a month's first day, or all are its last."""
        distinct = Times(times.kind, np.unique(times.ticks[times.ticks != NO_TIME]))
        dated = times.kind in ("date", "datetime")
        months = _stamped(distinct.ticks) if dated else _MONTHS.get(times.kind, 0)
        resembles = _spacing(distinct.ticks) if dated else months
        return cls(times.kind, infer_period(distinct), months, resembles, int(distinct.ticks[0]))

    def beside(self, other: "Calendar") -> "Calendar":
        """This calendar where it meets another: any day or hour stands for its month, beside a table of months.

        The same holds for quarters and years.
        """
        labelled = other.kind in _MONTHS
        alike = self.resembles == other.months or (self.resembles is None and labelled)
        if self.kind in ("date", "datetime") and other.months and alike and (labelled or not self.months):
            return replace(self, months=other.months)
        return self

    def ends(self, ticks: Ints) -> Ints:
        """The end of the period that holds each instant."""
        if not self.months:
            return period_end(ticks // DAY * DAY, "date") if self.kind == "date" else ticks
        return from_months((to_months(ticks) // self.months + 1) * self.months) - 1

    def ticks(self, ends: Ints) -> Ints:
        """The times, as this table would write them, of the periods with these ends."""
        if not self.months:
            return convert(Times("integer" if self.kind == "integer" else "datetime", ends), self.kind)
        later = to_months(ends) - to_months(self.ends(np.array([self.example])))
        return step(self.example, Period("month_end" if self.period.unit == "month_end" else "month"), later)

    @property
    def stride(self) -> Period:
        """The step from one end to the next."""
        if self.months:
            return Period("month_end", max(self.months, self.period.size if "month" in self.period.unit else 0))
        return self.period


def _spacing(ticks: Ints) -> int | None:
    """The months, of 1, 3 and 12, between distinct, ordered dates that keep to that rhythm; else 0."""
    if len(ticks) < 2:
        return None
    gaps, days = np.diff(to_months(ticks)), np.diff(ticks) / DAY
    rhythm = len(ticks) >= 6 and gaps.min() > 0 and (gaps == gaps.min()).mean() > 0.9 and np.ptp(days % 28) > 0
    if not rhythm and "month" not in infer_period(Times("date", ticks)).unit:
        return 0
    return next(size for size in (12, 3, 1) if not (gaps % size).any())


def _stamped(ticks: Ints) -> int:
    month, ticks = to_months(ticks), ticks // DAY * DAY
    if (np.diff(month) == 0).any():
        return 0
    firsts = (ticks == from_months(month)).all()
    if len(ticks) < 3 or not (firsts or (ticks + DAY == from_months(month + 1)).all()):
        return 0
    for size in (12, 3):
        if (month % size == size - 1).all() or (firsts and not (month % size).any()):
            return size
    return 1


def periods_between(earlier: Ints, later: Ints, period: Period) -> Ints:
    """How many periods it takes to get from one time to another, rounded up."""
    if period.unit == "weekday":
        days = [(ticks // DAY).astype("datetime64[D]") + 1 for ticks in (earlier, later)]
        return np.asarray(np.busday_count(*days), dtype=np.int64)
    if "month" in period.unit:
        earlier, later = to_months(earlier), to_months(later)
    return np.asarray(-((earlier - later) // period.size), dtype=np.int64)
