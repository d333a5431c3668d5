"""Exports hold what the store holds, in any format and however it is read."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.analysis import exports
from tests.analysis.tables import long_table, printed
from tests.command import command


def test_scores_cover_all_times_at_full_precision(macro_store):
    table, results = printed("export", macro_store, "scores"), backtest.open_results(macro_store)
    assert list(table) == ["target", "pool", "time", "score", "rho", "tau", "neighbours"]
    assert table["time"].iloc[[0, -1]].tolist() == ["1980Q4", "2019Q1"]
    for name in ("score", "rho", "tau", "neighbours"):
        np.testing.assert_array_equal(table[name], results[name].values.ravel())


def test_weights_sum_to_one_also_when_pending_and_leave_benchmarks_out(panel):
    table = printed("export", panel, "weights", "--target", "B/old", "--pool", "local_dm")
    assert list(table) == ["target", "place", "age group", "pool", "time", "expert", "weight"]
    weights = table.pivot_table("weight", "time", "expert")
    assert list(weights) == ["late", "sharp", "wide"]
    assert weights.sum(axis=1).tolist() == pytest.approx([1] * 40)
    assert (weights.loc[:20, "late"] == 0).all()


def test_a_cells_total_is_the_score_of_a_pool_held_to_that_cell(narrow_grids):
    table = printed("export", narrow_grids, "grid", "--to", "200", "--pool=four", "--pool=fixed", "--pool=local_dm")
    board = backtest.leaderboard(narrow_grids, end=200).set_index("pool")["score"]
    assert list(table) == ["target", "pool", "rho", "tau", "score"]
    assert table.groupby("pool").size().to_dict() == {"fixed[s]": 1, "local_dm[s]": 51, "four[s]": 4}
    assert table.query("rho == 1 and tau == 5")["score"].tolist() == pytest.approx([board["fixed[s]"]] * 2)
    assert table.query("rho == 0")["score"].tolist() == pytest.approx([board["equal"]] * 3)


def test_each_target_keeps_to_its_own_times_and_weights_left_out_are_worked_out_again(run):
    random = np.random.default_rng(0)
    forecasts = long_table(**{"=SUM(A1)": -random.random((5, 2)), "long": -random.random((9, 3))})
    kept, left_out = (run(forecasts=forecasts, output={"weights": flag}) for flag in (True, False))
    table = backtest.export(kept, "weights")
    pd.testing.assert_frame_equal(backtest.export(left_out, "weights"), table)
    assert table.groupby("target")["time"].max().to_dict() == {"=SUM(A1)": 5, "long": 9}
    assert set(printed("export", kept, "scores")["target"]) == {"'=SUM(A1)", "long"}


@pytest.mark.parametrize("table", exports.TABLES)
def test_files_written_in_small_pieces_hold_the_same_rows(panel, table, tmp_path, monkeypatch):
    chosen = {"target": ["A/old", "C/young", "G/old"]}
    whole = backtest.export(panel, table, **chosen)
    monkeypatch.setattr("backtest.store.window.VALUES_AT_ONCE", 10)
    monkeypatch.setattr(exports, "_ROWS_AT_ONCE", 2 if table == "grid" else 100)
    for name, read in (("t.parquet", pd.read_parquet), ("t.csv.gz" if table == "scores" else "t.csv", pd.read_csv)):
        done = command(
            "export", panel, table, *(f"--target={name}" for name in chosen["target"]), "--out", tmp_path / name
        )
        assert (done.returncode, done.stdout) == (0, "")
        pd.testing.assert_frame_equal(read(tmp_path / name), whole, check_dtype=False)
    assert len(list(tmp_path.iterdir())) == 2


def test_bounds_cut_scores_only_where_given(panel):
    assert set(backtest.export(panel, "scores", end=3)["time"]) == {1, 2, 3}
    assert set(backtest.export(panel, "scores", start=39)["time"]) == {39, 40}


def test_placebos_are_exported_only_by_name(simulation):
    assert set(backtest.export(simulation, "scores", pool="local_dm")["pool"]) == {"local_dm[real]", "local_dm[noise]"}
    assert len(backtest.export(simulation, "scores", pool="local_dm[real~3]")) == 300


def test_a_pool_that_follows_others_names_them(subsets):
    assert backtest.export(subsets, "scores", pool="best_space")["followed"].iloc[-1] == "local_dm[s:x1+x2]"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["score"], 'Did you mean "scores"?'),
        (["scores", "--pool", "equl"], 'Did you mean "equal"?'),
        (["grid", "--pool", "equal"], "no grid to export for equal"),
        (["scores", "--out", "t.xlsx"], "End it in .csv"),
        (["scores", "--out", "kept.csv/t.csv"], "cannot be written"),
        (["scores", "--target", "nowhere", "--out", "kept.csv"], 'no target "nowhere"'),
    ],
)
def test_a_bad_request_exits_with_2_and_touches_no_file(panel, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.csv").write_text("kept")
    done = command("export", panel, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"kept.csv": "kept"}


def test_a_loop_of_links_is_refused_and_left_as_it_is(panel, tmp_path):
    loop = tmp_path / "loop.csv"
    loop.symlink_to(loop)
    done = command("export", panel, "scores", "--out", loop)
    assert done.returncode == 2
    assert "links that form a loop" in done.stderr
    assert loop.is_symlink()


def test_a_sparse_study_is_exported_by_each_targets_own_times_and_experts(run, monkeypatch):
    monkeypatch.setattr("backtest.store.layout.MAX_DENSE_CELLS", 10_000)
    rows = [
        {
            "target": f"t{target:02}",
            "time": 10 * target + step,
            "expert": f"e{target + k:02}",
            "log_score": -k - step / 9,
        }
        for target in range(40)
        for step in range(3)
        for k in (0, 1)
    ]
    store, given = run(forecasts=pd.DataFrame(rows), pools={"methods": ["equal"]}), pd.DataFrame(rows)
    assert backtest.open_results(store).attrs["packed"]
    weights = backtest.export(store, "weights")
    assert weights[["target", "time", "expert"]].values.tolist() == given[["target", "time", "expert"]].values.tolist()
    assert set(weights["weight"]) == {0.5}
    scores = backtest.export(store, "scores", pool=["equal", "e07"])
    assert scores.query("pool == 'e07'")["score"].tolist() == given.query("expert == 'e07'")["log_score"].tolist()
    assert len(scores) == 120 + 6
