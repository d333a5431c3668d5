"""What a forecast may see: its origin, its history and its pooling variables."""

import numpy as np
import pandas as pd
import pytest

from backtest import inputs
from backtest.errors import InputError
from backtest.study import Study
from tests.inputs.studies import aligned, origins, quarters, said, scores, space

NAN = np.nan


def z(forecasts, covariates, *variables, **keys):
    return aligned(forecasts=forecasts, covariates=covariates, spaces=space(*variables, **keys)).z[0].T.squeeze()


def equal(actual, expected):
    np.testing.assert_allclose(actual, np.array(expected, dtype=float), rtol=1e-12)


def test_the_origin_is_horizon_periods_back():
    result = aligned(forecasts={"path": scores(["2010Q1", "2010Q2", "2011Q1", "2011Q2"]), "horizon": 2})
    assert origins(result) == ["2009Q3", "2009Q4", "2010Q3", "2010Q4"]
    assert result.n_history.tolist() == [[0, 0, 2, 2]]


@pytest.mark.parametrize("column", ["origin", "horizon"])
def test_forecasts_of_one_time_from_several_origins_are_separate_targets(column):
    times = np.arange(5, 9)
    table = pd.concat(scores(times, target="y", **{column: times - h if column == "origin" else h}) for h in (1, 3))
    result = aligned(forecasts=table)
    assert result.targets == ("y/1", "y/3")
    assert result.target_columns["horizon"].tolist() == [1, 3]
    assert result.n_history.tolist() == [[0, 1, 2, 3], [0, 0, 0, 1]]


def test_an_origin_inside_a_quarter_does_not_see_that_quarter():
    result = aligned(forecasts=scores(quarters(3, "2010Q2"), origin=["2010-02-15", "2010-05-15", "2010-09-30"]))
    assert origins(result) == ["2009Q4", "2010Q1", "2010Q3"]


def test_gaps_lost_times_and_pending_times_are_told_apart():
    wide = pd.DataFrame(
        {
            "time": range(5),
            "a": [-1, -np.inf, NAN, -50, NAN],
            "b": [NAN, NAN, NAN, -np.inf, NAN],
            "outcome": [1, 1, 1, 1, NAN],
        }
    )
    study = {"path": wide, "wide": "log_score"}
    result = aligned(forecasts=study)
    assert "At 2 times every pooled expert is absent or scores -inf" in said(forecasts=study)
    assert result.known_order.tolist() == [[0, -1, -1, 1, -1]]
    assert result.n_history.tolist() == [[0, 1, 1, 1, 2]]
    assert result.present[0].T.tolist() == [[True, True, False, True, True], [False, False, False, True, True]]
    floored = aligned(forecasts={**study, "floor": -10})
    equal(floored.expert_score[0].T, [[-1, -10, NAN, -10, NAN], [NAN, NAN, NAN, -10, NAN]])


def test_a_pending_time_weighs_the_experts_listed_for_it():
    table = pd.concat([scores([1]), pd.DataFrame({"time": [2], "expert": "b"})])
    assert aligned(forecasts=table).present[0, 1].tolist() == [False, True]


COVARIATES = pd.DataFrame({"time": range(1, 6), "x": [1, 2, NAN, 8, 16], "a.b": [3, 3, 3, 3, 3], "S&P 500": range(5)})


