"""Checks on a pool's settings: grids of numbers, and single options."""

import math
from collections.abc import Iterable, Mapping
from itertools import islice
from numbers import Integral, Real
from typing import Any

from backtest.errors import InputError, suggest

MAX_GRID = 100_000  # values along one grid
MAX_CELLS = 2_000_000
DECIMALS = 12
_RANGE_KEYS = ("start", "stop", "step")
_WORDS = {"select": ("best", "average"), "skill": ("log_score", "crps")}


def _number(name: str, value: object) -> float:
    if isinstance(value, str) and value.casefold() in ("inf", "infinity"):
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f"{name} holds {value!r:.40}, which is not a number. Write a number, without quotes.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{name} holds a number that is too large. Use a smaller one.") from None


def _steps(name: str, given: Mapping[str, Any]) -> list[float]:
    for key in given:
        if key not in _RANGE_KEYS:
            raise InputError(f'{name} has the unknown key "{key}". {suggest(str(key), _RANGE_KEYS)}')
    for key in _RANGE_KEYS:
        if key not in given:
            raise InputError(f"{name} has no {key}. Write it as {{ start = 0, stop = 5, step = 0.1 }}.")
    start, stop, step = (_number(f"{name}.{key}", given[key]) for key in _RANGE_KEYS)
    if not all(map(math.isfinite, (start, stop, step))):
        raise InputError(f"{name} needs a finite start, stop and step. To include inf, write a list.")
    if step <= 0 or stop < start:
        raise InputError(f"{name} runs from {start:g} to {stop:g} by {step:g}. Use a step above 0 and stop ≥ start.")
    count = (stop - start) / step + 1e-9  # the stop is included, even if rounding puts it a hair away
    if count >= MAX_GRID:
        raise InputError(f"{name} has more than {MAX_GRID:,} values, which is the limit. Use a larger step.")
    return [start + place * step for place in range(int(count) + 1)]


def resolve_grid(name: str, given: Any) -> list[float]:
    """Sorted, distinct values from one number, a list, or a table of start, stop and step."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, Mapping):
        values = _steps(name, given)
    elif isinstance(given, Iterable) and not isinstance(given, str):
        values = [_number(name, value) for value in islice(given, MAX_GRID + 1)]
        if len(values) > MAX_GRID:
            raise InputError(f"{name} has more than {MAX_GRID:,} values, which is the limit. List fewer.")
    else:
        values = [_number(name, given)]
    if not values:
        raise InputError(f"{name} is empty. List at least one value.")
    if min(values) < 0:
        raise InputError(f"{name} holds {min(values):g}, which is negative. Use values of 0 or more.")
    if name == "tau" and max(values) == math.inf:
        raise InputError("tau holds inf. Use a large number, such as 1000, to put all weight on the best expert.")
    return sorted({round(value, DECIMALS) + 0.0 for value in values})


def resolve_option(name: str, given: Any, default: Any) -> Any:
    """One option's value, which must be of its default's kind."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    if name == "window" and default is None:
        if given is None:
            return None
        if isinstance(given, bool) or not isinstance(given, Integral) or not 0 < int(given) < 2**62:
            raise InputError(f"window is {given!r:.40}. Give a whole number of past forecasts, 1 or more.")
        return int(given)
    if default in _WORDS.get(name, ()) and given not in _WORDS[name]:
        raise InputError(f"{name} is {given!r:.40}, which is unknown. {suggest(str(given), _WORDS[name])}")
    if isinstance(default, float):
        return _number(name, given)
    for kind, wanted in ((bool, "true or false"), (int, "a whole number"), (str, "text")):
        if type(default) is kind and type(given) is not kind:
            raise InputError(f"{name} is {given!r:.40}. It must be {wanted}, such as {default!r}.")
    return given


def require_least(settings: Mapping[str, Any], **least: float) -> None:
    """Refuse a grid with too small a value."""
    for name, limit in least.items():
        value = min(settings[name])
        if value < limit:
            raise InputError(f"{name} holds {value:g}, which is too small. Use values of {limit:g} or more.")
