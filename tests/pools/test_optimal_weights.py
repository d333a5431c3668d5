"""Optimal weights are exact, sparse, and the shortest among ties."""

import numpy as np
import pytest

from backtest.pools import evaluate
from backtest.pools.evaluation import optimal_weights
from tests.pools import obvious
from tests.pools.cases import smooth


def zeros_and_ones(rng, n, k):
    scores = np.where(rng.random((n, k)) < 0.3, 0.0, -np.inf)
    scores[~np.isfinite(scores).any(axis=1), 0] = 0
    return scores


TIED = {
    "zeros and ones": zeros_and_ones,
    "mixtures of three": lambda rng, n, k: np.log(rng.random((n, 3)) @ rng.dirichlet([0.3] * 3, k).T),
    "floored": lambda rng, n, k: np.maximum(-rng.exponential(15, (n, k)), -10),
    "few values": lambda rng, n, k: np.log(rng.integers(1, 4, (n, k)) / 4),
    "copies": lambda rng, n, k: np.log(rng.random((n, k)) ** 4)[:, rng.integers(k // 2 + 1, size=k)],
}
HARD = {
    "any spread": lambda rng, n, k: rng.normal(size=(n, k)) * 10.0 ** rng.integers(-9, 4),
    "a dense grid of normals": lambda rng, n, k: -0.5 * (rng.normal(0, 2, (n, 1)) - np.linspace(-5, 5, k)) ** 2,
    "near copies": lambda rng, n, k: TIED["copies"](rng, n, k) + rng.normal(size=(n, k)) / 10.0 ** rng.integers(3, 16),
}


def drawn(make, seed):
    rng = np.random.default_rng(seed)
    return make(rng, rng.choice([1, 2, 5, 30, 300]), rng.choice([2, 3, 10, 60]))


@pytest.mark.parametrize("kind", [*TIED, *HARD])
def test_the_optimality_gap_is_at_most_1e_12(kind):
    for seed in range(100):
        scores = drawn((TIED | HARD)[kind], seed)
        assert obvious.gap(scores, optimal_weights(scores)) <= 1e-12, seed


@pytest.mark.parametrize("kind", TIED)
def test_the_same_optimum_and_the_same_zeros_are_reached_by_any_path(kind):
    for seed in range(40):
        scores = drawn(TIED[kind], seed)
        at_once = optimal_weights(scores)
        backwards = np.vstack([scores[::-1, ::-1], np.full(scores.shape[1], np.nan)])
        row_by_row = evaluate(backwards, method="global_opt").weight[-1, ::-1]
        np.testing.assert_allclose(row_by_row, at_once, atol=1e-8)
        np.testing.assert_array_equal(row_by_row == 0, at_once == 0)


@pytest.mark.parametrize("kind", TIED)
def test_ties_go_to_the_shortest_optimum(kind):
    for seed in range(40):
        scores = TIED[kind](np.random.default_rng(seed), 1 + seed % 5, 7)
        np.testing.assert_allclose(optimal_weights(scores), obvious.optimum(scores), atol=1e-9)


def test_an_expert_who_is_the_mean_of_two_others_shares_with_them():
    assert optimal_weights(np.log([[0.9, 0.1, 0.5], [0.1, 0.9, 0.5]])) == pytest.approx([1 / 3] * 3)


def test_an_expert_on_the_very_edge_of_the_optimum_has_weight_exactly_0():
    scores = np.log([[1, 1.5], [1, 0.5], [1, 1]])  # the second has slope 0 at weight 0
    assert evaluate(scores, method="global_opt").weight[1:].tolist() == [[0, 1], [1, 0]]


def test_more_experts_than_rows_need_no_more_weights_than_rows():
    scores, _ = smooth(0, 20, 3000)
    weights = optimal_weights(scores)
    assert np.count_nonzero(weights) <= 20
    assert obvious.gap(scores, weights) <= 1e-12


@pytest.mark.parametrize("n_experts", [3, 12])
def test_global_opt_scores_as_cvxpy_does(n_experts):
    import cvxpy

    scores, _ = smooth(n_experts, 80, n_experts)
    fit = evaluate(scores, method="global_opt")
    for t in (30, 79):
        weights = cvxpy.Variable(n_experts, nonneg=True)
        objective = cvxpy.Maximize(cvxpy.sum(cvxpy.log(np.exp(scores[:t]) @ weights)))
        best = cvxpy.Problem(objective, [cvxpy.sum(weights) == 1]).solve(solver="CLARABEL")
        assert np.log(np.exp(scores[:t]) @ fit.weight[t]).sum() == pytest.approx(best, abs=1e-5)
        assert fit.score[t] == pytest.approx(np.log(np.exp(scores[t]) @ weights.value), abs=1e-3)
