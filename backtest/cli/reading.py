"""Arguments and options that the commands which read a store share."""

from enum import StrEnum
from typing import Annotated

import typer


class Format(StrEnum):
    """The ways to print a table."""

    table = "table"
    csv = "csv"
    json = "json"
    markdown = "markdown"
    latex = "latex"


Store = Annotated[str, typer.Argument(help="A store, or a nightly folder for its latest snapshot.")]
Start = Annotated[str | None, typer.Option("--from", metavar="TIME", help="The first time that counts.")]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The last time that counts.")]
Targets = Annotated[list[str] | None, typer.Option(metavar="NAME", help="Keep to this target. May be repeated.")]
Against = Annotated[
    str | None, typer.Option(metavar="POOL", help="Measure gains from this pool or expert, in place of equal.")
]
