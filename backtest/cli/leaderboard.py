"""`backtest leaderboard`."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backtest.cli.store_options import Baseline, End, Format, MetricName, Scale, Show, Start, Store, Targets

if TYPE_CHECKING:
    from backtest.store.results import ResultsLike

_BY = "What to rank apart: target, series, all, a column of the targets, season, year or a regime. Join with commas."
_COLUMNS = "Show only these columns, joined by commas. In a compact table, each gets a row."


def command(
    store: Store,
    format: Annotated[Format, typer.Option(help="table is a summary. The others hold every row.")] = Format.table,
    by: Annotated[str, typer.Option(metavar="NAMES", help=_BY)] = "target",
    metric: MetricName = None,
    scale: Scale = None,
    show: Show = None,
    start: Start = None,
    end: End = None,
    target: Targets = None,
    pool: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Show only this row. May be repeated.")] = None,
    top: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Show only the best N rows of each group.")
    ] = None,
    experts: Annotated[bool, typer.Option("--experts", help="Rank the experts too.")] = False,
    baseline: Baseline = None,
    stats: Annotated[bool, typer.Option("--stats", help="Add intervals, p-values and the confidence set.")] = False,
    mcs: Annotated[bool, typer.Option(help="With --stats, compute the model confidence set.")] = True,
    full: Annotated[bool, typer.Option("--full", help="Show every target, pool and column in the table.")] = False,
    compact: Annotated[bool, typer.Option("--compact", help="Put groups in rows and pools in columns.")] = False,
    columns: Annotated[str | None, typer.Option(metavar="NAMES", help=_COLUMNS)] = None,
    stars: Annotated[bool, typer.Option("--stars", help="Mark small p-values with stars. Implies --compact.")] = False,
) -> None:
    """Rank the pools by the study's metric, or by another."""
    from backtest.analysis import leaderboard
    from backtest.analysis.selection import select
    from backtest.cli.standings import print_standings
    from backtest.views.compact import compact_table, require_columns
    from backtest.views.formats import write_table

    chosen: dict[str, Any] = {"start": start, "end": end, "experts": experts, "baseline": baseline}
    chosen |= {"target": target, "metric": metric, "scale": scale, "show": show}
    names = None if columns is None else list(dict.fromkeys(map(str.strip, columns.split(","))))
    compact |= stars
    if format is Format.table and not (compact or names):
        print_standings(select(store, **chosen), by, stats=stats, confidence_set=mcs, full=full, pool=pool, top=top)
        return
    frame = leaderboard(
        store, by=by, stats=stats or stars, confidence_set=mcs and not compact, pool=pool, top=top, **chosen
    )
    if compact:
        sys.stdout.write(compact_table(frame, format.value, names or ["score", *frame.attrs["show"]], stars=stars))
        return
    if names:
        require_columns(names, list(frame))
    write_table(frame[names] if names else frame, format.value, sys.stdout)


def show(results: "ResultsLike") -> None:
    """Print one table and the verdict, as after a run."""
    from backtest.analysis.selection import select
    from backtest.analysis.totals import NothingScoredError
    from backtest.cli.standings import print_standings

    try:
        print_standings(select(results), "target", max_groups=1)
    except NothingScoredError:
        print("No forecast of the evaluation period has an outcome yet, so there is nothing to rank.")
