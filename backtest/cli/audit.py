"""`backtest audit`."""

from typing import Annotated

import typer

from backtest.cli.options import Scheduler, StudyFile, Wait, Workers


def command(
    study: StudyFile,
    cuts: Annotated[int, typer.Option(help="The number of origins to cut the inputs at.")] = 3,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
    scratch: Annotated[str | None, typer.Option(help="A place for the trial stores that all workers reach.")] = None,
) -> None:
    """Rerun a study on inputs cut short, and confirm that nothing earlier changes. Exits with 1 if it does."""
    from backtest.engine.auditing import audit

    result = audit(study, cuts, scratch=scratch, workers=workers, scheduler=scheduler, wait=wait)
    print(result)
    raise typer.Exit(0 if result.passed else 1)
