"""No command destroys a file of the user's, and each writes its own output again without being forced."""

import errno
import gzip
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.core.files import is_output
from backtest.store.paths import StorePath
from backtest.store.workspace import Workspace
from tests.command import command
from tests.studies import files

STUDY = """
[forecasts]
path = "{}"
horizon = 1
{}
[pools]
methods = ["global_opt"]
in_use = "global_opt"
[evaluation]
metric = "log_score"
scale = "natural"
"""


def write(name="study", table="forecasts.csv", times=12, target="rain", experts="ab", more=""):
    time = np.arange(1, times + 1)
    outcome = np.where(time < times, np.sin(time), np.nan)
    rows = pd.DataFrame({"time": time, "target": target, "outcome": outcome, "sd": 1})
    pd.concat(rows.assign(expert=name, mean=bias) for bias, name in enumerate(experts)).to_csv(table, index=False)
    Path(f"{name}.toml").write_text(STUDY.format(table, more))
    return f"{name}.toml"


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("finished"))
        backtest.fit(backtest.run(write(), "study.zarr", client=client)).save("pool.zarr")
        return Path.cwd()


@pytest.fixture(autouse=True)
def folder(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))
    return Path.cwd()


def assert_refused(*arguments):
    before = files(".")
    done = command(*arguments)
    assert (done.returncode, "--force" in done.stderr) == (2, True), done.stderr
    assert files(".") == before


WRITERS = ["export study.zarr forecasts", "forecast study.zarr", "predict pool.zarr forecasts.csv"]


@pytest.mark.parametrize("writer", [*WRITERS, "report study.zarr"])
@pytest.mark.parametrize("out", ["forecasts.csv", "link.csv", "notes.csv", "mine.csv.gz", "mine.parquet"])
def test_an_input_or_any_other_file_of_the_users_is_left_alone(writer, out):
    Path("link.csv").symlink_to("forecasts.csv")
    Path("notes.csv").write_text("target,pool_size\nmine,3\n")
    Path("mine.csv.gz").write_bytes(gzip.compress(b"a,b\n1,2\n")[:-9])
    pd.read_csv("forecasts.csv").to_parquet("mine.parquet")
    assert_refused(*writer.split(), "--out", out)


@pytest.mark.parametrize("writer", WRITERS)
def test_force_replaces_an_input(writer):
    assert command(*writer.split(), "--out", "forecasts.csv", "--force").returncode == 0
    assert set(pd.read_csv("forecasts.csv")["pool"]) >= {"global_opt"}


def test_the_root_of_a_store_or_of_a_saved_pool_is_no_place_for_a_forecast():
    for root in ("study.zarr/zarr.json", "pool.zarr/zarr.json"):
        assert_refused("forecast", "study.zarr", "--out", root)


def test_an_export_that_has_become_an_input_is_left_alone(client):
    command("export", "study.zarr", "scores", "--out", "scores.csv")
    pd.read_csv("scores.csv")[["target", "pool", "time", "score"]].dropna().to_csv("scores.csv", index=False)
    Path("second.toml").write_text(STUDY.format("scores.csv", 'columns = { expert = "pool", log_score = "score" }'))
    backtest.run("second.toml", "second.zarr", client=client)
    assert_refused("export", "second.zarr", "scores", "--out", "scores.csv")


def test_a_weekly_job_needs_no_flag():
    jobs = ["run study.toml", "fit study.zarr --out pool.zarr", "update pool.zarr forecasts.csv"]
    jobs += [f"export study.zarr {table} --out {table}.csv" for table in ("scores", "weights")]
    jobs += [f"{writer} --out next.{ending}" for writer in WRITERS for ending in ("csv", "csv.gz", "parquet")]
    jobs += ["forecast study.zarr --out next.json", "forecast study.zarr --neighbours --out near.json"]
    Path("next.csv").touch()
    for times, experts in ((13, "ab"), (14, "abc")):
        write(times=times, experts=experts)
        for job in jobs:
            done = command(*job.split())
            assert done.returncode == 0, (job, done.stderr)
    assert pd.read_parquet("next.parquet")["time"].tolist() == ["14"]


def test_a_report_replaces_a_report_and_no_other_page():
    Path("report.html").write_text("<!doctype html><title>Mine</title>")
    with pytest.raises(backtest.InputError, match="--force"):
        backtest.report("study.zarr")
    assert command("report", "study.zarr", "--force").returncode == 0
    assert "global_opt" in Path("report.html").read_text()
    assert is_output(Path("report.html"))  # so the next one replaces it


