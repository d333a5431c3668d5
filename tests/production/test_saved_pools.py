"""A saved pool predicts what a run of the whole study would."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.estimator import fit, load
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore::backtest.errors.BacktestWarning")
WEEKS = pd.date_range("2021-01-02", periods=30, freq="W-SAT")
POOLS = ["local_blend[s]", "local_dm[s]", "mlpol", "middle", "best_space[local_dm]"]


def world():
    """Quantiles from each week's origin. One expert is often absent, and another and a target join late."""
    rng = np.random.default_rng(0)
    truth = pd.concat(
        pd.DataFrame({"time": WEEKS, "target": name, "outcome": (20 + rng.normal(size=30).cumsum()).round(3)})
        for name in ("north", "south", "east")
    )
    parts = []
    for bias, expert in enumerate(["b", "c", "d", "a"]):
        for horizon in (1, 2):
            rows = truth.assign(expert=expert, origin=truth.time - pd.Timedelta(weeks=horizon))
            centre = rows.outcome + bias / 2 + rng.normal(size=len(rows))
            parts.append(rows.assign(q10=centre - 1, q50=centre, q90=centre + 1.5))
    table = pd.concat(parts, ignore_index=True)
    late = (table.expert == "a") | (table.target == "east")
    absent = (table.expert == "c") & (rng.random(len(table)) < 0.3)
    return table[~absent & ~(late & (table.origin < WEEKS[25]))], pd.DataFrame(
        {"time": WEEKS, "x": rng.normal(size=30)}
    )


TABLE, COVARIATES = world()


def as_of(week, table=TABLE):
    """The table as it stood at an origin."""
    rows = table[table.origin <= WEEKS[week]]
    return rows.assign(outcome=rows.outcome.where(rows.time <= WEEKS[week]))


def study(week):
    return backtest.Study(
        forecasts={"path": as_of(week), "resolution": 0.001},
        covariates=COVARIATES,
        spaces={"s": {"variables": ["level", "growth", "diff(x)", "time"]}},
        pools={
            "methods": ["local_blend", "local_dm", "mlpol", "best_space"],
            "rho": [1, 3],
            "middle": {"method": "equal", "combine": "median"},
        },
        evaluation={"metric": "wis"},
    )


@pytest.fixture(scope="module")
def runs(client):
    return {week: backtest.run(study(week), client=client) for week in (22, 26)}


def assert_same_forecasts(found, expected):
    found, expected = found.table(), expected.table()
    expected = expected.merge(found[["target", "time"]])
    assert len(found) == len(expected) > 0
    pd.testing.assert_frame_equal(found, expected[found.columns], rtol=1e-8, atol=1e-10, check_dtype=False)
    assert not expected.drop(columns=found.columns).fillna(0).to_numpy().any()


@pytest.mark.parametrize("label", POOLS)
def test_updates_and_a_prediction_equal_a_full_run(label, runs, tmp_path):
    pool = load(fit(runs[22], label).save(tmp_path / "pool.zarr"))
    for week in (23, 24, 25):
        rows = as_of(week)
        pool = pool.update(rows[(rows.time == WEEKS[week]) | (rows.origin == WEEKS[week])], COVARIATES)
    rows = as_of(26)
    pool = load(pool.update(rows[rows.time == WEEKS[26]]).save(tmp_path / "pool.zarr"))
    found = pool.predict(rows[rows.origin == WEEKS[26]].drop(columns="outcome"), COVARIATES)
    assert len(found) == 6
    assert_same_forecasts(found, backtest.forecast(runs[26], label))


@pytest.mark.parametrize("label", POOLS[:2])
def test_the_whole_table_may_be_given_again(label, runs):
    found = fit(runs[22], label).predict(as_of(26), COVARIATES)
    expected = backtest.forecast(runs[26], label)
    assert len(found) == len(expected)
    assert_same_forecasts(found, expected)
    assert "without a record: a." in found.notes[0]


def test_an_update_says_what_it_took_and_refuses_a_respelled_expert():
    pool = fit(as_of(22), "equal")
    rows = as_of(25).query("time >= @WEEKS[21] and not (time == @WEEKS[21] and expert == 'd')")
    rows = rows.assign(outcome=rows.outcome.mask(rows.time == WEEKS[21], 1.0).mask(rows.time == WEEKS[22]))
    with pytest.warns(backtest.BacktestWarning, match="withdrew the outcome of 4 forecasts"):
        notes = pool.update(rows).notes
    assert notes == (
        "Outcomes: 12 new, 4 corrected or revised, 4 withdrawn.",
        "Forecasts: 14 new, and 14 given again in place of those held.",
        "Kept 4 forecasts of those times by experts who had no row now.",
        "New to the pool, and so without a record: a.",
        "Series that are new to the pool: east.",
    )
    with pytest.raises(backtest.InputError, match='name the expert "B", and the pool knows "b"'):
        pool.update(rows.replace({"expert": {"b": "B"}}))


