"""Submissions, checked by a validator that shares no code with the writer."""

import json
import random
import warnings
from dataclasses import replace
from statistics import NormalDist

import hubdata
import numpy as np
import pandas as pd
import pytest
import yaml

import backtest
from backtest import submission
from backtest.errors import collected_warnings
from tests.command import command
from tests.hubs import made
from tests.hubs.made import CHANCE, LEVELS, MODELS, WEEKS, output, rounds, samples, task, truth, write_hub
from tests.hubs.validator import validate
from tests.inputs.studies import said

LAST = made.ROUNDS[-1]
STATED = {"pools": {"methods": ["equal"]}, "evaluation": {"metric": "log_score", "scale": "natural"}}


@pytest.fixture(scope="module", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


def submit(store, hub, *arguments):
    """The command's result, and the rows of its file once the validator has passed them."""
    out = hub / "model-output"
    done = command("forecast", store, "--format", "hubverse", "--model", "our-pool", "--out", out, *arguments)
    files = list(out.glob("our-pool/*"))
    assert len(files) == (done.returncode == 0), done.stderr
    return done, pd.DataFrame(validate(hub, files[0])).astype({"value": float}) if files else None


def draw_configuration(rng):
    def pick(*choices):
        return rng.choice(choices)

    def some(choices):
        return [choice for choice in choices if rng.random() < 0.5]

    def number():
        return {"type": pick("double", "integer"), "minimum": pick(0, 0.5, 58)} | pick({}, {"maximum": 66.5})

    def season():
        levels = pick(LEVELS, [0, 0.25, 0.5, 0.75, 1], [0.025, 0.3, 0.975])
        old_style = {"output_type_id": {"required": levels[:2], "optional": levels[2:]}, "value": number()}
        others = {
            "mean": output(None, number(), pick(False, True)),
            "median": output(None, number(), False),
            "cdf": output([50, 62.5, 70], CHANCE, pick(False, True)),
            "pmf": output(pick(["[0,50)", "[50,60)", "[60,Inf)"], [55, 60, 65]), CHANCE, False),
            "sample": samples(
                3, pick(False, True), number(),
                **pick({}, {"type": "character", "max_length": 6}), **pick({}, {"compound_taskid_set": ["location"]}),
            ),
        }  # fmt: skip
        chosen = {kind: others[kind] for kind in some(others)}
        main = {"quantile": pick(output(levels, number(), pick(True, False)), old_style)}
        required = some(["target", "horizon", "location"])
        tasks = [task("cases", required, **main, **chosen)]
        if chosen and pick(False, True):
            tasks = [task("cases", required, **main), task("cases", **chosen)]
        return tasks + pick([], [task("trend", pmf=output(pick(["-down", "flat", "+up"], ["0", "1"]), CHANCE))])

    style = {"named": pick(False, True), "further": some(made.FURTHER)}
    early = [task(quantile=output([0.2, 0.8]))]
    entries = rounds(early, [5], **style) + rounds(season(), range(6, LAST + 1), **style)
    config = {"derived_task_ids": ["target_end_date", *style["further"]]}
    config |= pick({}, {"output_type_id_datatype": "character"})
    gap = pick(None, None, ("01", 1), ("02", 0))  # a location and horizon that nobody forecasts in the last round
    return entries, pick(["csv"], ["parquet"], ["arrow", "parquet"], ["arrow"]), config, gap


@pytest.mark.parametrize("seed", range(14, 20))
def test_any_hub_gets_a_valid_submission_or_a_refusal(run, tmp_path, seed):
    entries, formats, config, gap = draw_configuration(random.Random(seed))
    hub = write_hub(tmp_path, entries, formats, lambda _, week, *where: week == LAST and where == gap, **config)
    done, table = submit(run(**STATED, forecasts={"hub": hub, "rivals": False}), hub, "--pool", "equal")
    tasks = entries[-1]["model_tasks"]
    if table is None:
        assert (done.returncode, gap) == (2, ("01", 1)), done.stderr
        assert tasks[0]["task_ids"]["location"]["required"]
        return
    assert set(table["reference_date"]) == {WEEKS[LAST]}
    for kind in {kind for each in tasks for kind in each["output_type"]} - set(table["output_type"]):
        assert kind == "sample" or gap
        assert "Left out" in done.stderr
    if gap is None:
        assert len(table.query("target == 'cases'").groupby(["location", "horizon"])) == 4


@pytest.fixture(scope="module")
def rich(run, tmp_path_factory):
    """A hub that takes every output type, its store, and our submission to it as Parquet."""
    types = {
        "quantile": output([0, 0.1, 0.5, 0.9, 1]),
        "mean": output(None, {"type": "integer"}, False),
        "cdf": output([60, 70], CHANCE, False),
        "pmf": output(["[0,60)", "[60,70)", "[70,Inf)"], CHANCE, False),
        "sample": samples(200, type="character", max_length=5),
    }
    entries = rounds([task("cases", ["target", "horizon", "location"], **types)])
    hub = write_hub(tmp_path_factory.mktemp("rich"), entries, ["parquet", "arrow"])
    schema = {"properties": {name: {} for name in ("team_abbr", "model_abbr", "license")}, "required": ["license"]}
    made.write(hub / "hub-config/model-metadata-schema.json", json.dumps(schema))
    store = run(**STATED, forecasts={"hub": hub})
    return hub, store, *submit(store, hub, "--metadata", hub / "model-metadata")


def test_every_output_type_describes_the_pooled_forecast(rich):
    _, store, _, table = rich
    pooled = backtest.forecast(store, "equal", WEEKS[LAST])["cases/01/0"]
    found = dict(list(table.query("location == '01' and horizon == '0'").groupby("output_type")["value"]))
    np.testing.assert_allclose(found["quantile"], pooled.quantile([0, 0.1, 0.5, 0.9, 1]))
    assert found["mean"].tolist() == [round(pooled.mean())]
    np.testing.assert_allclose(found["cdf"], pooled.cdf([60, 70]))
    np.testing.assert_allclose(found["pmf"], np.diff([0, *pooled.cdf([60, 70]), 1]))
    np.testing.assert_allclose(found["sample"].quantile([0.1, 0.5, 0.9]), pooled.quantile([0.1, 0.5, 0.9]), rtol=0.01)


def test_hubdata_reads_our_parquet_file_beside_the_members_files(rich):
    hub, _, _, table = rich
    admin = hub / "hub-config/admin.json"
    admin.write_text(json.dumps({"file_format": ["csv", "parquet"]}))
    everything = hubdata.connect_hub(hub).to_table().to_pandas()
    assert set(everything["model_id"]) == {*MODELS, "our-pool"}
    np.testing.assert_allclose(everything.query("model_id == 'our-pool'")["value"], table["value"])


def test_the_metadata_follow_the_hubs_schema_and_keep_the_pool_out_of_itself(rich):
    hub, store, done, _ = rich
    path = hub / "model-metadata/our-pool.yml"
    assert yaml.safe_load(path.read_text()) == {"team_abbr": "our", "model_abbr": "pool"}
    assert "until you fill in license" in done.stderr
    assert "Left out our-pool, whose metadata" in said(forecasts={"hub": hub})
    path.write_text(edited := path.read_text() + "license: CC0-1.0\n")
    submission(store, "equal").write_metadata(path.parent, "our-pool")
    assert path.read_text() == edited


def test_a_name_that_the_user_gave_is_kept_with_a_warning(rich, tmp_path):
    found = submission(rich[1], "equal")
    for name, reason in {f"{found.round}-a-b.csv": "only parquet, arrow", "pool.parquet": "TEAM-MODEL"}.items():
        with pytest.warns(backtest.BacktestWarning, match=reason):
            assert found.write(tmp_path / name) == tmp_path / name
    with pytest.raises(backtest.InputError, match="cannot be part of a file's name"):
        replace(found, round="../x").write(tmp_path / "model-output")
    with pytest.warns(backtest.BacktestWarning, match="feeds on itself"):
        found.write(tmp_path, "a-low")


def test_a_submission_replaces_only_one_that_we_wrote_and_nobody_has_edited(run, tmp_path):
    hub = write_hub(tmp_path)
    store = run(**STATED, forecasts={"hub": hub})

    def write(model, *more):
        return command(
            "forecast", store, "--format", "hubverse", "--model", model, "--out", hub / "model-output", *more
        )

    theirs = made.file_of(hub, "a-low", LAST).read_text()
    assert write("a-low").returncode == 2
    assert made.file_of(hub, "a-low", LAST).read_text() == theirs
    assert [write("our-pool", "--pool", pool).returncode for pool in ("equal", "b-mid", "equal")] == [0, 0, 0]
    made.edit(made.file_of(hub, "our-pool", LAST), lambda table: table[1:])
    assert "--force" in write("our-pool").stderr
    assert write("a-low", "--force").returncode == 0
    assert made.file_of(hub, "a-low", LAST).read_text() != theirs


def test_a_submission_that_lacks_a_required_value_is_not_written(rich, tmp_path):
    done = command("forecast", rich[1], "--format", "hubverse", "--target", "cases/02/0", "--out", tmp_path / "out")
    assert done.returncode == 2
    assert "required horizon 1" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("rule", "changed", "problem"),
    [
        ('"max_length": 5', '"max_length": 2', "has an id of over 2 characters"),
        ('"maximum": 1.0', '"maximum": 0.1', "the hub takes finite numbers from 0 up to 0.1"),
        ('"required": ["01"]', '"required": ["01", "03"]', "can be submitted.*the required location 03"),
        ('"required": ["cases"]', '"required": ["deaths"]', "tasks.json has no task for"),
    ],
)
def test_a_rule_of_the_hub_that_the_pool_cannot_meet_is_named(rich, rule, changed, problem):
    results = backtest.open_results(rich[1])
    hub = json.loads(json.dumps(results.attrs["hub"]).replace(rule, changed))
    with pytest.raises(backtest.InputError, match=problem):
        submission(results.assign_attrs(hub=hub), "equal")


