"""How kernels are compiled, and where the machine code is kept."""
# mypy: disable-error-code="no-untyped-call"

import gc
import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime.nrt import rtsys

from backtest.core.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

_CACHE_LINE = 64  # bytes
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _sources_digest() -> str:
    sources = sorted([Path(__file__), *Path(__file__).parents[1].glob("pools/kernels/*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _Cache(caching.FunctionCache):
    """numba notices edits to a kernel's own file only, but kernels take in parts from pools/kernels/."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index: Any = self._cache_file
        self._self_contained = function.__module__.startswith(
            "backtest.pools.kernels."
        ) and not function.__module__.endswith((".gate", ".smooth"))
        if function.__module__.startswith("backtest.pools."):
            index._source_stamp = (index._source_stamp, _sources_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if not self._self_contained:
                return super().load_overload(sig, target_context)
            # The usual way first imports all of numba's implementations and scipy.linalg, which these never call.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged or outdated file can fail in any way, and compiling again mends it
            with suppress(OSError):
                self.flush()
            return None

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


@contextmanager
def _turn(folder: str | None, name: str) -> Iterator[None]:
    """Processes that share a cache take turns, so that the first compiles and the others load its work."""
    with global_compiler_lock, ExitStack() as stack:
        if folder is not None and sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                fcntl.flock(stack.enter_context(Path(folder, f"{name}.lock").open("a")), fcntl.LOCK_EX)
        yield


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` without the GIL, cached on disk even if the package and the home folder are read-only."""

    def decorate(function: Function) -> Function:
        dispatcher: Any = numba.njit(**_OPTIONS | options)(function)
        dispatcher._cache = _cache_for(function)
        name = f"{function.__module__}.{function.__name__}"
        dispatcher.compile = _turn(dispatcher._cache.cache_path, name)(dispatcher.compile)
        return cast(Function, dispatcher)

    return decorate


def is_cached(module: str) -> bool:
    """Whether any kernel of a module has been compiled before."""
    own = [member for member in vars(import_module(module)).values() if getattr(member, "__module__", "") == module]
    caches: list[Any] = [member._cache for member in own if isinstance(getattr(member, "_cache", None), _Cache)]
    return any(cache._cache_file._load_index() for cache in caches)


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

    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)  # compiling makes millions of objects, and sweeping them often takes much of its time
    try:
        with event.install_listener("numba:compile", Listener()):
            yield
    finally:
        gc.set_threshold(*thresholds)
