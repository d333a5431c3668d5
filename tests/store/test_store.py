"""A store is never half replaced, never silently damaged, and never written over someone's files."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import backtest
from backtest import BacktestError, InputError
from tests.command import command
from tests.engine.made import forecasts
from tests.store.studies import write_study
from tests.studies import assert_same, files


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    study = write_study(tmp_path_factory.mktemp("finished"))
    backtest.run(study, study.with_suffix(".zarr"), client=client)
    return study.parent


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("key", "harm"),
    [
        ("score/c/0/0/0", flip),
        ("score/c/0/0/0", Path.unlink),
        ("weight/c/0/0/0/0", lambda path: path.write_bytes(b"")),
        ("expert_score/c/0/0/0", Path.unlink),
        ("time/c/0", flip),
    ],
)
def test_a_damaged_chunk_is_noticed_and_the_next_run_mends_it(finished, folder, client, key, harm):
    harm(folder / "study.zarr" / key)
    with pytest.raises(InputError, match=f"damaged: {key}"):
        backtest.open_results(folder / "study.zarr").load()
    assert_same(backtest.run(folder / "study.toml", folder / "study.zarr", client=client), finished / "study.zarr")


def test_a_lost_array_is_noticed(folder):
    shutil.rmtree(folder / "study.zarr" / "tau")
    with pytest.raises(InputError, match=r"tau/zarr\.json is missing"):
        backtest.open_results(folder / "study.zarr")


@pytest.mark.parametrize("theirs", ["out", "out/notes.txt", "out/big.partial", "out/zarr.json", "study.zarr/notes.txt"])
def test_out_never_overwrites_what_is_not_ours(folder, theirs):
    (folder / theirs).parent.mkdir(exist_ok=True)
    (folder / theirs).write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = files(folder)
    done = command("run", folder / "study.toml", "--out", folder / theirs.partition("/")[0], "--fresh")
    assert (done.returncode, "another --out" in done.stderr) == (2, True)
    assert files(folder) == before


def test_bad_input_leaves_existing_results_untouched(folder):
    with (folder / "forecasts.csv").open("a") as file:
        file.write("41,y0,e0,n/a?,1\n")
    before = files(folder)
    done = command("run", folder / "study.toml", "--fresh")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert files(folder) == before


def test_a_store_of_a_later_format_is_neither_read_nor_replaced(folder):
    root = folder / "study.zarr" / "zarr.json"
    group = json.loads(root.read_text())
    group["attributes"]["format_version"] += 1
    root.write_text(json.dumps(group))
    for arguments in (("leaderboard", folder / "study.zarr"), ("run", folder / "study.toml")):
        done = command(*arguments)
        assert (done.returncode, "Upgrade" in done.stderr) == (2, True)


def test_a_reader_never_mixes_two_runs(folder, client):
    opened = backtest.open_results(folder / "study.zarr")
    backtest.run(write_study(folder, seed=1), folder / "study.zarr", client=client)
    with pytest.raises(BacktestError, match="was replaced"):
        opened["score"].load()


@pytest.mark.slow
def test_a_kill_at_any_step_leaves_whole_results_old_or_new(finished, folder, client):
    new = backtest.run(write_study(folder, targets=4), client=client)
    subprocess.run(
        [sys.executable, "-m", "tests.crashes", folder, "run", "study.toml"], check=True, capture_output=True
    )
    seen = []
    for copy in folder.parent.glob("copy-*"):
        found = backtest.open_results(copy / "study.zarr")
        seen.append(found.sizes["target"])
        assert_same(found, new if seen[-1] == 4 else finished / "study.zarr")
        assert_same(backtest.run(copy / "study.toml", copy / "study.zarr", client=client), new)
        assert not (copy / "study.zarr.work").exists()
    assert min(seen.count(3), seen.count(4)) >= 3


def test_results_and_selections_of_them_can_be_saved_as_netcdf(tmp_path, client):
    table = forecasts("ab", 6)
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["time"], unit="D")
    study = backtest.Study(forecasts=table.rename(columns={"place": "target"}).assign(horizon=1), pools={"methods": []})
    whole = backtest.run(study, client=client)
    for results in (whole, backtest.open_results(whole.attrs["location"]).sel(target=["b"])):
        results.to_netcdf(tmp_path / "results.nc")
        with xr.open_dataset(tmp_path / "results.nc") as saved:
            for name in ("score", "weight", "origin", "method", "present"):
                np.testing.assert_array_equal(saved[name], results[name])
            assert json.loads(saved.attrs["evaluation"]) == results.attrs["evaluation"]


def test_a_root_that_is_cut_short_is_called_damaged_and_the_next_run_mends_it(finished, folder, client):
    root = folder / "study.zarr" / "zarr.json"
    root.write_bytes(root.read_bytes()[:100])
    with pytest.raises(InputError, match=r"damaged: zarr\.json"):
        backtest.open_results(folder / "study.zarr")
    assert_same(backtest.run(folder / "study.toml", folder / "study.zarr", client=client), finished / "study.zarr")
