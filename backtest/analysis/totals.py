"""Reduces a store's scores, in one pass, to totals for each target and to series for each group."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.analysis.groups import Groups, group_by
from backtest.analysis.selection import Cases, Selection
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.progress import progress
from backtest.core.ties import comparable
from backtest.distributions.levels import RIVALS
from backtest.errors import BacktestError, InputError, join_names
from backtest.store.results import Results

MEANS = ("crps", "wis", "cover50", "cover90")

# Sums by name, each (..., R): `n`, `score` and `gain`, and `placebo` (..., S). Unless only those were asked for, also
# `ruled_out`, the baseline's score on the row's forecasts (`baseline`) and its WIS (`baseline_wis`), each of `MEANS`
# (NaN if a term is unknown), and the count of their terms (`measured`).
Sums: TypeAlias = dict[str, NDArray[Any]]


class NothingScoredError(InputError):
    """The period holds no score."""


@dataclass(frozen=True)
class ScoreSeries:
    """R rows' scores at each of some times, summed over targets."""

    times: Ints  # (T,) indexes in the period
    score: Floats  # (R, T) 0 where the row has none
    gain: Floats  # (R, T) minus the baseline's on the same forecasts
    n: Ints  # (R, T) the forecasts summed
    horizon: int  # how many neighbouring forecasts overlap, at the most among these targets
    skipped: Ints | None = None  # (T,) how many earlier times were scored, but are excluded or lie in another regime

    def __add__(self, other: "ScoreSeries") -> "ScoreSeries":
        both = (np.hstack([getattr(self, name), getattr(other, name)]) for name in ("times", "score", "gain", "n"))
        return ScoreSeries(*_sum_by(*both), max(self.horizon, other.horizon))  # type: ignore[call-arg, arg-type]

    def positions(self, times: Bools) -> Ints | None:
        """The places in time of some of the times, for the tests. None if nothing between them was left out."""
        return None if self.skipped is None or not times.any() else np.arange(times.sum()) + self.skipped[times]

    def unit(self, selection: Selection) -> float:
        """The size of one time's score, to which rounding is relative."""
        with np.errstate(invalid="ignore"):
            total = float(selection.unit(self.score.sum(axis=1))[0])
        return total / max(1, int(np.count_nonzero(self.n[selection.baseline]))) if selection.is_loss else 1.0


