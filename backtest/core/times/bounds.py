"""Selects times between a user's bounds."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools
from backtest.core.times.parsing import UnreadableTime, from_numbers, parse_time
from backtest.core.times.ticks import DAY, NO_TIME, PLURALS, TimeKind, convert, format_times, from_months, period_end
from backtest.errors import InputError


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
