"""Regimes, text covariates and calendar variables."""

import numpy as np
import pandas as pd
import pytest

from backtest import Study, inputs
from backtest.core.date_ranges import in_ranges
from backtest.core.times import from_months
from backtest.errors import BacktestWarning, InputError
from backtest.inputs.formulas import parse

DAYS = pd.date_range("2020-12-28", periods=12)  # from a Monday
SKY = ["Sun", "rain", "snow", "sun", "rain", "", "sun", "rain", "snow", "sun", "rain", "sun"]


def batch(variables=None, covariates=None, **evaluation):
    scores = -np.random.default_rng(0).uniform(1, 2, (2, 12))
    forecasts = pd.DataFrame({"time": [*DAYS, *DAYS], "expert": np.repeat(["a", "b"], 12), "log_score": scores.ravel()})
    columns = {"time": DAYS, "heat": np.arange(12) + 20.5, "sky": SKY, "holiday": [0, 0, 0, 0, 1, 0] * 2}
    study = Study(
        forecasts=forecasts.assign(horizon=1),
        covariates=pd.DataFrame(columns | (covariates or {})),
        spaces={"s": {"variables": variables}} if variables else {},
        evaluation=evaluation,
    )
    return inputs.align(study, inputs.read(study))


def condition(found, name):
    labels = (*found.conditions[name], None)
    return [labels[code] for code in found.rows.conditions[:, list(found.conditions).index(name)]]


@pytest.mark.parametrize(
    ("periods", "inside"),
    [(["2008Q2/2008Q3"], [1, 2]), ([2009], [4, 5]), (["2008-12/"], [3, 4, 5]), (["/2008Q1", "2009/05"], [0, 5])],
)
def test_a_period_covers_both_its_ends(periods, inside):
    quarters = from_months(np.arange(456, 474, 3))
    assert np.flatnonzero(in_ranges(quarters, "quarter", periods)).tolist() == inside


@pytest.mark.parametrize(
    ("regime", "days"),
    [
        (["2020-12-30/2021-01-01"], [2, 3, 4]),
        ("2020", [0, 1, 2, 3]),
        ("heat > 29", [9, 10, 11]),
        ("22 < heat <= 24.5 & !holiday", [2, 3]),
        ("holiday", [4, 10]),
        ("weekday >= 6 or month == 'december'", [0, 1, 2, 3, 5, 6]),
        ('lag(weekday) == "Sunday"', [0, 7]),
    ],
)
def test_a_regime_holds_at_the_forecasts_own_time(regime, days):
    found = condition(batch(regimes={"r": regime}), "r")
    assert found == ["true" if day in days else "false" for day in range(12)]


def test_text_and_a_few_whole_numbers_are_categories_and_a_gap_is_unknown():
    found = batch(regimes={"wet": 'sky != "sun"'})
    assert list(found.conditions) == ["wet", "holiday", "sky"]
    assert condition(found, "sky") == [text.lower() or None for text in SKY]
    assert condition(found, "wet")[:6] == ["false", "true", "true", "false", "true", None]


def test_a_regime_never_reaches_a_pool():
    plain, split = batch(["heat"]), batch(["heat"], regimes={"hot": "heat > 25"}, exclude=["2020"])
    assert split.variables == plain.variables
    np.testing.assert_array_equal(split.z, plain.z)
    np.testing.assert_array_equal(split.rows.n_history, plain.rows.n_history)


def test_in_a_space_text_is_one_column_for_each_category_as_known_at_the_origin():
    found = batch(["sky"])
    assert found.spaces[0].variables == ('sky == "rain"', 'sky == "snow"', 'sky == "sun"')
    z = found.vectors(found.spaces[0])
    assert np.isnan(z[0]).all()
    assert z[1:7].argmax(axis=1).tolist() == [2, 0, 1, 2, 0, 0]


def test_the_time_of_year_is_a_cycle_and_the_weekday_a_category():
    found = batch(["time_of_year"])
    steps = np.linalg.norm(np.diff(found.z, axis=0), axis=1)
    np.testing.assert_allclose(steps, 2 * np.pi / 365.5, rtol=0.002)  # New Year's Day is a step like any other
    found = batch(["weekday"])
    assert found.vectors(found.spaces[0]).argmax(axis=1).tolist() == [day % 7 for day in range(12)]


def test_a_covariate_comes_before_the_calendar_variable_of_its_name():
    assert batch(["month"], {"month": np.arange(12.0)}).variables == ("month",)
    assert parse("log(or) + not").names == ("or", "not")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regimes": {"r": "heat"}}, r'regimes.r: "heat" takes values such as 20.5.*"heat > 0"'),
        ({"regimes": {"r": "heet > 3"}}, 'Did you mean "heat"'),
        ({"regimes": {"r": "sky == 'snoww'"}}, 'is never "snoww". Did you mean "snow"'),
        ({"regimes": {"r": "sky > 1"}}, "holds text"),
        ({"regimes": {"r": "sky < 'sun'"}}, "compares text"),
        ({"regimes": {"r": "heat == 'hot'"}}, "holds no text"),
        ({"regimes": {"r": ["2021/2020"]}}, "ends before it starts"),
        ({"regimes": {"all": ["2021"]}}, "needs another name"),
        ({"exclude": ["3/7"]}, "evaluation.exclude.*times are dates"),
        ({"variables": ["heat"], "covariates": {"heat": ["oops", *"12345678901"]}}, "oops.*not a number"),
    ],
)
def test_a_bad_condition_is_refused_with_its_place(settings, message):
    with pytest.raises(InputError, match=message):
        batch(**settings)


def test_a_regime_that_never_holds_is_pointed_out():
    with pytest.warns(BacktestWarning, match="false for every forecast"):
        batch(regimes={"r": ["1999"]})
