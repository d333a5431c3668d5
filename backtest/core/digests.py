"""Digests of data, which tell whether finished work still stands."""

import hashlib

import numpy as np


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
