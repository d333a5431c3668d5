"""Times of every kind as whole numbers (ticks): their spellings, their periods and their order."""

from backtest.core.times.bounds import within
from backtest.core.times.calendars import Calendar, periods_between
from backtest.core.times.parsing import DateOrder, UnreadableTime, parse_texts, parse_time
from backtest.core.times.periods import Period, coarsest, infer_period, step
from backtest.core.times.ticks import NO_TIME, TimeKind, Times, convert, format_times, period_end, to_ticks, to_values

__all__ = [
    "NO_TIME",
    "Calendar",
    "DateOrder",
    "Period",
    "TimeKind",
    "Times",
    "UnreadableTime",
    "coarsest",
    "convert",
    "format_times",
    "infer_period",
    "parse_texts",
    "parse_time",
    "period_end",
    "periods_between",
    "step",
    "to_ticks",
    "to_values",
    "within",
]
