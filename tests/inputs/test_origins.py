"""How far ahead a forecast was made is read from the table or the study, and never guessed."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from backtest import InputError, Study, inputs
from backtest.core.times import format_times
from tests.command import command
from tests.inputs.tables import dates, normals

WEEKS = dates("2023-01-07", 12, "7D")
TABLE = normals(WEEKS)


def origins(table, **keys):
    forecasts = inputs.read(Study(forecasts={"path": table, **keys})).forecasts
    return format_times(forecasts.cases.origin, forecasts.calendar.kind)


def written(days):
    return list(days.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.assign(created_at="2024-06-01"),  # the day of the export
        TABLE.assign(forecast_date=TABLE.time),
        [TABLE[:12].assign(origin=WEEKS - pd.Timedelta(weeks=3)), TABLE[12:]],
        pd.DataFrame({"unique_id": "s", "ds": WEEKS, "y": 1.0, "ETS": 2.0, "Naive": 3.0}),
    ],
)
def test_a_table_that_does_not_say_is_refused_with_the_line_to_add(table):
    with pytest.raises(InputError, match=r"(?s)does not say how far ahead.*\n    horizon = 1$"):
        origins(table)


@pytest.mark.parametrize("column", ["prediction_date", "Forecast Date", "issued", "last_data_date", "cutoff"])
def test_a_column_that_dates_the_forecasts_gives_their_origins(column):
    made = WEEKS - pd.Timedelta(weeks=8)
    assert origins(normals(WEEKS, **{column: made})) == written(made)


def test_a_day_of_issue_limits_the_origin_even_if_some_forecasts_came_late():
    made = (WEEKS - pd.Timedelta(weeks=4)).where(np.arange(12) != 5, WEEKS)
    expected = made.where(np.arange(12) != 5, WEEKS - pd.Timedelta(weeks=1))
    assert origins(normals(WEEKS, forecast_date=made), horizon=1) == written(expected)


@pytest.mark.parametrize("column", ["fold", "cv_window", ".resample_id"])
def test_the_forecasts_of_a_fold_are_made_before_it_begins(column):
    table = normals(WEEKS, **{column: np.arange(12) // 4}).sample(frac=1, random_state=0)
    assert origins(table) == written((WEEKS[::4] - pd.Timedelta(weeks=1)).repeat(4))


def test_a_horizon_counts_periods_and_previous_counts_the_targets_own_times():
    table = normals(WEEKS.delete([5, 6]))
    assert origins(table, horizon=1)[5] == written(WEEKS)[6]
    assert origins(table, horizon="previous")[5] == written(WEEKS)[4]


def test_init_asks_for_the_horizon_and_writes_it_down(tmp_path):
    TABLE.to_csv(tmp_path / "f.csv", index=False)
    asked = command("init", "--from", tmp_path / "f.csv", tmp_path / "mine")
    assert (asked.returncode, "--horizon" in asked.stderr) == (2, True)
    assert command("init", "--from", tmp_path / "f.csv", tmp_path / "mine", "--horizon", 8).returncode == 0
    assert tomllib.loads((tmp_path / "mine" / "study.toml").read_text())["forecasts"]["horizon"] == 8


def test_level_and_growth_come_from_the_outcomes_at_all_horizons():
    outcome = np.arange(1.0, 13) ** 2
    table = normals(range(1, 13), series="s", horizon=np.arange(12) % 4 + 1).assign(outcome=np.tile(outcome, 2))
    section = {"path": table, "columns": {"target": ["series", "horizon"]}}
    study = Study(forecasts=section, spaces={"s": {"variables": ["growth", "level"]}})
    first = inputs.align(study, inputs.read(study)).target(0)
    np.testing.assert_allclose(first.z, [[np.nan, np.nan], [7 / 12.5, 16], [15 / 56.5, 64]])


def test_horizons_whose_outcomes_differ_keep_their_own_levels():
    table = pd.concat(normals(range(1, 7), horizon=h).assign(outcome=lambda t, h=h: h * t.time) for h in (1, 2))
    study = Study(forecasts=table, spaces={"s": {"variables": ["level"]}})
    batch = inputs.align(study, inputs.read(study))
    assert [batch.target(index).z[-1, 0] for index in (0, 1)] == [5, 8]
