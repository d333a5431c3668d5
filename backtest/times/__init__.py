"""Times of every kind as whole numbers (ticks): their spellings, their periods and their order."""

from backtest.times.bounds import within
from backtest.times.calendars import Calendar, periods_between
from backtest.times.periods import Period, coarsest, infer_period, step
from backtest.times.spellings import DateOrder, UnreadableTime, parse_texts, parse_time
from backtest.times.ticks import NO_TIME, TimeKind, Times, convert, period_end, spell, to_ticks, to_values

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
    "infer_period",
    "parse_texts",
    "parse_time",
    "period_end",
    "periods_between",
    "spell",
    "step",
    "to_ticks",
    "to_values",
    "within",
]
