"""Each metric against scoringrules, and each way to combine against its definition."""

import pickle

import cloudpickle
import numpy as np
import pytest
import scoringrules as sr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from backtest import combine
from backtest import distributions as d
from backtest.combine import Combiner, Parameters, Pooled, get_combiner, max_pooled_size
from backtest.combine.members import ALL
from backtest.distributions import Kind
from backtest.errors import InputError
from backtest.metrics import Metric, Objective, available_metrics, get_metric, register_metric
from backtest.metrics import metric as registry
from tests.distributions.cases import CASES, side_by_side
from tests.metrics.forecasts import LEVELS, make, some_weights

KINDS = ("normal", "quantiles", "samples", "points", "mixed", "categories")


def losses_of(metric, forecasts, outcome, combiner="linear", scale="natural", **given):
    return Objective(get_metric(metric), scale, combiner=get_combiner(combiner)).on(forecasts, outcome, **given)


@pytest.mark.parametrize("scale", ["natural", "log"])
def test_quantile_and_point_metrics_agree_with_scoringrules(scale):
    forecasts, outcome = make("quantiles")
    to_scale = np.log1p if scale == "log" else np.asarray
    q, y = to_scale(forecasts.quantile(LEVELS)), np.broadcast_to(to_scale(outcome)[:, None], forecasts.shape)
    intervals = sr.interval_score(y, q[..., :3], q[..., :3:-1], 2 * LEVELS[:3], backend="numpy")
    expected = {
        "pinball": sr.quantile_score(y[..., None], q, LEVELS, backend="numpy").mean(axis=-1),
        "wis": (abs(y - q[..., 3]) / 2 + intervals @ LEVELS[:3]) / 3.5,
        "mae": 2 * sr.quantile_score(y, q[..., 3], 0.5, backend="numpy"),
    }
    for name, values in expected.items():
        assert_allclose(losses_of(name, forecasts, outcome, scale=scale).experts, values, rtol=1e-12)


def test_distribution_metrics_agree_with_scoringrules():
    forecasts, outcome = make("normal")
    loc, sd, weights = forecasts.mean(), forecasts.sd(), some_weights(forecasts)
    mixture = (outcome, np.nan_to_num(loc), np.nan_to_num(sd, nan=1), weights)
    for name, single, mixed in (
        ("crps", sr.crps_normal, sr.crps_mixnorm),
        ("log_score", sr.logs_normal, sr.logs_mixnorm),
    ):
        losses = losses_of(name, forecasts, outcome)
        assert_allclose(losses.experts, single(outcome[:, None], loc, sd, backend="numpy"), rtol=1e-10)
        assert_allclose(losses.pool(weights), mixed(*mixture, backend="numpy"), rtol=1e-5)
    assert_allclose(losses_of("mse", forecasts, outcome).pool(weights), (np.nansum(weights * loc, 1) - outcome) ** 2)


def test_crps_on_the_log_scale_is_that_of_the_logarithm():
    outcome, objective = np.array([3.0, 40.0]), Objective(get_metric("crps"), "log", log_offset=0.0)
    losses, weights = objective.on(d.lognormal([[1.0, 2.0]] * 2, [0.5, 1.0]), outcome), np.full((2, 2), 0.5)
    expected = sr.crps_mixnorm(np.log(outcome), np.array([[1.0, 2.0]] * 2), np.array([[0.5, 1.0]] * 2), backend="numpy")
    assert_allclose(losses.pool(weights), expected, rtol=1e-4)
    draws = np.random.default_rng(0).poisson(3, 50)
    found = losses_of("crps", d.samples([[50]], draws), [2.0], scale="log").experts
    assert_allclose(found, sr.crps_ensemble(np.log(3), np.log1p(draws), estimator="nrg", backend="numpy"))


def test_category_metrics_agree_with_scoringrules():
    forecasts, outcome = make("categories")
    weights = some_weights(forecasts)
    shares = np.nansum(weights[..., None] * forecasts.probabilities(), axis=1)
    happened = 1.0 * (outcome[:, None] == np.arange(3))
    brier = sr.brier_score(happened, shares, backend="numpy").sum(axis=1)
    assert_allclose(losses_of("brier", forecasts, outcome).pool(weights), brier)
    assert_allclose(
        losses_of("rps", forecasts, outcome).pool(weights), sr.rps_score(outcome + 1, shares, backend="numpy")
    )
    assert get_metric("rps")(d.categories([1], [0], [1.0]), 3.0) == 3  # a category that no forecast names


