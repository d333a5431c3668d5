"""Reads times in the ways that people write them, and selects those between a user's bounds."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from epiweeks import Week
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Ints
from backtest.core.times.calendars import (
    DAY,
    NO_TIME,
    PLURALS,
    WEEKS,
    PeriodName,
    TimeKind,
    Times,
    convert,
    format_times,
    from_instants,
    from_months,
    period_end,
    to_ticks,
    to_values,
)
from backtest.errors import InputError, UnreadableText

# For periods that are numbered like 202053: the factor of the year in the number, and the same period as a text.
_NUMBERED = {
    "year": (1, "{}-12-31"),
    "quarter": (10, "{}Q{}"),
    "month": (100, "{}-{}"),
    "isoweek": (100, "{}W{}"),
    "epiweek": (100, "{}EW{}"),
}
_DESCRIPTIONS: dict[str, Any] = PLURALS | {"dmy": "dates with the day first", "mdy": "dates with the month first"}
_REMEDY = "Write times as 2010Q1, 2010-01, 2010-W05, 2010-01-31 or 2010-01-31 12:00, or count them from 1."
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3], name[:4])
}
_CENTURY_PIVOT = 50  # a two-digit year below this is in the 2000s
_EXCEL_EPOCH = 25_569  # Excel's number for 1970-01-01
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", re.ASCII)
_YEAR = r"(?P<year>(?!0000)\d{4})"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SHORT_YEAR = r"(?P<year>(?!0000)\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>[0-5]\d)(?:[.,](?:0+|(?P<nines>9{3,})|(?P<fraction>\d+)))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_FORMS: tuple[tuple[TimeKind, str], ...] = (
    ("integer", r"(?P<whole>[+-]?\d{1,18})(?:[.,]0*)?"),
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
_Style = TypeVar("_Style", bound=str)


def parse_time(value: object, where: str) -> Times:
    """One time from a text, a whole number, a date or a pandas Period. `where` begins the error's message.

    >>> parse_time("Q1 1970", "start").kind
    'quarter'
    """
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    try:
        times = parse_texts([str(value)], ask="Write it as year-month-day.")
    except UnreadableText as error:
        raise InputError(f'{where} is "{value}", {error.reason}') from None
    if times.ticks[0] == NO_TIME:
        raise InputError(f"{where} is empty. {_REMEDY}")
    return times


def parse_texts(
    texts: Sequence[str],
    date_order: str | None = None,
    ask: str = 'Set date_order = "dmy" (day first) or "mdy" (month first).',
    *,
    zone: str | None = None,
    local: bool = False,
    clocks: bool = False,
) -> Times:
    """Read a column's texts, which must be of one kind; "" is a gap. Raises `UnreadableText`.

    Times with a UTC offset become UTC, unless all of them are midnights, which are then dates, or `local` asks
    for the clock as written. `zone` is the time zone of those without an offset. A week stands as its last day.
    With `clocks`, midnights are clock times too. `ask` is the remedy where day and month cannot be told apart.
    """
    written, offsets = _as_written(texts, date_order, ask)
    if written.kind != "date":
        return written
    times = from_instants(written.ticks)
    if (times.kind == "date" and not clocks) or local:
        return times
    has_offset = offsets != NO_TIME
    ticks = np.where(has_offset, NO_TIME, times.ticks)
    if zone:
        ticks = _in_utc(ticks, zone)
    return Times("datetime", np.where(has_offset, times.ticks - offsets, ticks))


def _as_written(texts: Sequence[str], date_order: str | None, ask: str) -> tuple[Times, Ints]:
    """The times on the clock of whoever wrote them, and the offsets from UTC that they state."""
    offsets = np.full(len(texts), NO_TIME)
    if all(map(_ISO.fullmatch, filter(None, texts))):  # the usual case, and several times as fast
        with suppress(ValueError):
            return Times("date", to_ticks(np.array(texts, dtype="datetime64[s]"))), offsets
    kinds, found = zip(*(_match(index, text) for index, text in enumerate(texts)), strict=True)
    kind: TimeKind = _shared_by_all(kinds, texts) or "date"
    if kind == "integer":
        return Times(kind, np.array([int(fields.get("whole", NO_TIME)) for fields in found])), offsets
    order = date_order or _settled_order(texts, ask)
    return Times(kind, _ticks(found, order, stated=date_order is not None)), np.array(list(map(_offset, found)))


def _ticks(found: Sequence[_Fields], order: str | None, *, stated: bool) -> Ints:
    """The ticks of times that are given in parts. `stated` says that the order of day and month is the study's."""
    import pandas as pd

    respelled = [_respelled(fields, order) if fields else "" for fields in found]
    ticks = to_ticks(pd.to_datetime(respelled, format="%Y-%m-%d %H:%M:%S", errors="coerce"))
    for index, fields in enumerate(found):
        if fields and ticks[index] == NO_TIME:
            hint = f'Check it, and date_order = "{order}".' if stated and "first" in fields else _REMEDY
            raise UnreadableText(index, f"which is not in the calendar. {hint}")
        if "fraction" in fields:
            raise UnreadableText(index, "which has a fraction of a second. Round the times to whole seconds.")
        if "nines" in fields and ticks[index] % DAY == DAY - 1:  # the last instant of a period, as pandas writes it
            ticks[index] -= DAY - 1
    return ticks


