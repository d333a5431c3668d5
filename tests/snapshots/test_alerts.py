"""The alerts that a study gets without asking."""

import json
import shutil
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

import backtest

pytestmark = [pytest.mark.usefixtures("no_report"), pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")]

WEEKS = pd.date_range("2001-01-06", periods=60, freq="7D")
LEVEL = 200 + 3 * np.sin(np.arange(60))


def forecasts(weeks=40):
    rows = pd.DataFrame({"time": WEEKS[:weeks], "target": "y"})
    biases = {"a": -1, "b": 0.5, "c": 1}
    return pd.concat(rows.assign(expert=name, point=LEVEL[:weeks] + bias) for name, bias in biases.items())


def run_night(folder, client, table, outcomes=None, covariates=None, keep_slips=False, **alerts):
    known = table["time"].nunique() - 1
    study = backtest.Study(
        forecasts={"path": table, "horizon": 1, "keep_slips": keep_slips},
        outcomes=pd.DataFrame({"time": WEEKS, "y": LEVEL})[: outcomes or known],
        covariates=pd.DataFrame({"time": WEEKS, "heat": np.cos(np.arange(60))})[: covariates or known],
        spaces={"s": {"variables": ["heat"]}},
        pools={"methods": [], "in_use": "equal"},
        evaluation={"metric": "mae", "scale": "natural"},
        alerts=alerts,
    )
    return backtest.nightly(study, folder, client=client)


@pytest.fixture
def night(tmp_path, client):
    return partial(run_night, tmp_path, client)


@pytest.fixture(scope="module")
def first_night(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("first")
    assert run_night(folder, client, forecasts()).state == "ok"
    return folder


@pytest.fixture
def later_night(first_night, night, tmp_path):
    shutil.copytree(first_night, tmp_path, dirs_exist_ok=True)
    return night


def scaled(table, factor, experts, week=39):
    chosen = table["expert"].isin(list(experts)) & (table["time"] == WEEKS[week])
    return table.assign(point=table["point"] * np.where(chosen, factor, 1))


def without(table, expert, *weeks):
    return table[~((table["expert"] == expert) & table["time"].isin(WEEKS[list(weeks)]))]


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_a_slip_is_named_and_not_issued(night, tmp_path, factor):
    found = night(scaled(forecasts(), factor, "b"))
    (alert,) = found.alerts
    assert '"b"' in alert
    assert pd.read_csv(f"{found.snapshot}/forecast.csv")["q0.5"].item() == pytest.approx(LEVEL[39])
    assert json.loads((tmp_path / "status.json").read_text())["messages"] == [alert]
    if factor > 1:  # it is named every night until it is history
        assert night(scaled(forecasts(), factor, "b")).alerts == (alert,)
        assert night(scaled(forecasts(), factor, "b"), slips=False).state == "ok"
        assert night(scaled(forecasts(41), factor, "b")).state == "ok"


@pytest.mark.parametrize(
    ("factor", "experts", "keep"), [(1000, "b", True), (1000, "abc", False), (0.001, "abc", False)]
)
def test_a_far_forecast_is_named_even_if_all_members_agree(night, factor, experts, keep):
    (alert,) = night(scaled(forecasts(), factor, experts), keep_slips=keep).alerts
    assert alert.startswith("Far forecast: equal is far from the outcomes for y at 2001-10-06")


def test_a_missing_expert_is_named_unless_it_often_skips_a_round(night):
    assert night(without(forecasts(), "c", 33, 39)).alerts == (
        'Missing expert: "c" has no forecast of y at 2001-10-06.',
    )
    habit = without(forecasts(), "c", 27, 33, 39)
    assert night(habit).state == "ok"
    assert night(habit, missing_experts=True).state == "alert"


def test_old_data_are_stale_only_once_they_have_stopped_changing(later_night, monkeypatch):
    now = time.time
    for days, state in ((20, "ok"), (22, "alert")):
        monkeypatch.setattr(
            "backtest.nights.alerts.time", type("Clock", (), {"time": lambda d=days: now() + d * 86400})
        )
        assert later_night(forecasts()).state == state
    assert later_night(forecasts(), stale_after_days=np.inf).state == "ok"


@pytest.mark.parametrize(
    ("weeks", "ends", "said"),
    [
        (46, {"outcomes": 39}, "no outcome from 2001-10-06 on"),
        (46, {"covariates": 39}, 'no value of "heat"'),
        (40, {"outcomes": 46}, "no forecast after 2001-10-06"),
    ],
)
def test_one_feed_that_stands_still_is_named(later_night, weeks, ends, said):
    (alert,) = later_night(forecasts(weeks), **ends).alerts
    assert said in alert
    assert later_night(forecasts(weeks), **ends).alerts == (alert,)
    assert later_night(forecasts(weeks + 1), **{name: end + 1 for name, end in ends.items()}).state == "ok"  # only slow
