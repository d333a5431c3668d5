"""`Metric`, its registry, and the metrics that are built in."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backtest.combine import Context, Members, Parameters, Pooled
from backtest.combine.pooled import Unpooled
from backtest.core.arrays import Floats, Ints
from backtest.core.registry import Registry
from backtest.distributions import Distributions, Kind, Mixture
from backtest.distributions.container import leading
from backtest.errors import InputError, suggest

Forecast = Pooled | Unpooled

_NUMERIC = frozenset(Kind) - {Kind.NONE, Kind.CATEGORIES}
# The kinds of forecast that can give what a metric needs. NONE stands for a bare log score.
NEEDS: dict[str, frozenset[Kind]] = {
    "density": frozenset(Kind) - {Kind.POINT},
    "distribution": _NUMERIC - {Kind.POINT},
    "quantiles": _NUMERIC - {Kind.POINT},
    "point": _NUMERIC,
    "mean": _NUMERIC,
    "categories": frozenset({Kind.CATEGORIES}),
}
SCALED = {"mase": "mae", "rmsse": "mse", "scaled_pinball": "pinball"}  # the loss that each divides by the series' scale
SHOWN_ONLY = {"wape": "mae", "bias": "mae", "rmse": "mse"}  # figures of tables, each with the metric nearest to it


@dataclass(frozen=True)
class Metric:
    """A loss that pools can be tuned on, ranked by and tested on.

    Parameters
    ----------
    name
        The name in study files and after ``--metric``.
    loss
        ``loss(forecast, outcome)`` takes n forecasts and their outcomes (n,), both on the study's
        scale, and returns n losses. Lower is better. ``forecast.series`` and ``forecast.scale`` tell series apart.
    needs
        What a forecast must give: a "distribution", "quantiles", a "point" (its median), a "mean", "categories" or a
        "density". Point forecasts give only "point" and "mean".
    version
        Raise it when results change, so that stored ones are not reused.
    higher_is_better
        Whether tables show minus the loss, as they do for the log score.

    Examples
    --------
    >>> from backtest.distributions import normal
    >>> shortfall = Metric("shortfall", lambda forecast, outcome: np.maximum(outcome - forecast.quantile(0.9), 0))
    >>> shortfall(normal([0.0, 2.0], 1.0), 2.0).round(2).tolist()
    [0.72, 0.0]
    """

    name: str
    loss: Callable[[Any, Floats], Floats]
    needs: str = "distribution"
    version: int = 1
    higher_is_better: bool = False

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise InputError(f'The metric "{self.name}" needs a function of (forecast, outcome) as its loss.')
        if self.needs not in NEEDS:
            raise InputError(f'The metric "{self.name}" cannot need "{self.needs}". {suggest(str(self.needs), NEEDS)}')

    def __call__(self, forecast: Distributions | Mixture, outcome: ArrayLike) -> Floats:
        """The losses of forecasts of any shape, with outcomes that line up with the leading axes."""
        shape = forecast.weights.shape[:-1] if isinstance(forecast, Mixture) else forecast.shape
        flat = np.broadcast_to(leading(np.asarray(outcome, dtype=np.float64), len(shape)), shape).ravel()
        given = forecast.members if isinstance(forecast, Mixture) else forecast.reshape(*shape, 1)
        size = len(flat), given.shape[-1]
        members = Members(given.reshape(size), Parameters(), Context(flat, np.full(len(flat), np.nan)))
        scored = Pooled(members, forecast.weights.reshape(size)) if isinstance(forecast, Mixture) else Unpooled(members)
        return np.where(np.isnan(flat), np.nan, self.loss(scored, flat)).reshape(shape)


def pinball(miss: Floats, level: Floats) -> Floats:
    """The pinball loss of outcomes minus quantiles."""
    return level * miss - np.minimum(miss, 0)


def mean_pinball(quantiles: Floats, levels: Floats, outcome: Floats) -> Floats:
    """The mean pinball loss (n,) of quantiles (n, L) at levels that are padded with NaN."""
    losses = pinball(outcome[:, None] - quantiles, levels)
    padding = np.isnan(levels)
    if not padding.any():
        return np.asarray(np.einsum("nl->n", losses) / levels.shape[1])
    return np.asarray(losses.sum(axis=1, where=~padding) / (~padding).sum(axis=1))


def _minus_log_score(forecast: Forecast, outcome: Floats) -> Floats:
    return -forecast.log_score()


def _pinball(forecast: Forecast, outcome: Floats) -> Floats:
    return mean_pinball(forecast.inverse_cdf(forecast.levels), forecast.levels, outcome)


def _wis(forecast: Forecast, outcome: Floats) -> Floats:
    return 2 * _pinball(forecast, outcome)


def _crps(forecast: Forecast, outcome: Floats) -> Floats:
    return forecast.crps(outcome)


def _mae(forecast: Forecast, outcome: Floats) -> Floats:
    return np.abs(forecast.median() - outcome)


def _mse(forecast: Forecast, outcome: Floats) -> Floats:
    return np.square(forecast.mean() - outcome)


def divisor(name: str, context: Context) -> Floats:
    """(T,) what a metric divides each forecast's loss by. It is NaN for one that the metric leaves out."""
    if name not in SCALED:
        return np.ones(len(context))
    scale = context.squared_scale if name == "rmsse" else context.scale
    return np.where(scale > 0, scale, np.nan)


