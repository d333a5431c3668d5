"""The loops behind `Sums`. Each sweeps once over the forecasts, and takes in the updates that each has seen first.

They share their leading arguments: the forecasts in `order` of their `slot`, each slot's `clock`, and each update's
`row` and slot of `arrival`. A `state` has a row for each group, whose last column is the clock when it was last faded.
"""

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.cholesky import factorise, solve
from backtest.core.compiling import compiled, inlined, kernel

_MOST_LOSS = 10.0  # in units; one wild outcome must not inflate the unit of the next forecasts


@kernel
def add_by_slot(arrival: Ints, weight: Floats, values: Floats, totals: Floats) -> None:
    """Add each update's values to its slot's totals."""
    for update in range(len(arrival)):
        for j in range(values.shape[1]):
            totals[arrival[update], j] += weight[update] * values[update, j]


@kernel
def discount(clock: Floats, half_life: float, totals: Floats) -> None:
    """Turn sums by slot into discounted running sums."""
    for slot in range(1, len(totals)):
        kept = np.exp2((clock[slot - 1] - clock[slot]) / half_life)
        for j in range(totals.shape[1]):
            totals[slot, j] += kept * totals[slot - 1, j]


@inlined
def _fade(state: Floats, group: int, now: float, half_life: float) -> None:
    last = state.shape[1] - 1
    if state[group, last] != now:
        kept = np.exp2((state[group, last] - now) / half_life)
        for j in range(last):
            state[group, j] *= kept
        state[group, last] = now


