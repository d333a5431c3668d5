"""Fits on the workers: what they may see, what is kept, and what is said when they fail."""

import copy
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtest.core.series import Releases
from backtest.distributions import normal
from backtest.engine import fits
from backtest.engine.fits import FitCount, estimate
from backtest.errors import BacktestWarning, InputError
from backtest.experts import outline
from backtest.store.cache import Cache
from backtest.store.paths import StorePath
from tests.engine.test_s3 import s3  # noqa: F401
from tests.experts.cases import SHORT_CHAIN, fit, noise, same, series_of, study_of


def everything_it_is_given(past):
    return normal(np.full(len(past.horizons), np.nansum(past.values) + past.ahead.sum()), 1 + past.rng.random())


REGRESSORS = {"regressors": ["b", "x", "w"], "known_in_advance": ["w"]}
EVERY_MODEL = {
    "regression": {"model": "regression", "lags": 2, **REGRESSORS},
    "rolling": {"model": "regression", "window": 30},
    "sv_regression": {"model": "sv_regression", **REGRESSORS, **SHORT_CHAIN},
    "bart": {"model": "bart", "trees": 3, **REGRESSORS, **SHORT_CHAIN},
    "bvar": {"model": "bvar", "variables": ["x", "a"], "components": 10},
    "sv_var": {"model": "sv_var", **SHORT_CHAIN},
    "tvp_var": {"model": "tvp_var", **SHORT_CHAIN},
    "random_walk": "random_walk",
    "historical_mean": "historical_mean",
    "own": {"model": everything_it_is_given, **REGRESSORS},
}
CHEAP = study_of(ar="regression", var="bvar")


@settings(max_examples=2)
@given(seed=st.integers(0, 1000), origin=st.integers(46, 48))
def test_data_after_an_origin_never_change_a_forecast_made_there(client, seed, origin):
    data, other = noise(50, "abxw", seed), noise(50, "abxw", seed + 1)
    changed = {name: np.where(np.arange(50) > origin + 2 * (name == "w"), other[name], data[name]) for name in data}
    study = study_of(**EVERY_MODEL)
    before, after = (fit(client, study, columns, horizons=(1, 2), first_origin=45)[0] for columns in (data, changed))
    known = before.origins <= origin
    assert before.distributions.given[:, 0].all()
    assert same(before.distributions[:, known], after.distributions[:, known])
    for expert in np.flatnonzero(before.listed[0, origin - 44]):
        assert not same(before.distributions[0, origin - 44, expert], after.distributions[0, origin - 44, expert])


def test_a_fit_sees_the_vintage_of_its_origin(client):
    a, periods = noise(30)["a"], np.arange(30)
    revised = Releases(np.insert(periods, 26, 3), np.insert(periods + 1, 26, 27), np.insert(a, 26, a[3] + 100))
    series = replace(series_of({"a": a}, first_origin=26), releases={"a": revised})
    made, _ = fit(client, study_of(mean="historical_mean"), series)
    assert made.distributions.mean()[0, :2, 0] == pytest.approx([a[:26].mean(), a[:27].mean() + 100 / 27])


def test_forecasts_do_not_depend_on_the_tasks_or_the_other_experts(client, monkeypatch):
    data, experts = noise(48, "abxw"), {name: EVERY_MODEL[name] for name in ("bart", "tvp_var", "own")}
    together, _ = fit(client, study_of(**experts), data, first_origin=44)
    monkeypatch.setattr(fits, "_TASK_SECONDS", 1e-9)
    apart, _ = fit(client, study_of(ar="regression", **dict(reversed(experts.items()))), data, first_origin=45)
    assert same(together.distributions[:, 1:], apart.distributions[:, :, :0:-1])
    reseeded, _ = fit(client, study_of(seed=1, **experts), data, first_origin=44)
    assert (reseeded.distributions.sd() != together.distributions.sd())[together.listed].all()


def test_one_fit_of_a_var_serves_all_its_targets_and_horizons(client):
    made, count = fit(client, study_of(var="bvar"), noise(40), horizons=(1, 2, 4), first_origin=30)
    assert count == FitCount(fitted=10)
    assert made.distributions.given.shape == (6, 10, 1)
    assert made.distributions.given.all()
    assert (made.times == made.origins + made.horizon[:, None]).all()


def test_a_second_run_fits_nothing_and_writes_nothing(client, tmp_path):
    first, count = fit(client, CHEAP, noise(40), tmp_path)
    files = sorted(tmp_path.iterdir())
    second, again = fit(client, CHEAP, noise(40), tmp_path)
    assert (count, again) == (FitCount(fitted=60), FitCount(reused=60))
    assert same(first.distributions, second.distributions)
    assert sorted(tmp_path.iterdir()) == files
    assert fit(client, CHEAP, noise(40), tmp_path, fresh=True)[1] == FitCount(fitted=60)


