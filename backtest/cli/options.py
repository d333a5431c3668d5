"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML).", show_default=False)]
Workers = Annotated[
    int | None,
    typer.Option(help="Worker processes to start on this machine.", show_default="one for each core, if that pays"),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler, such as tcp://10.0.0.5:8786.")
]
Wait = Annotated[
    float,
    typer.Option(
        min=1, help="Seconds to allow the scheduler to answer or to have a worker, or the S3 server to come back."
    ),
]
Out = Annotated[
    str | None, typer.Option(help="The store: a folder or an s3:// address.", show_default="STUDY, ending in .zarr")
]
Force = Annotated[bool, typer.Option("--force", help="Replace a file or store that is not this command's own output.")]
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
Quantiles = Annotated[
    list[str] | None,
    typer.Option(metavar="LEVELS", help="Levels, with commas between.", show_default="0.05,0.25,0.5,0.75,0.95"),
]


def parse_levels(given: list[str] | None) -> list[float] | None:
    """The levels of --quantiles."""
    from backtest.analysis.pooled import checked_levels

    return checked_levels(" ".join(given).replace(",", " ").split()) if given else None


def check_out(out: Path | None, store: str, force: bool) -> None:
    """Before any work, refuse a file that is an input of a store's study or otherwise the user's own."""
    from backtest.core.files import check_replaceable
    from backtest.store import Results

    if out is not None:
        check_replaceable(out, force=force, inputs=Results(store).attrs["input_hashes"].values())