def _mase(forecast: Forecast, outcome: Floats) -> Floats:
    return _mae(forecast, outcome) / divisor("mase", forecast.members.context)[forecast.index]


def _rmsse(forecast: Forecast, outcome: Floats) -> Floats:
    return _mse(forecast, outcome) / divisor("rmsse", forecast.members.context)[forecast.index]


def _scaled_pinball(forecast: Forecast, outcome: Floats) -> Floats:
    return _pinball(forecast, outcome) / divisor("scaled_pinball", forecast.members.context)[forecast.index]


def has_past(target: Ints, scale: Floats) -> bool:
    """Whether any target has a scale for all of these forecasts. The others may then be new series."""
    return bool(((np.bincount(target) > 0) & (np.bincount(target, np.isnan(scale)) == 0)).any())


def too_little_past(name: str) -> str:
    """Why a scaled metric is refused."""
    return (
        f"{name} divides by each series' past changes, and no series has more than `season` values before its first "
        "forecast. Give the series' earlier values under [outcomes] (outcomes= in Python), or start the period later."
    )


def _bias(forecast: Forecast, outcome: Floats) -> Floats:
    return forecast.median() - outcome


def _covered(tail: float, forecast: Forecast, outcome: Floats) -> Floats:
    lower, upper = forecast.quantile([tail, 1 - tail]).T
    return np.where(np.isnan(lower), np.nan, (lower <= outcome) & (outcome <= upper))


def figure_metric(name: str) -> Metric | None:
    """What a table sums for a figure that can only be shown, such as `wape` or `cover80`."""
    if name in _REGISTERED:
        return None
    if re.fullmatch(r"cover[1-9]\d", name):
        return Metric(name, partial(_covered, round(0.5 - int(name[-2:]) / 200, 3)), "quantiles")
    if name == "bias":
        return Metric(name, _bias, "point")
    return get_metric(SHOWN_ONLY[name]) if name in SHOWN_ONLY else None


def category_errors(probabilities: Floats, outcome: Floats) -> Floats:
    """Probabilities (n, J) minus 1 for the category that came about, with more columns if that lies beyond them."""
    width = max(probabilities.shape[1], int(np.fmax.reduce(outcome, initial=0)) + 1)
    padded = np.hstack([probabilities, np.zeros((len(probabilities), width - probabilities.shape[1]))])
    return np.asarray(padded - (np.arange(width) == outcome[:, None]))


def _brier(forecast: Forecast, outcome: Floats) -> Floats:
    return np.asarray(np.square(category_errors(forecast.probabilities(), outcome)).sum(axis=1))


def _rps(forecast: Forecast, outcome: Floats) -> Floats:
    return np.asarray(np.square(category_errors(forecast.probabilities(), outcome).cumsum(axis=1)).sum(axis=1))


log_score = Metric("log_score", _minus_log_score, "density", higher_is_better=True)
_BUILT_IN = (
    log_score,
    Metric("pinball", _pinball, "quantiles"),
    Metric("wis", _wis, "quantiles"),
    Metric("crps", _crps, "distribution"),
    Metric("mae", _mae, "point"),
    Metric("mse", _mse, "mean"),
    Metric("brier", _brier, "categories"),
    Metric("rps", _rps, "categories"),
    Metric("mase", _mase, "point"),
    Metric("rmsse", _rmsse, "mean"),
    Metric("scaled_pinball", _scaled_pinball, "quantiles"),
)

_REGISTERED: dict[str, Metric] = {}
_REGISTRY = Registry(Metric, lambda: _BUILT_IN, _REGISTERED)


def register_metric(metric: Metric) -> Metric:
    """Let studies and leaderboards name a metric of your own. Registering a name again replaces it.

    Parameters
    ----------
    metric
        Its name must not be that of a built-in metric.

    Returns
    -------
    Metric
        The same metric.

    Examples
    --------
    >>> _ = register_metric(Metric("ape", lambda forecast, y: abs(forecast.median() / y - 1), needs="point"))
    >>> "ape" in metric_names()
    True
    """
    return _REGISTRY.register(metric)


def get_metric(name: str) -> Metric:
    """The metric of a name."""
    if name in SHOWN_ONLY and name not in _REGISTERED:
        raise InputError(
            f'Nothing is tuned on or ranked by "{name}". Use the metric "{SHOWN_ONLY[name]}", and add {name} to a '
            f'leaderboard with --show {name} (show=["{name}"] in Python).'
        )
    return _REGISTRY.get(name)


def metric_names() -> tuple[str, ...]:
    """The built-in names, then those registered in this process."""
    return _REGISTRY.names()


def available_metrics(kinds: Iterable[int], has_log_scores: bool = False) -> tuple[str, ...]:
    """The metrics that forecasts of these kinds can all give. `Kind.NONE` stands for a bare log score.

    `has_log_scores` says that every forecast has one, as a point forecast does only if its table states it.
    """
    found = {Kind(int(kind)) for kind in kinds}
    needs = {need for need, able in NEEDS.items() if found <= able or (has_log_scores and need == "density")}
    return tuple(name for name in metric_names() if get_metric(name).needs in needs)
