"""Made-up panels of forecasts, run through the in-memory core."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from backtest import distributions as d
from backtest.combine import get_combiner
from backtest.core.batch import Batch, Entries, Revisions, Rows
from backtest.core.spaces import Space
from backtest.metrics import Objective, get_metric
from backtest.pools import get_method
from backtest.pools.backtests import Group, Pool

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

    def group(self, metric):
        """Its rows are in the order of target and then of origin."""
        n_times, n_targets, n_experts = self.mean.shape
        target, origin = np.divmod(np.arange(n_times * n_targets), n_times)
        time = (origin + self.lead[target]) * self.period
        mean = self.mean.swapaxes(0, 1).reshape(-1, n_experts)
        row, expert = np.nonzero(~np.isnan(mean))
        mean, sd = mean[row, expert], self.sd[target[row]]
        first = self.outcome.T.ravel()
        last = first if self.revised is None else self.revised.T.ravel()
        given = d.normal(mean, sd)
        if metric == "wis":
            values = mean[:, None] + sd[:, None] * ndtri(LEVELS)
            given = d.quantiles(np.full(len(row), len(LEVELS)), np.tile(LEVELS, len(row)), values, self.lower)
        elif metric in ("mae", "mse"):
            given = d.points(mean)
        elif metric in ("brier", "rps"):
            shares = np.diff(ndtr((np.array([-np.inf, 49, 51, np.inf]) - mean[:, None]) / sd[:, None]))
            given = d.categories(np.full(len(row), 3), np.tile([0, 1, 2], len(row)), shares)
            first, last = (np.digitize(each, [49, 51]).astype(float) for each in (first, last))
        z = self.z.swapaxes(0, 1).reshape(len(time), -1)
        origin = origin * self.period
        rows = Rows(target, time, origin, time, origin, origin, time, -1 + 0 * time, 0 * time, last, first, z)
        scores = (given[:, None].log_score(each[row])[:, 0] for each in (last, first))
        later = Revisions(np.arange(len(time)), time + self.delay * self.period, last)
        batch = Batch(
            "integer", names("t", n_targets), names("e", n_experts), names("z", z.shape[1]), np.zeros(n_experts, bool),
            np.full(n_targets, np.nan), rows, Entries(row, expert, *scores, given),
            later[: 0 if self.revised is None else None], np.tile([self.lower, np.inf], (n_targets, 1)),
        )  # fmt: skip
        return Group(batch, Objective(get_metric(metric)), np.ones(len(time), bool))


def names(prefix, count):
    return tuple(f"{prefix}{number}" for number in range(count))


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


def pool(method, variables=(), *, recalibrate=True, shared=True):
    method = get_method(method)
    options = replace(method.defaults, share=shared, recalibrate=recalibrate, learn_from="newest")
    return Pool(0, "", "", method, method.resolve(), Space("z", "z", variables) if variables else None, options=options)


def run(method, metric, data, variables=(), **options):
    return data.group(metric).choose(pool(method, variables, **options))


def columns(choice):
    """Everything that a choice says, with one row for each forecast."""
    parts = [choice.weights, *(choice.details[name] for name in sorted(choice.details))]
    return np.column_stack(parts if choice.forecast is None else [*parts, choice.forecast.quantile(LEVELS)])


def table(choice, data):
    """The same, by origin and target."""
    return columns(choice).reshape(*data.outcome.T.shape, -1).swapaxes(0, 1)


def losses(metric, data, choice=None, combine="mean"):
    """The losses (T, N) of a choice, or of equal weights. Those mix densities, and `combine` anything else."""
    group = data.group(metric)
    combiner = get_combiner("linear" if choice is not None or metric == "log_score" else combine)
    choice = group.choose(pool("equal", recalibrate=False)) if choice is None else choice
    return group.scores.loss(combiner, choice).reshape(data.outcome.T.shape).T
