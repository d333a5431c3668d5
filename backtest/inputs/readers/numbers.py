"""Reads numbers in the ways that people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Floats

GAPS = ("", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "nat", ".")
_DECIMAL_COMMA = r"^[+-]?(\d*,(\d{1,2}|\d{4,})|(0|\d{4,})?,\d+|\d*,\d+e[+-]?\d+|\d{1,3}(\.\d{3})+,\d+)$"
_DECIMAL_POINT = r"^[+-]?(\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})?\.\d+|\d*\.\d+e[+-]?\d+|\d{1,3}(,\d{3})+\.\d+)$"
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_NOT_A_NUMBER = "which is not a number. Leave the cell empty for a missing value."


class UnreadableNumber(ValueError):
    """The text at `index` cannot be read. `reason` finishes the sentence `column is "text", `."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(index, reason)
        self.index, self.reason = index, reason


def likely_decimal(cells: Iterable[str], otherwise: str | None = None) -> str | None:
    """The decimal mark that some cells of a file show. `otherwise` is "?" where a point may group thousands."""
    text = "\n".join(cell.strip().lower() for cell in cells)
    for mark, pattern in ((",", _DECIMAL_COMMA), (".", _DECIMAL_POINT)):
        if re.search(pattern, text, re.MULTILINE):
            return mark
    return otherwise


def parse_numbers(texts: pa.ChunkedArray, decimal: str | None = None, likely: str | None = None) -> Floats:
    """A column's numbers, with NaN for a gap.

    `decimal` is the study's decimal mark. Without it the column's own numbers settle the mark, and `likely`, which
    the rest of the file suggests, settles a column of numbers such as 1,234.
    """
    plain_points = (decimal or likely or ".") == "."
    if plain_points:
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(texts)
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    texts = pc.if_else(pc.is_in(texts, pa.array(GAPS)), None, texts)
    if plain_points:
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(texts)
    if pc.all(pc.is_in(pc.drop_null(texts), pa.array(["true", "false"]))).as_py():
        return _floats(pc.equal(texts, "true"))
    texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), "∞", "inf")
    spaced = pc.match_substring_regex(texts, _GROUPED % ("[ \u00a0\u202f'’]", "[.,]"))
    texts = pc.if_else(spaced, pc.replace_substring_regex(texts, "[ \u00a0\u202f'’]", ""), texts)
    mark = decimal or _decimal_mark(texts, likely)
    separator = "," if mark == "." else "."
    grouped = pc.match_substring_regex(texts, _GROUPED % (f"[{separator}]", f"[{mark}]"))
    texts = pc.if_else(grouped, pc.replace_substring(texts, separator, ""), texts)
    plain = pc.replace_substring(texts, mark, ".")
    if (
        index := pc.index(pc.match_substring_regex(pc.replace_substring(plain, ",", "."), _NUMBER), False).as_py()
    ) >= 0:
        raise UnreadableNumber(index, _NOT_A_NUMBER)
    if (index := pc.index(pc.match_substring(texts, separator), True).as_py()) >= 0:
        raise UnreadableNumber(index, f'but the decimal mark of this column is "{mark}". Write all numbers in one way.')
    return _floats(pc.utf8_ltrim(plain, "+"))


def _decimal_mark(texts: pa.ChunkedArray, likely: str | None) -> str:
    commas, points = (
        pc.sum(pc.match_substring_regex(texts, pattern)).as_py() or 0 for pattern in (_DECIMAL_COMMA, _DECIMAL_POINT)
    )
    if commas or points:
        return "," if commas > points else "."
    if likely in (".", ","):
        return likely
    for mark, name in ((",", "comma"), (".", "point"))[: 2 if likely else 1]:
        index = pc.index(pc.match_substring_regex(texts, rf"^[+-]?\d{{1,3}}[{mark}]\d{{3}}$"), True).as_py()
        if index >= 0:
            raise UnreadableNumber(index, f'in which the {name} is ambiguous. Set decimal = "," or decimal = ".".')
    return "."


def _floats(texts: pa.ChunkedArray) -> Floats:
    return np.asarray(pc.cast(texts, pa.float64()).to_numpy(), dtype=np.float64)
