"""`backtest init`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    example: Annotated[str, typer.Argument(metavar="EXAMPLE", help="demo")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write. No file there is replaced.")],
) -> None:
    """Write a working study to start from."""
    import shlex

    from backtest.examples import init

    print(f"Next: backtest run {shlex.quote(str(init(example, folder)))}")
