"""The `backtest` command: its subcommands and exit statuses."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

COMMANDS = ("init", "fetch", "check", "run", "leaderboard", "robustness", "export", "forecast", "report", "browse", "audit", "nightly")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for name in COMMANDS:
    if find_spec(f"backtest.cli.{name}"):
        app.command(name)(import_module(f"backtest.cli.{name}").command)


@app.callback()
def _about() -> None:
    """Backtest pools of probabilistic forecasts, without look-ahead."""


def main() -> None:
    """Run the command line."""
    from backtest.errors import BacktestError, InputError

    try:
        app()
    except BacktestError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
