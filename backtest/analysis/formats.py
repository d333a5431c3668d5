"""Writes a table as CSV, JSON, Markdown, LaTeX or aligned text, so that names stay text in each."""

import io
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

import pandas as pd

from backtest.errors import InputError, suggest

FORMATS = ("table", "csv", "json", "markdown", "latex")

_ROWS_AT_ONCE = 20_000
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_QUOTED = re.compile(r'[",;\t\r\n]')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
# `local_dm[macro]` is plain text as it stands: neither an underscore in a word nor a bare bracket is markup.
_MARKDOWN = re.compile(r"[\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "ρ": r"$\rho$", "τ": r"$\tau$", "−": "$-$"}
)
# Totals in the metric's own unit. A loss can be of any size, so it gets significant digits in place of decimals.
_TOTALS: tuple[str, ...] = ("score", "gain", "gain_low", "gain_high", "worst", "median", "best")
_TOTALS += ("earned", "effect", "time_gain", "own_gain", "importance")
_TOTALS_AND_MEANS = (*_TOTALS, "mean_score")
_DECIMALS = dict.fromkeys((*_TOTALS, "mean_rank", "cover50", "cover90"), 2) | {"mean_score": 4}
_DECIMALS |= dict.fromkeys(("share", "share_won", "share_ahead", "share_helped"), 2)
_DECIMALS |= dict.fromkeys(("relative", "pairwise", "relative_wis", "pairwise_wis"), 3)
_P_VALUES = ("p_value", "p_adjusted", "placebo_p", "p_stable", "p_variables")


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
        _write_json(frame, file)
    else:
        _write_rounded(frame, format, file)


def safe_csv(frame: pd.DataFrame) -> str:
    """A frame as CSV in which no text is taken for a formula by a spreadsheet.

    >>> safe_csv(pd.DataFrame({"expert": ["@risk"], "horizon": ["-1"], "weight": [0.25]}))
    "expert,horizon,weight\\n'@risk,-1,0.25\\n"
    """
    file = io.StringIO()
    write_csv(frame, file)
    return file.getvalue()


def write_csv(frame: pd.DataFrame, file: TextIO, header: bool = True) -> None:
    """Write spreadsheet-safe CSV at full precision, with blanks for gaps."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if header:
        file.write(",".join(_csv_cell(name) for name in frame.columns) + "\n")
    for part in _parts(frame):
        cells = [_csv_cells(column) for _, column in part.items()]
        lines = pc.binary_join_element_wise(*cells, pa.scalar(","), null_handling="replace")
        file.write("\n".join(lines.to_pylist()) + "\n")


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. A signed number is left alone."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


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


def rounded(value: Any, column: str = "", *, loss: bool = False) -> str:
    """A cell as people read it: blank for a gap, and with the decimals that suit its column."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if not isinstance(value, float) or math.isinf(value):
        return str(value)
    if column in _P_VALUES:
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    in_any_unit = column in ("crps", "wis", "rmse") or (loss and column in _TOTALS_AND_MEANS)
    if column in _DECIMALS and not in_any_unit:
        return f"{value:z.{_DECIMALS[column]}f}" if abs(value) < 1e9 else f"{value:.3e}"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}".removesuffix(".") if in_any_unit and value else f"{value:z.4g}"


def holds_losses(frame: pd.DataFrame) -> bool:
    """Whether a table says, by its column or its attribute `metric`, that its scores are not log scores."""
    named = frame["metric"] if "metric" in frame else [frame.attrs.get("metric", "log_score")]
    return any(name != "log_score" for name in named)


def is_number(column: pd.Series) -> bool:
    """Whether a column is set flush right."""
    return bool(pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column))


def aligned_lines(rows: Sequence[Sequence[str]], flush_right: Sequence[bool]) -> list[str]:
    """Rows of cells as lines whose columns stand under each other on a terminal."""
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        cells = (gap + cell if right else cell + gap for cell, gap, right in zip(row, gaps, flush_right, strict=True))
        lines.append("  ".join(cells).rstrip())
    return lines


