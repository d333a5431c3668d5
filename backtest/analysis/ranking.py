"""The leaderboard: pools, benchmarks and experts, ranked by their total under one metric."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.formats import TESTS
from backtest.analysis.groups import Groups, group_by
from backtest.analysis.placebos import placebo_counts, trend_note
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.significance import TestResults, run_tests, small_sample_note
from backtest.analysis.summary import outlier_warning
from backtest.analysis.totals import MEANS, Grouped, ScoreSeries, Totals, ranks, reduce
from backtest.core.arrays import Bools, Floats
from backtest.errors import join_names, pluralise, warn
from backtest.store.results import ResultsLike

COLUMNS = ["target", "pool", "method", "space", "n", "score", "mean_score", "gain", "rank", "lookahead"]
LOOKAHEAD_NOTE = "A look-ahead pool was shown the outcome that it forecast, so its score cannot be earned in practice."


@dataclass(frozen=True)
class Leaderboard:
    """A leaderboard, the totals behind it, and what its reader must be told."""

    totals: Totals
    frame: pd.DataFrame  # `attrs["by"]` lists the columns that tell its groups apart
    remarks: list[str]  # they explain what the table's own columns show
    warnings: list[str]  # they say what the table cannot show


def leaderboard(
    results: ResultsLike,
    *,
    by: str | Sequence[str] = "target",
    start: object = None,
    end: object = None,
    experts: bool = False,
    baseline: str | None = None,
    stats: bool = False,
    target: Names = None,
    confidence_set: bool = True,
    metric: str | None = None,
    scale: str | None = None,
    against: str | None = None,
) -> pd.DataFrame:
    """Rank the pools and benchmarks by their total score or loss.

    Parameters
    ----------
    results
        A store's path, or its Dataset.
    by
        What is ranked apart: "target", "all" for one sum over the targets, a column of the targets, "season", "year",
        a regime or a categorical covariate. Several are given as a list, or joined by commas.
    start, end
        The first and the last time that count. The default is the study's own.
    experts
        List the pooled experts too. One with gaps has no rank, and its figures cover its own forecasts.
    baseline
        The pool or expert that gains are measured from. The default is "equal". Only its forecasts count.
    stats
        Add each gain's interval, its p-values, and membership of the model confidence set.
    target
        Keep to this target, or these.
    confidence_set
        With False, `stats` leaves out its slowest column, `in_mcs`.
    metric, scale
        What to rank and test by, such as "wis" and "log". The default is the study's own.
    against
        The older name of `baseline`.

    Returns
    -------
    pandas.DataFrame
        A row for each group and pool, best first. `attrs["notes"]` holds the sentences that belong below the table.

    Examples
    --------
    >>> board = backtest.leaderboard(results, by="all", baseline="global_opt", metric="crps")
    >>> board.query("pool == 'global_opt'")[["target", "metric", "gain", "relative"]].to_numpy().tolist()
    [['all', 'crps', 0.0, 1.0]]
    """
    selection = select(
        results, start=start, end=end, experts=experts, baseline=baseline, target=target, metric=metric, scale=scale,
        against=against,
    )  # fmt: skip
    board = standings(selection, by, stats=stats, confidence_set=confidence_set, all_columns=metric is not None)
    for warning in board.warnings:
        warn(warning)
    frame = board.frame if stats else board.frame.drop(columns=["mean_rank", "share_won"], errors="ignore")
    if baseline is not None or against is not None or stats:
        frame["against"] = selection.against
    if partial_note(selection.results):
        frame["partial"] = True
    frame.attrs["notes"] = board.remarks + board.warnings
    return frame


def standings(
    selection: Selection,
    by: str | Sequence[str],
    *,
    stats: bool = False,
    confidence_set: bool = True,
    all_columns: bool = False,
) -> Leaderboard:
    """Read the store once and rank it. `all_columns` adds those of a loss under the log score too."""
    groups = group_by(selection, by)
    tests: dict[int, TestResults] = {}

    def visit(code: int, series: ScoreSeries) -> None:
        tests[code] = run_tests(selection, series, confidence_set=confidence_set)

    totals = reduce(selection, groups=groups, visit=visit if stats else None)
    frame = tabulate(totals, groups, tests if stats else None, pairwise=totals.pairwise, all_columns=all_columns)
    if stats and not confidence_set:
        frame = frame.drop(columns="in_mcs")
    return Leaderboard(totals, frame, _remarks(totals, frame), _warnings(totals, list(tests.values())))


def tabulate(
    totals: Totals,
    groups: Groups,
    tests: Mapping[int, TestResults] | None = None,
    *,
    pairwise: Mapping[int, Floats] | None = None,
    all_columns: bool = False,
) -> pd.DataFrame:
    """The leaderboard's rows, best first within each group."""
    selection, grouped = totals.selection, totals.by(groups)
    n, codes, blank = grouped.sums["n"], grouped.codes.tolist(), np.full(len(selection.rows), np.nan)
    ranked = (n == n[:, [selection.baseline]]) & (n > 0)
    score, gain = (np.where(n > 0, grouped.sums[name], np.nan) for name in ("score", "gain"))
    skill = np.array([(pairwise or {}).get(code, blank) for code in codes])
    with np.errstate(invalid="ignore", divide="ignore"):
        shown, mean_gain = selection.sign * score + 0.0, gain / n  # + 0.0 drops -0
        columns: dict[str, Any] = {"n": n, "score": shown, "mean_score": shown / n, "gain": gain}
        columns["rank"] = ranks(score / selection.unit(score), ranked)
        if selection.is_loss or all_columns:
            columns |= _loss_columns(selection, grouped, skill)
        if selection.is_loss or all_columns or grouped.sums["ruled_out"].any():
            columns["ruled_out"] = grouped.sums["ruled_out"]
        columns |= _distribution_columns(grouped, blank if selection.is_loss else skill)
    if ((n > 0) & ~ranked).any():
        columns["has_gaps"] = (n > 0) & ~ranked
    if len(totals.placebos):
        columns["placebo_p"] = placebo_counts(totals, grouped)[2]
    if tests is not None:
        columns |= {name: np.array([getattr(tests.get(code), name, blank) for code in codes]) for name in TESTS}
    if "target" not in groups.names:
        columns["mean_rank"], columns["share_won"] = _across_targets(totals, grouped, ranked)
    if tests is not None:
        nothing = ["nothing was scored"] * len(blank)
        columns["note"] = np.array([getattr(tests.get(code), "notes", nothing) for code in codes], object)

    # An expert who never forecast a target is not listed under it.
    group, row = np.nonzero((n > 0) | (np.arange(n.shape[1]) < len(selection.pools)))
    unranked_order = np.where(ranked, 0.0, -mean_gain)[group, row]
    order = np.lexsort((row != selection.baseline, unranked_order, columns["rank"][group, row], group))
    group, row = group[order], row[order]
    frame = selection.rows.iloc[row].reset_index(drop=True).drop(columns="name")
    frame = frame.assign(**{name: values[group, row] for name, values in columns.items()})
    frame = frame.astype({"rank": "Int64"} | ({} if tests is None else {"in_mcs": "boolean"}))
    keys = grouped.keys.iloc[group].reset_index(drop=True)
    renamed = {name: f"by_{name}" if name in (*frame, "against", "partial") else name for name in keys}
    frame = pd.concat([keys.rename(columns=renamed), frame], axis=1)
    frame = frame[COLUMNS + [name for name in columns if name not in COLUMNS] + list(renamed.values())[1:]]
    by = [renamed[name] for name in groups.names] or ["target"]
    frame.attrs = {"metric": selection.metric, "label": selection.label, "by": by}
    return frame


