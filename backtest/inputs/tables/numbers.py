"""Reads numbers in the ways that people and spreadsheets write them."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.arrays import Floats

GAPS = ("", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "nat", ".")
DECIMAL_COMMA = r"^[+-]?(\d*,(\d{1,2}|\d{4,})|(0|\d{4,})?,\d+|\d*,\d+e[+-]?\d+|\d{1,3}(\.\d{3})+,\d+)$"
_DECIMAL_POINT = r"^[+-]?(\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})?\.\d+|\d*\.\d+e[+-]?\d+|\d{1,3}(,\d{3})+\.\d+)$"
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_NOT_A_NUMBER = "which is not a number. Leave the cell empty for a missing value."


class UnreadableNumber(ValueError):
    """The text at `index` cannot be read. `reason` finishes the sentence `column is "text", `."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(index, reason)
        self.index, self.reason = index, reason


def parse_numbers(texts: pa.ChunkedArray, decimal: str | None = None, likely: str | None = None) -> Floats:
    """A column's numbers, with NaN for a gap.

    `decimal` is the study's decimal mark. Without it the column's own numbers settle the mark, and `likely`, which
    the rest of the file suggests, settles a column of numbers such as 1,234.
    """
    if "," not in (decimal, likely):
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(texts)
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    texts = pc.if_else(pc.is_in(texts, pa.array(GAPS)), None, texts)
    if "," not in (decimal, likely):
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(texts)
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
        pc.sum(pc.match_substring_regex(texts, pattern)).as_py() or 0 for pattern in (DECIMAL_COMMA, _DECIMAL_POINT)
    )
    if commas or points:
        return "," if commas > points else "."
    unsettled = pc.index(pc.match_substring_regex(texts, r"^[+-]?\d{1,3},\d{3}$"), True).as_py()
    if unsettled < 0 and likely != ",":
        return "."
    if likely is None:
        raise UnreadableNumber(unsettled, 'in which the comma is ambiguous. Set decimal = "," or decimal = ".".')
    return likely


def _floats(texts: pa.ChunkedArray) -> Floats:
    return np.asarray(pc.cast(texts, pa.float64()).to_numpy(), dtype=np.float64)
