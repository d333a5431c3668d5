"""Prints headings, aligned rows and sentences. Names are never cut short, nor read as markup."""

import shutil
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence

import typer

from backtest.analysis.formats import aligned_lines, plain_text

_WIDEST = 110


def print_heading(text: str) -> None:
    """A blank line, then a heading."""
    typer.secho("\n" + plain_text(text), bold=True)


def print_rows(
    columns: Mapping[str, Sequence[str]],
    *,
    left: Collection[str],
    bold: Collection[int] = (),
    before: Mapping[int, str] | None = None,
) -> None:
    """Print columns under their names, flush right but for `left`. `before` holds lines to put between rows."""
    rows = [[plain_text(cell) for cell in row] for row in (columns, *zip(*columns.values(), strict=True))]
    header, *lines = aligned_lines(rows, [name not in left for name in columns])
    typer.secho("  " + header, dim=True)
    for place in range(len(lines) + 1):
        if before and place in before:
            typer.secho("  " + before[place], dim=True)
        if place < len(lines):
            typer.secho("  " + lines[place], bold=place in bold or None)


def print_sentences(paragraphs: Iterable[str]) -> None:
    """Print each paragraph, wrapped on a terminal and on one line elsewhere."""
    for paragraph in map(plain_text, paragraphs):
        if sys.stdout.isatty():
            width = min(_WIDEST, shutil.get_terminal_size().columns)
            paragraph = textwrap.fill(paragraph, width, break_long_words=False, break_on_hyphens=False)
        typer.echo(paragraph)
