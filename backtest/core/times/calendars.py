"""Times as ticks, the periods between them, and the stretch of time that each stands for.

A tick is an int64: the number itself, or the seconds from 1970 to the start of its period.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from backtest.core.arrays import Bools, Ints
from backtest.errors import InputError, pluralise

TimeKind = Literal["integer", "quarter", "month", "date", "datetime"]
NO_TIME = int(np.iinfo(np.int64).min)  # the same bits as NaT
DAY = 86_400
PLURALS: dict[TimeKind, str] = {
    "integer": "whole numbers",
    "quarter": "quarters",
    "month": "months",
    "date": "dates",
    "datetime": "date-times",
}
_SPANS = (("week", 7 * DAY), ("day", DAY), ("hour", 3600), ("minute", 60), ("second", 1))
_MONTHS = {"quarter": 3, "month": 1}
_FEW = 1000  # times


@dataclass(frozen=True, eq=False)
class Times:
    """Times of one kind. A gap is `NO_TIME`."""

    kind: TimeKind
    ticks: Ints

    def __len__(self) -> int:
        return len(self.ticks)


def to_months(ticks: Ints) -> Ints:
    """Months since January 1970."""
    days = ticks // DAY  # a table of them is quicker than NumPy's calendar
    if np.size(days) > _FEW and np.ptp(days) < days.size // 2 and days.min() > NO_TIME // DAY:
        return np.asarray(to_months(np.arange(days.min(), days.max() + 1) * DAY)[days - days.min()])
    return ticks.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def from_months(months: Ints) -> Ints:
    """The ticks at which months, counted from January 1970, start."""
    if np.size(months) > _FEW and 0 <= np.ptp(months) < months.size // 2 and months.min() > NO_TIME:
        return np.asarray(from_months(np.arange(months.min(), months.max() + 1))[months - months.min()])
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)


def to_values(ticks: ArrayLike, kind: TimeKind) -> NDArray[Any]:
    """Ticks as NumPy holds times: int64 for whole numbers, else datetime64[s] with NaT for a gap."""
    return np.asarray(ticks, dtype=np.int64).astype(np.int64 if kind == "integer" else "datetime64[s]")


def to_ticks(values: ArrayLike) -> Ints:
    """The ticks of datetime64 values of any unit, of whole numbers, or of floats with NaN for a gap."""
    array = np.asarray(values)
    if array.dtype.kind in "MO":
        return array.astype("datetime64[s]").astype(np.int64)
    if array.dtype.kind == "f":
        gap = ~np.isfinite(array)
        return np.where(gap, NO_TIME, np.where(gap, 0, array).astype(np.int64))
    return array.astype(np.int64)


def format_times(ticks: ArrayLike, kind: TimeKind) -> list[str]:
    """Times as every table and message writes them; "" for a gap.

    >>> format_times([0, NO_TIME], "quarter")
    ['1970Q1', '']
    """
    distinct, position = np.unique(np.asarray(ticks, dtype=np.int64).ravel(), return_inverse=True)
    if kind == "integer":
        texts = distinct.astype(str).tolist()
    elif kind == "quarter":
        texts = [f"{1970 + month // 12:04}Q{month % 12 // 3 + 1}" for month in to_months(distinct).tolist()]
    else:
        unit = {"month": "M", "date": "D", "datetime": "s"}[kind]
        texts = distinct.astype("datetime64[s]").astype(f"datetime64[{unit}]").astype(str).tolist()
    spelled: list[str] = np.where(distinct == NO_TIME, "", np.array(texts, dtype=object))[position].tolist()
    return spelled


def convert(times: Times, kind: TimeKind) -> Ints:
    """The period of `kind` that holds each time. A period becomes the first finer one inside it."""
    ticks = np.asarray(times.ticks, dtype=np.int64)
    if kind == times.kind:
        return ticks
    if "integer" in (kind, times.kind):
        raise InputError(
            f"{PLURALS[times.kind].capitalize()} cannot be matched with {PLURALS[kind]}. "
            "Write the times of every table in the same way."
        )
    gap = ticks == NO_TIME
    known = np.where(gap, 0, ticks)
    if kind == "quarter":
        known = from_months(to_months(known) // 3 * 3)
    elif kind == "month":
        known = from_months(to_months(known))
    elif kind == "date":
        known = known // DAY * DAY
    return np.where(gap, NO_TIME, known)


def period_end(ticks: ArrayLike, kind: TimeKind) -> Ints:
    """The last second of each period. Whole numbers and date-times end where they start."""
    starts = np.asarray(ticks, dtype=np.int64)
    if kind in ("integer", "datetime"):
        return starts
    gap = starts == NO_TIME
    known = np.where(gap, 0, starts)
    following = known + DAY if kind == "date" else from_months(to_months(known) + (3 if kind == "quarter" else 1))
    return np.where(gap, NO_TIME, following - 1)


def from_instants(ticks: Ints) -> Times:
    """Dates if every instant is a midnight, else date-times."""
    return Times("datetime" if (ticks[ticks != NO_TIME] % DAY).any() else "date", ticks)


@dataclass(frozen=True)
class Period:
    """`size` units. A `month_end` step lands on a month's last day; a `weekday` step skips weekends."""

    unit: Literal["count", "second", "month", "month_end", "weekday"]
    size: int = 1

    def __str__(self) -> str:
        if self.unit == "count":
            return str(self.size)
        if self.unit == "weekday":
            return pluralise(self.size, "weekday")
        spans = _SPANS if self.unit == "second" else (("year", 12), ("quarter", 3), ("month", 1))
        return next(pluralise(self.size // span, name) for name, span in spans if self.size % span == 0)


def infer_period(times: Times) -> Period:
    """The usual step between neighbouring times. Order, repeats and holes do not matter.

    >>> str(infer_period(Times("date", np.array([0, 7, 21]) * DAY)))
    '1 week'
    """
    ticks = np.unique(times.ticks[times.ticks != NO_TIME])
    if times.kind == "integer":
        return Period("count", _usual_gap(ticks, 1))
    if times.kind in ("quarter", "month"):
        return Period("month", _usual_gap(to_months(ticks), 3 if times.kind == "quarter" else 1))
    if unit := _monthly_unit(ticks):
        return Period(unit, _usual_gap(to_months(ticks), 1))
    size = _usual_gap(ticks, DAY if times.kind == "date" else 1)
    if size == DAY and _skips_weekends(ticks):
        return Period("weekday")
    return Period("second", size)


def step(ticks: ArrayLike, period: Period, n: ArrayLike = 1) -> Ints:
    """The times `n` periods later (earlier if negative). `ticks` and `n` broadcast; a gap stays a gap."""
    starts = np.asarray(ticks, dtype=np.int64)
    gap = starts == NO_TIME
    known = np.where(gap, 0, starts)
    units = np.asarray(n, dtype=np.int64) * period.size
    if period.unit in ("count", "second"):
        moved = known + units
    elif period.unit == "weekday":
        days = np.asarray(known // DAY).astype("datetime64[D]")
        later, earlier = (np.busday_offset(days, units, roll=roll) for roll in ("backward", "forward"))
        moved = np.where(units > 0, later, earlier).astype(np.int64) * DAY + known % DAY
    else:
        months = to_months(known)
        last_day = from_months(months + units + 1) - DAY + known % DAY
        same_day = from_months(months + units) + known - from_months(months)
        moved = last_day if period.unit == "month_end" else np.minimum(same_day, last_day)
    return np.where(gap, NO_TIME, moved)


def same_phase(one: Ints, other: Ints, period: Period) -> Bools:
    """Whether two times have the same place in their periods: the same weekday, say, or both a month's last day."""
    if "month" not in period.unit:
        return np.asarray((one - other) % period.size == 0)

    def place(ticks: Ints) -> tuple[Ints, Ints, Bools, Bools]:
        month, day = to_months(ticks), (ticks // DAY).astype("datetime64[D]")
        start, end = from_months(month), from_months(month + 1)
        first_working = np.busday_offset((start // DAY).astype("datetime64[D]"), 0, roll="forward")
        return month % period.size, ticks - start, end - ticks <= 4 * DAY, day == first_working

    (month, offset, last, first), (other_month, other_offset, other_last, other_first) = place(one), place(other)
    return np.asarray((month == other_month) & ((offset == other_offset) | (last & other_last) | (first & other_first)))


def coarsest(times: Times) -> Times:
    """Quarterly dates or months seen as quarters, and monthly dates as months; other times as they are."""
    ticks = np.unique(times.ticks[times.ticks != NO_TIME])
    if len(ticks) < 2 or not (times.kind == "month" or (times.kind == "date" and _monthly_unit(ticks))):
        return times
    spacing = int(np.gcd.reduce(np.diff(to_months(ticks))))
    if spacing % 12 == 0:
        return times
    if spacing % 3 == 0:
        return Times("quarter", convert(times, "quarter"))
    return Times("month", convert(times, "month"))


def _usual_gap(ordered: Ints, default: int) -> int:
    """The least gap if it divides all the others; else the commonest."""
    gaps, counts = np.unique(np.diff(ordered), return_counts=True)
    if not len(gaps):
        return default
    return int(gaps[counts.argmax()] if (gaps % gaps[0]).any() else gaps[0])


def _monthly_unit(ticks: Ints) -> Literal["month", "month_end"] | None:
    """Whether distinct, ordered times keep to one place in their months."""
    months = to_months(ticks)
    if len(ticks) < 2 or (np.diff(months) == 0).any():
        return None
    days_left = (from_months(months + 1) - 1 - ticks) // DAY
    if not days_left.any():
        return "month_end"
    offsets = ticks - from_months(months)
    if (offsets == offsets[0]).all():
        return "month"
    if len(ticks) >= 6 and (np.diff(ticks) % (7 * DAY)).any():  # a working day near one end, or the exact middle
        if days_left.max() <= 3:
            return "month_end"
        if np.ptp(offsets) <= 3 * DAY:
            return "month"
    return None


def _skips_weekends(ticks: Ints) -> bool:
    """No Saturday or Sunday, over a fortnight or more."""
    if len(ticks) < 10:
        return False
    return bool(np.is_busday((ticks // DAY).astype("datetime64[D]")).all())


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
