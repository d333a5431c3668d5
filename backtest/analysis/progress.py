"""Shows on standard error how far a slow pass over a store has come. A quick one shows nothing."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 15.0  # between lines, where there is no terminal
_WIDTH = 24


@contextmanager
def progress(description: str, total: int, *, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of steps just done."""
    terminal = sys.stderr.isatty()
    due = time.monotonic() + (_QUIET_SECONDS if terminal else _LOG_SECONDS)
    done, drawn = 0, 0

    def advance(steps: int) -> None:
        nonlocal done, due, drawn
        done += steps
        if not shown or time.monotonic() < due:
            return
        due = time.monotonic() + (_REDRAW_SECONDS if terminal else _LOG_SECONDS)
        if terminal:
            line = f"\r{description} [{'#' * (_WIDTH * done // total):<{_WIDTH}}] {done:,} of {total:,}"
            drawn = len(line)
            print(line, end="", file=sys.stderr, flush=True)
        else:
            print(f"{description}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        if drawn:
            print(f"\r{' ' * drawn}\r", end="", file=sys.stderr, flush=True)
