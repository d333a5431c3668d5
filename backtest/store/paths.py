"""A file or folder on a disk or in an object store."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from backtest.core.files import atomic_write, expanded, followed
from backtest.core.files import is_temp_file as is_temp_file
from backtest.errors import BacktestError, InputError

# Other processes write here too, so a remembered listing would go stale.
REMOTE_OPTIONS = {"use_listings_cache": False}


@dataclass(frozen=True)
class StorePath:
    """An absolute path or an `s3://` address. It holds no credentials, so it may be logged and sent to workers."""

    location: str

    @classmethod
    def of(cls, given: "StorePath | str | PathLike[str]") -> "StorePath":
        """The path that a user named."""
        if isinstance(given, StorePath):
            return given
        if not isinstance(given, str | PathLike):
            raise InputError(f"A {type(given).__name__} was given where the path of a store or a folder is needed.")
        text = os.fspath(given).removeprefix("file://")
        if "://" not in text:
            return cls(str(followed(expanded(text))))
        scheme, _, rest = text.partition("://")
        if "@" in rest or "?" in rest:
            raise InputError(
                "A store's address may not hold credentials or a query. "
                "Set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL in the environment."
            )
        if scheme != "s3":
            raise InputError(f"{text}: a store is a path or an s3:// address, not {scheme}://.")
        if not urlsplit(text).path.strip("/"):
            raise InputError(f"{text} is a whole bucket. Name a folder in it, such as {text.rstrip('/')}/results.zarr.")
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        path = Path(self.location)
        if not self.remote and path.is_relative_to(Path.cwd()):
            return str(path.relative_to(Path.cwd()))
        return self.location

    def __truediv__(self, name: str) -> "StorePath":
        return StorePath(f"{self.location}/{name}")

    def beside(self, suffix: str) -> "StorePath":
        """The sibling whose name is this one's with a suffix."""
        return StorePath(self.location + suffix)

    @property
    def remote(self) -> bool:
        """Whether it lies in an object store, which can neither rename nor lock."""
        return "://" in self.location

    @property
    def filesystem(self) -> Any:
        """The fsspec file system that holds it."""
        import fsspec

        try:
            return fsspec.filesystem("s3", **REMOTE_OPTIONS) if self.remote else fsspec.filesystem("file")
        except ImportError:
            raise InputError(f'{self} needs the s3 extra. In the project folder, run: pip install ".[s3]"') from None

    def read(self) -> bytes | None:
        """The file's contents, or None if there is no such file."""
        with self.wrap_errors("read"), suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            if self.remote:
                return bytes(self.filesystem.cat_file(self.location))
            with open(self.location, "rb", buffering=0) as file:  # a third of the time that fsspec takes
                return file.read()
        return None

    def write(self, contents: bytes) -> None:
        """Replace the file in one step, so that a reader sees all of the old or all of the new."""
        with self.wrap_errors("written"):
            if self.remote:
                self.filesystem.pipe_file(self.location, contents)
            else:
                with atomic_write(Path(self.location)) as file:
                    file.write_bytes(contents)

    def exists(self) -> bool:
        """Whether there is a file or a folder here."""
        with self.wrap_errors("read"):
            return bool(self.filesystem.lexists(self.location))

    def is_file(self) -> bool:
        """Whether there is a file here."""
        with self.wrap_errors("read"):
            return bool(self.filesystem.isfile(self.location))

    def names(self) -> list[str]:
        """The folder's entries, sorted; none if there is no such folder."""
        with self.wrap_errors("read"), suppress(FileNotFoundError, NotADirectoryError):
            names = self._below(self.filesystem.ls(self.location, detail=False))
            return sorted({name.rstrip("/") for name in names if name and not is_temp_file(name)})
        return []

    def files(self) -> list[str]:
        """Every file below the folder, as a relative path with forward slashes."""
        with self.wrap_errors("read"):
            return [name for name in self._below(self.filesystem.find(self.location)) if name and name[-1] != "/"]

    def _below(self, paths: Iterable[str]) -> list[str]:
        """Listed paths, relative to this one. On S3, an empty object whose name ends in a slash marks a folder."""
        root = (self.location.partition("://")[2] if self.remote else Path(self.location).as_posix()).rstrip("/") + "/"
        return [path.removeprefix(root) for path in paths if path.startswith(root)]

    def stamp(self) -> object:
        """Something that changes whenever a file on a disk is replaced."""
        with self.wrap_errors("read"), suppress(FileNotFoundError):
            found = os.stat(self.location)
            return found.st_ino, found.st_mtime_ns
        return None

    def remove(self) -> None:
        """Delete the file, or the folder and all in it. Nothing there is no error."""
        with self.wrap_errors("removed"), suppress(FileNotFoundError):
            if not self.remote:
                (shutil.rmtree if os.path.isdir(self.location) else os.unlink)(self.location)
            elif self.is_file():
                self.filesystem.rm_file(self.location)
            else:
                # File by file, since `rm` would read a user's brackets and stars as a pattern.
                _together(self.filesystem.rm_file, self.filesystem.find(self.location))

    def remove_temp_files(self) -> None:
        """Delete what killed writes have left in this folder itself."""
        with self.wrap_errors("removed"), suppress(FileNotFoundError):
            for name in filter(is_temp_file, () if self.remote else os.listdir(self.location)):
                (self / name).remove()

    def copy(self, names: Iterable[str], to: "StorePath") -> None:
        """Copy files below a remote folder to another, on the server."""
        with to.wrap_errors("written"):
            _together(lambda name: self.filesystem.cp_file((self / name).location, (to / name).location), names)

    @contextmanager
    def wrap_errors(self, verb: str) -> Iterator[None]:
        """Turn a failure of the disk or the object store into a message."""
        try:
            yield
        except BacktestError:
            raise
        except Exception as error:
            # botocore's errors, such as a refused connection, are no OSError.
            if not isinstance(error, OSError) and not type(error).__module__.startswith(("botocore", "aio")):
                raise
            cause = getattr(error, "strerror", None) or str(error)
            for variable in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
                secret = os.environ.get(variable)
                if secret:
                    cause = cause.replace(secret, "***")
            kind = ObjectStoreError if self.remote else StorageError
            raise kind(f"{self} could not be {verb}: {cause.rstrip('.')}. Mend that and run again.") from None


def _together(request: Callable[[str], None], names: Iterable[str]) -> None:
    """Overlap requests, whose time is nearly all waiting."""
    with ThreadPoolExecutor(16) as threads:
        list(threads.map(request, names))


class StorageError(BacktestError):
    """The disk or the object store failed."""


class ObjectStoreError(StorageError):
    """The object store failed, perhaps only for as long as it takes to restart."""
