"""How each column of a table is headed and rounded, on a terminal, on a page and in a paper alike."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd


@dataclass(frozen=True)
class ColumnFormat:
    """A column's heading, its rounding, and the sentence that explains it."""

    heading: str = ""
    # A `score` is in the metric's unit. A loss can be of any size, so it gets significant digits, as a `measure` does.
    kind: Literal["number", "score", "measure", "share", "p"] = "number"
    decimals: int | None = None
    tip: str = ""
    signed: bool = False
    absolute: bool = False  # it depends on how hard the forecasts were, so it is blank in a row that covers others
    best_by: str = ""  # the column whose lowest value marks this one's best


# In the order in which a leaderboard shows them.
LEADERBOARD = {
    "rank": ColumnFormat("rank", best_by="rank"),
    "pool": ColumnFormat("pool"),
    "n": ColumnFormat("n", tip="The forecasts scored."),
    "ruled_out": ColumnFormat("ruled out"),
    "score": ColumnFormat("score", "score", 2, "The sum over the forecasts.", absolute=True, best_by="rank"),
    "mean_score": ColumnFormat("mean", "score", 4, absolute=True, best_by="rank"),
    "rmse": ColumnFormat("RMSE", "measure", absolute=True, best_by="rank"),
    "gain": ColumnFormat("gain", "score", 2, "How much better the sum is than the baseline's.", True, best_by="rank"),
    "relative": ColumnFormat("relative", "number", 3, "The sum as a multiple of the baseline's.", best_by="rank"),
    "pairwise": ColumnFormat("pairwise", "number", 3, "The hubs' relative skill. Lower is better.", best_by="pairwise"),
    "mase": ColumnFormat("MASE", "number", 3, "The mean absolute scaled error.", absolute=True, best_by="mase"),
    "rmsse": ColumnFormat("RMSSE", "number", 3, "The root mean squared scaled error.", absolute=True, best_by="rmsse"),
    "scaled_pinball": ColumnFormat("scaled pinball", "number", 3, absolute=True, best_by="scaled_pinball"),
    "wape": ColumnFormat("WAPE", "number", 3, "The absolute errors over the outcomes.", absolute=True, best_by="wape"),
    "bias": ColumnFormat("bias", "measure", tip="The forecast minus the outcome.", signed=True, absolute=True),
    "mae": ColumnFormat("MAE", "measure", tip="The mean. Lower is better.", absolute=True, best_by="mae"),
    "gain_low": ColumnFormat("95% interval", "score", 2, "Of the gain, taken alone."),
    "p_value": ColumnFormat("p", "p", tip="The p-value of the gain, taken alone."),
    "p_adjusted": ColumnFormat("p adj.", "p", tip="The p-value of the gain, adjusted for the number of pools."),
    "in_mcs": ColumnFormat("MCS"),
    "placebo_p": ColumnFormat("placebo p", "p", tip="The share of placebos that did as well."),
    "mean_rank": ColumnFormat("mean rank", "number", 2, "Over the targets.", best_by="mean_rank"),
    "share_won": ColumnFormat("won", "share", 2, "The share of the targets on which it ranks first."),
    "crps": ColumnFormat("CRPS", "measure", tip="The mean. Lower is better.", absolute=True, best_by="crps"),
    "wis": ColumnFormat("WIS", "measure", tip="The mean. Lower is better.", absolute=True, best_by="wis"),
    "relative_wis": ColumnFormat("rel. WIS", "number", 3, "As a multiple of the baseline's.", best_by="relative_wis"),
}
_GAINS = ("gain_high", "worst", "median", "best", "earned", "time_gain", "own_gain", "best_gain", "importance")
_FORMATS = {
    **LEADERBOARD,
    **dict.fromkeys(_GAINS, ColumnFormat("", "score", 2, signed=True)),
    **dict.fromkeys(("share", "share_ahead"), ColumnFormat("", "share", 2)),
    **dict.fromkeys(("effect", "effect_high", "beyond", "beyond_high"), ColumnFormat(decimals=2)),
    **dict.fromkeys(("effect_low", "beyond_low"), ColumnFormat("95% interval", decimals=2)),
    "p_beyond": ColumnFormat("p beyond", "p"),
    "p_beyond_adjusted": ColumnFormat("p beyond, adj.", "p"),
    "p_stable": ColumnFormat("p, constant gain", "p"),
    "p_variables": ColumnFormat("p, no link to the space", "p"),
    "name": ColumnFormat("pool"),
    "lookahead": ColumnFormat("look-ahead"),
    "mean_gain": ColumnFormat("gain per forecast"),
    "pairwise_wis": ColumnFormat(decimals=3, best_by="pairwise_wis"),
}


@dataclass(frozen=True)
class TextColumn:
    """A column as people read it."""

    heading: str
    cells: Sequence[str]
    is_number: bool = True

    @property
    def texts(self) -> list[str]:
        """The heading, then the cells."""
        return [self.heading, *self.cells]


def column_format(name: str) -> ColumnFormat:
    """The format of a column of any table."""
    if re.fullmatch(r"cover\d\d", name):
        return ColumnFormat(f"in {name[-2:]}%", "share", 2, f"The share of outcomes inside the {name[-2:]}% interval.")
    return _FORMATS.get(name, ColumnFormat())


def heading(name: str) -> str:
    """What a page or a paper calls a column."""
    return column_format(name).heading or name.replace("_", " ")


def cells(frame: pd.DataFrame, name: Hashable, *, on_screen: bool = False) -> list[str]:
    """A column's values, rounded. On a screen, gains have their sign and shares are percentages."""
    form = column_format(str(name))
    metrics = frame["metric"] if "metric" in frame else [frame.attrs.get("metric", "log_score")]
    is_loss = any(metric != "log_score" for metric in metrics)
    any_size = form.kind == "measure" or (form.kind == "score" and is_loss)
    return [_cell(value, form, any_size, on_screen) for value in frame[name].tolist()]


def interval_cells(frame: pd.DataFrame, estimate: str = "gain") -> list[str]:
    """The intervals whose ends are in an estimate's columns `_low` and `_high`."""
    ends = zip(cells(frame, f"{estimate}_low"), cells(frame, f"{estimate}_high"), strict=True)
    return [f"{low} to {high}" if low else "" for low, high in ends]


def comparable_only(board: pd.DataFrame) -> pd.DataFrame:
    """A leaderboard without those figures of unranked rows that look comparable with their neighbours', but are not."""
    absolute = [name for name in board if column_format(str(name)).absolute]
    return board.assign(**{str(name): board[name].where(board["rank"].notna()) for name in absolute})


def is_number(column: pd.Series) -> bool:
    """Whether a column is set flush right."""
    return bool(pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column))


def _cell(value: Any, form: ColumnFormat, any_size: bool, on_screen: bool) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float):
        return str(value)
    if form.kind == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if form.kind == "share" and on_screen:
        return f"{value:.0%}"
    text = _rounded(value, None if any_size else form.decimals, keep_zeros=any_size)
    return f"+{text}" if form.signed and on_screen and float(text) > 0 else text


def _rounded(value: float, decimals: int | None, *, keep_zeros: bool) -> str:
    if decimals is not None and math.isfinite(value):
        return f"{value:z.{decimals}f}" if abs(value) < 1e9 else f"{value:.3e}"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}".removesuffix(".") if keep_zeros and value else f"{value:z.4g}"