def test_a_longer_sample_fits_only_its_new_origins_and_leaves_few_files(client, tmp_path):
    fit(client, CHEAP, noise(40), tmp_path)
    assert estimate(CHEAP, series_of(noise(42), ["a", "b"]), Cache(StorePath.of(tmp_path)))[0] == 6
    for n in range(41, 55):
        made, count = fit(client, CHEAP, noise(n), tmp_path)
        assert count.fitted == 3
    assert same(made.distributions, fit(client, CHEAP, noise(54))[0].distributions)
    assert len(list(tmp_path.iterdir())) <= 8


def test_a_revision_or_a_new_setting_refits_just_what_it_reaches(client, tmp_path):
    data = noise(40)
    fit(client, CHEAP, data, tmp_path)
    data["b"][35] += 1
    data["x"][0] += 1
    assert fit(client, CHEAP, data, tmp_path)[1] == FitCount(fitted=10, reused=50)
    looser = study_of(ar="regression", var={"model": "bvar", "tightness": 0.5})
    assert fit(client, looser, data, tmp_path)[1] == FitCount(fitted=20, reused=40)


@pytest.mark.parametrize("harm", [lambda text: text[:-9], lambda text: text[:-1] + b"\x01", lambda text: b""])
def test_damaged_fits_are_made_again(client, tmp_path, harm):
    first, _ = fit(client, CHEAP, noise(30), tmp_path)
    for file in tmp_path.iterdir():
        file.write_bytes(harm(file.read_bytes()))
    (tmp_path / "notes.txt").write_text("not ours")
    (tmp_path / f".{'0' * 32}.partial").write_text("half")
    with pytest.warns(BacktestWarning, match="failed the checksum"):
        second, count = fit(client, CHEAP, noise(30), tmp_path)
    assert count == FitCount(fitted=30)
    assert same(first.distributions, second.distributions)
    assert {file.suffix for file in tmp_path.iterdir()} == {".arrow", ".txt"}


def test_a_failed_fit_makes_the_expert_absent_with_a_counted_warning(client, tmp_path):
    data = noise(40)
    data["b"][:25] = 1.0
    for expected in (FitCount(fitted=60, failed=10), FitCount(reused=60, failed=10)):
        with pytest.warns(BacktestWarning) as said:
            made, count = fit(client, CHEAP, data, tmp_path)
        assert count == expected
        assert (
            'Expert "var" failed in 5 of 20 fits, and is absent from 10 forecasts. '
            'First for a, b at origin 20: "b" is constant over the sample.'
        ) in [str(warning.message) for warning in said]
    assert made.listed.all()
    assert made.distributions.given[:, 0].tolist() == [[True, False], [False, False]]


def test_an_expert_that_never_fits_is_an_error_and_the_other_fits_are_kept(client, tmp_path):
    data = noise(30)
    data["b"] = 2 * data["a"] + 1
    with pytest.raises(InputError, match=r'experts\.var: no fit succeeded.*"b" is collinear'):
        fit(client, CHEAP, data, tmp_path)
    assert fit(client, study_of(ar="regression"), data, tmp_path)[1] == FitCount(reused=20)


def test_constant_and_collinear_regressors_are_left_out_with_a_warning(client):
    data = noise(30) | {"flat": np.full(30, 0.1)}
    data["twice"] = 2 * data["x"]
    with pytest.warns(BacktestWarning, match=r'"flat" was constant.*\(20 fits\), "twice" was collinear'):
        made, _ = fit(client, study_of(ar={"model": "regression", "regressors": ["x", "flat", "twice"]}), data)
    plain, _ = fit(client, study_of(ar={"model": "regression", "regressors": ["x"]}), data)
    assert made.distributions.values == pytest.approx(plain.distributions.values)


@pytest.mark.parametrize("name", sorted(set(EVERY_MODEL) - {"own"}))
def test_every_model_forecasts_across_gaps_and_says_so(client, name):
    data = noise(55, "abxw")
    data["a"][[40, 54]] = np.nan
    data["w"] = np.append(data["w"], 0.0)
    with pytest.warns(BacktestWarning, match='gaps in "a"'):
        made, count = fit(client, study_of(expert=EVERY_MODEL[name]), data, first_origin=53)
    assert count.failed == 0
    assert np.isfinite(made.distributions.log_score(2.0)).all()


