"""A scikit-learn regressor as an expert."""

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression, Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from backtest.distributions import student_t
from backtest.errors import InputError
from backtest.study import Study
from tests.experts.cases import fit, noise, same, study_of

DATA = noise(42)


def forecasts(client, expert, data=DATA, seed=0, horizons=(1,)):
    study = expert if isinstance(expert, Study) else study_of(seed, model=expert)
    return fit(client, study, data, targets="a", first_origin=40, horizons=horizons)[0].distributions


@pytest.mark.parametrize("make", [BayesianRidge, lambda: make_pipeline(StandardScaler(), BayesianRidge())])
def test_return_std_gives_the_normal_of_a_fit_by_hand(client, make):
    a, x = DATA["a"], DATA["x"]
    made = forecasts(client, {"model": make(), "lags": 2, "regressors": ["x"]})[0, -1, 0]
    by_hand = make().fit(np.column_stack([a[1:-1], a[:-2], x[1:-1]]), a[2:])
    mean, sd = by_hand.predict([[a[-1], a[-2], x[-1]]], return_std=True)
    assert (made.mean(), made.sd()) == pytest.approx((mean[0], sd[0]))


def test_past_errors_come_from_fits_on_outcomes_known_at_the_time(client):
    a, errors = DATA["a"], []
    for first in range(22, 42, 4):  # the later half of 40 rows, in five blocks
        line = np.polyfit(a[: first - 3], a[2 : first - 1], 1)
        errors += list(a[first : first + 4] - np.polyval(line, a[first - 2 : first + 2]))
    expected = student_t(20, np.polyval(np.polyfit(a[:-2], a[2:], 1), a[-1]), np.sqrt(np.mean(np.square(errors))))
    assert forecasts(client, LinearRegression(), horizons=(2,))[0, -1, 0].values == pytest.approx(expected.values)


def test_a_study_file_names_the_class_and_its_options(client, tmp_path):
    expert = 'model = "sklearn.linear_model:Ridge"\noptions = { alpha = 30.0 }\nlags = 3'
    (tmp_path / "study.toml").write_text(f'[outcomes]\npath = "unread.csv"\n[experts.model]\n{expert}')
    from_file = forecasts(client, Study.from_toml(tmp_path / "study.toml"))
    assert same(from_file, forecasts(client, {"model": Ridge(alpha=30.0), "lags": 3}))
    assert not same(from_file, forecasts(client, {"model": Ridge(), "lags": 3}))


def test_neither_later_data_nor_an_earlier_fit_reach_a_forecast(client):
    settings = {"warm_start": True, "max_iter": 5, "tol": None}
    fitted = SGDRegressor(**settings).fit(DATA["a"][:-1, None], DATA["a"][1:])
    changed = DATA | {"a": np.r_[DATA["a"][:41], 9.0]}
    assert same(forecasts(client, fitted)[:, 0], forecasts(client, SGDRegressor(**settings), changed)[:, 0])


def test_a_random_regressor_follows_the_seed_of_the_study(client):
    first, again, other = (forecasts(client, ExtraTreesRegressor(2, max_depth=2), seed=seed) for seed in (1, 1, 2))
    assert same(first, again)
    assert not same(first, other)


@pytest.mark.parametrize(
    ("expert", "message"),
    [
        ({"model": LogisticRegression()}, "is a classifier"),
        ({"model": Ridge(), "uncertainty": "return_std"}, "takes no return_std"),
        ({"model": Ridge(), "joint": True}, "one target at a time"),
        ({"model": Ridge(), "options": {"alpha": 2}}, "already made"),
        ({"model": "statistics:mean", "lags": 2}, 'the key "lags" is for built-in models and scikit-learn'),
    ],
)
def test_what_cannot_work_is_refused(client, expert, message):
    with pytest.raises(InputError, match=message):
        forecasts(client, expert)
