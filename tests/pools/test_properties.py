"""What holds for any problem, however awkward."""

from dataclasses import replace

import numpy as np
import pytest

from backtest.pools import Choice, Problem, get_method
from backtest.pools.calling import run_pool
from backtest.pools.grids import Lead, grid_totals, lead, merge_leads, split_grid
from backtest.pools.history import distances
from backtest.pools.problem import Checkpoint
from backtest.pools.scoring import pool_score
from tests.pools import obvious
from tests.pools.cases import LOCAL, PAPER, awkward, small_settings


def weights(name, problem, settings):
    return np.exp(run_pool(get_method(name), problem, settings).log_weights)


def stacked(seed):
    """Rows of several targets, so that many forecasts have one history and histories grow in steps."""
    problem, rng = awkward(seed), np.random.default_rng([seed, 2])
    period = rng.integers(5, size=len(problem.tune))
    known = period + rng.integers(1, 3, len(period))
    past = problem.past[np.argsort(known[problem.past], kind="stable")]
    return replace(problem, past=past, n_history=np.searchsorted(known[past], period, side="right"))


@pytest.mark.parametrize("name", PAPER)
def test_kernels_agree_with_the_obvious_version(name):
    for seed in range(100):
        problem = awkward(seed) if seed < 60 else stacked(seed)
        settings, method = small_settings(name, seed), get_method(name)
        choice = run_pool(method, problem, settings)
        expected, cell, neighbours, scores = obvious.backtest(name, problem, **settings)
        np.testing.assert_allclose(np.exp(choice.log_weights), expected, atol=1e-9, err_msg=f"seed {seed}")
        if name in LOCAL:
            np.testing.assert_array_equal(np.column_stack(list(choice.chosen.values())), cell[:, : len(method.grids)])
            np.testing.assert_array_equal(choice.neighbours, neighbours)
            counted = np.arange(len(scores)) % 3 > 0
            _, totals = grid_totals(method, problem, settings, counted)
            scored = counted & np.isfinite(problem.log_scores).any(axis=1)
            np.testing.assert_allclose(totals, scores[scored].sum(axis=0), atol=1e-8, err_msg=f"seed {seed}")


@pytest.mark.parametrize("name", PAPER[1:])
def test_each_forecast_can_have_a_window_of_its_own(name, monkeypatch):
    for seed in range(30):
        problem, method = stacked(seed), get_method(name)
        settings = method.resolve(dict.fromkeys(method.grids, 1.5) | {"window": 1})
        lengths = np.random.default_rng(seed).choice([1, 3, 99], len(problem.tune))
        starts = np.maximum(problem.n_history - lengths, 0)
        monkeypatch.setattr(Problem, "window_start", lambda self, window, starts=starts: starts)
        found = weights(name, problem, settings)
        for length in (1, 3, 99):
            expected = obvious.backtest(name, problem, **settings | {"window": length})[0]
            np.testing.assert_allclose(found[lengths == length], expected[lengths == length], atol=1e-9)


@pytest.mark.parametrize("name", LOCAL)
def test_a_search_from_a_checkpoint_does_only_what_is_new_and_finds_the_same(name):
    method = get_method(name)
    for seed in range(150):
        problem, settings = awkward(seed), small_settings(name, seed)
        cut = int(np.random.default_rng(seed).integers(len(problem.tune)))
        known = int(problem.n_history[cut])
        earlier = replace(problem, past=problem.past[:known], n_history=np.minimum(problem.n_history, known))
        checkpoint = Checkpoint(cut, known, method.search(earlier, **settings).totals())
        whole, resumed = (method.search(replace(problem, checkpoint=at), **settings) for at in (None, checkpoint))
        assert np.isnan(resumed.choice.log_weights[:cut]).all()
        np.testing.assert_allclose(resumed.choice.weights[cut:], whole.choice.weights[cut:], atol=1e-9)
        np.testing.assert_equal(resumed.choice[cut:].chosen, whole.choice[cut:].chosen)
        np.testing.assert_allclose(resumed.totals(), whole.totals(), atol=1e-9)