@dataclass(frozen=True)
class Grouped:
    """The sums (G, R) of the groups that hold a forecast."""

    codes: Ints  # (G,)
    keys: pd.DataFrame
    sums: Sums
    of_piece: Ints  # the group of each of `Totals.pieces`

    def add(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum the values (pieces, R) of each group."""
        return _sum_by(self.of_piece, values.T)[1].T


@dataclass(frozen=True)
class Totals:
    """Sums over the forecasts that count: those that the equal pool and the baseline both scored."""

    selection: Selection
    pieces: Sums  # a piece is a target, or the part of its times that lies in one group
    piece_target: Ints
    piece_part: Ints
    placebos: Ints  # (S,) indexes in the store
    overall: ScoreSeries  # at all the period's times
    uncovered: int  # the forecasts that pools scored and the baseline did not
    unscaled: list[str]  # the targets that have no relative scale
    expert_n: Ints  # (K,) for all the store's experts, listed or not
    expert_lead: Floats  # (K, P) an expert's score minus a pool's, on the expert's forecasts
    pairwise: dict[int, Floats]  # (R,) by the code of a group

    def _by_target(self, name: str) -> NDArray[Any]:
        sums = np.zeros((len(self.selection.targets), len(self.selection.rows)), self.pieces[name].dtype)
        targets, values = _sum_by(self.piece_target, self.pieces[name].T)
        sums[targets] = values.T
        return sums

    @cached_property
    def n(self) -> Ints:
        """(N, R) each target's count of forecasts."""
        return self._by_target("n")

    @cached_property
    def score(self) -> Floats:
        """(N, R) each target's total. Higher is better."""
        return self._by_target("score")

    @cached_property
    def gain(self) -> Floats:
        """(N, R) each target's total minus the baseline's on the same forecasts."""
        return self._by_target("gain")

    @cached_property
    def unit(self) -> float:
        """What to divide a total over all targets by, before it is rounded to find ties."""
        with np.errstate(invalid="ignore"):
            return float(self.selection.unit(self.score.sum(axis=0))[0])

    def by(self, groups: Groups | str) -> Grouped:
        """The sums of each group. Groups that split times must be those that `reduce` was given."""
        groups = group_by(self.selection, groups) if isinstance(groups, str) else groups
        codes, of_piece = np.unique(groups.codes(self.piece_target, self.piece_part), return_inverse=True)
        sums = {name: _sum_by(of_piece, values.T)[1].T for name, values in self.pieces.items()}
        return Grouped(codes, groups.keys(codes), sums, of_piece)


def reduce(
    selection: Selection,
    *,
    metrics: bool = True,
    placebos: bool = True,
    groups: Groups | None = None,
    visit: Callable[[int, ScoreSeries], None] | None = None,
) -> Totals:
    """Read the selection once. `visit` is given each group's code and series as soon as its last target is read."""
    results, baseline, n_pools = selection.results, selection.baseline, len(selection.pools)
    _require_pooled_experts(results)
    groups = groups or group_by(selection, "all")
    shifted = np.flatnonzero((results.coordinate("placebo") > 0) & placebos)
    series, pairs = _SeriesCollector(selection, groups, visit), _PairCollector(selection, groups)
    expert_n, expert_lead = np.zeros(results.size("expert"), np.int64), np.zeros((results.size("expert"), n_pools))
    pieces: dict[str, list[NDArray[Any]]] = defaultdict(list)
    piece_codes, uncovered, unscaled = [], 0, []

    with progress("Ranking targets", len(selection.targets)) as advance, np.errstate(invalid="ignore"):
        for cases in selection.cases():
            scores, included = cases.scores[selection.shown], selection.included[cases.time]
            pooled = ~np.isnan(scores[selection.equal])
            scored = pooled & ~np.isnan(scores[baseline])
            counts = scored & included
            uncovered += int((pooled & included).sum() - counts.sum())
            known = counts & ~np.isnan(scores)
            terms = {"n": known, "score": np.where(known, scores, 0.0)}
            terms["gain"] = np.where(known, scores - scores[baseline], 0.0)  # -inf minus -inf is no gain, but NaN
            terms["gain"][baseline] = 0.0
            if metrics:
                terms |= _measures(cases, known, scores)

            target, part = cases.batch.start + cases.target, groups.parts(cases)
            code = target * groups.n_parts + part
            # A target is listed even if nothing of it counts, and a part of its times is not.
            codes = np.unique(code[counts]) if groups.splits else np.arange(cases.batch.start, cases.batch.stop)
            if groups.splits and metrics:
                codes = np.union1d(codes, code[terms["ruled_out"][baseline]])
            piece_codes.append(codes)
            for name, values in terms.items():
                pieces[name].append(_sum_into(codes, code, values))
            runs = (np.where(counts, cases.placebo_scores(shifted[run]), 0.0) for run in cases.runs(shifted))
            pieces["placebo"].append(np.hstack([np.empty((len(codes), 0)), *(_sum_into(codes, code, r) for r in runs)]))

            made = counts & ~np.isnan(cases.scores[n_pools:])
            expert_n += made.sum(axis=1)
            expert_lead += cases.scores[n_pools:].sum(axis=1, where=made)[:, None]
            expert_lead -= _sums_where(scores[:n_pools], made, gap=np.nan).T
            series.add(cases, groups.codes(target, part), scored, terms)
            if metrics and (selection.is_loss or "wis" in results):
                losses = -cases.scores if selection.is_loss else cases.read("wis")
                pairs.add(cases, groups.codes(target, part), losses)
            if selection.scale == "relative":
                unscaled += results.coordinate("target")[cases.targets[np.isnan(cases.baseline_means)]].tolist()
            advance(len(cases.targets))

    overall = series.overall()
    if not overall.n.any():
        raise _nothing_scored(selection, uncovered, unscaled)
    piece_target, piece_part = np.divmod(np.concatenate(piece_codes), groups.n_parts)
    sums = {name: np.concatenate(parts) for name, parts in pieces.items()}
    return Totals(
        selection, sums, piece_target, piece_part, shifted, overall, uncovered, unscaled, expert_n, expert_lead,
        pairs.skill,
    )  # fmt: skip


def ranks(scores: Floats, ranked: Bools) -> Floats:
    """Ranks along each row of (G, R): 1 for the highest, shared by ties (1, 1, 3), NaN where not `ranked`."""
    values = np.where(ranked, -comparable(scores), np.nan)
    order = np.argsort(values, axis=1)  # NaN sorts last
    ordered = np.take_along_axis(values, order, axis=1)
    first = np.ones(values.shape, bool)
    first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    found = np.empty(values.shape)
    np.put_along_axis(found, order, np.maximum.accumulate(first * np.arange(1, values.shape[1] + 1), axis=1), axis=1)
    return np.where(ranked, found, np.nan)


def _require_pooled_experts(results: Results) -> None:
    missing = []
    with suppress(BacktestError):  # a Dataset in memory can outlive its store
        pooled = results.whole.coordinate("expert")[~results.whole.coordinate("benchmark")]
        missing = [name for name in pooled if name not in results.index("expert")]
    if missing:
        raise InputError(
            f"These results lack {join_names(missing, 4)}, but the pools' scores still rest on every pooled expert. "
            "To rank pools without an expert, run the study with leave_one_out = true under [vary], or give a pool "
            "its own list of experts."
        )


def _nothing_scored(selection: Selection, uncovered: int, unscaled: list[str]) -> NothingScoredError:
    period = f"from {selection.times[0]} to {selection.times[-1]}"
    if unscaled:
        return NothingScoredError(
            f'There is no relative scale {period}, because the mean loss of "{selection.against}" is 0 or infinite. '
            "Choose another baseline or scale."
        )
    who = f'"{selection.against}" has no score' if uncovered else "No forecast has a score"
    excluded = "" if selection.included.all() else ", outside the periods that the study excludes"
    return NothingScoredError(f"{who} {period}{excluded}. Choose another period with --from and --to.")


def _measures(cases: Cases, known: Bools, scores: Floats) -> Sums:
    """The terms (R, F) of the columns beside the score. A forecast that was ruled out counts in all of them."""
    selection = cases.selection
    ruled_out = cases.ruled_out() & selection.included[cases.time]
    ruled_out &= ruled_out[selection.baseline]
    measured = known if selection.is_loss else known | ruled_out
    terms: Sums = {"ruled_out": ruled_out, "measured": measured}
    if selection.is_loss:
        terms["baseline"] = np.where(known, scores[selection.baseline], 0.0)
    for name in MEANS:
        if name in selection.results:
            values = cases.read(name)[selection.shown]
            terms[name] = np.where(measured, values, 0.0)
            if name == "wis":
                terms["baseline_wis"] = np.where(measured, values[selection.baseline], 0.0)
    return terms


def _sum_by(codes: Ints, *arrays: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """The distinct codes (F,) in order, and for each array (R, F) the sums of the columns that share a code."""
    order = slice(None) if (np.diff(codes) >= 0).all() else np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    with np.errstate(invalid="ignore"):
        return distinct, *(np.add.reduceat(values[:, order], starts, axis=1) for values in arrays)


def _sum_into(wanted: Ints, codes: Ints, values: NDArray[Any]) -> NDArray[Any]:
    """(wanted, R) the sums of values (R, F) for some sorted codes."""
    distinct, sums = _sum_by(codes, values)
    table = np.zeros((len(wanted), len(values)), sums.dtype)
    _, rows, columns = np.intersect1d(wanted, distinct, assume_unique=True, return_indices=True)
    table[rows] = sums.T[columns]
    return table


def _sums_where(values: Floats, masks: Bools, gap: float = 0.0) -> Floats:
    """(R, K) each row of values (R, F) summed over each of the masks (K, F). A NaN counts as `gap`."""
    weights, finite = masks.T.astype(float), np.isfinite(values)
    sums = np.where(finite, values, 0.0) @ weights
    # In a product, 0 times infinity would spoil the sums that leave the value out.
    odd = np.flatnonzero(~finite.all(axis=0) & masks.any(axis=0))
    for test, value in ((np.isposinf, np.inf), (np.isneginf, -np.inf), (np.isnan, gap)):
        if value != 0 and (found := test(values[:, odd])).any():
            sums += np.where(found @ weights[odd] > 0, value, 0.0)
    return np.asarray(sums)


def _members(codes: Ints, kept: Bools) -> Iterator[tuple[int, Ints]]:
    """Each code among the kept forecasts, with their indexes."""
    order = np.flatnonzero(kept)[np.argsort(codes[kept], kind="stable")]
    distinct, starts = np.unique(codes[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def _horizons(cases: Cases, counts: Bools) -> Ints:
    """One more than the number of earlier forecasts still awaiting their outcome, for each target's median forecast.

    Taken from the histories, so that it grows with a release lag as it does with the horizon.
    """
    awaited = np.maximum(cases.read_targets("known_order") - cases.read_targets("n_history"), 0)[counts]
    n = np.bincount(cases.target[counts], minlength=len(cases.targets))
    ordered = np.r_[awaited[np.lexsort((awaited, cases.target[counts]))], 0]
    return np.where(n > 0, ordered[np.cumsum(n) - n + n // 2], 0) + 1


class _Collector:
    """Holds something of a group only while some of its targets are still to come."""

    def __init__(self, selection: Selection, groups: Groups) -> None:
        self.selection, self.groups = selection, groups
        self._last = np.zeros(groups.of_target.max() + 1, np.int64)
        self._last[groups.of_target] = np.arange(len(groups.of_target))
        self.open: dict[int, Any] = {}

    def is_finished(self, code: int, cases: Cases) -> bool:
        return bool(self._last[code // self.groups.n_parts] < cases.batch.stop)

    def finished(self, cases: Cases) -> Iterator[tuple[int, Any]]:
        return ((code, self.open.pop(code)) for code in list(self.open) if self.is_finished(code, cases))


class _SeriesCollector(_Collector):
    """Sums scores by time: over all targets, and for each group if there is a visitor."""

    def __init__(self, selection: Selection, groups: Groups, visit: Callable[[int, ScoreSeries], None] | None) -> None:
        super().__init__(selection, groups)
        shape = len(selection.rows), len(selection.times)
        self._visit, self._horizon = visit, 1
        self._sums: tuple[Floats, Floats, Ints] = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64)
        self._scored = np.zeros(shape[1], bool)
        # For each group of targets, the times that were scored, whether they count or not.
        self._axes: dict[int, Ints] = defaultdict(lambda: np.empty(0, np.int64))

    def add(self, cases: Cases, codes: Ints, scored: Bools, terms: Sums) -> None:
        counts, arrays = terms["n"][self.selection.baseline], [terms[name] for name in ("score", "gain", "n")]
        horizons = _horizons(cases, counts)
        times, *sums = _sum_by(cases.time, *arrays)
        for total, part in zip(self._sums, sums, strict=True):
            total[:, times] += part
        self._scored[cases.time[scored]] = True
        self._horizon = max(self._horizon, int(horizons.max()))
        if self._visit is None:
            return
        if not len(self.groups.names):
            if self.is_finished(0, cases):
                self._visit(0, self.overall())
            return
        if selects := bool(self.groups.splits) or not self.selection.included.all():
            for targets, own in _members(codes // self.groups.n_parts, scored):
                self._axes[targets] = np.union1d(self._axes[targets], cases.time[own])
        for code, own in _members(codes, counts):
            times, score, gain, n = _sum_by(cases.time[own], *(values[:, own] for values in arrays))
            series = ScoreSeries(times, score, gain, n, int(horizons[cases.target[own]].max()))
            self.open[code] = self.open[code] + series if code in self.open else series
        for code, series in self.finished(cases):
            axis = self._axes[code // self.groups.n_parts]
            skipped = np.searchsorted(axis, series.times) - np.arange(len(series.times)) if selects else None
            self._visit(code, replace(series, skipped=skipped))

    def overall(self) -> ScoreSeries:
        skipped = np.cumsum(self._scored & ~self.selection.included, dtype=np.int64)
        score, gain, n = self._sums
        return ScoreSeries(np.arange(len(skipped)), score, gain, n, self._horizon, skipped if skipped[-1] else None)


class _PairCollector(_Collector):
    """The hubs' pairwise relative skill (Cramer et al. 2022), from sums over the forecasts that two rows both made."""

    def __init__(self, selection: Selection, groups: Groups) -> None:
        super().__init__(selection, groups)
        names, benchmark = map(selection.results.coordinate, ("expert", "benchmark"))
        self._rivals = len(selection.pools) + np.flatnonzero(~(benchmark & np.isin(names, RIVALS)))
        self.skill: dict[int, Floats] = {}

    def add(self, cases: Cases, codes: Ints, losses: Floats) -> None:
        shown, made = self.selection.shown, ~np.isnan(losses)
        for code, own in _members(codes, self.selection.included[cases.time]):
            active = np.asarray(made[:, own].any(axis=1))
            rows, rivals = np.flatnonzero(active[shown]), np.flatnonzero(active[self._rivals])
            first, second = np.ix_(shown[rows], own), np.ix_(self._rivals[rivals], own)
            both = made[first].astype(float) @ made[second].T
            sums = both, _sums_where(losses[first], made[second]), _sums_where(losses[second], made[first]).T
            if code not in self.open:
                self.open[code] = np.zeros((3, len(shown), len(self._rivals)))
            self.open[code][:, rows[:, None], rivals] += sums
            if self.is_finished(code, cases):
                self._close(code, self.open.pop(code))
        for code, pairs in self.finished(cases):
            self._close(code, pairs)

    def _close(self, code: int, pairs: Floats) -> None:
        row, rival = np.nonzero(pairs[0])
        own, other, count = pairs[1, row, rival], pairs[2, row, rival], pairs.shape[1]
        with np.errstate(invalid="ignore", divide="ignore"):
            logs = np.where(own == other, 0.0, np.log(own / other))
            skill = np.exp(np.bincount(row, logs, count) / np.bincount(row, minlength=count))
            skill /= skill[self.selection.baseline]
        self.skill[code] = np.where(np.isfinite(skill), skill, np.nan)
