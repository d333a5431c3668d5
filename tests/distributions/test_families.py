"""Each kind of distribution against SciPy, scoringrules and the definitions."""

import numpy as np
import pytest
import scoringrules as sr
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from backtest import distributions as d
from backtest.errors import InputError
from tests.distributions.cases import CASES, GRID, LEVELS, STEP, crps_by_definition, drawn, through

PARAMETRIC = [
    (d.normal(1.5, 0.3), stats.norm(1.5, 0.3)),
    (d.student_t(3.5, -2, 4), stats.t(3.5, -2, 4)),
    (d.student_t(1e5, 0, 1), stats.t(1e5)),
    (d.lognormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    (d.poisson(2500), stats.poisson(2500)),
    (d.poisson(0.2), stats.poisson(0.2)),
    (d.negative_binomial(30, 2.5), stats.nbinom(2.5, 2.5 / 32.5)),
    (d.negative_binomial(5000, 4000), stats.nbinom(4000, 4 / 9)),
]


@pytest.mark.parametrize(("ours", "theirs"), PARAMETRIC)
def test_parameters_match_scipy_also_forty_standard_deviations_out(ours, theirs):
    x = theirs.mean() + theirs.std() * np.array([-40, -8, -1, 0, 0.3, 2, 8, 40])
    x = np.rint(x) if ours.discrete else x
    assert_allclose(ours.log_score(x), theirs.logpmf(x) if ours.discrete else theirs.logpdf(x), rtol=0, atol=1e-10)
    assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=1e-10, atol=1e-300)
    assert_allclose(ours.quantile(LEVELS), theirs.ppf(LEVELS), rtol=1e-10, atol=1e-14)
    assert_allclose([ours.mean(), ours.sd()], [theirs.mean(), theirs.std()], rtol=1e-10)


@pytest.mark.parametrize(("ours", "theirs"), PARAMETRIC[:4])
@pytest.mark.parametrize("width", [1e-9, 0.01, 0.25])
def test_a_bins_probability_is_the_integral_of_the_density_however_far_out(ours, theirs, width):
    for y in theirs.mean() + theirs.std() * np.array([0, 0.5, 8, 40]):
        height = theirs.logpdf(y)
        area = integrate.quad(lambda u, y=y, top=height: np.exp(theirs.logpdf(y + u * width) - top), -0.5, 0.5)[0]
        underflows = theirs.sf(y) == 0 and theirs.dist.name == "t"
        assert ours.log_score(y, width) == pytest.approx(
            height + np.log(area * width), abs=0.01 if underflows else 1e-6
        )


def test_a_wide_bin_of_counts_sums_their_probabilities():
    for y in (0, 20, 100):
        expected = special.logsumexp(stats.poisson(12).logpmf(np.arange(y - 5, y + 5)))
        assert d.poisson(12).log_score(y, 10) == pytest.approx(expected, abs=1e-10)


def test_crps_matches_scoringrules():
    y, draws = np.array([0.0, 1.0, 3.0, 17.0]), np.random.default_rng(1).normal(size=200)
    means, sds = draws[:50], np.exp(draws[50:100] / 4)
    for ours, theirs in [
        (d.normal(1, 2), sr.crps_normal(y, 1.0, 2.0)),
        (d.student_t(3, 1, 2), sr.crps_t(y, 3.0, 1.0, 2.0)),
        (d.poisson(4), sr.crps_poisson(y, 4.0)),
        (d.negative_binomial(6, 2), sr.crps_negbinom(y, 2.0, 0.25)),
        (drawn(draws)[0], sr.crps_ensemble(y, np.tile(draws, (4, 1)), estimator="nrg")),
        (d.normal_mixture(means, sds), [sr.crps_mixnorm(at, means, sds) for at in y]),
        (d.normal_mixture(means[:3], sds[:3]), [sr.crps_mixnorm(at, means[:3], sds[:3]) for at in y]),
    ]:
        assert_allclose(ours.crps(y), theirs, rtol=1e-8)
    assert_allclose(d.lognormal(0.5, 0.7).crps(y[1:]), sr.crps_lognormal(y[1:], 0.5, 0.7), rtol=1e-10)


@pytest.mark.parametrize(("mean", "size"), [(0, 1), (1e-3, 5), (2e4, 1e9), (3e3, 0.4)])
def test_the_crps_of_extreme_counts_is_the_sum_that_defines_it(mean, size):
    forecast, k, y = d.negative_binomial(mean, size), np.arange(200_000 if size < 1 else 30_000), np.floor(mean)
    assert forecast.crps(y) == pytest.approx(((forecast.cdf(k) - (k >= y)) ** 2).sum(), rel=1e-6, abs=1e-12)


def test_a_cauchy_forecast_has_a_crps_but_no_mean():
    cauchy = d.student_t(1, 0, 1)
    assert cauchy.crps(0) == pytest.approx(np.log(4) / np.pi, rel=1e-6)
    assert np.isnan(cauchy.mean())


