"""The stretch of time that each of a table's times stands for, so that tables of any spelling can be compared."""

from dataclasses import dataclass, replace

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.times.periods import Period, coarsest, infer_period, step
from backtest.core.times.ticks import DAY, NO_TIME, TimeKind, Times, convert, from_months, period_end, to_months

_MONTHS = {"quarter": 3, "month": 1}


@dataclass(frozen=True)
class Calendar:
    """How a table writes its times. Times of different tables are compared by their ends: their last seconds."""

    kind: TimeKind
    period: Period
    months: int  # 1, 3 or 12 where a time stands for a month, a quarter or a year; else 0
    resembles: TimeKind | None  # quarter or month, for dates that fall one in each; None for a lone time
    example: int  # a tick

    @classmethod
    def of(cls, times: Times) -> "Calendar":
        """Dates stand for months, quarters or years if all are a month's first day, or all are its last."""
        distinct = Times(times.kind, np.unique(times.ticks[times.ticks != NO_TIME]))
        months = _stamped(distinct.ticks) if times.kind == "date" else _MONTHS.get(times.kind, 0)
        resembles = coarsest(distinct).kind if len(distinct) > 1 else None
        return cls(times.kind, infer_period(distinct), months, resembles, int(distinct.ticks[0]))

    def beside(self, other: "Calendar") -> "Calendar":
        """This calendar where it meets another: dates that resemble the other's quarters or months stand for them."""
        if self.kind == "date" and other.kind in _MONTHS and self.resembles in (other.kind, None):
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


def _stamped(ticks: Ints) -> int:
    month = to_months(ticks)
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
