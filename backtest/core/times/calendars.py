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
PeriodName = Literal["exact", "day", "isoweek", "epiweek", "month", "quarter", "year"]
WEEKS: dict[PeriodName, str] = {"epiweek": "Sat", "isoweek": "Sun"}  # the day on which each kind of week ends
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
_DTYPES = {"quarter": "datetime64[3M]", "month": "datetime64[M]", "date": "datetime64[D]", "datetime": "datetime64[s]"}


@dataclass(frozen=True, eq=False)
class Times:
    """Times of one kind. A gap is `NO_TIME`."""

    kind: TimeKind
    ticks: Ints

    def __len__(self) -> int:
        return len(self.ticks)

    def distinct(self) -> Ints:
        """The ticks in order, without repeats or gaps."""
        return np.unique(self.ticks[self.ticks != NO_TIME])


def _floored(ticks: ArrayLike, kind: TimeKind) -> NDArray[Any]:
    """The period that holds each time, in NumPy's calendar, where a gap stays a gap."""
    return to_values(ticks, kind).astype(_DTYPES[kind])


def to_months(ticks: ArrayLike) -> Ints:
    """Months since January 1970."""
    return _recounted(_floored(ticks, "date").view(np.int64), "D", "M")


def from_months(months: Ints) -> Ints:
    """The ticks at which months, counted from January 1970, start."""
    return _recounted(np.asarray(months), "M", "s")


def _recounted(counts: Ints, unit: str, new_unit: str) -> Ints:
    """Counts since 1970 in another unit. NumPy's calendar is slow, so a long column is looked up in a table."""
    if counts.size > _FEW and counts.min() > NO_TIME and np.ptp(counts) < counts.size // 2:
        table = _recounted(np.arange(counts.min(), counts.max() + 1), unit, new_unit)
        return np.asarray(table[counts - counts.min()])
    return counts.astype(f"datetime64[{unit}]").astype(f"datetime64[{new_unit}]").astype(np.int64)


def days_left(ticks: Ints) -> Ints:
    """The days of each time's month that come after its own."""
    return (period_end(ticks, "month") - ticks) // DAY


def is_first_day(ticks: Ints) -> Bools:
    """Which times fall on the first day of a month."""
    return np.asarray(_floored(ticks, "date") == _floored(ticks, "month"))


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
        texts = _floored(distinct, kind).astype(str).tolist()
    spelled: list[str] = np.where(distinct == NO_TIME, "", np.array(texts, dtype=object))[position].tolist()
    return spelled


def convert(times: Times, kind: TimeKind) -> Ints:
    """The period of `kind` that holds each time. A period becomes the first finer one inside it."""
    if kind == times.kind:
        return times.ticks
    if "integer" in (kind, times.kind):
        raise InputError(
            f"{PLURALS[times.kind].capitalize()} cannot be matched with {PLURALS[kind]}. "
            "Write the times of every table in the same way."
        )
    return to_ticks(_floored(times.ticks, kind))


def in_periods(times: Times, period: PeriodName) -> Times:
    """The period that holds each time. Weeks and years stand as their last days."""
    if period == "exact" or times.kind == "integer":
        return times
    if period in ("month", "quarter"):
        return Times(period, convert(times, period))
    days = _floored(times.ticks, "date")
    if period == "year":
        days = days.astype("datetime64[Y]") + 1 - np.timedelta64(1, "D")
    elif period in WEEKS:
        days = np.busday_offset(days, 0, roll="forward", weekmask=WEEKS[period])
    return Times("date", to_ticks(days))


