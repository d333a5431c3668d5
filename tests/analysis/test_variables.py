"""What a space adds to a local pool's gain, and which of its variables matter."""

import re

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.analysis import skill
from backtest.analysis.selection import select
from backtest.analysis.totals import reduce
from backtest.analysis.variables import weights_along
from backtest.analysis.wording import amount
from benchmarks import variables as simulated
from tests.analysis.tables import fitted, long_table, printed
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

NAMES = ["x0", "x1", "x2", "x3"]


@pytest.fixture(scope="module")
def tables():
    """x0 decides which of two experts is better, x1 is its proxy, and the rest is noise."""
    record = simulated.driven(np.random.default_rng(5), proxy=0.8)
    covariates = record.variables.assign(time=range(simulated.TIMES), flat=1.0)
    return {"forecasts": long_table(y=record.scores.to_numpy()), "covariates": covariates}


@pytest.fixture(scope="module")
def large(run, tables):
    return run(**tables, spaces={"s": {"variables": NAMES}}, pools={"methods": ["local_blend", "local_dm"]})


@pytest.fixture(scope="module")
def small(run, tables):
    spaces = {"s": {"variables": [*NAMES, "flat"], "subsets": {"max": 1}}}
    return run(**tables, spaces=spaces, pools={"methods": ["local_dm"]})


def gains(store, **options):
    return backtest.leaderboard(store, by="all", **options).set_index("pool")["gain"]


def test_the_verdict_splits_a_gain_as_a_study_without_the_space_would(tables, large):
    without = gains(fitted("local_blend", forecasts=tables["forecasts"], pools={"methods": ["local_blend"]}))[
        "local_blend"
    ]
    added = gains(large)["local_blend[s]"] - without
    said = f"With no space, local_blend gains {amount(without)}, so the space adds {amount(added)}, which "
    split = backtest.verdict(large)[-1]
    assert split.startswith(said)
    assert "allowing for the 2 local pools tried" in split
    assert "no space" not in " ".join(backtest.verdict(backtest.open_results(large).sel(pool=["equal"])))


def test_one_large_space_and_many_small_ones_give_the_same_rows(large, small):
    one = printed("robustness", large, "--table", "variables", "--pool", "local_dm", "--format", "csv")
    many = backtest.robustness(small).variables
    assert list(one["finding"]) == [skill.MATTERS, skill.PROXY, skill.NOTHING, skill.NOTHING]
    assert list(one["variable"][:2]) == ["x0", "x1"]
    assert one.loc[0, ["expert", "better_where", "others"]].tolist() == ["e0", "high", "x1"]
    assert many.loc[4, ["variable", "finding"]].tolist() == ["flat", skill.UNTESTED]
    columns = ["effect", "effect_low", "effect_high", "p_value", "beyond", "p_beyond", "gain"]
    np.testing.assert_allclose(one[columns], many[columns][:4])
    assert list(one["effect_low"] > 0) == list(one["p_value"] < 0.05)
    assert (one["p_adjusted"] >= one["p_value"]).all()


def test_a_variable_s_gain_is_over_the_pool_whose_variable_is_constant(run, tables):
    pools = {"methods": ["local_dm", "local_smooth"], "mean": {"method": "local_dm", "select": "average"}}
    store = run(**tables, spaces={"s": {"variables": ["x0", "flat"], "subsets": {"max": 1}}}, pools=pools)
    board = gains(store, start=20)
    table = backtest.robustness(store, start=20).variables
    expected = [board[f"{row.name}[s:{row.variable}]"] - board[f"{row.name}[s:flat]"] for row in table.itertuples()]
    assert len(table) == 6
    assert table["gain"].tolist() == pytest.approx(expected, abs=1e-9)


def test_the_effect_of_a_flag_is_the_difference_in_how_often_an_expert_wins():
    random = np.random.default_rng(0)
    flag = random.random(200) < 0.3
    scores = pd.DataFrame(random.normal(size=(200, 2)) + np.outer(flag, [0, 2]))
    scores.iloc[7, 0] = -np.inf
    rare = np.isin(np.arange(200), [5, 90, 150])
    record = skill.Record(
        scores, pd.DataFrame({"flag": flag, "rare": rare}, dtype=float), np.zeros(200, int), np.arange(200)
    )
    table = skill.effects_on_skill(record, np.zeros(2, bool))
    wins = scores[0] > scores[1]
    assert table["effect"][0] == pytest.approx(wins[~flag].mean() - wins[flag].mean())
    assert list(table["finding"]) == [skill.MATTERS, skill.UNTESTED]