def _offset(fields: _Fields) -> int:
    """The seconds by which a time says that it is ahead of UTC, or `NO_TIME` if it does not say."""
    if "sign" not in fields:
        return 0 if "utc" in fields else NO_TIME
    seconds = int(fields["zone_hour"]) * 3600 + int(fields.get("zone_minute", 0)) * 60
    return -seconds if fields["sign"] == "-" else seconds


def _in_utc(ticks: Ints, zone: str) -> Ints:
    """The instants at which a zone's clocks show these times."""
    import pandas as pd

    clock = pd.DatetimeIndex(to_values(ticks, "datetime"))
    instants = clock.tz_localize(ZoneInfo(zone), ambiguous="NaT", nonexistent="NaT")
    unclear = instants.isna() & clock.notna()
    if unclear.any():
        reason = f"which the clocks of {zone} skip or show twice. Write the times with their offsets."
        raise UnreadableText(int(unclear.argmax()), reason)
    return to_ticks(instants.tz_convert(None))


def _match(index: int, text: str) -> tuple[TimeKind | None, _Fields]:
    """The kind of a time and its parts. A gap has neither."""
    text = " ".join(text.lower().split())
    if not text:
        return None, {}
    for kind, pattern in _FORMS:
        match = re.fullmatch(pattern, text, re.ASCII)
        if match:
            return kind, {key: value for key, value in match.groupdict().items() if value}
    raise UnreadableText(index, f"which is not a time. {_REMEDY}")


def _shared_by_all(styles: Sequence[_Style | None], texts: Sequence[str]) -> _Style | None:
    """The kind, or the order of day and month, of all the texts that show one. Of two, the rarer is refused."""
    ranked = [style for style, _ in Counter(filter(None, styles)).most_common()]
    if len(ranked) > 1:
        usual = f'{_DESCRIPTIONS[ranked[0]]}, such as "{texts[styles.index(ranked[0])]}"'
        raise UnreadableText(styles.index(ranked[1]), f"but other times are {usual}. Write all the times in one way.")
    return ranked[0] if ranked else None


def _order(text: str) -> str | None:
    """The order, "dmy" or "mdy", if a number above 12 shows it, and "either" if two dates could be meant."""
    match = re.match(r"\s*(\d\d?)[./-](\d\d?)[./-]\d\d", text)
    if match is None:
        return None
    first, then = map(int, match.groups())
    if first == then or min(first, then) > 12:
        return None
    if first > 12:
        return "dmy"
    return "mdy" if then > 12 else "either"


def date_orders(texts: Sequence[str]) -> set[str]:
    """The orders of day and month that some of these texts can only have."""
    return {"dmy", "mdy"}.intersection(map(_order, texts))


def _settled_order(texts: Sequence[str], ask: str) -> str | None:
    """A number above 12 settles which is the day. Nothing else does: a wrong guess would reorder the past."""
    orders = list(map(_order, texts))
    settled = _shared_by_all([None if order == "either" else order for order in orders], texts)
    if settled is None and "either" in orders:
        raise UnreadableText(orders.index("either"), f"in which day and month are ambiguous. {ask}")
    return settled