def test_a_known_in_advance_regressor_that_is_missing_removes_only_its_own_forecasts(client):
    data = noise(40)
    data["x"][35] = np.nan
    study = study_of(ar={"model": "regression", "regressors": "x", "known_in_advance": True})
    with pytest.warns(BacktestWarning) as said:
        made, _ = fit(client, study, data, targets="a", horizons=(1, 2), first_origin=30)
    assert "absent from 2 forecasts" in str(said[0].message)
    assert (made.listed[..., 0] == (made.times < 40)).all()
    assert (made.distributions.given[..., 0] == ((made.times < 40) & (made.times != 35))).all()


def test_a_regressor_that_has_ended_is_reported(client):
    data = noise(60)
    data["x"][45:] = np.nan
    with pytest.warns(BacktestWarning, match=r'"x" had no value in the latest 13 periods.*\(3 fits\)'):
        fit(client, study_of(ar={"model": "regression", "regressors": "x"}), data, targets="a")


def test_fits_are_kept_merged_and_mended_on_s3(client, s3):  # noqa: F811
    place = StorePath.of("s3://bucket/results.zarr.fits")
    for n in range(22, 32):
        made, count = fit(client, CHEAP, noise(n), place)
    assert count == FitCount(fitted=3, reused=30)
    assert len(place.names()) <= 8
    (place / place.names()[-1]).write(b"harmed")
    with pytest.warns(BacktestWarning, match="failed the checksum"):
        again, count = fit(client, CHEAP, noise(31), place)
    assert count == FitCount(fitted=3, reused=30)
    assert same(made.distributions, again.distributions)


def test_a_target_starts_once_it_is_long_enough_for_all_its_experts(client):
    data = noise(50)
    data["b"][:15] = np.nan
    study = study_of(ar={"model": "regression", "lags": 3}, mean="historical_mean")
    made, count = fit(client, study, data, horizons=(2,))
    assert made.origins[made.listed[..., 0].argmax(axis=1)].tolist() == [23, 38]
    assert count.failed == 0


@pytest.mark.parametrize(
    ("expert", "message"),
    [
        ({"model": "regression", "min_train": 60}, 'too short. "a" has 50 values, and the first fit needs 61'),
        ({"model": "regression", "regressors": ["xx"]}, 'Did you mean "x"'),
        ({"model": "regression", "targets": ["x"]}, '"x" is not a target'),
        ({"model": "regression", "targets": ["a"]}, 'no expert forecasts "b"'),
        ({"model": "regression", "regressors": ["b"], "known_in_advance": True}, '"b" cannot be known in advance'),
        ({"model": "regression", "lags": 4, "window": 8}, "Widen the window"),
        ({"model": "tvp_var", "lags": 15}, "62 coefficients would drift"),
        ({"model": "tvp_var", "training": 4}, "Raise it to 7"),
        ({"model": "bvar", "lags": 200}, "the limit is 301"),
        ({"model": "bvar", "trees": 200}, 'does not take the key "trees"'),
        ({"model": "bvra"}, 'Did you mean "bvar"'),
    ],
)
def test_settings_that_cannot_work_are_refused_before_any_fit(expert, message):
    with pytest.raises(InputError, match=message):
        outline(study_of(one=expert), series_of(noise(50), ["a", "b"]))


def test_bart_without_its_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "stochtree", None)
    with pytest.raises(InputError, match=r"pip install .*\[bart\]"):
        outline(study_of(trees="bart"), series_of(noise(50)))


def test_a_new_seed_refits_only_what_drew_random_numbers(client, tmp_path):
    def by_seed(past):
        return normal([past.seed], 1.0)

    def by_copy(past):
        return normal([copy.deepcopy(past).seed], 1.0)

    plain = {"ar": "regression", "exact": "bvar", "own": lambda past: normal([past.y[-1]], 1.0)}
    random = {"by_rng": everything_it_is_given, "by_seed": by_seed, "by_copy": by_copy}
    layout = {"targets": "a", "first_origin": 28}
    fit(client, study_of(0, **plain, **random), noise(30), tmp_path, **layout)
    reseeded, count = fit(client, study_of(1, **plain, **random), noise(30), tmp_path, **layout)
    assert count == FitCount(fitted=6, reused=6)
    apart, _ = fit(client, study_of(1, **plain, **random), noise(30), **layout)
    assert same(reseeded.distributions, apart.distributions)
    assert fit(client, study_of(0, **plain, **random), noise(30), tmp_path, **layout)[1] == FitCount(reused=12)


def test_studies_that_share_a_cache_count_a_shared_fit_once():
    series, cache = series_of(noise(30), ["a"], first_origin=28), Cache()
    studies = [study_of(seed, ar="regression", sv="sv_regression") for seed in (0, 1, 1)]
    assert [estimate(study, series, cache)[0] for study in studies] == [4, 2, 0]
