"""What a run computes, reuses and refuses."""

import json
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import backtest
from backtest import Choice, InputError, Method, PartialError, Study
from backtest.engine import pieces, plan
from backtest.engine.executor import BACKLOG, WAVE, Executor
from backtest.engine.preparation import ValidatedStudy
from tests.command import command, process
from tests.studies import ON_SCORES, assert_same, files, tables, write_study


def own_method(function):
    backtest.register_method(Method("mine", function))


def leaning(share, fails_with=np.nan):
    """A method that gives the first expert a share, and raises for a target with a given first score."""

    def function(problem):
        if np.isclose(problem.log_scores[0, 0], fails_with):
            raise ZeroDivisionError("no luck")
        weights = np.full(problem.log_scores.shape, (1 - share) / (problem.log_scores.shape[1] - 1))
        weights[:, 0] = share
        return Choice(np.log(weights))

    return function


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    """A study's folder with its store, whose chunks are smaller than those of a later run."""
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "CHUNK_BYTES", 4000)
        backtest.run(write_study(folder), folder / "out.zarr", client=client)
    return folder


def test_the_store_opens_with_plain_xarray(finished):
    results = backtest.open_results(finished / "out.zarr")
    plain = xr.open_zarr(finished / "out.zarr", consolidated=False)
    assert plain["weight"].dims == ("target", "pool", "time", "expert")
    assert plain["method"].values.tolist() == ["equal", "global_opt", "local_opt", "local_dm", "local_dm_tau"]
    assert plain["space"].values.tolist() == ["", "", "plane", "plane", "plane"]
    assert json.loads(plain.attrs["study"])["pools"]["tau"] == [1, 10, 100]
    np.testing.assert_allclose(plain["weight"].sum("expert"), 1)
    np.testing.assert_array_equal(plain["score"], results["score"])
    totals = results["score"].sum("time")
    assert totals.idxmax("pool").values.tolist() == plain["pool"].values[totals.argmax("pool").values].tolist()
    assert not (finished / "out.zarr.work").exists()


def test_a_run_gives_what_evaluate_gives_on_the_arrays(client):
    forecasts, covariates = tables(targets=1)
    study = Study(
        forecasts=forecasts.assign(horizon=1), covariates=covariates, spaces={"plane": {"variables": ["x1", "x2"]}}
    )
    ours = backtest.run(study, client=client).sel(target="y0", pool="local_dm_tau[plane]")
    scores = forecasts.pivot(index="time", columns="expert", values="log_score").to_numpy()
    fit = backtest.evaluate(scores, covariates[["x1", "x2"]].to_numpy(), method="local_dm_tau")
    for name in ("score", "weight", "rho", "tau"):
        np.testing.assert_allclose(ours[name], getattr(fit, name), atol=1e-12)


@pytest.mark.slow
def test_workers_chunks_and_row_order_change_nothing(tmp_path, client, request):
    study = write_study(tmp_path, space="subsets = { max = 2 }")
    alone = backtest.run(study, workers=1)
    request.getfixturevalue("fine_chunks")
    write_study(tmp_path, tables()[0].sample(frac=1, random_state=1), space="subsets = { max = 2 }")
    assert_same(backtest.run(study, workers=2), alone)


def test_changing_what_is_dated_after_an_origin_leaves_its_weights(client):
    rng = np.random.default_rng(0)
    origin, horizon = int(rng.integers(10, 30)), int(rng.integers(1, 4))
    forecasts, covariates = tables()
    forecasts.loc[rng.random(len(forecasts)) < 0.1, "log_score"] = np.nan

    def weights(forecasts, covariates):
        spaces = {"plane": {"variables": ["x1", "x2"], "subsets": {"max": 2}}}
        pools = {"methods": [method.name for method in ON_SCORES], "rho": [0.5, 1, 3], "tau": [1, 10]}
        study = Study(
            forecasts={"path": forecasts, "horizon": horizon}, covariates=covariates, spaces=spaces, pools=pools
        )
        return backtest.run(study, client=client)["weight"]

    before = weights(forecasts, covariates)
    forecasts.loc[forecasts["time"] > origin, "log_score"] *= rng.uniform(0, 9, (forecasts["time"] > origin).sum())
    covariates.loc[covariates["time"] > origin, ["x1", "x2"]] *= 50
    after = weights(forecasts, covariates)
    issued = before["time"] <= origin + horizon
    np.testing.assert_array_equal(before[:, :, issued], after[:, :, issued])
    assert not np.allclose(before[:, :, ~issued], after[:, :, ~issued], equal_nan=True)