def _respelled(fields: _Fields, order: str | None) -> str:
    """A time's parts as year-month-day hour:minute:second, which need not be in the calendar."""
    year = int(fields["year"])
    if "week" in fields:
        try:
            week = Week(year, int(fields["week"]), "cdc" if "epi" in fields else "iso")
        except ValueError:
            return ""
        return f"{list(week.iterdates())[int(fields.get('weekday', 7)) - 1]} 0:0:0"
    if len(fields["year"]) == 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    day = fields.get("day", 1)
    if "first" in fields:
        day = fields["first" if order == "dmy" else "then"]
        month = int(fields["then" if order == "dmy" else "first"])
    elif "quarter" in fields:
        month = 3 * int(fields["quarter"]) - 2
    else:
        month = _MONTHS.get(fields["name"], 0) if "name" in fields else int(fields["month"])
    hour = int(fields.get("hour", 0))
    if "half" in fields and hour <= 12:
        hour = hour % 12 + (12 if fields["half"] == "pm" else 0)
    return f"{year:04}-{month}-{day} {hour}:{fields.get('minute', 0)}:{fields.get('second', 0)}"


def _numbered_periods(numbers: Ints, period: PeriodName) -> Times:
    """Numbers such as 202053, 202012, 20204 or 2020 as weeks, months, quarters or years."""
    factor, spelling = _NUMBERED[period]
    years, parts = np.divmod(numbers, np.where((numbers > 99_999) & (period == "quarter"), 100, factor))
    try:
        return parse_texts(np.where(numbers == NO_TIME, "", list(map(spelling.format, years, parts))).tolist())
    except UnreadableText as error:
        raise UnreadableText(error.index, f'which is no {period}. Check it, and period = "{period}".') from None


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
    spans_years = year[0] < year[-1]
    if year.min() < 1800 or year.max() > 2200 or part.min() < 1 or not (spans_years or dated or weekly):
        return None
    if part.max() == 4 and len(numbers) > 4 and not weekly:
        return "quarter"
    if short or part.max() > 53:
        return None
    if part.max() <= 12 and not weekly:
        return "month"
    spans = {}
    for system in WEEKS:  # the years with a week 53 differ: take the system that has these weeks, with fewer holes
        with suppress(UnreadableText):
            spans[system] = np.ptp(_numbered_periods(numbers, system).ticks)
    return min(spans, key=spans.__getitem__, default=None)


def from_numbers(numbers: Ints, period: PeriodName | None = None, *, dated: bool) -> Times:
    """Whole numbers as times: dates such as 20100131, or numbered periods. If `dated`, years and Excel's days."""
    gap = numbers == NO_TIME
    if period == "exact" or gap.all():
        return Times("integer", numbers)
    least = numbers[~gap].min()
    most = numbers.max()
    if dated and least >= 1800 and most <= 2200:
        return _numbered_periods(numbers, "year")
    if period in _NUMBERED and least >= 1800 * _NUMBERED[period][0] and most <= 2200_53:
        return _numbered_periods(numbers, period)
    if least >= 1800_01_01 and most <= 2200_01_01:
        texts = ["" if n == NO_TIME else f"{n // 10_000}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers.tolist()]
        with suppress(UnreadableText):
            return parse_texts(texts)
    if dated and least >= 10_000 and most <= 80_000:
        return Times("date", np.where(gap, NO_TIME, (numbers - _EXCEL_EPOCH) * DAY))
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


def _span(value: object, name: str, ticks: Ints, kind: TimeKind) -> tuple[int, int]:
    """The first and the last tick that a bound covers."""
    bound = parse_time(value, name)
    if bound.kind == "integer" and kind != "integer":
        number = bound.ticks[0]
        if 1000 <= number <= 9999:
            first, following = from_months((np.array([number, number + 1]) - 1970) * 12)
            return int(first), int(following) - 1
        has_saturdays = (ticks % (7 * DAY) == 2 * DAY).any()  # 1970 began on a Thursday
        weeks: PeriodName = "epiweek" if has_saturdays else "isoweek"
        with suppress(UnreadableText):  # as the table may write it: 202012, 20201231
            bound = from_numbers(bound.ticks, kind if kind in ("month", "quarter") else weeks, dated=False)
    if (bound.kind == "integer") != (kind == "integer"):
        example = next((f", such as {text}" for text in format_times(ticks, kind) if text), "")
        raise InputError(f'{name} is "{value}", but the times are {PLURALS[kind]}{example}. Write it in the same way.')
    return int(convert(bound, kind)[0]), int(period_end(bound.ticks, bound.kind)[0])
