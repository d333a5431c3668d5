"""The robustness summary finds what a gain rests on."""

import json

import pytest

import backtest
from tests.command import command


def test_the_spread_over_spaces_is_that_of_the_leaderboard(subsets):
    gains = backtest.leaderboard(subsets).set_index("pool")["gain"]
    local = gains[gains.index.str.startswith("local_dm")]
    [row] = backtest.robustness(subsets, recompute=False).spaces.itertuples()
    assert (row.name, row.spaces, row.best_space) == ("local_dm", 15, "s:x1+x2")
    assert (row.worst, row.median, row.best) == pytest.approx((local.min(), local.median(), local.max()))
    assert row.earned == pytest.approx(gains["best_space[local_dm]"])


def test_the_spread_over_a_grid_is_that_of_its_export(macro_store):
    cells = backtest.export(macro_store, "grid", pool="local_dm").groupby("rho")["score"].sum()
    cells -= backtest.leaderboard(macro_store, by="all").set_index("pool").loc["global_opt", "score"]
    row = backtest.robustness(macro_store, baseline="global_opt").grids.set_index("pool").loc["local_dm[macro]"]
    assert row[["worst", "median", "best"]].tolist() == pytest.approx([cells.min(), cells.median(), cells.max()])
    assert row["best_cell"] == f"rho = {cells.idxmax():g}"


def test_hurricane_sandy_is_named_in_the_bike_study(reference, client, tmp_path):
    backtest.run(reference / "bikes" / "study.toml", out=tmp_path / "bikes.zarr", client=client)
    assert "One time, 2012-10-29, gives over half" in command("robustness", tmp_path / "bikes.zarr").stderr
    assert "One time, 2012-10-29, gives over half" in command("leaderboard", tmp_path / "bikes.zarr").stderr
    assert "One time, 2012-10-29, gives" in backtest.verdict(tmp_path / "bikes.zarr", baseline="local_opt")[2]


def test_only_a_grid_that_is_too_narrow_gets_a_warning_even_if_its_cells_are_averaged(narrow_grids):
    warnings = backtest.robustness(narrow_grids, recompute=False).warnings
    openings = {warning.partition(" and so on the edge")[0] for warning in warnings}
    assert {f"{name}[s] chose rho = 0.3, the largest" for name in ("narrow", "averaged")} <= openings
    assert not any(warning.startswith("local_dm[s] chose") for warning in warnings)


def test_json_holds_every_table_and_csv_asks_for_one(simulation):
    summary = json.loads(command("robustness", simulation, "--format", "json").stdout)
    assert [len(summary[name]) for name in ("gains", "spaces", "variables", "grids", "placebos")] == [4, 1, 3, 1, 2]
    done = command("robustness", simulation, "--format", "csv")
    assert (done.returncode, "--table" in done.stderr) == (2, True)