@pytest.mark.parametrize("combiner", ["linear", "mean", "median"])
@pytest.mark.parametrize("kind", KINDS)
def test_candidates_pools_and_issued_forecasts_score_alike(kind, combiner):
    forecasts, outcome = make(kind)
    outcome[-1], weights = np.nan, some_weights(forecasts)
    weights[0] = np.nan
    for name in set(available_metrics(forecasts.kind[forecasts.given])) - set(registry.SCALED):
        for scale in ("natural", "log"):
            losses = losses_of(name, forecasts, outcome, combiner, scale)
            pooled = losses.pool(weights)
            issued = get_combiner(combiner).issue(losses.members, ALL, weights)
            assert_array_equal(np.isnan(pooled), [True, False, False, False, False, True])
            for t in (0, 2, 3):
                assert_allclose(losses.cells(t, weights[[2, t]])[1], pooled[t], rtol=1e-6)
            assert np.isnan(losses.cells(2, np.full((1, 4), 0.25))).all()  # weight on the absent expert
            assert (issued is None) == (combiner == "linear" and kind not in ("points", "mixed"))
            if issued is not None:
                assert issued.size.max() <= max_pooled_size(forecasts)
                assert_allclose(losses.of(Pooled(losses.members, np.nan_to_num(weights), issued)), pooled, rtol=1e-8)


@pytest.mark.parametrize("combiner", ["linear", "mean", "median"])
@pytest.mark.parametrize("shape", [(2, 0), (0, 3), (2, 3)])
def test_no_forecasts_give_no_losses(shape, combiner):
    for name in ("log_score", "wis", "crps", "mae", "mse", "rps"):
        losses = losses_of(name, d.Distributions.empty(shape), np.ones(shape[0]), combiner)
        issued = get_combiner(combiner).issue(losses.members, ALL, np.zeros(shape))
        assert issued is None or not issued.given.any()
        nothing = Pooled(losses.members, np.zeros(shape), d.Distributions.empty(shape[0]))
        for found in (losses.experts, losses.pool(np.zeros(shape)), losses.of(nothing)):
            assert len(found) == shape[0]
            assert np.isnan(found).all()


@pytest.mark.parametrize("count", [1, 2, 5, 6])
def test_equal_weights_give_the_ordinary_mean_and_median(count):
    forecasts = make("quantiles", n_experts=6)[0][:2, :count]
    q, weights = forecasts.quantile(LEVELS), np.full((2, count), 1 / count)
    for combiner, average in ((combine.mean, np.mean), (combine.median, np.median)):
        assert_allclose(combiner.function(forecasts, weights, Parameters()).quantile(LEVELS), average(q, axis=1))
        on_logs = combiner.function(forecasts, weights, Parameters(scale="log"))
        assert_allclose(on_logs.quantile(LEVELS), np.expm1(average(np.log1p(q), axis=1)))


def test_the_weighted_median_passes_over_members_without_weight():
    members = d.points([[1.0, 2.0, 3.0, 9.0]] * 3)
    weights = np.array([[0.5, 0, 0, 0.5], [0.2, 0.2, 0.05, 0.55], [0.3, 0.3, 0.4, 0]])
    assert combine.median.function(members, weights, Parameters()).mean().tolist() == [5, 9, 2]


def test_pooled_quantiles_stay_inside_the_bounds_and_keep_a_shared_point_mass():
    bounded = d.quantiles([3], [0.1, 0.5, 0.9], [5, 5, 7], lower=0, upper=8)
    members = d.Distributions.concatenate([bounded, d.normal([0.0], 50.0)]).reshape(1, 2)
    pooled = combine.mean.function(members, np.full((1, 2), 0.5), Parameters())
    assert pooled.quantile([0.001, 0.1, 0.9, 0.999]).tolist() == [[0, 0, 8, 8]]
    same = combine.mean.function(bounded[[[0, 0, 0]]], np.array([[0.1, 0.2, 0.7]]), Parameters(scale="log"))
    assert same.quantile([0.1, 0.5]).tolist() == [[5, 5]]


