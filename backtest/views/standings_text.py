"""Prints the leaderboard so that it reads at a glance. Names are never cut short, nor read as markup."""

import shutil
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import typer

from backtest.analysis.groups import group_by
from backtest.analysis.outliers import outlier_warning
from backtest.analysis.ranking import Leaderboard, keep_rows, standings, tabulate
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.significance import BASELINE
from backtest.analysis.totals import Grouped, NothingScoredError, Totals
from backtest.analysis.verdict import better_benchmarks, verdict_of
from backtest.core.arrays import Bools, Ints
from backtest.errors import join_names, pluralise, warn
from backtest.store.results import ResultsLike
from backtest.views.columns import LEADERBOARD, cells, column_format, comparable_only, interval_cells
from backtest.views.formats import aligned_lines, plain_text

MAX_GROUPS = 12  # more are summed into one table
MAX_ROWS = 12
_EXTREMES = 3
_MAX_GROUP_HEADINGS = 48  # characters; groups whose names fit get a column each in the summed table
_MAX_WIDTH = 110

_OTHER_LOSSES = ["crps", "wis", "relative_wis"]
_COVERAGE = ["cover50", "cover90"]


def print_standings(
    selection: Selection,
    by: str,
    *,
    stats: bool = False,
    confidence_set: bool = True,
    full: bool = False,
    pool: Names = None,
    top: int | None = None,
    max_groups: int = MAX_GROUPS,
) -> None:
    """Print a table for each group, or one for all if there are more than `max_groups`, and then the verdict."""
    groups = group_by(selection, by)
    summed = not full and not groups.splits and groups.of_target.max() >= max_groups
    board = standings(selection, "all" if summed else by, stats=stats, confidence_set=confidence_set)
    by_group = board.totals
    keys = board.frame.attrs["by"]
    if not full and groups.splits and board.frame.groupby(keys).ngroups > max_groups:
        summed = True
        board = standings(selection, "all", stats=stats, confidence_set=confidence_set)
    shown = keep_rows(board.frame, selection, pool, top)
    count = len(board.totals.scored_targets)
    everything = ("all " if count == len(selection.targets) else "") + pluralise(count, "target")

    _print_opening(board.totals)
    if summed:
        _print_sum(everything, shown, by_group, by_group.by(groups))
    is_cut = summed
    for labels, rows in () if summed else shown.groupby(keys, sort=False):
        named = zip(groups.names, labels, strict=False)
        title = ", ".join(label if key == "target" else f"{key} = {label}" for key, label in named)
        is_cut |= _print_group(title or everything, rows, selection, full=full)
    if pool is None:
        _print_shared_ranks(board.totals, top)
    _print_closing(board, is_cut=is_cut)


def print_after_run(results: ResultsLike) -> None:
    """Print one table and the verdict."""
    try:
        print_standings(select(results), "target", max_groups=1)
    except NothingScoredError:
        print("No forecast of the evaluation period has an outcome yet, so there is nothing to rank.")


def _print_opening(totals: Totals) -> None:
    selection = totals.selection
    first, last = np.flatnonzero(totals.overall.n[selection.equal])[[0, -1]]
    what = selection.label[0].upper() + selection.label[1:] if selection.is_loss else "Log scores"
    better = "higher" if selection.higher_is_better else "lower"
    opening = (
        f"{what} from {selection.times[first]} to {selection.times[last]}; {better} is better. "
        f"Gain is over {selection.against}."
    )
    print_sentences(filter(None, [partial_note(selection.results), opening]))


def _print_closing(board: Leaderboard, *, is_cut: bool) -> None:
    print()
    hints = list(board.remarks)
    if is_cut:
        hints.append("For every row, use `backtest leaderboard STORE` with --full, --target NAME or --format csv.")
    if hints:
        print_sentences([*hints, ""])
    print_sentences([" ".join(verdict_of(board.totals))])
    for warning in dict.fromkeys([*board.warnings, outlier_warning(board.totals)]):
        if warning and warning != partial_note(board.totals.selection.results):
            warn(warning)


def _print_sum(title: str, rows: pd.DataFrame, totals: Totals, grouped: Grouped) -> None:
    """Print one table for many groups, with a column for each if they fit, or else with the extremes below it."""
    each = _table_of(totals, grouped, np.flatnonzero(grouped.sums["n"].any(axis=1))[:MAX_GROUPS])
    fits = sum(max(6, len(name)) + 2 for name in each["group"].unique()) <= _MAX_GROUP_HEADINGS and "note" not in rows
    _print_group(title, rows, totals.selection, full=False, each=each if fits else None)
    if not fits:
        _print_extremes(rows, totals, grouped)


