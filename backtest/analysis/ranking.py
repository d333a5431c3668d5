"""The leaderboard: pools, benchmarks and experts, ranked by their total under one metric."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from backtest.analysis.groups import Groups, group_by, with_keys
from backtest.analysis.outliers import outlier_warning
from backtest.analysis.placebos import placebo_counts, trend_note
from backtest.analysis.pooled import NO_PAST
from backtest.analysis.selection import Names, Selection, as_list, partial_note, select
from backtest.analysis.shown import ShownMetrics, shown_names
from backtest.analysis.significance import TESTS, run_tests
from backtest.analysis.totals import MEANS, Grouped, ScoreSeries, Sums, Totals, reduce
from backtest.core.arrays import Bools, Floats
from backtest.core.ties import ranks
from backtest.errors import InputError, join_names, pluralise, suggest, warn
from backtest.metrics.metric import SCALED
from backtest.store.results import ResultsLike

_FIRST_COLUMNS = ["pool", "method", "space", "n", "score", "mean_score", "gain", "rank", "lookahead"]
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
    show: Names = None,
    pool: Names = None,
    top: int | None = None,
) -> pd.DataFrame:
    """Rank the pools and benchmarks by their total score or loss.

    Parameters
    ----------
    results
        A store's path, its Dataset, or a fitted pool.
    by
        What is ranked apart: "target", "all" for one sum over the targets, a column of the targets, "season", "year",
        a regime or a categorical covariate. Several are given as a list, or joined by commas.
    start, end
        The first and the last time that count. The default is the study's own.
    experts
        List the pooled experts too. One with gaps has no rank, and its figures cover its own forecasts.
    baseline
        The pool or expert that gains are measured from. The default is the study's own. If you name another, only its
        forecasts count.
    stats
        Add each gain's interval, its p-values, and membership of the model confidence set.
    target
        Keep to this target, or these.
    confidence_set
        With False, `stats` leaves out its slowest column, `in_mcs`.
    metric, scale
        What to rank and test by, such as "wis" and "log". The default is the study's own.
    show
        More metrics to add as columns, such as ``["mase", "rmsse", "wape", "bias"]``. They change no rank.
    pool, top
        Keep the rows of these pools, benchmarks or experts, and the best `top` rows of each group. Ranks and tests are
        still those among all rows. ``local_dm`` stands for that pool in every space.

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
        show=show,
    )  # fmt: skip
    board = standings(selection, by, stats=stats, confidence_set=confidence_set, all_columns=metric is not None)
    frame = keep_rows(board.frame, selection, pool, top)
    for warning in board.warnings:
        warn(warning)
    if not stats:
        frame = frame.drop(columns=["mean_rank", "share_won"], errors="ignore")
    if baseline is not None or stats or selection.against != "equal":
        frame["against"] = selection.against
    if partial_note(selection.results):
        frame["partial"] = True
    frame.attrs["notes"] = board.remarks + board.warnings
    return frame


def keep_rows(frame: pd.DataFrame, selection: Selection, pool: Names, top: int | None) -> pd.DataFrame:
    """A leaderboard's rows of some pools, and of those the best `top` in each group."""
    rows = selection.rows
    if pool is not None:
        names = as_list(pool, "pools")
        for name in names:
            if name not in {*rows["pool"], *rows["name"]}:
                hint = "Add --experts." if name in selection.results.index("expert") else suggest(name, rows["pool"])
                raise InputError(f'The leaderboard has no row "{name}". {hint}')
        frame = frame[frame["pool"].isin([*names, *rows["pool"][rows["name"].isin(names)]])]
    if top is not None:
        if not isinstance(top, int | np.integer) or top < 1:
            raise InputError(f"top is {top!r}, but it is the number of rows to keep. Give a whole number from 1.")
        frame = frame[frame.groupby(frame.attrs["by"], sort=False).cumcount() < top]
    return frame.reset_index(drop=True)


def standings(
    selection: Selection,
    by: str | Sequence[str],
    *,
    stats: bool = False,
    confidence_set: bool = True,
    all_columns: bool = False,
    metrics: bool = True,
) -> Leaderboard:
    """Read the store once and rank it. `all_columns` adds those of a loss under the log score too.

    Without `metrics`, the table holds only what follows from the scores themselves.
    """
    groups = group_by(selection, by)
    tests = {}

    def visit(code: int, series: ScoreSeries) -> None:
        tests[code] = run_tests(selection, series, with_set=confidence_set)

    shown = ShownMetrics(selection, groups, shown_names(selection) if metrics else [])
    totals = reduce(
        selection, metrics=metrics, placebos=metrics, groups=groups, visit=visit if stats else None, also=shown.add
    )
    frame = tabulate(totals, groups, tests if stats else None, shown, all_columns=all_columns)
    if stats and not confidence_set:
        frame = frame.drop(columns="in_mcs")
    warnings = [*_warnings(totals), shown.warning(), outlier_warning(totals) if stats else None]
    return Leaderboard(totals, frame, _remarks(totals, frame), list(filter(None, warnings)))


