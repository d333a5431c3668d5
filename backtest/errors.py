"""The errors and warnings that users are meant to read."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class BacktestError(Exception):
    """Something went wrong that the message explains in full. The command exits with 1.

    Examples
    --------
    >>> issubclass(backtest.InputError, backtest.BacktestError)
    True
    """


class InputError(BacktestError, ValueError):
    """Bad input. The message names the place, the cause and the remedy. The command exits with 2.

    Examples
    --------
    >>> try:
    ...     backtest.evaluate([[-1.0, -2.0]], method="eqal")
    ... except backtest.InputError as error:
    ...     print(error)
    unknown method "eqal". Did you mean "equal"?
    """


class PartialError(BacktestError):
    """Some targets failed. The message names them, and `store` is where the others' results are.

    Examples
    --------
    >>> backtest.PartialError("1 target failed", "study.zarr").store
    'study.zarr'
    """

    def __init__(self, message: str, store: str = "") -> None:
        super().__init__(message)
        self.store = store


class UnreadableText(ValueError):
    """A column's text at `index` cannot be read. `reason` finishes the sentence `column is "text", `."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(index, reason)
        self.index = index
        self.reason = reason


class BacktestWarning(UserWarning):
    """Something was decided or left out that the user should know of.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", backtest.BacktestWarning)  # stop at the first one
    """


def warn(message: str) -> None:
    """Tell the user, without stopping."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, BacktestWarning, stacklevel=3)
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, and give none."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def join_names(names: Iterable[object], most: int = 8) -> str:
    """Names joined by commas, cut short after `most`."""
    texts = [str(name) for name in names]
    rest = len(texts) - most
    return ", ".join(texts[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def suggest(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    choices = {str(choice).casefold(): str(choice) for choice in known}
    nearest = difflib.get_close_matches(name.casefold(), choices, n=1)
    if nearest:
        return f'Did you mean "{choices[nearest[0]]}"?'
    return f"Choose from: {join_names(choices.values(), 12)}." if choices else "There are none to choose from."


def pluralise(count: int, noun: str, plural: str | None = None) -> str:
    """`1 time`, `2,000 times`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
