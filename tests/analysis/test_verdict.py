"""Statistics on a store: the right series reach the tests, awkward ones get a reason, and the sentences are true."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp

import backtest
from backtest.analysis import significance
from backtest.analysis.wording import p_text
from benchmarks.calibration import persistent
from tests.analysis.tables import fitted, long_table, printed
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore:One time")


def test_across_targets_the_gains_of_each_time_are_summed_before_the_test(macro_store):
    options = ("--by", "all", "--baseline", "global_opt", "--stats", "--format", "csv")
    board = printed("leaderboard", macro_store, *options).set_index("pool")
    scores = backtest.open_results(macro_store)["score"].sel(time=slice("2010", None))
    gains = (scores.sel(pool="equal") - scores.sel(pool="global_opt")).sum("target").values
    row = board.loc["equal"]
    assert row["p_value"] == pytest.approx(significance.gain_test(gains[None], 1)[2][0])
    assert row["gain_low"] < row["gain"] == pytest.approx(gains.sum())
    assert row["gain_high"] > row["gain"]
    assert (board["p_adjusted"].dropna() >= board["p_value"].dropna()).all()
    each = backtest.leaderboard(macro_store).groupby("pool")["rank"]
    assert board["mean_rank"].to_dict() == pytest.approx(each.mean().to_dict())
    assert board["share_won"].to_dict() == pytest.approx(each.agg(lambda rank: (rank == 1).sum()).div(3).to_dict())


def test_copies_of_one_target_are_no_more_evidence_than_the_one():
    scores = np.random.default_rng(0).normal(-1, 1, (50, 2))
    pool = fitted(forecasts=long_table(a=scores, b=scores, c=scores))
    one, three = (backtest.leaderboard(pool, by="all", stats=True, target=target) for target in ("a", None))
    assert three["p_value"].max() == pytest.approx(one["p_value"].max())
    assert three["gain_low"].max() == pytest.approx(3 * one["gain_low"].max())


def test_the_variance_allows_for_the_horizon():
    pool = fitted(forecasts={"path": long_table(y=np.random.default_rng(0).normal(-1, 1, (60, 2))), "horizon": 6})
    scores = backtest.export(pool, "scores")["score"].to_numpy().reshape(2, -1)
    p_value = backtest.leaderboard(pool, stats=True)["p_value"].max()
    at_6, at_1 = (significance.gain_test(scores[1:] - scores[0], horizon)[2][0] for horizon in (6, 1))
    assert p_value == pytest.approx(at_6) != at_1


def test_identical_pools_tie_with_a_p_value_of_one(run):
    store = run(forecasts=long_table(y=np.random.default_rng(0).normal(-1, 1, (30, 1)).repeat(2, axis=1)))
    board = backtest.leaderboard(store, stats=True)
    assert board[["pool", "rank", "in_mcs"]].to_numpy().tolist() == [["equal", 1, True], ["global_opt", 1, True]]
    assert board.loc[1, ["gain_low", "gain_high", "p_value", "p_adjusted"]].tolist() == [0, 0, 1, 1]
    assert "no pool beats equal in log score, and global_opt ties with it" in backtest.verdict(store)[0]
    assert command("robustness", store).returncode == 0


def test_one_observation_gets_a_reason_in_place_of_a_test(macro_store):
    board = backtest.leaderboard(macro_store, stats=True, start="2019Q1").query("pool != 'equal'")
    assert board[["p_value", "gain_low", "in_mcs"]].isna().all(axis=None)
    assert set(board["note"]) == {"1 time is too few to test"}
    assert "1 time is too few to test" in command("leaderboard", macro_store, "--stats", "--from", "2019Q1").stdout


@pytest.fixture(scope="module")
def ruined(run):
    """The expert who has all the weight of global_opt rules one outcome out."""
    scores = np.column_stack([np.full(30, -1.0), np.random.default_rng(0).normal(-4, 0.3, 30)])
    scores[20, 0] = -np.inf
    return run(forecasts=long_table(y=scores))


@pytest.mark.parametrize("against", ["equal", "global_opt", "e0"])
def test_minus_infinity_is_shown_with_a_reason_and_the_hint_about_floor(ruined, against):
    options = ("--stats", "--baseline", against)
    board = printed("leaderboard", ruined, *options, "--format", "csv").set_index("pool")
    assert board.loc["global_opt", ["score", "rank", "in_mcs"]].tolist() == [-np.inf, 2, False]
    assert board["p_value"].isna().all()
    assert board.drop(against)["note"].str.contains("-inf").all()
    done = command("leaderboard", ruined, *options)
    assert (done.returncode, "-inf" in done.stdout, "floor" in done.stderr) == (0, True, True)
    assert "nan" not in done.stdout + command("robustness", ruined, "--baseline", against).stdout


def test_the_placebo_finds_the_real_space_and_not_the_noise(simulation):
    tests = backtest.placebo_test(simulation).set_index("space")
    assert tests.loc["real", "p_value"] == 1 / 20
    assert tests.loc["noise", "p_value"] > 0.05
    gains = backtest.placebo_gains(simulation).query("pool == 'local_dm[noise]'")["gain"]
    assert len(gains) == 19
    assert tests.loc["noise", "p_value"] == (1 + (gains >= tests.loc["noise", "gain"]).sum()) / 20


def test_placebos_stay_out_of_the_ranking_and_of_the_count_of_pools_tried(simulation):
    board = backtest.leaderboard(simulation)
    assert len(board) == 4
    assert board["placebo_p"].notna().tolist() == (board["space"] != "").tolist()
    lead, luck, caveats, _ = backtest.verdict(simulation)
    assert f"local_dm[real] leads, ahead of equal by {board['gain'][0]:.2f}" in lead
    adjusted = backtest.leaderboard(simulation, stats=True)["p_adjusted"][0]
    assert luck == f"That lead is unlikely to be luck ({p_text(adjusted)}, allowing for the 3 pools tried)."
    assert "did as well in 0 of 19 placebos (p = 0.050)" in caveats


def test_a_trending_variable_gets_a_warning(run, simulation_tables):
    spaces = {"s": {"variables": ["trend", "noise"], "placebo": 2}}
    store = run(**simulation_tables, spaces=spaces, pools={"methods": ["local_dm"]})
    with pytest.warns(backtest.BacktestWarning, match=r"weakens the placebo test.*: trend\. "):
        backtest.placebo_test(store)


def test_the_winner_of_a_search_over_noise_is_not_called_real(run, simulation_tables):
    noise = np.random.default_rng(1).normal(size=(300, 40))
    covariates = simulation_tables["covariates"][["time"]].assign(**{f"n{k}": noise[:, k] for k in range(40)})
    spaces = {"s": {"variables": list(covariates)[1:], "subsets": {"max": 1}}}
    store = run(
        forecasts=simulation_tables["forecasts"], covariates=covariates, spaces=spaces, pools={"methods": ["local_dm"]}
    )
    luck = backtest.verdict(store)[1]
    assert "cannot be told from luck" in luck
    assert "allowing for the 40 pools tried" in luck


def test_gains_that_persist_are_not_called_real():
    lead = persistent(np.random.default_rng(3), 1, 120, 1, 0.9)[0]
    assert ttest_1samp(lead, 0).pvalue < 1e-4
    pool = fitted(forecasts=long_table(y=np.column_stack([lead - 2, np.full(120, -2)])))
    row = backtest.leaderboard(pool, experts=True, baseline="e1", stats=True).set_index("pool").loc["e0"]
    assert row["p_value"] > 0.05
    assert row["gain_low"] < 0 < row["gain_high"]
    assert row["in_mcs"]


def test_with_too_few_times_the_verdict_says_only_that(simulation):
    assert backtest.verdict(simulation, start=292) == [
        "For y from 292 to 300, 9 times are too few to test, so no pool can be called the best."
    ]


def test_a_hub_without_vintages_is_said_to_have_used_revised_data(simulation):
    results = backtest.open_results(simulation)
    plain = backtest.verdict(results)
    *judged, last = backtest.verdict(results.assign_attrs(hub={"revised": True}))
    assert judged == plain == backtest.verdict(results.assign_attrs(hub={"revised": False}))
    assert "revised data" in last
