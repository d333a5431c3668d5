"""A leaderboard as a paper prints it: groups in rows, pools in columns, and the best of each row in bold."""

from collections.abc import Sequence

import pandas as pd

from backtest.analysis.significance import TESTS
from backtest.errors import InputError, suggest
from backtest.views.columns import TextColumn, cells, column_format, is_number
from backtest.views.formats import MARKUPS, Markup
from backtest.views.style import LOOKAHEAD

STARS = (0.1, 0.05, 0.01)


def compact_table(
    board: pd.DataFrame, format: str = "table", columns: Sequence[str] = ("score",), *, stars: bool = False
) -> str:
    """Lay a leaderboard out with its groups in rows and its pools in columns.

    Parameters
    ----------
    board
        What `leaderboard` returned, or some of its rows.
    format
        "latex", "markdown" or "table".
    columns
        The leaderboard's columns to show. Each gets a row in every group.
    stars
        Mark the first of them where the gain's p-value is below 0.1, 0.05 or 0.01. The leaderboard needs `stats=True`.

    Returns
    -------
    str
        The table, with its notes below it.

    Examples
    --------
    >>> backtest.compact_table(backtest.leaderboard(results), "latex", ["gain"]).count("textbf")
    4
    """
    if format not in MARKUPS:
        raise InputError(f'A compact table is for reading, and cannot be "{format}". Choose table, markdown or latex.')
    if stars and "p_value" not in board:
        raise InputError("Stars need p-values. Make the leaderboard with stats=True.")
    require_columns(columns, [name for name, column in board.items() if is_number(column)])
    markup = MARKUPS[format]
    by = board.attrs.get("by", ["target"])
    # A pool and an expert may share a name. Pools come first, in the order of their names.
    names = board["pool"].mask(board["lookahead"], board["pool"] + LOOKAHEAD)
    kinds = board["method"].where(board["method"].isin(["benchmark", "expert"]), "")
    heads = pd.Series(list(zip(kinds, names != "equal", names, strict=True)))

    labels = []
    figures = []
    for group, part in board.reset_index(drop=True).groupby(by, sort=False):
        for column in columns:
            is_first = column == columns[0]
            labels.append([*(str(key) if is_first else "" for key in group), column])
            marked = _marked(part, column, markup, stars=stars and is_first)
            figures.append(dict(zip(heads[part.index], marked, strict=True)))
    table = [
        markup.escaped(TextColumn(name, [row[place] for row in labels], is_number=False))
        for place, name in enumerate([*by, "figure"] if len(columns) > 1 else by)
    ]
    table += [TextColumn(markup.text(head[-1]), [row.get(head, "") for row in figures]) for head in sorted(set(heads))]
    return markup.table(table) + markup.notes(_notes(board, columns, format, stars=stars))


def require_columns(columns: Sequence[str], known: Sequence[object]) -> None:
    """Refuse a choice of columns that names one which the table lacks."""
    for name in columns or [""]:
        if name not in known:
            hint = "Add --stats." if name in TESTS else suggest(name, known)
            raise InputError(f'This leaderboard has no column "{name}" to show. {hint}')


def _marked(rows: pd.DataFrame, column: str, markup: Markup, *, stars: bool) -> list[str]:
    """One group's cells. A look-ahead pool or a row with gaps is never the best."""
    texts = pd.Series(map(markup.number, cells(rows, column)), rows.index, object)
    has_gaps = rows["rank"].isna() & (texts != "")
    texts[has_gaps] = texts[has_gaps].map("({})".format)
    best_by = column_format(column).best_by
    if best_by:
        order = rows[best_by].astype(float).where(rows["rank"].notna() & ~rows["lookahead"])
        is_best = (order == order.min()) & (texts != "")
        texts[is_best] = texts[is_best].map(markup.best.format)
    if stars:
        texts += [markup.stars(sum(p_value < level for level in STARS)) for p_value in rows["p_value"]]
    return list(texts)


def _notes(board: pd.DataFrame, columns: Sequence[str], format: str, *, stars: bool) -> list[str]:
    best = "The best without look-ahead" if board["lookahead"].any() else "The best"
    note = f"The metric is the {board.attrs.get('label', 'log score')}, and the table shows {', '.join(columns)}. "
    note += f"{best} is in {'brackets' if format == 'table' else 'bold'}."
    if stars:
        note += (
            f" Stars test the gain over {board['against'].iloc[0]}, each taken alone: one for p < 0.1, "
            "two for p < 0.05 and three for p < 0.01."
        )
    if (board["rank"].isna() & (board["n"] > 0)).any():
        note += " A figure in parentheses covers fewer forecasts than the others."
    return [note, *board.attrs.get("notes", ())]