def test_a_pool_keeps_the_order_of_day_and_month_and_the_decimal_mark(client, tmp_path):
    days = pd.date_range("2025-02-10", "2025-03-01").strftime("%d/%m/%Y")
    (tmp_path / "past.csv").write_text("time;outcome;a;b\n" + "".join(f"{day};1,5;1,25;2,5\n" for day in days))
    (tmp_path / "new.csv").write_text("time;a;b\n02/03/2025;1,250;2,250\n")
    study = backtest.Study(
        forecasts={"path": tmp_path / "past.csv", "wide": "point", "horizon": 1}, pools={"methods": []}
    )
    pool = load(fit(backtest.run(study, client=client), "equal").save(tmp_path / "pool.zarr"))
    (found,) = pool.predict(tmp_path / "new.csv")
    assert (found.time, found.mean()) == ("2025-03-02", 1.75)


def test_of_two_updates_from_one_folder_the_second_is_not_saved_over_the_first(tmp_path):
    path = fit(as_of(22), "equal").save(tmp_path / "pool.zarr")
    first, second = (load(path).update(as_of(week)) for week in (24, 23))
    first.save(path)
    with pytest.raises(backtest.InputError, match="updated after this pool was loaded"):
        second.save(path)
    assert load(path).last_outcome == "2021-06-19"
    assert [each.name for each in tmp_path.iterdir()] == ["pool.zarr"]


def test_a_pool_from_a_store_asks_once_for_the_past_that_its_scales_need(client):
    points = TABLE.rename(columns={"q50": "point"}).drop(columns=["q10", "q90"]).query("origin > @WEEKS[5]")
    series = TABLE.drop_duplicates(["target", "time"])[["target", "time", "outcome"]]
    early, late = (
        backtest.Study(
            forecasts=as_of(week, points),
            outcomes=series[series.time <= WEEKS[week]],
            pools={"methods": ["global_opt"]},
            evaluation={"metric": "mase"},
        )
        for week in (22, 24)
    )
    pool = fit(backtest.run(early, client=client), "global_opt")
    with pytest.raises(backtest.InputError, match="whole table of outcomes once"):
        pool.update(as_of(23, points))
    pool = pool.update(outcomes=early.outcomes.path).update(as_of(24, points))
    new = points[points.origin == WEEKS[24]].drop(columns="outcome")
    assert_same_forecasts(pool.predict(new), fit(late, "global_opt").predict(new))


def test_revised_outcomes_in_a_table_of_their_own_reach_a_pool_of_densities(client):
    normal = TABLE.assign(mean=TABLE.q50, sd=1.5).drop(columns=["q10", "q50", "q90"]).query("target != 'east'")
    truth = normal.drop_duplicates(["target", "time"])[["target", "time", "outcome"]]
    releases = pd.concat(
        [
            truth.assign(as_of=truth.time, outcome=truth.outcome - 1),
            truth.assign(as_of=truth.time + pd.Timedelta(weeks=3)),
        ]
    )

    def tables(week):
        return as_of(week, normal).drop(columns="outcome"), releases[releases.as_of <= WEEKS[week]]

    keys = {"spaces": {"s": {"variables": ["level", "growth"]}}, "pools": {"methods": ["local_blend"]}}
    early, late = (
        backtest.run(backtest.Study(forecasts=tables(week)[0], outcomes=tables(week)[1], **keys), client=client)
        for week in (23, 24)
    )
    forecasts, outcomes = tables(24)
    pool, new = fit(early, "local_blend"), forecasts[forecasts.origin == WEEKS[24]]
    expected = backtest.forecast(late, "local_blend")
    assert_same_forecasts(pool.predict(new, outcomes=outcomes), expected)
    assert_same_forecasts(pool.update(outcomes=outcomes[outcomes.as_of == WEEKS[24]]).predict(new), expected)


