"""`backtest init`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    example: Annotated[str, typer.Argument(metavar="demo|simulation|hub|fred", help="The example to write.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it. No file there is replaced.")],
    source: Annotated[
        Path | None,
        typer.Option("--from", help="For fred, your FRED-QD file, to copy. For hub, your own hub, to read in place."),
    ] = None,
) -> None:
    """Write a working study to start from.

    demo has four US series and four quick experts. simulation is one sample of the paper's simulation. hub is a small
    made-up forecast hub. fred forecasts over 100 series of FRED-QD, which you download.
    """
    import shlex

    from backtest.examples.starters import init

    print(f"Next: backtest run {shlex.quote(str(init(example, folder, source)))}")
