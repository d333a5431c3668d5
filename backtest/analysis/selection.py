"""Settles which targets, rows and times of a store are compared, and by which metric."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from backtest.analysis.blocks import ForecastBlock
from backtest.core import ties, times
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.date_ranges import in_ranges
from backtest.distributions import Kind
from backtest.errors import BacktestError, InputError, join_names, pluralise, suggest
from backtest.metrics import Objective, get_metric
from backtest.metrics.metric import (
    SCALED,
    SHOWN_ONLY,
    available_metrics,
    figure_metric,
    has_past,
    metric_names,
    too_little_past,
)
from backtest.metrics.objective import SCALES
from backtest.store import schema
from backtest.store.results import Results, ResultsLike
from backtest.store.window import runs, span

Names: TypeAlias = str | Sequence[str] | None

LOG_SCORE = "log_score"
_LABELS = {
    LOG_SCORE: "log score",
    "pinball": "pinball loss",
    "scaled_pinball": "scaled pinball loss",
    "brier": "Brier score",
    "rmsse": "squared scaled error",
    **{name: name.upper() for name in ("wis", "crps", "mae", "mse", "rps", "mase")},
}


@dataclass(frozen=True)
class Selection:
    """N targets, R rows (pools, then experts) and the T times of a period, under one metric.

    Throughout `analysis`, a score is higher for a better forecast, so under a loss it is minus the loss. `sign` turns
    it into what tables show.
    """

    results: Results
    targets: Ints  # (N,) indexes in the store; failed targets are left out
    pools: Ints  # indexes in the store
    experts: Ints
    period: slice
    baseline: int  # the row that gains are measured from
    metric: str = LOG_SCORE
    scale: str = "natural"
    cut_to_baseline: bool = False  # only the baseline's forecasts count, as when a user names another than the study's
    first_release: bool = False  # score against each outcome as it was first published
    scaled_by: "Selection | None" = None  # of the same targets; its baseline and period give the relative scale
    show: tuple[str, ...] = ()  # the metrics that a leaderboard adds as columns
    has_points: bool = False  # some pooled experts gave points; known only if a metric is not the study's

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Each row's pool, name, method, space and lookahead. An expert's method is `expert` or `benchmark`."""
        coordinate = self.results.coordinate
        columns = ("pool", "name", "method", "space", "lookahead")
        pools = pd.DataFrame({column: coordinate(column)[self.pools] for column in columns})
        names = coordinate("expert")[self.experts]
        method = np.where(coordinate("benchmark")[self.experts], "benchmark", "expert")
        experts = pd.DataFrame({"pool": names, "name": names, "method": method, "space": "", "lookahead": False})
        return pd.concat([pools, experts], ignore_index=True) if len(experts) else pools

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """(R,) each row's label."""
        return np.asarray(self.rows["pool"], object)

    @cached_property
    def lookahead(self) -> Bools:
        """(R,) the pools that were shown the outcomes."""
        return np.asarray(self.rows["lookahead"], bool)

    @cached_property
    def kinds(self) -> NDArray[np.object_]:
        """(R,) whether each row is a `pool`, a `benchmark` or an `expert`."""
        method = self.rows["method"]
        return np.asarray(method.where(method.isin(["benchmark", "expert"]), "pool"), object)

    @cached_property
    def equal(self) -> int:
        """The row of the equal pool, whose scored times are the ones that count."""
        return list(self.names).index("equal")

    @property
    def baselines(self) -> Ints:
        """(R,) or (1,) the row that each row's gain is measured from."""
        return np.array([self.baseline])

    @property
    def against(self) -> str:
        """The baseline's name."""
        return str(self.names[self.baseline])

    @cached_property
    def times(self) -> list[str]:
        """The period's times, as users spell them."""
        return list(self.results.times[self.period])

    @property
    def ticks(self) -> Ints:
        """(T,) the period's times."""
        return self.results.ticks[self.period]

    @cached_property
    def included(self) -> Bools:
        """(T,) false at the times that the study excludes from sums and tests."""
        attrs = self.results.attrs
        excluded = attrs["evaluation"].get("exclude", [])
        return ~in_ranges(self.ticks, attrs["time_kind"], excluded, name="evaluation.exclude")

    @property
    def has_own_metric(self) -> bool:
        """Whether the metric is the one that the pools were tuned on."""
        return bool(self.metric == self.results.attrs["evaluation"]["metric"])

    @cached_property
    def objective(self) -> Objective:
        """The metric and the scale, ready to score forecasts."""
        figure = figure_metric(self.metric)
        if figure is not None:
            return Objective(figure)
        return self.results.objective(None if self.has_own_metric else self.metric, self.scale)

    @property
    def by_intervals(self) -> bool:
        """Whether the metric judges the intervals around the pools' points."""
        return self.has_points and not self.has_own_metric and self.objective.metric.needs == "quantiles"

    @property
    def is_loss(self) -> bool:
        """Whether the metric is other than the log score, and so depends on the unit of the outcomes."""
        return self.metric != LOG_SCORE

    @property
    def higher_is_better(self) -> bool:
        """Whether tables show the score itself, and not the loss."""
        return self.metric in metric_names() and get_metric(self.metric).higher_is_better

    @property
    def sign(self) -> int:
        """What a score is multiplied by to be shown."""
        return 1 if self.higher_is_better else -1

    @property
    def label(self) -> str:
        """What a sentence calls the metric and its scale."""
        name = _LABELS.get(self.metric, self.metric)
        return {"log": f"{name} on the log scale", "relative": f"relative {name}"}.get(self.scale, name)

    def under(self, metric: str) -> "Selection":
        """The same forecasts under a metric, on the natural scale."""
        return replace(self, metric=metric, scale="natural")

    def exceeds(self, first: ArrayLike, second: ArrayLike) -> Bools:
        """Whether the first scores are better than the second by more than rounding."""
        return ties.exceeds(first, second, relative=self.is_loss)

    def members_of(self, pool: int) -> Bools:
        """Which of the store's experts one of its pools may weigh."""
        experts = self.results.coordinate("expert")
        named = self.results.recipe(pool)["options"]["experts"] or experts
        return np.asarray(np.isin(experts, named) & ~self.results.coordinate("benchmark"))

    @cached_property
    def units(self) -> Floats:
        """(N,) what each target's losses are divided by. It is 1 unless the scale is relative."""
        return np.concatenate([block.units for block in self.blocks()])

    @cached_property
    def shown(self) -> Ints:
        """(R,) the index of each row among the pools and all the store's experts."""
        return np.append(np.arange(len(self.pools)), len(self.pools) + self.experts)

    def blocks(self, depth: int = 1) -> Iterator[ForecastBlock]:
        """The period's forecasts, a block of targets at a time, with room for `depth` values for each row."""
        results = self.results
        size = (len(self.pools) + results.size("expert")) * results.most_times * depth
        for places in runs(self.targets, results.chunking.targets, size):
            yield ForecastBlock(self, places, results.window(self.targets[places], self.period))

    def values_at(
        self, names: Any, target: Ints, ticks: Ints, read: Callable[[ForecastBlock], Any], width: int = 1
    ) -> Floats:
        """What `read` gives (width, F) for `names[target]` at `ticks`. NaN for a forecast that does not count."""
        wanted = pd.MultiIndex.from_arrays([target, ticks])
        index = pd.Index(names)
        values = np.full((width, len(wanted)), np.nan)
        targets = np.intersect1d(self.targets, self.results.positions("target", names))
        for block in replace(self, targets=targets).blocks():
            own = pd.MultiIndex.from_arrays([index.get_indexer(block.names)[block.target], block.ticks])
            place = wanted.get_indexer(own)
            kept = block.counts & (place >= 0)
            values[:, place[kept]] = read(block)[..., kept]
        return values


