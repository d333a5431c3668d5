"""`backtest update`."""

from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.options import Force
from backtest.cli.predict import Covariates, Outcomes, SavedPool, one_or_several


def command(
    pool: SavedPool,
    forecasts: Annotated[
        list[Path] | None, typer.Argument(metavar="[FORECASTS]...", help="Tables with outcomes or scores, or a hub.")
    ] = None,
    covariates: Covariates = None,
    outcomes: Outcomes = None,
    out: Annotated[Path | None, typer.Option(metavar="POOL", help="Where to save it.", show_default="in place")] = None,
    force: Force = False,
) -> None:
    """Teach a saved pool the forecasts and outcomes that have come in."""
    from backtest.core.progress import log
    from backtest.estimator import load
    from backtest.store.paths import StorePath
    from backtest.store.workspace import Workspace

    with Workspace(StorePath.of(out or pool)).held():  # from the reading on, or one of two updates would be lost
        updated = load(pool).update(one_or_several(forecasts), covariates, outcomes=outcomes)
        updated.save(out or pool, force=force)
    for note in updated.notes:
        log(note)
    log(f"Saved {updated.label} to {out or pool}, with outcomes to {updated.last_outcome}.")
