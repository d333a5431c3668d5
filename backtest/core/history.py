"""What a forecast may see. Studies, shared histories, revisions and `evaluate` all ask this one rule."""

import numpy as np

from backtest.core.arrays import Ints

NEVER = int(np.iinfo(np.int64).max)  # the moment at which an outcome that enters no history becomes known


def visible_outcomes(time: Ints, known: Ints, origin: Ints, made: Ints) -> tuple[Ints, Ints]:
    """The order in which outcomes enter histories, and how many of them each forecast may see.

    An outcome is about a `time` and becomes `known` at a moment. A forecast sees the outcomes whose time is at or
    before its `origin` and that were known when it was `made`. Dates decide, so outcomes of one time that are
    published together are seen together, whatever their order.

    >>> order, seen = visible_outcomes(np.array([1, 2]), np.array([3, 2]), np.array([1, 2, 3]), np.array([1, 2, 3]))
    >>> order.tolist(), seen.tolist()
    ([1, 0], [0, 1, 2])
    """
    moment = np.maximum(known, time)  # an outcome that is published early still waits for its period
    order = np.lexsort((time, moment))[: np.count_nonzero(known != NEVER)]
    published = np.searchsorted(moment[order], made, side="right")
    over = np.searchsorted(np.maximum.accumulate(time[order]), origin, side="right")
    return order, np.minimum(published, over)
