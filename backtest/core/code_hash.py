"""Walks a user's model or method, to tell when it has changed and which modules must travel with it."""

import dis
import hashlib
import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from backtest.errors import InputError

_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__firstlineno__", "_abc_impl"}


@cache
def is_users(file: str) -> bool:
    """Whether a source file is the user's own: not Python's, not an installed package's and not ours."""
    if file.startswith("<frozen"):
        return False
    path = Path(file)
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[1])]
    return not {"site-packages", "dist-packages"} & set(path.parts) and not any(map(path.is_relative_to, homes))


def fingerprint(thing: object, folder: Path) -> tuple[str, list[ModuleType]]:
    """A digest of code and data that is the same in every process, and the user's modules that it draws on.

    `folder` is where the user's modules lie.
    """
    stream = io.BytesIO()
    walker = _Walker(stream, folder)
    walker.dump(thing)
    return hashlib.sha256(stream.getvalue()).hexdigest(), list(walker.modules.values())


@contextmanager
def wrap_errors(where: str) -> Iterator[None]:
    """Word the reasons why code cannot be walked or packed."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{where}: it cannot be sent to the workers: {error}. "
            "Open files, connections and locks inside the function that uses them."
        ) from None


@contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Inside this, cloudpickle packs the code of these modules, which workers may lack, in place of their names."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = {module for module in modules if module.__name__ not in registered}
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class _Walker(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes code by its content and libraries by their version. What it writes is hashed, never loaded."""

    def __init__(self, stream: io.BytesIO, folder: Path) -> None:
        super().__init__(stream, protocol=pickle.HIGHEST_PROTOCOL)
        self.folder = folder
        self.modules: dict[str, ModuleType] = {}

    def persistent_id(self, item: Any) -> str | None:
        # Text goes by value, since pickle would otherwise record which equal strings happen to be one object.
        if type(item) is str:
            return item
        if type(item) in (set, frozenset) and all(isinstance(member, str | int | float) for member in item):
            return repr(sorted(map(repr, item)))
        return None

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, CodeType):
            return _content(item.co_code, item.co_consts, item.co_names, item.co_varnames)
        if isinstance(item, ModuleType):
            if not self._users(item.__name__):
                return _content(item.__name__, _version(item.__name__))
            return _content({name: value for name, value in vars(item).items() if not name.startswith("__")})
        if item is list or not isinstance(item, FunctionType | type):
            wrapped = getattr(item, "__dict__", {}).get("py_func")  # numba gives each function a random id
            if wrapped:
                return _content(wrapped)
            return NotImplemented
        if not self._users(item.__module__):
            return _content(item.__module__, item.__qualname__, _version(item.__module__), *_closure(item))
        if isinstance(item, type):
            return _content(
                item.__bases__, {key: value for key, value in vars(item).items() if key not in _BOOKKEEPING}
            )
        steps = list(_instructions(item.__code__))
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
            if (self.folder / f"{name}.py").is_file():
                raise InputError(
                    f'{item.__name__} imports "{name}" only when it is called, so workers would lack it. '
                    "Move the import to the top of the file."
                )
        names = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        used = {name: item.__globals__[name] for name in names if name in item.__globals__}
        return _content(item.__code__, item.__defaults__, item.__kwdefaults__, used, *_closure(item))

    def _users(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        file = getattr(module, "__file__", None)
        if file and file.endswith(".py") and is_users(file):
            self.modules[module.__name__] = module
            return True
        return False


def _content(*parts: Any) -> tuple[Any, ...]:
    """As an object's state, which pickle writes after noting the object, so that cycles end."""
    return list, (), parts


def _closure(item: Any) -> Iterator[Any]:
    for cell in item.__closure__ or () if isinstance(item, FunctionType) else ():
        with suppress(ValueError):  # a cell that is not filled yet
            yield cell.cell_contents


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _version(module: str) -> str:
    package = module.partition(".")[0]
    return "" if package == "backtest" else str(getattr(sys.modules.get(package), "__version__", ""))
