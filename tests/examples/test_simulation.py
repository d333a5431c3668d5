"""The paper's simulation: its arithmetic against the rest of the product, and its findings."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import backtest
from backtest import init, simulate
from backtest.examples.two_regressions import LENGTH, TRAINING, log_density, sample
from tests.command import command


@pytest.fixture(scope="module")
def simulation(client):
    return simulate(60, client=client)


@pytest.fixture(scope="module")
def first():
    """The first replication: x, y and the experts' scores."""
    x, y = sample(0, 0)
    return x, y, log_density(x, y, np.arange(TRAINING, LENGTH), x[TRAINING:], y[TRAINING:])


def test_the_study_has_the_first_replications_scores_and_gains_only_in_the_real_space(first, tmp_path, client):
    study = backtest.Study.from_toml(init("simulation", tmp_path)).changed({"pools.methods": ["local_dm"]})
    results = backtest.run(study, client=client)
    scores = results["expert_score"].isel(target=0).sel(expert=["expert_1", "expert_2"]).dropna("time")
    np.testing.assert_allclose(scores, first[2], atol=1e-4)
    gain = backtest.leaderboard(results).set_index("pool")["gain"]
    assert gain["local_dm[regressors]"] > 50
    assert gain["local_dm[noise]"] < 5


@pytest.mark.parametrize(("pool", "rho"), [("equal", 1.0), ("global_opt", 1.0), ("local_dm", 0.3), ("local_dm", 4.0)])
def test_an_expected_score_is_the_integral_of_the_real_pools_score(pool, rho, simulation, first):
    x, y, history = first
    point = np.array([2.0, 0.0])
    scores, z = np.vstack([history, [np.nan, np.nan]]), np.vstack([x[TRAINING:], point])
    weights = backtest.evaluate(scores, z, pool, rho=rho, standardize="none").weight[-1]
    outcomes = np.linspace(-8, 12, 2001)
    pooled = np.log(np.exp(log_density(x, y, np.array(LENGTH), point, outcomes)) @ weights)
    expected = integrate.simpson(pooled * stats.norm.pdf(outcomes, 2), x=outcomes)
    (found,) = simulation.scores.query("replication == 0 and point == '(2, 0)' and pool == @pool and rho == @rho").score
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rho", [0.3, 2.0])
def test_the_estimates_are_those_of_local_skill(rho, simulation, first):
    x, _, history = first
    elpd, counts = backtest.local_skill(history, x[TRAINING:], [[0, 0], [2, 0]], rho, standardize="none")
    found = simulation.errors.query("replication == 0 and rho == @rho")
    np.testing.assert_allclose(found[["estimate", "neighbours"]], np.column_stack([elpd[:, 1], counts]))


def test_each_surface_falls_with_the_omitted_variable_and_is_the_limit_of_the_samples_truths(simulation):
    elpd = simulation.surfaces.set_index(["expert", "x1", "x2"])["elpd"]
    assert elpd["expert_1", 2, 0] == elpd["expert_1", 0, 0] == elpd["expert_2", 0, 2] > elpd["expert_2", 2, 0]
    truth = simulation.errors.groupby("point")["truth"].mean()
    np.testing.assert_allclose(truth, [elpd["expert_2", 0, 0], elpd["expert_2", 2, 0]], atol=0.02)


def test_a_wider_caliper_trades_variance_for_bias_of_the_sign_that_the_paper_gives(simulation):
    errors = simulation.errors.query("rho in [0.5, 1, 2]").groupby(["point", "rho"])["error"]
    bias, sd = errors.mean().unstack(), errors.std().unstack()
    assert 0 > bias.loc["(0, 0)", 0.5] > bias.loc["(0, 0)", 1] > bias.loc["(0, 0)", 2]
    assert 0 < bias.loc["(2, 0)", 0.5] < bias.loc["(2, 0)", 1] < bias.loc["(2, 0)", 2]
    assert (sd[2] < sd[0.5]).all()


def test_only_an_empty_caliper_has_no_estimate(simulation):
    empty = simulation.errors["neighbours"] == 0
    assert empty.any()
    assert simulation.errors["error"].isna().equals(empty)


def test_the_local_pool_wins_where_one_expert_is_better_and_ties_where_neither_is(simulation):
    score = simulation.scores.query("rho == 1").groupby(["point", "pool"])["score"].mean()
    assert score["(2, 0)", "local_dm"] > max(score["(2, 0)", "equal"], score["(2, 0)", "global_opt"]) + 0.2
    assert np.ptp(score["(0, 0)"]) < 0.01


def test_a_caliper_that_holds_everything_polarises_the_weights(simulation):
    weights = simulation.weights.pivot(index="replication", columns="history", values="weight")
    decided = ((weights - 0.5).abs() > 0.49).mean()
    assert decided[10] < decided[100] < decided[1000]
    assert decided[1000] > 0.8
    assert 0.3 < weights[1000].mean() < 0.7


def test_the_command_writes_the_same_replications_on_another_cluster(simulation, tmp_path):
    done = command("simulate", "--replications", 3, "--out", tmp_path)
    assert done.returncode == 0
    assert "Expected log score at (2, 0)" in done.stdout
    for name in ("errors", "scores", "weights"):
        expected = getattr(simulation, name).query("replication < 3")
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv"), expected, check_dtype=False)


def test_another_seed_draws_other_samples(simulation, client):
    assert simulate(1, seed=1, client=client).weights["weight"][0] != simulation.weights["weight"][0]


@pytest.mark.parametrize("arguments", [("--replications", 0), ("--replications", 10**9), ("--seed", -1)])
def test_numbers_out_of_range_are_refused(arguments):
    done = command("simulate", *arguments)
    assert done.returncode == 2
    assert f"{arguments[0][2:]} is {arguments[1]}" in done.stderr
