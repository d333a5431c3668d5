"""With no option set, nothing drops out of a comparison unseen, units change no rank, and no choice has hindsight."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import backtest
from backtest.core.ties import ranks
from tests.analysis.tables import fitted, long_table
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

MAE = {"metric": "mae"}


def points(errors, targets=("y",), times=40, seed=0):
    """Each expert misses an outcome near 50 by a normal error of its own size."""
    random = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([targets, range(1, times + 1)], names=["target", "time"])
    table = index.to_frame(index=False).assign(outcome=random.normal(50, 3, len(index)))
    parts = [
        table.assign(expert=name, point=table["outcome"] + size * random.normal(size=len(table)))
        for name, size in errors.items()
    ]
    return pd.concat(parts, ignore_index=True)


def board(store, **options):
    return backtest.leaderboard(store, **{"by": "all"} | options).set_index("pool")


@pytest.fixture(scope="module")
def hub(run):
    """The study's baseline lacks the target `west`, and the first ten times of `north`."""
    table = points({"a": 1, "b": 4, "ensemble": 3}, ("north", "south", "west"))
    table = table.query("expert != 'ensemble' or target == 'south' or (target == 'north' and time > 10)")
    return run(forecasts={"path": table, "benchmarks": ["ensemble"]}, evaluation=MAE | {"baseline": "ensemble"})


def test_gains_are_over_the_studys_baseline_and_its_gaps_cost_no_pool_its_rank(hub):
    losses = backtest.export(hub, "scores", pool=["global_opt", "ensemble"])
    losses = losses.pivot(index=["target", "time"], columns="pool", values="loss")
    both = losses.dropna().sum()
    row = board(hub, stats=True).loc["global_opt"]
    assert row[["against", "rank", "n", "n_shared"]].tolist() == ["ensemble", 1, 120, 70]
    expected = losses["global_opt"].sum(), both["ensemble"] - both["global_opt"], both["global_opt"] / both["ensemble"]
    assert row[["score", "gain", "relative"]].tolist() == pytest.approx(expected)
    assert row["p_value"] < 0.05
    west = board(hub, by="target", target="west")
    assert west["rank"].tolist() == [1, 2]
    assert west["gain"].isna().all()
    lead, luck, *_ = backtest.verdict(hub)
    assert f"global_opt leads, ahead of ensemble by {row['gain']:.2f} in MAE" in lead
    assert "on the 70 of 120 forecasts that both made" in lead
    assert "unlikely to be luck" in luck
    assert backtest.robustness(hub).gains["gain"].max() == pytest.approx(row["gain"])
    assert backtest.compare(hub, hub, by="all")["own_gain"].max() == pytest.approx(row["gain"])


def test_where_the_baseline_made_no_forecast_the_pools_are_set_against_each_other(hub):
    lead, _, caveats = backtest.verdict(hub, target="west")
    assert lead.endswith("global_opt leads the pools, but ensemble made only 0 of their 40 forecasts.")
    assert "global_opt over equal" in caveats
    assert board(hub, target="west", scale="relative").loc["equal", "mean_score"] == pytest.approx(1)
    for name in ("leaderboard", "robustness"):
        done = command(name, hub, "--target", "west")
        assert (done.returncode, "nan" in done.stdout) == (0, False)


@pytest.mark.parametrize("missing", [1, 25])
def test_a_benchmark_with_gaps_that_beats_the_pools_is_named_and_ranked_on_its_forecasts(run, missing):
    table = points({"a": 2, "b": 4, "incumbent": 0.3}).query("expert != 'incumbent' or time > @missing")
    store = run(forecasts={"path": table, "benchmarks": ["incumbent"]}, evaluation=MAE)
    shared = board(store, start=missing + 1)["score"]
    lead = shared.drop("incumbent").min() - shared["incumbent"]
    said = f"benchmark incumbent beats every pool, the best of them by {lead:.2f}, on the {40 - missing} forecasts"
    assert said in backtest.verdict(store)[2]
    table = command("leaderboard", store).stdout.split("\n\n")[2].splitlines()
    assert f"({40 - missing} forecasts)" in table[0]
    assert table[2].split()[:2] == ["1", "incumbent"]