def select(
    results: ResultsLike,
    *,
    start: object = None,
    end: object = None,
    experts: bool = False,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
    show: Names = None,
) -> Selection:
    """Check what a user asked for against the store. Whatever is not given is the study's own."""
    stored = Results.of(results)
    pools = np.flatnonzero(stored.coordinate("placebo") == 0)
    labels = stored.coordinate("pool")[pools].tolist()
    if "equal" not in labels:
        raise InputError('These results have no "equal" pool, whose times are the ones that count. Keep it in.')
    own = _study_baseline(stored)
    name = own if baseline is None else baseline
    shown = stored.coordinate("benchmark") | experts
    if name not in labels:
        shown |= stored.coordinate("expert") == name
    labels += stored.coordinate("expert")[shown].tolist()
    row = labels.index(name) if name in labels else _only_pool_named(stored, pools, name)
    targets = _finished_targets(stored, target)
    period = _period(stored, start, end)
    metric = stored.attrs["evaluation"]["metric"] if metric is None else metric
    show = show.split(",") if isinstance(show, str) else show or ()
    show = tuple(dict.fromkeys(str(each).strip() for each in show))
    has_points = _check_metrics(stored, targets, period, metric, show)
    return Selection(
        stored, targets, pools, np.flatnonzero(shown), period, row, metric, _scale(stored, targets, metric, scale),
        cut_to_baseline=name != own, show=show, has_points=has_points,
    )  # fmt: skip


