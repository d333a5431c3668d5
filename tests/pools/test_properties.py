"""What holds for every method of the registry that is a function of scores, on any problem, however awkward."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from backtest.pools import Choice, Problem, get_method
from backtest.pools.calling import run_pool
from backtest.pools.evaluation import array_problem
from backtest.pools.grids import grid_totals, merge_parts, split_grid
from backtest.pools.history import distances
from backtest.pools.problem import Checkpoint
from backtest.pools.scoring import pool_score
from tests.pools import obvious
from tests.pools.cases import LOCAL, PAPER, awkward, small_settings, stacked
from tests.studies import ON_SCORES

METHODS = [method for method in ON_SCORES if method.function and not method.combines]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
every_search = pytest.mark.parametrize(
    "method", [method for method in METHODS if method.search and method.grids], ids=lambda method: method.name
)


def cases(method, count):
    """Problems and settings, each with random numbers of its own. The compiled searches get four times as many."""
    for seed in range(count * (4 if method.name in PAPER[1:] else 1)):
        problem = stacked(seed) if seed % 3 == 2 else awkward(seed)
        yield problem, small_settings(method.name, seed), np.random.default_rng(seed)


def weights(method, problem, settings):
    return run_pool(method, problem, settings).weights


def with_experts(problem, experts):
    return replace(problem, **{name: getattr(problem, name)[:, experts] for name in ("log_scores", "present", "crps")})


@every_method
def test_a_pool_agrees_with_its_obvious_version(method):
    tolerance = {"softmax_gate": 1e-6, "local_smooth": 1e-8}.get(method.name, 1e-9)
    for problem, settings, _ in cases(method, 12):
        choice = run_pool(method, problem, settings)
        expected = obvious.backtest(method.name, problem, **settings)
        assert_allclose(choice.weights, expected.weights, atol=tolerance)
        if method.name in LOCAL:
            assert_equal((choice.chosen, choice.neighbours), (expected.chosen, expected.neighbours))
            counted = np.arange(len(problem.tune)) % 3 > 0
            scored = counted & np.isfinite(problem.log_scores).any(axis=1)
            totals = grid_totals(method, problem, settings, counted)[1]
            assert_allclose(totals, expected.scores[scored].sum(axis=0), atol=1e-8)


def test_distances_agree_with_the_obvious_version():
    for problem in map(awkward, range(150)):
        for t in (0, len(problem.tune) // 2, -1):
            assert_allclose(distances(problem, t), obvious.gaps_and_distances(problem, t)[1], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", PAPER[1:])
def test_each_forecast_can_have_a_window_of_its_own(name, monkeypatch):
    method = get_method(name)
    settings = method.resolve(dict.fromkeys(method.grids, 1.5) | {"window": 1})
    for seed in range(10):
        problem = stacked(seed)
        lengths = np.random.default_rng(seed).choice([1, 3, 99], len(problem.tune))
        starts = np.maximum(problem.n_history - lengths, 0)
        monkeypatch.setattr(Problem, "window_start", lambda self, window, starts=starts: starts)
        found = weights(method, problem, settings)
        for length in (1, 3, 99):
            expected = obvious.backtest(name, problem, **settings | {"window": length}).weights
            assert_allclose(found[lengths == length], expected[lengths == length], atol=1e-9)


@every_method
def test_weights_sum_to_one_over_the_experts_present_and_see_nothing_outside_the_history(method):
    for problem, settings, rng in cases(method, 20):
        found = weights(method, problem, settings)
        weighed = problem.present.any(axis=1)
        assert_allclose(found[weighed].sum(axis=1), 1, rtol=1e-13 if method.name in PAPER else 1e-12)
        assert not found[weighed][~problem.present[weighed]].any()
        assert np.isnan(found[~weighed]).all()

        t = rng.integers(len(problem.tune))
        unseen = ~np.isin(np.arange(len(problem.tune)), problem.past[: problem.n_history[t]])[:, None]
        scores = problem.log_scores + unseen * rng.normal(0, 50, problem.log_scores.shape)
        z = problem.z + unseen * rng.normal(0, 1e6, problem.z.shape)
        z[t] = problem.z[t]
        changed = replace(problem, log_scores=scores, z=z, crps=problem.crps * (1 + unseen))
        assert_array_equal(weights(method, changed, settings)[t], found[t])


@every_method
def test_the_order_of_experts_and_variables_a_shift_of_scores_and_an_idle_expert_change_no_weight(method):
    for problem, settings, rng in cases(method, 10):
        expected = weights(method, problem, settings)
        order = rng.permutation(problem.present.shape[1])
        reversed_weights = None if problem.variable_weights is None else problem.variable_weights[::-1]
        shuffled = replace(with_experts(problem, order), z=problem.z[:, ::-1], variable_weights=reversed_weights)
        assert_allclose(weights(method, shuffled, settings), expected[:, order], atol=1e-8)

        shift = rng.choice([0, -800, 50, 900], (len(problem.tune), 1))
        shifted = replace(problem, log_scores=problem.log_scores + shift)
        assert_allclose(weights(method, shifted, settings), expected, atol=1e-8)

        with_idle = with_experts(problem, [0, *range(len(order))])
        with_idle.present[:, 0] = False
        with_idle.log_scores[:, 0] = with_idle.crps[:, 0] = np.nan
        assert_allclose(weights(method, with_idle, settings)[:, 1:], expected, atol=1e-8)


@every_method
def test_identical_experts_share_equally(method):
    for problem, settings, _ in cases(method, 10):
        found = weights(method, with_experts(problem, [0, *range(problem.present.shape[1])]), settings)
        assert_allclose(found[:, 0], found[:, 1], atol=1e-9)


@pytest.mark.parametrize("name", [method.name for method in METHODS if not method.name.endswith(("_opt", "_expert"))])
def test_scores_a_thousand_apart_give_finite_pool_scores(name):
    rng = np.random.default_rng(1)
    problem, method = array_problem(-1000 * rng.integers(0, 3, (40, 3)), rng.normal(size=40)), get_method(name)
    choice = run_pool(method, problem, method.resolve())
    assert np.isfinite(pool_score(choice.log_weights, problem.log_scores)).all()


@every_method
def test_a_time_with_nobody_present_has_no_weights(method):
    problem = array_problem([[-1, -2], [np.nan, np.nan], [-2, -1]], [0, 1, 2])
    problem.present[1] = False
    assert np.isnan(weights(method, problem, method.resolve())).all(axis=1).tolist() == [False, True, False]


@every_search
def test_a_search_from_a_checkpoint_finds_the_same(method):
    for seed in range(60 if method.name in PAPER else 8):
        problem, settings = awkward(seed), small_settings(method.name, seed)
        cut = int(np.random.default_rng(seed).integers(len(problem.tune)))
        known = int(problem.n_history[cut])
        earlier = replace(problem, past=problem.past[:known], n_history=np.minimum(problem.n_history, known))
        checkpoint = Checkpoint(cut, known, method.search(earlier, **settings).totals())
        whole, resumed = (method.search(replace(problem, checkpoint=at), **settings) for at in (None, checkpoint))
        if method.name in PAPER:  # they do only what is new
            assert np.isnan(resumed.choice.log_weights[:cut]).all()
        assert_allclose(resumed.choice.weights[cut:], whole.choice.weights[cut:], atol=1e-9)
        assert_equal(resumed.choice[cut:].chosen, whole.choice[cut:].chosen)
        assert_allclose(resumed.totals(), whole.totals(), atol=1e-9)


@every_search
def test_a_grid_searched_in_parts_gives_the_same_choice(method):
    for problem, settings, rng in cases(method, 15):
        parts = split_grid(method, settings, rng.integers(2, 5))
        assert sum(map(method.n_cells, parts)) == method.n_cells(settings)
        whole = run_pool(method, problem, settings)
        found = [method.search(problem, **part) for part in parts[::-1]]
        merged = merge_parts([part.choice for part in found], np.array([part.leading for part in found]))
        assert_allclose(merged.weights, whole.weights, atol=1e-9)
        assert_equal(merged.chosen, whole.chosen)
        assert_allclose(merged.neighbours, whole.neighbours, rtol=1e-12)


def test_parts_whose_totals_differ_by_rounding_alone_tie():
    choices = [Choice(np.zeros((2, 1)), {"rho": np.full(2, rho)}) for rho in (2.0, 1.0)]
    merged = merge_parts(choices, np.array([[1.0000000005 + 1e-13, 1.000000002], [1.0000000005 - 1e-13, 1.0]]))
    assert merged.chosen["rho"].tolist() == [1.0, 2.0]


@every_search
def test_grid_totals_judge_by_revised_scores_as_fixed_cells_would(method):
    for problem, settings, rng in cases(method, 4):
        counted = rng.random(len(problem.tune)) < 0.7
        revised = problem.log_scores + rng.normal(size=problem.present.shape)
        cells, totals = grid_totals(method, problem, settings, counted, revised)
        one_by_one = grid_totals(replace(method, search=None), problem, settings, counted, revised)[1]
        assert_allclose(totals, one_by_one, atol=1e-8)
        last = run_pool(method, problem, settings | {key: values[-1:].tolist() for key, values in cells.items()})
        assert np.nansum(pool_score(last.log_weights, revised)[counted]) == pytest.approx(totals[-1])
