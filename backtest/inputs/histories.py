"""Decides which earlier forecasts make up each forecast's history."""

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.inputs.labels import split_by
from backtest.inputs.targets import Cases


def histories(slots: Cases, usable: Bools, known: Ints, made: Ints) -> tuple[Ints, Ints]:
    """For each slot, its place in the order in which outcomes became known (-1 for never), and its history's length.

    A history holds the usable forecasts whose time is at or before the origin, and whose outcome was `known` when
    the forecast was `made`.
    """
    order, length = np.full(len(slots), -1), np.zeros(len(slots), dtype=np.int64)
    for _, rows in split_by(slots.target):
        past = rows[usable[rows]]
        # An outcome that is published early still waits for its period.
        moment = np.maximum(known[past], slots.time[past])
        rank = np.argsort(moment, kind="stable")
        order[past[rank]] = np.arange(len(past))
        published = np.searchsorted(moment[rank], made[rows], side="right")
        over = np.searchsorted(np.maximum.accumulate(slots.time[past[rank]]), slots.origin[rows], side="right")
        length[rows] = np.minimum(published, over)
    return order, length
