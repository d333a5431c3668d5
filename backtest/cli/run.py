"""`backtest run`."""

from typing import Annotated

import typer

from backtest.cli.options import Force, Out, Scheduler, StudyFile, Wait, Workers, store_of


def command(
    study: StudyFile,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
    fresh: Annotated[bool, typer.Option("--fresh", help="Reuse no earlier fit or result.")] = False,
    force: Force = False,
) -> None:
    """Run what is not yet done of a study, and print the leaderboard."""
    from backtest.cli.leaderboard import show
    from backtest.core.progress import log
    from backtest.engine.executor import Executor
    from backtest.engine.runner import execute
    from backtest.store.paths import StorePath
    from backtest.study import Study

    store = StorePath.of(store_of(study, out))
    with Executor(None, workers, scheduler, wait) as executor:
        done = execute(Study.from_toml(study), store, executor, fresh=fresh, force=force)
    log(done.summary())
    try:
        show(done.store.location)
    finally:
        done.raise_if_partial()
