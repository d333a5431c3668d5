"""Reads times in the ways that people write them, and selects those between a user's bounds."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
from epiweeks import Week
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Ints
from backtest.core.times.calendars import (
    DAY,
    NO_TIME,
    PLURALS,
    TimeKind,
    Times,
    convert,
    format_times,
    from_instants,
    from_months,
    period_end,
    to_months,
    to_ticks,
)
from backtest.errors import InputError

DateOrder = Literal["dmy", "mdy"]
PeriodName = Literal["exact", "day", "isoweek", "epiweek", "month", "quarter", "year"]
WEEKS: tuple[PeriodName, ...] = ("epiweek", "isoweek")  # they end on Saturdays, and on Sundays
_DIGITS = {"year": 1, "quarter": 10, "month": 100, "isoweek": 100, "epiweek": 100}  # the factor of the year in a number
_REMEDY = "Write times as 2010Q1, 2010-01, 2010-W05, 2010-01-31 or 2010-01-31 12:00, or count them from 1."
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3], name[:4])
}
_EPOCH = dt.date(1970, 1, 1).toordinal()
_CENTURY_PIVOT = 50  # a two-digit year below this is in the 2000s
_EXCEL_EPOCH = 25_569  # Excel's number for 1970-01-01
_WHOLE = re.compile(r"([+-]?\d{1,18})(?:[.,]0*)?", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", re.ASCII)
_YEAR, _NAME, _DAY = r"(?P<year>\d{4})", r"(?P<name>[a-z]{3,9})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SHORT_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_FORMS: tuple[tuple[TimeKind, str], ...] = (
    ("date", rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}{_CLOCK}"),
    ("date", rf"{_YEAR}[-_ ]?(?P<epi>e)?w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?"),
    ("date", rf"(?P<epi>e)?w(?P<week>\d\d?)[-/ ]{_YEAR}"),
    ("date", rf"(?P<epi>e)w{_YEAR}(?P<week>\d\d)"),
    ("date", rf"\d{{4}}-\d\d-\d\d/{_YEAR}-(?P<month>\d\d)-(?P<day>\d\d)"),  # a week, as pandas writes it
    ("quarter", rf"{_YEAR} ?[-:/._]? ?q0?(?P<quarter>\d)"),
    ("quarter", rf"q(?P<quarter>\d) ?[-:/._]? ?{_YEAR}"),
    ("quarter", rf"(?P<quarter>\d)q ?-?{_YEAR}"),
    ("month", rf"{_YEAR}(?:[-/]| ?[-:]?m)(?P<month>\d\d?)"),
    ("month", rf"(?P<month>\d\d?)[-/]{_YEAR}"),
    ("month", rf"{_NAME},?[-/ ]?{_YEAR}"),
    ("month", rf"{_YEAR}[-/ ]?{_NAME}"),
    ("date", rf"(?P<first>\d\d?)[-/.](?P<then>\d\d?)[-/.]{_SHORT_YEAR}{_CLOCK}"),
    ("date", rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_SHORT_YEAR}{_CLOCK}"),
    ("date", rf"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}{_CLOCK}"),
    ("date", rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_CLOCK}"),
)
_Fields = dict[str, str]


class UnreadableTime(ValueError):
    """The text at `index` cannot be read. `reason` finishes the sentence `time is "text", `."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(index, reason)
        self.index, self.reason = index, reason


def parse_time(value: object, where: str) -> Times:
    """One time from a text, a whole number, a date or a pandas Period. `where` begins the error's message.

    >>> parse_time("Q1 1970", "start").kind
    'quarter'
    """
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    try:
        times = parse_texts([str(value)], ask="Write it as year-month-day.")
    except UnreadableTime as error:
        raise InputError(f'{where} is "{value}", {error.reason}') from None
    if times.ticks[0] == NO_TIME:
        raise InputError(f"{where} is empty. {_REMEDY}")
    return times


