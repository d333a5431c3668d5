"""`backtest forecast`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtest.cli.options import Force, check_out
from backtest.cli.store_options import Store, Targets

if TYPE_CHECKING:
    from backtest.analysis.forecast import Forecasts


Quantiles = Annotated[
    list[str] | None,
    typer.Option(metavar="LEVELS", help="Levels, with commas between.", show_default="0.05,0.25,0.5,0.75,0.95"),
]


def parse_levels(given: list[str] | None) -> list[float] | None:
    """The levels of --quantiles."""
    from backtest.analysis.pooled import checked_levels

    return checked_levels(" ".join(given).replace(",", " ").split()) if given else None


class Format(StrEnum):
    """The ways to hand back forecasts."""

    table = "table"
    csv = "csv"
    json = "json"
    hubverse = "hubverse"


def command(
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
    from backtest.analysis.forecast import forecast
    from backtest.analysis.pooled import QUANTILES
    from backtest.errors import InputError
    from backtest.views.forecast_text import write_explanations

    levels = parse_levels(quantiles)
    if explain and (neighbours or out or format not in (None, Format.table)):
        raise InputError("--explain writes text for people. Leave out --neighbours, --format and --out.")
    if format == Format.hubverse:
        if neighbours:
            raise InputError("A hubverse submission has no place for --neighbours. Use --format csv for them.")
        _submit(store, pool, time, levels, target, out, model, metadata, force)
        return
    if metadata is not None:
        raise InputError("--metadata belongs to a submission. Add --format hubverse.")
    format = _format_for(format, out)
    check_out(out, store, force)
    forecasts = forecast(store, pool or None, time, target=target or None)
    if forecasts:
        _tell(*forecasts.notes)
    else:
        _tell("No forecast is pending: each target's latest outcome is known. Choose a past time with --time.")
    if explain:
        write_explanations(forecasts, sys.stdout)
    else:
        _write(forecasts, list(QUANTILES) if levels is None else levels, neighbours, format, out, force)


def _tell(*notes: str) -> None:
    from backtest.views.formats import plain_text

    for note in notes:
        print(plain_text(note), file=sys.stderr)


def _format_for(format: Format | None, out: Path | None) -> Format:
    from backtest.errors import InputError

    if out is None:
        return format or (Format.table if sys.stdout.isatty() else Format.csv)
    if not out.name.lower().endswith((".csv", ".csv.gz", ".parquet", ".json")):
        raise InputError(f"{out}: the name gives no format. End it in .csv, .csv.gz, .parquet or .json.")
    named = Format.json if out.suffix.lower() == ".json" else Format.csv
    if format not in (None, named):
        raise InputError(f"{out} is no name for a file of --format {format}. Change its ending, or leave out --format.")
    return named


def _write(
    forecasts: "Forecasts", levels: list[float], neighbours: bool, format: Format, out: Path | None, force: bool
) -> None:
    import io

    from backtest.core.files import write_bytes
    from backtest.core.table_files import write_file
    from backtest.views.forecast_text import for_people, write_json
    from backtest.views.formats import write_table

    text = io.StringIO()
    if format == Format.json and not neighbours:
        write_json(forecasts, levels, text)
    elif format == Format.table and not neighbours:
        if forecasts:
            write_table(for_people(forecasts, levels), format, text)
    else:
        table = forecasts.neighbours() if neighbours else forecasts.table(levels)
        if out is not None and format == Format.csv:
            write_file([table], out, force)
            _tell(f"Wrote {out}.")
            return
        write_table(table, format, text)
    if out is None:
        sys.stdout.write(text.getvalue())
        return
    _tell(f"Wrote {write_bytes(out, text.getvalue().encode(), force=force)}.")


def _submit(
    store: str,
    pools: list[str] | None,
    round: str | None,
    levels: list[float] | None,
    targets: list[str] | None,
    out: Path | None,
    model: str,
    metadata: Path | None,
    force: bool,
) -> None:
    from backtest.submissions.submit import submission

    found = submission(store, pools or None, round, levels, targets or None)
    _tell(*found.notes)
    if out is None:
        sys.stdout.write(found.to_csv())
    else:
        _tell(f"Wrote the round {found.round} to {found.write(out, model, force=force)}.")
    if metadata is not None:
        _tell(f"The model's metadata are in {found.write_metadata(metadata, model)}.")
