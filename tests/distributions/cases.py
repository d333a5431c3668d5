"""Forecasts of every kind, and slow ways to work out what they should give."""

import numpy as np
from scipy import stats

from backtest import distributions as d
from backtest.combine.pooled import Pooled, Unpooled
from backtest.metrics.objective import Objective, measures

LEVELS = np.array(d.HUB_LEVELS)


def through(values, levels=LEVELS, **bounds):
    return d.quantiles([len(levels)], levels, values, **bounds)


def drawn(values):
    return d.samples([len(values)], values)


_rng = np.random.default_rng(0)
_NINE = [0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975]

# Each has the shape (1,).
CASES = {
    "normal": d.normal([3.0], 2.0),
    "narrow normal": d.normal([4.0], 0.02),
    "t": d.student_t([4.0], 2.0, 1.5),
    "lognormal": d.lognormal([1.0], 0.6),
    "poisson": d.poisson([3.5]),
    "negative binomial": d.negative_binomial([4.0], 1.5),
    "two modes": d.normal_mixture([[0.0, 7.0]], [[0.5, 1.0]]),
    "posterior draws": d.normal_mixture(_rng.normal(3, 1, (1, 300)), _rng.lognormal(0, 0.3, (1, 300))),
    "skewed quantiles": through(stats.gamma(3).ppf(LEVELS)),
    "tied quantiles": through([0, 0, 0, 1, 2, 2, 5, 8, 8], _NINE, lower=0),
    "bounded quantiles": through([1, 2, 5], [0.25, 0.5, 0.75], lower=0, upper=6),
    "one value": through([2, 2, 2], [0.1, 0.5, 0.9]),
    "few draws": drawn(_rng.normal(3, 2, 20)),
    "many draws": drawn(_rng.gamma(2, 2, 3000)),
    "drawn counts": drawn(_rng.poisson(2, 1000)),
    "bins": d.bins([4], [0, 1, 2, 6], [1, 2, 5, 8], [0.1, 0.4, 0.3, 0.2]),
    "open bins": d.bins([3], [-np.inf, 1, 3], [1, 3, np.inf], [0.2, 0.5, 0.3]),
    "masses": d.masses([3], [0, 2, 5], [0.25, 0.5, 0.25]),
}


def side_by_side(*names):
    """Distributions (1, K)."""
    return d.Distributions.concatenate([CASES[name] for name in names]).reshape(1, -1)


STEP = 0.002
GRID = np.arange(-80, 120, STEP) + STEP / 2  # whole numbers fall between the points, so jumps there cost no accuracy


def crps_by_definition(cdf_on_grid, outcome):
    return ((cdf_on_grid - (outcome <= GRID)) ** 2).sum() * STEP


def measured(forecasts, outcome, weights=None, resolution=np.nan):
    """What a store keeps of the mixtures under some weights (T, K), or else of the experts."""
    members = Objective().on(forecasts, outcome, resolution).members
    if weights is not None:
        return measures(Pooled(members, np.nan_to_num(weights)))
    return {name: values.reshape(forecasts.shape) for name, values in measures(Unpooled(members)).items()}
