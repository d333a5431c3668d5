"""The extra pools in whole studies."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import backtest
from backtest.pools import get_method
from backtest.pools.methods import paper
from tests.studies import ON_SCORES as METHODS
from tests.studies import tables

MANUAL = (Path(__file__).parents[2] / "docs" / "methods.md").read_text()
PLAIN = {"method": "local_smooth", "prior": [0.3, 1.5], "temper": False}


@pytest.mark.parametrize(
    ("study", "start", "expected"),
    [
        ("us-macro/honest.toml", "1990Q1", {"fed": 0.2, "gdp": -0.2, "tcpi": 2.5}),
        ("bikes/study.toml", None, {"log_rentals": 13.4}),
    ],
)
def test_the_plain_form_has_the_gains_of_an_independent_version(
    reference, client, tmp_path, monkeypatch, study, start, expected
):
    monkeypatch.chdir((reference / study).parent)
    given = tomllib.loads((reference / study).read_text()) | {"pools": {"methods": ["global_opt"], "plain": PLAIN}}
    backtest.run(backtest.Study(**given), out=tmp_path / "out.zarr", client=client)
    board = backtest.leaderboard(tmp_path / "out.zarr", baseline="global_opt", start=start)
    assert board[board["method"] == "local_smooth"].set_index("target")["gain"].round(1).to_dict() == expected


def test_a_study_stores_what_each_method_gives_on_arrays(client, tmp_path):
    forecasts, covariates = tables(targets=1, times=25)
    study = backtest.Study(
        forecasts=forecasts.assign(horizon=1),
        covariates=covariates,
        spaces={"plane": {"variables": ["x1", "x2"], "subsets": {"min": 1}}},
        pools={"methods": [method.name for method in METHODS]},
    )
    results = backtest.run(study, out=tmp_path / "out.zarr", client=client).isel(target=0).load()
    scores = results["expert_score"].to_numpy()
    for method in (method for method in METHODS if not method.combines):
        fit = backtest.evaluate(scores, covariates[["x1", "x2"]], method.name)
        stored = results.sel(pool=method.name + "[plane:x1+x2]" * method.needs_space)
        np.testing.assert_allclose(stored["weight"], fit.weight, atol=1e-8)
        for name in method.chooses:
            np.testing.assert_array_equal(stored[name], fit.chosen[name])
    each = results["score"].sel(pool=[f"local_smooth[plane:{name}]" for name in ("x1", "x2", "x1+x2")]).to_numpy()
    leader = (each.cumsum(axis=1) - each).round(9).argmax(axis=0)
    assert len(set(leader)) > 1
    np.testing.assert_allclose(results["score"].sel(pool="best_space[local_smooth]"), each[leader, np.arange(25)])
    assert len(backtest.robustness(tmp_path / "out.zarr").grids) > 0


def test_the_manuals_own_method_runs_on_a_cluster(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables(targets=1)[0].to_csv("forecasts.csv", index=False)
    (code,), names = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL), {"__name__": "__main__", "client": client}
    exec(code.replace("backtest.run(study,", "backtest.run(study, client=client,"), names)
    stored = names["results"].isel(target=0).sel(pool="median_skill")
    fit = backtest.evaluate(stored["expert_score"], method=get_method("median_skill"))
    np.testing.assert_allclose(stored["weight"], fit.weight)
    assert np.ptp(fit.weight[-1]) > 0.01


def test_the_manual_states_every_default_grid():
    for method in (method for method in METHODS if method not in paper.METHODS):
        for name, values in method.grids.items():
            assert f"| `{name}` | {', '.join(f'{value:g}' for value in values)} |" in MANUAL
