"""`backtest init` writes studies that run, and replaces nothing."""

import shutil
import tomllib
from collections import Counter
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import init
from backtest.examples import shipped
from backtest.examples.starters import EXAMPLES
from backtest.examples.toy_hub import hub_files
from backtest.examples.writing import write_new
from tests.command import command
from tests.inputs.tables import dates, normals

LIBRARIES = Path(__file__).parents[1] / "inputs" / "libraries"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_is_a_valid_study_and_can_be_written_twice(example, tmp_path):
    folder = tmp_path / "my studies" / example
    done = command("init", example, folder)
    assert (done.returncode, done.stdout) == (0, f"Next: backtest run '{folder}/study.toml'\n")
    names = [recipe.name for recipe in backtest.Study.from_toml(folder / "study.toml").recipes()]
    assert len(names) > 2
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


def made_up_hub(folder, since):
    """The example's study, without the rounds before a day."""
    study = init("hub", folder)
    for path in folder.glob("hub/model-output/*/*.csv"):
        if path.name < since:
            path.unlink()
    return study


def test_the_made_up_hub_runs_and_has_forecasts_pending(tmp_path, client):
    results = backtest.run(made_up_hub(tmp_path, since="2024-11"), client=client)
    assert results.sizes["target"] == 3 * 3
    board = backtest.leaderboard(results, by="all", experts=True).set_index("pool")
    assert np.isfinite(board["score"]).all()
    done = command("forecast", results.attrs["location"])
    assert done.returncode == 0
    assert "north" in done.stdout


def test_one_team_joins_the_made_up_hub_late():
    rounds = Counter(Path(name).parent.name for name in hub_files())
    assert rounds["team1-flat"] - rounds["team4-damped"] == 14


def test_a_study_can_point_at_a_hub_whatever_its_folder_is_called(tmp_path):
    hub = tmp_path / 'the "flu" \\ hüb'
    shutil.move(made_up_hub(tmp_path / "made", since="2024-12").parent / "hub", hub)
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
    tables["outcomes"] |= {"path": tmp_path / "FRED-QD.csv", "first_origin": "2018Q4"}
    tables["evaluation"] = {"start": "2020Q1"}
    backtest.check(backtest.Study(**tables))  # it raises if any of them cannot be read
    tables["outcomes"]["targets"] = ["PAYEMS", "UNRATE"]
    board = backtest.leaderboard(backtest.run(backtest.Study(**tables), client=client))
    assert np.isfinite(board["score"]).all()
    assert set(board["n"]) == {22}


DAYS = dates("2021-01-01", 16, "D")
LONG = normals(DAYS)
WIDE = pd.DataFrame({"date": DAYS, "actual": LONG.outcome[:16] + 50, "a": 50.5, "Ensemble": 51.5, "b": 49.5})
SERIES = pd.DataFrame({"time": DAYS, "sales": LONG.outcome[:16]})
STORES = pd.concat(
    normals(DAYS, store=name).drop(columns="sd").assign(outcome=lambda t, size=size: size * t.outcome)
    for name, size in (("x", 1), ("y", 100))
)
BARE = LONG.drop(columns=["expert", "outcome"])
OWN = {
    "long": ({"f.csv": LONG}, {"evaluation.metric": "log_score", "spaces.recent.variables": ["level", "growth"]}),
    "points": (
        {"f.csv": WIDE},
        {"forecasts.wide": "point", "forecasts.benchmarks": ["Ensemble"], "evaluation.metric": "mae"},
    ),
    "scores": ({"f.csv": WIDE.assign(a=-1.5, b=-2.5).drop(columns="Ensemble")}, {"forecasts.wide": "log_score"}),
    "events": (
        {"f.csv": WIDE.assign(actual=[0, 1] * 8, a=0.2, b=0.6).drop(columns="Ensemble")},
        {"evaluation.metric": "brier"},
    ),
    "other names": (
        {"f.csv": STORES.rename(columns={"time": "Tag", "expert": "method"})},
        {"forecasts.columns": {"time": "Tag", "expert": "method", "target": ["store"]}, "evaluation.scale": "relative"},
    ),
    "a file an expert": (
        {
            "a.csv": BARE[:16],
            "b.csv": BARE[16:],
            "truth.csv": SERIES,
            "weather.csv": SERIES.assign(sales=range(16)).rename(columns={"sales": "rain"}),
        },
        {"outcomes.path": "../data [1]/truth.csv", "spaces.covariates.variables": ["rain"]},
    ),
    "a folder an expert": (
        {f"{name}/{half}.csv": BARE[8 * (2 * n + half) :][:8] for n, name in enumerate("ab") for half in (0, 1)}
        | {"actuals.csv": SERIES},
        {"forecasts.path": {name: f"../data [[]1]/{name}/*.csv" for name in "ab"}},
    ),
    "a file a target": ({"x.csv": LONG, "y.csv": normals(DAYS, seed=1)}, {"forecasts.per_file": "target"}),
    "series": (
        {"f.csv": pd.DataFrame({"time": range(30), "sales": np.sin(np.arange(30) ** 2)})},
        {"outcomes.targets": ["sales"], "experts.ar.model": "regression"},
    ),
}


@pytest.mark.parametrize(("files", "expected"), OWN.values(), ids=OWN)
def test_a_study_is_written_for_the_users_own_tables(files, expected, tmp_path):
    for name, frame in files.items():
        (path := tmp_path / "data [1]" / name).parent.mkdir(parents=True, exist_ok=True)
        frame.to_csv(path, index=False)
    done = command(
        "init", "--from", path if len(files) == 1 else tmp_path / "data [1]", tmp_path / "mine", "--horizon", 1
    )
    assert (done.returncode, done.stderr) == (0, "")
    tables = tomllib.loads((tmp_path / "mine" / "study.toml").read_text())
    assert {key: reduce(getitem, key.split("."), tables) for key in expected} == expected
    assert command("check", tmp_path / "mine" / "study.toml").returncode == 0


def test_the_study_for_statsforecasts_output_runs_as_it_is(tmp_path, client):
    done = command("init", "--from", LIBRARIES / "statsforecast.csv", tmp_path)
    assert "The metric is wis" in done.stdout
    assert "Quantile levels: 0.1, 0.5, 0.9." in done.stdout
    board = backtest.leaderboard(backtest.run(tmp_path / "study.toml", client=client), by="all").set_index("pool")
    assert board.loc[["equal", "local_blend[recent]"], "n"].tolist() == [40, 40]


def test_a_question_about_the_data_leaves_a_study_to_answer_it_in(tmp_path):
    LONG.drop(columns=["mean", "sd"]).assign(Q1=-1, Q2=0, Q3=1).to_csv(tmp_path / "f.csv", index=False)
    done = command("init", "--from", tmp_path / "f.csv", tmp_path, "--horizon", 1)
    assert (done.returncode, "which quantiles are" in done.stderr) == (2, True)
    assert tomllib.loads((tmp_path / "study.toml").read_text())["forecasts"] == {"path": "f.csv", "horizon": 1}
