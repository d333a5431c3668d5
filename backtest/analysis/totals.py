"""Sums a store's scores, in one pass, to totals for each target and to series over time for each group."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.groups import Groups, group_by
from backtest.analysis.selection import Selection
from backtest.core.arrays import Floats, Ints
from backtest.core.progress import progress
from backtest.core.ties import tolerance
from backtest.distributions.levels import RIVALS
from backtest.errors import BacktestError, InputError, join_names
from backtest.store.results import Results

MEANS = ("crps", "wis", "cover50", "cover90")
_SERIES = ("n", "score", "shared", "gain")

# Sums by name, each (..., R).
#   n, score               over a row's own forecasts
#   shared, gain           over those that the baseline made too; so are shared_score and baseline_score
#   placebo                (..., S) the placebos' scores on the baseline's forecasts
# With `metrics`, also:
#   ruled_out              the outcomes to which no pooled expert gave any density
#   measured               the count of the terms in each of `MEANS`, which is NaN if a term is unknown
#   shared_wis, baseline_wis
Sums: TypeAlias = dict[str, NDArray[Any]]


class NothingScoredError(InputError):
    """The period holds no score."""


@dataclass(frozen=True)
class ScoreSeries:
    """R rows' sums over targets (R, T) at each of some times. They are 0 where a row has no forecast."""

    times: Ints  # (T,) indexes in the period
    horizon: int  # how many neighbouring forecasts overlap, at the most among these targets
    n: Floats
    score: Floats
    shared: Floats
    gain: Floats