def test_with_nothing_changed_a_run_writes_nothing(tmp_path, tallied):
    study = write_study(tmp_path)
    assert tallied(study, tmp_path / "out.zarr").computed == 15
    before = files(tmp_path)
    assert tallied(study, tmp_path / "out.zarr") is None
    assert files(tmp_path) == before
    assert tallied(study, tmp_path / "out.zarr", fresh=True).computed == 15


def revised_score(folder):
    forecasts = tables()[0]
    forecasts.loc[5, "log_score"] -= 1e-9
    write_study(folder, forecasts)


def newcomer(folder):
    """A new expert and new times, for one target."""
    forecasts = tables(times=44, experts=4)[0].replace({"e3": "a"})
    kept = (forecasts["target"] == "y1") | ((forecasts["time"] <= 40) & (forecasts["expert"] != "a"))
    write_study(folder, forecasts[kept], times=44)


def edit(name, old, new):
    return lambda folder: (folder / name).write_text((folder / name).read_text().replace(old, new))


@pytest.mark.parametrize(
    ("change", "computed"),
    [
        (revised_score, 5),
        (newcomer, 5),
        (lambda folder: write_study(folder, targets=4), 5),
        (lambda folder: write_study(folder, times=41), 15),
        (lambda folder: write_study(folder, space='distance = "manhattan"'), 9),
        (lambda folder: write_study(folder, pools='[spaces.line]\nvariables = ["x1"]'), 9),
        (lambda folder: write_study(folder, pools="[evaluation]\ntune_from = 9"), 15),
        (lambda folder: write_study(folder, pools="[evaluation]\nstart = 9"), 0),
        (lambda folder: write_study(folder, pools="[output]\nweights = false"), 0),
        (edit("study.toml", "tau = [1,", "tau = [2,"), 3),
        (edit("study.toml", "horizon = 1", "horizon = 2"), 15),
        (edit("covariates.csv", "time,x1,x2", "time,x2,x1"), 9),
    ],
)
def test_a_change_redoes_just_what_it_touches(finished, tmp_path, client, tallied, change, computed):
    folder = shutil.copytree(finished, tmp_path / "copy")
    change(folder)
    assert tallied(folder / "study.toml", folder / "out.zarr").computed == computed
    if computed < 15:  # so some were copied
        assert_same(folder / "out.zarr", backtest.run(folder / "study.toml", client=client))


def test_weights_that_were_left_out_are_worked_out_when_asked_for(tmp_path, client):
    lean = backtest.run(write_study(tmp_path, pools="[output]\nweights = false"), tmp_path / "out.zarr", client=client)
    assert "weight" not in lean
    again = backtest.export(lean, "weights", target="y1", pool="local_opt")["weight"].to_numpy().reshape(-1, 3)
    full = backtest.run(write_study(tmp_path), tmp_path / "out.zarr", client=client)
    np.testing.assert_allclose(again, full["weight"].sel(target="y1", pool="local_opt[plane]"), atol=1e-12)
    np.testing.assert_allclose(again.sum(axis=1), 1)


def test_a_large_backtest_is_split_along_its_grid_with_the_same_results(tmp_path, client, tallied, monkeypatch):
    study = write_study(tmp_path, targets=1, times=200)
    whole = tallied(study, tmp_path / "whole.zarr")
    monkeypatch.setattr(pieces, "SPLIT_SECONDS", 0)
    monkeypatch.setattr(pieces, "SHARE", 0)
    monkeypatch.setattr(plan, "COSTLY_SECONDS", 1e-5)
    assert tallied(study, tmp_path / "split.zarr").tasks >= whole.tasks + 6
    assert_same(tmp_path / "split.zarr", tmp_path / "whole.zarr")


def test_a_larger_cluster_gets_longer_tasks_over_the_same_blocks(tmp_path):
    own = Method("mine", leaning(0.5), cost=lambda *sizes: 0.45, needs_space=True)
    backtest.register_method(own)
    study = write_study(tmp_path, targets=200, times=120, experts=2, space="placebo = 99", pools='methods = ["mine"]')
    plan = ValidatedStudy.of(Study.from_toml(study)).plan
    (stage,) = plan.stages()
    few, many, huge = (list(plan.shards(stage, workers)) for workers in (2, 150, 5000))
    assert [block for shard in many for block in shard] == list(plan.blocks(stage))
    assert len(few) > 2.5 * len(many) > 2.5 * 10 * 150
    assert len(huge) == len(few)  # longer tasks would leave workers idle


