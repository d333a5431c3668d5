"""The tables of variants, experts and regimes, and the comparison of stores, agree with plain leaderboards."""

import json

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.analysis.comparison import compare
from backtest.analysis.conditional import fluctuation, giacomini_rossi, regime_table
from backtest.analysis.variants import choice_effects, variant_sentence, variant_table
from backtest.errors import InputError
from benchmarks.conditional import rejections
from tests.analysis.tables import long_table, printed
from tests.command import command


@pytest.fixture(scope="module")
def varied(run):
    """Expert 0 is best where x is 1 and expert 1 elsewhere, from time 61. Only expert 2 forecasts time 120."""
    random = np.random.default_rng(0)
    x = random.integers(2, size=120)
    scores = -2 + 0.3 * random.normal(size=(2, 120, 3))
    scores[:, np.arange(60, 120), 1 - x[60:]] += 1 + x[60:]
    table = long_table(a=scores[0], b=scores[1])
    table = table[(table["time"] < 120) | (table["expert"] == table["expert"].max())]
    return run(
        forecasts=table,
        covariates=pd.DataFrame({"time": range(1, 121), "x": x}),
        spaces={"x": {"variables": ["x"], "known_in_advance": True}},
        pools={"methods": ["local_dm"], "rho": [0.5]},
        evaluation={"start": 11, "exclude": ["30/34"], "regimes": {"up": "x == 1"}},
        vary={"evaluation.start": [61], "leave_one_out": True},
    )


def stores(varied):
    return {each["name"]: varied / each["group"] for each in backtest.open_results(varied).attrs["variants"]}


def board(store, **options):
    return backtest.leaderboard(store, **{"by": "all"} | options).set_index("pool")


def test_a_variants_row_is_that_of_its_own_leaderboard(varied):
    table = printed("robustness", varied, "--table", "variants", "--format", "csv")
    assert ",".join(table).startswith("variant,pool,n,gain,gain_low,gain_high,p_value,evaluation.start,left_out")
    assert table["evaluation.start"].tolist() == [11, 11, 61, 61, *[11] * 6]
    columns = ["n", "gain", "gain_low", "gain_high", "p_value"]
    for name, store in stores(varied).items():
        own, expected = (
            table[table["variant"] == name].set_index("pool"),
            board(store, stats=True, confidence_set=False),
        )
        np.testing.assert_allclose(own[columns], expected.loc[own.index, columns].astype(float), atol=1e-8)


def test_importance_is_counted_on_the_forecasts_made_with_and_without(varied):
    table = backtest.robustness(varied, recompute=False).experts.set_index(["expert", "pool"])
    for name, store in list(stores(varied).items())[2:]:
        own = table.loc[name.removeprefix("without ")]
        end = 119 if own["n"].iloc[0] == 2 * 104 else 120
        expected = board(varied, end=end)["score"] - board(store, end=end)["score"]
        np.testing.assert_allclose(own["importance"], expected[own.index], atol=1e-8)
    assert table["n"].tolist() == [210] * 4 + [208] * 2


def test_a_variant_that_lacks_the_baseline_is_left_out_aloud(varied):
    expert = backtest.open_results(varied)["expert"].values[0]
    table = variant_table(varied, baseline=expert)
    assert f"without {expert}" not in set(table["variant"])
    assert any(f'"without {expert}" is left out' in note for note in table.attrs["notes"])


def test_a_selection_from_the_dataset_holds_in_every_variant(varied):
    chosen = variant_table(backtest.open_results(varied).sel(target=["b"], time=slice(70, 100)))
    pd.testing.assert_frame_equal(chosen, variant_table(varied, target="b", start=70, end=100))


def test_the_summary_concludes_with_the_sentence_before_its_tables(varied):
    done = command("robustness", varied, "--no-recompute")
    assert "local_dm[x] is ahead of equal in 5 of 5 variants" in done.stdout.partition("Below, gains")[0]
    summary = json.loads(command("robustness", varied, "--no-recompute", "--format", "json").stdout)
    assert all(summary[name] for name in ("sentence", "variants", "experts", "regimes", "stability"))


def test_the_choice_that_matters_most_is_found_among_crossed_variants():
    table = pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "gain": [-1.0, 3, 0, 6], "variant": list("wxyz")})
    table = table.assign(pool="p", n=10, metric="log_score", scale="natural", lookahead=False)
    table.attrs["keys"] = ["a", "b"]
    assert choice_effects(table.assign(mean=table["gain"]), ["a", "b"]) == {"a": 2.0, "b": 5.0}
    said = variant_sentence(table)
    assert "ahead of equal in 2 of 4 variants" in said
    assert said.endswith("from -0.1 (w) to +0.6 (z). The choice that matters most is b, which moves it by 0.5.")


def test_regimes_split_the_gain_and_the_tests_find_when_it_is_made(varied):
    table, expected = regime_table(varied), board(varied, by="up").loc["local_dm[x]"].set_index("up")
    np.testing.assert_allclose(table[["n", "gain"]], expected.loc[table["value"], ["n", "gain"]].astype(float))
    assert regime_table(varied, start=71)["p_value"].max() < 0.01 < regime_table(varied, end=60)["p_value"].min()
    [row] = backtest.robustness(varied, recompute=False, variants=False).stability.itertuples()
    path = fluctuation(varied, "local_dm[x]")
    assert (path["statistic"].max(), path["time"].iloc[-1]) == (pytest.approx(row.high), "120")
    assert row.p_variables == pytest.approx(table["p_value"].iloc[0])  # the regime is the pooling variable
    assert row.p_stable < 0.05 < fluctuation(varied, "local_dm[x]", end=60).attrs["p_value"]


@pytest.mark.parametrize("design", ["normal", "very persistent", "volatile regime"])
def test_both_tests_keep_their_level(design):
    assert max(rejections(100, 1, design, samples=500).values()) <= 0.08


def test_both_tests_find_a_shift_of_half_a_standard_deviation():
    assert min(rejections(300, 1, "normal", samples=200, shift=0.5).values()) >= 0.75


def test_the_critical_value_is_near_giacomini_and_rossis_in_a_long_sample():
    gains = np.random.default_rng(0).normal(size=(1, 600))
    assert giacomini_rossi(gains, 1).critical == pytest.approx(3.012, abs=0.15)  # their table 1, for a share of 0.3


def test_stores_are_compared_on_the_forecasts_that_all_made(varied):
    _, late, *_, short = stores(varied).values()
    table = compare({"late": late, "short": short}, stats=True).set_index(["store", "target", "pool"])
    assert set(table["n"]) == {59}
    for name, store in (("late", late), ("short", short)):
        expected = backtest.leaderboard(store, start=61, end=119, stats=True).set_index(["target", "pool"])
        own = table.loc[name].loc[expected.index]
        np.testing.assert_allclose(own[["score", "own_gain"]], expected[["score", "gain"]], atol=1e-8)
        assert name == "short" or np.allclose(own["gain_low"], expected["gain_low"], equal_nan=True)
    of_a = table.xs("a", level="target")
    np.testing.assert_allclose(of_a["gain"], of_a["score"] - of_a.loc[("late", "equal"), "score"], atol=1e-8)
    assert of_a["rank"].tolist() == [1, 2, 3, 4]
    with pytest.raises(InputError, match="No forecast was scored in all the stores"):
        compare(late, backtest.open_results(short).sel(time=slice(11, 50)))
    with pytest.raises(InputError, match="two or more"):
        compare(late)
