"""The precision at which totals are compared, when a cell is chosen and when pools are ranked."""

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Floats

TIE_DECIMALS = 9


def comparable(totals: Floats) -> Floats:
    """Totals rounded so that those which tie are equal. Huge ones have no decimals, and rounding would overflow."""
    return np.where(np.abs(totals) < 1e15, totals.clip(-1e15, 1e15).round(TIE_DECIMALS), totals)


def tolerance(totals: ArrayLike, *, relative: bool) -> Floats:
    """How far another total may lie from each of these and still tie with it.

    A loss has a unit, so its tolerance is `relative` to its own size, and never to that of a third row.
    """
    size = np.nan_to_num(np.abs(totals), posinf=0.0) if relative else np.full(np.shape(totals), 0.5)
    return np.asarray(size * 10.0**-TIE_DECIMALS)


def exceeds(first: ArrayLike, second: ArrayLike, *, relative: bool) -> Bools:
    """Whether the first totals are higher than the second by more than rounding."""
    return np.asarray(np.greater(first, np.add(second, tolerance(second, relative=relative))))


def ranks(totals: Floats, ranked: Bools, *, relative: bool) -> Floats:
    """Ranks along each row of (G, R): 1 for the highest, shared by ties (1, 1, 3), NaN where not `ranked`."""
    order = np.argsort(np.where(ranked, -totals, np.nan), axis=1)  # NaN sorts last
    ordered = np.take_along_axis(totals, order, axis=1)
    is_new = np.ones(totals.shape, bool)
    is_new[:, 1:] = exceeds(ordered[:, :-1], ordered[:, 1:], relative=relative)
    places = np.maximum.accumulate(is_new * np.arange(1, totals.shape[1] + 1), axis=1)
    found = np.empty(totals.shape)
    np.put_along_axis(found, order, places, axis=1)
    return np.where(ranked, found, np.nan)
