"""The paths that users give, and the writing of a file: whole or not at all, and never over one of the user's own.

pathlib's own methods raise RuntimeError on some paths, so they are read through `os.path`.
"""

import errno
import gzip
import hashlib
import io
import os
import re
import uuid
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from backtest.errors import BacktestError, InputError

# How our outputs begin. Every table leads with the same two columns, which no table of inputs has.
_OUTPUT = re.compile(
    rb"""target,pool,[^\n]*\b(time|score)\b
    | \[\s*(\]\s*$ | \{"target":[^\n]*,\ "pool":)
    | <!doctype\ html>.*\xc2\xb7\ backtest</title>""",
    re.VERBOSE | re.DOTALL,
)
_HEAD_BYTES = 4096


class OccupiedError(InputError):
    """A place holds something that is not ours to change, or another run is at work there."""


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


def _unpacked(path: Path) -> io.BufferedIOBase:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def file_digest(path: Path) -> str:
    """The SHA-256 that a store records of an input file."""
    with _unpacked(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_output(path: Path) -> bool:
    """Whether a file is laid out as one of our tables or as our report."""
    with _unpacked(path) as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"PAR1"):
        import pyarrow.parquet

        head = ",".join(pyarrow.parquet.read_schema(path).names).encode()
    return _OUTPUT.match(head) is not None


def check_replaceable(
    path: Path, *, force: bool = False, is_ours: Callable[[Path], bool] = is_output, inputs: Collection[str] = ()
) -> None:
    """Refuse to write over any file but an empty one or our own earlier output. `inputs` are files' digests."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of the file to write.")
    if force or not os.path.isfile(path) or not os.path.getsize(path):
        return
    remedy = "Choose another --out, or replace it with --force."
    try:
        is_input = bool(inputs) and file_digest(path) in inputs
        replaceable = is_ours(path)
    except (OSError, EOFError, ValueError, zlib.error):
        is_input = replaceable = False
    if is_input:
        raise OccupiedError(f"{path} holds one of the inputs, so it is left alone. {remedy}")
    if not replaceable:
        raise OccupiedError(f"{path} is there already, and is not this command's earlier output. {remedy}")


@contextmanager
def replacing(path: Path, *, force: bool = False, is_ours: Callable[[Path], bool] = is_output) -> Iterator[Path]:
    """`atomic_write` for a file that the user named, with messages. The temporary file has the same suffix."""
    check_replaceable(path, force=force, is_ours=is_ours)
    try:
        with ExitStack() as stack:
            try:
                is_device = path.exists() and not path.is_file()  # or a pipe; neither may be replaced
                file = path if is_device else stack.enter_context(atomic_write(followed(path), path.suffix))
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
                raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
            yield file
    except OSError as error:
        raise BacktestError(f"{path} could not be written: {error.strerror or error}.") from error


def write_bytes(path: Path, content: bytes, *, force: bool = False) -> Path:
    """Write a whole file."""
    with replacing(path, force=force) as file:
        file.write_bytes(content)
    return path