def period_end(ticks: ArrayLike, kind: TimeKind) -> Ints:
    """The last second of the period that holds each time. Whole numbers and date-times end where they start."""
    if kind == "integer":
        return to_values(ticks, kind)
    return to_ticks(_floored(ticks, kind) + 1 - np.timedelta64(1, "s"))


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
    ticks = times.distinct()
    if times.kind == "integer":
        return Period("count", _usual_gap(ticks, 1))
    unit = "month" if times.kind in _MONTHS else _monthly_unit(ticks)
    if unit:
        return Period(unit, _usual_gap(to_months(ticks), _MONTHS.get(times.kind, 1)))
    size = _usual_gap(ticks, DAY if times.kind == "date" else 1)
    if size == DAY and len(ticks) >= 10 and np.is_busday(_floored(ticks, "date")).all():  # two weeks show a weekend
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
        days = _floored(known, "date")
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
    pair = np.stack(np.broadcast_arrays(one, other))
    months = to_months(pair)
    starts = from_months(months)
    offsets = pair - starts
    near_end = days_left(pair) <= 3
    first_working_day = _floored(pair, "date") == np.busday_offset(_floored(starts, "date"), 0, roll="forward")
    same_day = (offsets[0] == offsets[1]) | near_end.all(axis=0) | first_working_day.all(axis=0)
    return np.asarray(same_day & ((months[0] - months[1]) % period.size == 0))


def coarsest(times: Times) -> Times:
    """Quarterly dates or months seen as quarters, and monthly dates as months; other times as they are."""
    ticks = times.distinct()
    if len(ticks) < 2 or not (times.kind == "month" or (times.kind == "date" and _monthly_unit(ticks))):
        return times
    spacing = int(np.gcd.reduce(np.diff(to_months(ticks))))
    if spacing % 12 == 0:
        return times
    return in_periods(times, "month" if spacing % 3 else "quarter")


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
    most_left = days_left(ticks).max()
    if most_left == 0:
        return "month_end"
    offsets = ticks - from_months(months)
    if (offsets == offsets[0]).all():
        return "month"
    if len(ticks) >= 6 and (np.diff(ticks) % (7 * DAY)).any():  # a working day near one end, or the exact middle
        if most_left <= 3:
            return "month_end"
        if np.ptp(offsets) <= 3 * DAY:
            return "month"
    return None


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
        ticks = times.distinct()
        dated = times.kind in ("date", "datetime")
        months = _months_stood_for(ticks) if dated else _MONTHS.get(times.kind, 0)
        resembles = _months_apart(ticks) if dated else months
        return cls(times.kind, infer_period(Times(times.kind, ticks)), months, resembles, int(ticks[0]))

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
            return period_end(ticks, "date") if self.kind == "date" else ticks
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


def _months_apart(ticks: Ints) -> int | None:
    """The months, of 1, 3 and 12, between distinct, ordered dates that keep to that spacing; else 0."""
    if len(ticks) < 2:
        return None
    gaps = np.diff(to_months(ticks))
    days = np.diff(ticks) / DAY
    steady = len(ticks) >= 6 and gaps.min() > 0 and (gaps == gaps.min()).mean() > 0.9 and np.ptp(days % 28) > 0
    if not steady and "month" not in infer_period(Times("date", ticks)).unit:
        return 0
    return next(size for size in (12, 3, 1) if not (gaps % size).any())


def _months_stood_for(ticks: Ints) -> int:
    """1, 3 or 12 if distinct, ordered dates are all the first or all the last days of periods so long; else 0."""
    month = to_months(ticks)
    firsts = is_first_day(ticks).all()
    if len(ticks) < 3 or not np.diff(month).all() or (days_left(ticks).any() and not firsts):
        return 0
    for size in (12, 3):
        if (month % size == size - 1).all() or (firsts and not (month % size).any()):
            return size
    return 1


def periods_between(earlier: Ints, later: Ints, period: Period) -> Ints:
    """How many periods it takes to get from one time to another, rounded up."""
    if period.unit == "weekday":
        return np.asarray(np.busday_count(_floored(earlier, "date") + 1, _floored(later, "date") + 1))
    if "month" in period.unit:
        earlier = to_months(earlier)
        later = to_months(later)
    return np.asarray(-((earlier - later) // period.size), dtype=np.int64)
