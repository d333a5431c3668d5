"""The spacing of a series of times, and steps along it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Ints
from backtest.core.times.ticks import DAY, NO_TIME, Times, convert, from_months, to_months
from backtest.errors import pluralise

_SPANS = (("week", 7 * DAY), ("day", DAY), ("hour", 3600), ("minute", 60), ("second", 1))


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
    if len(ticks) >= 6 and (np.diff(ticks) % (7 * DAY)).any():  # the last or the first working day
        if days_left.max() <= 3:
            return "month_end"
        if offsets.max() <= 3 * DAY:
            return "month"
    return None


def _skips_weekends(ticks: Ints) -> bool:
    """No Saturday or Sunday, over a fortnight or more."""
    if len(ticks) < 10:
        return False
    return bool(np.is_busday((ticks // DAY).astype("datetime64[D]")).all())
