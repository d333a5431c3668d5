"""Stores of every released format still open whole. Never remake an archive here: add one for a new format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import backtest
from backtest.store.results import Results
from backtest.store.schema import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_of_an_earlier_release_gives_scores_grids_and_forecasts(tmp_path, version):
    """Two experts forecast N(−1, 1) and N(1, 1) for times 1 to 12. The outcome is sin(time); the last is pending."""
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.tar.xz"), tmp_path)
    results = backtest.open_results(tmp_path / "results.zarr").load()
    assert results.attrs["format_version"] >= version
    equal = np.log(norm.pdf(np.sin(np.arange(1, 12))[:, None], [-1, 1]).mean(axis=1)).sum()
    board = backtest.leaderboard(results).set_index("pool")
    assert board.loc["equal", "score"] == pytest.approx(equal, abs=1e-12)
    for place, pool in enumerate(results["pool"].values):
        again = Results(results).backtest(0, place).choose()
        np.testing.assert_allclose(np.exp(again.log_weights), results["weight"].sel(target="y", pool=pool), atol=1e-9)
    assert len(backtest.export(results, "grid", pool="local_dm")) == 3 * 3
    assert backtest.forecast(results, pool="equal")["y"].sd() == pytest.approx(np.sqrt(2))