@pytest.mark.parametrize(("climate", "n", "first"), [(-2.0, 30, "e2"), (-np.inf, 27, "global_opt")])
def test_the_pools_worst_misses_count_unless_every_row_made_them(run, climate, n, first):
    scores = np.tile([-0.1, -0.3, -1.0], (30, 1))
    scores[[4, 14, 24]] = -np.inf, -np.inf, climate
    store = run(forecasts={"path": long_table(y=scores), "benchmarks": ["e2"]})
    table = board(store)
    assert (table.index[0], set(table["n"]), set(table["ruled_out"])) == (first, {n}, {3})
    assert np.isneginf(table["score"][["equal", "global_opt"]]).all() == (n == 30)
    assert backtest.export(store, "scores", pool="equal")["score"].sum() == pytest.approx(table["score"]["equal"])
    assert ("benchmark e2 beats every pool" in " ".join(backtest.verdict(store))) == (n == 30)
    assert "nan" not in command("robustness", store).stdout + command("leaderboard", store, "--stats").stdout


def test_a_pool_whose_own_experts_all_ruled_an_outcome_out_scores_minus_infinity():
    scores = np.tile([-0.1, -0.3, -1.0], (30, 1))
    scores[4, :2] = -np.inf
    pool = fitted("bold", forecasts=long_table(y=scores), pools={"bold": {"method": "equal", "experts": ["e0", "e1"]}})
    assert board(pool).loc["bold", ["n", "score"]].tolist() == [30, -np.inf]


def test_a_target_without_outcomes_is_named_and_counted_nowhere(run):
    table = points({"a": 1, "b": 4}, ("north", "south", "west"))
    store = run(forecasts=table.assign(outcome=table["outcome"].mask(table["target"] == "west")), evaluation=MAE)
    done = command("leaderboard", store, "--by", "all")
    assert "\n2 targets (80 forecasts)" in done.stdout
    assert "Over 2 targets" in done.stdout
    assert "1 target, which no sum includes: west" in done.stderr


@pytest.mark.parametrize("metric", ["mae", "mse"])
@pytest.mark.parametrize(("outcome", "forecasts"), [(7, (7, 7, 7)), (1e9 / 3, [1e9 / 3] * 3), (0, (0.1, 0.2, -0.3))])
def test_a_loss_that_is_zero_but_for_rounding_is_zero(metric, outcome, forecasts):
    table = points({"a": 1, "b": 2, "c": 4}, ("moving", "flat"))
    flat = table["target"] == "flat"
    table.loc[flat, "outcome"] = outcome
    table.loc[flat, "point"] = np.repeat(forecasts, 40)
    pool = fitted(forecasts=table, evaluation={"metric": metric, "scale": "relative"})
    with pytest.warns(backtest.BacktestWarning, match="relative scale leaves out flat"):
        both = board(pool, experts=True)
    pd.testing.assert_frame_equal(both, board(pool, experts=True, target="moving"))


def test_one_huge_row_costs_no_other_row_its_digits():
    table = points({"a": 1, "b": 2, "c": 4, "near": 0.2, "far": 5})
    table.loc[(table["expert"] == "c") & (table["time"] == 20), "point"] = 1e28
    pools = {"methods": [], "middle": {"method": "equal", "combine": "median"}}
    forecasts = {"path": table, "benchmarks": ["near", "far"], "keep_slips": True}
    pool = fitted("middle", forecasts=forecasts, pools=pools, evaluation=MAE)
    ranked = board(pool, stats=True)
    assert ranked["rank"].to_dict() == {"near": 1, "middle": 2, "far": 3, "equal": 4}
    assert ranked["in_mcs"][["near", "far"]].tolist() == [True, False]
    without = sum(board(pool, **period)["gain"]["middle"] for period in ({"end": 19}, {"start": 21}))
    assert f"{without:+.2f} without" in backtest.robustness(pool).warnings[0]
    assert f"by {ranked['score']['middle'] - ranked['score']['near']:.2f}" in backtest.verdict(pool)[2]


