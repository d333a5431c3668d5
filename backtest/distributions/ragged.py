"""Rows of different lengths, kept in one flat array."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from backtest.core.arrays import Floats, Ints

_BATCH = 1 << 20  # numbers moved at once, which bounds the index arrays


def starts_of(size: Ints) -> Ints:
    """Where each row begins."""
    return np.cumsum(size) - size


def batches(size: Ints, most: int = _BATCH) -> Iterator[tuple[Ints, int]]:
    """Rows of one length, with that length, about `most` numbers at a time. Empty rows are passed over."""
    order = np.argsort(size, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(size[order])) + 1):
        length = int(size[rows[0]]) if len(rows) else 0
        if length:
            step = max(1, most // length)
            for first in range(0, len(rows), step):
                yield rows[first : first + step], length


def places(start: Ints, length: int) -> Ints:
    """The flat positions (n, length) of n rows of one length."""
    return start[:, None] + np.arange(length)


def gather(values: Floats, start: Ints, size: Ints) -> Floats:
    """The chosen rows, end to end. Rows that already lie so are not copied."""
    filled = size > 0
    start = start[filled]
    size = size[filled]
    if not len(size):
        return np.empty(0)
    new_start = starts_of(size)
    total = int(size.sum())
    shift = start - new_start
    if (shift == shift[0]).all():
        return values[start[0] : start[0] + total]
    if (size == size[0]).all():  # whole rows are copied, with no index for each number
        return sliding_window_view(values, int(size[0]))[start].ravel()
    if total <= _BATCH:
        return values.take(shift.repeat(size) + np.arange(total))
    out = np.empty(total)
    for rows, length in batches(size):
        out[places(new_start[rows], length)] = values[places(start[rows], length)]
    return out


def count_below(rows: Floats, x: Floats, *, inclusive: bool) -> Ints:
    """How many entries of each sorted row (n, S) lie below each of its points (n, M)."""
    n, length = rows.shape
    if x.shape[1] >= 64:
        counts = [row.searchsorted(at, "right" if inclusive else "left") for row, at in zip(rows, x, strict=True)]
        return np.array(counts, dtype=np.int64).reshape(x.shape)
    # With few points a row, one binary search over all rows beats a call for each.
    flat = rows.ravel()
    before = np.arange(n)[:, None] * length - 1
    count = np.zeros(x.shape, dtype=np.int64)
    for power in reversed(range(length.bit_length())):
        trial = np.minimum(count + (1 << power), length)
        entry = flat[before + trial]
        count = np.where(entry <= x if inclusive else entry < x, trial, count)
    return count


def pick(rows: Floats, index: Ints) -> Floats:
    """Entries (n, M) of each row (n, S). An index past either end takes the end."""
    return np.asarray(rows[np.arange(len(rows))[:, None], np.minimum(np.maximum(index, 0), rows.shape[1] - 1)])
