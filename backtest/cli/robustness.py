"""`backtest robustness`."""

import json
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from backtest.cli.reading import Against, End, Format, Start, Store, Targets

if TYPE_CHECKING:
    import pandas as pd

    from backtest.analysis import Robustness

_TITLES = {
    "gains": "Gains, and the one time that gives most of each",
    "spaces": "Over spaces (earned: by choosing the space as time goes on)",
    "variables": "What each variable adds",
    "grids": "Over fixed cells, in hindsight (gain: by choosing the cell as time goes on)",
    "edges": "Forecasts that used an end of a grid",
    "placebos": "Placebos",
}
_MAX_ROWS = 30


def command(
    store: Store,
    table: Annotated[str | None, typer.Option(metavar="|".join(_TITLES), help="Print only this table, whole.")] = None,
    format: Annotated[Format, typer.Option(help="csv needs --table.")] = Format.table,
    start: Start = None,
    end: End = None,
    target: Targets = None,
    against: Against = None,
    recompute: Annotated[bool, typer.Option(help="Score grids, and spaces less one variable, from the inputs.")] = True,
) -> None:
    """Show how much the gains depend on the space, the grid, one variable or one time."""
    from backtest.analysis import robustness
    from backtest.analysis.formats import write_table
    from backtest.errors import InputError, suggest, warn

    if table is not None and table not in _TITLES:
        raise InputError(f'The summary has no table "{table}". {suggest(table, _TITLES)}')
    if table is None and format is Format.csv:
        raise InputError(f"CSV holds one table. Name it with --table: {', '.join(_TITLES)}.")
    recompute &= table in (None, "variables", "grids")
    summary = robustness(store, start=start, end=end, against=against, target=target or None, recompute=recompute)
    if table is not None:
        write_table(getattr(summary, table), format.value, sys.stdout)
    elif format is Format.json:
        _print_json(summary)
    else:
        _print_summary(summary, format)
    for warning in summary.warnings:
        warn(warning)


def _print_json(summary: "Robustness") -> None:
    from backtest.analysis.formats import write_table

    print(f'{{"against": {json.dumps(summary.against)},')
    for name in _TITLES:
        print(f'"{name}": ', end="")
        write_table(getattr(summary, name), "json", sys.stdout)
        print(",")
    print(f'"warnings": {json.dumps(summary.warnings)}}}')


def _print_summary(summary: "Robustness", format: Format) -> None:
    from backtest.analysis.formats import latex_text, markdown_text, plain_text, write_table

    escape = {Format.markdown: markdown_text, Format.latex: latex_text}.get(format, plain_text)
    print(escape(f"Gains in log score over {summary.against}, summed over the targets."))
    for name, title in _TITLES.items():
        frame = _worth_showing(name, getattr(summary, name))
        if not frame.empty:
            typer.secho(f"\n{title}" + "\n" * (format is not Format.table), bold=True)
            write_table(frame.head(_MAX_ROWS), format.value, sys.stdout)
            if len(frame) > _MAX_ROWS:
                print(f"\n... {len(frame) - _MAX_ROWS:,} more, with --table {name}")


def _worth_showing(name: str, frame: "pd.DataFrame") -> "pd.DataFrame":
    if name == "gains":
        frame = frame[["pool", "gain", "time", "time_gain", "share", "lookahead"]]
    elif name == "spaces":
        frame = frame[frame["spaces"] > 1]
    elif name == "variables" and (frame["pairs"] == 1).all():
        frame = frame.drop(columns=["pairs", "share_helped"])
    elif name == "edges":
        frame = frame[frame["share"] > 0]
    elif name == "placebos":
        frame = frame.drop(columns=["target", "method", "space"])
    if "lookahead" in frame and not frame["lookahead"].any():
        frame = frame.drop(columns="lookahead")
    return frame.dropna(axis="columns", how="all")
