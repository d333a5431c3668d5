"""The registry, settings, a user's own method, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest

from backtest.errors import InputError
from backtest.pools import Choice, Method, evaluate, get_method, local_skill, register_method
from backtest.pools.calling import run_pool
from backtest.pools.evaluation import array_problem
from tests.pools.cases import PAPER, awkward, smooth

SCORES, Z = smooth(0, 6, 2)
HALVES = np.full((6, 2), np.log(0.5))


def test_grids_are_sorted_distinct_and_include_their_stop():
    settings = get_method("local_dm_tau").resolve({"rho": {"start": 0, "stop": 0.3, "step": 0.1}, "tau": [9, 2, 2.0]})
    assert (settings["rho"], settings["tau"]) == ([0, 0.1, 0.2, 0.3], [2, 9])


def test_the_default_grid_has_the_papers_5151_cells():
    method = get_method("local_dm_tau")
    assert method.n_cells(method.resolve()) == 5151


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"method": "local_dm_tao"}, 'Did you mean "local_dm_tau"'),
        ({"rhoo": 1}, 'Did you mean "rho"'),
        ({"rho": []}, "rho is empty"),
        ({"rho": [1, -1]}, "negative"),
        ({"rho": [np.nan]}, "not a number"),
        ({"rho": True}, "not a number"),
        ({"tau": np.inf}, "tau holds inf"),
        ({"rho": {"start": 0, "stop": 1}}, "has no step"),
        ({"rho": {"start": 0, "stop": 1, "step": 0}}, "step above 0"),
        ({"rho": {"start": 0, "stop": 1e300, "step": 1e-300}}, "the limit"),
        ({"rho": range(2000), "tau": range(2000)}, "4,000,000 cells"),
        ({"window": 0}, "window is 0"),
        ({"select": "averge"}, 'Did you mean "average"'),
        ({"skill": "crps"}, "distribution"),
        ({"horizon": 0}, "horizon is 0"),
        ({"distance": "euclid"}, 'Did you mean "euclidean"'),
        ({"variable_weights": [1]}, "needs 2 numbers"),
        ({"z": None}, "needs z"),
        ({"z": Z[1:]}, "z has 5 rows"),
        ({"z": Z * np.inf}, "infinite"),
        ({"log_scores": SCORES[0]}, "one column an expert"),
        ({"log_scores": SCORES + np.inf}, r"log_scores\[0, 0\] is \+inf"),
        ({"log_scores": [["high"]]}, "not an array of numbers"),
    ],
)
def test_bad_input_is_refused_with_its_cause(given, message):
    with pytest.raises(InputError, match=message):
        evaluate(**{"log_scores": SCORES, "z": Z} | given)


def test_local_skill_refuses_points_of_another_space():
    with pytest.raises(InputError, match="at has 3 variables and z has 2"):
        local_skill(SCORES, Z, at=[0, 0, 0])


def test_a_registered_method_runs_by_name_with_its_settings():
    def tilted(problem, share):
        return Choice(np.log(np.tile([share, 1 - share], (len(problem.tune), 1))))

    register_method(Method("tilted", tilted, options={"share": 0.5}))
    np.testing.assert_allclose(evaluate(SCORES, method="tilted", share=0.2).score, np.log(np.exp(SCORES) @ [0.2, 0.8]))
    with pytest.raises(InputError, match="built-in"):
        register_method(Method("equal", tilted))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (HALVES, "returned a ndarray"),
        (Choice(HALVES[1:]), r"shape \(5, 2\)"),
        (Choice(np.exp(HALVES)), "sum to 3.29"),
        (Choice(HALVES * np.nan), "sum to nan"),
        (Choice(HALVES), "absent expert in row 3"),
    ],
)
def test_a_users_weights_are_checked(returned, message):
    scores = SCORES.copy()
    scores[3, 0] = np.nan
    with pytest.raises(InputError, match=message):
        evaluate(scores, method=Method("mine", lambda problem: returned))


@pytest.mark.parametrize("name", PAPER)
def test_read_only_and_strided_arrays_give_the_same_weights(name):
    def frozen(array):
        copy = array.copy(order="F")
        copy.flags.writeable = False
        return copy

    problem, method = awkward(5), get_method(name)
    fields = {key: frozen(value) for key, value in vars(problem).items() if isinstance(value, np.ndarray)}
    found, expected = (run_pool(method, each, method.resolve()) for each in (replace(problem, **fields), problem))
    np.testing.assert_array_equal(found.log_weights, expected.log_weights)


def test_own_weights_are_rescaled_to_sum_to_one():
    method = Method("nearly", lambda problem: Choice.of_weights(np.full(problem.present.shape, 0.5 + 1e-7)))
    choice = run_pool(method, array_problem(np.zeros((3, 2))), {})
    np.testing.assert_allclose(choice.weights, 0.5, rtol=1e-12)
