"""Digests of data, which tell whether finished work still stands."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Hashes, Ints


def digest(*parts: object) -> bytes:
    """A hash of arrays, bytes, and plain values whose `repr` says all about them. It is the same in every process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            plain = part.dtype.kind in "biuf"
            state.update(f"{part.dtype.str}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).data if plain and part.size else repr(part.tolist()).encode())
        else:
            data = part if isinstance(part, bytes) else repr(part).encode()
            state.update(len(data).to_bytes(8, "little") + data)
    return state.digest()


@cache
def source_digest(*patterns: str) -> bytes:
    """A hash of the package's own source files that match, so that work is reused only if the same code would do it."""
    package = Path(__file__).parents[1]
    files = sorted({file for pattern in patterns for file in package.glob(pattern)})
    return digest(*(file.read_bytes().replace(b"\r\n", b"\n") for file in files))


def text_hashes(texts: Iterable[object]) -> Hashes:
    """A number for each label, or for anything else that `digest` takes."""
    return np.frombuffer(b"".join(digest(text)[:8] for text in texts), "<u8").copy()


def mixed(*columns: ArrayLike) -> Hashes:
    """A hash of each row of some columns of numbers. Sums of these stand for sets of rows, whatever their order.

    Each step is the finaliser of SplitMix64. It guards against accidents, at the speed of arithmetic on arrays.
    """
    state = np.zeros(np.broadcast_shapes((1,), *map(np.shape, columns)), np.uint64)
    for column in map(np.asarray, columns):
        if column.dtype.kind == "f":  # NaN has many spellings
            column = np.where(np.isnan(column), np.nan, column).astype(np.float64, copy=False).view(np.uint64)
        state += column.astype(np.uint64, copy=False)
        state += np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return state


def summed(hashes: Hashes, edges: Ints) -> Hashes:
    """The sum of each run of hashes between two edges."""
    running = np.zeros(len(hashes) + 1, np.uint64)
    np.cumsum(hashes, out=running[1:])
    return np.diff(running[edges])