def write_rows(
    rows: Sequence[Sequence[str]], flush_right: Sequence[bool], notes: Sequence[str], format: str, file: TextIO
) -> None:
    """Write a header and rows, whose cells are escaped already, as Markdown or aligned text."""
    if format == "markdown":
        rule = ["---:" if right else "---" for right in flush_right]
        file.writelines(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))
        file.writelines(f"\n{markdown_text(note)}\n" for note in notes)
    else:
        header, *lines = aligned_lines(rows, flush_right)
        file.writelines(f"{line}\n" for line in (header, "-" * len(header), *lines, *map(plain_text, notes)))


def write_tabular(rows: Sequence[Sequence[str]], layout: str, notes: Sequence[str], file: TextIO) -> None:
    """Write a header and rows, whose cells are escaped already, as LaTeX that needs no package."""
    header, *lines = (" & ".join(row) + " \\\\\n" for row in rows)
    file.writelines((f"\\begin{{tabular}}{{{layout}}}\n\\hline\n", header, "\\hline\n", *lines))
    file.write("\\hline\n\\end{tabular}\n")
    file.writelines(f"\n{latex_text(note)}\n" for note in notes)


def _parts(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        yield frame.iloc[first : first + _ROWS_AT_ONCE]


def _csv_cells(column: pd.Series) -> Any:
    """A column as Arrow text, with null for a gap. Arrow gives a float's shortest spelling that reads back exactly."""
    import pyarrow as pa

    if column.dtype == "float64":
        return pa.array(column.to_numpy(), from_pandas=True).cast(pa.string())
    codes, values = pd.factorize(column)
    return pa.array(map(_csv_cell, values.tolist()), pa.string()).take(pa.array(codes, mask=codes < 0))


def _csv_cell(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    text = repr(value) if isinstance(value, float) else spreadsheet_text(str(value))
    # Some spreadsheets split at a semicolon or tab, and would run a formula that follows one.
    return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text


def _json_cell(value: Any) -> Any:
    if isinstance(value, float) and math.isinf(value):
        return str(value)  # JSON has no infinite numbers
    return None if pd.isna(value) else value


def _write_json(frame: pd.DataFrame, file: TextIO) -> None:
    encoder = json.JSONEncoder(allow_nan=False, default=str)
    names, separator = [str(name) for name in frame.columns], "\n"
    file.write("[")
    for part in _parts(frame):
        for row in zip(*(map(_json_cell, column.tolist()) for _, column in part.items()), strict=True):
            file.write(separator + encoder.encode(dict(zip(names, row, strict=True))))
            separator = ",\n"
    file.write("\n]\n")


def _rounded_rows(frame: pd.DataFrame, escape: Callable[[str], str]) -> list[Sequence[str]]:
    """The header, then the rows."""
    loss = holds_losses(frame)
    columns = [
        [escape(str(name)), *(escape(rounded(value, str(name), loss=loss)) for value in column.tolist())]
        for name, column in frame.items()
    ]
    return list(zip(*columns, strict=True))


def _write_rounded(frame: pd.DataFrame, format: str, file: TextIO) -> None:
    rows = _rounded_rows(frame, {"markdown": markdown_text, "latex": latex_text, "table": plain_text}[format])
    numbers, notes = [is_number(column) for _, column in frame.items()], frame.attrs.get("notes", ())
    if format != "latex":
        write_rows(rows, numbers, notes, format, file)
        return
    body = ([_latex_number(c) if number else c for c, number in zip(row, numbers, strict=True)] for row in rows[1:])
    write_tabular([rows[0], *body], "".join("r" if number else "l" for number in numbers), notes, file)


def _latex_number(cell: str) -> str:
    return "$" + cell.replace("inf", r"\infty") + "$" if cell.startswith(("-", "inf")) else cell
