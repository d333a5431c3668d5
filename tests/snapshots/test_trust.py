"""A night never publishes damage as good, and says when something needs attention."""

import errno
import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.engine.preparation import ValidatedStudy
from backtest.store import list_snapshots
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace
from tests.command import command
from tests.engine import made
from tests.snapshots.conftest import serving
from tests.store.studies import study_of_places, write_study
from tests.studies import files, tables

POOLS = 'methods = ["local_dm"]'


pytestmark = pytest.mark.usefixtures("no_report")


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
        (lambda folder: write_study(folder, times=20, pools='methods = ["bma"]'), '"y0" (20, was 40)'),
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
        lambda folder: write_study(folder, pools='methods = ["bma"]'),
    ],
)
def test_old_rows_dropped_fewer_digits_and_other_pools_are_ordinary(folder, client, change):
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
    mended = night(folder, client)
    assert mended.state == "alert"
    assert "is damaged" in mended.changes
    assert "first snapshot" not in mended.changes
    assert len(backtest.leaderboard(folder / "nights")) == 6


def status(folder):
    return json.loads((folder / "nights" / "status.json").read_text())


def newest(folder):
    return max((folder / "nights" / "snapshots").iterdir())


DAMAGE = {
    "latest is gone": lambda folder: (folder / "nights/latest").unlink(),
    "latest is empty": lambda folder: (folder / "nights/latest").write_text(""),
    "latest is garbled": lambda folder: (folder / "nights/latest").write_bytes(b"\0\xff20"),
    "the outcomes are gone": lambda folder: shutil.rmtree(newest(folder) / "results.zarr/outcome/c"),
    "the scores are gone": lambda folder: shutil.rmtree(newest(folder) / "results.zarr/score/c"),
    "the store is gone": lambda folder: shutil.rmtree(newest(folder) / "results.zarr"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_never_turns_the_hold_off_and_good_inputs_mend_it(folder, client, damage):
    first = newest(folder)
    DAMAGE[damage](folder)
    write_study(folder, tables(times=10)[0], pools=POOLS)
    assert night(folder, client).state == "held"
    assert (list(first.parent.iterdir()), status(folder)["snapshot"]) == ([first], first.name)
    write_study(folder, times=41, pools=POOLS)
    mended = night(folder, client)
    harmless = damage.startswith("latest")
    assert (mended.state, first.exists()) == (("ok", False) if harmless else ("alert", True))
    assert backtest.open_results(folder / "nights").sizes["time"] == 41


def test_an_older_snapshot_stands_in_for_one_that_is_gone_and_with_none_the_night_is_held(folder, client):
    backtest.nightly(write_study(folder, times=41, pools=POOLS), folder / "nights", client=client)
    shutil.rmtree(newest(folder))
    write_study(folder, tables(times=39)[0], pools=POOLS)
    assert '"y0" (39, was 40)' in " ".join(night(folder, client).alerts)
    shutil.rmtree(newest(folder))
    assert "no other is left" in night(folder, client).alerts[0]
    for name in ("latest", "status.json"):
        (folder / "nights" / name).write_text("{")
    assert "no other is left" in night(folder, client).alerts[0]
    assert night(folder, client, accept=True).published


def test_a_lost_pointer_comes_back_on_a_night_without_change(folder, client):
    (folder / "nights/latest").unlink()
    assert not night(folder, client).published
    assert (folder / "nights/latest").read_text().strip() == newest(folder).name


def test_a_download_that_ends_before_the_evaluation_starts_is_held(folder, client):
    def write(start, times):
        study = write_study(folder, times=times, pools=POOLS)
        study.write_text(study.read_text().replace("[evaluation]", f"[evaluation]\nstart = {start}"))

    write(30, 10)
    assert '"y0" (10, was 40)' in " ".join(night(folder, client).alerts)
    write(50, 40)
    with pytest.raises(backtest.InputError, match="start"):
        night(folder, client)


def test_a_failed_night_names_the_latest_snapshot_and_is_announced(folder, client, received):
    (folder / "forecasts.csv").unlink()
    with pytest.raises(backtest.InputError) as caught:
        night(folder, client)
    assert (status(folder)["state"], status(folder)["snapshot"]) == ("failed", newest(folder).name)
    assert [message["message"] for message in received] == [str(caught.value)]


def test_a_night_that_the_lock_refuses_leaves_the_status_alone(folder, client, received):
    before = files(folder)
    with ThreadPoolExecutor(1) as other, Workspace(StorePath.of(folder / "nights/night")).held():
        assert "in use" in str(other.submit(night, folder, client).exception())
    assert files(folder) == before
    assert len(received) == 1


def test_after_a_night_that_could_not_write_the_status_is_not_ok(folder, client, received, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("pathlib.Path.touch", full)
    with pytest.raises(backtest.BacktestError, match="No space left"):
        night(folder, client)
    assert not (folder / "nights/status.json").exists()
    assert len(received) == 1


def test_a_night_that_is_terminated_has_failed(folder, received, monkeypatch):
    monkeypatch.setattr(ValidatedStudy, "read", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert command("nightly", folder / "study.toml", "--dir", folder / "nights").returncode == 130
    assert (status(folder)["state"], len(received)) == ("failed", 1)


def test_a_failure_of_s3_itself_is_announced(folder, received, s3_at):
    with serving(lambda request: (400, b"<Error><Code>ExpiredToken</Code></Error>")) as port:
        s3_at(port)
        assert command("nightly", folder / "study.toml", "--dir", "s3://made-up/nights").returncode == 1
    (message,) = received
    assert "s3://made-up/nights" in message["title"]


@pytest.mark.parametrize(("code", "name"), [(412, "PreconditionFailed"), (409, "ConditionalRequestConflict")])
def test_a_lock_on_s3_that_another_run_took_first_is_in_use(s3_at, code, name):
    def answer(request):
        status, error = (code, name) if request.command == "PUT" else (404, "NoSuchKey")
        return status, f"<Error><Code>{error}</Code><Message>No</Message></Error>".encode()

    with serving(answer) as port:
        s3_at(port)
        with pytest.raises(backtest.InputError, match="in use"), Workspace(StorePath("s3://made-up/out.zarr")).held():
            pass


def test_another_studys_folder_and_files_of_the_users_are_left_alone(folder, client, tmp_path):
    first = newest(folder)
    (first / "notes.txt").write_text("mine")
    before = files(folder)
    other = write_study(tmp_path / "other", times=41, pools=POOLS)
    with pytest.raises(backtest.InputError, match="another study"):
        backtest.nightly(other, folder / "nights", keep=1, client=client)
    assert files(folder) == before
    with pytest.warns(backtest.BacktestWarning, match=r"also holds notes\.txt"):
        assert backtest.nightly(other, folder / "nights", keep=1, force=True, client=client).published
    assert (first / "notes.txt").read_text() == "mine"
    (tmp_path / "status.json").write_text('{"mine": 1}')
    with pytest.raises(backtest.InputError, match="did not write"):
        backtest.nightly(other, tmp_path, client=client)
    assert (tmp_path / "status.json").read_text() == '{"mine": 1}'


def test_alerts_reach_the_snapshot_and_a_webhook_and_its_address_is_kept_secret(tmp_path, client, received, caplog):
    table = made.forecasts("a")
    table.loc[(table.time == 24) & (table.expert == "e1"), "mean"] = 500.0
    table = table.query("not (expert == 'e2' and time == 10)")
    alerts = {"nothing_to_forecast": True, "missing_experts": True}
    study = study_of_places(table, {"methods": [], "in_use": "equal"}, alerts=alerts)
    caplog.set_level("DEBUG")
    found = backtest.nightly(study, tmp_path, client=client)
    (alert,) = found.alerts
    assert '"e1" (1; first: a at 24' in alert
    assert [message["message"] for message in received] == [alert]
    assert "1 slip" in found.changes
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
