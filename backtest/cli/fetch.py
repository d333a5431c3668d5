"""`backtest fetch`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    name: Annotated[str, typer.Argument(metavar="us-macro|bikes", help="Which of the paper's studies.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it. No file there is replaced.")],
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="FOLDER|URL",
            help="A copy of the authors' repository: a folder, to work offline, or a mirror's address.",
            show_default="github.com/ooelrich/oscbvar, at a fixed commit",
        ),
    ] = None,
) -> None:
    """Download the paper's data, check it, and write its tables and studies."""
    import shlex

    from backtest.examples.fetching import STUDIES, fetch

    root = fetch(name, folder, source).parent
    for file, about in STUDIES[name].items():
        print(f"{about}:\n  backtest run {shlex.quote(str(root / file))}")
