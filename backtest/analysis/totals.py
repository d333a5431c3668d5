"""Reduces a store's scores, in one pass, to totals for each target and to series for each group of targets."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from backtest.analysis.selection import Groups, Selection
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.progress import progress
from backtest.errors import InputError

MEANS = ("crps", "wis", "cover50", "cover90")
DECIMALS = 9  # totals that agree to this many decimals are tied


class NothingScoredError(InputError):
    """The period holds no score."""


@dataclass(frozen=True)
class ScoreSeries:
    """R rows' scores at each of T times, summed over some targets."""

    score: Floats  # (R, T) 0 where the row has none
    gain: Floats  # (R, T) less the baseline's on the same forecasts
    n: Ints  # (R, T) the forecasts summed
    horizon: int  # how many neighbouring forecasts overlap, at the most among these targets

    def __add__(self, other: "ScoreSeries") -> "ScoreSeries":
        horizon = max(self.horizon, other.horizon)
        return ScoreSeries(self.score + other.score, self.gain + other.gain, self.n + other.n, horizon)


@dataclass(frozen=True)
class Totals:
    """Each target's sums (N, R) over the times that count: those that the equal pool and the baseline both scored."""

    scope: Selection
    n: Ints
    score: Floats
    gain: Floats
    # The sums of `MEANS`, and of the baseline's WIS on each row's forecasts. NaN if one of the terms is unknown.
    metrics: dict[str, Floats]
    placebos: Ints  # (S,) places in the store
    placebo_score: Floats  # (N, S) NaN where the placebo was not run
    overall: ScoreSeries
    uncovered: int  # the forecasts that pools scored and the baseline did not


def reduce(
    scope: Selection,
    *,
    metrics: bool = True,
    placebos: bool = True,
    groups: Groups | None = None,
    visit: Callable[[int, ScoreSeries], None] | None = None,
) -> Totals:
    """Read the scope once. `visit` is given each group's series as soon as its last target has been read."""
    shape = (len(scope.targets), len(scope.rows))
    n, score, gain = np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape)
    names = [name for name in MEANS if metrics and name in scope.results]
    sums = {name: np.zeros(shape) for name in names + ["baseline_wis"] * ("wis" in names)}
    shifted = np.flatnonzero((scope.results.coordinate("placebo") > 0) & placebos)
    placebo_score = np.zeros((shape[0], len(shifted)))
    collector = _Collector(groups, visit) if groups and visit else None
    overall, uncovered = None, 0

    for batch, advance in _tracked(scope):
        scores = scope.read("score", batch)
        pooled = ~np.isnan(scores[:, scope.equal])
        counts = pooled & ~np.isnan(scores[:, scope.baseline])  # (targets, T)
        known = counts[:, None] & ~np.isnan(scores)
        uncovered += int(pooled.sum() - counts.sum())
        scores[~known] = 0.0
        horizons = _horizons(scope, batch, counts)
        with np.errstate(invalid="ignore"):  # -inf less -inf is no gain that can be stated
            gains = np.where(known, scores - scores[:, [scope.baseline]], 0.0)
            gains[:, scope.baseline] = 0.0
            n[batch], score[batch], gain[batch] = known.sum(axis=2), scores.sum(axis=2), gains.sum(axis=2)
            part = ScoreSeries(scores.sum(axis=0), gains.sum(axis=0), known.sum(axis=0), int(horizons.max()))
            overall = part if overall is None else overall + part
            if collector:
                for place, horizon in enumerate(horizons.tolist()):
                    one = ScoreSeries(scores[place].copy(), gains[place].copy(), known[place].astype(np.int64), horizon)
                    collector.add(batch.start + place, one)
                    advance(1)
            else:
                advance(len(scores))
        for name in names:
            values = scope.read(name, batch)
            sums[name][batch] = values.sum(axis=2, where=known)
            if name == "wis":
                sums["baseline_wis"][batch] = np.where(known, values[:, [scope.baseline]], 0.0).sum(axis=2)
        for run in scope.runs(batch, shifted):
            values = scope.read_pools("score", batch, shifted[run])
            placebo_score[batch, run] = values.sum(axis=2, where=counts[:, None])

    if overall is None or not n.any():
        who = f'"{scope.against}" has no score' if uncovered else "No forecast has a score"
        raise NothingScoredError(
            f"{who} from {scope.times[0]} to {scope.times[-1]}. Choose another period with --from and --to."
        )
    return Totals(scope, n, score, gain, sums, shifted, placebo_score, overall, uncovered)


def ranks(scores: Floats, ranked: Bools) -> Floats:
    """Ranks along each row of (G, R): 1 for the highest, shared by ties (1, 1, 3), NaN where not `ranked`."""
    values = np.where(ranked, -np.round(scores, DECIMALS), np.nan)
    order = np.argsort(values, axis=1)  # NaN sorts last
    ordered = np.take_along_axis(values, order, axis=1)
    first = np.ones(values.shape, bool)
    first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    places = np.empty(values.shape)
    np.put_along_axis(places, order, np.maximum.accumulate(first * np.arange(1, values.shape[1] + 1), axis=1), axis=1)
    return np.where(ranked, places, np.nan)


def _tracked(scope: Selection) -> Iterator[tuple[slice, Callable[[int], None]]]:
    with progress("Ranking targets", len(scope.targets)) as advance:
        for batch in scope.batches():
            yield batch, advance


def _horizons(scope: Selection, batch: slice, counts: Bools) -> Ints:
    """One more than the number of earlier forecasts still awaiting their outcome, for each target's median forecast.

    Taken from the histories, so that it grows with a release lag as it does with the horizon.
    """
    awaited = np.where(counts, scope.read_targets("known_order", batch) - scope.read_targets("n_history", batch), 0)
    middle = counts.shape[1] - np.maximum(1, (counts.sum(axis=1) + 1) // 2)
    medians = np.sort(np.maximum(awaited, 0), axis=1)[np.arange(len(middle)), middle]
    return np.asarray(medians + 1, np.int64)


class _Collector:
    """Holds a group's series only while some of its targets are still to come."""

    def __init__(self, groups: Groups, visit: Callable[[int, ScoreSeries], None]) -> None:
        self.groups, self.visit = groups, visit
        self.left = Counter(groups.of_target.tolist())
        self.open: dict[int, ScoreSeries] = {}

    def add(self, target: int, series: ScoreSeries) -> None:
        group = int(self.groups.of_target[target])
        self.open[group] = self.open[group] + series if group in self.open else series
        self.left[group] -= 1
        if not self.left[group]:
            self.visit(group, self.open.pop(group))