def _study_baseline(results: Results) -> str:
    """The study's own baseline, or `equal` in a Dataset from which that one was dropped."""
    name = results.attrs["evaluation"]["baseline"]
    return str(name) if any(name in results.index(axis) for axis in ("pool", "name", "expert")) else "equal"


def metrics_of(results: ResultsLike, targets: Ints | None = None) -> tuple[str, ...]:
    """The metrics that all pooled experts can give, on all targets or on some. The study's own comes first."""
    stored = Results.of(results)
    own = stored.attrs["evaluation"]["metric"]
    targets = np.arange(stored.size("target")) if targets is None else targets
    names = _able(*stored.kinds(targets))
    if SCALED.keys() & names and not _has_past(stored, targets, _period(stored, None, None)):
        names = tuple(name for name in names if name not in SCALED)
    if "rps" in names and _unknown_order(stored):
        names = tuple(name for name in names if name != "rps")
    return tuple(dict.fromkeys((own, *names)))


def shown_metrics_of(results: ResultsLike) -> tuple[str, ...]:
    """All that `show` accepts."""
    names = metrics_of(results)
    return (*names, *(SHOWN_ONLY if "mae" in names else ()), *(("cover80", "cover95") if "wis" in names else ()))


def scales_of(metric: str) -> tuple[str, ...]:
    """The scales that a metric can be taken on."""
    needs = get_metric(metric).needs if metric in metric_names() else None
    if metric == LOG_SCORE:
        return ("natural",)
    return ("natural", "relative") if needs == "categories" or metric in SCALED else SCALES


def as_list(names: str | Sequence[str], what: str) -> list[str]:
    """One name or several, as a list that is not empty."""
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if not listed:
        raise InputError(f"The list of {what} is empty. Name one or more, or pass None for all.")
    return listed


def partial_note(results: Results) -> str | None:
    """The sentence that marks a store in which some targets failed."""
    failed = results.attrs["failed"]
    if not failed:
        return None
    return f"Partial results, without {pluralise(len(failed), 'target')} that failed: {join_names(failed, 5)}."


def _able(kinds: set[int], has_log_scores: bool) -> tuple[str, ...]:
    """The metrics that pools of these kinds of forecast can give. Their points have intervals."""
    of_intervals = available_metrics(Kind.QUANTILES if kind == Kind.POINT else kind for kind in kinds)
    of_intervals = tuple(name for name in of_intervals if get_metric(name).needs == "quantiles")
    return tuple(dict.fromkeys((*available_metrics(kinds, has_log_scores), *of_intervals)))


def _check_metrics(results: Results, targets: Ints, period: slice, metric: str, show: Sequence[str]) -> bool:
    """Check the metrics that are not the study's own. If there are any, say whether some experts gave points."""
    others = [name for name in (metric, *show) if name != results.attrs["evaluation"]["metric"]]
    if not others:
        return False
    kinds, has_log_scores = results.kinds(targets)
    for name in others:
        _require_metric(results, name, _able(kinds, has_log_scores), period)
    if metric in others:
        get_metric(metric)  # it refuses a figure that can only be shown
    return Kind.POINT in kinds


def _require_metric(results: Results, name: str, able: Sequence[str], period: slice) -> None:
    """Refuse a metric or a figure that is not known, or that the forecasts cannot give."""
    figure = figure_metric(name)
    if figure is None and name not in metric_names():
        raise InputError(f'There is no metric "{name}". {suggest(name, shown_metrics_of(results))}')
    if (figure or get_metric(name)).needs not in {get_metric(each).needs for each in able}:
        available = ", ".join(metrics_of(results))
        raise InputError(f'The forecasts of this store cannot give the metric "{name}". They can give: {available}.')
    if name == "rps" and _unknown_order(results):
        raise InputError(f"In these results, {_unknown_order(results)} Then run the study again.")
    if name in SCALED and schema.SCALE not in results:
        raise InputError(f"{name} needs the past of the outcomes, which this store is too old to hold. Run it again.")
    if name in SCALED and not _has_past(results, np.arange(results.size("target")), period):
        raise InputError(too_little_past(name))


