"""Parses and computes derived pooling variables, such as `log(x) * lag(y, 2)`. No formula is run as code."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError, suggest
from backtest.inputs.limits import MAX_FORMULA

MAX_LAG = 10_000
_TOKEN = re.compile(r"\s*(?:`([^`]+)`|((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|([^\W\d][\w.]*)|(\*\*|[-+*/^(),]))")
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
}  # fmt: skip
_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp}
_SHIFTS = ("lag", "diff")
_GRAMMAR = "Use names, numbers, + - * / ^, and log, abs, sqrt, exp, diff or lag. Put an odd name in `backticks`."


@dataclass(frozen=True)
class Formula:
    """A variable's name, a number, or an operation on other formulas."""

    name: str | None = None
    number: float = 0.0  # a constant's value, or a lag's periods
    operation: np.ufunc | None = None
    parts: tuple["Formula", ...] = ()  # one part and no operation make a lag

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads."""
        return (self.name,) if self.name else tuple(dict.fromkeys(name for part in self.parts for name in part.names))

    def compute(self, read: Callable[[str, int], Floats]) -> Floats:
        """`read(name, lag)` gives a variable's values. What is undefined, such as log(0), is not finite."""
        done: dict[tuple[int, int], Floats] = {}

        def value(formula: Formula, lag: int) -> Floats:
            if (id(formula), lag) not in done:
                if formula.operation is not None:
                    parts = [value(part, lag) for part in formula.parts]
                    # A gap stays a gap, though x^0 and 1/inf are numbers.
                    result = formula.operation(*parts) + sum(0 * part for part in parts)
                elif formula.parts:
                    result = value(formula.parts[0], lag + int(formula.number))
                else:
                    result = read(formula.name, lag) if formula.name else np.asarray(formula.number)
                done[id(formula), lag] = result
            return done[id(formula), lag]

        with np.errstate(all="ignore"):
            return value(self, 0)


@cache
def parse(text: str) -> Formula:
    """The formula in a text. The error's message finishes the sentence `"text" `.

    >>> parse("log(a.b) * lag(`S&P 500`, 2)^2").names
    ('a.b', 'S&P 500')
    """
    if len(text) > MAX_FORMULA:
        raise InputError(f"is longer than {MAX_FORMULA} characters, which is the limit. Compute it in the table.")
    # Each name becomes a placeholder, so that Python's parser takes any name and sees nothing but arithmetic.
    names: list[str] = []
    pieces, position, text = [], 0, text.strip()
    while match := _TOKEN.match(text, position):
        quoted, number, name, symbol = match.groups()
        if quoted or name:
            names.append(quoted or name)
            pieces.append(f"_{len(names) - 1}")
        else:
            pieces.append(symbol or (str(int(number)) if number.isdecimal() else number))
        position = match.end()
    try:
        tree = ast.parse(" ".join(pieces).replace("^", "**"), mode="eval") if position == len(text) else None
    except SyntaxError:
        tree = None
    if tree is None:
        raise InputError(f"is not a formula. {_GRAMMAR}")
    formula = _formula(tree.body, names)
    if not names:
        raise InputError("names no variable. Add one.")
    return formula


def _formula(node: ast.expr, names: list[str]) -> Formula:
    match node:
        case ast.Name(id=placeholder):
            return Formula(name=names[int(placeholder[1:])])
        case ast.Constant(value=int() | float() as number):
            return Formula(number=float(number))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            operation = np.negative if isinstance(sign, ast.USub) else np.positive
            return Formula(operation=operation, parts=(_formula(operand, names),))
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return Formula(operation=_OPERATORS[type(operator)], parts=(_formula(left, names), _formula(right, names)))
        case ast.Call(func=ast.Name(id=placeholder), args=[argument, *rest], keywords=[]):
            return _call(names[int(placeholder[1:])].lower(), _formula(argument, names), rest)
    raise InputError(f"is not a formula. {_GRAMMAR}")


def _call(function: str, argument: Formula, rest: list[ast.expr]) -> Formula:
    if function not in (*_FUNCTIONS, *_SHIFTS):
        raise InputError(f'calls "{function}", which is not a function. {suggest(function, (*_FUNCTIONS, *_SHIFTS))}')
    match function in _SHIFTS, rest:
        case False, []:
            return Formula(operation=_FUNCTIONS[function], parts=(argument,))
        case False, _:
            raise InputError(f"gives {function} more than one argument. Give it one.")
        case True, []:
            periods = 1
        case True, [ast.Constant(value=int() as periods)] if periods <= MAX_LAG:
            pass
        case _:
            raise InputError(f"needs a whole number of periods from 0 to {MAX_LAG:,}, as in {function}(x, 2).")
    lagged = Formula(number=periods, parts=(argument,))
    return lagged if function == "lag" else Formula(operation=np.subtract, parts=(argument, lagged))
