"""The leaderboard: pools, benchmarks and experts ranked by their total log score."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.evidence import TestResults, shaky_note, weigh
from backtest.analysis.outliers import outlier_warning
from backtest.analysis.placebos import placebo_counts, trend_note
from backtest.analysis.selection import Groups, Names, Selection, partial_note, select
from backtest.analysis.totals import MEANS, ScoreSeries, Totals, ranks, reduce
from backtest.core.arrays import Bools, Floats
from backtest.errors import join_names, pluralise, warn
from backtest.store.stored import ResultsLike

COLUMNS = ["target", "pool", "method", "space", "n", "score", "mean_score", "gain", "rank", "lookahead"]
LOOKAHEAD_NOTE = "A look-ahead pool was shown the outcome that it forecast, so its score cannot be earned in practice."


@dataclass(frozen=True)
class Leaderboard:
    """A leaderboard, the totals behind it, and what its reader must be told."""

    totals: Totals
    frame: pd.DataFrame
    remarks: list[str]  # they explain what the table's own columns show
    warnings: list[str]  # they say what the table cannot show


def leaderboard(
    results: ResultsLike,
    *,
    by: str = "target",
    start: object = None,
    end: object = None,
    experts: bool = False,
    against: str | None = None,
    stats: bool = False,
    target: Names = None,
    confidence_set: bool = True,
) -> pd.DataFrame:
    """Rank the pools and benchmarks by their log score, summed from `start` to `end`.

    Args:
        results: A store's path, or its dataset.
        by: `target` ranks each target apart, `all` sums over them, and a target column's name sums within its values.
        start: The first time that counts. The study's own unless given, and so is `end`.
        experts: List the pooled experts too. One with gaps shows its own `n`, score and gain, and has no rank.
        against: The pool or expert that gains are measured from, in place of `equal`. Only its times count.
        stats: Add each gain's interval, its p-values, and membership of the model confidence set.
        target: Keep to this target, or these.
        confidence_set: With False, `stats` leaves out its slowest column, `in_mcs`.

    The frame's `attrs["notes"]` holds the sentences that belong below the table.

    >>> backtest.leaderboard("results.zarr", by="all", against="global_opt", stats=True)  # doctest: +SKIP
    """
    scope = select(results, start=start, end=end, experts=experts, against=against, target=target)
    board = standings(scope, by, stats=stats, confidence_set=confidence_set)
    for warning in board.warnings:
        warn(warning)
    frame = board.frame if stats else board.frame.drop(columns=["mean_rank", "share_won"], errors="ignore")
    if against is not None or stats:
        frame["against"] = scope.against
    if partial_note(scope.results):
        frame["partial"] = True
    frame.attrs["notes"] = board.remarks + board.warnings
    return frame


def standings(scope: Selection, by: str, *, stats: bool = False, confidence_set: bool = True) -> Leaderboard:
    """Read the store once and rank it."""
    groups = scope.groups(by)
    evidence: dict[int, TestResults] = {}

    def visit(group: int, series: ScoreSeries) -> None:
        evidence[group] = weigh(scope, series, confidence_set=confidence_set)

    totals = reduce(scope, groups=groups, visit=visit if stats else None)
    tests = [evidence[group] for group in sorted(evidence)]
    frame = tabulate(totals, by, tests)
    if stats and not confidence_set:
        frame = frame.drop(columns="in_mcs")
    return Leaderboard(totals, frame, _remarks(scope, frame), _warnings(totals, tests))


def tabulate(totals: Totals, by: str, tests: list[TestResults] | None = None) -> pd.DataFrame:
    """The leaderboard's rows, best first within each group."""
    scope = totals.scope
    groups = scope.groups(by)
    n = groups.add(totals.n)
    ranked = (n == n[:, [scope.baseline]]) & (n > 0)
    score, gain = (np.where(n > 0, groups.add(sums), np.nan) for sums in (totals.score, totals.gain))
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {"n": n, "score": score, "mean_score": score / n, "gain": gain, "rank": ranks(score, ranked)}
        columns |= _distribution_columns(totals, groups)
        mean_gain = gain / n
    if len(totals.placebos):
        columns["placebo_p"] = placebo_counts(totals, groups)[2]
    if tests:
        for name in ("gain_low", "gain_high", "p_value", "p_adjusted", "in_mcs"):
            columns[name] = np.array([getattr(test, name) for test in tests])
    if by != "target":
        columns["mean_rank"], columns["share_won"] = across_targets(totals, groups, ranked)
    if tests:
        columns["note"] = np.array([test.notes for test in tests], object)

    # An expert who never forecast a target is not listed under it.
    group, row = np.nonzero((n > 0) | (np.arange(n.shape[1]) < len(scope.pools)))
    unranked_order = np.where(ranked, 0.0, -mean_gain)[group, row]
    order = np.lexsort((row != scope.baseline, unranked_order, columns["rank"][group, row], group))
    group, row = group[order], row[order]
    frame = scope.rows.iloc[row].reset_index(drop=True)
    frame["target"] = pd.Series(groups.labels).iloc[group].reset_index(drop=True)
    frame = frame.assign(**{name: values[group, row] for name, values in columns.items()})
    frame = frame.astype({"rank": "Int64"} | ({"in_mcs": "boolean"} if tests else {}))
    return frame[COLUMNS + [name for name in columns if name not in COLUMNS]]


