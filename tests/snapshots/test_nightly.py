"""Nightly runs: snapshots, what changed, and alerts."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import Method, PartialError
from backtest.store import list_snapshots
from tests.command import command
from tests.store.studies import FIVE, LOG_SCORE, write_study
from tests.studies import assert_same, files, tables

PAPERS = {"results.zarr", "leaderboard.csv", "forecast.csv", "changes.md", "changes.json", "report.html"}


def as_of(time, **sizes):
    """Forecasts up to a time whose outcome is still to come."""
    forecasts = tables(times=time, **sizes)[0]
    forecasts.loc[forecasts["time"] == time, ["log_score", "outcome"]] = np.nan
    return forecasts


def without_report():
    """The report is the slow part of a night, so only one test draws it."""
    return mock.patch("backtest.views.report.report", lambda results, out: out.touch())


@pytest.fixture(scope="module")
def first_night(tmp_path_factory, client):
    study = write_study(tmp_path_factory.mktemp("first"), as_of(40), times=50)
    with without_report():
        assert backtest.nightly(study, study.parent / "nights", client=client).published
    return study.parent


@pytest.fixture
def folder(first_night, tmp_path):
    return shutil.copytree(first_night, tmp_path / "copy")


def night(folder, *arguments):
    return command("nightly", folder / "study.toml", "--dir", folder / "nights", *arguments)


def test_no_change_means_no_new_snapshot(folder):
    write_study(folder, as_of(40).iloc[::-1], times=51)
    before = files(folder)
    done = night(folder)
    assert (done.returncode, done.stdout) == (0, "")
    assert "Nothing changed" in done.stderr
    status = folder / "nights" / "status.json"
    assert files(folder) | {status: None} == before | {status: None}
    assert json.loads(status.read_text())["state"] == "ok"


def test_a_night_equals_a_fresh_run_and_says_what_changed(folder, client):
    before = backtest.leaderboard(folder / "nights").set_index(["target", "pool"])["rank"]
    issued = files(folder / "nights" / "issued")
    forecasts = as_of(41, targets=4, experts=4).query("not (expert == 'e1' and time == 41 and target == 'y2')").copy()
    revised = forecasts.eval("time == 7 and target == 'y0' and expert == 'e0'")
    was = forecasts.loc[revised, "log_score"].item()
    forecasts.loc[revised, "log_score"] = -np.inf
    study = write_study(folder, forecasts, times=50)
    done = night(folder, "--keep", 1)
    assert (done.returncode, '"e1" has no forecast of y2' in done.stderr) == (3, True), done.stderr
    assert_same(folder / "nights", backtest.run(study, client=client))

    (snapshot,) = (folder / "nights" / "snapshots").iterdir()
    assert {path.name for path in snapshot.iterdir()} == PAPERS
    assert (folder / "nights" / "latest").read_text().strip() == snapshot.name
    assert issued.items() < files(folder / "nights" / "issued").items()
    assert set(pd.read_csv(snapshot / "forecast.csv")["time"]) == {41}

    changes = json.loads((snapshot / "changes.json").read_text())
    assert (changes["new_targets"], changes["new_experts"]) == ([{"target": "y3"}], [{"expert": "e3"}])
    assert changes["new_times"] == [{"target": f"y{target}", "time": "41"} for target in range(3)]
    assert changes["arrived_outcomes"] == [{"target": f"y{target}", "time": "40"} for target in range(3)]
    assert changes["missing_experts"] == [{"target": "y2", "time": "41", "expert": "e1"}]
    revision = {"target": "y0", "time": "7", "what": "log_score", "of": "e0", "before": was, "after": "-inf"}
    assert changes["revisions"] == [revision]
    after = backtest.leaderboard(folder / "nights").set_index(["target", "pool"])["rank"][before.index]
    moved = {(entry["target"], entry["pool"]) for entry in changes["rank_changes"] if entry["target"] != "all"}
    assert moved == set(before.index[before != after]) != set()
    assert done.stdout == (snapshot / "changes.md").read_text()
    assert "## Experts gone missing (1)" in done.stdout
    assert "\r" not in done.stderr


@pytest.mark.parametrize("arguments", [["leaderboard"], ["export", "scores"], ["forecast"], ["robustness"]])
def test_commands_take_the_folder_for_its_latest_store(first_night, arguments):
    places = first_night / "nights", list_snapshots(first_night / "nights")[-1].store
    by_folder, by_store = (command(arguments[0], place, *arguments[1:]) for place in places)
    assert by_folder.returncode == 0
    assert by_folder.stdout == by_store.stdout != ""


@pytest.mark.parametrize(
    ("alerts", "said"),
    [
        ("stale_after_days = 1e-9", "nothing has changed"),
        ("stale_after_days = 1", None),
        ("missing_experts = true", None),
        ('missing_experts = ["e0", "e9"]', '"e9" is not in the inputs'),
    ],
)
def test_alerts_are_raised_on_a_night_without_change_too(folder, alerts, said):
    write_study(folder, as_of(40), times=50, pools=f"{FIVE}\n[alerts]\n{alerts}")
    done = night(folder)
    assert done.returncode == (3 if said else 0)
    assert (said or "Nothing changed") in done.stderr
    assert len(list_snapshots(folder / "nights")) == 1


@without_report()
def test_old_dates_a_missing_expert_and_a_pool_that_falls_behind_each_alert(tmp_path, client):
    forecasts = tables(targets=1)[0].query("not (expert == 'e2' and time == 40)").copy()
    forecasts["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(forecasts["time"], unit="D")
    forecasts.loc[forecasts["expert"] == "e0", "log_score"] -= 5
    stated = {
        "forecasts": {"path": forecasts, "horizon": 1},
        "pools": {"methods": ["equal", "global_opt"], "in_use": "equal"},
        "evaluation": LOG_SCORE,
    }
    scores = backtest.run(backtest.Study(**stated), client=client)["score"][0, :, -10:].sum("time").values
    lag = scores[1] - scores[0]

    def raised(margin):
        alerts = {
            "stale_after_days": 30,
            "missing_experts": True,
            "baseline": "global_opt",
            "window": 10,
            "margin": margin,
        }
        study = backtest.Study(**stated, alerts=alerts)
        return backtest.nightly(study, tmp_path, client=client).alerts

    stale, missing, behind = raised(lag - 0.01)
    assert "no outcome after 2020-02-10" in stale
    assert missing == 'Missing expert: "e2" has no forecast of y0 at 2020-02-10.'
    assert f"equal trails global_opt by {lag:.2f}" in behind
    assert len(raised(lag + 0.01)) == 2


def test_a_failed_target_does_not_move_latest(folder, client):
    backtest.register_method(Method("broken", lambda problem: 1 / 0))
    before = files(folder / "nights" / "snapshots") | files(folder / "nights" / "issued")
    study = write_study(folder, as_of(40), times=50, pools='methods = ["broken"]')
    with pytest.raises(PartialError) as caught:
        backtest.nightly(study, folder / "nights", keep=1, client=client)
    assert files(folder / "nights" / "snapshots") | files(folder / "nights" / "issued") == before
    assert len(backtest.open_results(caught.value.store).attrs["failed"]) == 3
    status = json.loads((folder / "nights" / "status.json").read_text())
    assert (status["state"], status["messages"]) == ("failed", [str(caught.value)])


def test_a_folder_with_someone_elses_latest_is_refused(tmp_path):
    (tmp_path / "latest").write_text("my notes")
    assert command("nightly", write_study(tmp_path), "--dir", tmp_path).returncode == 2
    assert (tmp_path / "latest").read_text() == "my notes"


@pytest.mark.slow
@without_report()
def test_a_kill_at_any_step_never_shows_half_a_night(first_night, folder, client):
    new = backtest.run(write_study(folder, as_of(41), times=50), client=client)
    crashes = [sys.executable, "-m", "tests.crashes", folder, "nightly", "study.toml", "--dir", "nights", "--keep", "1"]
    subprocess.run(crashes, check=True, capture_output=True)
    seen = []
    for copy in folder.parent.glob("copy-*"):
        found = backtest.open_results(copy / "nights")
        seen.append(found.sizes["time"])
        assert_same(found, new if seen[-1] == 41 else first_night / "nights")
        for snapshot in list_snapshots(copy / "nights"):
            assert {path.name for path in Path(snapshot.store).parent.iterdir()} >= PAPERS
        backtest.nightly(copy / "study.toml", copy / "nights", keep=1, client=client)
        assert_same(copy / "nights", new)
        assert [len(list((copy / "nights" / name).iterdir())) for name in ("snapshots", "issued")] == [1, 2]
    assert min(seen.count(40), seen.count(41)) >= 3