def test_placebos_are_distinct_shifts_of_the_real_space(tmp_path, client):
    results = backtest.run(write_study(tmp_path, space="placebo = 33", pools='methods = ["local_dm"]'), client=client)
    counts = results["neighbours"].sel(target="y0").values[1:]
    assert results["placebo"].values.tolist() == [0, *range(34)]
    assert len(np.unique(counts, axis=0)) == 34
    with pytest.raises(InputError, match="allow 33 distinct shifts"):
        backtest.run(write_study(tmp_path, space="placebo = 34"), client=client)


@pytest.mark.parametrize("chunks", ["fine_chunks", "client"])
def test_best_space_follows_the_best_record_so_far(tmp_path, client, request, chunks):
    request.getfixturevalue(chunks)
    study = write_study(tmp_path, space="subsets = { max = 2 }", pools='methods = ["local_dm", "best_space"]')
    results = backtest.run(study, client=client).sel(target="y2")
    rivals = results["score"].values[results["method"].values == "local_dm"]
    leader = (rivals.cumsum(axis=1) - rivals).round(9).argmax(axis=0)
    assert len(set(leader)) > 1
    np.testing.assert_allclose(results["score"].sel(pool="best_space[local_dm]"), rivals[leader, np.arange(40)])


def test_an_edited_method_of_the_users_is_run_again(tmp_path, tallied):
    study = write_study(tmp_path, pools='methods = ["mine"]')
    for share, computed in ((0.5, 6), (0.9, 3)):
        own_method(leaning(share))
        assert tallied(study, tmp_path / "out.zarr").computed == computed
        weights = backtest.open_results(tmp_path / "out.zarr")["weight"]
        np.testing.assert_allclose(weights.sel(pool="mine", expert="e0"), share)


def test_a_method_that_is_pointed_at_another_file_is_run_again(tmp_path, tallied):
    study = write_study(tmp_path, pools='methods = ["mine"]')
    for share in (0.5, 0.9):
        path = tmp_path / f"{share}.txt"
        path.write_text(str(share))
        own_method(lambda problem, path=path: leaning(float(path.read_text()))(problem))
        tallied(study, tmp_path / "out.zarr")
        weights = backtest.open_results(tmp_path / "out.zarr")["weight"]
        np.testing.assert_allclose(weights.sel(pool="mine", expert="e0"), share)


OWN_MODULE = """
import numpy as np, backtest, shares

def mine(problem):
    return backtest.Choice(np.tile(np.log(shares.weights()), (len(problem.z), 1)))
"""
OWN_SCRIPT = """
import sys, backtest
sys.path.insert(0, "lib")
import own_pool
sys.path.remove("lib")  # so that no worker can import it
backtest.register_method(backtest.Method("mine", own_pool.mine))
print(backtest.run("study.toml", "out.zarr", workers=1).weight.sel(pool="mine", expert="e0").mean().item())
"""


