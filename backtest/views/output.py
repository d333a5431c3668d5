"""Writes a figure's or a report's file in one step."""

import os
from pathlib import Path

from backtest.errors import InputError


def write_file(path: Path, content: bytes) -> Path:
    """Replace the file only once all of it is written, so that a failure leaves the old one whole."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of the file to write.")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
            path.write_bytes(content)
            return path
        real = path.resolve()
        real.parent.mkdir(parents=True, exist_ok=True)
        draft = real.with_name(f".{real.name}.{os.getpid()}.part")
        try:
            draft.write_bytes(content)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from error
    return path
