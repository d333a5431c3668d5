"""Settles which targets, rows and times of a store are compared, and by which metric. Reads them a part at a time."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from backtest.combine import linear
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
from backtest.pools.scoring import Scores
from backtest.store import schema
from backtest.store.results import Results, ResultsLike
from backtest.store.window import Window, runs, span

Names: TypeAlias = str | Sequence[str] | None

LOG_SCORE = "log_score"
_LABELS = {
    LOG_SCORE: "log score",
    "pinball": "pinball loss",
    "scaled_pinball": "scaled pinball loss",
    "brier": "Brier score",
}
_LABELS |= {"rmsse": "squared scaled error"}
_LABELS |= {name: name.upper() for name in ("wis", "crps", "mae", "mse", "rps", "mase")}
_ROUNDING = 1e-12  # an error that is this share of the outcome, or less, is none
_POWERS = {"pinball": 1, "wis": 1, "crps": 1, "mae": 1, "mse": 2, "brier": 2, "rps": 2}  # of an error, in each loss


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
        if not len(self.experts):
            return pools
        names = coordinate("expert")[self.experts]
        method = np.where(coordinate("benchmark")[self.experts], "benchmark", "expert")
        experts = pd.DataFrame({"pool": names, "name": names, "method": method, "space": "", "lookahead": False})
        return pd.concat([pools, experts], ignore_index=True)

    @cached_property
    def kinds(self) -> NDArray[np.object_]:
        """(R,) whether each row is a `pool`, a `benchmark` or an `expert`."""
        method = self.rows["method"]
        return np.asarray(method.where(method.isin(["benchmark", "expert"]), "pool"), object)

    @cached_property
    def equal(self) -> int:
        """The row of the equal pool, whose scored times are the ones that count."""
        return int(np.flatnonzero(self.rows["pool"] == "equal")[0])

    @property
    def baselines(self) -> Ints:
        """(R,) or (1,) the row that each row's gain is measured from."""
        return np.array([self.baseline])

    @property
    def against(self) -> str:
        """The baseline's name."""
        return str(self.rows["pool"].iloc[self.baseline])

    @cached_property
    def times(self) -> list[str]:
        """The period's times, as users spell them."""
        return list(self.results.times[self.period])

    @cached_property
    def included(self) -> Bools:
        """(T,) false at the times that the study excludes from sums and tests."""
        ticks, attrs = self.results.ticks[self.period], self.results.attrs
        return ~in_ranges(ticks, attrs["time_kind"], attrs["evaluation"].get("exclude", []), name="evaluation.exclude")

    @cached_property
    def objective(self) -> Objective:
        """The metric and the scale, ready to score forecasts."""
        figure = figure_metric(self.metric)
        if figure is not None:
            return Objective(figure)
        is_own = self.metric == self.results.attrs["evaluation"]["metric"]
        return self.results.objective(None if is_own else self.metric, self.scale)

    @property
    def by_intervals(self) -> bool:
        """Whether the metric judges the intervals around the pools' points."""
        is_own = self.metric == self.results.attrs["evaluation"]["metric"]
        return self.has_points and not is_own and self.objective.metric.needs == "quantiles"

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
        other = replace(self, metric=metric, scale="natural")
        vars(other).update(rows=self.rows, equal=self.equal, included=self.included)  # they are slow to find again
        return other

    def exceeds(self, first: ArrayLike, second: ArrayLike) -> Bools:
        """Whether the first scores are better than the second by more than rounding."""
        return ties.exceeds(first, second, relative=self.is_loss)

    @cached_property
    def baseline_means(self) -> Floats:
        """(N,) what the relative scale divides each target's losses by."""
        if self.scaled_by is not None:
            return self.scaled_by.baseline_means
        return np.concatenate([cases.baseline_means for cases in self.cases()])

    @cached_property
    def shown(self) -> Ints:
        """(R,) the index of each row among the pools and all the store's experts."""
        return np.asarray(np.r_[np.arange(len(self.pools)), len(self.pools) + self.experts])

    def cases(self, depth: int = 1) -> Iterator["ForecastBlock"]:
        """The period's forecasts, a run of targets at a time, with room for `depth` values for each row."""
        results = self.results
        size = (len(self.pools) + results.size("expert")) * results.most_times * depth
        return (ForecastBlock(self, batch) for batch in runs(self.targets, results.chunking.targets, size))

    def scores(self, batch: slice) -> Floats:
        """The scores (targets, R, T) of a run of targets, in the metric and on the scale. Higher is better."""
        cases = ForecastBlock(self, batch)
        values = np.full((len(self.targets[batch]), len(self.rows), len(self.times)), np.nan)
        values[cases.target, :, cases.time] = cases.row_scores.T
        return values

    def batches(self) -> Iterator[slice]:
        """Runs of `targets` whose `scores` can be held at once."""
        return runs(self.targets, self.results.chunking.targets, len(self.rows) * self.results.size("time"))