@given(st.lists(st.integers(0, 5), min_size=1, max_size=8), st.floats(1e-100, 1e100), st.floats(10, 1e100))
def test_ranks_of_losses_depend_neither_on_their_unit_nor_on_a_huge_row(losses, unit, huge):
    noisy = np.array(losses) * (1 + 1e-14 * np.arange(len(losses)))
    totals = -unit * np.r_[noisy, huge][None]
    expected = pd.Series([*losses, huge]).rank(method="min").tolist()
    assert ranks(totals, np.ones(totals.shape, bool), relative=True)[0].tolist() == expected


def test_on_the_relative_scale_the_unit_of_a_target_changes_nothing():
    table = points({"a": 1, "b": 2, "c": 4}, ("u", "v", "w"))
    factor = table["target"].map({"u": 1e-9, "v": 1.0, "w": 1e12})
    tables = table, table.assign(point=table["point"] * factor, outcome=table["outcome"] * factor)
    pools = [fitted(forecasts=each, evaluation=MAE | {"scale": "relative"}).as_results() for each in tables]
    for by in ("all", "target"):
        pd.testing.assert_frame_equal(*(board(pool, by=by, experts=True, stats=True) for pool in pools))
    assert backtest.verdict(pools[0]) == backtest.verdict(pools[1])


@pytest.mark.parametrize("options", [{}, {"start": 11, "end": 30}, {"baseline": "a"}])
def test_exported_losses_on_the_relative_scale_add_up_to_the_leaderboard(hub, options):
    losses = backtest.export(hub, "scores", pool="global_opt", scale="relative", **options)["loss"]
    assert losses.sum() == pytest.approx(board(hub, scale="relative", **options)["score"]["global_opt"])


@pytest.mark.parametrize("scale", ["natural", "relative"])
def test_the_default_pool_is_the_one_that_a_run_of_that_day_would_have_issued(run, scale):
    table = points({"a": 1, "b": 1}, ("u", "v"), 60)
    table["point"] += np.where((table["expert"] == "b") & (table["time"] > 20), 6, 0)

    early = table.assign(outcome=table["outcome"].where(table["time"] <= 17))
    now, then = (
        run(forecasts={"path": own, "horizon": 3}, evaluation=MAE | {"scale": scale}) for own in (table, early)
    )

    def issued(store, time):
        return [(item.pool, item.mean()) for item in backtest.forecast(store, time=time)]

    past = issued(now, 20)
    assert past == issued(then, 20)
    assert past[0][0] == "equal"
    assert issued(now, 60)[0][0] == "global_opt"


def test_a_revision_after_the_origin_does_not_choose_the_default_pool(run):
    table = points({"a": 1, "b": 1}, times=30)
    table["point"] = table["outcome"] + table["expert"].map({"a": -1, "b": 1})
    first = table.query("expert == 'a'")[["time", "outcome"]].rename(columns={"outcome": "y"})
    vintages = pd.concat([first.assign(as_of=first["time"]), first.assign(as_of=30, y=first["y"] + 1)])
    outcomes = {"path": vintages.drop_duplicates(["time", "as_of"])}
    pools = {"only_b": {"method": "equal", "experts": ["b"]}}
    store = run(forecasts=table.drop(columns="outcome"), outcomes=outcomes, pools=pools, evaluation=MAE)
    assert board(store).index[0] == "only_b"
    assert backtest.forecast(store, time=25)[0].pool == "equal"
