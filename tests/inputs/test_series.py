"""The series that built-in experts get, and how their forecasts join those that were read."""

import numpy as np
import pandas as pd
import pytest

from backtest import inputs
from backtest.core.series import ExpertForecasts
from backtest.core.times import format_times
from backtest.distributions import normal
from backtest.errors import InputError
from backtest.study import Study
from tests.inputs.studies import Dense, quarters, scores

Y = np.array([1.0, 2, 6, 12, 60])
EXPERTS = {"ar": "regression"}


def series(outcomes, **tables):
    return inputs.read(Study(**{"outcomes": outcomes, "experts": EXPERTS, **tables})).series


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        ("log", np.log(Y)),
        ("diff", np.diff(Y)),
        ("diff2", np.diff(Y, 2)),
        ("log_diff", np.diff(np.log(Y))),
        ("log_diff2", np.diff(np.log(Y), 2)),
        ("pct_change", [1, 2, 1, 4]),
        ("pct_change_diff", [1, -1, 3]),
    ],
)
def test_a_series_is_transformed_and_then_scaled(transform, expected):
    read = series({"path": pd.DataFrame({"time": range(5), "y": Y}), "transform": transform, "scale": 100})
    np.testing.assert_allclose(read.known(read.last, ["y"])[:, 0], 100 * np.array(expected))


def test_fred_md_is_read_as_published(tmp_path):
    (tmp_path / "md.csv").write_text("sasdate,A,B\nTransform:,2,4\n1/1/1959,1,1\n2/1/1959,3,\n3/1/1959,7,2\n,,\n")
    read = series(tmp_path / "md.csv")
    assert format_times(read.times, read.time_kind) == ["1959-01", "1959-02", "1959-03", "1959-04"]
    np.testing.assert_allclose(read.known(2, ["A", "B"]).T, [[np.nan, 2, 4], [0, np.nan, np.log(2)]])


def test_a_renamed_fred_column_without_a_code_is_refused(tmp_path):
    (tmp_path / "md.csv").write_text("sasdate,A,B\nTransform:,2,9\n1/1/1959,1,1\n2/1/1959,3,5\n3/1/1959,7,2\n")
    with pytest.raises(InputError, match='B is "9", but FRED\'s codes are 1 to 7'):
        series({"path": tmp_path / "md.csv", "columns": {"rate": "B"}, "targets": ["rate"]})


def test_a_missing_period_is_a_gap_and_no_difference_spans_it():
    read = series({"path": pd.DataFrame({"time": [1, 2, 3, 5, 6], "y": Y}), "transform": "diff"})
    np.testing.assert_array_equal(read.known(read.last, ["y"])[:, 0], [1, 4, np.nan, np.nan, 48])


def test_a_monthly_regressor_gives_each_quarter_its_latest_published_month():
    months = pd.DataFrame({"time": pd.period_range("2010-01", periods=15, freq="M"), "x": range(1, 16)})
    read = series(pd.DataFrame({"time": quarters(5), "y": Y}), covariates={"path": months, "release_lag": 1})
    assert read.known(2, ["x"])[:, 0].tolist() == [3, 6, 8]


def test_a_regressor_that_copies_a_target_cannot_be_known_in_advance():
    table = pd.DataFrame({"time": range(12), "y": np.sin(np.arange(12))}).assign(x=lambda t: 3 * t.y)
    experts = {"ar": {"model": "regression", "regressors": ["x"], "known_in_advance": True}}
    with pytest.raises(InputError, match="correlation"):
        series({"path": table, "targets": ["y"]}, experts=experts).in_advance(5, ["x"], 1)


def test_fitted_forecasts_join_those_of_a_file_that_writes_its_quarters_as_dates():
    dates = pd.date_range("2010-04-01", periods=4, freq="QE")
    outcomes = pd.DataFrame({"time": quarters(5), "target": "y", "value": Y})
    study = Study(forecasts=scores(dates, target="y", horizon=1), outcomes=outcomes, experts=EXPERTS)
    sources = inputs.read(study)
    times = sources.series.times
    listed = np.ones((1, 2, 1), dtype=bool)
    fitted = ExpertForecasts(
        ("ar",), ("y",), np.array([1]), times[None, 4:], times[3:5], listed, normal(60 * listed, 1)
    )
    result = Dense(inputs.align(study, sources, fitted))
    assert (result.targets, result.experts) == (("y",), ("a", "ar", "b"))
    assert format_times(result.times[-2:], result.time_kind) == ["2011-03-31", "2011-06-30"]
    assert result.expert_score[0, 3, 1] == pytest.approx(-0.5 * np.log(2 * np.pi))
    assert result.present[0, 3:].tolist() == [[True, True, True], [False, True, False]]
