"""The closed-form experts against formulas that share no code with them."""

import numpy as np
import pytest
from scipy import stats

from backtest.distributions import Kind
from backtest.experts.autoregressions import iterate
from backtest.experts.design import system
from backtest.experts.regressions import VAGUE
from tests.experts.cases import SHORT_CHAIN, forecast, noise, past_of


def least_squares(y, columns, new):
    """The flat-prior predictive: the variance has n degrees of freedom, since the prior on β scales with σ."""
    from statsmodels.regression.linear_model import OLS

    fit = OLS(y, np.column_stack([np.ones(len(y)), *columns])).fit()
    prediction = fit.get_prediction([1.0, *new])
    return [len(y), prediction.predicted_mean[0], prediction.se_obs[0] * np.sqrt(fit.df_resid / len(y))]


def test_the_regression_density_is_a_ratio_of_marginal_likelihoods():
    data, outcome = noise(40), 3.1
    y, x = data["a"][1:], np.column_stack([data["a"], data["x"]])
    x = np.column_stack([np.ones(40), (x - x[:-1].mean(axis=0)) / x[:-1].std(axis=0)])
    z = (np.append(y, outcome) - y.mean()) / y.std()

    def marginal(n):
        return stats.multivariate_t(shape=np.eye(n) + 0.3**2 * x[:n] @ x[:n].T, df=2 * VAGUE).logpdf(z[:n])

    made = forecast("regression", past_of({"a": data["a"], "x": data["x"]}), prior_sd=0.3)
    assert made.log_score(outcome)[0] == pytest.approx(marginal(40) - marginal(39) - np.log(y.std()), abs=1e-8)


def test_a_longer_horizon_lags_ordinary_regressors_and_not_those_known_in_advance():
    a, b, x = noise(63).values()
    past = past_of({"a": a[:60], "b": b[:60]}, horizons=(3,), ahead={"x": x})
    expected = least_squares(a[4:60], [a[1:57], a[:56], b[1:57], x[4:60]], [a[59], a[58], b[59], x[62]])
    assert forecast("regression", past, lags=2).values == pytest.approx(expected, rel=1e-5)


def test_a_regressor_published_late_is_lagged_as_much_in_every_row():
    a, b, _ = noise(60).values()
    past = past_of({"a": a, "b": np.append(b[:58], [np.nan, np.nan])})
    expected = least_squares(a[3:], [a[2:59], b[:57]], [a[59], b[57]])
    assert forecast("regression", past).values == pytest.approx(expected, rel=1e-5)


def test_a_gap_removes_only_the_rows_that_touch_it():
    a = noise(60)["a"]
    a[30] = np.nan
    rows, past = np.setdiff1d(np.arange(1, 60), [30, 31]), past_of({"a": a})
    assert forecast("regression", past).values == pytest.approx(
        least_squares(a[rows], [a[rows - 1]], [a[59]]), rel=1e-5
    )
    assert past.notes == ['periods were left out for gaps in "a"']


def test_the_benchmarks_follow_their_textbook_formulas():
    a = noise(50)["a"]
    past = past_of({"a": np.append(a, np.nan)}, horizons=(1, 4))
    step = np.sqrt(np.mean(np.diff(a) ** 2))
    walk = stats.t(49, a[-1], step * np.sqrt([2, 5]))
    mean = stats.t(49, a.mean(), np.hypot(stats.sem(a), stats.tstd(a)))
    assert forecast("random_walk", past).log_score(0.7) == pytest.approx(walk.logpdf(0.7))
    assert forecast("historical_mean", past).log_score(0.7) == pytest.approx([mean.logpdf(0.7)] * 2)


