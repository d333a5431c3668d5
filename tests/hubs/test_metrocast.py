"""Pools of the metrocast hub: against its own ensembles, and as submissions."""

import io
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scoringrules as sr
from numpy.testing import assert_allclose

import backtest
from backtest import submission
from backtest.analysis.forecast import fan
from backtest.store import Results
from tests.command import command

LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
LINEAR_POOL, MEAN = "epiENGAGE-lop_norm", "epiENGAGE-ensemble_mean"


@pytest.fixture(scope="module")
def hub(run, reference):
    forecasts = {"hub": reference / "metrocast", "benchmarks": [LINEAR_POOL, MEAN]}
    return run(forecasts=forecasts, pools={"methods": ["equal"]})


def test_our_equal_pool_is_close_to_the_hubs_linear_pool(hub):
    """The hub pools more models than the reference data holds. Where its mean is ours, the members are the same."""
    results = Results(hub)
    experts, parts = results.coordinate("expert").tolist(), []
    for index, name in enumerate(results.coordinate("target")):
        given = results.target(index).distributions.quantile(LEVELS)
        theirs, their_mean, our_mean = (
            given[:, experts.index(one)] for one in (LINEAR_POOL, MEAN, "mean_of_quantiles")
        )
        gap = abs(fan(results, name, "equal", LEVELS)[LEVELS].to_numpy() - theirs)
        same = np.broadcast_to((abs(their_mean - our_mean) < 1e-6).all(axis=1, keepdims=True), gap.shape)
        share = gap / (theirs[:, [-2]] - theirs[:, [1]])
        parts.append(pd.DataFrame({"gap": gap.ravel(), "share": share.ravel(), "same": same.ravel()}).dropna())
    gaps = pd.concat(parts)
    alike = gaps[gaps["same"]]
    for label, part in (("same members", alike), ("all", gaps)):
        print(
            f"\n{label}: {len(part) // len(LEVELS)} forecasts; gap median {part.gap.median():.3f}, worst "
            f"{part.gap.max():.2f}; of the 90% interval {part.share.median():.1%}, worst {part.share.max():.1%}"
        )
    assert len(alike) >= 100 * len(LEVELS)
    assert alike["share"].median() < 0.01
    assert alike["share"].max() < 0.1


def test_the_stored_wis_is_that_of_the_quantiles_that_are_handed_back(hub):
    results = backtest.open_results(hub).sel(pool="equal", time="2026-01-10")
    table = backtest.forecast(hub, "equal", "2026-01-10").table(LEVELS)
    expected = sr.crps_quantile(table["outcome"].to_numpy(), table.filter(regex=r"^q0").to_numpy(), LEVELS)
    assert_allclose(results.wis.sel(target=table["target"].tolist()), expected, rtol=1e-6)


def test_a_submission_follows_the_hubs_tasks(hub, reference, tmp_path):
    arguments = ("forecast", hub, "--format", "hubverse", "--round", "2026-01-03")
    assert command(*arguments, "--out", tmp_path, "--model", "team-pool").returncode == 0
    text = (tmp_path / "team-pool" / "2026-01-03-team-pool.csv").read_text()
    assert text == command(*arguments).stdout
    table = pd.read_csv(io.StringIO(text), dtype=str).astype({"value": float})
    config = json.loads((reference / "metrocast" / "hub-config" / "tasks.json").read_text())
    checked = 0
    for task in (task for each in config["rounds"] for task in each["model_tasks"]):
        ids = task["task_ids"] | {"output_type_id": task["output_type"]["quantile"]["output_type_id"]}
        assert set(table) == {*ids, "output_type", "value"}
        allowed = {name: [str(x) for part in given.values() for x in part or ()] for name, given in ids.items()}
        rows = table[table[list(ids)].isin(allowed).all(axis=1)]
        checked += len(rows)
        for _, place in rows.groupby("location"):
            assert all({*map(str, given["required"] or ())} <= {*place[name]} for name, given in ids.items())
        limits = task["output_type"]["quantile"]["value"]
        assert rows["value"].between(limits["minimum"], limits.get("maximum", np.inf)).all()
    assert checked == len(table) == 8 * 4 * len(LEVELS)
    assert table.groupby(["target", "location", "horizon"])["value"].is_monotonic_increasing.all()
    ahead = pd.to_datetime(table["target_end_date"]) - pd.to_datetime(table["reference_date"])
    assert (ahead.dt.days == 7 * table["horizon"].astype(int)).all()


def test_a_parquet_submission_has_typed_columns_and_the_latest_round(hub, tmp_path):
    latest = submission(hub)
    types = {field.name: str(field.type) for field in pq.read_schema(latest.write(tmp_path / "pool.parquet"))}
    assert latest.round == "2026-05-23"
    assert [types[name] for name in ("reference_date", "horizon", "output_type_id")] == [
        "date32[day]",
        "int32",
        "double",
    ]


def test_levels_that_the_hub_does_not_take_are_refused(hub):
    with pytest.raises(backtest.InputError, match="The hub takes the levels"):
        submission(hub, quantiles=[0.33])


def test_a_hub_of_whole_numbers_and_point_forecasts_gets_them(run, tmp_path):
    rounds, levels = ["2025-01-04", "2025-01-11"], [0.25, 0.5, 0.75]
    ids = {"origin_date": rounds, "horizon": [-1, 1], "location": ["01"], "target": ["cases"]}
    value = {"type": "integer", "minimum": 0}
    types = {"quantile": {"output_type_id": {"required": levels}, "value": value}, "median": {"value": value}}
    task = {"task_ids": {name: {"optional": given} for name, given in ids.items()}, "output_type": types}
    config = {"rounds": [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]}]}
    observed = "2024-12-21,01,cases,3\n2024-12-28,01,cases,4\n"
    files = {
        "hub-config/tasks.json": json.dumps(config),
        "target-data/time-series.csv": "date,location,target,observation\n" + observed,
    }
    for model, values in (("a-x", (0, 2, 5)), ("b-x", (5, 8, 9))):
        for day in rounds:
            rows = [
                f"{day},{h},01,cases,quantile,{p},{q}" for h in (-1, 1) for p, q in zip(levels, values, strict=True)
            ]
            files[f"model-output/{model}/{day}-{model}.csv"] = "\n".join(
                [",".join(ids) + ",output_type,output_type_id,value", *rows]
            )
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    store = run(forecasts={"hub": tmp_path}, pools={"methods": ["equal"]})
    lines = command("forecast", store, "--format", "hubverse").stdout.splitlines()
    # At 5 the CDFs are 0.75 and 0.25. Their mean reaches 0.25 near 1.47, and 0.75 near 8.3.
    assert lines[:5] == [
        "origin_date,horizon,location,target,output_type,output_type_id,value",
        "2025-01-11,-1,01,cases,quantile,0.25,1",
        "2025-01-11,-1,01,cases,quantile,0.5,5",
        "2025-01-11,-1,01,cases,quantile,0.75,8",
        "2025-01-11,-1,01,cases,median,NA,5",
    ]
