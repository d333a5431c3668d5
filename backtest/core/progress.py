"""Tells of long work on standard error: a bar in a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

QUIET_SECONDS = 0.5  # quicker work shows no bar
LINE_SECONDS = 10.0


def log(message: str) -> None:
    """One line on standard error."""
    print(message, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """`0.3 s`, `12 s`, `4 min`, `2.5 h`."""
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress(description: str, total: int, *, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function that adds to the count of finished work."""
    started = told = time.monotonic()
    done = 0
    terminal = sys.stderr.isatty()
    draw: Callable[[int], None] | None = None

    def advance(count: int) -> None:
        nonlocal done, told, draw
        done += count
        now = time.monotonic()
        if shown and terminal and now - started >= QUIET_SECONDS:
            draw = draw or stack.enter_context(_bar(description, total))
            draw(done)
        elif shown and now - told >= LINE_SECONDS and 0 < done < total:
            told = now
            log(f"{description}: {done:,} of {total:,}, about {duration((now - started) * (total / done - 1))} left")

    with ExitStack() as stack:
        yield advance


@contextmanager
def _bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)
