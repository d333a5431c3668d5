"""The one table of pool methods."""

from backtest.core.registry import Registry
from backtest.errors import InputError
from backtest.pools.method import Method

_REGISTERED: dict[str, Method] = {}


def _built_in() -> tuple[Method, ...]:
    from backtest.pools.methods import METHODS  # late, since the methods build on the rest of this package

    return METHODS


_METHODS = Registry(Method, _built_in, _REGISTERED)


def register_method(method: Method) -> Method:
    """Let studies and `evaluate` name a method of your own.

    Parameters
    ----------
    method : Method
        The method. It replaces one that was registered under the same name.

    Returns
    -------
    Method
        The same method.

    Examples
    --------
    >>> def halves(problem):
    ...     return backtest.Choice(np.full(problem.present.shape, np.log(0.5)))
    >>> backtest.register_method(backtest.Method("halves", halves)).name
    'halves'
    """
    if not isinstance(method, Method) or not callable(method.function):
        raise InputError('register_method takes a Method, such as backtest.Method("mine", function).')
    method.resolve()
    return _METHODS.register(method)


def method_names() -> tuple[str, ...]:
    """The built-in methods, then those registered in this process."""
    return _METHODS.names()


def get_method(name: str) -> Method:
    """The method of that name."""
    return _METHODS.get(name)
