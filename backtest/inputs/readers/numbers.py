"""Reads numbers as people write them: with a decimal point or comma, and with thousands grouped."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Floats
from backtest.errors import UnreadableText

GAPS = ("", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "nat", ".")
# The numbers in which a mark can only be the decimal one. In 1,234 it may also group thousands.
_SHOWS_MARK = {
    ",": r"^[+-]?(\d*,(\d{1,2}|\d{4,})|(0|\d{4,})?,\d+|\d*,\d+e[+-]?\d+|\d{1,3}(\.\d{3})+,\d+)$",
    ".": r"^[+-]?(\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})?\.\d+|\d*\.\d+e[+-]?\d+|\d{1,3}(,\d{3})+\.\d+)$",
}
_NUMBER = r"^[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity)$"


def likely_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cells of a file show."""
    text = "\n".join(map(str.strip, set(cells))).lower()
    return next((mark for mark, pattern in _SHOWS_MARK.items() if re.search(pattern, text, re.MULTILINE)), None)


def parse_numbers(texts: pa.ChunkedArray, decimal: str | None, likely: str | None) -> Floats:
    """A column's numbers, with NaN for a gap. Raises `UnreadableText`.

    `decimal` is the study's decimal mark. Without it the column's own numbers settle the mark, and `likely`, which
    the rest of the file suggests, settles a column of numbers such as 1,234. It is "?" where a point is in doubt too.
    """
    plain_points = (decimal or likely or ".") == "."
    if plain_points:
        with suppress(pa.ArrowInvalid):
            return to_floats(texts)
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    texts = pc.if_else(pc.is_in(texts, pa.array(GAPS)), None, texts)
    if plain_points:
        with suppress(pa.ArrowInvalid):
            return to_floats(texts)
    if pc.all(pc.is_in(pc.drop_null(texts), pa.array(["true", "false"]))).as_py():
        return to_floats(pc.equal(texts, "true"))
    texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), "∞", "inf")
    texts = _ungrouped(texts, " \u00a0\u202f'’", ".,")
    mark = decimal or _decimal_mark(texts, likely)
    other = "," if mark == "." else "."
    texts = _ungrouped(texts, other, mark)
    _refuse_any(texts, _NUMBER, "which is not a number. Leave the cell empty for a missing value.", matching=False)
    _refuse_any(texts, f"[{other}]", f'but the decimal mark of this column is "{mark}". Write all numbers in one way.')
    return to_floats(pc.utf8_ltrim(pc.replace_substring(texts, mark, "."), "+"))


def to_floats(cells: pa.ChunkedArray) -> Floats:
    """Arrow's own reading of a column as numbers, with NaN for a null."""
    return np.asarray(pc.cast(cells, pa.float64(), safe=False))


def _ungrouped(texts: pa.ChunkedArray, separators: str, marks: str) -> pa.ChunkedArray:
    """The texts without these separators, where they stand between groups of three digits."""
    grouped = pc.match_substring_regex(texts, rf"^[+-]?[1-9]\d{{0,2}}([{separators}]\d{{3}})+([{marks}]\d*)?$")
    return pc.if_else(grouped, pc.replace_substring_regex(texts, f"[{separators}]", ""), texts)


def _decimal_mark(texts: pa.ChunkedArray, likely: str | None) -> str:
    commas, points = (pc.sum(pc.match_substring_regex(texts, shows)).as_py() for shows in _SHOWS_MARK.values())
    if commas or points:
        return "," if commas > points else "."
    if likely in (".", ","):
        return likely
    remedy = 'Set decimal = "," or decimal = ".".'
    _refuse_any(texts, r"^[+-]?\d{1,3},\d{3}$", f"in which the comma is ambiguous. {remedy}")
    if likely:
        _refuse_any(texts, r"^[+-]?\d{1,3}\.\d{3}$", f"in which the point is ambiguous. {remedy}")
    return "."


def _refuse_any(texts: pa.ChunkedArray, pattern: str, reason: str, *, matching: bool = True) -> None:
    index = pc.index(pc.match_substring_regex(texts, pattern), matching).as_py()
    if index >= 0:
        raise UnreadableText(index, reason)
