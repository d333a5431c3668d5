"""Settles how a study's tables write their times, from all of them together."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.times import WEEKS, PeriodName, guess_numbering
from backtest.errors import InputError, warn
from backtest.inputs.readers.table import Table, fold

_WHOLE = re.compile(r"([+-]?\d{1,18})([.,]0*)?")
_WEEK = re.compile(r"[\d_ -]*(e?)w[\d_ /-]{0,7}", re.IGNORECASE)
_CLOCK = re.compile(r"\d:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?$", re.IGNORECASE)
_NAMES = {"epiweek": "epiweeks, which end on Saturdays", "isoweek": "ISO weeks, which end on Sundays"}


def with_conventions(
    tables: Sequence[Table], origins: Sequence[str], bounds: Sequence[object], weeks: PeriodName | None = None
) -> list[Table]:
    """The tables, told what their whole numbers and weekly dates stand for.

    `origins` are the names that a column of origins may have, and `bounds` the times that the study itself names.
    `weeks` is what numbered periods are, if that is known already.
    """
    tables = [_with_year(table) for table in tables]
    texts = [(table, _time_texts(table, origins)) for table in tables]
    written = {text for _, own in texts for text in own}
    dated = any(not _WHOLE.fullmatch(str(text)) for text in (*written, *bounds) if text is not None)
    period: PeriodName | None = next(
        (table.section.period for table in tables if table.section.period not in (None, "exact")), None
    )
    systems = set(filter(None, map(_week_system, written)))
    if period is None and len(systems) == 1:
        period = systems.pop()
    open_to_guess = [(t, own) for t, own in texts if t.section.first_period is None and t.section.period is None]
    numbers = np.unique([int(m[1]) for _, own in open_to_guess for text in own if (m := _WHOLE.fullmatch(text))])
    numbers = numbers[(numbers > 2200) & (numbers < 1800_01_01)] if dated else numbers
    guess: PeriodName | None = guess_numbering(numbers, dated=dated or period is not None)
    if guess and weeks and period is None:
        period = weeks
    elif guess and not (guess == period or (period in WEEKS and guess != "quarter")):
        name = next(table.name for table, own in open_to_guess if any(map(_WHOLE.fullmatch, own)))
        period = guess
        warn(
            f"{name}: times such as {numbers[0]} are read as {_NAMES.get(guess, guess + 's')}. To confirm or change "
            'that, set period to "epiweek", "isoweek", "month" or "quarter", or to "exact" for plain numbers.'
        )
    _refuse_mixed_clocks(texts)
    return [replace(table, dated=dated or period is not None, period=period) for table in tables]


def _week_system(text: str) -> PeriodName | None:
    """The weeks that a label such as 2020-W05 belongs to, or a span such as 2020-01-27/2020-02-02."""
    if match := _WEEK.fullmatch(text):
        return "epiweek" if match[1] else "isoweek"
    if len(text) == 21 and text[10] == "/":
        with suppress(ValueError):
            return dict(zip((5, 6), WEEKS, strict=True)).get(date.fromisoformat(text[11:]).weekday())
    return None


def _time_texts(table: Table, origins: Sequence[str]) -> list[str]:
    columns = (table.find_time(), table.role(*origins))
    return [text for column in columns if column for text in table.distinct(column)]


def _with_year(table: Table) -> Table:
    """A column that numbers the quarters, months or weeks of each year is joined with the column of years."""
    part, year = table.find_time(), table.find("year", "mmwr_year", "iso_year")
    if not part or not year or (unit := fold(part)) not in ("quarter", "month", "week", "epiweek"):
        return table
    parts, years = table.distinct(part), table.distinct(year)
    if len(years) < 2 or not all(re.fullmatch(r"[Qq]?\d\d?", text) for text in parts):
        return table
    if not all(re.fullmatch(r"[12]\d{3}", text) for text in years):
        return table
    numbers, mark = table.labels(part), {"quarter": "Q", "month": "-"}.get(unit, "")
    texts = pa.array([name.lstrip("Qq").zfill(2) for name in numbers.names]).take(numbers.codes)
    named = table.labels(year)
    joined = pc.binary_join_element_wise(pa.array(named.names).take(named.codes), texts, mark)
    return replace(table, columns={**table.columns, part: pa.chunked_array([joined])})


def _refuse_mixed_clocks(texts: Sequence[tuple[Table, list[str]]]) -> None:
    """Clock times without an offset count as UTC, which is seldom meant beside times that have one."""
    examples: dict[bool, str] = {}
    for table, own in texts:
        clocks = [(text, match) for text in own if (match := _CLOCK.search(text))]
        if not all(re.search(r"[T ]0?0:00", text) for text, _ in clocks):  # midnights alone are dates
            for text, match in clocks:
                if match[1] or not table.section.timezone:
                    examples.setdefault(bool(match[1]), f'{table.name} has "{text}"')
    if len(examples) == 2:
        raise InputError(
            f"Some times have an offset from UTC and others have none: {examples[True]}, but {examples[False]}. Give "
            'the table without offsets its zone, such as timezone = "Europe/Berlin" or timezone = "UTC".'
        )
