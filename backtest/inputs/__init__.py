"""Files and frames in, one aligned dataset out. What a forecast may see is decided here."""

from backtest.inputs.aligning import align
from backtest.inputs.cutting import cut
from backtest.inputs.defaults import describe_defaults, with_defaults
from backtest.inputs.describing import describe
from backtest.inputs.readers import read_table
from backtest.inputs.reading import read
from backtest.inputs.resolutions import describe_resolutions
from backtest.inputs.sources import Sources

__all__ = [
    "Sources",
    "align",
    "cut",
    "describe",
    "describe_defaults",
    "describe_resolutions",
    "read",
    "read_table",
    "with_defaults",
]
