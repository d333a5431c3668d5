"""How kernels are compiled, and where the machine code is kept.

numba notices an edit to a kernel's own file only, but a kernel takes in functions and constants from other files. So
the machine code is cached in a folder that is named by the source of all kernels.
"""

import os
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from backtest.core.arrays import Floats
from backtest.core.digests import source_digest
from backtest.core.progress import log

Function = TypeVar("Function", bound=Callable[..., Any])

VECTORISED = {"reassoc", "contract", "nsz"}  # sums may be reordered to use vector instructions; NaN keeps its meaning
_CACHE_LINE = 64  # bytes
# Kernels are plain loops, so numba's rewrites of array expressions would only take time.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
_SOURCES = (
    "**/kernels.py",
    "**/kernels/*.py",
    "experts/*_gibbs.py",
    "core/cholesky.py",
    "core/compiling.py",
    "core/ties.py",
    "distributions/families/family.py",
)
_CONFIGURING = threading.Lock()


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` without the GIL, cached on disk even if the package and the home folder are read-only."""

    def decorate(function: Function) -> Function:
        folder = _cache_folder()
        config = cast(Any, numba.config)
        with _CONFIGURING:  # numba reads the folder's name as it wraps a function, and other code keeps its own
            usual = config.CACHE_DIR
            config.CACHE_DIR = str(folder)
            try:
                return cast(Function, numba.njit(cache=folder is not None, **_OPTIONS | options)(function))
            finally:
                config.CACHE_DIR = usual

    return decorate


def kernel(function: Function) -> Function:
    """A function that Python calls. It allocates nothing, so its arrays need no reference counts."""
    return compiled(_nrt=False)(function)


def inlined(function: Function) -> Function:
    """A part of a kernel, merged into its caller."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)


def noinline(function: Function) -> Function:
    """A part of a kernel that runs too seldom or too long to be worth merging."""
    return register_jitable(_nrt=False, forceinline=False, **_OPTIONS)(function)


def vectorised(function: Function) -> Function:
    """A part of a kernel whose sums may be reordered. Python cannot call it, which saves compiling a wrapper."""
    return compiled(fastmath=VECTORISED, _nrt=False, no_cpython_wrapper=True)(function)


@cache
def _cache_folder() -> Path | None:
    """The kernels' folder, in the first place that can be written to."""
    for place in _cache_places():
        with suppress(OSError):
            folder = place / f"kernels-{source_digest(*_SOURCES)[:8].hex()}"
            is_new = not folder.exists()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if is_new:
                log("Compiling the kernels. Each is compiled once, when it is first needed.")
            return folder
    return None


def _cache_places() -> Iterator[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen).absolute()
    yield Path(__file__).absolute().with_name("__pycache__")
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "pool-backtest").absolute()
    if hasattr(os, "getuid"):  # numba runs what it finds, so only this user may be able to write there
        folder = Path(tempfile.gettempdir(), f"pool-backtest-kernels-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
                yield folder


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