def _unknown_order(results: Results) -> str | None:
    from backtest.inputs.layouts.nonparametric import unknown_order  # the readers are slow to import
    from backtest.study.vary import value_at

    stated = value_at(json.loads(results.attrs.get("study", "{}")), "forecasts.categories")
    return unknown_order(results.attrs["categories"], bool(stated or results.attrs.get("hub")))


def _has_past(results: Results, targets: Ints, period: slice) -> bool:
    for run in runs(targets, results.chunking.targets, 8 * results.most_times) if schema.SCALE in results else ():
        window = results.window(targets[run], period)
        scored = ~np.isnan(window.of_rows("outcome"))
        if has_past(window.index[0][scored], window.of_rows(schema.SCALE)[scored]):
            return True
    return False


def _scale(results: Results, targets: Ints, metric: str, scale: str | None) -> str:
    if scale is None:
        own: str = results.attrs["evaluation"]["scale"]
        is_scaled = metric in SCALED and metric != results.attrs["evaluation"]["metric"]
        return own if own in scales_of(metric) and not is_scaled else "natural"
    if scale not in SCALES:
        raise InputError(f'There is no scale "{scale}". {suggest(str(scale), SCALES)}')
    if scale not in scales_of(metric):
        others = [name for name in metrics_of(results, targets) if scale in scales_of(name)]
        remedy = f"Choose one of these metrics too: {', '.join(others)}." if others else "Leave the scale out."
        raise InputError(f'The metric "{metric}" cannot be taken on the {scale} scale. {remedy}')
    return scale


def _only_pool_named(results: Results, pools: Ints, name: str) -> int:
    """The row of a pool that is named without its space."""
    labels = results.coordinate("pool")[pools]
    matches = np.flatnonzero(results.coordinate("name")[pools] == name)
    if len(matches) == 1:
        return int(matches[0])
    if len(matches):
        choices = join_names(labels[matches])
        raise InputError(f'Cannot compare against "{name}", which ran in several spaces. Choose from: {choices}.')
    hint = suggest(name, [*labels, *results.labels("expert")])
    raise InputError(f'Cannot compare against "{name}": no pool or expert has that name. {hint}')


def _finished_targets(results: Results, wanted: Names) -> Ints:
    labels = results.coordinate("target")
    failed = results.attrs["failed"]
    if wanted is not None:
        targets = _named_targets(results, as_list(wanted, "targets"))
        for name in failed.keys() & set(labels[targets]):
            raise BacktestError(f'The target "{name}" has no results, because it failed: {failed[name]}')
        return targets
    targets = np.flatnonzero(~pd.Index(labels, object).isin(failed)) if failed else np.arange(len(labels))
    if not len(targets):
        raise BacktestError(f"No target has results. {partial_note(results)} Fix the cause and run again.")
    return targets


def _named_targets(results: Results, names: list[str]) -> Ints:
    """A name that is no target's stands for all the horizons of a series."""
    found = results.positions("target", names)
    others = [name for name, index in zip(names, found, strict=True) if index < 0]
    if not others:
        return np.unique(found)
    series = pd.Index(results.series_names)
    for name in others:
        if name not in series:
            hint = suggest(name, dict.fromkeys((*series, *results.labels("target"))))
            raise InputError(f'The store has no target "{name}". {hint}')
    return np.union1d(found[found >= 0], np.flatnonzero(series.isin(others)))


def _period(results: Results, start: object, end: object) -> slice:
    evaluation = results.attrs["evaluation"]
    names = ("the study's start" if start is None else "--from", "the study's end" if end is None else "--to")
    start = evaluation["start"] if start is None else start
    end = evaluation["end"] if end is None else end
    inside = np.flatnonzero(times.within(results.ticks, results.attrs["time_kind"], start, end, names=names))
    if not len(inside):
        bounds = " and ".join(f"{name} is {at}" for name, at in zip(names, (start, end), strict=True) if at is not None)
        raise InputError(
            f"The period holds no times: {bounds}, and the store runs from {results.times[0]} to {results.times[-1]}. "
            "Choose --from and --to within those."
        )
    return span(inside)
