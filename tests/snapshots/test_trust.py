"""A night never publishes damage as good, and says when something needs attention."""

import http.server
import json
import shutil
import threading

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.engine.preparation import ValidatedStudy
from backtest.store import list_snapshots
from tests.command import command
from tests.engine import made
from tests.store.studies import study_of_places, write_study
from tests.studies import files, tables

POOLS = 'methods = ["local_dm"]'


@pytest.fixture(scope="module", autouse=True)
def no_report():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("backtest.views.report.report", lambda results, out: out.touch())  # slow, and tested elsewhere
        yield


@pytest.fixture(scope="module")
def first_night(tmp_path_factory, client, no_report):
    study = write_study(tmp_path_factory.mktemp("first"), pools=POOLS)
    backtest.nightly(study, study.parent / "nights", client=client)
    return study.parent


@pytest.fixture
def folder(first_night, tmp_path):
    return shutil.copytree(first_night, tmp_path / "copy")


def night(folder, client, **options):
    return backtest.nightly(folder / "study.toml", folder / "nights", keep=1, client=client, **options)


def lines(name, kept):
    return lambda folder: (folder / name).write_text("".join((folder / name).read_text().splitlines(True)[kept]))


def cut(folder):
    (folder / "forecasts.csv").write_bytes((folder / "forecasts.csv").read_bytes()[:-6])


def rewritten(change):
    return lambda folder: write_study(folder, change(tables()[0]), pools=POOLS)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lines("forecasts.csv", slice(181)), '"y2" (gone)'),
        (lines("forecasts.csv", slice(-3)), '"e2" on "y2" (37, was 40)'),
        (lines("covariates.csv", slice(38)), '"x1" in covariates.csv (36, was 39)'),
        (cut, "The last row of forecasts.csv is cut short"),
        (rewritten(lambda table: table.assign(log_score=table.log_score * 2)), "360 of the 360 past forecasts"),
        (rewritten(lambda table: table.query("time < 5 or time > 25")), "63 of the 120 past outcomes"),
    ],
)
def test_inputs_that_go_backward_hold_the_night(folder, client, harm, reason):
    before = files(folder / "nights" / "snapshots") | files(folder / "nights" / "issued")
    harm(folder)
    held = night(folder, client)
    assert (held.state, held.published) == ("held", False)
    assert reason in " ".join(held.alerts)
    assert files(folder / "nights" / "snapshots") | files(folder / "nights" / "issued") == before
    assert json.loads((folder / "nights" / "status.json").read_text())["messages"] == list(held.alerts)


def test_a_held_night_exits_with_3_until_it_is_accepted_or_the_check_is_off(folder, client):
    lines("forecasts.csv", slice(181))(folder)
    arguments = "nightly", folder / "study.toml", "--dir", folder / "nights"
    assert command(*arguments).returncode == 3
    assert command(*arguments, "--accept").returncode == 0
    write_study(folder, times=20, pools=f"{POOLS}\n[alerts]\nhold = false")
    assert night(folder, client).published


@pytest.mark.parametrize(
    "change",
    [
        rewritten(lambda table: table.query("time > 25")),
        rewritten(lambda table: table.round(6)),
        lambda folder: write_study(folder, times=20, pools='methods = ["bma"]'),
    ],
)
def test_old_rows_dropped_fewer_digits_and_another_study_are_ordinary(folder, client, change):
    change(folder)
    assert night(folder, client).published


def test_a_file_that_changes_while_it_is_read_holds_the_night(folder, client, monkeypatch):
    read = ValidatedStudy.read

    def racing(*arguments):
        found = read(*arguments)
        write_study(folder, times=41, pools=POOLS)
        return found

    monkeypatch.setattr(ValidatedStudy, "read", racing)
    assert "forecasts.csv changed while" in night(folder, client).alerts[0]


def test_a_damaged_snapshot_is_named_and_is_not_the_first(folder, client):
    (root,) = (folder / "nights").glob("snapshots/*/results.zarr/zarr.json")
    root.write_bytes(root.read_bytes()[:200])
    with pytest.raises(backtest.InputError, match=r"is damaged: zarr\.json"):
        backtest.leaderboard(folder / "nights")
    with pytest.warns(backtest.BacktestWarning, match="is damaged"):
        mended = night(folder, client)
    assert "is damaged" in mended.changes
    assert "first snapshot" not in mended.changes
    assert len(backtest.leaderboard(folder / "nights")) == 6


def test_alerts_reach_the_snapshot_and_a_webhook_and_its_address_is_kept_secret(tmp_path, client, monkeypatch, caplog):
    received = []

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    table = made.forecasts("a")
    table.loc[(table.time == 24) & (table.expert == "e1"), "mean"] = 500.0
    table = table.query("not (expert == 'e2' and time == 10)")
    alerts = {"far_forecast": True, "nothing_to_forecast": True, "missing_experts": True}
    study = study_of_places(table, {"methods": [], "in_use": "equal"}, alerts=alerts)
    caplog.set_level("DEBUG")
    with http.server.HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        monkeypatch.setenv("BACKTEST_NOTIFY", f"json://127.0.0.1:{server.server_port}/s3cret")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        found = backtest.nightly(study, tmp_path, client=client)
    (alert,) = found.alerts
    assert "a at 24 (its 95% quantile is 501" in alert
    assert [message["message"] for message in received] == [alert]
    assert "Far forecast" in found.changes
    assert json.loads((tmp_path / found.snapshot / "changes.json").read_text())["alerts"] == [alert]
    assert "s3cret" not in caplog.text
    assert not any(b"s3cret" in path.read_bytes() for path in files(tmp_path))


def test_a_stale_feed_is_named_and_so_is_a_night_with_nothing_to_forecast(tmp_path, client):
    today = pd.Timestamp.now().normalize()
    days = pd.date_range(end=today, periods=60)
    outcomes = pd.DataFrame({"time": days, "y": np.sin(np.arange(60))})
    forecasts = pd.concat(
        pd.DataFrame({"time": days[:40], "target": "y", "expert": name, "mean": 0, "sd": sd})
        for name, sd in (("a", 1), ("b", 2))
    )
    study = backtest.Study(
        forecasts={"path": forecasts, "benchmarks": ["a"], "horizon": 1}, outcomes=outcomes,
        covariates=pd.DataFrame({"time": days[:20], "heat": np.cos(np.arange(20))}),
        spaces={"s": {"variables": ["heat"]}},
        pools={"methods": [], "in_use": "equal"}, evaluation={"metric": "crps", "scale": "natural"},
        alerts={"stale_after_days": 10, "nothing_to_forecast": True, "baseline": "a"},
    )  # fmt: skip
    forecasts, covariates, behind, nothing = backtest.nightly(study, tmp_path, client=client).alerts
    assert f"y had no forecast for a time after {days[39]:%Y-%m-%d}" in forecasts
    assert f"no value of heat after {days[19]:%Y-%m-%d}" in covariates
    assert "equal trails a by" in behind
    assert "in CRPS" in behind
    assert nothing.startswith("Nothing to forecast")
    assert len(list_snapshots(tmp_path)) == 1
