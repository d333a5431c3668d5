"""Each sampler recovers known parameters, and gives uniform PITs on data from its own model."""

import numpy as np
import pytest
from scipy import stats

from backtest.experts import tvp_var_gibbs, volatility_gibbs
from backtest.experts.draws import kept_sweeps
from backtest.experts.tvp_var_gibbs import draw_path, draw_step
from tests.experts.cases import forecast, past_of

SLOPES = np.array([[0.6, 0.2], [-0.3, 0.4]])


def log_variances(rng, n, level=-1.0, persistence=0.9, spread=0.5):
    h = [rng.normal() * spread / np.sqrt(1 - persistence**2)]
    for _ in range(n - 1):
        h.append(persistence * h[-1] + spread * rng.normal())
    return level + np.array(h)


def autoregression(rng, slopes, impact, h):
    """Two series whose second error takes `impact` times the first."""
    errors, y = rng.normal(size=h.shape) * np.exp(h / 2), np.zeros(h.shape)
    errors[:, 1] += impact * errors[:, 0]
    for t in range(1, len(y)):
        y[t] = [1.0, -0.5] + slopes[t] @ y[t - 1] + errors[t]
    return y


def assert_uniform(pits):
    """Kolmogorov's test sees a wrong centre, and the variance of the normal scores a wrong spread."""
    for column in np.reshape(pits, (len(pits), -1)).T:
        assert stats.kstest(column, "uniform").pvalue > 0.002
        assert np.mean(stats.norm.ppf(column) ** 2) == pytest.approx(1, abs=3.1 * np.sqrt(2 / len(column)))


def test_the_mixture_has_the_density_of_log_chi_square():
    at = np.linspace(-15, 3, 200)
    mixed = (
        stats.norm.pdf(at[:, None], volatility_gibbs.MEAN, np.sqrt(volatility_gibbs.VARIANCE)) @ volatility_gibbs.WEIGHT
    )
    assert mixed == pytest.approx(stats.chi2.pdf(np.exp(at), 1) * np.exp(at), abs=5e-4)


@pytest.mark.parametrize("excess", [-9.01, -0.51, 2.33, 45.0])
def test_components_are_drawn_with_their_posterior_probabilities(excess):
    _, noise = volatility_gibbs.linearise(np.ones(200_000), np.full(200_000, -excess), np.random.default_rng(0))
    odds = volatility_gibbs.WEIGHT * stats.norm.pdf(excess, volatility_gibbs.MEAN, np.sqrt(volatility_gibbs.VARIANCE))
    assert (noise[:, None] == volatility_gibbs.VARIANCE).mean(axis=0) == pytest.approx(odds / odds.sum(), abs=0.004)


def test_inverse_wishart_draws_have_the_known_means():
    rng, scatter = np.random.default_rng(0), np.array([[2.0, 0.8, 0.1], [0.8, 1.0, -0.3], [0.1, -0.3, 0.5]])
    drawn = np.array([draw_step(np.zeros((1, 3)), scatter, 12.0, rng) for _ in range(20_000)])
    assert drawn.mean(axis=0) == pytest.approx(scatter / 8, abs=0.004)
    assert np.linalg.inv(drawn).mean(axis=0) == pytest.approx(12 * np.linalg.inv(scatter), rel=0.03)


def test_the_simulation_smoother_draws_from_the_exact_posterior():
    from scipy.linalg import block_diag

    rng, n = np.random.default_rng(0), 5
    loading, observed, noise = rng.normal(size=(n, 2, 3)), rng.normal(size=(n, 2)), rng.uniform(0.3, 2, (n, 2))
    mean, start, step = np.array([1.0, 0.0, -1.0]), np.eye(3) + 0.5, 0.3 * np.eye(3) - 0.05
    prior = np.kron(np.ones((n, n)), start) + np.kron(np.minimum.outer(np.arange(n), np.arange(n)), step)
    z = block_diag(*loading)
    gain = prior @ z.T @ np.linalg.inv(z @ prior @ z.T + np.diag(noise.ravel()))
    drawn = np.array([draw_path(loading, observed, noise, mean, start, step, rng).ravel() for _ in range(30_000)])
    assert drawn.mean(axis=0) == pytest.approx(
        np.tile(mean, n) + gain @ (observed.ravel() - z @ np.tile(mean, n)), abs=0.02
    )
    assert np.cov(drawn.T) == pytest.approx(prior - gain @ z @ prior, abs=0.025)


def test_the_volatility_sampler_recovers_its_parameters():
    rng, n = np.random.default_rng(0), 3000
    x = np.vstack([np.ones(n), rng.normal(size=n)])
    y = [0.5, -2.0] @ x + np.exp(log_variances(rng, n) / 2) * rng.normal(size=n)
    drawn = np.hstack(volatility_gibbs.sample(y, x, 100.0, kept_sweeps(1000, 200, 500), rng))[:, :5]
    assert (drawn.std(axis=0) < [0.02, 0.02, 0.15, 0.02, 0.06]).all()
    assert (abs(drawn.mean(axis=0) - [0.5, -2.0, -1.0, 0.9, 0.5]) < 3 * drawn.std(axis=0)).all()