def _table_of(totals: Totals, grouped: Grouped, chosen: Ints) -> pd.DataFrame:
    """The leaderboard of a few groups, each named in one column. There may be a million others."""
    kept = np.isin(grouped.of_piece, chosen)
    pieces = {name: values[kept] for name, values in totals.pieces.items()}
    few = replace(totals, pieces=pieces, piece_target=totals.piece_target[kept], piece_part=totals.piece_part[kept])
    table = tabulate(few, grouped.groups)
    return table.assign(group=["/".join(key) for key in table[table.attrs["by"]].to_numpy().tolist()])


def _print_shared_ranks(totals: Totals, top: int | None) -> None:
    """If gaps cost its rank to a benchmark that beats the leading pool, rank everybody on its forecasts too."""
    selection = totals.selection
    for expert in better_benchmarks(totals)[:1]:
        row = len(selection.pools) + int(np.searchsorted(selection.experts, expert))
        if totals.total["n"][row] < totals.total["n"][selection.equal]:
            own = replace(selection, baseline=row, cut_to_baseline=True, scaled_by=selection)
            rows = keep_rows(standings(own, "all", metrics=False).frame, own, None, top)
            _print_group(f"the forecasts that {own.against} made, and the gain over it", rows, own, full=False)


def print_heading(text: str) -> None:
    """A blank line, then a heading."""
    typer.secho("\n" + plain_text(text), bold=True)


def print_rows(
    columns: Iterable[tuple[str, Sequence[str]]],
    *,
    left: int,
    bold: Collection[int] = (),
    before: Mapping[int, str] | None = None,
) -> None:
    """Print columns under their names, flush right but for the one at `left`. `before` holds lines between rows."""
    rows = [list(map(plain_text, row)) for row in zip(*((name, *texts) for name, texts in columns), strict=True)]
    header, *lines = aligned_lines(rows, [index != left for index in range(len(rows[0]))])
    typer.secho("  " + header, dim=True)
    for index in range(len(lines) + 1):
        if before and index in before:
            typer.secho("  " + before[index], dim=True)
        if index < len(lines):
            typer.secho("  " + lines[index], bold=index in bold or None)


def print_sentences(paragraphs: Iterable[str]) -> None:
    """Print each paragraph, wrapped on a terminal and on one line elsewhere."""
    for paragraph in map(plain_text, paragraphs):
        if sys.stdout.isatty():
            width = min(_MAX_WIDTH, shutil.get_terminal_size().columns)
            paragraph = textwrap.fill(paragraph, width, break_long_words=False, break_on_hyphens=False)
        typer.echo(paragraph)


def _print_group(
    title: str, rows: pd.DataFrame, selection: Selection, *, full: bool, each: pd.DataFrame | None = None
) -> bool:
    """Print one table, with the gain in `each` group if that is given. Say whether rows were left out."""
    rows = rows.reset_index(drop=True)
    most = int(rows["n"].max())
    print_heading(f"{title} ({pluralise(most, 'forecast')})" + ("" if each is None else ", and the gain on each"))
    if not most:
        return False
    keep = _worth_showing(rows, selection.against) | full
    # A line has to fit on a terminal.
    hidden = [*_OTHER_LOSSES, *_COVERAGE] if "note" in rows else [*_OTHER_LOSSES] if selection.is_loss else []
    if each is not None:
        hidden = [*_OTHER_LOSSES, *_COVERAGE, "mean_rank", "share_won", "pairwise"]
        hidden.append("score" if selection.is_loss else "mean_score")
    if selection.is_loss:  # a density of 0 is nothing special under a loss
        rows = rows.drop(columns="ruled_out", errors="ignore")
    if "note" in rows:
        rows = rows.drop(columns="score" if selection.is_loss else "mean_score")
    if selection.show:  # they take the place of the other columns
        hidden += [*_COVERAGE, "mean_rank", "share_won", "pairwise"]
    shown = rows[keep].drop(columns=[] if full else list({*hidden} - {*selection.show}), errors="ignore")
    columns = [(column_format(name).heading or name, texts) for name, texts in _cells(shown, selection.show).items()]
    for name, group in () if each is None else each.groupby("group", sort=False):
        gains = shown[["pool", "method"]].merge(group, how="left").assign(metric=selection.metric)
        columns.append((str(name), cells(gains, "gain", on_screen=True)))
    # Where rows are skipped, a line says how many.
    skipped = np.diff([-1, *np.flatnonzero(keep), len(rows)]) - 1
    gaps = {index: f"... {count:,} more" for index, count in enumerate(skipped.tolist()) if count}
    print_rows(columns, left=1, bold=set(np.flatnonzero((shown["rank"] == 1).fillna(False)).tolist()), before=gaps)
    if "note" in rows:
        noted = shown[~shown["note"].isin(["", BASELINE])].groupby("note", sort=False)["pool"]
        print_sentences(f"  {join_names(pools, 4)}: {note}." for note, pools in noted)
    return not keep.all()


