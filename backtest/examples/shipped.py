"""Finds the studies and data that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped(example: str) -> dict[str, bytes]:
    """An example's files by name: from the wheel's copy of data/, or from the checkout's own."""
    carried = _PACKAGE / "_data"
    folder = (carried if carried.is_dir() else _PACKAGE.parent / "data") / example
    # A run in the checkout leaves its store and lock here.
    return {
        file.name: file.read_bytes() for file in sorted(folder.iterdir()) if file.suffix in (".toml", ".csv", ".md")
    }