def test_a_variable_takes_its_latest_value_or_in_advance_exactly_its_own():
    table = scores(range(1, 7))
    equal(z(table, COVARIATES, "x"), [NAN, 1, 2, 2, 8, 16])
    equal(z(table, COVARIATES, "X", known_in_advance=True), [1, 2, NAN, 8, 16, NAN])
    equal(z(table, {"path": COVARIATES, "max_age": 0}, "x"), [NAN, 1, 2, NAN, 8, 16])
    equal(z(table, {"path": COVARIATES, "release_lag": {"x": 1}}, "x"), [NAN, NAN, 1, 2, 2, 8])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x*a.b", [3, 6, 6, 24, 48]),
        ("-x^2 + 1", [0, -3, -3, -63, -255]),
        ("log(x)", np.log([1, 2, 2, 8, 16])),
        ("log(x - 1)", [NAN, 0, 0, np.log(7), np.log(15)]),
        ("abs(2 - x)", [1, 0, 0, 6, 14]),
        ("diff(x)", [NAN, 1, 1, NAN, 8]),
        ("lag(`S&P 500`, 2)", [NAN, NAN, 0, 1, 2]),
        ("S&P 500", [0, 1, 2, 3, 4]),
        ("time", [0, 1, 2, 3, 4]),
        ("level", [NAN, 1, 3, 0, 0]),
        ("growth", [NAN, NAN, 1, -2, 0]),
        ("disagreement", [0, 1, 2, 3, 4]),
    ],
)
def test_a_derived_variable_is_worked_out_from_what_the_origin_knew(formula, expected):
    table = scores(range(2, 7), outcome=[1, 3, 0, 0, 7]).assign(mean=[*range(5), *range(0, -5, -1)])
    equal(z(table, COVARIATES, formula), expected)


def test_undefined_values_are_counted_but_gaps_are_not():
    warnings = said(forecasts=scores(range(2, 7)), covariates=COVARIATES, spaces=space("log(lag(x) - 1)", "diff(x)"))
    assert warnings.count("undefined") == 1
    assert '"log(lag(x) - 1)" is undefined for 2 forecasts' in warnings


def test_covariates_belong_to_the_targets_whose_columns_they_have():
    table = pd.concat(scores([1, 2], location=place, horizon=h) for place in ("01", "NA") for h in (1, 2))
    covariates = pd.DataFrame({"time": 0, "location": ["NA", "01"], "variable": "x", "value": [5, 7]})
    forecasts = {"path": table, "columns": {"target": ["location", "horizon"]}}
    result = aligned(forecasts=forecasts, covariates=covariates, spaces=space("x"))
    assert result.targets == ("01/1", "01/2", "NA/1", "NA/2")
    assert result.z[:, 1, 0].tolist() == [7, 7, 5, 5]


@pytest.mark.parametrize("stamp", ["QS", "QE", "QS-MAR", "BQE"])
def test_quarter_labels_match_quarterly_dates_either_way_round(stamp):
    dates, labels = pd.date_range("2010-01-01", periods=8, freq=stamp), quarters(8)
    for ours, theirs in ((labels, dates), (dates, labels)):
        series = pd.DataFrame({"time": theirs, "x": range(8)})
        equal(z(scores(ours), series, "x"), [NAN, *range(7)])
        equal(z(scores(ours), series, "x", known_in_advance=True), range(8))
        equal(aligned(forecasts=scores(ours), outcomes=series).outcome[0], range(8))


def test_a_lone_date_matches_its_quarter():
    outcomes = pd.DataFrame({"time": ["2020-03-31"], "y": [7]})
    assert aligned(forecasts=scores(["2020Q1"]), outcomes=outcomes).outcome.item() == 7


def test_monthly_covariates_serve_quarterly_targets():
    months = pd.DataFrame({"time": pd.date_range("2010-01-01", periods=12, freq="MS"), "x": range(1, 13)})
    table = scores(quarters(3, "2010Q2"))
    equal(z(table, months, "x"), [3, 6, 9])
    equal(z(table, {"path": months, "release_lag": "40 days"}, "x"), [1, 4, 7])
    equal(
        z(
            table.assign(issued=["2010-04-20", "2010-07-01", "2010-10-10"] * 2),
            {"path": months, "release_lag": "10 days"},
            "x",
        ),
        [3, 5, 9],
    )


def test_a_quarter_dated_by_its_first_day_is_not_known_until_it_ends():
    series = pd.DataFrame({"time": pd.date_range("2009-10-01", periods=3, freq="QS"), "x": [1, 2, 3]})
    equal(z(scores(["2010-02", "2010-03", "2010-04"]), series, "x"), [1, 1, 2])


def test_a_date_beside_daily_covariates_is_only_that_day():
    days = pd.date_range("2010-01-01", "2010-04-30")
    series = pd.DataFrame({"time": days, "x": days.day_of_year})
    equal(z(scores(["2010-02-01", "2010-03-01", "2010-04-01"]), series, "x"), [1, 32, 60])


