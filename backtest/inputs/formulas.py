"""Parses and computes formulas, such as `log(x) * lag(y, 2)` or `x > 25 and sky == "clear"`. None is run as code."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError, suggest
from backtest.inputs.limits import MAX_FORMULA

MAX_LAG = 10_000
_TOKEN = re.compile(
    r"""\s*(?:`(?P<quoted>[^`]+)`|(?P<text>"[^"]*"|'[^']*')|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"""
    r"|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|[<>=!]=|&&?|\|\|?|[-+*/^(),<>=!]))"
)
_KEYWORDS = ("and", "or", "not")
_SPELLINGS = {"^": "**", "=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Eq: np.equal,
    ast.NotEq: np.not_equal, ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
    ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp}
_SHIFTS = ("lag", "diff")
_GRAMMAR = (
    "Use names, numbers, + - * / ^, comparisons such as x > 0, and log, abs, sqrt, exp, diff or lag. "
    "Put an odd name in `backticks`."
)


@dataclass(frozen=True)
class Formula:
    """A variable's name, a number, or an operation on other formulas."""

    name: str | None = None
    number: float = 0.0  # a constant's value, or a lag's periods
    operation: np.ufunc | None = None
    parts: tuple["Formula", ...] = ()  # one part and no operation make a lag
    category: str | None = None  # what its one part, a variable, is compared with; `number` is then its code

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables that it reads."""
        return (self.name,) if self.name else tuple(dict.fromkeys(name for part in self.parts for name in part.names))

    @cached_property
    def quantities(self) -> frozenset[str]:
        """The variables that it reads as numbers, not as categories."""
        if self.name:
            return frozenset([self.name])
        return frozenset().union(*(part.quantities for part in self.parts if self.category is None))

    def with_codes(self, code: Callable[[str, str], float]) -> "Formula":
        """The formula, ready to compute. `code(name, category)` is the number that a category is read as."""
        done: dict[int, Formula] = {}  # a `diff` holds its argument twice

        def coded(formula: Formula) -> Formula:
            if id(formula) not in done:
                number = formula.number if formula.category is None else code(formula.names[0], formula.category)
                done[id(formula)] = replace(formula, number=number, parts=tuple(map(coded, formula.parts)))
            return done[id(formula)]

        return coded(self)

    def compute(self, read: Callable[[str, int], Floats]) -> Floats:
        """`read(name, lag)` gives a variable's values. What is undefined, such as log(0), is NaN."""
        done: dict[tuple[int, int], Floats] = {}

        def value(formula: Formula, lag: int) -> Floats:
            if (id(formula), lag) not in done:
                if formula.operation is not None:
                    parts = [value(part, lag) for part in formula.parts]
                    parts += [] if formula.category is None else [np.asarray(formula.number)]
                    # A gap stays a gap, though x^0 and 1/inf are numbers.
                    result = formula.operation(*parts) + sum(0.0 * part for part in parts)
                elif formula.parts:
                    result = value(formula.parts[0], lag + int(formula.number))
                else:
                    result = read(formula.name, lag) if formula.name else np.asarray(formula.number)
                done[id(formula), lag] = result
            return done[id(formula), lag]

        with np.errstate(all="ignore"):
            values = value(self, 0)
        return np.where(np.isfinite(values), values, np.nan)


@cache
def parse(text: str) -> Formula:
    """The formula in a text. The error's message finishes the sentence `"text" `.

    >>> parse("log(a.b) * lag(`S&P 500`, 2)^2").names
    ('a.b', 'S&P 500')
    """
    if len(text) > MAX_FORMULA:
        raise InputError(f"is longer than {MAX_FORMULA} characters, which is the limit. Compute it in the table.")
    # A variable may be called "or" too, where that cannot be read as the operator.
    tree, names = _tree(text.strip(), _KEYWORDS) or _tree(text.strip(), ()) or (None, [])
    if tree is None:
        raise InputError(f"is not a formula. {_GRAMMAR}")
    formula = _formula(tree, names)
    if not formula.names:
        raise InputError("names no variable. Add one.")
    return formula


def _tree(text: str, keywords: tuple[str, ...]) -> tuple[ast.expr, list[str]] | None:
    """Each name becomes a placeholder, so that Python's parser takes any name and sees nothing but arithmetic."""
    names: list[str] = []
    pieces = []
    position = 0
    for match in _TOKEN.finditer(text):
        if match.start() != position:
            return None
        position = match.end()
        token = match[str(match.lastgroup)]
        if match["quoted"] or (match["name"] and token not in keywords):
            names.append(token)
            pieces.append(f"_{len(names) - 1}")
        elif match["text"]:
            pieces.append(repr(token[1:-1]))
        else:
            pieces.append(str(int(token)) if token.isdecimal() else _SPELLINGS.get(token, token))
    try:
        return (ast.parse(" ".join(pieces), mode="eval").body, names) if position == len(text) else None
    except SyntaxError:
        return None


def _formula(node: ast.expr, names: list[str]) -> Formula:
    match node:
        case ast.Name(id=placeholder):
            return Formula(name=names[int(placeholder[1:])])
        case ast.Constant(value=int() | float() as number):
            return Formula(number=float(number))
        case ast.UnaryOp(op=sign, operand=operand):
            return Formula(operation=_OPERATORS[type(sign)], parts=(_formula(operand, names),))
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return Formula(operation=_OPERATORS[type(operator)], parts=(_formula(left, names), _formula(right, names)))
        case ast.BoolOp(op=logic, values=values):
            return _joined(_OPERATORS[type(logic)], [_formula(value, names) for value in values])
        case ast.Compare(left=left, ops=signs, comparators=others):
            steps = zip([left, *others], signs, others, strict=False)
            return _joined(np.logical_and, [_comparison(*step, names) for step in steps])
        case ast.Call(func=ast.Name(id=placeholder), args=[argument, *rest], keywords=[]):
            return _call(names[int(placeholder[1:])].lower(), _formula(argument, names), rest)
    raise InputError(f"is not a formula. {_GRAMMAR}")


def _joined(operation: np.ufunc, parts: list[Formula]) -> Formula:
    return reduce(lambda left, right: Formula(operation=operation, parts=(left, right)), parts)


def _comparison(left: ast.expr, sign: ast.cmpop, right: ast.expr, names: list[str]) -> Formula:
    operation = _OPERATORS[type(sign)]
    for side, other in ((left, right), (right, left)):
        if isinstance(side, ast.Constant) and isinstance(side.value, str):
            variable = inner = _formula(other, names)
            while inner.parts and inner.operation is None:
                inner = inner.parts[0]
            if inner.name is None or operation not in (np.equal, np.not_equal):
                raise InputError('compares text in a way that has no meaning. Write name == "text" or name != "text".')
            return Formula(operation=operation, parts=(variable,), category=side.value)
    return Formula(operation=operation, parts=(_formula(left, names), _formula(right, names)))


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
