"""`backtest fit`."""

from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.options import Force
from backtest.cli.store_options import Store


def command(
    store: Store,
    out: Annotated[Path, typer.Option(metavar="POOL", help="The folder to write, such as pool.zarr.")],
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool.", show_default="the study's in_use, else the leader")
    ] = None,
    force: Force = False,
) -> None:
    """Save a pool as it stands after the last outcome, for `predict` and `update`."""
    from backtest.core.progress import log
    from backtest.estimator import fit

    fitted = fit(store, pool)
    fitted.save(out, force=force)
    log(f"Saved {fitted.label} to {out}, with outcomes to {fitted.last_outcome}.")
