"""`backtest simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.options import Scheduler, Wait, Workers


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the four tables here. No file there is replaced.")
    ] = None,
    replications: Annotated[int, typer.Option(help="Samples to draw.")] = 500,
    seed: Annotated[int, typer.Option(help="The same seed gives the same tables on any cluster.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = 30,
) -> None:
    """Replicate the paper's simulation, and print what it shows."""
    import sys

    from backtest.examples.simulation import simulate

    done = simulate(replications, seed=seed, workers=workers, scheduler=scheduler, wait=wait)
    print(done)
    if out is not None:
        print(f"Wrote surfaces.csv, errors.csv, scores.csv and weights.csv to {done.write(out)}.", file=sys.stderr)
