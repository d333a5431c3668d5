"""`backtest nightly`."""

import signal
import sys
from typing import Annotated

import typer

from backtest.cli.options import Scheduler, StudyFile, Wait, Workers

ALERT = 3


def command(
    study: StudyFile,
    folder: Annotated[str, typer.Option("--dir", help="The nightly folder: a path or an s3:// address.")],
    keep: Annotated[int | None, typer.Option(help="The number of snapshots to keep.", show_default="all")] = None,
    accept: Annotated[
        bool, typer.Option("--accept", help="Publish the night even if its inputs look damaged.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Take the folder over from another study.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
) -> None:
    """Publish a dated snapshot of the results if anything changed.

    The exit status is 3 if an alert is raised, or if the night is held back because its inputs look damaged.
    """
    from backtest.nights.night import nightly

    # A scheduler ends a night that takes too long with SIGTERM, and that failure must be announced too.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        night = nightly(
            study, folder, keep=keep, accept=accept, force=force, workers=workers, scheduler=scheduler, wait=wait
        )
    finally:
        signal.signal(signal.SIGTERM, usual)
    print(night.changes, end="")
    for alert in night.alerts:
        print(f"{night.state}: {alert}", file=sys.stderr)
    raise typer.Exit(ALERT if night.alerts else 0)
