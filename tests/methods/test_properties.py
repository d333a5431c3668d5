"""What every extra pool must do, on small problems with gaps, -inf, late outcomes and missing pooling variables."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtest import BacktestWarning
from backtest.pools import get_method
from backtest.pools.calling import run_pool
from backtest.pools.evaluation import array_problem
from backtest.pools.grids import grid_totals, lead, merge_leads, split_grid
from backtest.pools.methods import paper
from backtest.pools.scoring import pool_score
from tests.methods import obvious
from tests.studies import ON_SCORES as METHODS

SMALL_GRIDS = {
    "local_smooth": {"bandwidth": [0.5, np.inf], "half_life": [3, np.inf], "prior": [0, 0.5, 1.5]},
    "local_knn": {"k": [1, 4, np.inf], "tau": [0, 2]},
    "local_regression": {"bandwidth": [1, np.inf], "tau": [0.5, 3]},
    "local_widths": {"rho": [0, 1, 2, np.inf], "tau": [0.5, 3]},
    "softmax_gate": {"penalty": [3, 30]},
    "dynamic": {"half_life": [1, 5, np.inf]},
    "bma": {},
    "best_expert": {},
}
every_method = pytest.mark.parametrize(
    "name",
    [method.name for method in METHODS if method.function and not method.combines and method not in paper.METHODS],
)
seeds = given(seed=st.integers(0, 2**32))
few = settings(max_examples=15)


def awkward(seed):
    rng = np.random.default_rng(seed)
    times, experts = rng.integers(1, 18), rng.integers(1, 7)
    scores, z = rng.normal(-1, 1.5, (times, experts)), rng.normal(size=(times, rng.integers(1, 4)))
    scores[rng.random(scores.shape) < rng.choice([0, 0.1])] = -np.inf
    scores[rng.random(scores.shape) < rng.choice([0, 0.25])] = np.nan
    scores[rng.random(times) < 0.07] = np.nan
    z = z.round() if rng.random() < 0.3 else z
    z[rng.random(z.shape) < rng.choice([0, 0.1])] = np.nan
    with warnings.catch_warnings(action="ignore", category=BacktestWarning):
        problem = array_problem(scores, z, horizon=int(rng.integers(1, 4)), tune_from=int(rng.choice([0, 4])))
    if rng.random() < 0.3:  # outcomes arrive out of order, and origins do not rise with time
        arrival = problem.past + rng.integers(0, 4, len(problem.past))
        origins = np.arange(times) - rng.integers(1, 4, times)
        order = np.argsort(arrival, kind="stable")
        problem = replace(
            problem, past=problem.past[order], n_history=np.searchsorted(arrival[order], origins, "right")
        )
    return problem, rng


def varied(name, rng):
    """Small grids, with a window and a way to select drawn at random."""
    options = {"window": [None, 1, 5][rng.integers(3)], "select": ["best", "average"][rng.integers(2)]}
    options["temper"], method = bool(rng.integers(2)), get_method(name)
    return method.resolve(SMALL_GRIDS[name] | {key: options[key] for key in method.options})


def weights(name, problem, given=None):
    method = get_method(name)
    return np.exp(run_pool(method, problem, method.resolve(given)).log_weights)


@every_method
@few
@seeds
def test_a_pool_agrees_with_its_obvious_version(name, seed):
    problem, rng = awkward(seed)
    given = varied(name, rng)
    expected = obvious.weights(name, problem, **given)
    np.testing.assert_allclose(weights(name, problem, given), expected, atol=1e-6 if name == "softmax_gate" else 1e-8)


@every_method
@seeds
def test_weights_sum_to_one_over_the_experts_present(name, seed):
    problem, _ = awkward(seed)
    found = weights(name, problem)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-12)
    assert (found[~problem.present] == 0).all()


@every_method
@seeds
def test_nothing_outside_the_history_reaches_the_weights(name, seed):
    problem, rng = awkward(seed)
    t, given = rng.integers(len(problem.z)), varied(name, rng)
    unseen = np.setdiff1d(np.arange(len(problem.z)), problem.past[: problem.n_history[t]])
    scores, z = problem.log_scores.copy(), problem.z.copy()
    scores[unseen] += rng.normal(0, 9, scores[unseen].shape)
    z[unseen[unseen != t]] *= -50
    changed = weights(name, replace(problem, log_scores=scores, z=z), given)
    np.testing.assert_array_equal(changed[t], weights(name, problem, given)[t])


@every_method
@few
@seeds
def test_the_order_of_experts_changes_nothing(name, seed):
    problem, rng = awkward(seed)
    order = rng.permutation(problem.present.shape[1])
    shuffled = replace(problem, log_scores=problem.log_scores[:, order], present=problem.present[:, order])
    np.testing.assert_allclose(weights(name, shuffled), weights(name, problem)[:, order], atol=1e-8)


@every_method
@few
@seeds
def test_adding_a_constant_to_all_scores_at_a_time_changes_no_weight(name, seed):
    problem, rng = awkward(seed)
    shifted = replace(problem, log_scores=problem.log_scores + rng.choice([-800, 0, 3, 900], (len(problem.z), 1)))
    np.testing.assert_allclose(weights(name, shifted), weights(name, problem), atol=1e-8)


@every_method
@few
@seeds
def test_an_expert_who_never_forecasts_changes_nothing(name, seed):
    problem, _ = awkward(seed)
    scores, present = np.insert(problem.log_scores, 0, np.nan, axis=1), np.insert(problem.present, 0, False, axis=1)
    found = weights(name, replace(problem, log_scores=scores, present=present))
    np.testing.assert_allclose(found[:, 1:], weights(name, problem), atol=1e-8)


@every_method
@few
@seeds
def test_identical_experts_share_equally(name, seed):
    problem, _ = awkward(seed)
    twice = [0, *range(problem.present.shape[1])]
    found = weights(name, replace(problem, log_scores=problem.log_scores[:, twice], present=problem.present[:, twice]))
    np.testing.assert_allclose(found[:, 0], found[:, 1], atol=1e-9)


@every_method
def test_scores_a_thousand_apart_give_finite_pool_scores(name):
    rng = np.random.default_rng(1)
    problem, method = array_problem(-1000 * rng.integers(0, 3, (40, 3)), rng.normal(size=40)), get_method(name)
    choice = run_pool(method, problem, method.resolve())
    assert np.isfinite(pool_score(choice.log_weights, problem.log_scores)).all()


@every_method
def test_a_time_with_nobody_present_has_no_weights(name):
    problem = array_problem([[-1, -2], [np.nan, np.nan], [-2, -1]], [0, 1, 2])
    problem.present[1] = False
    assert np.isnan(weights(name, problem)).all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("name", [method.name for method in METHODS if method.search and method not in paper.METHODS])
@few
@seeds
def test_a_grid_gives_the_same_whole_split_or_cell_by_cell(name, seed):
    problem, rng = awkward(seed)
    method, given = get_method(name), varied(name, rng)
    merged = merge_leads([lead(method, problem, part) for part in split_grid(method, given, 2)])
    np.testing.assert_allclose(np.exp(merged.log_weights), weights(name, problem, given), atol=1e-8)
    counted, revised = rng.random(len(problem.z)) < 0.7, problem.log_scores + rng.normal(size=problem.present.shape)
    _, one_by_one = grid_totals(replace(method, search=None), problem, given, counted, revised)
    np.testing.assert_allclose(grid_totals(method, problem, given, counted, revised)[1], one_by_one, atol=1e-8)
