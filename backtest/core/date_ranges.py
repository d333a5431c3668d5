"""Matches times against periods as a study writes them: "2020", "2008Q1/2009Q2" or "2021-03/"."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools
from backtest.core.times import TimeKind, parse_time, period_end, within
from backtest.errors import InputError

_MONTH = re.compile(r"\d{4}/\d\d?|\d\d?/\d{4}")  # among dates, a slash also parts a month from its year


def in_ranges(ticks: ArrayLike, kind: TimeKind, ranges: Iterable[str | int], name: str = "the period") -> Bools:
    """Which times lie in any of some periods. `name` begins the message if one does not suit the times.

    >>> in_ranges([1, 2, 3, 4, 5], "integer", [1, "3/4"]).tolist()
    [True, False, True, True, False]
    """
    inside = np.zeros(np.shape(ticks), dtype=bool)
    for each in ranges:
        start, end = bounds(each, name, dated=kind != "integer")
        inside |= within(ticks, kind, start, end, (name, name))
    return inside


def bounds(period: str | int, name: str, *, dated: bool = True) -> tuple[str | None, str | None]:
    """The first and the last time of a period, both included. An end that is left blank is open."""
    text = str(period).strip()
    single = text.count("/") != 1 or (dated and _MONTH.fullmatch(text))
    start, end = (text, text) if single else (part.strip() for part in text.split("/"))
    given = [parse_time(part, name) for part in (start, end) if part or not (start or end)]
    first = given[0]
    last = given[-1]
    if (first.kind == "integer") == (last.kind == "integer") and first.ticks[0] > period_end(last.ticks, last.kind)[0]:
        raise InputError(f'{name} is "{text}", which ends before it starts. Write the earlier time first.')
    return start or None, end or None
