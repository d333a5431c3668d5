"""Hubs in the hubverse's layout."""

import json

import numpy as np
import pandas as pd
import pytest

from backtest import inputs
from backtest.errors import InputError
from backtest.study import Study
from tests.inputs.studies import aligned, assert_same, origins, said

WEEKS = pd.date_range("2025-01-04", periods=10, freq="7D")
LEVELS = [0.1, 0.5, 0.9]


def ids(**values):
    return {name: {"required": None, "optional": given} for name, given in values.items()}


def output(week, shift):
    rows = [(place, h, level) for place in ("01", "02") for h in (-1, 0, 1) for level in LEVELS]
    table = pd.DataFrame(rows, columns=["location", "horizon", "output_type_id"])
    return table.assign(
        reference_date=WEEKS[week].date(),
        target="cases",
        target_end_date=WEEKS[week + table.horizon].date,
        output_type="quantile",
        value=shift + 10 * (week + table.horizon + table.output_type_id),
    )


def file_of(hub, model, week):
    return hub / "model-output" / model / f"{WEEKS[week].date()}-{model}.csv"


@pytest.fixture
def hub(tmp_path):
    dates = WEEKS.strftime("%Y-%m-%d").tolist()
    timing = {"horizon": [-1, 0, 1], "reference_date": dates, "target_end_date": dates}
    quantile = {"output_type_id": {"required": LEVELS}, "value": {"minimum": 0}}
    tasks = [
        {"task_ids": ids(location=["01", "02"], target=[target], **timing), "output_type": types}
        for target, types in {
            "cases": {"quantile": quantile, "median": {}},
            "trend": {"pmf": ids(output_type_id=["up", "down"])},
        }.items()
    ]
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    round_ = {
        "round_id_from_variable": True,
        "round_id": "reference_date",
        "model_tasks": tasks,
        "submissions_due": due,
    }
    for folder in ("hub-config", "target-data", "model-output/team-a", "model-output/team-b"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "hub-config/tasks.json").write_text(json.dumps({"rounds": [round_]}))
    for shift, model in enumerate(("team-a", "team-b")):
        for week in range(4, 8):
            output(week, shift).to_csv(file_of(tmp_path, model, week), index=False)
    series().to_csv(tmp_path / "target-data/time-series.csv", index=False)
    return tmp_path


def series():
    rows = [(WEEKS[week], place, "cases", 10 * week + 5) for week in range(8) for place in ("01", "02")]
    return pd.DataFrame(rows, columns=["date", "location", "target", "observation"])


def read(hub, **keys):
    return aligned(forecasts={"hub": hub, "rivals": False, **keys})


def test_a_hub_needs_nothing_but_its_folder(hub):
    result = read(hub)
    assert result.targets == tuple(f"cases/{place}/{h}" for place in ("01", "02") for h in (-1, 0, 1))
    assert (result.experts, result.variables) == (("team-a", "team-b"), ("growth", "level"))
    assert result.target_columns["location"][0] == "01"
    assert result.resolution.tolist() == [1] * 6
    ahead = result.target(2)
    np.testing.assert_array_equal(ahead.outcome, [55, 65, 75, np.nan])
    assert ahead.z[:, 1].tolist() == [35, 45, 55, 65]
    assert ahead.present[-1].all()
    assert result.hub["rounds"]["1"]["2025-03-01"] == "2025-02-22"


def test_the_origin_is_the_round_less_the_data_lag_and_before_the_time(hub):
    usual, later = read(hub), read(hub, data_lag=2)
    assert [origins(usual, target)[0] for target in range(3)] == ["2025-01-18", "2025-01-25", "2025-01-25"]
    assert [origins(later, target)[0] for target in range(3)] == ["2025-01-18"] * 3


def change_round(hub, **keys):
    path = hub / "hub-config/tasks.json"
    config = json.loads(path.read_text())
    config["rounds"][0] |= keys
    path.write_text(json.dumps(config))


@pytest.mark.parametrize(("end", "data_lag", "origin"), [(-3, 0, "01-25"), (0, 0, "02-01"), (-10, 1, "01-18")])
def test_an_origin_is_never_after_its_round_closed(hub, end, data_lag, origin):
    change_round(hub, submissions_due={"relative_to": "reference_date", "end": end})
    assert origins(read(hub, data_lag=data_lag), 2)[0] == f"2025-{origin}"


@pytest.mark.parametrize("vintages", [False, True])
def test_an_origin_is_never_after_the_last_data_date(hub, vintages):
    if vintages:
        table = series()
        table.assign(as_of=table[next(name for name in table if "date" in name)]).to_csv(
            hub / "target-data/time-series.csv", index=False
        )
    change_round(hub, last_data_date="2025-01-20")
    result = read(hub)
    assert set(origins(result, 2)) == {"2025-01-18"}
    assert result.hub["revised"] is not vintages


def test_formats_and_column_orders_mix_and_codes_keep_their_zeros(hub):
    before, path = read(hub), file_of(hub, "team-b", 5)
    path.unlink()
    output(5, 1).astype({"location": int}).iloc[:, ::-1].to_parquet(path.with_suffix(".parquet"))
    output(6, 1).drop(columns="target_end_date").to_csv(file_of(hub, "team-b", 6), index=False)
    assert_same(read(hub), before)


