"""Catches an expert that gets at the outcomes by a way of its own, such as reading the data file.

Cutting the inputs cannot, since it leaves that way open. So the expert is handed series that are shuffled and nearly
flat. An honest one then knows nothing of the true outcomes, and even a faint leak is most of what moves its forecasts.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.series import ExpertForecasts, Releases, Series
from backtest.engine.executor import Executor
from backtest.engine.fits import fit_experts
from backtest.errors import InputError
from backtest.store.cache import Cache
from backtest.study import Study

SIGMAS = 5.0  # how far a rank correlation must lie from 0, in standard errors
MIN_CHANGES = 10
FLATTENING = 1e-3


def permutation_leak_test(study: Study, series: Series | None, executor: Executor) -> dict[str, str]:
    """For each expert of the user's own, a finding, or "" if there is none."""
    own = {name: section for name, section in study.experts.items() if not section.built_in}
    if not own or series is None:
        return {}
    return {name: _finding(study.model_copy(update={"experts": {name: own[name]}}), series, executor) for name in own}


def _finding(study: Study, series: Series, executor: Executor) -> str:
    (expert,) = study.experts
    # A model of counts cannot take flattened values, so it gets the true ones, shuffled.
    fitted = _blind(study, series, executor, FLATTENING) or _blind(study, series, executor, 1.0)
    if fitted is None or fitted.distributions is None:
        return f'The expert "{expert}" fits the true data but no shuffled copy, so it may be reading them elsewhere.'
    centres = fitted.distributions.quantile(0.5)
    for row, name in enumerate(fitted.series):
        truth = series.releases[name].at(np.iinfo(np.int64).max, len(series.times))
        outcomes = truth[np.searchsorted(series.times, fitted.times[row]).clip(max=len(truth) - 1)]
        correlation = _tracking(centres[row, :, 0], outcomes)
        if correlation:
            return (
                f'The expert "{expert}" was given shuffled data, yet its forecasts of "{name}" still move with '
                f"the true outcomes (rank correlation {correlation:.2f}). It reads them from somewhere else."
            )
    return ""


def _blind(study: Study, series: Series, executor: Executor, scale: float) -> ExpertForecasts | None:
    rng = np.random.default_rng(study.seed)
    blind = replace(series, releases=_shuffled(series.releases, scale, rng), ahead=_shuffled(series.ahead, scale, rng))
    with suppress(InputError):  # no fit succeeded
        return fit_experts(study, blind, Cache(), executor)[0]
    return None


def _shuffled(releases: Mapping[str, Releases], scale: float, rng: np.random.Generator) -> dict[str, Releases]:
    """The same gaps, and the values in another order, with their spread times `scale`."""
    shuffled = {}
    for name, series in releases.items():
        value = series.value.copy()
        known = ~np.isnan(series.value)
        if known.any():
            value[known] = scale * rng.permutation(value[known]) + (1 - scale) * value[known].mean()
        shuffled[name] = replace(series, value=value)
    return shuffled


def _tracking(forecasts: Floats, outcomes: Floats) -> float | None:
    """The rank correlation of their second differences, which no shared trend reaches, if chance cannot explain it."""
    from scipy.stats import rankdata

    changes = np.diff([forecasts, outcomes], n=2, axis=1)
    changes = changes[:, np.isfinite(changes).all(axis=0)]
    n = changes.shape[1]
    if n < MIN_CHANGES or not np.ptp(changes, axis=1).all():
        return None
    correlation = float(np.corrcoef(rankdata(changes, axis=1))[0, 1])
    # Differencing two unrelated white noises twice about doubles the variance of their correlation.
    return correlation if abs(correlation) > np.tanh(SIGMAS * np.sqrt(2 / (n - 3))) else None