@kernel
def running_sums(
    order: Ints, slot: Ints, clock: Floats, row: Ints, arrival: Ints,
    group: Ints, half_life: float, weight: Floats, values: Floats, state: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Give each forecast the discounted sums of its group's values."""
    update = 0
    for i in order:
        while update < len(row) and arrival[update] <= slot[i]:
            own = group[row[update]]
            _fade(state, own, clock[arrival[update]], half_life)
            for j in range(values.shape[1]):
                state[own, j] += weight[update] * values[update, j]
            update += 1
        _fade(state, group[i], clock[slot[i]], half_life)
        for j in range(values.shape[1]):
            sums[i, j] = state[group[i], j]


@kernel
def latest_values(
    order: Ints, slot: Ints, clock: Floats, row: Ints, arrival: Ints,
    group: Ints, time: Ints, origin: Ints, sign: Floats, values: Floats, state: Floats, found: Floats,
) -> None:  # fmt: skip
    """Give each forecast the values of its group's newest outcome. The state ends in that one's time and origin."""
    update = 0
    width = values.shape[1]
    for i in order:
        while update < len(row) and arrival[update] <= slot[i]:
            r = row[update]
            own = group[r]
            older = time[r] < state[own, width] or (time[r] == state[own, width] and origin[r] < state[own, width + 1])
            if sign[update] > 0 and not older:
                for j in range(width):
                    state[own, j] = values[update, j]
                state[own, width] = time[r]
                state[own, width + 1] = origin[r]
            update += 1
        for j in range(width):
            found[i, j] = state[group[i], j]


@kernel
def typical_losses(
    order: Ints, slot: Ints, clock: Floats, row: Ints, arrival: Ints,
    group: Ints, half_life: float, weight: Floats, losses: Floats, spread: Floats, share: float,
    state: Floats, unit: Floats,
) -> None:  # fmt: skip
    """Give each forecast its unit. The spread stands in for one past loss, so that the first has a unit too."""
    update = 0
    unit[:] = 0.0
    for i in order:
        while update < len(row) and arrival[update] <= slot[i]:
            r = row[update]
            _fade(state, group[r], clock[arrival[update]], half_life)
            loss = min(losses[update], _MOST_LOSS * unit[r]) if unit[r] > 0 else losses[update]
            state[group[r], 0] += weight[update] * loss
            state[group[r], 1] += weight[update]
            update += 1
        _fade(state, group[i], clock[slot[i]], half_life)
        usual = (max(state[group[i], 0], 0.0) + spread[i]) / (state[group[i], 1] + 1)
        unit[i] = (1 - share) * usual + share * spread[i]


@inlined
def newton_terms(miss: float, level: float, smoothing: float, reach: float) -> tuple[float, float]:
    """The curvature of a loss at outcome minus forecast, and minus its slope. A NaN level stands for squared error.

    The pinball loss is rounded off within `smoothing` of its corner, and is taken to bend no less than at `reach`.
    """
    if np.isnan(level):
        return 0.5, 0.5 * min(max(miss, -4 * reach), 4 * reach)
    width = max(abs(miss), smoothing)
    return 0.5 / min(width, reach), level - 0.5 + 0.5 * miss / width


@kernel
def all_newton_terms(miss: Floats, levels: Floats, smoothing: float, reach: float, out: Floats) -> None:
    """`newton_terms` (2, m, L) of misses (m, L)."""
    for i in range(miss.shape[0]):
        for j in range(miss.shape[1]):
            out[0, i, j], out[1, i, j] = newton_terms(miss[i, j], levels[i, j], smoothing, reach)


@compiled()
def own_regressions(
    order: Ints, slot: Ints, clock: Floats, row: Ints, arrival: Ints,
    group: Ints, half_life: float, weight: Floats, miss: Floats, features: Floats, levels: Floats, share: Floats,
    ridge: Floats, smoothing: float, reach: float, state: Floats,
) -> Floats:  # fmt: skip
    """Coefficients (R, F) of each group's online regression of misses (m, L) on features (R, F, L).

    Each outcome adds a quadratic that touches the loss at the coefficients that its forecast had.
    """
    n_rows, size, n_levels = features.shape
    coefficients = np.zeros((n_rows, size))
    factor = np.zeros((size, size))
    update = 0
    solved = -1  # the last forecast for which a system was solved
    for i in order:
        while update < len(row) and arrival[update] <= slot[i]:
            r = row[update]
            own = group[r]
            _fade(state, own, clock[arrival[update]], half_life)
            for j in range(n_levels):
                fit = 0.0
                for a in range(size):
                    fit += coefficients[r, a] * features[r, a, j]
                curvature, pull = newton_terms(miss[update, j] - fit, levels[r, j], smoothing, reach)
                for a in range(size):
                    scaled = weight[update] * share[update, j] * features[r, a, j]
                    state[own, a] += scaled * (curvature * fit + pull)
                    for b in range(a + 1):
                        state[own, size * (a + 1) + b] += scaled * curvature * features[r, b, j]
            update += 1
        if solved >= 0 and group[solved] == group[i] and slot[solved] == slot[i]:
            for a in range(size):
                coefficients[i, a] = coefficients[solved, a]
            continue
        _fade(state, group[i], clock[slot[i]], half_life)
        for a in range(size):
            coefficients[i, a] = state[group[i], a]
            for b in range(a + 1):
                factor[a, b] = state[group[i], size * (a + 1) + b]
            factor[a, a] += ridge[slot[i]]
        factorise(factor, 0, size, 1e-9)
        solve(factor, size, coefficients[i])
        solved = i
    return coefficients


@kernel
def add_normal_equations(
    arrival: Ints, weight: Floats, features: Floats, curvature: Floats, pull: Floats, totals: Floats
) -> None:
    """Add each update's features (m, F, L) to its slot's totals (slots, F, F + 1), which end in the right-hand side."""
    size = features.shape[1]
    for update in range(len(arrival)):
        for a in range(size):
            for j in range(features.shape[2]):
                scaled = weight[update] * features[update, a, j]
                totals[arrival[update], a, size] += scaled * pull[update, j]
                for b in range(size):
                    totals[arrival[update], a, b] += scaled * curvature[update, j] * features[update, b, j]
