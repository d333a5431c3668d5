"""The paths that users give, and the writing of a file so that it appears whole or not at all.

pathlib's own methods raise RuntimeError on some paths, so they are read through `os.path`.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from backtest.errors import BacktestError, InputError


def expanded(path: str | os.PathLike[str]) -> Path:
    """With `~` as the home folder. As in a shell, `~name` is a plain name if there is no such user."""
    return Path(os.path.expanduser(Path(path)))


def followed(path: str | os.PathLike[str]) -> Path:
    """Absolute, and with every link followed. It need not exist."""
    real = Path(os.path.realpath(path))
    try:
        real.stat()
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise InputError(f"{path} leads through links that form a loop. Mend them or name another place.") from None
    return real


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