def test_a_mixture_with_a_point_is_a_point():
    forecasts, _ = make("mixed")
    weights = some_weights(forecasts)
    found = d.Mixture(forecasts, weights).quantile([0.1, 0.5])
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found[:, 1], np.nansum(weights * forecasts.quantile(0.5), axis=1))


def test_a_stated_mean_is_used_for_mse():
    losses = losses_of("mse", d.normal([[0.0, 4.0]], 1.0), [1.0], means=np.array([[3.0, np.nan]]))
    assert losses.experts.tolist() == [[4, 9]]
    assert losses.pool(np.full((1, 2), 0.5)).tolist() == [6.25]


def test_a_mean_of_quantiles_is_scored_by_the_bin_that_its_members_share():
    members = d.bins([[2, 2]], [0, 10, 0, 10], [10, 20, 10, 20], [0.5, 0.5, 0.5, 0.5])
    losses = losses_of("log_score", members, [3.0], "mean")
    assert_allclose(losses.pool(np.full((1, 2), 0.5)), losses.experts[:, 0], atol=0.02)  # its tail passes 0


def test_metrics_that_each_kind_can_give():
    assert available_metrics([Kind.NONE, Kind.NORMAL], True) == ("log_score",)
    assert available_metrics([Kind.POINT, Kind.NORMAL], False)[:2] == ("mae", "mse")
    assert available_metrics([Kind.CATEGORIES], True) == ("log_score", "brier", "rps")


def test_a_users_metric_and_combiner_see_flat_forecasts_and_travel(monkeypatch):
    monkeypatch.setattr(registry, "_REGISTRY", registry.Registry(Metric, lambda: registry._BUILT_IN, {}))
    register_metric(Metric("exceeds", lambda forecast, y: (forecast.cdf(20) - (y <= 20)) ** 2 + 0 * forecast.sd()))
    flattened = Combiner("flattened", lambda members, w, _: d.Mixture(members, (w > 0) / (w > 0).sum(1)[:, None]))
    objective = pickle.loads(cloudpickle.dumps(Objective(get_metric("exceeds"))))
    forecasts, outcome = make("normal")
    weights, below = some_weights(forecasts), stats.norm(forecasts.mean(), forecasts.sd()).cdf(20)
    expected = (np.nansum(weights * below, axis=1) - (outcome <= 20)) ** 2
    assert_allclose(objective.on(forecasts, outcome).pool(weights), expected)
    assert_allclose(objective.on(forecasts, outcome).cells(3, weights[3:])[0], expected[3])
    own = Objective(get_metric("wis"), combiner=flattened).on(forecasts, outcome)
    equal = forecasts.given / forecasts.given.sum(axis=1, keepdims=True)
    assert_allclose(own.pool(weights), get_metric("wis")(d.Mixture(forecasts, equal), outcome))
    assert pickle.loads(cloudpickle.dumps(Objective())).is_log_pool


def test_bad_metrics_are_refused():
    with pytest.raises(InputError, match='Did you mean "wis"'):
        get_metric("WIS")
    with pytest.raises(InputError, match="built-in metric"):
        register_metric(Metric("mae", abs))
    with pytest.raises(InputError, match='Did you mean "quantiles"'):
        Metric("mine", abs, needs="quantile")
    with pytest.raises(InputError, match="one number for each"):
        Objective(Metric("total", lambda forecast, y: y.sum())).on(*make("normal")).experts.sum()


def test_many_candidate_mixtures_have_the_quantiles_of_each_alone():
    forecasts = side_by_side(*CASES)
    weights = np.random.default_rng(0).dirichlet(np.full(len(CASES), 0.2), 200)
    weights = np.vstack([weights, np.eye(len(CASES))])
    for name in ("wis", "mae"):
        alone = losses_of(name, forecasts[np.zeros(len(weights), int)], 2.5).pool(weights)
        assert_allclose(losses_of(name, forecasts, 2.5).cells(0, weights), alone, rtol=0, atol=1e-6)