def across_targets(totals: Totals, groups: Groups, ranked: Bools) -> tuple[Floats, Floats]:
    """Each ranked row's mean rank over its group's targets, and the share of them that it won. A tie splits the win."""
    scored = totals.n[:, [totals.scope.baseline]] > 0
    places = ranks(totals.score, ranked[groups.of_target] & scored)
    wins = (places == 1) / np.maximum(1, (places == 1).sum(axis=1, keepdims=True))
    targets = np.where(ranked, groups.add(scored.astype(np.int64)), np.nan)
    return groups.add(np.nan_to_num(places)) / targets, groups.add(wins) / targets


def _distribution_columns(totals: Totals, groups: Groups) -> dict[str, Any]:
    n = groups.add(totals.n)
    sums = {name: groups.add(values) for name, values in totals.metrics.items()}
    columns = {}
    for name in MEANS:
        if name in sums:
            columns[name] = sums[name] / n
            if name == "wis":
                columns["relative_wis"] = sums["wis"] / sums["baseline_wis"]
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def _remarks(scope: Selection, frame: pd.DataFrame) -> list[str]:
    remarks = [LOOKAHEAD_NOTE] if frame["lookahead"].any() else []
    if len(gaps := frame.loc[frame["rank"].isna() & (frame["n"] > 0), "pool"].unique()):
        remarks.append(
            f"Not ranked where forecasts are missing: {join_names(gaps, 4)}. "
            f"Such a row's score and gain cover its own n "
            "times. --against NAME ranks the others on that one's times."
        )
    if len(empty := frame.loc[frame["n"] == 0, "target"].unique()):
        remarks.append(f"Nothing was scored from {scope.times[0]} to {scope.times[-1]} for {join_names(empty, 4)}.")
    return remarks


def _warnings(totals: Totals, tests: list[TestResults]) -> list[str]:
    scope = totals.scope
    warnings = [partial_note(scope.results), trend_note(scope), outlier_warning(totals) if tests else None]
    if totals.uncovered:
        warnings.append(
            f'"{scope.against}" lacks {pluralise(totals.uncovered, "forecast")} that the pools made. '
            "Those are left out of every row."
        )
    if scope.rows["lookahead"].iloc[scope.baseline]:
        warnings.append(f'Gains are measured from "{scope.against}", which is a look-ahead pool.')
    ruined = np.isneginf(totals.score[:, : len(scope.pools)]).any(axis=0)
    if ruined.any():
        warnings.append(
            f"A score of -inf ({join_names(scope.rows['pool'].iloc[np.flatnonzero(ruined)], 4)}) means that all the "
            "weight was on experts who ruled the outcome out. To bound such scores, set floor = -10 under [forecasts]."
        )
    if shaky := [test for test in tests if test.shaky]:
        warnings.append(shaky_note(min(shaky, key=lambda test: test.times / test.horizon)))
    return [warning for warning in warnings if warning]
