"""Spellings, periods and bounds of times."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.core import times
from backtest.core.times import NO_TIME, Times, format_times, parse_texts
from backtest.errors import InputError, UnreadableText


def respelled(*texts, **options):
    parsed = parse_texts(texts, **options)
    return format_times(parsed.ticks, parsed.kind)


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        ("2010Q3", ["2010Q3", "2010 Q3", "2010:Q3", "Q3 2010", "2010-q3", "3Q2010", " Q3/2010 "]),
        ("2010-09", ["2010-09", "2010/9", "2010M09", "2010m9", "Sep 2010", "sept. 2010", "09/2010", "2010 September"]),
        ("2010-01-31", ["2010-01-31", "2010/1/31", "31.01.2010", "1/31/10", "31-Jan-2010", "31jan2010"]),
        ("2010-01-31", ["January 31, 2010", "2010-01-31 00:00:00.000", "2010-01-31T00:00:00+01:00"]),
        ("2010-01-31T13:05:00", ["2010-01-31 13:05", "1/31/2010 1:05 PM", "2010-01-31T14:05:00+01:00"]),
        ("17", ["17", "17.0", "+17"]),
    ],
)
def test_every_spelling_gives_the_same_time(expected, spellings):
    assert [respelled(text)[0] for text in spellings] == [expected] * len(spellings)


@given(st.sampled_from(["quarter", "month", "date", "datetime"]), st.lists(st.integers(-(10**10), 10**10), min_size=1))
def test_what_is_spelled_is_read_back(kind, seconds):
    ticks = times.convert(Times("datetime", np.array([*seconds, NO_TIME])), kind)
    assert parse_texts(format_times(ticks, kind)).ticks.tolist() == ticks.tolist()
    assert times.to_ticks(times.to_values(ticks, kind)).tolist() == ticks.tolist()
    assert (times.period_end(ticks, kind)[:-1] >= seconds).all()


def test_ambiguous_days_and_months_need_the_key_or_a_day_above_twelve():
    with pytest.raises(UnreadableText, match="date_order"):
        parse_texts(["01/02/2010", "01/03/2010"])
    assert respelled("01/02/2010", date_order="dmy") == ["2010-02-01"]
    assert respelled("01/02/2010", "01/13/2010") == ["2010-01-02", "2010-01-13"]


@pytest.mark.parametrize("bad", ["2010-02-30", "2010Q5", "soon", "2010Q1", "17", "2010-01-01 10:00:00.5"])
def test_the_text_that_cannot_be_read_is_pointed_out(bad):
    with pytest.raises(UnreadableText) as caught:
        parse_texts(["2010-01-01", "2010-01-02", bad])
    assert caught.value.index == 2


@pytest.mark.parametrize("frequency", ["D", "B", "W-SAT", "MS", "ME", "QS", "QE", "YS", "h", "15min"])
def test_steps_follow_the_calendar(frequency):
    ticks = times.to_ticks(pd.date_range("2011-12-01", periods=40, freq=frequency))
    period = times.infer_period(Times("datetime", np.delete(ticks, [3, 4, 20])))
    assert times.step(ticks[7], period, np.arange(-7, 33)).tolist() == ticks.tolist()


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1959-03-01", "1959-06-01"], ["1959Q1", "1959Q2"]),
        (["2010-01-31", "2010-02-28"], ["2010-01", "2010-02"]),
        (["2010-01-02", "2010-01-09"], ["2010-01-02", "2010-01-09"]),
    ],
)
def test_quarterly_and_monthly_dates_are_seen_as_such(texts, expected):
    seen = times.coarsest(parse_texts(texts))
    assert format_times(seen.ticks, seen.kind) == expected


@pytest.mark.parametrize(
    ("start", "end"), [("2010Q1", "2010Q4"), (2010, 2010), (dt.date(2010, 1, 15), pd.Period("2010-12", "M"))]
)
def test_bounds_cover_their_whole_period(start, end):
    months = parse_texts(["2009-12", "2010-01", "2010-12", "2011-01", ""])
    assert times.within(months.ticks, "month", start, end).tolist() == [False, True, True, False, False]


def test_a_bound_of_another_sort_is_refused():
    with pytest.raises(InputError, match='--from is "2010Q1", but the times are whole numbers'):
        times.within([1, 2], "integer", "2010Q1", None, ("--from", "--to"))
