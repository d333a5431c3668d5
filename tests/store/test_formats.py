"""Stores of every released format still open whole. Never remake an archive here: add one for a new format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import backtest
from backtest.store.results import Results
from backtest.store.schema import FORMAT_VERSION
from tests.store.studies import LOG_SCORE
from tests.studies import assert_same


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_store_of_an_earlier_release_gives_scores_grids_and_forecasts(tmp_path, version):
    """Two experts forecast N(−1, 1) and N(1, 1) for times 1 to 12. The outcome is sin(time); the last is pending."""
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.tar.xz"), tmp_path)
    results = backtest.open_results(tmp_path / "results.zarr").load()
    assert results.attrs["format_version"] >= version
    equal = np.log(norm.pdf(np.sin(np.arange(1, 12))[:, None], [-1, 1]).mean(axis=1)).sum()
    board = backtest.leaderboard(results).set_index("pool")
    assert board.loc["equal", "score"] == pytest.approx(equal, abs=1e-12)
    store = Results(tmp_path / "results.zarr")
    for place, pool in enumerate(results["pool"].values):
        rebuilt = "blend" in pool  # its weights are kept, but today's method gives others
        again = store.choices(np.array([0]), place) if rebuilt else store.backtest(0, place).choose()
        np.testing.assert_allclose(again.weights, results["weight"].sel(target="y", pool=pool), atol=1e-9)
    assert len(backtest.export(results, "grid", pool="local_dm")) == 3 * 3
    assert backtest.forecast(results, pool="equal")["y"].sd() == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_into_a_store_of_an_earlier_release_replaces_it(tmp_path, client, version):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.tar.xz"), tmp_path)
    old = backtest.open_results(tmp_path / "results.zarr").load()
    table = old[["outcome"]].broadcast_like(old["present"]).to_dataframe().reset_index()
    table = table[["target", "time", "expert", "outcome"]].assign(mean=np.tile([1.0, -1.0], 12), sd=1.0)
    stated = {"forecasts": {"path": table, "horizon": 1}, "evaluation": LOG_SCORE | {"start": 2}}
    study = backtest.Study(**json.loads(old.attrs["study"]) | stated)
    new = backtest.run(study, tmp_path / "results.zarr", client=client)
    assert (new.attrs["format_version"], new.attrs["work"]["copied"]) == (FORMAT_VERSION, 0)
    assert_same(new, backtest.run(study, client=client))


@pytest.mark.parametrize("store", ["hub.zarr", "nights"])
@pytest.mark.parametrize("version", [1, 2])
def test_the_reference_stores_give_the_tables_that_they_gave(reference, tmp_path, store, version):
    shutil.unpack_archive(reference / "stores" / f"format-{version}.tar.xz", tmp_path)
    for table in ("scores", "weights"):
        then = pd.read_parquet(tmp_path / f"{store}-{table}.parquet")
        now = backtest.export(tmp_path / store, table).set_index(then.index.names).loc[then.index]
        np.testing.assert_array_equal(now[then.select_dtypes(float).columns], then.select_dtypes(float))
    then = pd.read_parquet(tmp_path / f"{store}-board.parquet")
    now = backtest.leaderboard(tmp_path / store, experts=True).set_index(["target", "pool"]).loc[then.index]
    np.testing.assert_allclose(now[["n", "score", "gain"]].astype(float), then[["n", "score", "gain"]].astype(float))
