"""The one table of pool methods."""

import re
from functools import cache

from backtest.errors import InputError, suggest
from backtest.pools.method import Method

_REGISTERED: dict[str, Method] = {}


@cache
def _built_in() -> dict[str, Method]:
    # Imported late, since the extensions build on the rest of this package.
    from backtest.pools import methods
    from backtest.pools.methods import paper

    return {method.name: method for method in (*paper.METHODS, *methods.METHODS)}


def register_method(method: Method) -> Method:
    """Let studies and `evaluate` name a method of your own. Registering a name again replaces it."""
    if not isinstance(method, Method) or not callable(method.function):
        raise InputError('register_method takes a Method, such as backtest.Method("mine", function).')
    if not re.fullmatch(r"\w[\w.-]*", method.name):
        raise InputError(f'"{method.name}" cannot name a method. Use letters, digits and underscores.')
    if method.name in _built_in():
        raise InputError(f'"{method.name}" is a built-in method. Give yours another name.')
    method.resolve()
    _REGISTERED[method.name] = method
    return method


def method_names() -> tuple[str, ...]:
    """The built-in methods, then those registered in this process."""
    return (*_built_in(), *_REGISTERED)


def get_method(name: str) -> Method:
    """The method of that name."""
    method = _built_in().get(name) or _REGISTERED.get(name)
    if method is None:
        raise InputError(f'unknown method "{name}". {suggest(str(name), method_names())}')
    return method
