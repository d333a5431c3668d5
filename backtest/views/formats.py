"""Writes a table as CSV, JSON, Markdown, LaTeX or aligned text, so that names stay text in each."""

import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import pandas as pd

from backtest.core.table_files import write_csv
from backtest.errors import InputError, suggest
from backtest.views.columns import TextColumn, cells, is_number

FORMATS = ("table", "csv", "json", "markdown", "latex")

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
# `local_dm[macro]` is plain text as it stands: neither an underscore in a word nor a bare bracket is markup.
_MARKDOWN = re.compile(r"[\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "ρ": r"$\rho$", "τ": r"$\tau$", "−": "$-$"}
)


def write_table(frame: pd.DataFrame, format: str, file: TextIO) -> None:
    """Write a frame in one of `FORMATS`.

    CSV and JSON keep full precision. The others round, and print `frame.attrs["notes"]` below the table.

    >>> import sys
    >>> write_table(pd.DataFrame({"pool": ["=A1"], "score": [float("-inf")]}), "csv", sys.stdout)
    pool,score
    '=A1,-inf
    """
    if format not in FORMATS:
        raise InputError(f'There is no format "{format}". {suggest(format, FORMATS)}')
    if format == "csv":
        write_csv(frame, file)
    elif format == "json":
        rows = frame.astype(object).itertuples(index=False)
        write_json_list((dict(zip(frame, row, strict=True)) for row in rows), file)
    else:
        markup = MARKUPS[format]
        columns = [TextColumn(str(name), cells(frame, name), is_number(frame[name])) for name in frame]
        file.write(markup.table(map(markup.escaped, columns)) + markup.notes(frame.attrs.get("notes", ())))


def plain_text(text: str) -> str:
    """Text on one line, without the control characters that a terminal would obey."""
    return _CONTROL.sub(" ", text)


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is, also in a table's cell."""
    return _MARKDOWN.sub(lambda match: "\\" + match[0], plain_text(text))


def latex_text(text: str) -> str:
    """Text that LaTeX shows as it is, also at the start of a table's row."""
    escaped = plain_text(text).translate(_LATEX)
    # After a row's end, [ and * would be read as its options.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def aligned_lines(columns: Iterable[TextColumn]) -> list[str]:
    """Lines in which the cells of each column stand under each other on a terminal."""
    return ["  ".join(row).rstrip() for row in zip(*map(_padded, columns), strict=True)]


def _padded(column: TextColumn) -> list[str]:
    from rich.cells import cell_len

    width = max(map(cell_len, column.texts))
    if column.is_number:
        return [" " * (width - cell_len(text)) + text for text in column.texts]
    return [text + " " * (width - cell_len(text)) for text in column.texts]


def _rows(columns: Sequence[TextColumn]) -> Iterable[Sequence[str]]:
    return zip(*(column.texts for column in columns), strict=True)


def _plain_lines(columns: Sequence[TextColumn]) -> list[str]:
    header, *lines = aligned_lines(columns)
    return [header, "-" * len(header), *lines]


def _markdown_lines(columns: Sequence[TextColumn]) -> list[str]:
    header, *rows = _rows(columns)
    rule = ["---:" if column.is_number else "---" for column in columns]
    return [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]


def _latex_lines(columns: Sequence[TextColumn]) -> list[str]:
    header, *lines = (" & ".join(row) + r" \\" for row in _rows(columns))
    # Stars hang to the right of the digits, which keeps those aligned, so columns with stars need room.
    number = r"r@{\hspace{2em}}" if any(r"\rlap" in line for line in lines) else "r"
    layout = "".join(number if column.is_number else "l" for column in columns)
    return [rf"\begin{{tabular}}{{{layout}}}", r"\hline", header, r"\hline", *lines, r"\hline", r"\end{tabular}"]


def _latex_number(text: str) -> str:
    return latex_text(text).replace("inf", r"$\infty$").replace("-", "$-$").replace("$$", "")


@dataclass(frozen=True)
class Markup:
    """How a format that people read spells the parts of a table."""

    text: Callable[[str], str]
    number: Callable[[str], str]
    best: str  # a template for the best figure of a row
    stars: Callable[[int], str]
    lines: Callable[[Sequence[TextColumn]], list[str]]
    before_note: str = "\n"

    def escaped(self, column: TextColumn) -> TextColumn:
        """A column whose text this format shows as it is."""
        escape = self.number if column.is_number else self.text
        return TextColumn(self.text(column.heading), list(map(escape, column.cells)), column.is_number)

    def table(self, columns: Iterable[TextColumn]) -> str:
        """Columns that are escaped already, side by side."""
        return "\n".join(self.lines(list(columns))) + "\n"

    def notes(self, notes: Iterable[str]) -> str:
        """What stands below a table."""
        return "".join(f"{self.before_note}{self.text(note)}\n" for note in notes)


MARKUPS = {
    "table": Markup(plain_text, str, "[{}]", lambda count: "*" * count, _plain_lines, before_note=""),
    "markdown": Markup(markdown_text, markdown_text, "**{}**", lambda count: r"\*" * count, _markdown_lines),
    "latex": Markup(
        latex_text,
        _latex_number,
        r"\textbf{{{}}}",
        lambda count: rf"\rlap{{$^{{{'*' * count}}}$}}" if count else "",
        _latex_lines,
    ),
}


def json_text(value: Any) -> str:
    """Strict JSON, which has no NaN or infinity: a gap is null, and an infinite number is text."""
    return json.dumps(_strict(value), allow_nan=False, default=str)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return None if pd.isna(value) else value


def write_json_list(records: Iterable[Any], file: TextIO) -> None:
    """Write a list with one record on each line."""
    file.write("[")
    file.writelines(("," if index else "") + "\n" + json_text(record) for index, record in enumerate(records))
    file.write("\n]\n")
