"""Whole studies with built-in experts, through the command line."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.engine.executor import Executor
from backtest.engine.runner import execute
from backtest.store.paths import StorePath
from tests.command import BACKTEST, command
from tests.experts.cases import noise

ROOT = Path(__file__).parents[2]


def run(client, study):
    with Executor(client) as session:
        return execute(backtest.Study.from_toml(study), StorePath.of(study.with_suffix(".zarr")), session)


def write_study(folder, experts, n=30):
    pd.DataFrame(noise(n, "ab")).rename_axis("time").to_csv(folder / "series.csv")
    (folder / "study.toml").write_text(f'[outcomes]\npath = "series.csv"\n[pools]\nmethods = ["equal"]\n{experts}')
    return folder / "study.toml"


def test_the_demo_refits_nothing_for_another_space_and_one_origin_for_a_new_quarter(client, tmp_path):
    study = Path(shutil.copytree(ROOT / "data" / "demo", tmp_path / "demo")) / "study.toml"
    study.write_text(study.read_text().replace("1969Q4", "2006Q4").replace("1985Q1", "2008Q1"))
    first = run(client, study)
    board = backtest.leaderboard(first.store.location)
    assert {"equal", "global_opt", "local_opt", "local_dm", "local_dm_tau"} <= set(board.method)
    assert board.target.nunique() == 4
    assert np.isfinite(board.score).all()
    assert first.fits.failed == 0

    study.write_text(re.sub("methods = .*", 'methods = ["local_dm"]', study.read_text()))
    study.write_text(study.read_text() + '\n[spaces.rate]\nvariables = ["tbill"]\n')
    assert run(client, study).fits.fitted == 0
    with study.with_name("macro.csv").open("a") as table:
        table.write("2009Q4,13100,9300,1550,217,1690,0.06,10.0\n")
    assert run(client, study).fits.fitted == 4 * 4 + 1


@pytest.mark.filterwarnings("ignore")
def test_the_statsmodels_example_in_the_docs_runs_as_written(client, tmp_path):
    page = (ROOT / "docs" / "experts.md").read_text()
    module, table = re.search(r"```py\n(.*?)```\s+```toml\n(.*?)```", page, re.DOTALL).groups()
    (tmp_path / "arima.py").write_text(module)
    done = run(client, write_study(tmp_path, f'{table}min_train = 57\n[experts.ar]\nmodel = "regression"', n=60))
    means = backtest.store.Results(done.store).target(0).distributions.mean()
    assert done.fits.failed == 0
    assert means[:, 0] == pytest.approx(means[:, 1], abs=0.1)


def test_too_short_a_sample_exits_with_one_message(tmp_path):
    done = command(
        "run", write_study(tmp_path, '[experts.ar]\nmodel = "regression"', n=12), "--out", tmp_path / "x.zarr"
    )
    assert done.returncode == 2
    assert "the sample is too short" in " ".join(done.stderr.split())
    assert not (tmp_path / "x.zarr").exists()


WAITS = """
import pathlib, time
from backtest.distributions import normal

def forecast(past, gate):
    if not pathlib.Path(gate).exists():
        time.sleep(0.3)
    return normal([past.y.mean()], 1.0)
"""


@pytest.mark.slow
def test_a_killed_run_keeps_its_finished_fits(client, tmp_path):
    (tmp_path / "slow.py").write_text(WAITS)
    expert = f"[experts.slow]\nmodel = 'slow:forecast'\noptions = {{ gate = '{tmp_path / 'open'}' }}"
    study = write_study(tmp_path, expert, n=42)
    with subprocess.Popen(
        [BACKTEST, "run", study, "--out", tmp_path / "study.zarr"], stderr=subprocess.DEVNULL
    ) as first:
        while first.poll() is None and not any(tmp_path.glob("study.zarr.fits/*.arrow")):
            time.sleep(0.05)
        first.kill()
    (tmp_path / "open").touch()
    fits = run(client, study).fits
    assert fits.reused > 0
    assert fits.fitted == 46 - fits.reused > 0
