"""The scores of past forecasts, with the gaps filled."""

import math

from backtest.core.arrays import Floats, Ints
from backtest.pools.kernels.parts import kernel


@kernel
def fill_gaps(scores: Floats, past: Ints, logs: bool, centre: bool, out: Floats) -> None:
    """Row i of `out` is `scores[past[i]]`, with the equal pool's score for each absent expert.

    Scores that are not `logs` are filled with their mean. With `centre`, each row's highest score becomes 0.
    """
    n_experts = scores.shape[1]
    for i in range(len(past)):
        t, top, count = past[i], -math.inf, 0
        for k in range(n_experts):
            count += scores[t, k] == scores[t, k]
            if scores[t, k] > top:
                top = scores[t, k]
        if top == -math.inf:
            top = 0.0
        filler = 0.0
        if 0 < count < n_experts:
            for k in range(n_experts):
                if scores[t, k] == scores[t, k]:
                    filler += math.exp(scores[t, k] - top) if logs else scores[t, k] - top
            filler = math.log(filler / count) if logs else filler / count
        shift = top if centre else 0.0
        for k in range(n_experts):
            out[i, k] = scores[t, k] - shift if scores[t, k] == scores[t, k] else filler + (top - shift)
