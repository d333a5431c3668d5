"""The output of libraries and surveys is read as it comes, and `init` decides from evidence or asks."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import InputError, Study, inputs
from tests.command import command
from tests.inputs.tables import cases, dates, normals, read

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")
Y = 100 + np.random.default_rng(0).integers(-9, 10, 24).astype(float)
DAYS = dates("2024-01-01", 24, "D")
QUARTERS = pd.period_range("2015Q1", periods=24, freq="Q")
ACTUALS = pd.DataFrame({"date": DAYS, "sales": Y})
OFF = {"a": 1, "b": -3}  # each expert's error


def each(make):
    return {f"{name}.csv": pd.DataFrame(make(off)) for name, off in OFF.items()}


def stacked(make):
    return pd.concat(pd.DataFrame(make(name, off)) for name, off in OFF.items())


def quantiles(centre, *names):
    return dict(zip(names, (centre - 2, centre, centre + 2), strict=True))


LAYOUTS = {
    "darts": each(lambda off: {"time": DAYS} | {f"sales_s{n}": Y + off + n - 1 for n in range(3)})
    | {"actuals.csv": ACTUALS},
    "darts' quantiles": each(
        lambda off: {"time": DAYS} | quantiles(Y + off, "sales_q0.100", "sales_q0.500", "sales_q0.900")
    )
    | {"actuals.csv": ACTUALS},
    "skforecast": each(
        lambda off: {
            "": DAYS,
            "level": "sales",
            "fold": np.arange(24) // 6,
            "pred": Y + off,
            "lower_bound": 0,
            "upper_bound": 200,
        }
    )
    | {"y.csv": ACTUALS},
    "AutoGluon": each(
        lambda off: {"item_id": "A", "timestamp": DAYS, "mean": Y} | quantiles(Y + off, "0.1", "0.5", "0.9")
    )
    | {"data.csv": pd.DataFrame({"item_id": "A", "timestamp": DAYS, "target": Y})},
    "modeltime": {
        "f.csv": pd.concat(
            pd.DataFrame(
                {
                    ".model_id": number,
                    ".model_desc": name,
                    ".key": "x",
                    ".index": DAYS,
                    ".value": Y + off,
                    ".conf_lo": 0,
                }
            )
            for number, (name, off) in enumerate({"ACTUAL": 0, **OFF}.items())
        )
    },
    "fable": {
        "f.csv": stacked(
            lambda name, off: {
                ".id": np.arange(24) // 4,
                ".model": name,
                "Quarter": QUARTERS.strftime("%Y Q%q"),
                "Beer": [f"N({value + off:g}, 25)" for value in Y],
                ".mean": Y + off,
            }
        ),
        "actuals.csv": pd.DataFrame({"Quarter": QUARTERS, "Beer": Y}),
    },
    "NeuralProphet": each(
        lambda off: {"ds": DAYS, "y": Y, "yhat1": Y + off, "yhat2": Y + off, "trend": 100, "season_weekly": 1}
    ),
    "M4": each(lambda off: {"id": ["Y1", "Y2"]} | {f"F{n + 1}": Y[[n, n + 6]] + off for n in range(6)})
    | {"Yearly-test.csv": pd.DataFrame({"V1": ["Y1", "Y2"]} | {f"V{n + 2}": Y[[n, n + 6]] for n in range(6)})},
    "Philadelphia": {
        "f.csv": stacked(
            lambda name, off: (
                {"YEAR": QUARTERS.year[1:20], "QUARTER": QUARTERS.quarter[1:20], "ID": name, "INDUSTRY": 1}
                | {f"CPI{n + 1}": Y[n : n + 19] + off * (n > 0) for n in range(6)}
                | {"CPIA": 3, "CPIB": "#N/A"}
            )
        ),
        "actuals.csv": pd.DataFrame({"date": QUARTERS, "CPI": Y, "GDP": 3 * Y}),
    },
    "unknown names": {
        "f.csv": stacked(
            lambda name, off: {"made": DAYS - pd.Timedelta(days=2), "for": DAYS, "who": name, "said": Y + off, "y": Y}
        )
    },
    "a file a model": each(lambda off: {"date": DAYS, "cutoff": DAYS[0] - pd.Timedelta(days=1), "sales": Y + off})
    | {"truth.csv": ACTUALS, "regions.csv": pd.DataFrame({"code": [101, 102], "actual_name": ["x", "y"]})},
}
SAVED = {
    "plain": {},
    "by a spreadsheet": {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
    "as Unicode text": {"sep": "\t", "encoding": "utf-16"},
}


def drafted(files, folder, *options, **saving):
    (folder / "data").mkdir()
    for name, table in files.items():
        table.to_csv(folder / "data" / name, index=False, **saving)
    return command("init", "--from", folder / "data", folder / "mine", *options)


@pytest.mark.parametrize("saving", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_init_reads_each_layout_with_every_forecast_beside_its_own_outcome(layout, saving, tmp_path):
    done = drafted(LAYOUTS[layout], tmp_path, **SAVED[saving])
    assert (done.returncode, done.stderr) == (0, "")
    study = Study.from_toml(tmp_path / "mine" / "study.toml")
    batch = inputs.align(study, inputs.read(study))
    assert [batch.experts[index] for index in batch.members] == list(OFF)
    errors = batch.forecasts(batch.members).quantile(0.5) - batch.outcome[:, None]
    np.testing.assert_allclose(errors, np.broadcast_to(list(OFF.values()), errors.shape), atol=1e-9)
    assert len(batch.targets) == {"NeuralProphet": 2, "M4": 12, "Philadelphia": 5}.get(layout, 1)


def test_a_surveys_first_step_is_made_from_the_quarter_before():
    found = cases(LAYOUTS["Philadelphia"]["f.csv"])
    assert (found[0], found[-1]) == (("CPI/1", "2015Q2", "2015Q1"), ("CPI/5", "2020Q4", "2019Q3"))


def test_fable_gives_normal_distributions_unless_some_are_transformed():
    table = LAYOUTS["fable"]["f.csv"]
    assert read(table)[0].forecasts.distributions[:1].values.tolist() == [Y[0] + 1, 5]
    mixed = table.assign(Beer=table.Beer.where(table[".model"] == "a", "t(N(4.6, 0.01))"))
    assert read(mixed)[0].forecasts.distributions[:1].values.tolist() == [Y[0] + 1]


def test_one_call_of_a_library_has_one_origin_unless_the_horizon_is_given(tmp_path):
    assert {origin for _, _, origin in cases({"path": LAYOUTS["darts"]["a.csv"], "horizon": None})} == {"2023-12-31"}
    drafted(LAYOUTS["darts"], tmp_path, "--horizon", 3)
    assert tomllib.loads((tmp_path / "mine" / "study.toml").read_text())["forecasts"]["horizon"] == 3


STEPS = pd.DataFrame({"time": range(1, 9), "expert": "a", "y": Y[:8], "h1": 1.0, "h2": 2.0})


@pytest.mark.parametrize(("dated_by", "first"), [("origin", (3, 1)), ("first_step", (2, 0)), ("time", (1, -1))])
def test_the_study_says_what_the_date_of_a_row_of_steps_is(dated_by, first):
    forecasts = read({"path": STEPS, "steps": ["h1", "h2"], "dated_by": dated_by})[0].forecasts
    second = forecasts.cases[forecasts.cases.target == 1]
    assert (second.time[0], second.origin[0]) == first
    np.testing.assert_array_equal(second.outcome, np.r_[Y[:8], np.nan, np.nan][second.time - 1])


WIDE = pd.DataFrame({"date": DAYS, "y": Y, "a": Y + 1, "b": Y - 3})
QUESTIONS = {
    "dated_by": (STEPS, "h1 = 1"),
    "steps = [": (WIDE.rename(columns={"a": "pred_1", "b": "pred_2"}), "pred_1 = "),
    'wide = "density"': (WIDE.assign(a=0.3, b=0.2), "a = 0.3"),
    '"outcome"': (WIDE.rename(columns={"y": "sales"}), "sales = "),
    'ignore = ["price"]': (WIDE.assign(price=2.5), "price"),
}


@pytest.mark.parametrize("key", QUESTIONS)
def test_where_two_readings_remain_init_shows_a_row_and_names_the_key(key, tmp_path):
    table, shown = QUESTIONS[key]
    done = drafted({"f.csv": table}, tmp_path, "--horizon", 1)
    assert (done.returncode, key in done.stderr, shown in done.stderr) == (2, True, True)


@pytest.mark.parametrize("odd", [{"promo": [0, 1] * 12}, {"note": "fine"}, {"n": range(24)}])
def test_one_odd_column_does_not_change_the_layout(odd, tmp_path):
    assert drafted({"f.csv": WIDE.assign(**odd)}, tmp_path, "--horizon", 1).returncode == 0
    section = tomllib.loads((tmp_path / "mine" / "study.toml").read_text())["forecasts"]
    assert (section["wide"], section["ignore"]) == ("point", list(odd))


def test_a_year_and_a_week_in_two_columns_need_only_columns():
    table = normals(range(6), Jahr=[2020] * 2 + [2021] * 4, KW=[52, 53, 1, 2, 3, 4]).drop(columns="time")
    keys = {"columns": {"year": "Jahr", "week": "KW"}}
    assert cases({"path": table, **keys})[2][1:] == ("2021-01-09", "2021-01-02")
    assert cases({"path": table[table.Jahr == 2021], **keys})[1][1] == "2021-01-16"  # and not February


def test_months_are_known_without_a_separator_and_by_their_exact_middles():
    assert cases(normals(["2015Dec", "2016Jan"]))[1][1:] == ("2016-01", "2015-12")
    months = pd.period_range("2021-01", periods=12, freq="M")
    middles = months.start_time + pd.to_timedelta(months.days_in_month * 12, "h")
    table = pd.concat(normals(middles[2:], origin=middles[2 - ahead : -ahead]) for ahead in (1, 2))
    assert [target for target, _, _ in cases(table)] == ["target/1"] * 10 + ["target/2"] * 10


def test_outcomes_can_take_their_releases_from_their_files_names(tmp_path):
    for day, count in ((10, 9), (20, 19), (30, 24)):
        ACTUALS[:count].assign(sales=Y[:count] + day).to_csv(tmp_path / f"2024-01-{day}-sales.csv", index=False)
    forecasts = normals(DAYS, horizon=1).drop(columns="outcome")
    study = Study(forecasts=forecasts, outcomes={"path": tmp_path / "*-sales.csv", "as_of": "file name"})
    rows = inputs.align(study, inputs.read(study)).rows
    assert (rows.first_outcome[0], rows.outcome[0]) == (Y[0] + 10, Y[0] + 30)
    assert rows.n_history[[9, 10, 19, 20]].tolist() == [0, 9, 9, 19]


def test_horizons_are_not_counted_in_the_spacing_of_the_origins_where_the_outcomes_differ():
    table = pd.DataFrame({"origin": DAYS[::7].repeat(2), "horizon": [1, 2] * 4, "expert": "a", "point": 1})
    with pytest.raises(InputError, match="unclear what its horizons count"):
        read(table, outcomes=ACTUALS)
    assert cases({"path": table, "period": "day"}, outcomes=ACTUALS)[0][1] == "2024-01-02"


def test_check_lists_the_times_that_an_expert_missed_altogether():
    table = pd.concat(normals(range(8), target=name, horizon=1) for name in "xy")
    table = table[(table.expert == "a") | ((table.target == "x") & (table.time > 1) & (table.time != 5))]
    assert "2 to 7  1: 5" in backtest.check(Study(forecasts=table))


def test_files_that_may_forecast_one_another_are_not_taken_for_time_series(tmp_path):
    done = drafted(each(lambda off: {"date": DAYS, "sales": Y + off}) | {"sales.csv": ACTUALS}, tmp_path)
    assert (done.returncode, "outcomes.csv" in done.stderr) == (2, True)


def test_the_column_on_which_all_experts_agree_is_the_outcome(tmp_path):
    table = stacked(lambda name, off: {"date": DAYS, "location": "01", "method": name, "sales": Y, "fc": Y + off})
    assert drafted({"f.csv": table}, tmp_path, "--horizon", 1).returncode == 0
    columns = tomllib.loads((tmp_path / "mine" / "study.toml").read_text())["forecasts"]["columns"]
    assert columns == {"expert": "method", "target": ["location"], "outcome": "sales", "point": "fc"}