@pytest.mark.parametrize("name", CASES)
def test_crps_moments_quantiles_and_draws_all_follow_from_the_cdf(name):
    forecast = CASES[name][0]
    grid = GRID if name != "posterior draws" else GRID[5::10]
    cdf = np.interp(GRID, grid, forecast.cdf(grid))
    assert (np.diff(cdf) > -1e-15).all()
    for y in (-3, 0, 2, 4.5, 11):
        assert forecast.crps(y) == pytest.approx(crps_by_definition(cdf, y), abs=2e-4)
    mass, x = np.diff(cdf), GRID[1:] - STEP / 2
    assert forecast.mean() == pytest.approx(mass @ x, abs=1e-3)
    assert forecast.sd() == pytest.approx(np.sqrt(mass @ (x - mass @ x) ** 2), rel=2e-3, abs=1e-6)
    quantiles = forecast.quantile(LEVELS)
    assert (forecast.cdf(quantiles) >= LEVELS - 1e-12).all()
    assert (forecast.cdf(quantiles - 1e-6) < LEVELS).all()
    assert_allclose(
        (forecast.sample(20_000, seed=1)[:, None] <= quantiles).mean(0), forecast.cdf(quantiles), atol=0.015
    )


@pytest.mark.parametrize("name", [name for name in CASES if name != "open bins"])
def test_the_probabilities_of_all_outcomes_sum_to_one(name):
    outcomes = np.arange(-300, 8 if name == "bins" else 300)  # the top edge, 8, is let into the last bin
    assert d.Mixture(CASES[name], np.ones(1)).probability(outcomes).sum() == pytest.approx(1, abs=1e-7)


def test_a_normals_quantiles_give_back_that_normal():
    y = np.array([-79, -3, 1, 1.1, 6, 81.0])
    forecast, normal = through(stats.norm(1, 2).ppf(LEVELS))[0], d.normal(1, 2)
    assert_allclose(forecast.log_score(y), normal.log_score(y), rtol=1e-10)
    assert_allclose(forecast.log_score(y, 0.01), normal.log_score(y, 0.01), rtol=1e-10)
    assert_allclose(forecast.crps(y), normal.crps(y), rtol=1e-10)


def test_each_tail_is_the_normal_through_the_outer_two_quantiles():
    forecast, z = through([0, 1, 2, 10], [0.05, 0.25, 0.75, 0.95])[0], stats.norm.ppf([0.75, 0.95])
    assert forecast.log_score(14) == pytest.approx(stats.norm.logpdf(14, 2 - z[0] * 8 / np.ptp(z), 8 / np.ptp(z)))
    assert forecast.log_score(-2) == pytest.approx(stats.norm.logpdf(-2, 1 + z[0] / np.ptp(z), 1 / np.ptp(z)))


def test_tied_quantiles_are_a_point_mass_and_a_tied_tail_still_reaches_out():
    forecast = CASES["tied quantiles"][0]
    assert_allclose(np.exp(forecast.log_score([0, 2], 1e-9)), [0.1, 0.25], rtol=1e-6)
    assert np.isfinite(forecast.log_score(30, 1))
    assert forecast.log_score(-1, 1) == -np.inf


def test_crossed_quantiles_are_found_and_sorted():
    assert d.has_crossing([3, 3], [1, 3, 2, 0, 0, 1]).tolist() == [True, False]
    assert through([1, 3, 2], [0.25, 0.5, 0.75]).quantile([0.25, 0.5, 0.75]).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("truth", "resolution"),
    [(stats.norm(), np.nan), (stats.t(4), np.nan), (stats.lognorm(1), np.nan), (stats.nbinom(0.3, 0.3), 1.0)],
)
def test_draws_score_nearly_as_well_as_the_distribution_that_they_came_from(truth, resolution):
    rng = np.random.default_rng(2)
    y = truth.rvs(size=(40, 500), random_state=rng)
    forecasts = d.samples(np.full(40, 5000), truth.rvs(size=40 * 5000, random_state=rng))
    exact = truth.logpmf(y) if resolution == 1 else truth.logpdf(y)
    assert abs((forecasts.log_score(y, resolution) - exact).mean()) < 0.03


@pytest.mark.parametrize("draws", [[3.0], [3.0, 3.0], [1.0, 3.0], [1.0, 3.0, 4.0], [0.0] * 995 + [3.0] * 5])
def test_an_outcome_that_was_drawn_has_a_finite_score(draws):
    assert np.isfinite(drawn(draws).log_score(3.0, 1.0)).all()
    assert np.isfinite(drawn(draws).log_score(3.0)).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: d.normal(0, 0), "above 0"),
        (lambda: d.poisson(-1), "negative"),
        (lambda: through([1, 2], [0.5, 0.5]), "must rise"),
        (lambda: through([1, 2], [5, 95]), "between 0 and 1"),
        (lambda: d.masses([2], [0, 1], [0.5, 0.4]), "sum to 1"),
        (lambda: d.bins([2], [0, 1], [2, 3], [0.5, 0.5]), "overlap"),
        (lambda: d.normal(0, 1).log_score(0, 0), "resolution"),
    ],
)
def test_what_is_no_distribution_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
