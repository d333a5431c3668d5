"""The paths that users give, and the writing of a file so that it appears whole or not at all.

pathlib's own methods raise RuntimeError on some paths, so they are read through `os.path`.
"""

import errno
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
def atomic_write(path: Path, suffix: str = "") -> Iterator[Path]:
    """Gives a temporary file to write, which takes the place of `path` in one step if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temp_file = path.with_name(f".{uuid.uuid4().hex}.partial{suffix}")
    temp_file.touch()
    try:
        yield temp_file
        temp_file.replace(path)
    finally:
        temp_file.unlink(missing_ok=True)


def is_temp_file(name: str) -> bool:
    """Whether a file in a store is left from a write of ours or of Zarr's that is under way or was killed."""
    return re.search(r"\.[0-9a-f]{32}\.partial$", name) is not None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """`atomic_write` for a file that the user named, with messages. The temporary file has the same suffix."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of the file to write.")
    try:
        with ExitStack() as stack:
            try:
                is_device = path.exists() and not path.is_file()  # or a pipe; neither may be replaced
                file = path if is_device else stack.enter_context(atomic_write(followed(path), path.suffix))
            except OSError as error:
                raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
            yield file
    except OSError as error:
        raise BacktestError(f"{path} could not be written: {error.strerror or error}.") from error


def write_bytes(path: Path, content: bytes) -> Path:
    """Write a whole file."""
    with replacing(path) as file:
        file.write_bytes(content)
    return path
