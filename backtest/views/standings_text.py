"""Prints the leaderboard so that it reads at a glance. Names are never cut short, nor read as markup."""

import shutil
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping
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
from backtest.views.columns import LEADERBOARD, TextColumn, cells, column_format, comparable_only, interval_cells
from backtest.views.formats import MARKUPS, aligned_lines, plain_text
from backtest.views.style import LOOKAHEAD

MAX_GROUPS = 12  # more are summed into one table
MAX_ROWS = 12
_EXTREMES = 3
_MAX_GROUP_HEADINGS = 48  # characters; groups whose names fit get a column each in the summed table
_MAX_WIDTH = 110

_OTHER_LOSSES = ["crps", "wis", "relative_wis"]
_COVERAGE = ["cover50", "cover90"]
_ACROSS_TARGETS = ["mean_rank", "share_won", "pairwise"]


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
    is_cut = summed
    if summed:
        _print_sum(everything, shown, by_group, by_group.by(groups))
    else:
        for labels, rows in shown.groupby(keys, sort=False):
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
    if fits:
        _print_group(title, rows, totals.selection, each=each)
    else:
        _print_group(title, rows, totals.selection)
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
            _print_group(f"the forecasts that {own.against} made, and the gain over it", rows, own)


def _print_table(title: str, columns: Iterable[TextColumn], bold: Collection[int], skipped: Mapping[int, int]) -> None:
    """Print columns under a title, with some rows in bold. `skipped` counts the rows left out before each row."""
    typer.secho("\n" + plain_text(title), bold=True)
    header, *lines = aligned_lines(map(MARKUPS["table"].escaped, columns))
    typer.secho("  " + header, dim=True)
    for index, line in enumerate([*lines, ""]):
        if skipped.get(index):
            typer.secho(f"  ... {skipped[index]:,} more", dim=True)
        if line:
            typer.secho("  " + line, bold=index in bold or None)


def print_sentences(paragraphs: Iterable[str]) -> None:
    """Print each paragraph, wrapped on a terminal and on one line elsewhere."""
    for paragraph in map(plain_text, paragraphs):
        if sys.stdout.isatty():
            width = min(_MAX_WIDTH, shutil.get_terminal_size().columns)
            paragraph = textwrap.fill(paragraph, width, break_long_words=False, break_on_hyphens=False)
        typer.echo(paragraph)


def _print_group(
    title: str, rows: pd.DataFrame, selection: Selection, *, full: bool = False, each: pd.DataFrame | None = None
) -> bool:
    """Print one table, with the gain in `each` group if that is given. Say whether rows were left out."""
    rows = rows.reset_index(drop=True)
    most = int(rows["n"].max())
    title += f" ({pluralise(most, 'forecast')})"
    if not most:
        typer.secho("\n" + plain_text(title), bold=True)
        return False
    keep = _worth_showing(rows, selection.against) | full
    shown = rows[keep]
    hidden = _dull_columns(shown, selection)
    if not full:
        hidden |= _columns_without_room(shown, selection, has_groups=each is not None)
    names = dict.fromkeys([*LEADERBOARD, *_COVERAGE, *selection.show])
    columns = _text_columns(shown, shown.drop(columns=list(hidden), errors="ignore").filter(names))
    if each is not None:
        title += ", and the gain on each"
        for name, group in each.groupby("group", sort=False):
            gains = shown[["pool", "method"]].merge(group, how="left").assign(metric=selection.metric)
            columns.append(TextColumn(str(name), cells(gains, "gain", on_screen=True)))
    skipped = np.diff([-1, *np.flatnonzero(keep), len(rows)]) - 1
    _print_table(title, columns, np.flatnonzero((shown["rank"] == 1).fillna(False)), dict(enumerate(skipped)))
    if "note" in rows:
        noted = shown[~shown["note"].isin(["", BASELINE])].groupby("note", sort=False)["pool"]
        print_sentences(f"  {join_names(pools, 4)}: {note}." for note, pools in noted)
    return not keep.all()


def _worth_showing(rows: pd.DataFrame, baseline: str) -> Bools:
    """The leading rows, and what they must be set against: the baseline, the benchmarks, the best of each method."""
    keep = rows["pool"].isin(["equal", baseline]) | rows["method"].isin(["benchmark", "expert"])
    keep |= (rows.index < MAX_ROWS) | ~rows.duplicated(["method", "lookahead"])
    return np.asarray(keep | (len(rows) <= MAX_ROWS + 4))


def _dull_columns(rows: pd.DataFrame, selection: Selection) -> set[str]:
    """The columns that say nothing here."""
    dull = set()
    if rows["n"].nunique() == 1:
        dull.add("n")
    if selection.is_loss or not np.any(rows.get("ruled_out")):  # a density of 0 is nothing special under a loss
        dull.add("ruled_out")
    if "note" in rows:
        dull.add("score" if selection.is_loss else "mean_score")
    if "share_won" in rows and (rows["mean_rank"] == rows["rank"]).all():  # one target, or they all agree
        dull |= {"mean_rank", "share_won"}
    return dull


def _columns_without_room(rows: pd.DataFrame, selection: Selection, *, has_groups: bool) -> set[str]:
    """The columns that give way to groups, tests or metrics that were asked for, so that a line fits a terminal."""
    hidden = []
    if has_groups:
        hidden += [*_OTHER_LOSSES, *_COVERAGE, *_ACROSS_TARGETS, "score" if selection.is_loss else "mean_score"]
    if "note" in rows:
        hidden += _OTHER_LOSSES + _COVERAGE
    if selection.is_loss:
        hidden += _OTHER_LOSSES
    if selection.show:
        hidden += _COVERAGE + _ACROSS_TARGETS
    return set(hidden) - set(selection.show)


def _text_columns(rows: pd.DataFrame, names: Iterable[str]) -> list[TextColumn]:
    """Those of some columns that are not blank."""
    rows = comparable_only(rows)
    columns = [TextColumn(column_format(name).heading or name, _cells(rows, name), name != "pool") for name in names]
    return [column for column in columns if any(column.cells)]


def _cells(rows: pd.DataFrame, name: str) -> list[str]:
    texts = cells(rows, name, on_screen=True)
    if name == "gain_low":
        return interval_cells(rows)
    if name == "in_mcs":
        return [{"true": "in", "false": "out"}.get(text, "") for text in texts]
    if name == "pool":
        return list(map(_tagged, texts, rows["method"], rows["lookahead"]))
    if name in _COVERAGE:
        marked = zip(texts, rows["rank"].isna(), strict=True)
        return [f"({text})" if text and has_gaps else text for text, has_gaps in marked]
    return texts


def _tagged(name: str, method: str, lookahead: bool) -> str:
    if method in ("benchmark", "expert"):
        return f"{name} ({method})"
    return name + LOOKAHEAD if lookahead else name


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
    columns = [TextColumn(", ".join(each.attrs["by"]), rows["group"].tolist(), is_number=False)]
    for name in rows.filter(["n", "score", "gain", "relative", "rank"]):
        columns.append(TextColumn(name, cells(rows, name, on_screen=True)))
    _print_table(f"where {leader} gains most and least", columns, (), {_EXTREMES: between})