def test_a_pool_of_scores_weighs_the_experts_that_are_listed(client, tmp_path):
    scores = pd.DataFrame({"time": np.repeat([201911, 201912, 202001, 202002], 3), "expert": list("abc") * 4})
    scores = scores.assign(log_score=-np.random.default_rng(0).exponential(size=12))
    new = pd.DataFrame({"time": 202003, "expert": ["c", "a"], "log_score": None})
    keys = {"pools": {"methods": ["bma"]}}
    early, late = (
        backtest.run(backtest.Study(forecasts={"path": t, "horizon": 1}, **keys), client=client)
        for t in (scores[:9], pd.concat([scores, new]))
    )
    assert_same_forecasts(fit(early, "bma").update(scores[9:]).predict(new), backtest.forecast(late, "bma"))


def test_a_hubs_round_is_read_from_its_folder_or_from_a_table(client, tmp_path):
    hub = backtest.init("hub", tmp_path).parent / "hub"
    for path in (hub / "model-output").glob("*/*.csv"):
        if path.name < "2024-11":
            path.unlink()
    files = sorted((hub / "model-output").glob("*/*.csv"))
    last = [path for path in files if path.name[:10] == max(each.name[:10] for each in files)]
    keys = {"forecasts": {"hub": hub}, "pools": {"methods": ["local_blend"]}, "evaluation": {"metric": "wis"}}
    expected = backtest.forecast(backtest.run(backtest.Study(**keys), client=client), "local_blend")
    for path in last:
        path.rename(tmp_path / path.name)
    pool = fit(backtest.run(backtest.Study(**keys), client=client), "local_blend")
    for path in last:
        (tmp_path / path.name).rename(path)
    frame = pd.concat(pd.read_csv(path).assign(model_id=path.parent.name) for path in last)
    assert_same_forecasts(pool.predict(frame), expected)
    dates = frame.filter(like="_date").apply(lambda column: pd.to_datetime(column) + pd.Timedelta(weeks=200))
    assert len(pool.predict(frame.assign(**dates.astype(str)))) == len(pool.predict(frame))  # dates not yet listed
    found = pool.predict(hub)
    assert len(found) == len(expected)
    assert_same_forecasts(found, expected)

    mended = files[-9]  # of a round whose outcomes are all in
    pd.read_csv(mended).eval("value = 1.3 * value").to_csv(mended, index=False)
    found = pool.update(hub).predict(last)
    assert_same_forecasts(found, fit(backtest.Study(**keys)).predict(last))
    assert not np.allclose(found.mean(), pool.predict(last).mean())


def test_the_commands_fit_update_and_predict(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = as_of(26)
    rows[rows.origin < WEEKS[26]].to_csv("scored.csv", index=False)
    rows[rows.origin == WEEKS[26]].to_csv("new.csv", index=False)
    assert command("fit", runs[22].attrs["location"], "--pool", "mlpol", "--out", "pool.zarr").returncode == 0
    assert "outcomes to 2021-07-03" in command("update", "pool.zarr", "scored.csv").stderr
    found = pd.read_csv(io.StringIO(command("predict", "pool.zarr", "new.csv", "--quantiles", "0.5").stdout))
    expected = backtest.forecast(runs[26], "mlpol").table([0.5]).query("origin == '2021-07-03'")
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found["q0.5"], expected["q0.5"], rtol=1e-8)


def test_what_a_pool_cannot_use_is_refused(runs, tmp_path):
    pool, new = fit(runs[22], "local_dm"), TABLE[TABLE.origin == WEEKS[23]].drop(columns="outcome")
    for given, message in [
        ((new,), "--covariates"),
        ((new.query("target == 'north'").drop(columns="target"), COVARIATES), "same target columns"),
        ((as_of(5).dropna(), COVARIATES), "knows the outcome of every forecast"),
        ((new.drop(columns=["q10", "q90"]).rename(columns={"q50": "point"}), COVARIATES), "metric wis"),
    ]:
        with pytest.raises(backtest.InputError, match=message):
            pool.predict(*given)
    with pytest.raises(backtest.InputError, match="is an expert"):
        fit(runs[22], "b")
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(backtest.InputError, match="not a saved pool"):
        pool.save(tmp_path)


def test_a_damaged_or_newer_pool_is_refused(runs, tmp_path):
    path = fit(runs[22], "equal").save(tmp_path / "pool.zarr")
    (path / "distributions" / "values" / "c" / "0").unlink()
    with pytest.raises(backtest.InputError, match="damaged: its array distributions/values"):
        load(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(backtest.InputError, match="Upgrade"):
        load(path)


def test_a_pool_of_format_1_still_predicts(runs, tmp_path):
    """The archive holds `fit(runs[22], "local_dm")`, as the first version to save pools wrote it."""
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    found = load(tmp_path / "pool.zarr").predict(as_of(26), COVARIATES)
    assert_same_forecasts(found, backtest.forecast(runs[26], "local_dm"))
