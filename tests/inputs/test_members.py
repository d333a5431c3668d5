"""Only forecasts are pooled, and nothing is scored on a guess."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import InputError, Study
from tests.inputs.studies import aligned, said
from tests.inputs.tables import dates, normals, read

RANDOM = np.random.default_rng(0)
DAYS = dates("2024-01-01", 30, "D")
Y = RANDOM.poisson(40, 30).astype(float)
CV = pd.DataFrame({"unique_id": "s", "ds": DAYS, "cutoff": DAYS - pd.Timedelta(days=1), "y": Y})
CV = CV.assign(NHITS=Y + RANDOM.normal(size=30), Average=40.0)
EXTRA = {
    "promo": RANDOM.integers(0, 2, 30),
    "holiday": RANDOM.random(30) < 0.3,
    "n": np.arange(30) + 25,
    "month": 1,
    "sales": Y,
    "NHITS_ql0.9": Y + 3,
    "TFT_q0.9_d1.0": Y + 3,
    "TFT-hi-90": Y + 3,
    "NHITS-median": Y + 0.1,
    "NHITS-log_mu": np.log(Y),
    "NHITS-total_count": Y - 5,
    "NHITS-lambda-1": Y - 5,
    "NHITS-spline_knot_1": Y - 5,
}


@pytest.mark.parametrize("column", EXTRA)
@pytest.mark.parametrize("wide", [False, True])
def test_a_column_that_is_no_forecast_is_left_out_and_named(column, wide):
    table = CV.assign(**{column: EXTRA[column]}).sample(frac=1, random_state=0)
    if wide:
        table = {"path": table.drop(columns="unique_id").rename(columns={"ds": "time"}), "wide": "point"}
    sources, warnings = read(table)
    assert sources.forecasts.experts == ("Average", "NHITS")
    assert column in warnings


def test_a_column_far_from_the_outcomes_is_refused_until_the_study_says_what_it_is():
    table = CV.assign(price=RANDOM.uniform(2, 3, 30))
    with pytest.raises(InputError, match=r'ignore = \["price"\]'):
        read(table)
    assert read({"path": table, "ignore": ["price"]})[0].forecasts.experts == ("Average", "NHITS")
    assert "price" in read({"path": table, "models": ["NHITS", "price"]})[0].forecasts.experts


def test_poor_models_and_those_of_slow_sellers_are_kept():
    sparse = RANDOM.poisson(0.4, 31).clip(0, 2).astype(float)
    slow = CV.assign(y=sparse[1:], NHITS=0.41, Average=sparse[:-1].clip(0, 1), Zero=0.0)
    assert read(slow)[0].forecasts.experts == ("Average", "NHITS", "Zero")
    assert read(CV.assign(Average=90.0, P10=Y + 1, P25=Y - 1).drop(columns="P25"))[1] == ""
    assert read(CV.assign(y=7.0, NHITS=7.0, Average=7.0))[1] == ""


def test_a_saved_pool_leaves_out_the_columns_that_its_study_did(client):
    table = CV.assign(promo=EXTRA["promo"])
    with pytest.warns(backtest.BacktestWarning, match="promo"):
        results = backtest.run(Study(forecasts=table[:-1], pools={"methods": []}), client=client)
    (found,) = backtest.fit(results, "equal").predict(table[-1:].drop(columns="y"))
    assert found.mean() == pytest.approx((40 + CV.NHITS.iloc[-1]) / 2)


@pytest.mark.parametrize("name", ["ACTUAL", "oracle"])
def test_rows_that_hold_the_outcome_are_no_expert(name):
    rows = [pd.DataFrame({"time": DAYS, "model": name, "value": Y})]
    rows += [
        pd.DataFrame({"time": DAYS[10:], "model": model, "value": Y[10:] + off}) for model, off in (("a", 2), ("b", 4))
    ]
    outcomes = {} if name == "ACTUAL" else {"outcomes": pd.DataFrame({"time": DAYS, "outcome": Y})}
    found = aligned(forecasts=pd.concat(rows), **outcomes)
    assert found.experts == ("a", "b")
    np.testing.assert_array_equal(found.outcome[0], Y[10:])


def test_a_row_that_ends_early_is_refused(tmp_path):
    (tmp_path / "f.csv").write_text("time,expert,mean,sd,outcome\n1,a,100,3,101\n2,a,3,101\n")
    with pytest.raises(InputError, match="row 3 has 4 cells, but the header has 5"):
        read(tmp_path / "f.csv")


def categories(labels):
    rows = [(time, "a", label, 1 / len(labels), labels[time % 3]) for time in range(6) for label in labels]
    return pd.DataFrame(rows, columns=["time", "expert", "category", "probability", "outcome"])


def test_words_have_no_order_until_the_study_gives_one():
    words, rps = ["low", "moderate", "high"], {"metric": "rps"}
    with pytest.raises(InputError, match=r"categories = \["):
        aligned(forecasts=categories(words), evaluation=rps)
    assert list(aligned(forecasts={"path": categories(words), "categories": words}, evaluation=rps).categories) == words
    ranges = ["<5", "5-10", "10-20"]
    assert list(aligned(forecasts=categories(ranges), evaluation=rps).categories) == ranges


def test_a_resolution_that_later_outcomes_contradict_is_refined_or_refused():
    outcome = np.r_[np.full(10, 5.0), 5 + 0.25 * np.arange(10)]
    table = pd.DataFrame({"time": range(20), "expert": "a", "q10": 4, "q50": 5, "q90": 7, "outcome": outcome})
    assert aligned(forecasts=table).resolution.tolist() == [0.01]
    assert not said(forecasts=table)
    with pytest.raises(InputError, match=r"set resolution = 0\.01"):
        aligned(forecasts=table, evaluation={"metric": "log_score"})


@pytest.mark.parametrize("apart", [False, True])
def test_a_series_without_outcomes_is_named_once(apart):
    table = pd.concat(normals(range(8), target=name) for name in ("east", "west"))
    known = table[table.target == "east"]
    tables = {"forecasts": table.assign(outcome=table.outcome.where(table.target == "east"))}
    if apart:
        tables = {"forecasts": table.drop(columns="outcome"), "outcomes": known[["time", "target", "outcome"]][:8]}
    (warning,) = said(**tables).splitlines()
    assert "1 series (west)" in warning


def test_outcomes_that_were_all_published_too_late_are_refused():
    table = normals(DAYS)
    outcomes = table[["time", "outcome"]][:30].assign(as_of="2025-01-01")
    with pytest.raises(InputError, match="every as_of is after"):
        aligned(forecasts=table.drop(columns="outcome"), outcomes=outcomes)
    found = aligned(forecasts=table.drop(columns="outcome"), outcomes={"path": outcomes, "ignore": ["as_of"]})
    assert found.n_history.max() == 29