@pytest.mark.slow
def test_a_method_travels_with_the_users_modules_and_an_edit_to_any_of_them_counts(tmp_path):
    write_study(tmp_path, pools='methods = ["mine"]')
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "own_pool.py").write_text(OWN_MODULE)
    for weights in ([0.8, 0.1, 0.1], [0.5, 0.25, 0.25]):
        (tmp_path / "lib" / "shares.py").write_text(f"def weights():\n    return {weights}\n")
        done = subprocess.run([sys.executable, "-B", "-c", OWN_SCRIPT], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert float(done.stdout) == pytest.approx(weights[0])


def test_a_method_that_cannot_travel_is_refused_by_name(tmp_path):
    lock = threading.Lock()
    own_method(lambda problem: lock)
    with pytest.raises(InputError, match='The method "mine": it cannot be sent to the workers'):
        backtest.check(write_study(tmp_path, pools='methods = ["mine"]'))


def test_a_target_that_raises_is_named_and_the_others_can_be_read(tmp_path, client):
    study = write_study(tmp_path, pools='methods = ["mine"]')
    first = pd.read_csv(tmp_path / "forecasts.csv").query("target == 'y1'")
    own_method(leaning(0.5, fails_with=first["log_score"].iloc[0]))
    done = command("run", study, "--scheduler", client.scheduler.address)
    assert done.returncode == 1
    assert '"y1" (mine: ZeroDivisionError: no luck)' in done.stderr
    board = command("leaderboard", tmp_path / "study.zarr", "--format", "csv")
    assert "partial" in board.stderr.lower()
    assert "y0,mine" in board.stdout
    assert "y1,mine" not in board.stdout


def test_a_run_with_a_failed_target_leaves_the_finished_results(tmp_path, client, tallied, monkeypatch):
    tallied(write_study(tmp_path), tmp_path / "out.zarr")
    before = files(tmp_path / "out.zarr")

    def flaky(problem):
        import os

        if len(problem.z) > 40 and os.environ.get("FLAKY"):
            raise OSError("not now")
        return Choice(np.full(problem.log_scores.shape, -np.log(3)))

    own_method(flaky)
    monkeypatch.setenv("FLAKY", "1")
    forecasts = tables(times=41)[0].query("time <= 40 or target == 'y2'")
    study = write_study(tmp_path, forecasts, pools='methods = ["mine"]')
    with pytest.raises(PartialError, match='"y2"') as caught:
        backtest.run(study, tmp_path / "out.zarr", client=client)
    assert files(tmp_path / "out.zarr") == before
    assert list(backtest.open_results(caught.value.store).attrs["failed"]) == ["y2"]
    monkeypatch.delenv("FLAKY")
    assert tallied(study, tmp_path / "out.zarr").computed == 1
    assert not backtest.open_results(tmp_path / "out.zarr").attrs["failed"]


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_its_own_method_on_worker_processes(tmp_path):
    write_study(tmp_path, pools='methods = ["first"]')
    (tmp_path / "script.py").write_text(
        "import numpy as np, backtest\n"
        "def first(problem):\n"
        "    return backtest.Choice(np.tile(np.log([0.8, 0.1, 0.1]), (len(problem.z), 1)))\n"
        "backtest.register_method(backtest.Method('first', first))\n"
        "print(backtest.run('study.toml', workers=2).weight.sel(pool='first', expert='e0').mean().item())\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(0.8)


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_local_cluster_listens_on_loopback_alone(workers):
    with Executor(workers=workers) as session:
        assert session.client.submit(abs, -1).result() == 1
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = {link.laddr.ip for each in family for link in each.net_connections() if link.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_tasks_are_drawn_in_bounded_waves(client):
    drawn = []
    items = (drawn.append(number) or number for number in range(100))
    with Executor(client) as session:
        ahead = [len(drawn) - done for done, _ in enumerate(session.map(abs, items, total=100, description=""))]
    assert len(ahead) == 100
    assert max(ahead) == WAVE * 2 + BACKLOG


class SlowToArrive:
    def __reduce__(self):
        return time.sleep, (2.5,)


@pytest.mark.slow
def test_a_result_that_is_slow_to_arrive_is_waited_for(client):
    with Executor(client) as session:
        assert list(session.map(lambda _: SlowToArrive(), [1], total=1, description="")) == [(1, None)]


def test_check_counts_the_work_and_writes_nothing(tmp_path):
    study = write_study(tmp_path, space="subsets = { max = 2 }\nplacebo = 2")
    before = files(tmp_path)
    done = command("check", study)
    assert "Backtests: 87 (3 targets × 29 pools)" in done.stdout
    assert "Estimated store size: 0.2 MB" in done.stdout
    assert files(tmp_path) == before


def test_results_are_utf8_in_any_locale(tmp_path):
    study = write_study(tmp_path, tables()[0].replace("e0", "Müller 予測"))
    done = process("check", study, env={"PYTHONIOENCODING": "ascii"}, encoding="utf-8")
    assert (done.returncode, "Müller 予測" in done.stdout) == (0, True)


def test_every_public_name_can_be_imported():
    assert {"Study", "run", "evaluate", "plot", "__version__"} <= set(backtest.__all__) <= set(dir(backtest))
    assert all(getattr(backtest, name) is not None for name in backtest.__all__)


def test_help_imports_no_heavy_package():
    done = process("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "leaderboard" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "xarray", "zarr", "dask", "distributed", "numba", "panel", "pydantic"}


@pytest.mark.parametrize("arguments", [{"study": tables()[0]}, {"forecasts": tables()[0]}, {}])
def test_a_wrong_first_guess_is_shown_the_right_call(arguments):
    with pytest.raises(InputError, match=r"backtest\.run\(backtest\.Study\(forecasts=frame"):
        backtest.run(**arguments)
