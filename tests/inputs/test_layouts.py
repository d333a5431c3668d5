"""Each kind of forecast, in each layout, is scored as it should be."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from backtest import inputs
from backtest.distributions import Kind
from backtest.errors import InputError
from tests.inputs.studies import aligned, assert_same, said, scores, study_of

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


def one(outcome, **columns):
    """The rows of one forecast."""
    return pd.DataFrame(
        {"time": 1, "expert": "a", "outcome": outcome, **{k: np.atleast_1d(v) for k, v in columns.items()}}
    )


def read(**tables):
    """A study's table of forecasts, before it is aligned."""
    with warnings.catch_warnings(action="ignore"):
        return inputs.read(study_of(**tables)).forecasts


def score(table, **keys):
    return aligned(forecasts={"path": table, "rivals": False, **keys}).expert_score.item()


@pytest.mark.parametrize(
    ("columns", "outcome", "expected"),
    [
        ({"mean": 1, "sd": 2}, 81, stats.norm(1, 2).logpdf(81)),
        ({"df": 4, "loc": 1, "scale": 2}, 3, stats.t(4, 1, 2).logpdf(3)),
        ({"df": 4, "mean": 1, "sd": 2}, 3, stats.t(4, 1, 2**0.5).logpdf(3)),
        ({"meanlog": 1, "sdlog": 0.5}, 3, stats.lognorm(0.5, scale=np.e).logpdf(3)),
        ({"distribution": "Poisson", "mean": 4}, 3, stats.poisson(4).logpmf(3)),
        ({"mean": 4, "size": 2}, 3, stats.nbinom(2, 1 / 3).logpmf(3)),
        ({"density": 0.25}, 3, np.log(0.25)),
        ({"log_score": -7, "mean": 1, "sd": 2, "q10": 0, "q90": 2}, 3, -7),
        ({"category": ["up", "down"], "probability": [0.3, 0.7]}, "up", np.log(0.3)),
        ({"value": [0, 1, 2], "probability": [0.2, 0.3, 0.5]}, 2, np.log(0.5)),
        ({"lower": [0, 1], "upper": [1, 3], "probability": [0.4, 0.6]}, 1.5, np.log(0.6)),
        ({"output_type": ["pmf"] * 2, "output_type_id": ["[0,1)", "[1,3)"], "value": [0.4, 0.6]}, 1, np.log(0.6)),
        ({"output_type": ["pmf"] * 2, "output_type_id": ["(0,1]", "(1,3]"], "value": [0.4, 0.6]}, 1, np.log(0.4)),
        ({"output_type": ["cdf"] * 3, "output_type_id": [1, 2, 3], "value": [0.2, 0.7, 0.9]}, 2, np.log(0.5)),
    ],
)
def test_a_forecast_gets_the_score_of_its_kind(columns, outcome, expected):
    assert score(one(outcome, **columns)) == pytest.approx(expected, abs=1e-10)


def test_kinds_mix_in_one_table_and_share_the_outcomes_bin():
    draws = stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    parts = [
        one(0.31, mean=0, sd=1),
        one(0.31, quantile=LEVELS, value=stats.norm.ppf(LEVELS)).assign(expert="b"),
        one(0.31, sample=np.arange(5000), value=draws).assign(expert="c"),
    ]
    study = {"forecasts": {"path": pd.concat(parts), "rivals": False}, "evaluation": {"metric": "log_score"}}
    assert aligned(**study).resolution.tolist() == [0.01]
    exact = np.log(stats.norm.cdf(0.315) - stats.norm.cdf(0.305))
    np.testing.assert_allclose(aligned(**study).expert_score.ravel(), exact, atol=0.05)
    densities = aligned(forecasts={**study["forecasts"], "resolution": 0})
    np.testing.assert_allclose(densities.expert_score.ravel(), stats.norm.logpdf(0.31), atol=0.05)


@pytest.mark.parametrize("names", [("q0.025", "q0.5", "q0.975"), ("2.5%", "50%", "97.5%"), ("q025", "q500", "q975")])
def test_quantiles_may_take_a_column_each(names):
    long = one(1.5, quantile=[0.025, 0.5, 0.975], value=[0, 1, 4])
    assert_same(aligned(forecasts=one(1.5, **dict(zip(names, [0, 1, 4], strict=True)))), aligned(forecasts=long))


def test_crossed_quantiles_are_sorted_and_counted():
    crossed, tidy = (one(2, quantile=[0.1, 0.5, 0.9], value=values) for values in ([1, 3, 2], [1, 2, 3]))
    assert "Sorted the crossed quantiles of 1 forecast" in said(forecasts=crossed)
    assert score(crossed) == score(tidy)


def test_tied_quantiles_get_a_finite_score_and_bounds_hold():
    table = one(0, quantile=[0.1, 0.5, 0.9], value=[0, 0, 3])
    assert np.log(0.5) <= score(table, bounds=[0, np.inf]) < 0
    assert aligned(forecasts={"path": table, "bounds": {"target": [0, 4]}}).distributions.quantile(0.9999).max() <= 4


