"""Writes a set of files into a folder, and never over a file that is there."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from backtest.core.files import expanded
from backtest.errors import InputError, join_names


def write_new(folder: str | os.PathLike[str], files: Mapping[str, bytes]) -> Path:
    """Write all the files or none. One that is already there, byte for byte, is left alone."""
    root = expanded(folder)
    written: list[Path] = []
    try:
        for name in missing(root, files):
            path = root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(files[name])
    except BaseException as error:
        for path in written:
            with suppress(OSError):
                path.unlink()
        if isinstance(error, OSError):
            raise InputError(f"{root} cannot be written: {error.strerror}. Name another folder.") from None
        raise
    return root


def missing(root: Path, files: Mapping[str, bytes]) -> list[str]:
    """The files that a folder lacks. It may not hold other files under their names."""
    if os.path.lexists(root) and not os.path.isdir(root):
        raise InputError(f"{root} is not a folder. Name a new or an empty folder.")
    there = [name for name in files if os.path.lexists(root / name)]
    clashes = [name for name in there if not _holds(root / name, files[name])]
    if clashes:
        raise InputError(
            f"{root} already has {join_names(clashes)}, with other content. Nothing was written: name another folder."
        )
    return [name for name in files if name not in there]


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False
