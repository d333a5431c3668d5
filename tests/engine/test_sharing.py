"""Histories that targets share, and histories that learn from revisions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import norm

import backtest
from backtest import InputError
from backtest.engine import pieces, plan
from tests.engine.made import forecasts, study
from tests.studies import ON_SCORES, assert_same

GRIDS = {"rho": [0.5, 2], "tau": [1, 5]}
METHODS = [method.name for method in ON_SCORES if not method.combines]


def staggered(**sizes):
    """The places begin at different times, and one has a hole."""
    table = forecasts(**sizes)
    return table[((table.place != "b") | (table.time > 9)) & ((table.place != "c") | (table.time % 5 > 0))]


def test_a_shared_history_holds_the_other_targets_by_date(client):
    table = staggered()
    pools = {
        "methods": [],
        "all": {"method": "bma", "share": True},
        "late": {"method": "bma", "share": ["place"], "window": 2},
    }
    weights = backtest.run(study(table, pools), client=client)["weight"]
    table = table.assign(score=norm.logpdf(table.outcome, table["mean"]))
    for place, time in table[["place", "time"]].drop_duplicates().itertuples(index=False):
        for pool, first in (("all", 0), ("late", time - 2)):
            totals = table.score.where(table.time.between(first, time - 1), 0).groupby(table.expert).sum()
            if place != "c" or time % 5 != 1:  # after its hole, its origin is its own previous time
                np.testing.assert_allclose(weights.sel(target=place, time=time, pool=pool), softmax(totals), atol=1e-9)
    assert weights.sel(target="b", time=10, pool="all").max() > 0.9  # in its first round


def test_shared_histories_ignore_the_future_and_the_order_of_targets(client):
    pools, table = {"methods": [*METHODS, "best_space"], "share": True, "window": 6, **GRIDS}, staggered()
    before = backtest.run(study(table, pools), client=client)
    changed = table.assign(
        outcome=table.outcome.where(table.time <= 15, table.outcome * 3), place=table.place.replace("a", "z")
    )
    after = backtest.run(study(changed, pools), client=client).sel(target=["z", "b", "c"])
    np.testing.assert_allclose(after["weight"][:, :, :16], before["weight"][:, :, :16], atol=1e-8)
    moved = abs(after["weight"].values - before["weight"].values)[:, :, 16:] > 1e-6
    assert moved.any(axis=(0, 2, 3)).sum() > len(METHODS)


def test_a_group_is_split_along_its_grid_and_reused_with_the_same_results(tmp_path, tallied, monkeypatch):
    pools = {"methods": ["local_dm_tau"], "share": True, **GRIDS}
    whole = tallied(study(staggered(), pools), tmp_path / "whole.zarr")
    monkeypatch.setattr(pieces, "SPLIT_SECONDS", 0)
    monkeypatch.setattr(pieces, "SHARE", 0)
    monkeypatch.setattr(plan, "COSTLY_SECONDS", 1e-5)
    assert tallied(study(staggered(), pools), tmp_path / "split.zarr").tasks > whole.tasks
    assert_same(tmp_path / "split.zarr", tmp_path / "whole.zarr")
    assert tallied(study(staggered(), pools, evaluation={"start": 3}), tmp_path / "whole.zarr").computed == 0
    table = staggered().copy()
    table.loc[0, "mean"] += 1  # one place's own pool, and the shared pool of all three
    assert tallied(study(table, pools), tmp_path / "whole.zarr").computed == 4


def test_a_list_of_experts_is_a_study_without_the_others(client):
    table, pools = staggered(), {"methods": ["local_opt"], **GRIDS}
    some = backtest.run(study(table, pools | {"experts": ["e0", "e2"]}), client=client).sel(pool="local_opt[s]")
    alone = backtest.run(study(table[table.expert != "e1"], pools), client=client).sel(pool="local_opt[s]")
    np.testing.assert_allclose(some["score"], alone["score"], atol=1e-10)
    assert some["weight"].sel(expert="e1").max() == 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"share": ["plaec"]}, 'Did you mean "place"'),
        ({"experts": ["e9"]}, "no pooled expert"),
        ({"learn_from": "last"}, "newest"),
    ],
)
def test_a_bad_option_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        backtest.check(study(forecasts(), {"methods": ["bma"], **setting}))


def test_the_newest_release_is_the_one_that_could_be_seen(client):
    table = forecasts("a").drop(columns="outcome")
    random, time = np.random.default_rng(1), np.arange(1, 24)
    releases = pd.concat(
        pd.DataFrame({"time": time, "as_of": time + lag, "a": random.normal(size=23)}) for lag in (0, 2, 7)
    )
    pools = {"methods": ["bma"], "new": {"method": "bma", "learn_from": "newest"}}
    revised = study(table, pools, outcomes={"path": releases})
    weights = backtest.run(revised, client=client)["weight"].sel(target="a")
    means = table.pivot(index="time", columns="expert", values="mean")
    for pool, keep in (("bma", "first"), ("new", "last")):
        for t in range(2, 25):
            seen = releases[releases.as_of < t].sort_values("as_of").drop_duplicates("time", keep=keep)
            totals = norm.logpdf(seen[["a"]].to_numpy(), means.loc[seen.time]).sum(axis=0)
            np.testing.assert_allclose(weights.sel(pool=pool, time=t), softmax(totals), atol=1e-9)
    assert backtest.audit(revised, cuts=2, client=client).passed