def _across_targets(totals: Totals, grouped: Grouped, ranked: Bools) -> tuple[Floats, Floats]:
    """Each ranked row's mean rank over its group's targets, and the share of them that it won. A tie splits the win."""
    scored, score = totals.pieces["n"][:, [totals.selection.baseline]] > 0, totals.pieces["score"]
    rank = ranks(score / totals.selection.unit(score), ranked[grouped.of_piece] & scored)
    wins = (rank == 1) / np.maximum(1, (rank == 1).sum(axis=1, keepdims=True))
    targets = np.where(ranked, grouped.add(scored), np.nan)
    return grouped.add(np.nan_to_num(rank)) / targets, grouped.add(wins) / targets


def _loss_columns(selection: Selection, grouped: Grouped, pairwise: Floats) -> dict[str, Any]:
    sums, shape = grouped.sums, pairwise.shape
    columns: dict[str, Any] = {"metric": np.full(shape, selection.metric, object)}
    if selection.scale != "natural":
        columns["scale"] = np.full(shape, selection.scale, object)
    if not selection.is_loss:  # a ratio of log scores means nothing
        return columns | dict.fromkeys(("relative", "pairwise"), np.full(shape, np.nan))
    if selection.metric == "mse":
        columns["rmse"] = np.sqrt(-sums["score"] / sums["n"] + 0.0)
    same = (sums["score"] == 0) & (sums["baseline"] == 0) & (sums["n"] > 0)
    return columns | {
        "relative": np.where(same, 1.0, (0.0 - sums["score"]) / (0.0 - sums["baseline"])),
        "pairwise": pairwise,
    }


