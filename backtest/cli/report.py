"""`backtest report`."""

import gc
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtest.cli.reading import MetricName, Scale

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_GC_THRESHOLD = 5_000_000  # imports and figures make many objects and little garbage


def command(
    store: Annotated[str, typer.Argument(help="A store, or a nightly folder for its latest snapshot.")],
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("report.html"),
    metric: MetricName = None,
    scale: Scale = None,
) -> None:
    """Write the verdict, the leaderboard and the main figures as one HTML file that works offline."""
    from multiprocessing import get_context

    from backtest.engine.local import deaf_to_ctrl_c
    from backtest.store import Results

    results = Results(store)  # a bad store is refused before the slow imports

    # A second process draws half of the report. It starts first, so that both import the plotting libraries at once.
    context = get_context("spawn")
    inbox, outbox = context.Pipe(duplex=False)
    with outbox, deaf_to_ctrl_c():
        context.Process(target=_send_details, args=(outbox, results.location, metric, scale), daemon=True).start()

    gc.set_threshold(_GC_THRESHOLD)
    from backtest.views.report import detail_sections, report_page, summary_sections, write_report

    with inbox:
        page = report_page(results, metric, scale)
        summary = list(summary_sections(page))
        try:
            details, caught = inbox.recv()
        except (EOFError, OSError):  # whatever stopped the other process is met again here, or was its own trouble
            details, caught = detail_sections(page), []
    for warning in caught:
        warnings.warn(warning, stacklevel=1)
    print(write_report(page, [*summary, *details], out))


def _send_details(outbox: "Connection", store: str, metric: str | None, scale: str | None) -> None:
    """Send the report's second half and the warnings that drawing it gave, or else nothing."""
    gc.set_threshold(_GC_THRESHOLD)
    os.environ["BOKEH_SIMPLE_IDS"] = "no"  # counted ids would repeat those of the first half
    with suppress(Exception), warnings.catch_warnings(record=True) as caught:
        from backtest.views.report import detail_sections, report_page

        sections = list(detail_sections(report_page(store, metric, scale)))
        outbox.send((sections, [warning.message for warning in caught]))
