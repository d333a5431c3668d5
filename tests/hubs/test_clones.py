"""Hubs as their teams keep them, from a clone to a submission."""

import shutil
import tarfile
import tomllib
import warnings

import pandas as pd
import pytest

import backtest
from backtest.hub.parsing import Parser
from tests.command import command
from tests.hubs.made import WEEKS, edit, file_of, rounds, task, truth, write, write_hub
from tests.hubs.validator import validate
from tests.inputs.studies import aligned, said


@pytest.fixture
def no_parsing(monkeypatch):
    """Call it to make any further parsing of a member's file fail."""
    return lambda: monkeypatch.setattr(Parser, "parse", lambda *_: pytest.fail("a file was parsed"))


@pytest.mark.parametrize(
    ("name", "ensemble", "newest", "revised"),
    [
        ("respicast-covid", "respicast-hubEnsemble", "2026-08-19", False),
        ("rvdss", "AI4Casting_Hub-Ensemble_v1", "2026-05-02", True),
    ],
)
@pytest.mark.slow
def test_a_clone_goes_to_a_verdict_and_a_submission(
    name, ensemble, newest, revised, reference, client, tmp_path, no_parsing
):
    with tarfile.open(reference / "clones" / f"{name}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    study = backtest.Study.from_toml(backtest.init(folder=tmp_path / "mine", source=tmp_path / name))
    no_parsing()
    store = tmp_path / "mine" / "study.zarr"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = backtest.run(study.changed({"pools.methods": ["local_blend"]}), store, client=client)
        assert ensemble in backtest.verdict(store)[0]
    assert sum("does not list the round" in str(warning.message) for warning in caught) == revised
    assert results.attrs["hub"]["revised"] == revised
    done = command("forecast", store, "--format", "hubverse", "--model", "our-pool", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    validate(tmp_path / name, tmp_path / "out" / "our-pool" / f"{newest}-our-pool.csv")


@pytest.fixture
def hub(tmp_path):
    hub = write_hub(tmp_path / "hub", rounds([task("flu cases"), task("covid cases")]))
    shutil.rmtree(hub / "target-data")
    write(hub / "target-data/regions.csv", "location,population\n01,40\n02,50\n")
    return hub


def wide(**columns):
    rows = [
        (WEEKS[week], place, *(truth(week) + more for more in columns.values()))
        for week in range(8)
        for place in ("01", "02")
    ]
    return pd.DataFrame(rows, columns=["week_end", "geo", *columns]).to_csv(index=False)


def test_outcomes_are_found_by_their_task_values_and_the_words_of_their_headers(hub, tmp_path):
    write(hub / "target-data/season/data.csv", wide(sarscov2_n=1, influenza_n=2))
    found = aligned(
        **tomllib.loads(
            backtest.init(folder=hub, source=hub).read_text().replace('"target-data', f'"{hub}/target-data')
        )
    )
    first = {name: found.outcome[index, 0] for index, name in enumerate(found.targets) if name.endswith("01/0")}
    assert first == {"covid cases/01/0": truth(3) + 1, "flu cases/01/0": truth(3) + 2}


@pytest.mark.parametrize(
    ("files", "asked"),
    [
        ({"data.csv": wide(a=1, b=2)}, '"covid cases" = "COLUMN"'),
        (
            {"lab.csv": wide(flu=1, covid=2), "clinic.csv": wide(flu=3, covid=4)},
            "clinic.csv, target-data/lab.csv. Set path",
        ),
        ({}, "regions.csv"),
    ],
)
def test_uncertain_outcomes_are_asked_about_before_any_forecast_is_parsed(files, asked, hub, tmp_path, no_parsing):
    for name, text in files.items():
        write(hub / "target-data" / name, text)
    no_parsing()
    done = command("init", "--from", hub, tmp_path / "mine")
    assert (done.returncode, asked in done.stderr) == (2, True)


def test_a_second_check_parses_nothing(tmp_path, no_parsing):
    write_hub(tmp_path / "hub")
    write(tmp_path / "study.toml", '[forecasts]\nhub = "hub"')
    first = command("check", tmp_path / "study.toml")
    no_parsing()
    assert command("check", tmp_path / "study.toml").stdout == first.stdout != ""


def test_comments_in_tasks_json_are_read_and_an_unlisted_round_is_reported_once(tmp_path):
    hub = write_hub(tmp_path / "hub")
    tasks = hub / "hub-config/tasks.json"
    tasks.write_text("// the season's tasks\n" + tasks.read_text().replace(f'"{WEEKS[3]}", ', "/* dropped */", 1))
    (warning,) = said(forecasts={"hub": hub}).splitlines()
    assert f"in 3 files. hub/model-output/c-high/{file_of(hub, 'c-high', 3).name}" in warning
    assert warning.endswith(f"tasks.json does not list the round {WEEKS[3]}.")


def test_a_few_outcomes_of_a_hub_that_contradict_each_other_are_gaps(tmp_path):
    hub = write_hub(tmp_path / "hub")
    rows = [(day, place, 50) for day in pd.date_range(end=WEEKS[2], periods=40, freq="7D") for place in ("01", "02")]
    path = hub / "target-data/time-series.csv"
    pd.DataFrame(rows, columns=["date", "location", "observation"]).to_csv(path, index=False)
    edit(path, lambda table: pd.concat([table, table[:1].assign(observation="51")]))
    assert "Ignored 2 rows of outcomes that contradict" in said(forecasts={"hub": hub})
