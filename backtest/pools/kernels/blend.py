"""The loops of `local_blend` that are not sums: those over a forecast's members, and fits to a window of densities."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.compiling import VECTORISED, compiled, inlined

_WINDOW = 256  # outcomes
_EM_STEPS = 10


@inlined
def _median(values: Floats, count: int) -> float:
    """Sorts the first few values by insertion, which is quickest for the usual handful of members."""
    for i in range(1, count):
        value = values[i]
        place = i
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2 if count else 0.0


@compiled()
def medians(values: Floats, present: Bools, share: Floats, middle: Floats) -> tuple[Floats, Floats]:
    """The members' median (R, L) of values (R, K, L), and their median distance (R,) from its centre."""
    n_rows, n_experts, n_levels = values.shape
    median = np.zeros((n_rows, n_levels))
    spread = np.zeros(n_rows)
    own = np.zeros(n_experts)
    for i in range(n_rows):
        centre = 0.0
        for j in range(n_levels):
            count = 0
            for k in range(n_experts):
                own[count] = values[i, k, j]
                count += present[i, k]
            median[i, j] = _median(own, count)
            centre += middle[i, j] * median[i, j]
        count = 0
        for k in range(n_experts):
            own[count] = 0.0
            for j in range(n_levels):
                own[count] += share[i, j] * abs(values[i, k, j] - centre)
            count += present[i, k]
        spread[i] = _median(own, count)
    return median, spread


@compiled()
def pulled_in(
    values: Floats,
    present: Bools,
    median: Floats,
    middle: Floats,
    unit: Floats,
    reach: Floats,
    near: float,
    wild: float,
) -> tuple[Floats, Bools, Floats]:
    """The members in units, each pulled towards the median by how far its centre lies, to at most `reach`.

    Gives their distances (R, K, L) from their mean, which of them are kept (R, K), and that mean (R, L).
    """
    n_rows, n_experts, n_levels = values.shape
    apart = np.zeros(values.shape)
    kept = present.copy()
    mean = np.zeros(median.shape)
    for i in range(n_rows):
        count = 0
        for k in range(n_experts):
            distance = size = 0.0
            for j in range(n_levels):
                distance += middle[i, j] * (values[i, k, j] - median[i, j])
                size += middle[i, j] * abs(median[i, j])
            kept[i, k] &= abs(distance) <= wild * unit[i] + 1e-12 * size
            count += kept[i, k]
            if kept[i, k] and unit[i] > 0:
                share = min(max((wild - abs(distance) / unit[i]) / (wild - near), 0.0), 1.0)
                for j in range(n_levels):
                    offset = (values[i, k, j] - median[i, j]) / unit[i]
                    apart[i, k, j] = share * min(max(offset, -reach[i, j]), reach[i, j])
                    mean[i, j] += apart[i, k, j]
        for j in range(n_levels):
            mean[i, j] /= max(count, 1)
            for k in range(n_experts):
                apart[i, k, j] -= kept[i, k] * mean[i, j]
    return apart, kept, mean


@compiled()
def weighted(weights: Floats, row: Ints, values: Floats) -> Floats:
    """The sums (m, L) of values (m, K, L) under some rows of weights (R, K)."""
    out = np.zeros((len(row), values.shape[2]))
    for m in range(len(row)):
        for j in range(values.shape[2]):
            total = 0.0
            for k in range(values.shape[1]):
                total += weights[row[m], k] * values[m, k, j]
            out[m, j] = total
    return out


@compiled()
def centred(change: Floats, equal: Floats) -> Floats:
    """A change (R, K) of the weights of those who are present, shifted so that it keeps their sum."""
    out = np.zeros(change.shape)
    for i in range(len(change)):
        mean = 0.0
        for k in range(change.shape[1]):
            mean += equal[i, k] * change[i, k]
        for k in range(change.shape[1]):
            out[i, k] = change[i, k] - mean if equal[i, k] > 0 else 0.0
    return out


@compiled()
def valid(weights: Floats, equal: Floats, floor: float) -> Floats:
    """Weights (R, K) of at least 0 that sum to 1 over those present, with the share `floor` spread equally."""
    out = np.zeros(weights.shape)
    for i in range(len(weights)):
        total = 1e-300
        for k in range(weights.shape[1]):
            out[i, k] = max(weights[i, k], 0.0) if equal[i, k] > 0 else 0.0
            total += out[i, k]
        for k in range(weights.shape[1]):
            out[i, k] = (1 - floor) * out[i, k] / total + floor * equal[i, k]
    return out


@compiled(fastmath=VECTORISED)
def window_fits(
    order: Ints, slot: Ints, clock: Floats, row: Ints, arrival: Ints,
    target: Ints, sign: Floats, density: Floats, start: Floats, z: Floats, bandwidth: float, half_life: float,
    prior: float,
) -> Floats:  # fmt: skip
    """Weights (R, K) that maximise each target's recent log score, under a prior that is centred on `start`.

    Past forecasts count by their age and by a Gaussian kernel in z. The fit takes a few over-relaxed EM steps.
    `order` and the updates are sorted by target first.
    """
    n_experts = start.shape[1]
    weights = start.copy()
    window = np.zeros((n_experts, _WINDOW))
    past_z, born, relevance, mixed = np.zeros((4, _WINDOW))
    number = np.full(len(slot), -1)  # of each forecast, among its target's outcomes
    update = count = 0
    current = -1
    for i in order:
        if target[i] != current:
            current = target[i]
            count = 0
        while update < len(row) and (target[row[update]], arrival[update]) <= (current, slot[i]):
            r = row[update]
            if target[r] == current and number[r] < 0:
                number[r] = count
                past_z[count % _WINDOW] = z[r]
                born[count % _WINDOW] = clock[arrival[update]]
                count += 1
            if target[r] == current and sign[update] > 0 and number[r] >= count - _WINDOW:
                for k in range(n_experts):
                    window[k, number[r] % _WINDOW] = density[update, k]
            update += 1
        filled = min(count, _WINDOW)
        for m in range(filled):
            apart = (past_z[m] - z[i]) / bandwidth
            relevance[m] = np.exp(-0.5 * apart * apart - np.log(2.0) * (clock[slot[i]] - born[m]) / half_life)
        _expectation_maximisation(window, relevance[:filled], mixed, start[i], prior, weights[i])
    return weights


@inlined
def _expectation_maximisation(
    window: Floats, relevance: Floats, mixed: Floats, start: Floats, prior: float, weights: Floats
) -> None:
    for _ in range(_EM_STEPS if len(relevance) else 0):
        mixed[:] = 1e-300
        for k in range(len(weights)):
            for m in range(len(relevance) if weights[k] > 0 else 0):
                mixed[m] += weights[k] * window[k, m]
        for m in range(len(relevance)):
            mixed[m] = relevance[m] / mixed[m]
        total = 1e-300
        for k in range(len(weights)):
            if weights[k] > 0:
                slope = prior * start[k] / weights[k]
                for m in range(len(relevance)):
                    slope += mixed[m] * window[k, m]
                weights[k] *= slope * np.sqrt(slope)
                total += weights[k]
        for k in range(len(weights)):
            weights[k] /= total