def minnesota_posterior(values):
    """Two lags, own_lag_mean 0.5 and the other defaults, by the textbook's inverses."""
    y, x = values[2:], np.column_stack([np.ones(len(values) - 2), values[1:-1], values[:-2]])
    own = [np.linalg.lstsq(x[:, [0, 1 + j, 4 + j]], y[:, j])[1][0] / (len(y) - 3) for j in range(3)]
    precision = np.diag(1 / np.array([100.0**2] + [0.2**2 / (lag**2 * s) for lag in (1, 2) for s in own]))
    prior = np.vstack([np.zeros(3), 0.5 * np.eye(3), np.zeros((3, 3))])
    omega = np.linalg.inv(precision + x.T @ x)
    mean = omega @ (precision @ prior + x.T @ y)
    scatter = np.diag(own) + y.T @ y + prior.T @ precision @ prior - mean.T @ np.linalg.inv(omega) @ mean
    return mean, omega, scatter, len(y) + 5


def test_the_bvar_is_student_t_one_step_ahead():
    data = noise(50)
    values = np.column_stack(list(data.values()))
    mean, omega, scatter, df = minnesota_posterior(values)
    new = np.r_[1, values[-1], values[-2]]
    expected = stats.t(df - 2, new @ mean, np.sqrt((1 + new @ omega @ new) * np.diag(scatter) / (df - 2)))
    made = forecast("bvar", past_of(data, "xa"), lags=2, own_lag_mean=0.5)
    assert made.log_score(1.0)[:, 0] == pytest.approx(expected.logpdf(1.0)[[2, 0]], abs=1e-9)


def test_the_bvar_agrees_with_simulated_paths_at_longer_horizons():
    data, rng, count = noise(24), np.random.default_rng(1), 60_000
    values = np.column_stack(list(data.values()))
    mean, omega, scatter, df = minnesota_posterior(values)
    root = np.linalg.cholesky(stats.invwishart(df, scatter).rvs(count, random_state=rng))
    slopes = mean + np.linalg.cholesky(omega) @ rng.normal(size=(count, 7, 3)) @ root.mT
    path = [np.tile(values[-2], (count, 1)), np.tile(values[-1], (count, 1))]
    for _ in range(4):
        row = np.column_stack([np.ones(count), path[-1], path[-2]])
        path.append(np.einsum("sk,skm->sm", row, slopes) + np.einsum("sij,sj->si", root, rng.normal(size=(count, 3))))
    made = forecast("bvar", past_of(data, "abx", (1, 4)), lags=2, own_lag_mean=0.5, components=5000)
    assert made.kind[0].tolist() == [Kind.STUDENT_T, Kind.NORMAL_MIXTURE]
    levels = np.array([0.02, 0.25, 0.5, 0.9])
    assert made[:, 1].cdf(np.quantile(path[-1], levels, axis=0).T) == pytest.approx(np.tile(levels, (3, 1)), abs=0.008)


def test_a_var_conditions_on_what_the_ragged_edge_has_published():
    data = noise(30, "ab")
    data["b"][-1] = np.nan
    past = past_of(data, "ab")
    constant, slopes, shock = (
        np.array([0.1, 0.2]),
        np.array([[0.5, 0.2], [-0.3, 0.8]]),
        np.array([[1.0, 0.6], [0.6, 2.0]]),
    )
    means, sds = iterate(past, system(past, 1), np.vstack([constant, slopes.T])[None, None], shock[None, None])
    guess = constant + slopes @ [data["a"][-2], data["b"][-2]]
    now = np.array([data["a"][-1], guess[1] + 0.6 * (data["a"][-1] - guess[0])])
    assert means.ravel() == pytest.approx(constant + slopes @ now)
    assert sds.ravel() ** 2 == pytest.approx(np.diag(shock) + slopes[:, 1] ** 2 * (2 - 0.6**2))


@pytest.mark.parametrize("model", ["regression", "bvar", "sv_regression", "sv_var", "tvp_var", "random_walk"])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_change_of_units_changes_only_the_units(model, unit):
    data, short = noise(60), SHORT_CHAIN if model.startswith(("sv", "tvp")) else {}
    plain = forecast(model, past_of(data, horizons=(1, 2)), **short)
    scaled = forecast(model, past_of(data | {"a": data["a"] * unit}, horizons=(1, 2)), **short)
    assert scaled.log_score(2 * unit) + np.log(unit) == pytest.approx(plain.log_score(2.0), abs=1e-5)
