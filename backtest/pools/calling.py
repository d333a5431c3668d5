"""Calls a method's function, and checks what a user's own returns."""

from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem

_SUM_TOLERANCE = 1e-6


def run_pool(method: Method, problem: Problem, settings: Settings) -> Choice:
    """A method's weights at each time. What a user's own method returns is checked."""
    if method.function is None:
        raise InputError(f"{method.name} takes no Problem. Use backtest.evaluate or a study.")
    choice: Choice = method.function(problem, **settings)
    return choice if is_built_in(method) else _checked(method, problem, choice)


def is_built_in(method: Method) -> bool:
    """Whether the method comes with this package."""
    return method.on_panel is not None or (getattr(method.function, "__module__", "") or "").startswith(
        "backtest.pools."
    )


def _checked(method: Method, problem: Problem, choice: object) -> Choice:
    def refuse(fault: str) -> InputError:
        return InputError(f'the method "{method.name}" {fault}')

    def shaped(name: str, values: object, shape: tuple[int, ...]) -> Floats:
        array = np.array(values, dtype=np.float64)
        if array.shape != shape:
            raise refuse(f"returned {name} of shape {array.shape}. It must be {shape}, with one row a time.")
        return array

    if not isinstance(choice, Choice):
        raise refuse(f"returned a {type(choice).__name__}. Return backtest.Choice(log_weights).")
    present = problem.present
    times = present.shape[:1]
    weighed = present.any(axis=1)
    log_weights = shaped("log_weights", choice.log_weights, present.shape)
    with np.errstate(over="ignore"):
        weights = np.exp(log_weights)
    total = weights.sum(axis=1)
    wrong_sum = weighed & ~(np.abs(total - 1) <= _SUM_TOLERANCE)
    if wrong_sum.any():
        row = wrong_sum.argmax()
        raise refuse(f"gave weights that sum to {total[row]:g} in row {row}. Return the logs of weights that sum to 1.")
    on_absent = weighed & ((weights > 0) & ~present).any(axis=1)
    if on_absent.any():
        row = on_absent.argmax()
        raise refuse(f"weighed an absent expert in row {row}. Give -inf wherever problem.present is false.")
    for name in choice.chosen:
        if name not in method.chooses:
            raise refuse(f'chose "{name}", which it does not declare. Add the name to its `chooses`.')
    log_weights -= np.log(np.where(weighed, total, np.nan))[:, None]
    chosen = {name: shaped(name, values, times) for name, values in choice.chosen.items()}
    neighbours = None if choice.neighbours is None else shaped("neighbours", choice.neighbours, times)
    # Unless some weights are negative, the rescaled logs are what counts.
    signed = choice.signed_weights if choice.signed_weights is not None and (choice.weights < 0).any() else None
    return replace(choice, log_weights=log_weights, chosen=chosen, neighbours=neighbours, signed_weights=signed)
