"""How kernels are compiled, and where the machine code is kept.

numba notices an edit to a kernel's own file only, but a kernel takes in functions and constants from other files. So
each module's machine code is cached in a folder that is named by all the source that the module imports.
"""

import ast
import gc
import hashlib
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from backtest.core.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

_CACHE_LINE = 64  # bytes
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_CONFIGURING, _COMPILING = threading.Lock(), threading.RLock()


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` without the GIL, cached on disk even if the package and the home folder are read-only."""

    def decorate(function: Function) -> Function:
        folder, config = _cache_folder(function.__module__), cast(Any, numba.config)
        with _CONFIGURING:
            usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                dispatcher: Any = numba.njit(cache=folder is not None, **_OPTIONS | options)(function)
            finally:
                config.CACHE_DIR = usual
        if folder is None or not Path(dispatcher.stats.cache_path).is_relative_to(folder):
            return cast(Function, numba.njit(**_OPTIONS | options)(function))  # a cache elsewhere could go stale
        dispatcher.compile = _in_turn(dispatcher.compile, Path(dispatcher.stats.cache_path), function.__name__)
        return cast(Function, dispatcher)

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


def is_cached(module: str) -> bool:
    """Whether any kernel of a module has been compiled before."""
    folder = _cache_folder(import_module(module).__name__)
    return folder is not None and any(folder.glob("*/*.nbc"))


def _in_turn(compile_: Callable[[Any], Any], folder: Path, name: str) -> Callable[[Any], Any]:
    """Processes that share a cache take turns, so that the first compiles and the others load its work."""

    def compile_in_turn(signature: Any) -> Any:
        with _COMPILING, ExitStack() as stack:
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):
                    fcntl.flock(stack.enter_context((folder / f"{name}.lock").open("a")), fcntl.LOCK_EX)
            try:
                return compile_(signature)
            except numba.errors.NumbaError:
                raise
            except Exception:  # a damaged cache can fail in any way, and a full disk fails after compiling
                for file in folder.glob(f"*.{name}-*"):
                    file.unlink(missing_ok=True)
                return compile_(signature)

    return compile_in_turn


@cache
def _cache_folder(module: str) -> Path | None:
    """The module's folder in the first place that can be written to."""
    source = Path(getattr(sys.modules[module], "__file__", ""))
    if not source.is_file():
        return None
    root = source.absolute().parents[module.count(".") + (source.stem == "__init__")]
    files, waiting = {Path(__file__)}, [source]
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += _imports(file, root)
    digest = hashlib.sha256(b"".join(sorted(file.read_bytes() for file in files))).hexdigest()
    for place in _cache_places(source):
        with suppress(OSError):
            folder = place / f"{source.stem}-{digest[:16]}"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _imports(file: Path, root: Path) -> list[Path]:
    """The files below `root` that a file imports at its top level, which is where a kernel's globals come from."""
    names = []
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{each.name}" for each in node.names)]
        elif isinstance(node, ast.Import):
            names += [each.name for each in node.names]
    paths = (root / f"{name.replace('.', '/')}{end}" for name in names for end in (".py", "/__init__.py"))
    return list(filter(os.path.isfile, paths))


def _cache_places(source: Path) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    yield source.absolute().with_name("__pycache__")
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
