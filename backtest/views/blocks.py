"""What a view is made of. The app shows these blocks live, and the report writes them down."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from backtest.errors import BacktestError
from backtest.views.canvas import Figure


@dataclass(frozen=True)
class Words:
    """A paragraph of plain text."""

    text: str
    tone: Literal["verdict", "note", "warning", "empty"] = "note"

    @classmethod
    def of(cls, error: BacktestError) -> "Words":
        """Why there is nothing to show, without the advice that is meant for the command line."""
        return cls(str(error).replace(" with --from and --to", ""), "empty")


@dataclass(frozen=True)
class Chart:
    """A figure. If drawing it raises a `BacktestError`, the message stands in its place."""

    name: str
    draw: Callable[[], Figure]
    click: Callable[[Figure, float, float], Mapping[str, str]] | None = None  # the choices that a click makes
    share: float = 1  # of its row's width


@dataclass(frozen=True)
class Column:
    """A column of a table, ready for the page."""

    heading: str
    cells: Sequence[str]  # HTML
    keys: Sequence[float] | None = None  # what numbers are sorted by; text has none
    tip: str = ""


@dataclass(frozen=True)
class Table:
    """A table, which downloads as `name`.csv with all the frame's columns at full precision."""

    name: str
    title: str
    frame: pd.DataFrame
    columns: Callable[[pd.DataFrame], Sequence[Column]]  # of the rows that are shown
    notes: Sequence[str] = ()
    share: float = 1
    most: int = 1000  # rows on the page
    lines: int = 11  # rows in sight without scrolling
    below: "Table | None" = None


@dataclass(frozen=True)
class Download:
    """A button for a table that is worked out only when asked for."""

    name: str
    label: str
    make: Callable[[], pd.DataFrame]


@dataclass(frozen=True)
class Picker:
    """A menu that sets the field `name` of `Choices`."""

    name: str
    label: str
    options: Mapping[str, str]  # value: what the menu shows
    value: str
    enabled: bool = True
    widest: int = 240  # pixels


Block = Words | Chart | Table | Download | Picker
Row = Sequence[Block]
