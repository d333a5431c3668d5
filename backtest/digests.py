"""Digests of data and of users' code, which tell whether finished work still stands."""

import hashlib
import types
from collections.abc import Iterator, Mapping
from functools import partial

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


def code_digest(thing: object) -> bytes:
    """A hash of a function, class or object: its code, and the values and helpers of its own module that it uses."""
    inner = thing.func if isinstance(thing, partial) else thing
    return digest(*_parts(thing, getattr(inner, "__module__", None), {}))


def _parts(thing: object, home: str | None, seen: dict[int, object]) -> Iterator[object]:
    if isinstance(thing, str | bytes | int | float | complex | np.generic | np.ndarray | None):
        yield thing
    elif isinstance(thing, set | frozenset):
        yield sorted(digest(*_parts(item, home, {})) for item in thing)
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # kept alive, so that no other object takes its id
        yield type(thing).__name__
        for child in _children(thing, home):
            yield from _parts(child, home, seen)


def _children(thing: object, home: str | None) -> list[object]:
    if isinstance(thing, list | tuple):
        return [len(thing), *thing]
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_names, thing.co_consts]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, types.ModuleType):
        return [thing.__name__]
    if isinstance(thing, types.FunctionType | type) and thing.__module__ != home:
        return [thing.__module__, thing.__qualname__]
    if isinstance(thing, types.FunctionType):
        used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used]
    if isinstance(thing, type):
        own = {name: value for name, value in vars(thing).items() if name == "__call__" or not name.startswith("_")}
        return [
            own,
            [value for value in vars(thing).values() if isinstance(value, types.FunctionType)],
            thing.__bases__,
        ]
    if wrapped := getattr(thing, "__wrapped__", None):
        return [wrapped]
    if type(thing).__module__.startswith("pandas") and hasattr(thing, "to_numpy"):
        return [thing.to_numpy()]
    return [type(thing), getattr(thing, "__dict__", None)]


def _names(code: types.CodeType) -> list[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]