@dataclass(frozen=True)
class Grouped:
    """The sums (G, R) of the groups that hold a forecast."""

    codes: Ints  # (G,)
    groups: Groups
    sums: Sums
    of_piece: Ints  # the group of each of `Totals.pieces`

    @cached_property
    def keys(self) -> pd.DataFrame:
        """The columns that name each group."""
        return self.groups.keys(self.codes)

    def add(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum the values (pieces, R) of each group."""
        return sum_by(self.of_piece, values.T)[1].T


@dataclass(frozen=True)
class Totals:
    """The sums over the forecasts that count."""

    selection: Selection
    pieces: Sums  # a piece is a target, or the part of its times that lies in one group
    piece_target: Ints
    piece_part: Ints
    placebos: Ints  # (S,) indexes in the store
    overall: ScoreSeries  # at all the period's times
    cut: int  # the forecasts that pools scored, but that do not count because the baseline lacks them
    unscaled: list[str]  # the targets that have no relative scale
    # (3, P, K) for each pool and each of the store's experts, on the forecasts that both made:
    # their number, the pool's score and the expert's.
    head_to_head: Floats
    pairwise: pd.DataFrame  # a row for each group's code, and a column for each of the selection's rows

    @cached_property
    def by_target(self) -> Sums:
        """The sums (N, R) of each target."""
        grouped = self.by("target")
        every = np.arange(len(self.selection.targets))
        return {name: sum_into(every, grouped.codes, values.T) for name, values in grouped.sums.items()}

    @cached_property
    def total(self) -> Sums:
        """The sums (R,) over all targets."""
        return {name: values[0] for name, values in self.by("all").sums.items()}

    @cached_property
    def scored_targets(self) -> NDArray[np.object_]:
        """The names of the targets that have a forecast which counts."""
        selection = self.selection
        return selection.results.coordinate("target")[selection.targets[self.by_target["n"][:, selection.equal] > 0]]

    def by(self, groups: Groups | str) -> Grouped:
        """The sums of each group. Groups that split times must be those that `reduce` was given.

        A gain is 0 if it is so but for rounding, and NaN for a row that shares no forecast with the baseline.
        """
        groups = group_by(self.selection, groups) if isinstance(groups, str) else groups
        codes, of_piece = np.unique(groups.codes(self.piece_target, self.piece_part), return_inverse=True)
        sums = {name: sum_by(of_piece, values.T)[1].T for name, values in self.pieces.items()}
        is_rounding = np.abs(sums["gain"]) <= tolerance(sums["shared_score"], relative=self.selection.is_loss)
        sums["gain"] = np.select([sums["shared"] == 0, is_rounding], [np.nan, 0.0], sums["gain"])
        return Grouped(codes, groups, sums, of_piece)


def reduce(
    selection: Selection,
    *,
    metrics: bool = True,
    placebos: bool = True,
    groups: Groups | None = None,
    visit: Callable[[int, ScoreSeries], None] | None = None,
    also: Callable[[ForecastBlock, Ints], None] | None = None,
) -> Totals:
    """Read the selection once.

    `visit` is given each group's code and series as soon as its last target is read. `also` is given each block of
    targets, and the part of time that each of its forecasts lies in.
    """
    results = selection.results
    _require_pooled_experts(results)
    groups = groups or group_by(selection, "all")
    shifted = np.flatnonzero((results.coordinate("placebo") > 0) & placebos)
    series = _SeriesSums(selection, groups, visit)
    pairwise = _Pairwise(selection, groups)
    head_to_head = np.zeros((3, len(selection.pools), results.size("expert")))
    pieces = []
    cut = 0
    unscaled = []

    with progress("Ranking targets", len(selection.targets)) as advance, np.errstate(invalid="ignore"):
        for block in selection.blocks():
            terms = _terms(block, metrics=metrics)
            target = block.places.start + block.target
            part = groups.parts(block)
            codes = groups.codes(target, part)
            pieces.append(_piece_sums(block, groups, target * groups.n_parts + part, terms, shifted))
            series.add(block, codes, terms)
            if also is not None:
                also(block, part)
            if metrics and (selection.is_loss or "wis" in results):
                pairwise.add(block, codes)
            pools, experts = np.split(block.scores[:, block.counts], [len(selection.pools)])
            for expert, scores in enumerate(experts):
                head_to_head[..., expert] += _on_shared(pools, scores)[1].sum(axis=-1)
            scored = ~np.isnan(block.row_scores[selection.equal]) & block.included
            cut += int(scored.sum() - block.counts.sum())
            unscaled += block.names[np.isnan(block.units)].tolist()
            advance(len(block.names))

    overall = series.finish()
    if not overall.n.any():
        raise _nothing_scored(selection, cut, unscaled)
    joined = {name: np.concatenate([sums.pop(name) for sums in pieces]) for name in list(pieces[0])}
    for values in joined.values():
        values.flags.writeable = False  # groups of one piece each share them
    piece_target, piece_part = np.divmod(joined.pop("code"), groups.n_parts)
    return Totals(
        selection, joined, piece_target, piece_part, shifted, overall, cut, unscaled, head_to_head, pairwise.finish()
    )


def sum_by(codes: Ints, values: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """The distinct codes (F,) in order, and the sums of the values (..., F) that share a code."""
    if values.dtype.kind != "b" and (np.diff(codes) > 0).all():
        return codes, values
    order = slice(None) if (np.diff(codes) >= 0).all() else np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    with np.errstate(invalid="ignore"):
        return codes[order][starts], np.add.reduceat(values[..., order], starts, axis=-1)


def sum_into(wanted: Ints, codes: Ints, values: NDArray[Any]) -> NDArray[Any]:
    """(wanted, R) the sums of the values (R, F) that have each of some codes. It is 0 for a code that none has."""
    distinct, sums = sum_by(codes, values)
    if np.array_equal(distinct, wanted):
        return sums.T
    return np.asarray(pd.DataFrame(sums.T, distinct).reindex(wanted, fill_value=0))


def _terms(block: ForecastBlock, *, metrics: bool) -> Sums:
    """What each forecast adds (R, F) to each of the sums."""
    selection = block.selection
    scores = block.row_scores
    baseline = scores[selection.baselines]
    known = block.counts & ~np.isnan(scores)
    shared = known & ~np.isnan(baseline)
    is_baseline = (np.arange(len(scores)) == selection.baselines)[:, None]
    terms: Sums = {
        "n": known,
        "score": np.where(known, scores, 0.0),
        "shared": shared,
        "shared_score": np.where(shared, scores, 0.0),
        "baseline_score": np.where(shared, baseline, 0.0),
        "gain": np.where(shared & ~is_baseline, scores - baseline, 0.0),  # NaN where both are -inf
    }
    if not metrics:
        return terms

    ruled_out = block.ruled_out() & block.included
    if selection.cut_to_baseline:
        ruled_out &= ruled_out[selection.baseline]
    # An outcome that everybody ruled out has no log score, but it is a miss in every other column.
    measured = known if selection.is_loss else known | ruled_out
    terms |= {"ruled_out": ruled_out, "measured": measured}
    for name in MEANS:
        if name in selection.results:
            terms[name] = np.where(measured, block.read(name)[selection.shown], 0.0)
    if "wis" in terms:
        terms["shared_wis"] = np.where(measured[selection.baseline], terms["wis"], 0.0)
        terms["baseline_wis"] = np.where(measured, terms["wis"][selection.baseline], 0.0)
    return terms


def _piece_sums(block: ForecastBlock, groups: Groups, piece: Ints, terms: Sums, placebos: Ints) -> Sums:
    """The sums of a block of targets, with each piece's `code`."""
    # A target is listed even if nothing of it counts, and a part of its times is not.
    codes = np.arange(block.places.start, block.places.stop)
    if groups.splits:
        codes = np.unique(piece[terms.get("measured", terms["n"])[block.selection.equal]])
    sums = {name: sum_into(codes, piece, values) for name, values in terms.items()}
    sums["placebo"] = np.empty((len(codes), len(placebos)))
    for run in block.window.runs(placebos):
        scores = np.where(terms["n"][block.selection.baseline], block.placebo_scores(placebos[run]), 0.0)
        sums["placebo"][:, run] = sum_into(codes, piece, scores)
    return sums | {"code": codes}


def _on_shared(scores: Floats, rival: Floats) -> tuple[Ints, Floats]:
    """A rival's forecasts, and on each (3, R, forecasts): whether a row made it, the row's score and the rival's."""
    made = np.flatnonzero(~np.isnan(rival))
    terms = np.empty((3, len(scores), len(made)))
    terms[0] = 1.0
    terms[1] = scores.take(made, axis=1)
    terms[2] = rival[made]
    np.copyto(terms, 0.0, where=np.isnan(terms[1]))
    return made, terms


class OpenSums:
    """Sums for each group and each of `width` items, held only while some of the group's targets are still to come."""

    def __init__(self, of_target: Ints, n_parts: int, width: int) -> None:
        self._width = width
        self._per_target = width * n_parts
        self._last = np.zeros(of_target.max() + 1, np.int64)
        self._last[of_target] = np.arange(len(of_target))
        self._open: list[tuple[Ints, Floats]] = []

    def add(self, codes: Ints, items: Ints | int, values: Floats) -> None:
        """Add values (..., F) to the sums of their groups and items."""
        self._open.append(sum_by(codes * self._width + items, values))

    def pop_finished(self, block: ForecastBlock) -> tuple[Ints, Ints, Floats]:
        """The codes, items and sums of the groups that end within this block of targets."""
        keys, sums = zip(*self._open, strict=True)
        key, total = sum_by(np.concatenate(keys), np.concatenate(sums, axis=-1))
        finished = self._last[key // self._per_target] < block.places.stop
        self._open = [(key[~finished], total[..., ~finished])]
        codes, items = np.divmod(key[finished], self._width)
        return codes, items, total[..., finished]


class _SeriesSums:
    """Sums scores by time: over all targets, and for each group if there is a visitor."""

    def __init__(self, selection: Selection, groups: Groups, visit: Callable[[int, ScoreSeries], None] | None) -> None:
        self._groups = groups
        self._visit = visit
        self._overall = np.zeros((len(_SERIES), len(selection.rows), len(selection.times)))
        self._open = OpenSums(groups.of_target, groups.n_parts, len(selection.times))
        self._horizons = np.ones(groups.of_target.max() + 1, np.int64)  # of each group of targets

    def add(self, block: ForecastBlock, codes: Ints, terms: Sums) -> None:
        np.maximum.at(self._horizons, self._groups.of_target[block.places], _horizons(block))
        for total, name in zip(self._overall, _SERIES, strict=True):
            times, sums = sum_by(block.time, terms[name])
            total[:, times] += sums
        if self._visit is None or not self._groups.names:
            return
        values = np.array([terms[name][:, block.counts] for name in _SERIES], float)
        self._open.add(codes[block.counts], block.time[block.counts], values)
        codes, times, sums = self._open.pop_finished(block)
        for code in np.unique(codes).tolist():
            own = slice(*np.searchsorted(codes, [code, code + 1]))
            horizon = int(self._horizons[code // self._groups.n_parts])
            self._visit(code, ScoreSeries(times[own], horizon, *sums[..., own]))

    def finish(self) -> ScoreSeries:
        overall = ScoreSeries(np.arange(self._overall.shape[-1]), int(self._horizons.max()), *self._overall)
        if self._visit is not None and not self._groups.names:
            self._visit(0, overall)
        return overall


def _horizons(block: ForecastBlock) -> Ints:
    """One more than the number of earlier forecasts still awaiting their outcome, for each target's median forecast.

    Taken from the histories, so that it grows with a release lag as it does with the horizon.
    """
    awaited = block.awaited()[block.counts]
    target = block.target[block.counts]
    n = np.bincount(target, minlength=len(block.names))
    ordered = np.r_[awaited[np.lexsort((awaited, target))], 0]
    return np.where(n > 0, ordered[np.cumsum(n) - n + n // 2], 0) + 1


class _Pairwise:
    """The hubs' pairwise relative skill (Cramer et al. 2022), from sums over the forecasts that two rows both made."""

    def __init__(self, selection: Selection, groups: Groups) -> None:
        coordinate = selection.results.coordinate
        is_ours = coordinate("benchmark") & np.isin(coordinate("expert"), RIVALS)
        self._rivals = len(selection.pools) + np.flatnonzero(~is_ours)
        self._open = OpenSums(groups.of_target, groups.n_parts, len(self._rivals))
        self._skill = [pd.DataFrame(np.empty((0, len(selection.rows))))]

    def add(self, block: ForecastBlock, codes: Ints) -> None:
        selection = block.selection
        losses = (-block.scores if selection.is_loss else block.read("wis"))[:, block.included]
        shown = losses[selection.shown]
        codes = codes[block.included]
        for item, rival in enumerate(self._rivals):
            made, terms = _on_shared(shown, losses[rival])
            self._open.add(codes[made], item, terms)
        codes, _, (count, own, other) = self._open.pop_finished(block)
        with np.errstate(invalid="ignore", divide="ignore"):
            logs = np.where(own == other, 0.0, np.log(own / other))
            codes, (total, rivals) = sum_by(codes, np.array([logs, count > 0]))
            skill = np.exp(total / rivals)
            skill /= skill[selection.baseline]
        self._skill.append(pd.DataFrame(np.where(np.isfinite(skill), skill, np.nan).T, codes))

    def finish(self) -> pd.DataFrame:
        return pd.concat(self._skill)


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


def _nothing_scored(selection: Selection, cut: int, unscaled: list[str]) -> NothingScoredError:
    period = f"from {selection.times[0]} to {selection.times[-1]}"
    if unscaled:
        return NothingScoredError(
            f'There is no relative scale {period}, because the mean loss of "{selection.against}" is 0 or infinite. '
            "Choose another baseline or scale."
        )
    who = f'"{selection.against}" has no score' if cut else "No forecast has a score"
    excluded = "" if selection.included.all() else ", outside the periods that the study excludes"
    return NothingScoredError(f"{who} {period}{excluded}. Choose another period with --from and --to.")