@pytest.mark.parametrize(
    "other", [{"name": "other", "table": "other.csv"}, {"target": "snow"}, {"name": "other", "experts": "cd"}]
)
def test_another_studys_store_is_left_alone(other):
    study = write(**other, times=13)
    assert_refused("run", study, "--out", "study.zarr")
    assert command("run", study, "--out", "study.zarr", "--force").returncode == 0
    assert backtest.open_results("study.zarr").sizes["time"] == 13


def test_a_study_in_python_is_told_by_its_names(client):
    def run(table):
        given = {"path": table, "horizon": 1}
        return backtest.run(backtest.Study(forecasts=given, pools={"methods": []}), "study.zarr", client=client)

    table = pd.read_csv("forecasts.csv")
    for other in (table.assign(target="snow"), table.assign(expert=table.expert + "2")):
        with pytest.raises(backtest.InputError, match="another study"):
            run(other)
    assert run(table.query("time > 2")).sizes["time"] == 10


def test_a_study_may_be_renamed_or_given_new_experts():
    Path("study.toml").rename("renamed.toml")
    assert command("run", "renamed.toml", "--out", "study.zarr", "--fresh").returncode == 0
    assert command("run", write("renamed", experts="cd"), "--out", "study.zarr").returncode == 0


@pytest.mark.parametrize(
    ("job", "theirs"),
    [
        ("run study.toml --fresh", "study.zarr/score/notes.txt"),
        ("update pool.zarr forecasts.csv", "pool.zarr/notes.txt"),
        ("fit study.zarr --out pool.zarr", "pool.zarr/rows/time/notes.txt"),
        ("fit study.zarr --out pool.zarr", "pool.zarr/my_array/zarr.json"),
    ],
)
def test_a_file_inside_a_store_or_a_saved_pool_stops_its_replacement(job, theirs):
    Path(theirs).parent.mkdir(exist_ok=True)
    Path(theirs).write_text("mine")
    assert_refused(*job.split())
    assert command(*job.split(), "--force").returncode == 0
    assert not Path(theirs).exists()


def test_stores_and_pools_do_not_replace_each_other_and_force_spares_a_plain_folder(client):
    backtest.run(write("other", "other.csv", target="snow"), "other.zarr", client=client)
    assert_refused("fit", "other.zarr", "--out", "pool.zarr")
    assert_refused("fit", "study.zarr", "--out", "study.zarr")
    assert_refused("run", "study.toml", "--out", "pool.zarr")
    Path("data").mkdir()
    Path("data/notes.txt").write_text("mine")
    for job in ("run study.toml", "fit study.zarr"):
        assert command(*job.split(), "--out", "data", "--force").returncode == 2
    assert os.listdir("data") == ["notes.txt"]


def test_an_update_keeps_a_second_one_out_from_the_moment_that_it_reads_the_pool(monkeypatch):
    write(times=13)
    update = backtest.FittedPool.update
    seen = []

    def interrupted(*arguments, **options):
        monkeypatch.setattr(backtest.FittedPool, "update", update)
        second = threading.Thread(target=lambda: seen.append(command("update", "pool.zarr", "forecasts.csv")))
        second.start()
        second.join()
        return update(*arguments, **options)

    monkeypatch.setattr(backtest.FittedPool, "update", interrupted)
    assert command("update", "pool.zarr", "forecasts.csv").returncode == 0
    assert (seen[0].returncode, "in use by another run" in seen[0].stderr) == (2, True)
    assert backtest.load("pool.zarr").last_outcome == "12"


@pytest.mark.slow
def test_a_killed_update_leaves_a_whole_pool_and_the_next_one_tidies_up(folder):
    write(times=13)
    crashes = [sys.executable, "-m", "tests.crashes", folder, "update", "pool.zarr", "forecasts.csv"]
    subprocess.run(crashes, check=True, capture_output=True, cwd=Path(__file__).parents[2])
    seen = set()
    for copy in folder.parent.glob("copy-*"):
        seen.add(backtest.load(copy / "pool.zarr").last_outcome)
        assert command("update", copy / "pool.zarr", "forecasts.csv").returncode == 0
        assert backtest.load(copy / "pool.zarr").last_outcome == "12"
        assert set(os.listdir(copy)) == set(os.listdir(folder))
    assert seen == {"11", "12"}


@pytest.mark.parametrize("job", ["update pool.zarr forecasts.csv", "export study.zarr scores --out scores.csv"])
def test_a_full_disk_exits_with_1_and_leaves_nothing_behind(job, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = files(".")
    monkeypatch.setattr("zarr.Group.create_array" if "update" in job else "pathlib.Path.touch", full)
    done = command(*job.split())
    assert (done.returncode, "No space left" in done.stderr) == (1, True)
    assert files(".") == before
    assert not Workspace(StorePath.of("pool.zarr")).folder.exists()