VINTAGES = pd.DataFrame(
    [(1, 1, 10), (1, 3, 11), (2, 2, 20), (2, 4, 25), (3, 5, 30), (4, 4, 40), (5, 5, 50)], columns=["time", "as_of", "y"]
)


def test_a_difference_is_taken_within_the_vintage_of_the_origin():
    table = scores(range(2, 7))
    equal(z(table, VINTAGES, "y"), [10, 20, 20, 40, 50])
    equal(z(table, VINTAGES, "diff(y)"), [NAN, 10, 9, NAN, 10])
    equal(z(table, {"path": VINTAGES, "transform": "diff", "scale": 2}, "y"), [NAN, 20, 18, 28, 20])


def test_histories_wait_for_the_first_release_and_keep_its_score():
    table = pd.DataFrame({"time": range(1, 7), "expert": "a", "mean": 0, "sd": 10})
    latest, first = (
        aligned(forecasts=table, outcomes={"path": VINTAGES, "score_against": s}) for s in ("latest", "first")
    )
    equal(latest.outcome[0], [11, 25, 30, 40, 50, NAN])
    equal(first.outcome[0], [10, 20, 30, 40, 50, NAN])
    equal(latest.first_score, first.expert_score)
    assert latest.known_order.tolist() == [[0, 1, 3, 2, 4, -1]]
    assert latest.n_history.tolist() == [[0, 1, 2, 2, 3, 5]]


def test_a_release_lag_delays_scores_that_come_without_outcomes():
    assert aligned(forecasts=scores(range(5)), outcomes={"release_lag": 2}).n_history.tolist() == [[0, 0, 0, 1, 2]]


def test_check_shows_coverage_gaps_and_the_dates_of_a_pooling_vector():
    covariates = pd.DataFrame({"time": quarters(4), "x": [1, 2, NAN, 4]})
    study = Study(
        forecasts=scores(quarters(4), horizon=1).drop(index=[5, 6]), covariates=covariates, spaces=space("diff(x)")
    )
    sources = inputs.read(study)
    lines = [" ".join(line.split()) for line in inputs.describe(study, sources, inputs.align(study, sources))]
    assert "b scores 2 50% 2010Q1 to 2010Q4 2: 2010Q2 to 2010Q3" in lines
    assert lines[-1] == "diff(x) 1 from 2010Q2, 2010Q1 (missing for 2 forecasts)"


NOISE = np.random.default_rng(0).normal(size=24)


@pytest.mark.parametrize(
    "early", [NOISE, np.where(np.arange(24) % 2, NOISE, NOISE[::-1]), NOISE.round(7)], ids=["all", "half", "rounded"]
)
def test_a_variable_that_equals_its_own_outcome_is_refused_however_it_got_there(early):
    tables = {
        "forecasts": scores(range(1, 25), outcome=NOISE),
        "covariates": pd.DataFrame({"time": range(24), "x": early}),
    }
    with pytest.raises(InputError, match='"x" equals the outcome that is being forecast'):
        aligned(**tables, spaces=space("2 * x"))
    assert aligned(**tables, spaces=space("x", allow_lookahead=True)).spaces[0].lookahead


def test_one_period_that_counts_as_two_does_not_leak_through_the_level():
    table = pd.concat(
        scores(range(at, 48, 2), outcome=NOISE).query("expert == @name", local_dict={"name": name})
        for at, name in enumerate("ab")
    )
    with pytest.raises(InputError, match='"level" equals the outcome'):
        aligned(forecasts=table, spaces=space("level"))


def test_a_sticky_outcome_and_a_good_predictor_are_no_leaks():
    steps = np.arange(24) // 3 * 0.25
    assert not aligned(forecasts=scores(range(24), outcome=steps), spaces=space("level")).spaces[0].lookahead
    guess = pd.DataFrame({"time": range(24), "x": np.arange(24) + (NOISE > 0.5)})
    assert (
        not aligned(forecasts=scores(range(1, 25), outcome=range(24)), covariates=guess, spaces=space("x"))
        .spaces[0]
        .lookahead
    )
