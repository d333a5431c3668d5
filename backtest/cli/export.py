"""`backtest export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.forecast import Quantiles, parse_levels
from backtest.cli.options import Force, check_out
from backtest.cli.store_options import Baseline, End, MetricName, Scale, Start, Store, Targets


def command(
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
    from backtest.errors import pluralise

    to_terminal = out is None and sys.stdout.isatty()
    parts = export_parts(
        store,
        table,
        target=target or None,
        pool=pool or None,
        start=start,
        end=end,
        quantiles=parse_levels(quantiles),
        metric=metric,
        scale=scale,
        baseline=baseline,
        times=None if out is not None and out.suffix.lower() == ".parquet" else "text",
        to_terminal=to_terminal,
    )
    check_out(out, store, force)
    if out is None:
        write_csv_parts(parts, sys.stdout)
    else:
        print(f"Wrote {pluralise(write_file(parts, out, force), 'row')} to {out}.", file=sys.stderr)
