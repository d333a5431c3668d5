"""`backtest nightly`."""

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
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
) -> None:
    """Publish a dated snapshot of the results if anything changed.

    The exit status is 3 if an alert is raised, or if the night is held back because its inputs look damaged.
    """
    from backtest.engine.snapshots.night import nightly

    night = nightly(study, folder, keep=keep, accept=accept, workers=workers, scheduler=scheduler, wait=wait)
    print(night.changes, end="")
    for alert in night.alerts:
        print(f"{night.state}: {alert}", file=sys.stderr)
    raise typer.Exit(ALERT if night.alerts else 0)
