"""The compiled solver for weights that minimise a convex loss: a quadratic form, or a sum of pinball losses.

It minimises wᵀA w or Σᵢ cᵢ pinballᵢ(rᵢ·w), plus ridge ‖w‖², on the simplex. A pinball loss has its corner rounded over
a tiny width (Madsen and Nielsen 1993), which makes the whole piecewise quadratic. Newton's method with an exact line
search then ends in a finite number of steps, even among ties, and a tiny ridge picks the optimum with the least Σw².
"""

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.cholesky import factorise, solve
from backtest.core.compiling import VECTORISED, compiled, vectorised

_SETTLED = 1e-13  # a step this short is rounding
_RESTS = 2
_MIN_PIVOT = 1e-15


@compiled(fastmath=False, _nrt=False, no_cpython_wrapper=True)  # a kink must be the same number each time
def _line_search(
    miss: Floats, move: Floats, level: Floats, count: Floats, slope: float, bend: float, high: float, undecided: Ints
) -> float:
    """The step up to `high` at which slope + bend × step + Σ count × move × clip(miss + move × step) is 0.

    `miss` and `move` are in widths of the corner. A row with no kink inside the bracket is folded into the straight
    part, so each cut looks at fewer rows, and the work is linear on average.
    """
    low = 0.0
    n = len(miss)
    for i in range(n):
        undecided[i] = i
    for _ in range(2 * len(miss) + 1):  # each cut settles a kink
        kept = 0
        for i in undecided[:n]:
            start = miss[i] + move[i] * low
            stop = miss[i] + move[i] * high
            least = min(start, stop)
            most = max(start, stop)
            if least >= 1 - level[i]:
                slope += count[i] * move[i] * (1 - level[i])
            elif most <= -level[i]:
                slope -= count[i] * move[i] * level[i]
            elif low < (-level[i] - miss[i]) / move[i] < high or low < (1 - level[i] - miss[i]) / move[i] < high:
                undecided[kept] = i
                kept = kept + 1
            elif -level[i] <= (start + stop) / 2 <= 1 - level[i]:
                slope = slope + count[i] * move[i] * miss[i]
                bend = bend + count[i] * move[i] ** 2
            else:  # rounding has put a kink on the end of the bracket
                slope += count[i] * move[i] * ((start + stop > 1 - 2 * level[i]) - level[i])
        n = kept
        if not n:
            break
        i = undecided[n // 2]
        cut = (-level[i] - miss[i]) / move[i]
        cut = cut if low < cut < high else (1 - level[i] - miss[i]) / move[i]
        derivative = slope + bend * cut
        for i in undecided[:n]:
            derivative += count[i] * move[i] * min(1 - level[i], max(-level[i], miss[i] + move[i] * cut))
        low, high = (cut, high) if derivative < 0 else (low, cut)
    return min(high, max(low, -slope / bend))


@vectorised
def _combine(errors: Floats, free: Ints, shares: Floats, factor: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for k in free:
        share = shares[k] * factor
        for i in range(len(out)):
            out[i] += share * errors[k, i]


@vectorised
def _slope(form: Floats, errors: Floats, pull: Floats, ridge: float, weights: Floats, k: int) -> float:
    total = 0.0
    for i in range(len(pull)):
        total += pull[i] * errors[k, i]
    for j in range(len(weights)):
        total += 2 * form[k, j] * weights[j]
    return float(total + 2 * ridge * weights[k])


@vectorised
def _list_weighted(weights: Floats, size: Floats, members: Ints) -> int:
    """List the experts who have weight, and return the last one's place.

    The last is the pivot, who makes up the sum so that the others move freely. It has the smallest errors.
    """
    count = last = 0
    for k in range(len(weights)):
        if weights[k] > 0:
            members[count] = k
            last = count if size[k] < size[members[last]] else last
            count += 1
    pivot = members[last]
    for a in range(last, count - 1):
        members[a] = members[a + 1]
    members[count - 1] = pivot
    return count - 1


@vectorised
def _newcomer(slopes: Floats, pivot: int, weights: Floats, size: Floats, barred: Floats, worth: float) -> int:
    """The expert without weight whose slope is steepest for the size of its errors, or -1 if none is `worth` it."""
    newcomer = -1
    steepest = -worth
    for k in range(len(weights)):
        slope = (slopes[k] - slopes[pivot]) / size[k]
        if weights[k] == 0 and barred[k] < 2 and slope < steepest:
            newcomer = k
            steepest = slope
    return newcomer


@vectorised
def _curvature(
    form: Floats, errors: Floats, level: Floats, count: Floats, miss: Floats, members: Ints, ridge: float, width: float,
    out: Floats,
) -> None:  # fmt: skip
    """The lower triangle of the curvature, as weight moves from the pivot to each of the other members."""
    n_free = len(members) - 1
    pivot = members[n_free]
    for a in range(n_free):
        for b in range(a + 1):
            j = members[a]
            k = members[b]
            apart = (form[j, k] - form[j, pivot]) - (form[pivot, k] - form[pivot, pivot])
            out[a, b] = 2 * (apart + ridge * (1 + (a == b)))
    for i in range(len(count)):
        if -level[i] < miss[i] < 1 - level[i]:  # a pinball loss bends only in its corner
            for a in range(n_free):
                share = count[i] / width * (errors[members[a], i] - errors[pivot, i])
                for b in range(a + 1):
                    out[a, b] += share * (errors[members[b], i] - errors[pivot, i])


@vectorised
def _room(weights: Floats, direction: Floats, members: Ints) -> tuple[float, int]:
    """How far the weights can move in a direction, and whose weight then reaches 0."""
    limit = np.inf
    blocking = -1
    for j in members:
        if weights[j] + limit * direction[j] < 0:
            limit = -weights[j] / direction[j]
            blocking = j
    return limit, blocking


@compiled(fastmath=VECTORISED, no_cpython_wrapper=True)
def _descend(
    form: Floats, errors: Floats, level: Floats, count: Floats, size: Floats, tuning: Floats, weights: Floats
) -> None:
    """Move `weights` to the optimum. An expert's slope is judged against the `size` of its errors, as is its noise."""
    n_experts = len(weights)
    n = len(count)
    ridge = tuning[0]
    width = tuning[1]
    worth = tuning[2]
    miss = np.empty(n)
    move = np.empty(n)
    pull = np.empty(n)
    undecided = np.empty(n, np.int64)
    listed = np.empty(n_experts, np.int64)
    step = np.empty(n_experts)
    slopes = np.empty(n_experts)
    direction = np.empty(n_experts)
    curvature = np.empty((n_experts, n_experts))
    barred = np.zeros(n_experts)  # how often each has joined in vain
    rests = 0  # full Newton steps in a row among the same experts: the first reaches their optimum, and the rest polish
    for _ in range(500 + 50 * n_experts):
        n_free = _list_weighted(weights, size, listed)
        pivot = listed[n_free]
        _combine(errors, listed[: n_free + 1], weights, 1 / width, miss)
        for i in range(n):
            pull[i] = count[i] * min(1 - level[i], max(-level[i], miss[i]))
        for k in range(n_experts):
            slopes[k] = _slope(form, errors, pull, ridge, weights, k) if rests or weights[k] > 0 else np.inf
        joining = _newcomer(slopes, pivot, weights, size, barred, worth)
        if joining >= 0:
            listed[n_free] = joining
            n_free += 1
            listed[n_free] = pivot
            rests = 0
        elif rests >= _RESTS:
            return
        members = listed[: n_free + 1]

        for a in range(n_free):
            step[a] = slopes[pivot] - slopes[members[a]]
        _curvature(form, errors, level, count, miss, members, ridge, width, curvature)
        factorise(curvature, 0, n_free, _MIN_PIVOT)
        solve(curvature, n_free, step)
        direction[pivot] = longest = 0.0
        for a in range(n_free):
            direction[members[a]] = step[a]
            direction[pivot] -= step[a]
            longest = max(longest, abs(step[a]))

        limit, blocking = _room(weights, direction, members)
        if not 0 < limit < np.inf:  # there is no step to take, or it was rounding that made the newcomer look good
            if joining >= 0:
                barred[joining] += 1
            else:
                rests += 1
            continue
        length = min(1.0, limit)  # exact for a quadratic form
        if n:
            slope = bend = 0.0
            for j in members:
                slope += 2 * ridge * direction[j] * weights[j]
                bend += 2 * ridge * direction[j] ** 2
            _combine(errors, members, direction, 1 / width, move)
            length = _line_search(miss, move, level, count, slope / width, bend / width, limit, undecided)
        for j in members:
            weights[j] = max(0.0, weights[j] + length * direction[j])
        if length == limit:
            weights[blocking] = 0.0
        at_rest = length < limit and (abs(length - 1) < 1e-3 or length * longest < _SETTLED)
        rests = rests + 1 if at_rest else 0
        if joining >= 0 and length * longest > 1e-4:
            barred[:] = 0


@compiled()
def minimise(
    forms: Floats, errors: Floats, levels: Floats, relevance: Floats, sizes: Floats, tuning: Floats, start: Floats
) -> Floats:
    """The optimal weights (C, K) of C problems: with `forms` (C, K, K), or else with pinball losses.

    Those are of `errors` (K, n × L) at `levels` (n × L), and row i counts `relevance[c, i]` times. `sizes` (C, K), at
    least 1, say how large each expert's errors are. Each row of `tuning` is the ridge, the width of the corners and
    the least slope worth following. The first problem begins at `start`, and each other at the optimum before it.
    """
    n_experts = len(start)
    per_row = len(levels) // max(relevance.shape[1], 1)
    out = np.empty((len(tuning), n_experts))
    count = np.empty(len(levels))
    nothing = np.zeros((n_experts, n_experts))
    for c in range(len(out)):
        used = 0
        form = forms[c] if len(forms) else nothing
        weights = out[c]
        for i in range(len(levels)):
            count[i] = relevance[c, i // per_row]
            used = i + 1 if count[i] > 0 else used
        for k in range(n_experts):
            weights[k] = out[c - 1, k] if c else start[k]
        # A second descent, from fixed shares among those chosen, leaves no trace of the start in the last digits.
        for again in range(2 if len(forms) else 1):
            total = 0.0
            for k in range(n_experts):
                weights[k] = 1 / sizes[c, k] if again and weights[k] > 0 else weights[k]
                total += weights[k]
            for k in range(n_experts):
                weights[k] /= total
            _descend(form, errors, levels, count[:used], sizes[c], tuning[c], weights)
    return out
