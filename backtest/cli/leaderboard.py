"""`backtest leaderboard`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from backtest.cli.reading import Against, End, Format, Start, Store, Targets

if TYPE_CHECKING:
    from backtest.store.stored import ResultsLike


def command(
    store: Store,
    format: Annotated[Format, typer.Option(help="table is a summary. The others hold every row.")] = Format.table,
    by: Annotated[str, typer.Option(metavar="target|all|COLUMN", help="What to rank apart.")] = "target",
    start: Start = None,
    end: End = None,
    target: Targets = None,
    experts: Annotated[bool, typer.Option("--experts", help="Rank the experts too.")] = False,
    against: Against = None,
    stats: Annotated[bool, typer.Option("--stats", help="Add intervals, p-values and the confidence set.")] = False,
    mcs: Annotated[bool, typer.Option(help="With --stats, work out the model confidence set.")] = True,
    full: Annotated[bool, typer.Option("--full", help="Show every target, pool and column in the table.")] = False,
) -> None:
    """Rank the pools by their log score."""
    from backtest.analysis import leaderboard
    from backtest.analysis.formats import write_table
    from backtest.analysis.selection import select
    from backtest.cli.standings import print_standings

    if format is Format.table:
        scope = select(store, start=start, end=end, experts=experts, against=against, target=target or None)
        print_standings(scope, by, stats=stats, confidence_set=mcs, full=full)
        return
    frame = leaderboard(
        store, by=by, start=start, end=end, experts=experts, against=against, stats=stats, target=target or None,
        confidence_set=mcs,
    )  # fmt: skip
    write_table(frame, format.value, sys.stdout)


def show(results: "ResultsLike") -> None:
    """Print the leaderboard and the verdict, as after a run."""
    from backtest.analysis.selection import select
    from backtest.analysis.totals import NothingScoredError
    from backtest.cli.standings import print_standings

    try:
        print_standings(select(results), "target")
    except NothingScoredError:
        print("No forecast of the evaluation period has an outcome yet, so there is nothing to rank.")
