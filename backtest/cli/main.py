"""The `backtest` command: its subcommands, its warnings and its exit statuses."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from backtest._version import __version__
from backtest.cli import forecasts, results, studies
from backtest.errors import BacktestError, BacktestWarning, InputError

COMMANDS: tuple[Callable[..., None], ...] = (
    studies.init, studies.fetch, studies.check, studies.run, results.leaderboard, results.robustness, results.compare,
    results.export, forecasts.forecast, forecasts.fit, forecasts.predict, forecasts.update, results.report,
    results.browse, studies.audit, studies.nightly, studies.simulate,
)  # fmt: skip
_LOGGERS = ("distributed", "distributed.client", "distributed.gc", "tornado.application")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in COMMANDS:
    app.command(short_help=str(command.__doc__).partition("\n")[0])(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pool-backtest {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Backtest pools of probabilistic forecasts, without look-ahead."""


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of our warnings once, as one line with no source code."""
    said: set[str] = set()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, BacktestWarning):
                usual(message, category, *where, **more)
            elif str(message) not in said:
                said.add(str(message))
                print(f"warning: {message}", file=sys.stderr)

        warnings.simplefilter("always", BacktestWarning)
        warnings.showwarning = show
        yield


def _print_any_name() -> None:
    """Redirected results are UTF-8 in any locale. A terminal keeps its encoding, and escapes what that lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")


def main() -> None:
    """Run the command line."""
    gc.set_threshold(50_000)  # importing xarray, Dask and numba otherwise sets off several full collections
    atexit.register(gc.freeze)  # and so does leaving, which takes up to a second
    _print_any_name()
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # A lost cluster gets one message of ours, in place of Dask's tracebacks.
    os.environ.setdefault("DASK_LOGGING", repr(dict.fromkeys(_LOGGERS, "critical")))
    try:
        with _plain_warnings():
            app()
    except (BacktestError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