def test_members_who_give_probabilities_are_averaged_and_scored_by_the_oracles_bins(run, tmp_path):
    tasks = [
        task("cumulative", cdf=output([50, 60, 70], CHANCE)),
        task("binned", pmf=output(["(0,50]", "(50,60]", "(60,99]"], CHANCE)),
        task("numbered", pmf=output(["0", "1"], CHANCE)),
    ]
    hub = write_hub(tmp_path, rounds(tasks))
    store = run(**STATED, forecasts={"hub": hub})
    table = submit(store, hub, "--round", WEEKS[5])[1].query("location == '01' and horizon == '0'")
    below = np.mean([[NormalDist(truth(5) + bias, 4).cdf(at) for at in (50, 60, 70)] for bias in MODELS.values()], 0)
    expected = {"cumulative": below, "binned": np.diff([0, *below[:2], 1]), "numbered": [below[0], 1 - below[0]]}
    scores = backtest.open_results(store).score.sel(pool="equal", time=WEEKS[5])
    for target, values in table.groupby("target")["value"]:
        np.testing.assert_allclose(values, expected[target], atol=1e-9)
        chance = 1 - below[0] if target == "numbered" else below[1] - below[0]  # the outcome is 57
        assert float(scores.sel(target=f"{target}/01/0")) == pytest.approx(np.log(chance))


