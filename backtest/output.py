"""Writes a file that a user has named. It appears whole or not at all, so a failure leaves the old one."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from backtest.errors import BacktestError, InputError
from backtest.paths import followed


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which takes the file's place if the block ends well."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of the file to write.")
        if path.exists() and not path.is_file():  # a device or a pipe; neither may be replaced
            writing: AbstractContextManager[Path] = nullcontext(path)
        else:
            real = followed(path)
            real.parent.mkdir(parents=True, exist_ok=True)
            draft = real.with_name(f".{os.getpid()}.partial{path.suffix}")
            draft.touch()
            writing = _renaming(draft, real)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    try:
        with writing as file:
            yield file
    except OSError as error:
        raise BacktestError(f"{path} could not be written: {error.strerror or error}.") from error


@contextmanager
def _renaming(draft: Path, real: Path) -> Iterator[Path]:
    try:
        yield draft
        draft.replace(real)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> Path:
    """Write a whole file."""
    with replacing(path) as draft:
        draft.write_bytes(content)
    return path
