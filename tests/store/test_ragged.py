"""Targets on their own times: chunks without any are not written, and a very sparse study is packed."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import backtest
from backtest import InputError
from backtest.engine import plan
from backtest.store import Results, layout
from tests.engine.made import forecasts
from tests.store.studies import study_of_places as study

POOLS = {
    "methods": ["global_opt", "local_dm"],
    "rho": [0.5, 2],
    "all": {"method": "bma", "share": True, "combine": "mean"},
}


def sparse(places="abcd"):
    """Each place has ten times and three experts, and only some of them are its neighbour's too."""
    table = forecasts(places, 10)
    shift = table.place.map(ord) - ord("a")
    return table.assign(
        time=table.time + 8 * shift, expert="e" + (table.expert.str[1].astype(int) + 2 * shift).astype(str)
    )


@pytest.fixture(scope="module")
def plain(tmp_path_factory, client):
    out = tmp_path_factory.mktemp("plain") / "plain.zarr"
    backtest.run(study(sparse(), POOLS), out, client=client)
    return out


def assert_reads_alike(one, other):
    stores = Results.of(one), Results.of(other)
    for target in (0, 2):
        for name in ("origin", "present", "z", "n_history"):
            np.testing.assert_equal(*(store.read(name, target).astype(float) for store in stores))
        for name in ("expert_score", "expert_crps"):
            windows = (store.window(np.array([target]), slice(None)) for store in stores)
            np.testing.assert_allclose(*(window.of_experts(name) for window in windows), atol=1e-10)
        for pool in range(1, stores[0].size("pool")):
            np.testing.assert_allclose(*(store.weights(target, pool) for store in stores), atol=1e-10)
            for name in ("score", "rho", "crps"):
                np.testing.assert_allclose(*(store.read(name, target, pool) for store in stores), atol=1e-10)
    for table in (
        backtest.leaderboard,
        lambda each: backtest.forecast(each, "all").table(),
        lambda each: backtest.export(each, "weights").query("weight > 0").reset_index(drop=True),
    ):
        pd.testing.assert_frame_equal(table(one), table(other))


def test_a_gap_is_left_unwritten_and_a_loss_is_noticed(tmp_path, client, plain, monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_TIMES", 4)
    monkeypatch.setattr(plan, "CHUNK_BYTES", 1)
    backtest.run(study(sparse(), POOLS), out := tmp_path / "out.zarr", client=client)
    assert sorted(path.name for path in (out / "score/c/1/0").iterdir()) == ["2", "3", "4"]
    assert_reads_alike(out, plain)
    xr.testing.assert_allclose(
        xr.open_zarr(out, consolidated=False)["weight"], xr.open_zarr(plain, consolidated=False)["weight"]
    )
    (out / "score/c/1/0/3").unlink()
    for read in (backtest.leaderboard, lambda store: backtest.open_results(store).load()):
        with pytest.raises(InputError, match="score/c/1/0/3 is missing"):
            read(out)


def test_a_packed_store_reads_as_a_plain_one_and_shares_its_work(tmp_path, client, plain, monkeypatch):
    monkeypatch.setattr(layout, "MAX_DENSE_CELLS", 200)
    results = backtest.run(study(sparse(), POOLS), tmp_path / "out.zarr", client=client)
    assert dict(results["weight"].sizes) == {"target": 4, "pool": 4, "step": 10, "member": 3}
    assert_reads_alike(tmp_path / "out.zarr", plain)
    assert_reads_alike(results, plain)
    copied = backtest.run(study(sparse(), POOLS), shutil.copytree(plain, tmp_path / "old.zarr"), client=client)
    assert copied.attrs["work"]["computed"] == 0
    assert_reads_alike(copied, plain)
    monkeypatch.setattr(layout, "MAX_SPARSITY", 0)
    with pytest.raises(InputError, match="the limit is 200"):
        backtest.check(study(sparse("abcdefg"), POOLS))
