"""`backtest predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from backtest.cli.forecast import Format, Quantiles, _format_for, _tell, _write, parse_levels
from backtest.cli.options import Force

SavedPool = Annotated[Path, typer.Argument(metavar="POOL", help="A pool that `backtest fit` saved.")]
Covariates = Annotated[Path | None, typer.Option(metavar="FILE", help="The study's covariates, up to date.")]
Outcomes = Annotated[Path | None, typer.Option(metavar="FILE", help="The study's table of outcomes, up to date.")]


def one_or_several(paths: list[Path] | None) -> Any:
    """The files as a study's `path` names them."""
    return paths[0] if paths and len(paths) == 1 else paths or None


def command(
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
    from backtest.analysis.pooled import QUANTILES
    from backtest.core.files import check_replaceable, file_digest
    from backtest.errors import InputError
    from backtest.estimator import load

    if format == Format.hubverse:
        raise InputError("A submission is written from a store. Use `backtest forecast STORE --format hubverse`.")
    levels = parse_levels(quantiles) or list(QUANTILES)
    format = _format_for(format, out)
    found = load(pool).predict(one_or_several(forecasts), covariates, outcomes=outcomes)
    if out is not None and out.exists():
        inputs = [file_digest(path) for path in (*forecasts, covariates, outcomes) if path and path.is_file()]
        check_replaceable(out, force=force, inputs=inputs)
    _tell(*found.notes)
    _write(found, levels, False, format, out, force)
