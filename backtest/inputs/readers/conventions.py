"""Settles how a study's tables write their times, from all of them together."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow as pa

from backtest.core.times import WEEKS, PeriodName, guess_numbering
from backtest.errors import InputError, warn
from backtest.inputs.labels import distinct_rows
from backtest.inputs.readers.table import Table, fold
from backtest.study.sources import Covariates

_WHOLE = re.compile(r"([+-]?\d{1,18})([.,]0*)?")
_WEEK = re.compile(r"[\d_ -]*(e?)w[\d_ /-]{0,7}", re.IGNORECASE)
_CLOCK = re.compile(r"\d:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?$", re.IGNORECASE)
_WEEKS_BY_LAST_DAY: dict[int, PeriodName] = {6: "epiweek", 7: "isoweek"}
_PARTS = ("quarter", "month", "week", "epiweek")
_YEAR_NAMES = ("year", "mmwr_year", "iso_year", "epiyear")
_NAMES = {"epiweek": "epiweeks, which end on Saturdays", "isoweek": "ISO weeks, which end on Sundays"}


def with_conventions(
    tables: Sequence[Table], origins: Sequence[str], bounds: Sequence[object], weeks: PeriodName | None = None
) -> list[Table]:
    """The tables, told what their whole numbers and weekly dates stand for.

    `origins` are the names that a column of origins may have, and `bounds` the times that the study itself names.
    `weeks` is what numbered periods are, if that is known already.
    """
    weekly = any(_period_column(table)[1] == "week" for table in tables)
    tables = list(map(with_year, tables))
    texts = {table: time_texts(table, origins) for table in tables}
    written = set[str]().union(*texts.values())
    dated = any(not _WHOLE.fullmatch(str(text)) for text in {*written, *bounds} - {None})
    period = _stated_period(tables, written)
    numbered = _whole_numbers(texts)
    numbers = np.array(sorted(numbered), dtype=np.int64)
    if dated:  # the others are years, or dates such as 20100131
        numbers = numbers[(numbers > 2200) & (numbers < 1800_01_01)]
    guess = guess_numbering(numbers, dated=bool(dated or period), weekly=weekly)
    if guess and weeks and period is None:
        period = weeks
    elif guess and not (guess == period or (period in WEEKS and guess != "quarter")):
        period = guess
        warn(
            f"{numbered[numbers[0]]}: times such as {numbers[0]} are read as {_NAMES.get(guess, guess + 's')}. "
            'To change that, set period to "epiweek", "isoweek", "month" or "quarter", or to "exact" for plain numbers.'
        )
    _refuse_mixed_clocks(texts)
    return [replace(table, dated=bool(dated or period), period=period) for table in tables]


def _stated_period(tables: Sequence[Table], written: set[str]) -> PeriodName | None:
    """The period that the study names, or else the one kind of week that the times are labelled with."""
    stated = [table.section.period for table in tables if table.section.period not in (None, "exact")]
    systems = set(filter(None, map(_week_system, written)))
    return stated[0] if stated else systems.pop() if len(systems) == 1 else None


def _whole_numbers(texts: dict[Table, list[str]]) -> dict[int, str]:
    """The times that are whole numbers of no stated meaning, each with the name of a table that has it."""
    return {
        int(match[1]): table.name
        for table, own in texts.items()
        if table.section.first_period is None and not table.section.period
        for match in filter(None, map(_WHOLE.fullmatch, own))
    }


def _week_system(text: str) -> PeriodName | None:
    """The weeks that a label such as 2020-W05 belongs to, or a span such as 2020-01-27/2020-02-02."""
    match = _WEEK.fullmatch(text)
    if match:
        return "epiweek" if match[1] else "isoweek"
    if len(text) == 21 and text[10] == "/":
        with suppress(ValueError):
            return _WEEKS_BY_LAST_DAY.get(date.fromisoformat(text[11:]).isoweekday())
    return None


def time_texts(table: Table, origins: Sequence[str]) -> list[str]:
    """A table's distinct times and origins, as it writes them."""
    columns = (table.find_time(), table.role(*origins))
    return [text for column in columns if column for text in table.distinct(column)]


def _period_column(table: Table) -> tuple[str, str | None]:
    """The column that numbers the quarters, months or weeks of each year, and which of those it numbers."""
    named = [role for role in _PARTS if role in table.section.columns]
    column = table.role(named[0]) if named else table.find_time()
    unit = named[0] if named else fold(column or "")
    if not column or unit not in _PARTS or not table.role(*_YEAR_NAMES):
        return "", None
    if not all(re.fullmatch(r"[QqWw]?\d\d?", text) for text in table.distinct(column)):
        return "", None
    return column, "week" if unit.endswith("week") else unit


def with_year(table: Table) -> Table:
    """A column that numbers the quarters, months or weeks of each year is joined with the column of years."""
    column, unit = _period_column(table)
    if unit is None:
        return table
    year = str(table.role(*_YEAR_NAMES))
    group, pairs = distinct_rows([table.labels(year, required=True), table.labels(column, required=True)], len(table))
    mark = {"quarter": "Q", "month": "-"}.get(unit, "")
    texts = pa.array([f"{years}{mark}{part.lstrip('QqWw').zfill(2)}" for years, part in pairs]).take(group)
    if not isinstance(table.section, Covariates) and year not in table.section.columns.get("target", ()):
        table = table.without([year])
    table = table.with_columns({column: texts}).without_roles("year", *_PARTS)
    return table.with_keys(columns=table.section.columns | {"time": column})


def _refuse_mixed_clocks(texts: dict[Table, list[str]]) -> None:
    """Clock times without an offset count as UTC, which is seldom meant beside times that have one."""
    examples: dict[bool, str] = {}
    for table, own in texts.items():
        clocks = list(filter(None, map(_CLOCK.search, own)))
        if not all(re.search(r"[T ]0?0:00", clock.string) for clock in clocks):  # midnights alone are dates
            for clock in clocks:
                if clock[1] or not table.section.timezone:
                    examples.setdefault(bool(clock[1]), f'{table.name} has "{clock.string}"')
    if len(examples) == 2:
        raise InputError(
            f"Some times have an offset from UTC and others have none: {examples[True]}, but {examples[False]}. Give "
            'the table without offsets its zone, such as timezone = "Europe/Berlin" or timezone = "UTC".'
        )
