"""The arguments that several commands share."""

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


def check_out(out: Path | None, store: str, force: bool) -> None:
    """Before any work, refuse a file that is an input of a store's study or otherwise the user's own."""
    from backtest.core.files import check_replaceable
    from backtest.store import Results

    if out is not None:
        check_replaceable(out, force=force, inputs=Results(store).attrs["input_hashes"].values())


def store_of(study: Path, out: str | None) -> str:
    """The store that a study is run into."""
    return str(study.with_suffix(".zarr")) if out is None else out