@dataclass(frozen=True)
class ForecastBlock:
    """The F forecasts that a run of targets has in the period, ordered by target and then by time."""

    selection: Selection
    batch: slice
    _variables: dict[str, Floats] = field(default_factory=dict, init=False, repr=False)
    _under: dict[str, "ForecastBlock"] = field(default_factory=dict, init=False, repr=False)

    def under(self, metric: str) -> "ForecastBlock":
        """The same forecasts under a metric, on the natural scale."""
        if metric == self.selection.metric and self.selection.scale == "natural":
            return self
        if metric not in self._under:
            self._under[metric] = ForecastBlock(self.selection.under(metric), self.batch)
            vars(self._under[metric])["window"] = self.window  # so that nothing is read twice
        return self._under[metric]

    @property
    def targets(self) -> Ints:
        """The run's indexes in the store."""
        return self.selection.targets[self.batch]

    @cached_property
    def window(self) -> Window:
        """What the results hold of these forecasts."""
        return self.selection.results.window(self.targets, self.selection.period)

    @property
    def target(self) -> Ints:
        """(F,) each forecast's index in the run of targets."""
        return self.window.index[0]

    @property
    def time(self) -> Ints:
        """(F,) each forecast's index in the period."""
        return self.window.index[1]

    def read_targets(self, variable: str) -> NDArray[Any]:
        """A variable whose first dimensions are target and time: (F, ...)."""
        return self.window.of_rows(variable)

    def read_pools(self, variable: str, pools: Ints) -> Floats:
        """A variable of some pools: (pools, F)."""
        values = self.window.of_pools(variable, pools)
        return self._with_misses(values, pools) if variable == "score" else values

    def _with_misses(self, scores: Floats, pools: Ints) -> Floats:
        """An outcome that all a pool's experts ruled out has no stored log score. It is -inf if any other did not."""
        results, experts = self.selection.results, self._expert_log_scores
        unscored = np.isnan(scores) & np.isneginf(experts).any(axis=0) & np.isfinite(experts).any(axis=0)
        for row in np.flatnonzero(unscored.any(axis=1)):
            names = results.recipe(pools[row])["options"]["experts"] or results.coordinate("expert")
            members = np.isin(results.coordinate("expert"), names) & ~results.coordinate("benchmark")
            scores[row, unscored[row] & np.isneginf(experts[members]).any(axis=0)] = -np.inf
        return scores

    def read(self, variable: str) -> Floats:
        """A variable of the pools and then of all the experts: (P + K, F)."""
        if variable not in self._variables:
            experts = self._expert_log_scores if variable == "score" else self.window.of_experts(f"expert_{variable}")
            self._variables[variable] = np.concatenate([self.read_pools(variable, self.selection.pools), experts])
        return self._variables[variable]

    @cached_property
    def _expert_log_scores(self) -> Floats:
        return self.window.of_experts("expert_score")

    def ruled_out(self) -> Bools:
        """(R, F) the forecasts that a row made of an outcome to which no pooled expert gave any density."""
        selection, scores = self.selection, self._expert_log_scores
        pooled = scores[~selection.results.coordinate("benchmark")]
        made = np.ones((len(selection.rows), len(self.target)), bool)
        made[len(selection.pools) :] = ~np.isnan(scores[selection.experts])
        return np.asarray(made & np.isneginf(pooled).any(axis=0) & ~np.isfinite(pooled).any(axis=0))

    @cached_property
    def scores(self) -> Floats:
        """(P + K, F) the scores of the pools and of all the experts, in the metric and on the scale."""
        return self._on_scale(self._unscaled)

    @cached_property
    def row_scores(self) -> Floats:
        """(R, F) those of the selection's rows."""
        return self.scores[self.selection.shown]

    @cached_property
    def counts(self) -> Bools:
        """(F,) the forecasts that are summed: those that the equal pool scored, at times that are not excluded."""
        selection = self.selection
        required = [selection.equal, selection.baseline] if selection.cut_to_baseline else [selection.equal]
        return np.asarray(~np.isnan(self.row_scores[required]).any(axis=0) & selection.included[self.time])

    def awaited(self) -> Ints:
        """(F,) how many of the target's earlier forecasts still awaited their outcome when each was made."""
        return np.asarray(np.maximum(self.read_targets("known_order") - self.read_targets("n_history"), 0))

    def placebo_scores(self, pools: Ints) -> Floats:
        """(pools, F) the same for some placebos."""
        stored = self._stored(placebos=True)
        scores = (
            self._computed(pools, experts=False) if stored is None else stored[1] * self.read_pools(stored[0], pools)
        )
        return self._on_scale(self._without_rounding(scores, self._unscaled))

    @cached_property
    def baseline_means(self) -> Floats:
        """What the relative scale divides each target's losses by."""
        selection = self.selection
        if selection.scaled_by is not None:
            return selection.baseline_means[self.batch]
        baseline, equal = self._unscaled[selection.shown[[selection.baseline, selection.equal]]]
        return self.relative_units(baseline, equal, selection.included[self.time])

    def relative_units(self, baseline: Floats, equal: Floats, wanted: Bools) -> Floats:
        """Each target's mean loss of the baseline on some forecasts, or of equal if it made none. NaN for 0."""
        units = np.ones(len(self.targets))
        for scores in (equal, baseline):
            counts = wanted & ~np.isnan(equal) & ~np.isnan(scores)
            n = np.bincount(self.target[counts], minlength=len(units))
            total = np.bincount(self.target[counts], scores[counts], len(units))
            units = np.where(n > 0, np.abs(total) / np.maximum(n, 1), units)
        return np.where((units > 0) & np.isfinite(units), units, np.nan)

    def _on_scale(self, scores: Floats) -> Floats:
        return scores / self.baseline_means[self.target] if self.selection.scale == "relative" else scores

    @cached_property
    def _unscaled(self) -> Floats:
        stored = self._stored(placebos=False)
        scores = (
            self._computed(self.selection.pools, experts=True) if stored is None else stored[1] * self.read(stored[0])
        )
        return self._without_rounding(scores, scores)

    def _without_rounding(self, scores: Floats, everyone: Floats) -> Floats:
        """Scores in which a loss that is zero but for rounding is zero. `everyone` has the pools' and the experts'."""
        selection = self.selection
        metric = SCALED.get(selection.metric, selection.metric)
        if metric not in _POWERS:
            return scores
        scale: Floats | float = 1.0
        if selection.metric in SCALED:
            scale = self.read_targets(schema.SQUARED_SCALE if metric == "mse" else schema.SCALE)
        outcome = np.abs(self.read_targets("outcome"))
        if metric in ("brier", "rps"):
            size = np.ones(len(outcome))
        elif selection.scale == "log":
            size = 1 + np.log1p(outcome)
        else:  # errors that cancel leave a remainder even at an outcome of 0
            least = np.fmin.reduce(np.abs(everyone[len(selection.pools) :]), initial=np.inf)
            size = np.fmax(outcome, (np.nan_to_num(least, posinf=0.0) * scale) ** (1 / _POWERS[metric]))
        return np.where(np.abs(scores) * scale <= (_ROUNDING * size) ** _POWERS[metric], 0.0, scores)

    def _stored(self, *, placebos: bool) -> tuple[str, float] | None:
        """The variable that holds the metric, if any does, and the factor that turns it into a score."""
        selection, evaluation = self.selection, self.selection.results.attrs["evaluation"]
        if selection.first_release or selection.by_intervals:
            return None
        if not selection.is_loss:
            return "score", 1.0
        if (selection.metric, selection.scale == "log") == (evaluation["metric"], evaluation["scale"] == "log"):
            return (schema.LOSS, -1.0) if schema.LOSS in selection.results else None
        if placebos or selection.scale == "log" or "wis" not in selection.results:
            return None
        return {"crps": ("crps", -1.0), "wis": ("wis", -1.0), "pinball": ("wis", -0.5)}.get(selection.metric)

    def _computed(self, pools: Ints, *, experts: bool) -> Floats:
        """Scores from the stored forecasts and weights."""
        selection = self.selection
        window = self.window
        batch = window.group.batch
        if selection.scale == "log":
            _check_logarithms(self, batch.outcome[window.rows])
        scores = Scores(batch, selection.objective, first_release=selection.first_release)
        losses = np.empty((len(pools), len(self.target)))
        for row, pool in enumerate(pools.tolist()):
            if selection.by_intervals:
                losses[row] = scores.loss_with_intervals(window.choice(pool), window.intervals(pool))[window.rows]
            else:
                losses[row] = scores.loss(linear, window.choice(pool))[window.rows]
        if experts:
            losses = np.concatenate([losses, window.spread(scores.expert_losses()[window.rows].T, batch.listed)])
        return -losses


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
    pool_names, expert_names = stored.coordinate("pool")[pools].tolist(), stored.coordinate("expert").tolist()
    if "equal" not in pool_names:
        raise InputError('These results have no "equal" pool, whose times are the ones that count. Keep it in.')
    shown = stored.coordinate("benchmark") | experts
    own = study_baseline(stored)
    name = own if baseline is None else baseline
    if name in pool_names:
        row = pool_names.index(name)
    elif name in expert_names:
        shown[expert_names.index(name)] = True
        row = len(pools) + int(shown[: expert_names.index(name)].sum())
    else:
        row = _only_pool_named(name, stored.coordinate("name")[pools], pool_names, expert_names)
    targets = _finished_targets(stored, target)
    period = _period(stored, start, end)
    metric = stored.attrs["evaluation"]["metric"] if metric is None else metric
    show = show.split(",") if isinstance(show, str) else show or ()
    show = tuple(dict.fromkeys(str(each).strip() for each in show))
    others = [each for each in (metric, *show) if each != stored.attrs["evaluation"]["metric"]]
    kinds = stored.kinds(targets) if others else (set[int](), True)
    for other in others:
        _require_metric(stored, other, _able(*kinds), period)
    if metric in others:
        get_metric(metric)  # it refuses a figure that can only be shown
    return Selection(
        stored, targets, pools, np.flatnonzero(shown), period, row, metric, _scale(stored, targets, metric, scale),
        cut_to_baseline=name != own, show=show, has_points=Kind.POINT in kinds[0],
    )  # fmt: skip