def parse_texts(
    texts: Sequence[str],
    date_order: DateOrder | None = None,
    ask: str = 'Set date_order = "dmy" (day first) or "mdy" (month first).',
    *,
    zone: str | None = None,
    local: bool = False,
    clocks: bool = False,
) -> Times:
    """Read a column's texts, which must be of one kind; "" is a gap. Raises `UnreadableTime`.

    Times with a UTC offset become UTC, unless all of them are midnights, which are then dates, or `local` asks
    for the clock as written. `zone` is the time zone of those without an offset. A week stands as its last day.
    With `clocks`, midnights are clock times too. `ask` is the remedy where day and month cannot be told apart.
    """
    if zone is None and (plain := _iso_times(texts)) is not None:
        return Times("datetime", plain.ticks) if clocks else plain
    ticks = np.full(len(texts), NO_TIME, dtype=np.int64)
    found = {index: _match(index, text) for index, text in enumerate(texts) if text.strip()}
    kind = _one_kind(found, texts)
    order = date_order or _infer_order(found, texts, ask)
    offsets = np.zeros_like(ticks)
    for index, (_, fields) in found.items():
        try:
            ticks[index], offsets[index] = (int(fields["whole"]), 0) if kind == "integer" else _instant(fields, order)
        except (ValueError, KeyError):
            hint = f'Check it, and date_order = "{date_order}".' if date_order and "first" in fields else _REMEDY
            raise UnreadableTime(index, f"which is not in the calendar. {hint}") from None
        if re.fullmatch("9{3,}", fields.get("fraction", "")):  # the last instant of a period, as pandas writes it
            ticks[index] -= DAY - 1 if ticks[index] % DAY == DAY - 1 else 0
        elif fields.get("fraction", "").strip("0"):
            raise UnreadableTime(index, "which has a fraction of a second. Round the times to whole seconds.")
    if kind != "date":
        return Times(kind, ticks)
    written = from_instants(ticks)
    if (written.kind == "date" and not clocks) or local:
        return written
    for index, (_, fields) in found.items() if zone else ():
        if not fields.keys() & {"sign", "utc"}:
            offsets[index] = _offset(index, int(ticks[index]), str(zone))
    return Times("datetime", ticks - offsets)


def _offset(index: int, tick: int, zone: str) -> int:
    """The seconds by which a zone's clock is ahead of UTC when it shows this time."""
    clock = dt.datetime(1970, 1, 1, tzinfo=ZoneInfo(zone)) + dt.timedelta(seconds=tick)
    first, second = (clock.replace(fold=fold).utcoffset() or dt.timedelta() for fold in (0, 1))
    if first != second:
        change = "show twice" if first > second else "skip"
        raise UnreadableTime(index, f"which the clocks of {zone} {change}. Write the times with their offsets.")
    return int(first.total_seconds())


def _iso_times(texts: Sequence[str]) -> Times | None:
    """The usual case, left to NumPy."""
    if not texts or not all(not text or _ISO.fullmatch(text) for text in texts):
        return None
    try:
        return from_instants(to_ticks(np.array(texts, dtype="datetime64[s]")))
    except ValueError:
        return None


def _match(index: int, text: str) -> tuple[TimeKind, _Fields]:
    text = " ".join(text.lower().split())
    if whole := _WHOLE.fullmatch(text):
        return "integer", {"whole": whole[1]}
    for kind, pattern in _FORMS:
        if match := re.fullmatch(pattern, text, re.ASCII):
            return kind, {key: value for key, value in match.groupdict().items() if value}
    raise UnreadableTime(index, f"which is not a time. {_REMEDY}")


def _one_kind(found: dict[int, tuple[TimeKind, _Fields]], texts: Sequence[str]) -> TimeKind:
    """The kind of all the texts. The odd one out is taken to be of the rarer kind."""
    by_kind: dict[TimeKind, list[int]] = {}
    for index, (kind, _) in found.items():
        by_kind.setdefault(kind, []).append(index)
    kinds = sorted(by_kind, key=lambda kind: -len(by_kind[kind]))
    if len(kinds) > 1:
        raise UnreadableTime(
            by_kind[kinds[1]][0],
            f'but other times are {PLURALS[kinds[0]]}, such as "{texts[by_kind[kinds[0]][0]]}". '
            "Write all the times in one way.",
        )
    return kinds[0] if kinds else "date"


def date_orders(texts: Sequence[str]) -> set[str]:
    """The orders of day and month that some of these texts can only have."""
    found = (re.match(r"(\d\d?)[./-](\d\d?)[./-]\d\d", text) for text in texts)
    pairs = {(int(match[1]), int(match[2])) for match in found if match}
    return {"dmy" if first > then else "mdy" for first, then in pairs if min(first, then) <= 12 < max(first, then)}


