"""Real files, as their authors published them."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest import inputs
from backtest.core.times import format_times
from backtest.study import Study
from tests.inputs.studies import aligned, said

R_COLUMNS = {"time": "t", "expert": "method", "log_score": "lpdens", "outcome": "ytrue"}


def test_the_authors_r_files_give_the_leaderboard_of_the_csvs(reference, client, macro_store, tmp_path):
    folder = reference / "oscbvar"
    files = {name: folder / f"data/atomdat_{number}.Rdata" for number, name in enumerate(("gdp", "tcpi", "fed"), 1)}
    names = {"gdp": "GDPC1", "tcpi": "GDPCTPI", "fed": "FEDFUNDS", "pmi": "USSURV1055"}
    study = Study(
        forecasts={
            "path": files,
            "per_file": "target",
            "columns": R_COLUMNS,
            "horizon": 1,
            "first_period": "1965Q4",
            "ignore": ["pmean"],
        },
        covariates={"path": folder / "data-raw/pooling_vars.Rdata", "columns": names, "first_period": "1965Q4"},
        spaces={"macro": {"variables": list(names)}},
        pools={"methods": ["global_opt", "local_opt", "local_dm", "local_dm_tau"]},
        evaluation={"start": "2010Q1"},
    )
    from_r = backtest.leaderboard(backtest.run(study, out=tmp_path / "r.zarr", client=client))
    pd.testing.assert_frame_equal(from_r, backtest.leaderboard(backtest.open_results(macro_store)), atol=1e-8)


def test_the_authors_bike_files_hold_the_scores_of_the_csv(reference):
    files = {
        "path": reference / "oscbvar/data-raw/bikes_*.RData",
        "columns": R_COLUMNS,
        "horizon": 1,
        "first_period": "2011-01-02",
    }
    from_r, from_csv = aligned(forecasts=files), aligned(forecasts=reference / "bikes/forecasts.csv")
    np.testing.assert_array_equal(from_r.times, from_csv.times)
    np.testing.assert_allclose(np.sort(from_r.expert_score), np.sort(from_csv.expert_score), rtol=1e-14)


def test_a_multivariate_ts_has_its_quarters(reference):
    table = inputs.read_table(reference / "oscbvar/data/macrodata.RData")
    assert table.shape == (218, 8)
    assert table.time.iloc[-1] == "2019Q1"
    assert table.iloc[-1, 1] == pytest.approx(pd.read_csv(reference / "us-macro/covariates.csv").gdp.iloc[-1])


def test_fred_qd_is_transformed_by_its_own_row(reference):
    series = inputs.read(Study(outcomes=reference / "fred/FRED-QD.csv", experts={"ar": "regression"})).series
    raw = pd.read_csv(reference / "fred/FRED-QD.csv", skiprows=[1, 2])
    assert len(series.targets) == 245
    assert format_times(series.times[[0, series.last]], series.time_kind) == ["1959Q1", "2025Q2"]
    expected = [
        np.log(raw.GDPC1).diff(),
        raw.UNRATE.diff(),
        np.log(raw.CPIAUCSL).diff().diff(),
        raw.NONBORRES.pct_change().diff(),
    ]
    known = series.known(series.last, ["GDPC1", "UNRATE", "CPIAUCSL", "NONBORRES"])
    np.testing.assert_allclose(known.T, expected, atol=1e-12)


def test_the_reference_scores_raise_no_doubt_and_their_negatives_do(reference):
    for name in ("us-macro", "bikes"):
        table = pd.read_csv(reference / name / "forecasts.csv")
        assert not said(forecasts=table)
        with pytest.raises(backtest.InputError, match="losses"):
            aligned(forecasts=table.assign(log_score=-table.log_score))


def test_the_metrocast_hub_runs_with_its_defaults(reference, client, tmp_path):
    study = Study(
        forecasts={"hub": reference / "metrocast", "locations": ["austin"], "exclude_files": ["2026-0[2-5]-*"]}
    )
    results = backtest.run(study, out=tmp_path / "h.zarr", client=client)
    assert results["benchmark"].sel(expert="epiENGAGE-lop_norm")
    board = backtest.leaderboard(results, by="all").set_index("pool")
    assert results.sizes["target"] == 4
    pools = ["equal", "global_opt", "local_opt[recent]", "local_dm[recent]", "local_dm_tau[recent]"]
    assert board.n[pools].tolist() == [40] * 5
    assert np.isfinite(board.score["equal"])
