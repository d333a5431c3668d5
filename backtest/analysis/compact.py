"""Writes a leaderboard as a paper prints it: groups in rows, pools in columns, and the best of each row in bold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TextIO

import pandas as pd

from backtest.analysis import formats
from backtest.analysis.significance import TESTS
from backtest.errors import InputError, suggest

STARS = (0.1, 0.05, 0.01)
_FORMATS = ("table", "markdown", "latex")
_OF_THE_RANKING = ("score", "mean_score", "gain", "relative", "rmse", "rank")  # these follow the rank
_LOWEST_IS_BEST = ("crps", "wis", "relative_wis", "pairwise", "pairwise_wis", "mean_rank")


@dataclass(frozen=True)
class _Cell:
    text: str = ""
    is_best: bool = False
    stars: int = 0
    has_gaps: bool = False


def write_compact(
    board: pd.DataFrame, format: str, file: TextIO, columns: Sequence[str] = ("score",), *, stars: bool = False
) -> None:
    """Write a leaderboard with its groups in rows and its pools in columns.

    Parameters
    ----------
    board
        What `leaderboard` returned, or some of its rows.
    format
        "latex", "markdown" or "table".
    file
        Where to write.
    columns
        The leaderboard's columns to show. Each gets a row in every group.
    stars
        Mark the first of them where the gain's p-value is below 0.1, 0.05 or 0.01. The leaderboard needs `stats=True`.

    Examples
    --------
    >>> import io
    >>> write_compact(backtest.leaderboard(results), "latex", file := io.StringIO(), ["gain"])
    >>> file.getvalue().count("textbf") >= results.sizes["target"]
    True
    """
    if format not in _FORMATS:
        raise InputError(f'A compact table is for reading, and cannot be "{format}". Choose table, markdown or latex.')
    if stars and "p_value" not in board:
        raise InputError("Stars need p-values. Make the leaderboard with stats=True.")
    require_columns(columns, [name for name, column in board.items() if formats.is_number(column)])
    by, loss = board.attrs.get("by", ["target"]), formats.holds_losses(board)
    names = board["pool"].where(~board["lookahead"], board["pool"] + " (look-ahead)")
    # A pool and an expert may share a name. Pools come first, in the order of their names.
    kinds = board["method"].where(board["method"].isin(["benchmark", "expert"]), "")
    heads = sorted(set(zip(kinds, names != "equal", names, strict=True)))
    keys = [*by, *(["figure"] if len(columns) > 1 else [])]
    rows = []
    for group, part in board.assign(pool=names, method=kinds).groupby(by, sort=False):
        for column in columns:
            cells = _cells(part, column, loss=loss, stars=stars and column == columns[0])
            labels = [*(map(str, group) if column == columns[0] else [""] * len(by)), column][: len(keys)]
            rows.append((labels, [cells.get((kind, name), _Cell()) for kind, _, name in heads]))
    header, notes = [*keys, *(name for *_, name in heads)], _notes(board, columns, format, stars=stars)
    if format == "latex":
        _write_latex(header, rows, notes, file)
        return
    escape = formats.markdown_text if format == "markdown" else formats.plain_text
    lines = [list(map(escape, header))]
    lines += [[*map(escape, labels), *(_text(cell, format) for cell in cells)] for labels, cells in rows]
    formats.write_rows(lines, [False] * len(keys) + [True] * len(heads), notes, format, file)


def require_columns(columns: Sequence[str], known: Sequence[object]) -> None:
    """Refuse a choice of columns that names one which the table lacks."""
    for name in columns or [""]:
        if name not in known:
            hint = "Add --stats." if name in TESTS else suggest(name, known)
            raise InputError(f'This leaderboard has no column "{name}" to show. {hint}')


def _cells(rows: pd.DataFrame, column: str, *, loss: bool, stars: bool) -> dict[tuple[str, str], _Cell]:
    """One group's cells, by kind and name. A look-ahead pool or a row with gaps is never the best."""
    eligible = rows["rank"].notna() & ~rows["lookahead"]
    order = rows["rank" if column in _OF_THE_RANKING else column].astype(float).where(eligible)
    best = (order == order.min()) & (column in (*_OF_THE_RANKING, *_LOWEST_IS_BEST))
    counts = sum((rows["p_value"] < level for level in STARS), 0) if stars else 0
    marked = rows.assign(text=rows[column], is_best=best, stars=counts, gaps=rows["rank"].isna() & (rows["n"] > 0))
    fields = (marked[name].tolist() for name in ("method", "pool", "text", "is_best", "stars", "gaps"))
    return {
        (kind, name): _Cell(formats.rounded(value, column, loss=loss), *marks)
        for kind, name, value, *marks in zip(*fields, strict=True)
    }


def _notes(board: pd.DataFrame, columns: Sequence[str], format: str, *, stars: bool) -> list[str]:
    best = "The best without look-ahead" if board["lookahead"].any() else "The best"
    shown = f"The metric is the {board.attrs.get('label', 'log score')}, and the table shows {', '.join(columns)}."
    notes = [f"{shown} {best} is in {'brackets' if format == 'table' else 'bold'}."]
    if stars:
        notes[0] += (
            f" Stars test the gain over {board['against'].iloc[0]}, each taken alone: one for p < 0.1, "
            "two for p < 0.05 and three for p < 0.01."
        )
    if (board["rank"].isna() & (board["n"] > 0)).any():
        notes[0] += " A figure in parentheses covers fewer forecasts than the others."
    return [*notes, *board.attrs.get("notes", ())]


def _text(cell: _Cell, format: str) -> str:
    text = f"({cell.text})" if cell.has_gaps and cell.text else cell.text
    if format == "markdown":
        return (f"**{text}**" if cell.is_best else text) + "\\*" * cell.stars
    return (f"[{text}]" if cell.is_best else text) + "*" * cell.stars


def _latex(cell: _Cell) -> str:
    if not cell.text:
        return ""
    text = formats.latex_text(cell.text).replace("inf", r"$\infty$").replace("-", "$-$").replace("$$", "")
    text = rf"\textbf{{{text}}}" if cell.is_best else f"({text})" if cell.has_gaps else text
    return text + (rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else "")


def _write_latex(header: list[str], rows: list[tuple[list[str], list[_Cell]]], notes: list[str], file: TextIO) -> None:
    labels = len(rows[0][0]) if rows else 0
    # Stars hang to the right of the digits, which keeps those aligned, so columns with stars need room.
    column = r"r@{\hspace{2em}}" if any(cell.stars for _, cells in rows for cell in cells) else "r"
    lines = [[*map(formats.latex_text, labels), *map(_latex, cells)] for labels, cells in rows]
    layout = "l" * labels + column * (len(header) - labels)
    formats.write_tabular([list(map(formats.latex_text, header)), *lines], layout, notes, file)
