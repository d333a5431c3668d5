"""Members' files as they come: slips, filters, metadata, and the cache of parsed files."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.errors import InputError
from backtest.hub import files, read_hub
from backtest.hub.parsing import Parser
from backtest.inputs.layouts.rows import WarningCounter
from backtest.store.cache import Cache
from backtest.store.paths import StorePath
from backtest.study import Study
from tests.hubs import made
from tests.hubs.made import CHANCE, LEVELS, WEEKS, edit, file_of, output, rounds, task, write, write_hub

SHARED = Cache()  # so that each test parses only the files that it changes


def read(hub, mapper=map, cache=SHARED, **keys):
    """Each forecast's numbers by target, time and model; and the warnings."""
    study = Study(forecasts={"hub": hub, **keys})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_hub(study, study.forecasts, [], WarningCounter(), mapper, cache).forecasts
    labels, cases = table.targets.labels, table.cases
    found = {
        (labels[cases.target[case]], cases.time[case], table.experts[expert]): table.distributions[at].values.tolist()
        for at, (case, expert) in enumerate(zip(table.case, table.expert, strict=True))
    }
    return found, "\n".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    hub = write_hub(tmp_path_factory.mktemp("clean") / "hub")
    return hub, read(hub)[0]


@pytest.fixture
def hub(clean, tmp_path):
    return shutil.copytree(clean[0], tmp_path / "hub")


@pytest.fixture
def parsed(monkeypatch):
    """The names of the files that are parsed."""
    names, parse = [], Parser.parse
    monkeypatch.setattr(Parser, "parse", lambda self, file: names.append(file.path.name) or parse(self, file))
    return names


def first(column, text):
    """Changes a column in the rows of a file's first forecast."""
    return lambda table: table.assign(**{column: table[column].where(table.index >= len(LEVELS), text)})


@pytest.mark.parametrize(
    ("change", "lost", "message"),
    [
        (first("location", "99"), 1, 'row 2: location is "99", which tasks.json does not list'),
        (first("horizon", "soon"), 1, 'horizon is "soon"'),
        (first("output_type", "quantiles"), 1, 'output_type is "quantiles"'),
        (first("target_end_date", "2025-02-09"), 1, 'target_end_date is "2025-02-09"'),
        (first("target_end_date", WEEKS[7]), 1, f"does not match reference_date + horizon: from {WEEKS[5]}"),
        (first("target_end_date", "next week"), 1, 'target_end_date is "next week"'),
        (first("value", "many"), 1, 'value is "many", which is not a number'),
        (lambda t: pd.concat([t, t[:1].assign(value=1)]), 1, "disagree about one quantile"),
        (lambda t: pd.concat([t, t[:1].assign(output_type_id=0.3)]), 0, 'output_type_id is "0.3"'),
        (lambda t: t.assign(reference_date=WEEKS[4]), 4, f"the file is named for the round {WEEKS[5]}"),
        (lambda t: t.drop(columns="location"), 4, 'has no column "location"'),
        (lambda t: t.drop(columns="value"), 4, 'has no column "value"'),
    ],
)
def test_a_slip_costs_only_its_own_forecasts_and_is_named(clean, hub, change, lost, message):
    edit(path := file_of(hub, "b-mid", 5), change)
    found, said = read(hub)
    assert found.items() <= clean[1].items()
    assert len(clean[1]) - len(found) == lost
    assert message in said
    assert path.name in said
    with pytest.raises(InputError, match=f"{path.name}.*exclude_files"):
        read(hub, invalid_rows="error", models=["a-low", "b-mid"])


def test_a_file_can_be_left_out_and_a_pattern_that_matches_none_is_named(clean, hub):
    file_of(hub, "b-mid", 5).write_bytes(b"\0\1\2")
    found, said = read(hub, invalid_rows="error", exclude_files=[f"{WEEKS[5]}-b-*", "gone.csv"])
    assert len(found) == len(clean[1]) - 4
    assert said.endswith("matches gone.csv.")


def test_a_forecast_that_lacks_a_level_is_used_and_named(hub):
    edit(file_of(hub, "b-mid", 5), lambda table: table[1:])
    assert "Used 1 forecast of b-mid that the hub would reject" in read(hub)[1]


def test_of_two_files_that_disagree_the_one_named_for_the_round_counts(clean, hub):
    copy = shutil.copy(path := file_of(hub, "a-low", 5), path.with_name("draft.csv"))
    edit(copy, first("value", "7"))
    found, said = read(hub)
    assert found == clean[1]
    assert "draft.csv, row 2" in said


def test_a_hub_may_count_its_horizons_from_another_day(clean, hub):
    mondays = {day: str(np.datetime64(day) - 5) for day in WEEKS}
    config = json.loads((path := hub / "hub-config/tasks.json").read_text())
    config["rounds"][0]["model_tasks"][0]["task_ids"]["reference_date"]["optional"] = list(mondays.values())
    path.write_text(json.dumps(config))
    for path in hub.glob("model-output/*/*"):
        edit(path, lambda table: table.replace({"reference_date": mondays}))
    assert read(hub) == (clean[1], "")


def test_bounds_are_those_of_each_forecasts_own_round(tmp_path):
    capped = task(quantile=output(LEVELS, {"minimum": 0, "maximum": 500}))
    found, _ = read(write_hub(tmp_path, rounds([task()], range(3, 6)) + rounds([capped], range(6, 9))))
    upper = [numbers[1] for key, numbers in found.items() if key[::2] == ("cases/01/0", "a-low")]
    assert upper == [np.inf] * 3 + [500] * 3