def _infer_order(found: dict[int, tuple[TimeKind, _Fields]], texts: Sequence[str], ask: str) -> DateOrder:
    """A number above 12 settles which is the day. Nothing else does: a wrong guess would reorder the past."""
    pairs = {index: (int(f["first"]), int(f["then"])) for index, (_, f) in found.items() if "first" in f}
    day_first = [index for index, (first, then) in pairs.items() if first > 12 >= then]
    month_first = [index for index, (first, then) in pairs.items() if then > 12 >= first]
    if day_first and month_first:
        rare, usual = sorted((day_first, month_first), key=len)
        raise UnreadableTime(
            rare[0], f'which has day and month in another order than "{texts[usual[0]]}". Write all dates in one way.'
        )
    unsettled = [index for index, (first, then) in pairs.items() if first != then and max(first, then) <= 12]
    if unsettled and not day_first and not month_first:
        raise UnreadableTime(unsettled[0], f"in which day and month are ambiguous. {ask}")
    return "dmy" if day_first else "mdy"


def _instant(fields: _Fields, order: DateOrder) -> tuple[int, int]:
    """The local time's tick, and its offset from UTC in seconds."""
    year, day = int(fields["year"]), int(fields.get("day", 1))
    if "week" in fields:
        end = _week_end(year, int(fields["week"]), "epiweek" if "epi" in fields else "isoweek")
        return end - (7 - int(fields.get("weekday", 7))) * DAY, 0
    if len(fields["year"]) == 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    if "first" in fields:
        first, then = int(fields["first"]), int(fields["then"])
        day, month = (first, then) if order == "dmy" else (then, first)
    elif "quarter" in fields:
        month = 3 * int(fields["quarter"]) - 2
    else:
        month = _MONTHS[fields["name"]] if "name" in fields else int(fields["month"])
    hour, minute, second = (int(fields.get(key, 0)) for key in ("hour", "minute", "second"))
    if "half" in fields and hour <= 12:
        hour = hour % 12 + (12 if fields["half"] == "pm" else 0)
    moment = dt.datetime(year, month, day, hour, minute, second)
    offset = int(fields.get("zone_hour", 0)) * 3600 + int(fields.get("zone_minute", 0)) * 60
    tick = (moment.toordinal() - _EPOCH) * DAY + hour * 3600 + minute * 60 + second
    return tick, -offset if fields.get("sign") == "-" else offset


def _week_end(year: int, week: int, system: PeriodName) -> int:
    return (int(Week(year, week, "cdc" if system == "epiweek" else "iso").enddate().toordinal()) - _EPOCH) * DAY