def _distribution_columns(grouped: Grouped, pairwise_wis: Floats) -> dict[str, Any]:
    sums, columns = grouped.sums, {}
    for name in MEANS:
        if name in sums:
            columns[name] = sums[name] / sums["measured"]
            if name == "wis":
                columns["relative_wis"] = sums["wis"] / sums["baseline_wis"]
    columns["pairwise_wis"] = pairwise_wis
    return {name: values for name, values in columns.items() if not np.isnan(values).all()}


def _remarks(totals: Totals, frame: pd.DataFrame) -> list[str]:
    selection = totals.selection
    remarks = [LOOKAHEAD_NOTE] if frame["lookahead"].any() else []
    if "has_gaps" in frame:
        remarks.append(
            f"Not ranked where forecasts are missing: {join_names(frame.loc[frame['has_gaps'], 'pool'].unique(), 4)}. "
            "Every figure in such a row covers its own n forecasts, so its means cannot be compared with those of "
            "other rows. --baseline NAME ranks the others on that one's forecasts."
        )
    if count := int(totals.pieces["ruled_out"][:, selection.baseline].sum()):
        effect = f"in the {selection.label}" if selection.is_loss else "in every figure but the log score and n"
        remarks.append(
            f"Every pooled expert ruled out {pluralise(count, 'outcome')}, by giving a density of 0. "
            f"Such an outcome counts as a miss {effect}."
        )
    if not selection.included.all():
        remarks.append(f"The study excludes {join_names(selection.results.attrs['evaluation']['exclude'], 4)}.")
    unscored = (frame["n"] == 0) & (frame["pool"] == "equal") & ~frame["target"].isin(totals.unscaled)
    if len(empty := frame.loc[unscored, "target"].unique()):
        period = f"from {selection.times[0]} to {selection.times[-1]}"
        remarks.append(f"Nothing was scored {period} for {join_names(empty, 4)}.")
    return remarks


def _warnings(totals: Totals, tests: list[TestResults]) -> list[str]:
    selection, names = totals.selection, totals.selection.rows["pool"]
    warnings = [partial_note(selection.results), trend_note(selection), outlier_warning(totals) if tests else None]
    if totals.uncovered:
        warnings.append(
            f'"{selection.against}" lacks {pluralise(totals.uncovered, "forecast")} that the pools made. '
            "Those are left out of every row."
        )
    if totals.unscaled:
        warnings.append(
            f"The relative scale leaves out {join_names(totals.unscaled, 4)}, where the mean loss of "
            f'"{selection.against}" is 0 or infinite.'
        )
    if selection.rows["lookahead"].iloc[selection.baseline]:
        warnings.append(f'Gains are measured from "{selection.against}", which is a look-ahead pool.')
    absent = np.flatnonzero(~totals.n.any(axis=0) & (selection.rows["method"] != "expert"))
    if len(absent) and selection.is_loss:  # such as a benchmark of points, under the CRPS
        warnings.append(f"There is no {selection.label} for {join_names(names.iloc[absent], 4)} on these forecasts.")
    ruined = np.flatnonzero(np.isneginf(totals.score[:, : len(selection.pools)]).any(axis=0))
    if len(ruined) and not selection.is_loss:
        warnings.append(
            f"A score of -inf ({join_names(names.iloc[ruined], 4)}) means that all the weight was on experts who "
            "ruled the outcome out. To bound such scores, set floor = -10 under [forecasts]."
        )
    if short := [test for test in tests if test.small_sample]:
        warnings.append(small_sample_note(min(short, key=lambda test: test.times / test.horizon)))
    return [warning for warning in warnings if warning]
