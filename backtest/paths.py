"""Reads the paths that users give. pathlib's own methods raise RuntimeError on some of them."""

import errno
import os
from pathlib import Path

from backtest.errors import InputError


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
