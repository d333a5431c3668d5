"""The leaderboard's sums, ranks and columns, and how it reads on a terminal."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy.stats import norm

import backtest
from tests.analysis.tables import long_table, panel_forecasts, printed, study
from tests.command import command

COLUMNS = ["target", "pool", "method", "space", "n", "score", "mean_score", "gain", "rank", "lookahead"]


def test_the_macro_leaderboard_has_the_designed_columns_and_the_expected_scores(macro_store, reference):
    board = printed("leaderboard", macro_store, "--format", "csv")
    expected = pd.read_csv(reference / "us-macro" / "expected.csv").query("study == 'honest'")
    both = board.merge(expected, on=["target", "method"], suffixes=("", "_expected"))
    assert list(board) == COLUMNS
    assert len(both) == 15
    assert both["score"].to_numpy() == pytest.approx(both["score_expected"], abs=1e-3)
    assert both["mean_score"].to_numpy() == pytest.approx(both["score"] / 37)
    equal = board["target"].map(board[board["pool"] == "equal"].set_index("target")["score"])
    assert board["gain"].to_numpy() == pytest.approx(board["score"] - equal)
    assert board["rank"].tolist() == [1, 2, 3, 4, 5] * 3
    assert board.groupby("target")["score"].is_monotonic_decreasing.all()


def test_both_bounds_are_included_and_override_the_studys(macro_store):
    board = printed("leaderboard", macro_store, "--format", "csv", "--from", "2000Q1", "--to", "2001Q4", "--by", "all")
    scores = backtest.open_results(macro_store)["score"].sel(time=slice("2000-01-01", "2001-10-01"))
    assert set(zip(board["target"], board["n"], strict=True)) == {("all", 24)}
    assert board["score"].to_numpy() == pytest.approx(
        scores.sel(pool=list(board["pool"])).sum(["target", "time"]).values
    )


def test_every_format_holds_every_row(macro_store):
    def output(format):
        return command("leaderboard", macro_store, "--format", format).stdout

    assert len(json.loads(output("json"))) == 15
    assert output("markdown").count("| local_dm_tau[macro] |") == 3
    assert output("latex").count(r"& local\_dm\_tau[macro] &") == 3
    assert output("table").count("  local_dm_tau[macro]  ") == 3


def test_a_column_of_the_targets_sums_within_its_values(panel):
    each, by_age = backtest.leaderboard(panel), backtest.leaderboard(panel, by="age group")
    sums = each.groupby([each["target"].str[2:], "pool"])["score"].sum()
    assert by_age.set_index(["target", "pool"])["score"].to_dict() == pytest.approx(sums.to_dict())
    assert set(by_age["n"]) == {7 * 29}


def test_a_benchmark_is_ranked_but_never_pooled(panel):
    board = backtest.leaderboard(panel, by="all")
    assert board[["pool", "method", "rank"]].iloc[0].tolist() == ["oracle", "benchmark", 1]
    assert len(board) == 4
    assert (backtest.open_results(panel)["weight"].sel(expert="oracle").fillna(0) == 0).all()


def test_an_expert_with_gaps_has_no_rank_until_the_others_are_cut_to_its_times(panel):
    board = backtest.leaderboard(panel, by="all", experts=True).set_index("pool")
    cut = backtest.leaderboard(panel, by="all", experts=True, start=21).set_index("pool")
    assert pd.isna(board.loc["late", "rank"])
    assert board.loc["late", ["n", "gain"]].tolist() == pytest.approx([14 * 19, cut.loc["late", "gain"]])
    with pytest.warns(backtest.BacktestWarning, match="lacks 140 forecasts"):
        against = backtest.leaderboard(panel, by="all", experts=True, baseline="late").set_index("pool")
    assert against["rank"].to_dict() == cut["rank"].to_dict()
    assert against["gain"].to_numpy() == pytest.approx(cut["score"] - cut.loc["late", "score"])


def test_distributions_add_mean_crps_wis_and_coverage(panel):
    board = backtest.leaderboard(panel, by="all", experts=True).set_index("pool")
    forecasts = panel_forecasts().query("11 <= time < 40")
    sharp = forecasts[forecasts["expert"] == "sharp"]
    y, mean, sd = (sharp[name].to_numpy() for name in ("outcome", "mean", "sd"))
    assert board.loc["sharp", "crps"] == pytest.approx(scoringrules.crps_normal(y, mean, sd).mean(), rel=1e-3)
    assert board.loc["sharp", "cover90"] == pytest.approx((abs(y - mean) <= norm.ppf(0.95) * sd).mean())
    assert board.loc["sharp", "relative_wis"] == pytest.approx(board.loc["sharp", "wis"] / board.loc["equal", "wis"])
    late = backtest.leaderboard(panel, by="all", experts=True, start=21).set_index("pool").loc["late"]
    assert board.loc["late", "relative_wis"] == pytest.approx(late["relative_wis"])


def test_reading_in_small_pieces_or_from_a_dataset_changes_nothing(panel, simulation, monkeypatch):
    def boards(opened):
        options = {"experts": True, "stats": True, "confidence_set": False}
        return [backtest.leaderboard(opened(panel), by="place", **options), backtest.leaderboard(opened(simulation))]

    whole = boards(str)
    monkeypatch.setattr("backtest.store.window.VALUES_AT_ONCE", 20)
    pieces = boards(backtest.open_results)
    for first, second in zip(whole, pieces, strict=True):
        pd.testing.assert_frame_equal(first, second)


def test_many_targets_are_summed_on_the_terminal_unless_all_are_asked_for(panel):
    short, full = command("leaderboard", panel).stdout, command("leaderboard", panel, "--full").stdout
    assert "all 14 targets (406 forecasts)" in short
    assert "... 8 more" in short
    assert len(short.splitlines()) < 30
    assert full.count("(29 forecasts)") == 14


def test_many_pools_are_cut_to_the_leaders_and_their_rivals(subsets):
    short = command("leaderboard", subsets).stdout
    assert all(f"  {name}  " in short for name in ("equal", "global_opt", "local_dm[s:x1+x2]"))
    assert "  local_dm[s:noise]  " not in short
    assert "  local_dm[s:noise]  " in command("leaderboard", subsets, "--full").stdout


def test_some_rows_can_be_kept_with_the_ranks_and_tests_that_they_have_among_all(subsets, panel):
    whole = backtest.leaderboard(subsets, stats=True)
    kept = backtest.leaderboard(subsets, stats=True, pool=["local_dm", "equal"], top=3)
    pd.testing.assert_frame_equal(kept, whole.query("method == 'local_dm'").head(3).reset_index(drop=True))
    best = printed("leaderboard", panel, "--top", "1", "--format", "csv")
    assert best[["pool", "rank"]].to_numpy().tolist() == [["oracle", 1]] * 14
    table = command("leaderboard", subsets, "--pool", "local_dm[s:noise]", "--pool", "equal").stdout.split("\n\n")[1]
    assert {line.split()[1] for line in table.splitlines()[2:]} == {"local_dm[s:noise]", "equal"}


def test_look_ahead_is_marked_and_never_wins_the_verdict(reference, client, tmp_path):
    backtest.run(reference / "us-macro" / "published.toml", out=tmp_path / "p.zarr", client=client)
    board = backtest.leaderboard(tmp_path / "p.zarr")
    assert board["lookahead"].tolist() == (board["space"] != "").tolist()
    assert (
        command("leaderboard", tmp_path / "p.zarr").stdout.count("[macro] (look-ahead)")
        == board["lookahead"].sum()
        >= 9
    )
    assert "without look-ahead, global_opt leads" in backtest.verdict(tmp_path / "p.zarr")[0]


def test_a_store_with_a_failed_target_is_marked_as_partial(client, tmp_path):
    def fussy(problem):
        if len(problem.log_scores) == 7:
            raise ValueError("seven")
        return backtest.Choice(np.full(problem.log_scores.shape, np.log(0.5)))

    backtest.register_method(backtest.Method("fussy_analysis", fussy))
    forecasts = long_table(good=np.full((9, 2), -1.0), bad=np.full((7, 2), -1.0))
    fussy_study, out = study(forecasts=forecasts, pools={"methods": ["fussy_analysis"]}), tmp_path / "p.zarr"
    with pytest.raises(backtest.BacktestError, match="seven"):
        backtest.run(fussy_study, out=out, client=client)
    board = printed("leaderboard", out, "--format", "csv")
    assert board[["target", "rank", "partial"]].to_numpy().tolist() == [["good", 1, True]] * 2
    assert command("leaderboard", out).stdout.startswith("Partial results, without 1 target that failed: bad.")
    assert "Partial results" in command("export", out, "scores").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--by", "plaec"], 'Did you mean "place"?'),
        (["--baseline", "global"], 'Did you mean "global_opt"?'),
        (["--target", "A/odl"], 'Did you mean "A/old"?'),
        (["--from", "50"], "the store runs from 1 to 40"),
        (["--from", "40"], "No forecast has a score from 40 to 40"),
        (["--to", "2010Q1"], "the times are whole numbers"),
        (["--format", "xml"], "xml"),
        (["--pool", "globl_opt"], 'Did you mean "global_opt"?'),
        (["--pool", "sharp"], "Add --experts."),
        (["--top", "0"], "--top"),
    ],
)
def test_a_bad_option_exits_with_2_and_says_why(panel, arguments, message):
    done = command("leaderboard", panel, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_ranking_loads_no_store_library_and_the_command_none_of_the_slow_packages(macro_store):
    script = (
        "import sys, backtest, backtest.store.memory; backtest.leaderboard, backtest.verdict, backtest.forecast;"
        "print({'dask', 'distributed', 'zarr', 'xarray'} & set(sys.modules));"
        "from tests.command import command; assert not command('leaderboard', sys.argv[1]).returncode;"
        "print({'xarray', 'dask', 'numba', 'arch', 'scipy.stats'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, macro_store], capture_output=True, text=True)
    assert done.stdout.split() == ["set()", "set()"], done.stderr