def test_parameters_from_the_prior_have_uniform_ranks_in_the_posterior():
    rng, n, ranks = np.random.default_rng(0), 20, []
    for _ in range(400):
        truth = [rng.normal(), 10 * rng.normal(), 2 * rng.beta(5, 1.5) - 1, abs(rng.normal())]
        h, x = log_variances(rng, n, *truth[1:]), rng.normal(size=(1, n))
        y = truth[0] * x[0] + np.exp(h / 2) * rng.normal(size=n)
        if y.std() < 1e3 and np.exp(h).mean() > 1e-4:  # the sampler is built for standardised series
            drawn = np.hstack(volatility_gibbs.sample(y, x, 1.0, kept_sweeps(600, 150, 200), rng))
            ranks.append(((drawn < [*truth, h[-1]]).sum(axis=0) + rng.random(5)) / 201)
    assert_uniform(ranks)


def test_the_volatility_regression_gives_uniform_pits():
    rng, pits = np.random.default_rng(1), []
    for seed in range(250):
        x = rng.normal(size=103)
        y = 5 + 2 * x + 3 * np.exp(log_variances(rng, 103) / 2) * rng.normal(size=103)
        past = past_of({"y": y[:100]}, horizons=(1, 3), ahead={"x": x}, seed=seed)
        pits.append(forecast("sv_regression", past, lags=0, draws=50, burn=50).cdf(y[[100, 102]]))
    assert_uniform(pits)


def test_the_volatility_var_recovers_the_true_forecast():
    rng, n = np.random.default_rng(2), 4000
    h = np.column_stack([log_variances(rng, n), np.full(n, -2.0)])
    y = autoregression(rng, [SLOPES] * n, 0.8, h)
    made = forecast("sv_var", past_of({"a": y[:, 0], "b": y[:, 1]}, "ab", (1, 2)), draws=400, burn=200)
    first = [1.0, -0.5] + SLOPES @ y[-1]
    assert pytest.approx(np.array([first, [1.0, -0.5] + SLOPES @ first]), abs=0.05) == made.mean().T
    variance = made.sd()[:, 0] ** 2
    assert variance[1] == pytest.approx(0.8**2 * variance[0] + np.exp(-2.0), rel=0.1)


def test_the_volatility_var_gives_uniform_pits():
    rng, pits = np.random.default_rng(3), []
    for seed in range(120):
        y = autoregression(rng, [SLOPES] * 123, 0.8, np.column_stack([log_variances(rng, 123) for _ in "ab"]))
        past = past_of({"a": y[:120, 0], "b": y[:120, 1]}, "ab", (1, 3), seed=seed)
        pits.append(forecast("sv_var", past, draws=200, burn=100, components=100).cdf(y[[120, 122]].T))
    assert_uniform(pits)


def test_the_drifting_sampler_follows_a_changing_slope_correlation_and_variance():
    rng, n = np.random.default_rng(4), 900
    slopes, change = np.tile(SLOPES, (n, 1, 1)), np.linspace(0, 1, n).clip(0, 0.8) / 0.8
    slopes[:, 0, 0] -= 0.9 * change
    y = autoregression(rng, slopes, 0.8 - 1.3 * change, np.column_stack([-2 * change, change - 1]))
    x = np.column_stack([np.ones(n - 1), y[:-1]])
    walks = tvp_var_gibbs.prior(y[1:41], x[:40], drift=0.1)
    ends = tvp_var_gibbs.sample(y[41:], x[40:], walks, kept_sweeps(250, 200, 250), rng)
    drawn = np.hstack([end.state for end in ends])
    truth = [1.0, -0.3, 0.2, -0.5, -0.3, 0.4, -0.5, -2.0, 0.0]
    assert (abs(drawn.mean(axis=0) - truth) < 3 * drawn.std(axis=0)).all()
    assert (drawn.std(axis=0) < 0.4).all()


def test_the_drifting_var_gives_uniform_pits():
    rng, n, pits = np.random.default_rng(5), 83, []
    for seed in range(150):
        slopes = SLOPES + np.cumsum(rng.normal(0, 0.002, (n, 2, 2)), axis=0)
        impact, h = 0.8 + np.cumsum(rng.normal(0, 0.02, n)), np.cumsum(rng.normal(0, 0.1, (n, 2)), axis=0)
        y = autoregression(rng, slopes, impact, h)
        past = past_of({"a": y[:80, 0], "b": y[:80, 1]}, "ab", (1, 3), seed=seed)
        pits.append(forecast("tvp_var", past, draws=30, burn=40).cdf(y[[80, 82]].T))
    assert_uniform(pits)


def steps(rng, n):
    x = rng.uniform(-1, 1, (2, n))
    mean = 10 + 2.0 * (x[0] > 0) - 1.5 * (x[1] > 0.3)
    return {"u": x[0], "v": x[1]}, mean, mean + 0.5 * rng.normal(size=n)


def test_bart_recovers_a_step_function_and_its_noise():
    ahead, _, y = steps(np.random.default_rng(6), 601)
    for u, v, truth in [(0.5, -0.4, 12.0), (-0.5, 0.7, 8.5)]:
        ahead["u"][-1], ahead["v"][-1] = u, v
        made = forecast("bart", past_of({"y": y[:600]}, ahead=ahead), lags=0, trees=20, draws=100, burn=100)
        assert made.mean()[0] == pytest.approx(truth, abs=0.25)
        assert made.sd()[0] == pytest.approx(0.5, rel=0.15)


def test_bart_gives_uniform_pits():
    rng, pits = np.random.default_rng(7), []
    for seed in range(120):
        ahead, _, y = steps(rng, 151)
        past = past_of({"y": y[:150]}, ahead=ahead, seed=seed)
        pits.append(forecast("bart", past, lags=0, trees=10, draws=30, burn=40).cdf(y[150]))
    assert_uniform(pits)