def test_distances_agree_with_the_obvious_version():
    for seed in range(150):
        problem = awkward(seed)
        for t in (0, len(problem.tune) // 2, -1):
            np.testing.assert_allclose(distances(problem, t), obvious.distances(problem, t), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", PAPER)
def test_weights_sum_to_one_over_the_experts_present(name):
    for seed in range(200):
        problem = awkward(seed)
        found, weighed = weights(name, problem, small_settings(name, seed)), problem.present.any(axis=1)
        np.testing.assert_allclose(found[weighed].sum(axis=1), 1, rtol=1e-13)
        assert not found[weighed][~problem.present[weighed]].any()
        assert np.isnan(found[~weighed]).all()


@pytest.mark.parametrize("name", PAPER)
def test_nothing_outside_a_history_changes_a_single_bit_of_its_weights(name):
    for seed in range(200):
        problem, settings, rng = awkward(seed), small_settings(name, seed), np.random.default_rng(seed)
        t = rng.integers(len(problem.tune))
        unseen = ~np.isin(np.arange(len(problem.tune)), problem.past[: problem.n_history[t]])[:, None]
        scores = problem.log_scores + unseen * rng.normal(0, 50, problem.log_scores.shape)
        z = problem.z + unseen * rng.normal(0, 1e6, problem.z.shape)
        z[t] = problem.z[t]
        changed = replace(problem, log_scores=scores, z=z, crps=problem.crps * (1 + unseen))
        np.testing.assert_array_equal(weights(name, changed, settings)[t], weights(name, problem, settings)[t])


@pytest.mark.parametrize("name", PAPER)
def test_the_order_of_experts_and_of_variables_changes_nothing(name):
    for seed in range(200):
        problem, settings = awkward(seed), small_settings(name, seed)
        order = np.random.default_rng(seed).permutation(problem.present.shape[1])
        shuffled = replace(
            problem,
            **{field: getattr(problem, field)[:, order] for field in ("log_scores", "present", "crps")},
            z=problem.z[:, ::-1],
            variable_weights=None if problem.variable_weights is None else problem.variable_weights[::-1],
        )
        expected = weights(name, problem, settings)[:, order]
        np.testing.assert_allclose(weights(name, shuffled, settings), expected, atol=1e-9, err_msg=f"seed {seed}")


@pytest.mark.parametrize("name", PAPER)
def test_a_constant_added_at_one_time_changes_no_weight(name):
    for seed in range(100):
        problem, settings = awkward(seed), small_settings(name, seed)
        shift = np.random.default_rng(seed).choice([0, -800, 50], (len(problem.tune), 1))
        found = weights(name, replace(problem, log_scores=problem.log_scores + shift), settings)
        np.testing.assert_allclose(found, weights(name, problem, settings), atol=1e-8, err_msg=f"seed {seed}")


@pytest.mark.parametrize("name", PAPER)
def test_a_grid_searched_in_parts_gives_the_same_choice(name):
    method = get_method(name)
    for seed in range(100):
        problem, settings = awkward(seed), small_settings(name, seed)
        parts = split_grid(method, settings, 2 + seed % 3)
        assert sum(map(method.n_cells, parts)) == method.n_cells(settings)
        whole, merged = (
            run_pool(method, problem, settings),
            merge_leads([lead(method, problem, p) for p in parts[::-1]]),
        )
        np.testing.assert_allclose(np.exp(merged.log_weights), np.exp(whole.log_weights), atol=1e-9)
        np.testing.assert_equal((merged.chosen, merged.neighbours), (whole.chosen, whole.neighbours))


def test_parts_whose_totals_differ_by_rounding_alone_tie():
    def part(rho, totals):
        return Lead(Choice(np.zeros((2, 1)), {"rho": np.full(2, rho)}), np.array(totals))

    merged = merge_leads([part(2.0, [1.0000000005 + 1e-13, 1.000000002]), part(1.0, [1.0000000005 - 1e-13, 1.0])])
    assert merged.chosen["rho"].tolist() == [1.0, 2.0]


@pytest.mark.parametrize("name", LOCAL)
def test_grid_totals_judge_by_revised_scores_as_fixed_cells_would(name):
    method = get_method(name)
    for seed in range(30):
        problem, settings = awkward(seed), small_settings(name, seed)
        revised, counted = problem.log_scores * 1.5, np.ones(len(problem.tune), bool)
        cells, totals = grid_totals(method, problem, settings, counted, revised)
        np.testing.assert_allclose(
            grid_totals(replace(method, search=None), problem, settings, counted, revised)[1], totals, atol=1e-8
        )
        last = run_pool(method, problem, settings | {key: values[-1:].tolist() for key, values in cells.items()})
        assert np.nansum(pool_score(last.log_weights, revised)) == pytest.approx(totals[-1])
