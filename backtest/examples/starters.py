"""Writes a working study to start from."""

from os import PathLike
from pathlib import Path

from backtest.errors import InputError, suggest
from backtest.examples.shipped import shipped
from backtest.examples.writing import write_new

EXAMPLES = ("demo",)


def init(example: str, folder: str | PathLike[str]) -> Path:
    """Write an example's study and data into a folder, and return the study file."""
    if example not in EXAMPLES:
        raise InputError(f'there is no example "{example}". {suggest(example, EXAMPLES)}')
    return write_new(folder, shipped(example)) / "study.toml"
