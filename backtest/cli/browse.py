"""`backtest browse`."""

from typing import Annotated

import typer


def command(
    store: Annotated[str, typer.Argument(help="A store or a nightly folder.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")] = 5006,
    open: Annotated[bool, typer.Option("--open/--no-open", help="Open the page in your browser.")] = True,
) -> None:
    """Explore results in the browser, until Ctrl-C."""
    from backtest.views.server import browse

    browse(store, port, open)
