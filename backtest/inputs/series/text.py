"""Reads the covariates that hold text, such as "winter" or "summer", as categories."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.inputs.labels import Labels
from backtest.inputs.readers.numbers import GAPS
from backtest.inputs.series.sheets import SeriesTable
from backtest.study.sources import SeriesSection

_NUMBER = re.compile(r"[+-]?[\d.,\s]*\d[\d.,\s]*(e[+-]?\d+)?%?|[+-]?inf(inity)?", re.IGNORECASE)


def text_columns(
    sheets: Sequence[SeriesTable], section: SeriesSection
) -> Iterator[tuple[str, tuple[str, ...], Ints, Floats]]:
    """Each column of text: its name, its categories, the rows that have one, and their places among the categories.

    Rows are counted through all the sheets. Letter case does not tell categories apart. A column in which any cell is
    a number is not text: it is a column of numbers with a mistake in it.
    """
    numeric = {name for sheet in sheets for name, (rows, _) in sheet.series.items() if len(rows)}
    for name in dict.fromkeys(name for sheet in sheets for name in sheet.faults if name not in numeric):
        parts = [_cells(sheet, name, str(section.columns.get(name, name))) for sheet in sheets]
        cells = Labels.concatenate(parts).used()
        spelling = {text.casefold(): text for text in cells.names if text.casefold() not in GAPS}
        if spelling and not any(map(_NUMBER.fullmatch, spelling)):
            place = {folded: float(index) for index, folded in enumerate(sorted(spelling))}
            codes = np.array([place.get(text.casefold(), np.nan) for text in cells.names])[cells.codes]
            rows = np.flatnonzero(~np.isnan(codes))
            yield name, tuple(spelling[folded] for folded in place), rows, codes[rows]


def _cells(sheet: SeriesTable, name: str, column: str) -> Labels:
    table = sheet.table
    found = column if column in table.columns else table.find(column)
    if name in sheet.faults and found and table.distinct(found):
        return table.labels(found)
    return Labels.constant("", len(table))
