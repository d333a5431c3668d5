"""Made-up panels of forecasts as the events that a learner is given."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from backtest import distributions as d
from backtest.metrics import Objective, get_metric
from backtest.pools import get_method
from backtest.pools.events import Events, NewForecasts, Outcomes
from backtest.pools.learner import Setup
from backtest.pools.recalibrated import Recalibrated

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
METRICS = ("log_score", "wis", "crps", "mae", "mse", "brier", "rps")


@dataclass(frozen=True)
class Panel:
    """Normal forecasts for T origins, N targets and K experts. Outcome (t, n) is first seen at origin t + lead[n]."""

    mean: np.ndarray  # (T, N, K), NaN where absent
    sd: np.ndarray  # (N,)
    outcome: np.ndarray  # (T, N)
    z: np.ndarray  # (T, N, d)
    lead: np.ndarray  # (N,)
    revised: np.ndarray | None = None  # (T, N), seen `delay` origins after the first release
    delay: int = 2
    period: int = 1
    lower: float = -np.inf

    def events(self, metric):
        n_times, n_targets, n_experts = self.mean.shape
        origin, target = np.divmod(np.arange(n_times * n_targets), n_targets)
        time, mean, sd = origin + self.lead[target], self.mean.reshape(-1, n_experts), self.sd[target, None]
        present = ~np.isnan(mean)
        row, known, outcome = np.arange(len(time)), time, self.outcome.ravel()
        if self.revised is not None:
            row, known, outcome = np.r_[row, row], np.r_[time, time + self.delay], np.r_[outcome, self.revised.ravel()]
        order = np.argsort(known, kind="stable")
        order = order[present.any(axis=1)[row[order]]]
        row, outcome = row[order], outcome[order]
        given, size = d.normal(mean, sd), present.astype(int)
        log_scores, pit = given[row].log_score(outcome), given[row].cdf(outcome)
        if metric == "wis":
            values = (mean[..., None] + sd[..., None] * ndtri(LEVELS))[present]
            given = d.quantiles(size * len(LEVELS), np.tile(LEVELS, len(values)), values, self.lower)
        elif metric in ("mae", "mse"):
            given = d.points(mean)
        elif metric in ("brier", "rps"):
            shares = np.diff(ndtr((np.array([-np.inf, 49, 51, np.inf]) - mean[..., None]) / sd[..., None]))[present]
            given = d.categories(size * 3, np.tile([0, 1, 2], len(shares)), shares)
            outcome = np.digitize(outcome, [49, 51]).astype(float)
        forecasts = NewForecasts(
            np.searchsorted(known[order], origin, side="right"), target, target, time * self.period,
            origin * self.period, np.ones(len(time), bool), np.full(len(time), np.nan), present,
            self.z.reshape(len(time), -1), given,
        )  # fmt: skip
        return Events(forecasts, Outcomes(row, order >= len(time), outcome, log_scores, pit))


def panel(seed, n_times=40, n_targets=3, errors=(0.3, 1.0, 1.5, 2.0), sd=1.0, bias=0.0):
    """Experts who miss a moving level by independent errors of these sizes."""
    rng = np.random.default_rng(seed)
    level = 50 + 2 * rng.normal(size=(n_times, n_targets))
    mean = level[..., None] + bias + np.array(errors) * rng.normal(size=(*level.shape, len(errors)))
    outcome, z = level + rng.normal(size=level.shape), rng.normal(size=(*level.shape, 2))
    return Panel(mean, np.full(n_targets, sd), outcome, z, np.ones(n_targets, int))


def ragged(seed, n_times=24):
    """Biased experts with gaps, a late expert, a late target, three horizons, missing z and revised outcomes."""
    whole, rng = panel(seed, n_times, bias=1.5), np.random.default_rng([seed, 1])
    mean, z = whole.mean.copy(), whole.z.copy()
    mean[rng.random(mean.shape) < 0.1] = mean[:10, :, -1] = mean[:6, -1] = z[rng.random(z.shape) < 0.1] = np.nan
    revised = whole.outcome + rng.normal(size=whole.outcome.shape)
    return replace(whole, mean=mean, z=z, lead=np.array([1, 2, 3]), revised=revised, lower=0.0)


def learner(method, metric, *, recalibrate=True, shared=True):
    method = get_method(method)
    setup = Setup(Objective(get_metric(metric)), method.resolve(), shared=shared)
    return Recalibrated(method.learner(setup), setup) if recalibrate else method.learner(setup)


def run(method, metric, data, **options):
    pool = learner(method, metric, **options)
    return pool.step(pool.start(), data.events(metric))[1]


def table(choice):
    """Everything that a choice says, with one row for each forecast."""
    parts = [choice.weights, *(choice.details[name] for name in sorted(choice.details))]
    return np.column_stack(parts if choice.forecast is None else [*parts, choice.forecast.quantile(LEVELS)])


def losses(metric, data, choice=None):
    """The losses of a choice, or of equal weights, which average quantiles and mix anything else."""
    events = data.events(metric)
    given, outcome = events.forecasts.distributions, np.empty(len(events.forecasts))
    outcome[events.outcomes.forecast] = events.outcomes.outcome
    scored = Objective(get_metric(metric)).on(given, outcome)
    if choice is not None:
        return scored.pool(choice.weights) if choice.forecast is None else scored.of(choice.forecast)
    equal = given.given / given.given.sum(axis=1, keepdims=True)
    if metric != "wis":
        return scored.pool(equal)
    return scored.of(d.quantile_rivals(given, np.ones(given.shape[1], bool))[:, 0])