@pytest.mark.parametrize("declared", [True, False])
def test_columns_that_follow_from_the_dates_do_not_split_a_target(clean, tmp_path, declared):
    hub = write_hub(tmp_path, rounds([task()], further=made.FURTHER), derived_task_ids=[*made.FURTHER] * declared)
    assert read(hub) == (clean[1], "")


def test_a_hub_of_points_is_read_as_points(tmp_path):
    found, _ = read(write_hub(tmp_path, rounds([task(median=output())])))
    assert next(iter(found.values())) == [made.truth(3) + made.MODELS["a-low"]]
    assert Study.from_toml(backtest.init(folder=tmp_path / "s", source=tmp_path)).evaluation.metric == "mae"


def test_designated_models_are_pooled_and_benchmarks_still_read(hub):
    write(hub / "model-metadata/a-low.yml", "designated_model: false")
    write(hub / "model-metadata/b-mid.yaml", "\ufeffdesignated_model: true\r\n")
    found, said = read(hub, models="designated")
    assert {model for *_, model in found} == {"b-mid"}
    assert "Left out c-high: model-metadata has no readable file" in said
    assert {model for *_, model in read(hub, models="designated", benchmarks=["a-low"])[0]} == {"a-low", "b-mid"}


def test_a_benchmark_that_the_filters_leave_nothing_of_is_told_apart_from_a_misspelt_one(tmp_path):
    hub = write_hub(tmp_path, skip=lambda model, _, place, __: (model, place) == ("a-low", "01"))
    with pytest.raises(InputError, match="a-low has a folder in the hub, but no rows are left after the filters"):
        read(hub, benchmarks=["a-low"], locations=["01"])


def test_the_suggested_study_sets_the_hubs_own_models_apart(tmp_path):
    hub = write_hub(tmp_path, rounds([task(), task("trend", pmf=output(["down", "up"], CHANCE, required=False))]))
    for name in ("host-baseline", "host-ensemble", "team-ensemble", "team-blend"):
        shutil.copytree(hub / "model-output/a-low", hub / "model-output" / name)
    write(hub / "model-metadata/team-blend.yml", "ensemble_of_hub_models: true")
    drafted = Study.from_toml(backtest.init(folder=tmp_path / "s", source=hub))
    assert drafted.forecasts.benchmarks == ["host-ensemble", "team-blend", "host-baseline"]
    assert drafted.forecasts.include == {"target": ["cases"]}
    assert (drafted.evaluation.metric, drafted.evaluation.baseline) == ("wis", "host-ensemble")


def test_files_of_rounds_that_the_filters_rule_out_are_not_opened(tmp_path, parsed):
    hub = write_hub(tmp_path, rounds([task("old")], range(3, 6)) + rounds([task()], range(6, 9)))
    read(hub, exclude={"target": ["old"], "reference_date": [WEEKS[6]]}, models=["a-low"], cache=None)
    assert parsed == [file_of(hub, "a-low", week).name for week in (7, 8)]


def test_the_next_week_only_new_and_changed_files_are_parsed(tmp_path, parsed):
    hub, cache = write_hub(tmp_path / "hub", rounds([task()], range(3, 8))), Cache(StorePath.of(tmp_path / "cache"))
    read(hub, cache=cache)
    write_hub(hub)  # tasks.json gains a date, too
    edit(changed := file_of(hub, "b-mid", 4), first("location", "03"))
    fresh = read(hub, cache=None)
    parsed.clear()
    assert read(hub, cache=cache) == fresh
    assert sorted(parsed) == [changed.name, *(file_of(hub, model, 8).name for model in made.MODELS)]

    parsed.clear()
    entry = max((tmp_path / "cache").iterdir())
    entry.write_bytes(entry.read_bytes().replace(b"cases", b"cares"))
    found, said = read(hub, cache=cache)
    assert (found, len(parsed)) == (fresh[0], 4)
    assert f"{entry.name} failed the checksum" in said
    assert read(hub, cache=cache) == fresh  # the warning about the location is kept, too
    assert len(parsed) == 4

    config = hub / "hub-config/tasks.json"
    config.write_text(config.read_text().replace('"02"]', '"02", "03"]'))
    parsed.clear()
    assert read(hub, cache=cache)[1] == ""
    assert parsed == [changed.name]
    config.write_text(config.read_text().replace('"minimum": 0', '"minimum": 1'))
    assert {numbers[0] for numbers in read(hub, cache=cache)[0].values()} == {1}
    assert {target for target, *_ in read(hub, cache=cache, locations=["02"])[0]} == {"cases/02/0", "cases/02/1"}


def test_files_parsed_as_dask_tasks_give_the_same_forecasts(clean, client, monkeypatch):
    monkeypatch.setattr(files, "_TASK_BYTES", 1_000_000)
    sizes = []

    def mapper(function, batches):
        sizes.extend(map(len, batches))
        return client.gather(client.map(function, batches, pure=False))

    assert read(clean[0], mapper, None)[0] == clean[1]
    assert (len(sizes), sum(sizes)) == (6, 18)


def test_a_cache_that_cannot_be_written_only_costs_time(clean, tmp_path):
    write(tmp_path / "taken", "a file")
    found, said = read(clean[0], cache=Cache(StorePath.of(tmp_path / "taken")))
    assert found == clean[1]
    assert said.startswith("Finished work is not kept for the next run.")
