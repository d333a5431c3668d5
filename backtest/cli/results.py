"""The commands that rank, test, export and draw the results in a store."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import backtest
from backtest.cli.options import (
    Baseline,
    End,
    Force,
    MetricName,
    Quantiles,
    Scale,
    Show,
    Start,
    Store,
    Targets,
    check_out,
    parse_levels,
)
from backtest.errors import InputError, pluralise, suggest

_BY = "What to rank apart: target, series, all, a column of the targets, season, year or a regime. Join with commas."
_COLUMNS = "Show only these columns, joined by commas. In a compact table, each gets a row."
_TABLES = "variables, variants, experts, regimes, stability, gains, spaces, grids, edges, placebos"
_TABLE = f"Print only this table, whole: {_TABLES}."
_POOL = "The pool whose variants and variables are shown. With --table, keep to its rows."
_SECONDS = "About how long the reruns of one table may take before they sample the targets."


class Format(StrEnum):
    """The ways to print a table."""

    table = "table"
    csv = "csv"
    json = "json"
    markdown = "markdown"
    latex = "latex"


def leaderboard(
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
    from backtest.analysis.selection import select
    from backtest.views.compact import compact_table, require_columns
    from backtest.views.formats import write_table
    from backtest.views.standings_text import print_standings

    chosen: dict[str, Any] = dict(  # noqa: C408
        start=start, end=end, experts=experts, baseline=baseline, target=target, metric=metric, scale=scale, show=show
    )
    names = None if columns is None else list(dict.fromkeys(map(str.strip, columns.split(","))))
    compact |= stars
    if format is Format.table and not (compact or names):
        print_standings(select(store, **chosen), by, stats=stats, confidence_set=mcs, full=full, pool=pool, top=top)
        return
    frame = backtest.leaderboard(
        store, by=by, stats=stats or stars, confidence_set=mcs and not compact, pool=pool, top=top, **chosen
    )
    if compact:
        sys.stdout.write(compact_table(frame, format, names or ["score", *frame.attrs["show"]], stars=stars))
        return
    if names:
        require_columns(names, list(frame))
    write_table(frame[names] if names else frame, format, sys.stdout)


def robustness(
    store: Store,
    table: Annotated[str | None, typer.Option(metavar="NAME", help=_TABLE)] = None,
    format: Annotated[Format, typer.Option(help="csv needs --table.")] = Format.table,
    pool: Annotated[str | None, typer.Option(metavar="NAME", help=_POOL, show_default="the leader")] = None,
    metric: MetricName = None,
    scale: Scale = None,
    start: Start = None,
    end: End = None,
    target: Targets = None,
    baseline: Baseline = None,
    recompute: Annotated[bool, typer.Option(help="Run pools again on fixed cells and with fewer variables.")] = True,
    seconds: Annotated[float, typer.Option(metavar="N", help=_SECONDS)] = 30.0,
) -> None:
    """Show which variables matter, and how much the gains depend on the study's choices, the grid or one time."""
    from backtest.store import Results
    from backtest.views.robustness_text import TITLES, print_robustness

    if table is not None and table not in TITLES:
        raise InputError(f'The summary has no table "{table}". {suggest(table, TITLES)}')
    if table is None and format is Format.csv:
        raise InputError(f"CSV holds one table. Name it with --table: {_TABLES}.")
    results = Results(store)
    known = [*results.labels("pool"), *results.labels("name")]
    if pool is not None and pool not in known and not results.attrs.get("variants"):
        raise InputError(f'The store has no pool "{pool}". {suggest(pool, results.labels("pool"))}')
    summary = backtest.robustness(
        results, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale,
        recompute=recompute, seconds=seconds,
    )  # fmt: skip
    print_robustness(results, summary, table, format, pool)


def compare(
    stores: Annotated[list[str], typer.Argument(metavar="STORE STORE ...", help="Two or more stores.")],
    format: Annotated[Format, typer.Option(help="csv and json keep full precision.")] = Format.table,
    by: Annotated[
        str, typer.Option(metavar="NAMES", help="What to rank apart: target, all or its columns.")
    ] = "target",
    metric: MetricName = None,
    scale: Scale = None,
    start: Start = None,
    end: End = None,
    target: Targets = None,
    baseline: Baseline = None,
    stats: Annotated[bool, typer.Option("--stats", help="Add intervals and p-values.")] = False,
) -> None:
    """Rank the pools of several stores together, on the forecasts that all of them made."""
    from backtest.views.formats import write_table

    table = backtest.compare(
        stores, by=by, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale,
        stats=stats,
    )  # fmt: skip
    if format is Format.table:
        table.attrs["metric"] = table["metric"].iloc[0]
        table = table.drop(columns=["method", "space", "metric"])
        if not table["lookahead"].any():
            del table["lookahead"]
    write_table(table, format, sys.stdout)


def export(
    store: Store,
    table: Annotated[
        str, typer.Argument(metavar="scores|weights|forecasts|grid", help="grid gives each fixed cell's total.")
    ],
    target: Targets = None,
    pool: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A pool, benchmark or expert. May be repeated.")
    ] = None,
    start: Start = None,
    end: End = None,
    quantiles: Quantiles = None,
    metric: MetricName = None,
    scale: Scale = None,
    baseline: Baseline = None,
    out: Annotated[Path | None, typer.Option(help="A .csv, .csv.gz or .parquet file to write.")] = None,
    force: Force = False,
) -> None:
    """Write scores, weights, forecasts or grid totals as a tidy table: CSV on standard output, or a file."""
    from backtest.analysis.exports import export_parts
    from backtest.core.table_files import write_csv_parts, write_file

    parts = export_parts(
        store,
        table,
        target=target,
        pool=pool,
        start=start,
        end=end,
        quantiles=parse_levels(quantiles),
        metric=metric,
        scale=scale,
        baseline=baseline,
        times=None if out is not None and out.suffix.lower() == ".parquet" else "text",
        to_terminal=out is None and sys.stdout.isatty(),
    )
    check_out(out, store, force)
    if out is None:
        write_csv_parts(parts, sys.stdout)
    else:
        print(f"Wrote {pluralise(write_file(parts, out, force), 'row')} to {out}.", file=sys.stderr)


def report(
    store: Store,
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("report.html"),
    metric: MetricName = None,
    scale: Scale = None,
    show: Show = None,
    force: Force = False,
) -> None:
    """Write the verdict, the leaderboard and the main figures as one HTML file that works offline."""
    check_out(out, store, force)  # before the slow imports
    print(backtest.report(store, out, metric=metric, scale=scale, show=show, force=force))


def browse(
    store: Annotated[str, typer.Argument(help="A store or a nightly folder.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")] = 5006,
    open: Annotated[bool, typer.Option("--open/--no-open", help="Open the page in your browser.")] = True,
) -> None:
    """Explore results in the browser, until Ctrl-C."""
    backtest.browse(store, port, open)
