"""`backtest report`."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.reading import MetricName, Scale


def command(
    store: Annotated[str, typer.Argument(help="A store, or a nightly folder for its latest snapshot.")],
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("report.html"),
    metric: MetricName = None,
    scale: Scale = None,
) -> None:
    """Write the verdict, the leaderboard and the main figures as one HTML file that works offline."""
    from backtest.store import Results

    results = Results(store)  # a bad store is refused before the slow imports

    gc.set_threshold(5_000_000)  # imports and figures make many objects and little garbage
    from backtest.views.report import report

    print(report(results, out, metric=metric, scale=scale))
