"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

from backtest.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

_CACHE_LINE = 64  # bytes
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _Cache(caching.FunctionCache):
    """numba notices edits to a kernel's own file only, but kernels inline code from all over this folder."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (super()._index_key(sig, codegen), _sources_digest())

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run a compilation, and this one nothing
            super().save_overload(sig, data)


@cache
def _private_folder() -> str:
    """A temporary folder that only this user can write to, since numba runs what it finds there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"pool-backtest-kernels-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
                return str(folder)
    return tempfile.mkdtemp(prefix="pool-backtest-kernels-")


def _cache_for(function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):  # numba tries NUMBA_CACHE_DIR, __pycache__ and the user's cache folder
        return _Cache(function)
    config: Any = numba.config
    usual = config.CACHE_DIR
    try:
        config.CACHE_DIR = _private_folder()
        return _Cache(function)
    except (OSError, RuntimeError):
        return caching.NullCache()
    finally:
        config.CACHE_DIR = usual


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` without the GIL, cached on disk even if the package and the home folder are read-only."""

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(**_OPTIONS | options)(function)
        dispatcher._cache = _cache_for(function)
        return cast(Function, dispatcher)

    return decorate


def kernel(function: Function) -> Function:
    """A function that Python calls. It allocates nothing, so its arrays need no reference counts."""
    return compiled(_nrt=False)(function)


def inlined(function: Function) -> Function:
    """A part of a kernel, merged into its caller. Python cannot call it."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True, forceinline=True)(function))


def called(function: Function) -> Function:
    """A part of a kernel that runs too seldom or too long to be worth merging. Python cannot call it."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True)(function))


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = shape[0] if len(shape) == 1 else shape[0] * shape[1]
    spare = np.zeros(size + _CACHE_LINE // 8)
    skip = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[skip : skip + size].reshape(shape)


def plain(array: Any, dtype: type = np.float64) -> Any:
    """An array in the one form that kernels are compiled for: contiguous and writable."""
    array = np.ascontiguousarray(array, dtype=dtype)
    return array if array.flags.writeable and array.flags.aligned else array.copy()


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` if anything inside the block has to be compiled, at most once."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, _: Any) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: Any) -> None:
            """Only starts matter."""

    with event.install_listener("numba:compile", Listener()):
        yield