def in_periods(times: Times, period: PeriodName) -> Times:
    """The period that holds each time. Weeks and years stand as their last days."""
    if period == "exact" or times.kind == "integer":
        return times
    if period in ("month", "quarter"):
        return Times(period, convert(times, period))
    gap = times.ticks == NO_TIME
    days = np.where(gap, 0, times.ticks) // DAY * DAY
    if period == "year":
        days = from_months(to_months(days) // 12 * 12 + 12) - DAY
    elif period in WEEKS:
        days += ((2 if period == "epiweek" else 3) * DAY - days) % (7 * DAY)  # 1970 began on a Thursday
    return Times("date", np.where(gap, NO_TIME, days))


def numbered_periods(numbers: Ints, period: PeriodName) -> Times:
    """Numbers such as 202053, 202012, 20204 or 2020 as weeks, months, quarters or years. Raises `UnreadableTime`."""
    ticks = np.full(len(numbers), NO_TIME)
    for index in np.flatnonzero(numbers != NO_TIME).tolist():
        number = int(numbers[index])
        year, part = divmod(number, 100 if period == "quarter" and number > 99_999 else _DIGITS[period])
        try:
            month = {"year": 1, "quarter": 3 * part - 2}.get(period, part)
            start = (dt.date(year, 1 if period in WEEKS else month, 1).toordinal() - _EPOCH) * DAY
            ticks[index] = _week_end(year, part, period) if period in WEEKS else start
        except (ValueError, OverflowError):
            raise UnreadableTime(index, f'which is no {period}. Check it, and period = "{period}".') from None
    return in_periods(Times("date", ticks), period)


def guess_numbering(numbers: Ints, *, dated: bool, weekly: bool = False) -> PeriodName | None:
    """What distinct, ordered numbers are, if all of them are a year followed by a week, a month or a quarter.

    Within one year they also work as plain numbers, and stay so unless the study has dates too. `weekly` says that they
    are weeks.

    >>> guess_numbering(np.array([201452, 201453, 201501]), dated=False)
    'epiweek'
    """
    if not len(numbers):
        return None
    short = numbers.max() <= 99_999
    year, part = np.divmod(numbers, 10 if short else 100)
    if (
        year.min() < 1800
        or year.max() > 2200
        or part.min() < 1
        or (year.min() == year.max() and not dated and not weekly)
    ):
        return None
    if part.max() == 4 and len(numbers) > 4 and not weekly:
        return "quarter"
    if short or part.max() > 53:
        return None
    if part.max() <= 12 and not weekly:
        return "month"
    spans = {}
    for system in WEEKS:  # the years with a week 53 differ: take the system that has these weeks, with fewer holes
        with suppress(UnreadableTime):
            spans[system] = np.ptp(numbered_periods(numbers, system).ticks)
    return min(spans, key=spans.__getitem__, default=None)


def from_numbers(numbers: Ints, period: PeriodName | None = None, *, dated: bool) -> Times:
    """Whole numbers as times: dates such as 20100131, or numbered periods. If `dated`, years and Excel's days."""
    gap = numbers == NO_TIME
    known = numbers[~gap]
    if period == "exact":
        return Times("integer", numbers)
    if len(known) and (dated or period == "year") and known.min() >= 1800 and known.max() <= 2200:
        return numbered_periods(numbers, "year")
    if period in _DIGITS and len(known) and known.min() >= 1800 * _DIGITS[period] and known.max() <= 2200_53:
        return numbered_periods(numbers, period)
    if len(known) and known.min() >= 1800_01_01 and known.max() <= 2200_01_01:
        texts = ["" if n == NO_TIME else f"{n // 10_000}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers.tolist()]
        if (dates := _iso_times(texts)) is not None:
            return dates
    if dated and len(known) and known.min() >= 10_000 and known.max() <= 80_000:
        return Times("date", np.where(gap, NO_TIME, (np.where(gap, 0, numbers) - _EXCEL_EPOCH) * DAY))
    return Times("integer", numbers)


def within(
    ticks: ArrayLike, kind: TimeKind, start: object, end: object, names: tuple[str, str] = ("start", "end")
) -> Bools:
    """Which times lie from `start` to `end`, both included. Either may be None.

    A bound covers its whole period (a year, if it is four digits), and takes in the period that holds it.

    >>> within([1, 2, 3], "integer", "2", None).tolist()
    [False, True, True]
    """
    times = np.asarray(ticks, dtype=np.int64)
    inside = times != NO_TIME
    if start is not None:
        inside &= times >= _span(start, names[0], times, kind)[0]
    if end is not None:
        inside &= times <= _span(end, names[1], times, kind)[1]
    return np.asarray(inside)


def _span(value: object, name: str, ticks: ArrayLike, kind: TimeKind) -> tuple[int, int]:
    """The first and the last tick that a bound covers."""
    bound = parse_time(value, name)
    tick = int(bound.ticks[0])
    if bound.kind == "integer" and kind != "integer" and 1000 <= tick <= 9999:
        first, following = from_months((np.array([tick, tick + 1]) - 1970) * 12)
        return int(first), int(following) - 1
    if bound.kind == "integer" and kind != "integer":  # as the table may write it: 202012, 20201231
        epiweeks = (np.asarray(ticks) % (7 * DAY) == 2 * DAY).any()
        with suppress(UnreadableTime):
            period = kind if kind in ("month", "quarter") else "epiweek" if epiweeks else "isoweek"
            bound = from_numbers(bound.ticks, period, dated=False)
            tick = int(bound.ticks[0])
    if (bound.kind == "integer") != (kind == "integer"):
        example = next((f", such as {text}" for text in format_times(ticks, kind) if text), "")
        raise InputError(f'{name} is "{value}", but the times are {PLURALS[kind]}{example}. Write it in the same way.')
    return int(convert(bound, kind)[0]), int(period_end(tick, bound.kind))