def tabulate(
    totals: Totals,
    groups: Groups,
    tests: Mapping[int, Sums] | None = None,
    shown: ShownMetrics | None = None,
    *,
    all_columns: bool = False,
) -> pd.DataFrame:
    """The leaderboard's rows, best first within each group."""
    selection = totals.selection
    grouped = totals.by(groups)
    n = grouped.sums["n"]
    ranked = (n == n[:, [selection.equal]]) & (n > 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = _score_columns(selection, grouped.sums, ranked)
        mean_gain = grouped.sums["gain"] / grouped.sums["shared"]
        if "measured" in grouped.sums:
            pairwise = totals.pairwise.reindex(grouped.codes).to_numpy()
            columns |= _metric_columns(selection, grouped.sums, pairwise, all_columns=all_columns)
    if shown is not None:
        columns |= shown.columns(grouped.codes)
    if ((n > 0) & ~ranked).any():
        columns["has_gaps"] = (n > 0) & ~ranked
    if (grouped.sums["shared"] < n).any():
        columns["n_shared"] = grouped.sums["shared"]
    if len(totals.placebos):
        columns["placebo_p"] = placebo_counts(totals, grouped)[2]
    if tests is not None:
        blank = dict.fromkeys(TESTS, np.full(n.shape[1], np.nan))
        blank["note"] = np.full(n.shape[1], "nothing was scored", object)
        columns |= {name: np.array([tests.get(code, blank)[name] for code in grouped.codes]) for name in blank}
    if "target" not in groups.names:
        columns["mean_rank"], columns["share_won"] = _across_targets(totals, grouped, ranked)
    if "note" in columns:
        columns["note"] = columns.pop("note")

    # An expert who never forecast a target is not listed under it.
    group, row = np.nonzero((n > 0) | (selection.kinds == "pool"))
    unranked_order = np.where(ranked, 0.0, -mean_gain)[group, row]
    order = np.lexsort((row != selection.baseline, unranked_order, columns["rank"][group, row], group))
    group = group[order]
    row = row[order]
    table = {name: labels.array[row] for name, labels in selection.rows.items() if name != "name"}
    table |= {name: values[group, row] for name, values in columns.items()}
    table["rank"] = pd.array(table["rank"], "Int64")
    if tests is not None:
        table["in_mcs"] = pd.array(table["in_mcs"], "boolean")
    frame = pd.DataFrame({name: table[name] for name in (*_FIRST_COLUMNS, *table)})
    frame = with_keys(frame, grouped.keys.iloc[group])
    frame.attrs |= {"metric": selection.metric, "label": selection.label, "show": list(selection.show)}
    return frame


def _score_columns(selection: Selection, sums: Sums, ranked: Bools) -> Sums:
    score = np.where(sums["n"] > 0, selection.sign * sums["score"] + 0.0, np.nan)  # + 0.0 drops -0
    rank = ranks(sums["score"], ranked, relative=selection.is_loss)
    return {"n": sums["n"], "score": score, "mean_score": score / sums["n"], "gain": sums["gain"], "rank": rank}


def _metric_columns(selection: Selection, sums: Sums, pairwise: Floats, *, all_columns: bool) -> Sums:
    """The columns of a loss, and those of forecasts that are distributions."""
    blank = np.full(pairwise.shape, np.nan)
    columns: Sums = {}
    if selection.is_loss or all_columns:
        columns["metric"] = np.full(blank.shape, selection.metric, object)
        if selection.scale != "natural":
            columns["scale"] = np.full(blank.shape, selection.scale, object)
        if selection.metric == "mse":
            columns["rmse"] = np.sqrt(-sums["score"] / sums["n"] + 0.0)
        both_zero = (sums["shared_score"] == 0) & (sums["baseline_score"] == 0) & (sums["shared"] > 0)
        relative = np.where(both_zero, 1.0, (0.0 - sums["shared_score"]) / (0.0 - sums["baseline_score"]))
        columns["relative"] = relative if selection.is_loss else blank  # a ratio of log scores means nothing
        columns["pairwise"] = pairwise if selection.is_loss else blank
    if columns or sums["ruled_out"].any():
        columns["ruled_out"] = sums["ruled_out"]

    means = {}
    for name in MEANS:
        means[name] = sums.get(name, blank) / sums["measured"]
        if name == "wis":
            means["relative_wis"] = sums.get("shared_wis", blank) / sums.get("baseline_wis", blank)
    means["pairwise_wis"] = blank if selection.is_loss else pairwise
    return columns | {name: values for name, values in means.items() if not np.isnan(values).all()}


def _across_targets(totals: Totals, grouped: Grouped, ranked: Bools) -> tuple[Floats, Floats]:
    """Each ranked row's mean rank over its group's targets, and the share of them that it won. A tie splits the win."""
    selection = totals.selection
    scored = totals.pieces["n"][:, [selection.equal]] > 0
    rank = ranks(totals.pieces["score"], ranked[grouped.of_piece] & scored, relative=selection.is_loss)
    wins = (rank == 1) / np.maximum(1, (rank == 1).sum(axis=1, keepdims=True))
    targets = np.where(ranked, grouped.add(scored), np.nan)
    return grouped.add(np.nan_to_num(rank)) / targets, grouped.add(wins) / targets


def _remarks(totals: Totals, frame: pd.DataFrame) -> list[str]:
    selection = totals.selection
    total = {name: values[selection.equal] for name, values in totals.total.items() if name != "placebo"}
    remarks = [LOOKAHEAD_NOTE] if frame["lookahead"].any() else []
    if total["shared"] < total["n"]:
        remarks.append(
            f"The baseline, {selection.against}, made {total['shared']:,} of the pools' {total['n']:,} forecasts. "
            "Gains, ratios and tests cover those, and the pools are ranked on all."
        )
    if "has_gaps" in frame:
        remarks.append(
            f"Not ranked where forecasts are missing: {join_names(frame.loc[frame['has_gaps'], 'pool'].unique(), 4)}. "
            "Every figure in such a row covers its own n forecasts, so its means cannot be compared with those of "
            "other rows. --baseline NAME ranks the others on that one's forecasts."
        )
    if total.get("ruled_out") and not selection.is_loss:
        remarks.append(
            f"Every pooled expert ruled out {pluralise(total['ruled_out'], 'outcome')}, by giving a density of 0. "
            "Such an outcome counts as a miss, and is left out of the log score and n only if every row ruled it out."
        )
    if any(selection.under(name).by_intervals for name in (selection.metric, *selection.show)):
        remarks.append(f"{NO_PAST} The experts' own points have none either.")
    if not selection.included.all():
        remarks.append(f"The study excludes {join_names(selection.results.attrs['evaluation']['exclude'], 4)}.")
    return remarks


def _warnings(totals: Totals) -> list[str | None]:
    selection = totals.selection
    names = selection.names
    warnings = [partial_note(selection.results), trend_note(selection)]
    if totals.cut:
        warnings.append(
            f'"{selection.against}" lacks {pluralise(totals.cut, "forecast")} that the pools made. '
            "Those are left out of every row."
        )
    if totals.unscaled:
        warnings.append(
            f"The relative scale leaves out {join_names(totals.unscaled, 4)}, where the mean loss of "
            f'"{selection.against}" is 0 or infinite.'
        )
    targets = selection.results.coordinate("target")[selection.targets]
    unscored = pd.Index(targets[totals.by_target["n"][:, selection.equal] == 0]).difference(totals.unscaled, sort=False)
    if len(unscored) and selection.metric not in SCALED:  # which count what they leave out
        warnings.append(
            f"Nothing was scored from {selection.times[0]} to {selection.times[-1]} for "
            f"{pluralise(len(unscored), 'target')}, which no sum includes: {join_names(unscored, 4)}."
        )
    if selection.lookahead[selection.baseline]:
        warnings.append(f'Gains are measured from "{selection.against}", which is a look-ahead pool.')
    absent = names[(totals.total["n"] == 0) & (selection.kinds != "expert")]
    if len(absent):  # such as a benchmark of points, under the CRPS
        warnings.append(f"There is no {selection.label} for {join_names(absent, 4)} on these forecasts.")
    ruined = names[np.isneginf(totals.total["score"]) & (selection.kinds == "pool")]
    if len(ruined) and not selection.is_loss:
        warnings.append(
            f"A score of -inf ({join_names(ruined, 4)}) means that all the weight was on experts who "
            "ruled the outcome out. To bound such scores, set floor = -10 under [forecasts]."
        )
    return warnings
