"""`backtest report`."""

from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.options import Force, check_out
from backtest.cli.store_options import MetricName, Scale, Show, Store


def command(
    store: Store,
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("report.html"),
    metric: MetricName = None,
    scale: Scale = None,
    show: Show = None,
    force: Force = False,
) -> None:
    """Write the verdict, the leaderboard and the main figures as one HTML file that works offline."""
    check_out(out, store, force)  # before the slow imports

    from backtest.views.report import report

    print(report(store, out, metric=metric, scale=scale, show=show, force=force))
