"""The commands that issue forecasts, from a store or from a saved pool."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import backtest
from backtest.cli.options import Force, Quantiles, Store, Targets, check_out, parse_levels
from backtest.errors import InputError

if TYPE_CHECKING:
    from backtest.analysis.pooled import Forecasts

SavedPool = Annotated[Path, typer.Argument(metavar="POOL", help="A pool that `backtest fit` saved.")]
Covariates = Annotated[Path | None, typer.Option(metavar="FILE", help="The study's covariates, up to date.")]
Outcomes = Annotated[Path | None, typer.Option(metavar="FILE", help="The study's table of outcomes, up to date.")]


class Format(StrEnum):
    """The ways to hand back forecasts."""

    table = "table"
    csv = "csv"
    json = "json"
    hubverse = "hubverse"


def forecast(
    store: Store,
    pool: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A pool, benchmark or expert. May be repeated.",
            show_default="the study's in_use, else the leader",
        ),
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(
            "--time",
            "--round",
            metavar="TIME",
            help="The time that is forecast; for hubverse, the round.",
            show_default="all whose outcome is not yet known; the latest round",
        ),
    ] = None,
    target: Targets = None,
    quantiles: Quantiles = None,
    neighbours: Annotated[
        bool, typer.Option("--neighbours", help="List the past forecasts behind the weights.")
    ] = False,
    explain: Annotated[
        bool, typer.Option("--explain", help="Say how each forecast came about, and show the experts' records.")
    ] = False,
    format: Annotated[Format | None, typer.Option(show_default="table in a terminal, else csv")] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .csv, .json or .parquet file; for hubverse, also a model-output folder.")
    ] = None,
    model: Annotated[str, typer.Option(metavar="TEAM-MODEL", help="Names a hubverse submission.")] = "backtest-pool",
    metadata: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For hubverse: write the model's metadata file there, if it has none."),
    ] = None,
    force: Force = False,
) -> None:
    """Give a pool's next forecasts with their weights, means and quantiles, or write them as a hub's submission."""
    from backtest.views.forecast_text import write_explanations

    levels = parse_levels(quantiles)
    if explain and (neighbours or out or format not in (None, Format.table)):
        raise InputError("--explain writes text for people. Leave out --neighbours, --format and --out.")
    if format == Format.hubverse:
        if neighbours:
            raise InputError("A hubverse submission has no place for --neighbours. Use --format csv for them.")
        submission = backtest.submission(store, pool, time, levels, target)
        _tell(*submission.notes)
        if out is None:
            sys.stdout.write(submission.to_csv())
        else:
            _tell(f"Wrote the round {submission.round} to {submission.write(out, model, force=force)}.")
        if metadata is not None:
            _tell(f"The model's metadata are in {submission.write_metadata(metadata, model)}.")
        return
    if metadata is not None:
        raise InputError("--metadata belongs to a submission. Add --format hubverse.")
    format = _format_for(format, out)
    check_out(out, store, force)
    forecasts = backtest.forecast(store, pool, time, target=target)
    if forecasts:
        _tell(*forecasts.notes)
    else:
        _tell("No forecast is pending: each target's latest outcome is known. Choose a past time with --time.")
    if explain:
        write_explanations(forecasts, sys.stdout)
    else:
        _write(forecasts, levels, neighbours, format, out, force)


def fit(
    store: Store,
    out: Annotated[Path, typer.Option(metavar="POOL", help="The folder to write, such as pool.zarr.")],
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="The pool.", show_default="the study's in_use, else the leader")
    ] = None,
    force: Force = False,
) -> None:
    """Save a pool as it stands after the last outcome, for `predict` and `update`."""
    from backtest.core.progress import log

    fitted = backtest.fit(store, pool)
    fitted.save(out, force=force)
    log(f"Saved {fitted.label} to {out}, with outcomes to {fitted.last_outcome}.")


def predict(
    pool: SavedPool,
    forecasts: Annotated[
        list[Path], typer.Argument(metavar="FORECASTS...", help="Tables laid out as the study's were, or a hub.")
    ],
    covariates: Covariates = None,
    outcomes: Outcomes = None,
    quantiles: Quantiles = None,
    format: Annotated[
        Format | None, typer.Option(metavar="table|csv|json", show_default="table in a terminal, else csv")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A .csv, .json or .parquet file.")] = None,
    force: Force = False,
) -> None:
    """Pool new forecasts with a saved pool, which is not changed."""
    from backtest.core.files import check_replaceable, file_digest

    if format == Format.hubverse:
        raise InputError("A submission is written from a store. Use `backtest forecast STORE --format hubverse`.")
    levels = parse_levels(quantiles)
    format = _format_for(format, out)
    found = backtest.load(pool).predict(_one_or_several(forecasts), covariates, outcomes=outcomes)
    if out is not None and out.exists():
        inputs = [file_digest(path) for path in (*forecasts, covariates, outcomes) if path and path.is_file()]
        check_replaceable(out, force=force, inputs=inputs)
    _tell(*found.notes)
    _write(found, levels, False, format, out, force)


def update(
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
    from backtest.store.paths import StorePath
    from backtest.store.workspace import Workspace

    with Workspace(StorePath.of(out or pool)).held():  # from the reading on, or one of two updates would be lost
        updated = backtest.load(pool).update(_one_or_several(forecasts), covariates, outcomes=outcomes)
        updated.save(out or pool, force=force)
    for note in updated.notes:
        log(note)
    log(f"Saved {updated.label} to {out or pool}, with outcomes to {updated.last_outcome}.")


def _one_or_several(paths: list[Path] | None) -> Any:
    """The files as a study's `path` names them."""
    return paths[0] if paths and len(paths) == 1 else paths


def _tell(*notes: str) -> None:
    from backtest.views.formats import plain_text

    for note in notes:
        print(plain_text(note), file=sys.stderr)


def _format_for(format: Format | None, out: Path | None) -> Format:
    if out is None:
        return format or (Format.table if sys.stdout.isatty() else Format.csv)
    if not out.name.lower().endswith((".csv", ".csv.gz", ".parquet", ".json")):
        raise InputError(f"{out}: the name gives no format. End it in .csv, .csv.gz, .parquet or .json.")
    named = Format.json if out.suffix.lower() == ".json" else Format.csv
    if format not in (None, named):
        raise InputError(f"{out} is no name for a file of --format {format}. Change its ending, or leave out --format.")
    return named


def _write(
    forecasts: "Forecasts", levels: list[float] | None, neighbours: bool, format: Format, out: Path | None, force: bool
) -> None:
    from backtest.analysis.pooled import QUANTILES
    from backtest.core.files import write_bytes
    from backtest.core.table_files import write_file
    from backtest.views.forecast_text import write_forecasts

    levels = levels or list(QUANTILES)
    if out is None:
        write_forecasts(forecasts, levels, neighbours, format, sys.stdout)
        return
    if format == Format.json:
        text = io.StringIO()
        write_forecasts(forecasts, levels, neighbours, format, text)
        write_bytes(out, text.getvalue().encode(), force=force)
    else:
        write_file([forecasts.neighbours() if neighbours else forecasts.table(levels)], out, force)
    _tell(f"Wrote {out}.")
