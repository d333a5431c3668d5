"""One function chooses the defaults, for written and drafted studies alike, and stored work keeps its own."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import InputError, Study, inputs
from backtest.store.results import Results
from tests.hubs.made import write_hub
from tests.inputs.tables import normals

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")
NORMALS = normals(range(1, 21), horizon=1).assign(
    outcome=lambda t: t.outcome.round(2) + 10, mean=lambda t: t["mean"] + 10
)
POINTS = NORMALS.drop(columns="sd")
BARE = NORMALS.drop(columns=["mean", "sd"])
KINDS = {
    "mae": POINTS,
    "wis": BARE.assign(q10=8, q50=10, q90=12),
    "crps": BARE.assign(draw_1=8, draw_2=10, draw_3=12),
    "brier": BARE.assign(probability=0.3, outcome=BARE.time % 2),
    "log_score": NORMALS,
}


def settled(forecasts, **tables):
    study = Study(forecasts=forecasts, **tables)
    return inputs.with_defaults(study, inputs.read(study))


def sized(*sizes):
    return pd.concat(
        POINTS.assign(target=f"t{n}", outcome=POINTS.outcome * size, mean=POINTS["mean"] * size)
        for n, size in enumerate(sizes)
    )


@pytest.mark.parametrize("metric", KINDS)
def test_the_metric_suits_the_forecasts_and_init_writes_the_same_choices(metric, tmp_path):
    KINDS[metric].to_csv(tmp_path / "f.csv", index=False)
    drafted = tomllib.loads(backtest.init(folder=tmp_path, source=tmp_path / "f.csv").read_text())
    study = settled(tmp_path / "f.csv", spaces=drafted.get("spaces", {}))
    assert study.evaluation.metric == metric
    assert len(study.defaults) == 5
    for key, value in study.defaults.items():
        table, name = key.split(".")
        assert drafted[table][name] == value


def test_series_of_very_different_sizes_are_put_on_one_scale():
    assert settled(sized(1, 9)).evaluation.scale == "natural"
    assert settled(sized(1, 0)).evaluation.scale == "natural"
    assert settled(sized(1, 11)).evaluation.scale == "relative"
    assert settled(sized(1, 11), evaluation={"scale": "natural"}).evaluation.scale == "natural"
    assert settled(sized(1, 11).assign(sd=1)).evaluation.scale == "natural"  # log scores have no units


def test_a_scale_needs_a_loss_whoever_chose_the_metric():
    assert settled(POINTS, evaluation={"scale": "log"}).evaluation.metric == "mae"
    with pytest.raises(InputError, match="needs a loss"):
        settled(NORMALS, evaluation={"scale": "log"})


def test_local_blend_runs_and_is_in_use_unless_the_study_says_otherwise():
    spaces = {"z": {"variables": ["level", "growth"], "subsets": {}}, "a": {"variables": ["level"]}}
    assert settled(POINTS).pools.methods == ["equal", "global_opt", "local_blend"]
    assert settled(POINTS).pools.in_use == "local_blend"
    assert len(settled(POINTS, spaces=spaces).pools.methods) == 6
    assert settled(POINTS, spaces=spaces).pools.in_use == "local_blend[z:level]"
    assert settled(POINTS, pools={"methods": ["mlpol"]}).pools.in_use is None


def test_a_librarys_own_ensemble_is_not_pooled():
    table = pd.concat([POINTS, POINTS[:20].assign(expert="WeightedEnsemble")])
    study = settled(table)
    assert (study.forecasts.benchmarks, study.evaluation.baseline) == (["WeightedEnsemble"], "equal")
    assert settled({"path": table, "benchmarks": []}).forecasts.benchmarks == []


@pytest.mark.parametrize("keys", [{}, {"models": ["a-one", "b-two"]}])
def test_a_hubs_ensemble_is_the_baseline_and_neither_it_nor_the_hubs_baseline_is_pooled(keys, tmp_path):
    hub = write_hub(tmp_path / "hub")
    source = min((hub / "model-output").iterdir())
    for name in ("a-one", "b-two", "hub-ensemble", "hub-baseline"):
        (hub / "model-output" / name).mkdir(exist_ok=True)
        for file in source.iterdir():
            (hub / "model-output" / name / file.name.replace(source.name, name)).write_bytes(file.read_bytes())
    study = settled({"hub": hub, **keys})
    assert study.forecasts.benchmarks == ["hub-ensemble", "hub-baseline"]
    assert (study.evaluation.metric, study.evaluation.baseline) == ("wis", "hub-ensemble")


def test_a_store_records_the_defaults_and_a_variant_gets_its_own(client, tmp_path):
    study = Study(
        forecasts=sized(1, 100), vary={"forecasts.include": [{"target": ["t0"]}], "evaluation.metric": ["mae"]}
    )
    backtest.run(study, tmp_path / "out.zarr", client=client)
    attributes = Results(tmp_path / "out.zarr").attrs
    assert (attributes["evaluation"]["metric"], attributes["evaluation"]["scale"]) == ("mae", "relative")
    assert attributes["in_use"] == "local_blend"
    assert "evaluation" not in json.loads(attributes["study"])
    _, variant = attributes["variants"]
    assert Results(tmp_path / "out.zarr" / variant["group"]).attrs["evaluation"]["scale"] == "natural"


def test_a_nightly_folder_keeps_its_scale_when_a_large_series_joins(no_report, client, tmp_path):
    for table in (sized(1, 2), sized(1, 2, 500)):
        night = backtest.nightly(Study(forecasts=table), tmp_path, client=client)
        assert night.published
        assert Results(f"{night.snapshot}/results.zarr").attrs["evaluation"]["scale"] == "natural"
    assert np.isfinite(backtest.leaderboard(f"{night.snapshot}/results.zarr")["score"]).all()


def test_a_folder_from_before_defaults_were_recorded_goes_on_without_a_horizon(no_report, client, tmp_path):
    table = KINDS["wis"].drop(columns="horizon")
    methods = ["equal", "global_opt"]
    stated = {"evaluation": {"metric": "log_score"}, "pools": {"methods": methods}}
    first = backtest.nightly(
        Study(forecasts={"path": table[table.time < 19], "horizon": 1}, **stated), tmp_path, client=client
    )
    root = tmp_path / first.snapshot / "results.zarr" / "zarr.json"
    document = json.loads(root.read_text())
    del document["attributes"]["defaults"]
    document["attributes"]["study"] = Study(forecasts=table).to_json()
    root.write_text(json.dumps(document))
    for last in (19, 20):
        night = backtest.nightly(Study(forecasts=table[table.time <= last]), tmp_path, client=client)
        attributes = Results(f"{night.snapshot}/results.zarr").attrs
        assert night.published
        assert (list(attributes["pools"]), attributes["in_use"]) == (methods, None)
        assert attributes["evaluation"]["metric"] == "log_score"