def study_baseline(results: Results) -> str:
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
    if not (failed := results.attrs["failed"]):
        return None
    return f"Partial results, without {pluralise(len(failed), 'target')} that failed: {join_names(failed, 5)}."


def _able(kinds: set[int], has_log_scores: bool) -> tuple[str, ...]:
    """The metrics that pools of these kinds of forecast can give. Their points have intervals."""
    of_intervals = available_metrics(Kind.QUANTILES if kind == Kind.POINT else kind for kind in kinds)
    of_intervals = tuple(name for name in of_intervals if get_metric(name).needs == "quantiles")
    return tuple(dict.fromkeys((*available_metrics(kinds, has_log_scores), *of_intervals)))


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


def _check_logarithms(cases: ForecastBlock, outcomes: Floats) -> None:
    selection = cases.selection
    offset = selection.objective.log_offset
    for bad in np.flatnonzero((outcomes + offset <= 0) & selection.included[cases.time])[:1]:
        target = selection.results.coordinate("target")[cases.targets[cases.target[bad]]]
        raise InputError(
            f"The log scale takes log(x + {offset:g}), but {target} at {selection.times[cases.time[bad]]} has the "
            f"outcome {outcomes[bad]:g}. Use the natural or the relative scale, or raise log_offset under [evaluation]."
        )


def _only_pool_named(name: str, names: Any, pools: list[str], experts: list[str]) -> int:
    matches = np.flatnonzero(names == name)
    if len(matches) == 1:
        return int(matches[0])
    if len(matches):
        choices = join_names(pools[match] for match in matches)
        raise InputError(f'Cannot compare against "{name}", which ran in several spaces. Choose from: {choices}.')
    hint = suggest(name, pools + experts)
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
