"""AutoGluon's greedy ensemble on one panel: greedy.py PANEL.npz prints its summed loss.

It runs in an environment that has autogluon.core, and is fitted again whenever the history has grown by a tenth.
"""

import sys

import numpy as np
from autogluon.core.metrics import get_metric
from autogluon.core.models.greedy_ensemble.ensemble_selection import EnsembleSelection

STEPS = 100  # as in AutoGluon's time series predictor
MOST_ROWS = 3000


def main() -> None:
    with np.load(sys.argv[1]) as panel:
        x, y, levels, rounds, known = (panel[name] for name in ("x", "y", "levels", "round", "known"))
    x = np.where(np.isnan(x), np.nanmedian(x, axis=1, keepdims=True), x)  # it takes no gaps
    weights, fitted_on, total = np.full(x.shape[1], 1 / x.shape[1]), 0, 0.0
    for number in np.unique(rounds):
        past = np.flatnonzero(known <= number)
        if len(past) > 1.1 * fitted_on:
            fitted_on = len(past)
            past = np.random.default_rng(number).permutation(past)[:MOST_ROWS]
            ensemble = EnsembleSelection(
                STEPS, "quantile", get_metric("pinball_loss", "quantile"), quantile_levels=levels
            )
            weights = ensemble.fit(list(x[past].swapaxes(0, 1)), y[past]).weights_
        miss = y[rounds == number, None] - np.einsum("k,nkl->nl", weights, x[rounds == number])
        total += 2 * np.maximum(levels * miss, (levels - 1) * miss).mean(axis=1).sum()
    print(total)


if __name__ == "__main__":
    main()
