"""Times of every kind as whole numbers (ticks): their spellings, their periods and their order."""

from backtest.core.times.bounds import within
from backtest.core.times.calendars import Calendar, periods_between
from backtest.core.times.parsing import (
    WEEKS,
    DateOrder,
    PeriodName,
    UnreadableTime,
    from_numbers,
    guess_numbering,
    in_periods,
    parse_texts,
    parse_time,
)
from backtest.core.times.periods import Period, coarsest, infer_period, same_phase, step
from backtest.core.times.ticks import (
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
    to_values,
)

__all__ = [
    "DAY",
    "NO_TIME",
    "PLURALS",
    "WEEKS",
    "Calendar",
    "DateOrder",
    "Period",
    "PeriodName",
    "TimeKind",
    "Times",
    "UnreadableTime",
    "coarsest",
    "convert",
    "format_times",
    "from_instants",
    "from_months",
    "from_numbers",
    "guess_numbering",
    "in_periods",
    "infer_period",
    "parse_texts",
    "parse_time",
    "period_end",
    "periods_between",
    "same_phase",
    "step",
    "to_months",
    "to_ticks",
    "to_values",
    "within",
]
