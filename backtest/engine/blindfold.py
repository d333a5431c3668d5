"""Catches an expert that gets at the outcomes by a way of its own, such as reading the data file.

Cutting the inputs cannot, since it leaves that way open. So the expert is handed shuffled series. An honest one then
knows nothing of the true outcomes, and its forecasts stop moving with them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backtest.arrays import Floats
from backtest.engine.fits import fit_experts
from backtest.engine.session import Session
from backtest.series import Releases, Series
from backtest.study import Study

SIGMAS = 5.0  # how far a rank correlation must lie from 0, in standard errors
LEAST_CHANGES = 10


def peeking_experts(study: Study, series: Series | None, session: Session) -> dict[str, str]:
    """For each expert of the user's own, a finding, or "" if there is none."""
    own = {name: section for name, section in study.experts.items() if not section.built_in}
    if not own or series is None:
        return {}
    rng = np.random.default_rng(study.seed)
    blind = replace(series, releases=_shuffled(series.releases, rng), ahead=_shuffled(series.ahead, rng))
    fitted, _ = fit_experts(study.model_copy(update={"experts": own}), blind, None, session, False)
    assert fitted.distributions is not None
    centres = fitted.distributions.quantile(0.5)
    findings = dict.fromkeys(fitted.experts, "")
    for row, name in enumerate(fitted.series):
        truth = series.releases[name].at(np.iinfo(np.int64).max, len(series.times))
        outcomes = truth[np.searchsorted(series.times, fitted.times[row]).clip(max=len(truth) - 1)]
        for column, expert in enumerate(fitted.experts):
            if not findings[expert] and (correlation := _tracking(centres[row, :, column], outcomes)):
                findings[expert] = (
                    f'The expert "{expert}" was given shuffled data, yet its forecasts of "{name}" still move with '
                    f"the true outcomes (rank correlation {correlation:.2f}). It reads them from somewhere else."
                )
    return findings


def _shuffled(releases: Mapping[str, Releases], rng: np.random.Generator) -> dict[str, Releases]:
    """The same values and the same gaps, in another order."""
    shuffled = {}
    for name, series in releases.items():
        value, known = series.value.copy(), ~np.isnan(series.value)
        value[known] = rng.permutation(value[known])
        shuffled[name] = replace(series, value=value)
    return shuffled


def _tracking(forecasts: Floats, outcomes: Floats) -> float | None:
    """The rank correlation of their changes, if chance cannot explain it. Changes leave out shared trends."""
    from scipy.stats import rankdata

    changes = np.diff([forecasts, outcomes], axis=1)
    changes = changes[:, np.isfinite(changes).all(axis=0)]
    if (n := changes.shape[1]) < LEAST_CHANGES or not np.ptp(changes, axis=1).all():
        return None
    correlation = float(np.corrcoef(rankdata(changes, axis=1))[0, 1])
    # Differencing two unrelated white noises raises the variance of their correlation by half.
    return correlation if correlation > np.tanh(SIGMAS * np.sqrt(1.5 / (n - 3))) else None
