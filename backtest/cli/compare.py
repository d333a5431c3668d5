"""`backtest compare`."""

import sys
from typing import Annotated

import typer

from backtest.cli.store_options import Baseline, End, Format, MetricName, Scale, Start, Targets


def command(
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
    from backtest.analysis.comparison import compare
    from backtest.views.formats import write_table

    table = compare(
        stores, by=by, start=start, end=end, baseline=baseline, target=target or None, metric=metric, scale=scale,
        stats=stats,
    )  # fmt: skip
    if format is Format.table:
        table.attrs["metric"] = table["metric"].iloc[0]
        table = table.drop(columns=["method", "space", "metric", *["lookahead"] * (not table["lookahead"].any())])
    write_table(table, format.value, sys.stdout)
