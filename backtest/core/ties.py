"""The precision at which totals are compared, when a cell is chosen and when pools are ranked."""

import numpy as np

from backtest.core.arrays import Floats

TIE_DECIMALS = 9


def comparable(totals: Floats) -> Floats:
    """Totals rounded so that those which tie are equal. Huge ones have no decimals, and rounding would overflow."""
    return np.where(np.abs(totals) < 1e15, totals.clip(-1e15, 1e15).round(TIE_DECIMALS), totals)
