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
Targets = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Keep to this target or series. May be repeated.")
]
Baseline = Annotated[
    str | None,
    typer.Option(
        "--baseline",
        metavar="POOL",
        help="Measure gains from this pool or expert.",
        show_default="the study's",
    ),
]
MetricName = Annotated[
    str | None,
    typer.Option(
        "--metric",
        metavar="NAME",
        help="Rank and test by log_score, pinball, wis, crps, mae, mse, mase, rmsse, scaled_pinball, brier or rps.",
        show_default="the study's",
    ),
]
Show = Annotated[
    str | None,
    typer.Option("--show", metavar="NAMES", help="Add these metrics as columns, such as mase,rmsse,wape,bias."),
]
Scale = Annotated[
    str | None,
    typer.Option(
        "--scale", metavar="natural|log|relative", help="The scale that a loss is taken on.", show_default="the study's"
    ),
]
