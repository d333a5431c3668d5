"""Chooses the defaults of a study from the forecasts that were read."""

from collections.abc import Collection
from typing import Any

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Kind
from backtest.errors import InputError, join_names
from backtest.inputs.sources import Sources, match_outcomes
from backtest.metrics import available_metrics
from backtest.study import Study

_USUAL_METRICS = {Kind.POINT: "mae", Kind.QUANTILES: "wis", Kind.SAMPLES: "crps", Kind.CATEGORIES: "brier"}
_IN_UNITS = ("mae", "mse", "wis", "pinball", "crps")  # the losses that grow with the size of a series
_SIZE_RATIO = 10  # series whose sizes differ by more than this factor are put on one scale


def with_defaults(study: Study, sources: Sources) -> Study:
    """The study with its metric, scale, methods, pool in use, benchmarks and baseline filled in.

    A key that has a value keeps it, so a second call changes nothing. Nothing is printed, read or written.
    """
    benchmarks = benchmarks_of(study, sources)
    metric = metric_of(study, sources)
    chosen: dict[str, Any] = {
        "evaluation.metric": metric,
        "evaluation.baseline": _baseline(sources, benchmarks),
        "pools.methods": study.pools.default_methods(local=bool(study.spaces)),
        "pools.in_use": study.default_in_use(),
        **sources.conventions,
    }
    if benchmarks:
        chosen["forecasts.benchmarks"] = benchmarks
    if sources.ignored:
        chosen["forecasts.ignore"] = list(sources.ignored)
    if not study.states("evaluation.scale"):
        chosen["evaluation.scale"] = "relative" if metric in _IN_UNITS and _sizes_differ(study, sources) else "natural"
    elif metric == "log_score" and study.evaluation.scale != "natural":
        raise InputError(
            f'{study.name}, evaluation: scale = "{study.evaluation.scale}" needs a loss. Add one, such as '
            'metric = "crps".'
        )
    return study.filled(chosen)


def describe_defaults(study: Study) -> list[str]:
    """A sentence for each default that depends on the forecasts, and is not the plainest choice."""
    chosen = study.defaults
    lines = []
    if chosen.get("evaluation.metric", "log_score") != "log_score":
        lines.append(f"The metric is {study.evaluation.metric}, which suits this kind of forecast.")
    if chosen.get("evaluation.scale") == "relative":
        lines.append("The series differ greatly in size, so each one's losses are taken relative to the baseline's.")
    if chosen.get("forecasts.benchmarks"):
        names = join_names(chosen["forecasts.benchmarks"])
        lines.append(f"These ensembles and baselines are ranked as benchmarks, and not pooled: {names}.")
    if chosen.get("evaluation.baseline", "equal") != "equal":
        lines.append(f"Gains are measured from the hub's own ensemble, {study.evaluation.baseline}.")
    return lines


def benchmarks_of(study: Study, sources: Sources) -> list[str]:
    """The study's benchmarks, or else the ensembles and baselines among its experts, unless those are all it has."""
    if study.forecasts is None or sources.forecasts is None or study.states("forecasts.benchmarks"):
        return list(study.forecasts.benchmarks) if study.forecasts else []
    experts = sources.forecasts.experts
    found = [name for name in (*sources.ensembles, *sources.baselines) if name in experts]
    return found if len(found) < len(experts) or study.experts else []


def metric_of(study: Study, sources: Sources) -> str:
    """The study's metric, or else the one that suits the forecasts of its pooled experts."""
    forecasts = sources.forecasts
    if study.states("evaluation.metric") or forecasts is None:
        return study.evaluation.metric
    pooled = ~np.isin(forecasts.experts, benchmarks_of(study, sources))[forecasts.expert]
    if not np.isnan(forecasts.score[pooled]).all():
        return "log_score"
    kinds = set(np.flatnonzero(np.bincount(forecasts.distributions.kind[pooled])).tolist()) - {Kind.NONE}
    if any(not expert.is_benchmark for expert in study.experts.values()):
        kinds.add(Kind.NORMAL)
    return usual_metric(kinds)


def usual_metric(kinds: Collection[int]) -> str:
    """The metric of the plainest of these kinds of forecast that all of them can give."""
    able = available_metrics(kinds)
    return next((name for kind, name in _USUAL_METRICS.items() if kind in kinds and name in able), "log_score")


def _baseline(sources: Sources, benchmarks: list[str]) -> str:
    """Of a hub's ensembles, the one that is called just that, or else the one with the most forecasts."""
    forecasts = sources.forecasts
    if sources.hub is None or forecasts is None:
        return "equal"
    counts = dict(zip(forecasts.experts, np.bincount(forecasts.expert).tolist(), strict=False))
    ensembles = [name for name in sources.ensembles if name in benchmarks and name in counts]
    return max(ensembles, key=lambda name: (name.lower().endswith("-ensemble"), counts[name]), default="equal")


def _sizes_differ(study: Study, sources: Sources) -> bool:
    """Whether the series' mean absolute outcomes lie too far apart for their losses to be summed."""
    if sources.one_unit:
        return False
    size = series_sizes(study, sources)
    return bool(len(size) and size.max() > _SIZE_RATIO * size.min())


def series_sizes(study: Study, sources: Sources) -> Floats:
    """The mean absolute outcome of each series where that is not 0."""
    sizes = [np.array(sources.other_sizes)]
    forecasts = sources.forecasts
    if forecasts is not None:
        outcome = match_outcomes(sources, forecasts.targets, forecasts.cases).latest
        known = ~np.isnan(outcome)
        series = forecasts.targets.series_codes[forecasts.cases.target[known]]
        sizes.append(np.bincount(series, abs(outcome[known])) / np.maximum(np.bincount(series), 1))
    if study.experts and sources.series is not None:
        fitted = (sources.series.releases[name].value for name in sources.series.targets)
        sizes.append(np.array([abs(values).mean() for values in fitted if len(values)]))
    size = np.concatenate(sizes)
    return np.asarray(size[size > 0])