def test_the_middle_of_a_bin_is_no_outcome_for_quantiles(tmp_path):
    hub = write_hub(tmp_path)
    wide_bin = {"output_type": "pmf", "output_type_id": "(0,1000]", "oracle_value": "1"}
    made.edit(hub / "target-data/oracle-output.csv", lambda table: table.assign(**wide_bin))
    with pytest.raises(backtest.InputError, match=r"no outcome of any target.*\[outcomes\]"):
        backtest.check(backtest.Study(forecasts={"hub": hub}))


@pytest.mark.parametrize("factor", [100, 0.01])
def test_a_slip_of_units_and_a_lone_member_are_named(run, tmp_path, factor):
    hub = write_hub(tmp_path, skip=lambda model, week, place, _: (week, place) == (LAST, "02") and model != "a-low")
    made.edit(made.file_of(hub, "c-high", LAST), lambda t: t.assign(value=t.value.astype(float) * factor))
    store = run(**STATED, forecasts={"hub": hub})
    with collected_warnings() as findings:
        submission(store, "equal")
        submission(store, "equal", WEEKS[LAST - 1])
    far, changed, lone = findings
    assert far.startswith("No pool uses 2 slips")
    assert '"c-high"' in far
    assert "cases/02/0 (from 3 to 1)" in changed
    assert "cases/02/1 (a-low)" in lone
    done, table = submit(store, hub)
    assert far in done.stderr
    assert table["value"].between(truth(LAST) - 15, truth(LAST) + 15).all()


def test_a_store_without_the_configuration_gives_the_same_submission(run, tmp_path):
    """Format 1 kept only each target's levels, types and bounds."""
    results = backtest.open_results(run(**STATED, forecasts={"hub": write_hub(tmp_path)}))
    hub = {name: part for name, part in results.attrs["hub"].items() if name not in ("config", "timing")}
    flat = {"levels": LEVELS, "output_types": ["quantile"], "bounds": [0.0, None], "integer": False}
    hub["targets"] = {name: about | flat for name, about in hub["targets"].items()}
    old = submission(results.assign_attrs(hub=hub), "equal")
    assert old.to_csv() == submission(results, "equal").to_csv()
    assert "only a part of the hub's configuration" in old.notes[-1]
    assert validate(tmp_path, old.write(tmp_path / "model-output" / "a-b" / f"{old.round}-a-b.parquet"))


def test_named_rounds_are_chosen_by_name_or_date_and_keep_their_own_levels(run, tmp_path):
    entries = rounds([task()], range(3, 6), True) + rounds([task(quantile=output([0.25, 0.75]))], range(6, 9), True)
    store = run(**STATED, forecasts={"hub": write_hub(tmp_path, entries)})
    with warnings.catch_warnings():
        warnings.simplefilter("error", backtest.BacktestWarning)
        found = [submission(store, "equal", name) for name in (None, "round_9", WEEKS[5])]
    assert [each.round for each in found] == ["round_12", "round_9", "round_9"]
    assert [each.table["output_type_id"].nunique() for each in found] == [2, 3, 3]