def test_of_two_variables_that_are_nearly_the_same_neither_is_called_a_proxy():
    table = skill.effects_on_skill(simulated.driven(np.random.default_rng(5), proxy=0.9999), np.zeros(30, bool))
    assert table.set_index("variable")["finding"][["x0", "x1"]].tolist() == [skill.TIED] * 2


def test_the_level_of_many_short_random_walks_is_no_finding():
    assert simulated.share(simulated.short_series, simulated.any_finding, range(5)) == 0


def test_the_weights_follow_the_variable_that_matters(small):
    table = weights_along(reduce(select(small, start=40)), "local_dm", "x0", 30.0).query("expert == 'e0'")
    stored = backtest.open_results(small).sel(pool="local_dm[s:x0]", expert="e0", variable="x0", time=slice(40, None))
    highest = np.argsort(stored["z"].values[0])[-16:]  # an eighth of the 121 times
    assert table["weight"].iloc[-1] == pytest.approx(stored["weight"].values[0, highest].mean())
    assert table["weight"].iloc[0] < 0.2 < 0.8 < table["weight"].iloc[-1]
    assert (table["low"] <= table["high"]).all()


def test_short_of_time_a_shared_pool_is_run_again_on_a_sample_and_says_so(tables):
    scores = tables["forecasts"]["log_score"].to_numpy().reshape(-1, 2)
    forecasts = long_table(
        **{f"y{n}": scores + np.random.default_rng(n).normal(0, 0.1, scores.shape) for n in range(12)}
    )
    spaces = {"s": {"variables": ["x0"]}}
    pools = {"methods": ["local_blend"]}
    pool = fitted("local_blend", forecasts=forecasts, covariates=tables["covariates"], spaces=spaces, pools=pools)
    whole, sampled = (backtest.robustness(pool, seconds=seconds) for seconds in (30, 0.005))
    assert "sample" not in whole.conclusions[0]
    assert re.search(r"Run again on a sample of \d of the 12 targets, local_blend\[s\] gains", sampled.conclusions[0])
    assert "of the 12 targets" in sampled.variables.attrs["notes"][0]
    assert 0 < sampled.variables["gain"][0] < whole.variables["gain"][0] / 2
    assert sampled.variables["effect"][0] == whole.variables["effect"][0]
    assert "would take about" in backtest.robustness(pool, seconds=1e-6).conclusions[0]


def test_a_method_that_cannot_do_without_its_variables_still_gets_a_verdict(run, tables):
    def by_sign(problem):
        if not problem.z.any():
            raise ValueError("no variable")
        return backtest.Choice(np.log(np.where((problem.z[:, :1] > 0) == [True, False], 0.9, 0.1)))

    backtest.register_method(backtest.Method("mine", by_sign, needs_space=True))
    store = run(**tables, spaces={"s": {"variables": ["x0"]}}, pools={"methods": ["mine"]})
    assert "fails with fewer variables" in backtest.verdict(store)[-1]
    table = printed("robustness", store, "--table", "variables", "--format", "csv")
    assert (table["finding"][0], table["gain"].isna().all()) == (skill.MATTERS, True)


def test_the_conclusions_come_first_and_are_short(large):
    opening = command("robustness", large).stdout.partition("Below, gains are")[0]
    assert all(words in opening for words in ("leads", "With no space", "x0 has the clearest", "as proxies would: x1"))
    assert len(opening) < 80 * 20


def test_latex_tables_are_readable_and_fit_a_page(run, tables):
    covariates = tables["covariates"].rename(columns=lambda name: name.replace("x", "unemployment_change_"))
    spaces = {"s": {"variables": list(covariates)[:30]}}
    store = run(**tables | {"covariates": covariates}, spaces=spaces, pools={"methods": ["local_dm", "local_blend"]})
    one = command(
        "robustness", store, "--table", "variables", "--pool", "local_dm", "--no-recompute", "--format", "latex"
    )
    assert r"variable & effect & 95\% interval & p & p adj." in one.stdout
    assert r"In every row, pool is local\_dm" in one.stdout
    tabulars = command("robustness", store, "--table", "variables", "--format", "latex").stdout.split("tabular}")[1::2]
    rows = [line for tabular in tabulars for line in tabular.splitlines() if line.startswith("local")]
    assert max(tabular.count("\n") for tabular in tabulars) < 55
    assert len(rows) % 60 == 0 < len(rows)
    assert max(len(re.sub(r"\\textless|[\\${}]| & ", "", row)) for row in rows) < 75