def _worth_showing(rows: pd.DataFrame, baseline: str) -> Bools:
    """The leading rows, and what they must be set against: the baseline, the benchmarks, the best of each method."""
    keep = (
        (rows.index < MAX_ROWS) | rows["pool"].isin(["equal", baseline]) | rows["method"].isin(["benchmark", "expert"])
    )
    keep |= ~rows.duplicated(["method", "lookahead"])
    return np.asarray(keep | (len(rows) <= MAX_ROWS + 4))


def _dull_columns(rows: pd.DataFrame) -> list[str]:
    dull = ["n"] if rows["n"].nunique() == 1 else []
    if "ruled_out" in rows and not rows["ruled_out"].any():
        dull.append("ruled_out")
    if "share_won" in rows and (rows["mean_rank"] == rows["rank"]).all():  # one target, or they all agree
        dull += ["mean_rank", "share_won"]
    return dull


def _cells(rows: pd.DataFrame, show: Sequence[str]) -> dict[str, list[str]]:
    """The columns that say something here, as text."""
    rows = comparable_only(rows)
    dull = _dull_columns(rows)
    names = [name for name in (*LEADERBOARD, *show) if name in rows and name not in dull]
    texts = {name: cells(rows, name, on_screen=True) for name in names}
    texts["pool"] = [
        name + (" (look-ahead)" if ahead else f" ({method})" if method in ("benchmark", "expert") else "")
        for name, method, ahead in zip(rows["pool"], rows["method"], rows["lookahead"], strict=True)
    ]
    for name in texts.keys() & _COVERAGE:
        marked = zip(texts[name], rows["rank"].isna(), strict=True)
        texts[name] = [f"({text})" if text and has_gaps else text for text, has_gaps in marked]
    if "gain_low" in texts:
        texts["gain_low"] = interval_cells(rows)
    if "in_mcs" in texts:
        texts["in_mcs"] = [{"true": "in", "false": "out"}.get(text, "") for text in texts["in_mcs"]]
    return {name: column for name, column in texts.items() if any(column)}


def _print_extremes(overall: pd.DataFrame, totals: Totals, grouped: Grouped) -> None:
    """Where the leading pool gains most and least."""
    selection = totals.selection
    pools = overall[~overall["lookahead"] & ~overall["method"].isin(["benchmark", "expert"])]
    pools = pools[pools["pool"] != selection.against]
    if pools.empty:
        return
    leader = pools["pool"].iloc[0]
    gains = grouped.sums["gain"][:, np.argmax((selection.rows["pool"] == leader) & (selection.kinds == "pool"))]
    order = np.argsort(-gains, kind="stable")[: np.count_nonzero(~np.isnan(gains))]
    if not len(order):
        return
    between = max(0, len(order) - 2 * _EXTREMES)
    each = _table_of(totals, grouped, np.r_[order[:_EXTREMES], order[_EXTREMES + between :]])
    rows = each[(each["pool"] == leader) & (each["method"] == pools["method"].iloc[0])]
    rows = rows.sort_values("gain", ascending=False, kind="stable")
    print_heading(f"where {leader} gains most and least")
    names = [name for name in ("n", "score", "gain", "relative", "rank") if name in rows]
    columns = [(name, cells(rows, name, on_screen=True)) for name in names]
    before = {_EXTREMES: f"... {between:,} more"} if between else {}
    print_rows([(", ".join(each.attrs["by"]), rows["group"].tolist()), *columns], left=0, before=before)