def test_vintages_set_the_origin_to_what_was_out_when_the_round_closed(hub):
    first = series().assign(as_of=lambda t: t.date + pd.Timedelta(days=4))
    first.loc[first.date == WEEKS[5], "as_of"] += pd.Timedelta(days=1)  # a day late for its round
    revised = series().assign(as_of=WEEKS[9], observation=lambda t: t.observation + 1)
    (hub / "target-data/time-series.csv").unlink()
    for as_of, rows in pd.concat([first, revised]).groupby("as_of"):
        folder = hub / f"target-data/time-series/as_of={as_of.date()}"
        folder.mkdir(parents=True)
        rows.drop(columns="as_of").to_parquet(folder / "part-0.parquet")
    result = read(hub)
    now = result.target(1)
    assert origins(result, 1) == ["2025-01-25", "2025-02-01", "2025-02-01", "2025-02-15"]
    assert now.z[:, 1].tolist() == [35, 45, 45, 65]
    assert (now.first_outcome.tolist(), now.outcome.tolist()) == ([45, 55, 65, 75], [46, 56, 66, 76])
    assert now.n_history.tolist() == [0, 1, 1, 3]


@pytest.mark.parametrize("day", ["2025-02-19", "2026-01-01"])
def test_one_late_snapshot_is_used_as_unrevised_with_a_warning(hub, day):
    before = read(hub)
    series().assign(as_of=day).to_csv(hub / "target-data/time-series.csv", index=False)
    assert "as if never revised" in said(forecasts={"hub": hub})
    after = read(hub)
    assert_same(after, before)
    assert after.hub["revised"]


def test_the_oracle_gives_the_outcomes_of_numbers_and_of_categories(hub):
    trend = output(4, 0).query("location == '01' and horizon == 0")[:2]
    trend = trend.assign(target="trend", output_type="pmf", output_type_id=["up", "down"], value=[0.8, 0.2])
    peak = output(4, 0)[:3].assign(target="peak", horizon=None, target_end_date=None)
    points = output(4, 0)[:1].assign(output_type="median", output_type_id=None)
    pd.concat([output(4, 0), trend, peak, points]).to_csv(file_of(hub, "team-a", 4), index=False)
    oracle = [("cases", "quantile", None, 47), ("trend", "pmf", "up", 0), ("trend", "pmf", "down", 1)]
    table = pd.DataFrame(oracle, columns=["target", "output_type", "output_type_id", "oracle_value"])
    table.assign(location="01", target_end_date=WEEKS[4]).to_csv(hub / "target-data/oracle-output.csv", index=False)
    result, warnings = read(hub), said(forecasts={"hub": hub})
    assert result.target(1).outcome[:2].tolist() == [47, 55]
    assert result.target(result.targets.index("trend/01/0")).expert_score[0, 0] == pytest.approx(np.log(0.2))
    assert "Left out 3 rows of targets that are not forecast" in warnings
    assert "Ignored 1 row of point forecasts" in warnings
    assert "trend/01/0" not in read(hub, output_types=["quantile"]).targets


def test_a_hub_too_young_to_show_growth_still_runs(hub):
    series().query("observation == 55").to_csv(hub / "target-data/time-series.csv", index=False)
    assert '"growth" needs past outcomes' in said(forecasts={"hub": hub})
    assert np.isnan(read(hub).z[..., 0]).all()


def test_models_and_locations_can_be_left_out(hub):
    result = read(hub, models=["team-b"], exclude_locations=["01"], include={"horizon": [0]})
    assert (result.targets, result.experts) == (("cases/02/0",), ("team-b",))
    with pytest.raises(InputError, match='no forecast has the location "1"'):
        read(hub, locations=["1"])


@pytest.mark.filterwarnings("ignore")
def test_a_cut_hub_has_its_last_round_pending(hub):
    study = Study(forecasts={"hub": hub})
    sources = inputs.read(study)
    whole = inputs.align(study, sources).target(2)
    cut = inputs.align(study, inputs.cut(sources, int(whole.rows.origin[2]))).target(2)
    np.testing.assert_array_equal(cut.outcome, [55, np.nan, np.nan])
    np.testing.assert_array_equal(cut.z, whole.z[:3])


@pytest.mark.parametrize(
    ("path", "contents", "message"),
    [
        ("hub-config/tasks.json", None, "is not a hub"),
        ("hub-config/tasks.json", "{", "cannot be read as JSON"),
        ("hub-config/tasks.json", '{"rounds": [{}]}', "does not follow the hubverse schema"),
        (
            "hub-config/tasks.json",
            json.dumps(
                {"rounds": [{"model_tasks": [{"task_ids": {}, "output_type": {"quantile": ids(type_id=["q1"])}}]}]}
            ),
            'at rounds.0.model_tasks.0: the quantile level "q1" is not a number',
        ),
        ("target-data/time-series.csv", None, "no target-data"),
        ("model-output/team-a/x.csv", "reference_date,value\n2025-01-04,1", 'x.csv has no column "output_type"'),
    ],
)
def test_a_broken_hub_is_refused(hub, path, contents, message):
    (hub / path).unlink() if contents is None else (hub / path).write_text(contents)
    with pytest.raises(InputError, match=message):
        read(hub, invalid_rows="error")
