"""`backtest init` writes studies that run, and replaces nothing."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import init
from backtest.examples import shipped
from backtest.examples.starters import EXAMPLES
from backtest.examples.writing import write_new
from tests.command import command


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_is_a_valid_study_and_can_be_written_twice(example, tmp_path):
    folder = tmp_path / "my studies" / example
    done = command("init", example, folder)
    assert (done.returncode, done.stdout) == (0, f"Next: backtest run '{folder}/study.toml'\n")
    names = [recipe.name for recipe in backtest.Study.from_toml(folder / "study.toml").recipes()]
    assert names == ["equal", "global_opt", "local_opt", "local_dm", "local_dm_tau", "local_smooth"]
    before = contents(folder)
    assert command("init", example, folder).returncode == 0
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["study.toml", "macro.csv"])
def test_a_file_of_the_user_stops_the_whole_example(name, tmp_path):
    (tmp_path / name).write_text("mine")
    done = command("init", "demo", tmp_path)
    assert done.returncode == 2
    assert f"already has {name}" in done.stderr
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_dangling_link_is_not_written_through(tmp_path):
    (tmp_path / "study.toml").symlink_to(tmp_path / "elsewhere")
    assert command("init", "demo", tmp_path).returncode == 2
    assert not (tmp_path / "elsewhere").exists()


def test_a_write_that_fails_takes_back_the_files_before_it(tmp_path):
    (tmp_path / "hub").write_text("a file where a folder is needed")
    with pytest.raises(backtest.InputError, match="cannot be written"):
        write_new(tmp_path, {"study.toml": b"", "hub/tasks.json": b""})
    assert list(contents(tmp_path)) == [tmp_path / "hub"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dmeo", "new"), 'Did you mean "demo"?'),
        (("bikes", "new"), "backtest fetch bikes DIR"),
        (("demo", "monthly.csv"), "is not a folder"),
        (("demo", "new", "--from", "monthly.csv"), "Leave out --from"),
        (("fred", "new", "--from", "absent.csv"), "absent.csv is not a file"),
        (("fred", "new", "--from", "monthly.csv"), "is not FRED-QD"),
        (("hub", "new", "--from", "."), "no hub-config/tasks.json"),
    ],
)
def test_a_wrong_request_is_explained_and_writes_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "monthly.csv").write_text("sasdate,INDPRO\n1/1/1959,21.9\n")
    done = command("init", *arguments)
    assert done.returncode == 2
    assert message in done.stderr
    assert not (tmp_path / "new").exists()


def test_the_wheel_uses_its_own_data_and_leaves_stores_behind(tmp_path, monkeypatch):
    (tmp_path / "_data" / "demo" / "study.zarr").mkdir(parents=True)
    (tmp_path / "_data" / "demo" / "study.toml").write_text("carried")
    monkeypatch.setattr(shipped, "_PACKAGE", tmp_path)
    assert shipped.shipped("demo") == {"study.toml": b"carried"}


def test_the_made_up_hub_runs_and_has_forecasts_pending(tmp_path, client):
    with pytest.warns(backtest.BacktestWarning, match="resolution 1 inferred"):
        results = backtest.run(init("hub", tmp_path), client=client)
    assert results.sizes["target"] == 3 * 3
    board = backtest.leaderboard(results, by="all", experts=True).set_index("pool")
    assert np.isfinite(board["score"]).all()
    forecasts = results["expert_score"].count(["target", "time"]).to_series()
    assert forecasts["team1-flat"] - forecasts["team4-damped"] == 9 * 14  # it joins 14 rounds late
    done = command("forecast", results.attrs["location"])
    assert done.returncode == 0
    assert "north" in done.stdout


def test_a_study_can_point_at_a_hub_whatever_its_folder_is_called(tmp_path):
    hub = tmp_path / 'the "flu" \\ hüb'
    shutil.move(init("hub", tmp_path / "made").parent / "hub", hub)
    study = init("hub", tmp_path / "mine", hub)
    assert backtest.Study.from_toml(study).forecasts.hub == hub.resolve()
    assert "team4-damped" in command("check", study).stdout


def test_fred_without_its_file_says_where_to_get_it(tmp_path):
    done = command("init", "fred", tmp_path)
    assert done.returncode == 0
    assert "stlouisfed.org" in done.stderr
    assert str(tmp_path / "FRED-QD.csv") in done.stderr


def test_an_edition_of_fred_that_lacks_a_series_is_pointed_out(reference, tmp_path):
    pd.read_csv(reference / "fred" / "FRED-QD.csv").drop(columns="USMINE").to_csv(tmp_path / "new.csv", index=False)
    with pytest.warns(backtest.BacktestWarning, match="lacks USMINE"):
        init("fred", tmp_path / "study", tmp_path / "new.csv")


def test_the_fred_study_has_over_100_targets_and_gets_through_2020(reference, tmp_path, client):
    study = init("fred", tmp_path, reference / "fred" / "FRED-QD.csv")
    tables = tomllib.loads(study.read_text())
    assert len(tables["outcomes"]["targets"]) >= 100
    assert command("check", study).returncode == 0
    tables["outcomes"] |= {"path": tmp_path / "FRED-QD.csv", "targets": ["PAYEMS", "UNRATE"], "first_origin": "2014Q4"}
    tables["evaluation"] = {"start": "2020Q1"}
    board = backtest.leaderboard(backtest.run(backtest.Study(**tables), client=client))
    assert np.isfinite(board["score"]).all()
    assert set(board["n"]) == {22}
