"""Expresses pooled forecasts in each of the hubverse's output types."""

from collections.abc import Sequence

import numpy as np

from backtest.analysis.pooled import Forecast, Forecasts
from backtest.core.arrays import Floats
from backtest.distributions import HUB_LEVELS, Kind
from backtest.errors import InputError, join_names
from backtest.hub.config import NA, OutputType, canonical, spell
from backtest.inputs.layouts.nonparametric import is_numeric

Output = tuple[Sequence[str], Floats]  # one forecast's ids and values

KINDS = ("quantile", "pmf", "cdf", "median", "mean", "sample")  # in the order in which they are written
_USUAL_SAMPLES = 100
_TAIL = 1e-4  # stands in for the levels 0 and 1 of a forecast that has no bounds


def express(forecasts: Forecasts, kind: str, output: OutputType, asked: list[float] | None) -> list[Output | None]:
    """Each forecast's ids and values, or None for one that cannot give this output type.

    Samples come in rising order, with ids that count from 0.
    """
    if kind in ("pmf", "cdf"):
        found = [_probabilities(item, kind, output.ids) for item in forecasts]
    else:
        ids, levels = _levels(kind, output, asked)
        found = [(ids, values) for values in _admissible(_summaries(forecasts, kind, levels), output)]
    return [each if each is not None and np.isfinite(each[1]).all() else None for each in found]


def _levels(kind: str, output: OutputType, asked: list[float] | None) -> tuple[Sequence[str], Floats]:
    """The ids, and the level of the quantile that each stands for."""
    if kind == "sample":  # the middles of equal slices, which describe a distribution better than random draws do
        rule = output.output_type_id_params
        count = max(rule.min_samples_per_task, min(_USUAL_SAMPLES, rule.max_samples_per_task or _USUAL_SAMPLES))
        return [str(number) for number in range(count)], (np.arange(count) + 0.5) / count
    if kind != "quantile":
        return [NA], np.array([0.5])
    ids = list(output.ids) or [spell(float(level)) for level in asked or HUB_LEVELS]
    if asked is not None:
        if not {float(level) for level in output.output_type_id.required} <= set(asked) <= set(map(float, ids)):
            raise InputError(f"The hub takes the levels {join_names(ids, 30)}. Leave out --quantiles to get them.")
        ids = [text for text in ids if float(text) in asked]
    return ids, np.array(ids, dtype=float)


def _summaries(forecasts: Forecasts, kind: str, levels: Floats) -> Floats:
    if kind == "mean":
        return forecasts.mean()[:, None]
    values = forecasts.quantile(levels)
    ends = np.isin(levels, (0, 1))
    if not np.isfinite(values[:, ends]).all():
        near = forecasts.quantile(levels[ends].clip(_TAIL, 1 - _TAIL))
        values[:, ends] = np.where(np.isfinite(values[:, ends]), values[:, ends], near)
    return np.sort(values, axis=1)


def _admissible(values: Floats, output: OutputType) -> Floats:
    """Within the hub's bounds, and whole if it wants whole numbers. Neither step can make quantiles cross."""
    low, high = output.value.bounds
    if output.value.type == "integer":
        values = np.rint(values)
        low = np.ceil(low)
        high = np.floor(high)
    return np.asarray(np.clip(values, low, high) + 0.0)


def _probabilities(item: Forecast, kind: str, ids: Sequence[str]) -> Output | None:
    if item.is_categorical:
        chances = {canonical(str(label)): chance for label, chance in item.probabilities().items()}
        ids = ids or [str(label) for label in item.probabilities().index]
        values = np.array([chances.get(canonical(label), 0.0) for label in ids])
        if abs(values.sum() - 1) > 1e-6:
            return None
        return ids, values / values.sum() if kind == "pmf" else np.minimum(np.cumsum(values), 1)
    if not ids or not all(map(is_numeric, ids)):
        return None
    ids = sorted(ids, key=lambda text: float(text.strip("[(").partition(",")[0]))
    edges = np.array([float(text.strip("[]()").rpartition(",")[2]) for text in ids])  # the upper ones
    if kind == "cdf":
        return ids, _at_or_below(item, edges)
    if "," not in ids[0]:  # a number takes the outcomes that are nearer to it than to its neighbours
        below = item.cdf(np.nextafter((edges[:-1] + edges[1:]) / 2, -np.inf))
    elif ids[0][0] == "(" and ids[0][-1] == "]":
        below = _at_or_below(item, edges[:-1])
    else:
        below = item.cdf(np.nextafter(edges[:-1], -np.inf))
    return ids, np.diff(np.maximum.accumulate(np.clip([0, *below, 1], 0, 1)))  # the outer bins take the tails


def _at_or_below(item: Forecast, thresholds: Floats) -> Floats:
    """Members' bins that hold their upper edges were stretched to the end of that outcome's bin when they were read."""
    points = np.nextafter(thresholds, np.inf)
    width = item.resolution
    if width > 0 and item.members is not None and (item.members.kind == Kind.BINS).any():
        stretched = (np.floor(thresholds / width + 1e-9) + 0.5) * width
        points = stretched if (np.diff(stretched) > 0).all() else points
    return np.asarray(np.maximum.accumulate(np.clip(item.cdf(points), 0, 1)))
