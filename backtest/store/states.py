"""The learners' states that a store keeps, one file for each. A state that is lost only costs time."""

import io
import re
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from backtest.store import schema
from backtest.store.chunks import link
from backtest.store.paths import StorePath


class StateKey(NamedTuple):
    """Names the state of one backtest after some events."""

    fingerprint: int  # the backtest's
    n_outcomes: int
    events: str  # their digest

    def path(self, store: StorePath) -> StorePath:
        """Its file in a store."""
        return store / schema.STATE / f"{self.fingerprint:016x}-{self.n_outcomes}-{self.events}.npz.zst"


def list_states(store: StorePath) -> dict[int, list[StateKey]]:
    """Each backtest's states, by its fingerprint, earliest first."""
    pattern, states = r"([0-9a-f]{16})-(\d+)-([0-9a-f]+)\.npz\.zst", dict[int, list[StateKey]]()
    matches = filter(None, (re.fullmatch(pattern, name) for name in (store / schema.STATE).names()))
    for key in sorted(StateKey(int(match[1], 16), int(match[2]), match[3]) for match in matches):
        states.setdefault(key.fingerprint, []).append(key)
    return states


def write_state(path: StorePath, state: Mapping[str, NDArray[Any]]) -> None:
    """Write plain arrays. Zstandard packs them ten times as fast as NumPy's own compression."""
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **state)
    path.write(Zstd(level=1).encode(file.getbuffer()))


def read_state(path: StorePath) -> dict[str, NDArray[Any]] | None:
    """The arrays, or None if the file is missing or damaged."""
    try:
        return dict(np.load(io.BytesIO(Zstd().decode(path.read() or b"")), allow_pickle=False))
    except (RuntimeError, MemoryError, zipfile.BadZipFile, EOFError, ValueError):
        return None


def copy_state(old: StorePath, new: StorePath) -> None:
    """Give a new store an old one's state, as a link where that can be done."""
    if not link(old, new) and (contents := old.read()) is not None:
        new.write(contents)