def test_averaged_quantiles_are_ranked_but_not_pooled():
    parts = [
        one(2, quantile=[0.25, 0.5, 0.75], value=np.arange(3) + at).assign(expert=f"m{at}") for at in (0, 1, 5, 90)
    ]
    result = aligned(forecasts={"path": pd.concat(parts), "benchmarks": ["m90"]})
    assert dict(zip(result.experts, result.distributions.quantile(0.5).ravel().round(9), strict=True)) == {
        "m0": 1, "m1": 2, "m5": 6, "m90": 91, "mean_of_quantiles": 3, "median_of_quantiles": 2,
    }  # fmt: skip
    assert result.benchmark.tolist() == [False] * 3 + [True] * 3


def test_probabilities_must_sum_to_one_within_a_millionth():
    assert np.isfinite(score(one("up", category=["up", "down"], probability=[0.5, 0.5000009])))
    with pytest.raises(InputError, match=r"sum to 0\.9,"):
        score(one("up", category=["up", "down"], probability=[0.5, 0.4]))


def test_log_densities_are_never_pooled_with_probabilities():
    table = pd.concat([one(3, rate=4), one(3, log_score=0.5).assign(expert="b")])
    with pytest.raises(InputError, match="so they are of densities"):
        aligned(forecasts=table)


def test_a_wide_table_equals_the_long_one():
    long = scores(range(5))
    wide = np.exp(long.pivot(index="time", columns="expert", values="log_score")).assign(X=range(1, 6))
    assert_same(aligned(forecasts={"path": wide, "wide": "density"}), aligned(forecasts=long))


@pytest.mark.parametrize(
    ("change", "hint"), [(lambda s: -s - 0.5, "as losses do"), (np.exp, "densities"), (lambda s: 3 - s, "losses")]
)
def test_log_scores_that_look_like_something_else_are_refused_until_the_study_says(change, hint):
    table = scores(range(100))
    assert not said(forecasts=table)
    changed = table.assign(log_score=change(table.log_score))
    with pytest.raises(InputError, match=hint):
        aligned(forecasts=changed)
    for lower, sign in ((True, -1), (False, 1)):
        found = aligned(forecasts={"path": changed, "lower_is_better": lower})
        np.testing.assert_array_equal(found.expert_score[0].T.ravel(), sign * changed.log_score)


def test_a_misspelled_expert_is_doubted():
    assert '"A" and "a" count as two experts' in said(forecasts=scores(range(3)).replace({"b": "A"}))


def test_points_are_the_same_wide_long_and_in_rows():
    long = pd.DataFrame({"time": [1, 1, 2, 2], "expert": list("abab"), "outcome": 1, "point": [1.0, 2, 3, 4]})
    for section in (
        long,
        long.rename(columns={"point": "mean"}),
        long.rename(columns={"point": "value"}).assign(output_type="median", output_type_id=None),
        {"path": pd.DataFrame({"time": [1, 2], "outcome": 1, "a": [1, 3], "b": [2, 4]}), "wide": "point"},
    ):
        table = read(forecasts=section)
        assert (table.distributions.kind == Kind.POINT).all()
        assert table.distributions.mean()[np.lexsort((table.expert, table.case))].tolist() == [1, 2, 3, 4]


def test_a_point_beside_quantiles_is_their_mean():
    rows = one(2, type=["quantile"] * 3 + ["point"], quantile=[0.1, 0.5, 0.9, None], value=[1, 2, 3, 2.5])
    assert "Ignored 1 row of point forecasts" in said(forecasts=rows)
    for table in (read(forecasts=rows), read(forecasts=one(2, q10=1, q50=2, q90=3, mean=2.5))):
        assert (table.distributions.kind.tolist(), table.mean.tolist()) == ([Kind.QUANTILES], [2.5])


def test_points_that_are_read_as_densities_get_a_warning():
    outcome = 20 + np.arange(12.0)
    table = pd.DataFrame({"time": range(12), "outcome": outcome, "high": outcome + 9, "real": np.tile([0.1, 0.3], 6)})
    assert "look like point forecasts: high." in said(forecasts={"path": table, "wide": "density"})


def test_a_pit_is_unknown_while_its_score_is():
    sources = inputs.read(study_of(forecasts=scores(range(3), pit=[0.2, 0.4, 0.6], pit_below=0.1)))
    earlier = inputs.cut(sources, 1).forecasts
    np.testing.assert_array_equal(earlier.pit, np.repeat([0.2, 0.4, np.nan], 2))
    np.testing.assert_array_equal(earlier.pit_below, np.repeat([0.1, 0.1, np.nan], 2))


def test_forecasts_with_too_few_members_are_left_out_and_counted():
    section = {"path": scores(range(4)).drop(index=[1, 6]), "min_members": 2}
    assert read(forecasts=section).cases.time.tolist() == [0, 3]
    assert "Left out 2 forecasts with fewer than 2 members (first: target at 1)" in said(forecasts=section)
