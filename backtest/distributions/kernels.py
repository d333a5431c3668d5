"""Compiled loops over many CDFs. A curve is a CDF whose probit z is straight between knots x."""

import math

import numpy as np
from scipy.special import ndtr

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import compiled, inlined, noinline
from backtest.distributions.families.family import PROBIT_END, normal_pdf

_PER_UNIT = 128  # cubic pieces of Φ to one probit; the error is under 1e-11
_LAST_ROW = int(2 * PROBIT_END * _PER_UNIT)
_GAUSS = 0.5 / math.sqrt(3)  # the two Gauss–Legendre nodes lie this share of a cell from its middle
_CLOSE = 1e-11
_START, _STOP, _CURSOR, _EXPERT = range(4)  # the columns of a mixture's table of members
_ONE = np.uint64(1)  # an unsigned index needs no check for being negative


def _tabulate() -> Floats:
    z = np.arange(-PROBIT_END * _PER_UNIT, PROBIT_END * _PER_UNIT + 2) / _PER_UNIT
    height = ndtr(z)
    slope = normal_pdf(z) / _PER_UNIT
    rise = np.diff(height)
    start = slope[:-1]
    stop = slope[1:]
    return np.column_stack([height[:-1], start, 3 * rise - 2 * start - stop, start + stop - 2 * rise])


PHI = _tabulate()  # several times as fast as erfc, and it gives the density as well


@compiled(fastmath=True, _nrt=False, no_cpython_wrapper=True)
def _normal(z: float, phi: Floats) -> tuple[float, float]:
    """Φ(z) and its derivative, for a z that is not NaN."""
    place = (min(PROBIT_END, max(-PROBIT_END, z)) + PROBIT_END) * _PER_UNIT
    row = min(np.uint32(place), np.uint32(_LAST_ROW))
    u = place - row
    b = phi[row, 1]
    c = phi[row, 2]
    d = phi[row, 3]
    return phi[row, 0] + u * (b + u * (c + u * d)), (b + u * (2 * c + 3 * u * d)) * _PER_UNIT


@compiled()
def component_cdf(means: Floats, sds: Floats, x: Floats, phi: Floats) -> Floats:
    """The CDFs at x (n, M) of mixtures of equally likely normal components (n, S)."""
    out = np.zeros(x.shape)
    share = 1 / means.shape[1]
    for row in range(len(x)):
        for part in range(means.shape[1]):
            mean = means[row, part]
            precision = 1 / sds[row, part]
            for point in range(x.shape[1]):
                out[row, point] += share * _normal((x[row, point] - mean) * precision, phi)[0]
    return out


@compiled()
def component_spread(means: Floats, sds: Floats, phi: Floats) -> Floats:
    """E|X − X′| / 2 = ∫ F (1 − F) of such mixtures, by whichever of two exact ways is shorter.

    The trapezoid rule is good to nine digits once its step is below the narrowest component. Pairs cost S².
    """
    n, count = means.shape
    out = np.zeros(n)
    for row in range(n):
        low = np.inf
        high = -np.inf
        step = np.inf
        for i in range(count):
            low = min(low, means[row, i] - 7 * sds[row, i])
            high = max(high, means[row, i] + 7 * sds[row, i])
            step = min(step, 0.7 * sds[row, i])
        if (high - low) / step < 2 * count:
            x = np.empty((1, int((high - low) / step) + 2))
            for point in range(x.shape[1]):
                x[0, point] = low + step * point
            for cdf in component_cdf(means[row : row + 1], sds[row : row + 1], x, phi)[0]:
                out[row] += step * cdf * (1 - cdf)
            continue
        for i in range(count):
            out[row] += sds[row, i] / math.sqrt(math.pi) / count**2
            for j in range(i):
                shift = means[row, i] - means[row, j]
                scale = math.sqrt(2 * (sds[row, i] ** 2 + sds[row, j] ** 2))
                u = shift / scale
                out[row] += (shift * math.erf(u) + scale * math.exp(-u * u) / math.sqrt(math.pi)) / count**2
    return out


@noinline
def _place_nodes(knots: Floats, nodes: Floats, weights: Floats) -> int:
    """Fill in a quadrature rule over distinct rising knots, and count its nodes.

    Two thirds of the cells go to the gaps between knots, equally. The rest go by the logarithm of the distance from
    the middle, for a forecast far wider than the others. A gap that is due several cells is split; small ones merge.
    """
    gaps = len(knots) - 1
    cells = len(nodes) // 2
    middle = knots[gaps // 2]
    scale = knots[(gaps * 5 + 7) // 8] - knots[gaps * 3 // 8]
    least = math.asinh((knots[0] - middle) / scale)
    span = math.asinh((knots[gaps] - middle) / scale) - least
    used = 0
    start = knots[0]
    for i in range(1, gaps + 1):
        share = (2 * i / gaps + (math.asinh((knots[i] - middle) / scale) - least) / span) / 3
        due = min(cells, int(share * cells + 0.5)) - used // 2
        for left in range(due, 0, -1):
            stop = knots[i - 1] if left > 1 and start < knots[i - 1] else knots[i] - (knots[i] - start) * (1 - 1 / left)
            nodes[used] = start + (0.5 - _GAUSS) * (stop - start)
            nodes[used + 1] = stop - (0.5 - _GAUSS) * (stop - start)
            weights[used] = weights[used + 1] = (stop - start) / 2
            used = used + 2
            start = stop
    return used


@compiled()
def deviations(x: Floats, z: Floats, edges: Ints, knots: Floats, cells: int, phi: Floats) -> Floats:
    """Rows (T, K, 2 × cells) whose squared distances are ∫ (Fⱼ − Fₖ)² dx: CDFs times the roots of a rule's weights.

    Curve k of time t has the knots `edges[t, k] : edges[t, k + 1]`; `knots` is x sorted within each time, and is
    overwritten. Above the middle knot a row holds F − 1, so that the wide cells of a far tail cancel no digits.
    """
    n_times = edges.shape[0]
    n_experts = edges.shape[1] - 1
    table = np.empty((n_times, n_experts, 2 * cells))
    nodes = np.empty(2 * cells + 1)
    roots = np.empty(2 * cells)
    shift = np.empty(2 * cells)
    for t in range(n_times):
        first = last = edges[t, 0]
        for i in range(first + 1, edges[t, n_experts]):
            if knots[i] > knots[last]:
                last += 1
                knots[last] = knots[i]
        used = _place_nodes(knots[first : last + 1], nodes, roots) if last > first else 0
        nodes[used] = np.inf
        for i in range(2 * cells):
            roots[i] = math.sqrt(roots[i]) if i < used else 0.0
            shift[i] = i < used and nodes[i] > knots[(first + last) // 2]
        for k in range(n_experts):
            row = table[t, k]
            start = edges[t, k]
            stop = edges[t, k + 1]
            node = np.uint64(0)
            while start < stop and nodes[node] < x[start]:
                row[node] = 0.0
                node += _ONE
            for i in range(start, stop - 1):
                left = x[i]
                right = x[i + 1]
                height = z[i]
                slope = (z[i + 1] - height) / (right - left)
                while nodes[node] < right:
                    row[node] = _normal(height + slope * (nodes[node] - left), phi)[0]
                    node += _ONE
            for i in range(2 * cells):
                row[i] = ((row[i] if i < np.int64(node) else 1.0) - shift[i]) * roots[i]
    return table


@compiled()
def curve_quantiles(x: Floats, z: Floats, edges: Ints, probits: Floats) -> Floats:
    """Each curve's quantiles (T, K, L) at rising probits (T, L). NaN ends a row of probits."""
    out = np.full((edges.shape[0], edges.shape[1] - 1, probits.shape[1]), np.nan)
    for t in range(out.shape[0]):
        for k in range(out.shape[1]):
            i = edges[t, k]
            start = edges[t, k]
            stop = edges[t, k + 1]
            for level in range(probits.shape[1]):
                wanted = probits[t, level]
                if start == stop or math.isnan(wanted):
                    break
                while i < stop - 1 and z[i] < wanted - _CLOSE:
                    i += 1
                out[t, k, level] = x[i]
                if i > start and z[i] > wanted:
                    out[t, k, level] -= (x[i] - x[i - 1]) * (z[i] - wanted) / (z[i] - z[i - 1])
    return out


@inlined
def _mixture_at(
    at: float, x: Floats, z: Floats, members: Ints, weights: Floats, count: int, phi: Floats
) -> tuple[float, float, float, float, float]:
    """A mixture's CDF at a point, its jump and its density there, and the nearest knots to the left and the right.

    It has `count` members. A member's cursor is its first knot above the last point, so that few knots are passed.
    """
    cdf = jump = density = 0.0
    left = -np.inf
    right = np.inf
    for k in range(count):
        start = members[k, _START]
        stop = members[k, _STOP]
        i = members[k, _CURSOR]
        weight = weights[k]
        while i < stop and x[i] <= at:
            i += 1
        while i > start and x[i - 1] > at:
            i -= 1
        members[k, _CURSOR] = i
        if i < stop:
            right = min(right, x[i])
        if i == start:
            continue
        height = 1.0
        if i < stop:
            slope = (z[i] - z[i - 1]) / (x[i] - x[i - 1])
            height, steepness = _normal(z[i - 1] + slope * (at - x[i - 1]), phi)
            density += weight * steepness * slope
        cdf += weight * height
        if x[i - 1] == at:
            while i > start and x[i - 1] == at:
                i -= 1
            jump += weight * (height - (_normal(z[i], phi)[0] if i > start else 0.0))
        if i > start:
            left = max(left, x[i - 1])
    return cdf, jump, density, left, right


@inlined
def _mixture_quantile(
    level: float, low: float, high: float, guess: float,
    x: Floats, z: Floats, members: Ints, weights: Floats, count: int, phi: Floats,
) -> float:  # fmt: skip
    """Newton's method, with halving wherever it leaves the bracket or stalls.

    Every other halving gives way to the nearest knot, so that the search lands on a point mass and does not just close
    in on it.
    """
    at = min(high, max(low, guess))
    span = high - low
    last_step = np.inf
    tried_knot = False
    for _ in range(200):
        if low >= high:
            return high
        cdf, jump, density, left, right = _mixture_at(at, x, z, members, weights, count, phi)
        short = cdf < level - _CLOSE
        if not short and (cdf - jump < level - _CLOSE or at == low):
            return at
        step = (level - cdf) / density
        if abs(level - cdf) < 1e-6 and density * span > 1e-3 and left < at + step < right and not jump:
            return min(high, max(low, at + step))  # its error is about the square of the last
        low, high, knot = (at, high, right) if short else (low, at, left)
        if low < at + step < high and abs(step) < 0.7 * last_step:
            at += step
            last_step = abs(step)
        elif not tried_knot and low <= knot <= high:
            at = knot
            tried_knot = True
        else:
            at = low + (high - low) / 2
            last_step = high - low
            tried_knot = False
            if not low < at < high:
                return high
    return at


@compiled()
def mixture_quantiles(
    x: Floats, z: Floats, edges: Ints, weights: Floats, levels: Floats, own: Floats, phi: Floats
) -> Floats:
    """The quantiles (T, L) of mixtures of curves, whose `own` quantiles (T, K, L) bracket them."""
    out = np.full(levels.shape, np.nan)
    members = np.empty((weights.shape[1], 4), np.int64)
    shares = np.empty(weights.shape[1])
    for t in range(len(levels)):
        count = 0
        for k in range(weights.shape[1]):
            if weights[t, k] > _CLOSE:
                members[count, _START] = members[count, _CURSOR] = edges[t, k]
                members[count, _STOP] = edges[t, k + 1]
                members[count, _EXPERT] = k
                shares[count] = weights[t, k]
                count += 1
        for place in range(levels.shape[1]):
            low = np.inf
            high = -np.inf
            guess = 0.0
            for member in range(count):
                quantile = own[t, members[member, _EXPERT], place]
                low = min(low, quantile)
                high = max(high, quantile)
                guess += shares[member] * quantile
            if math.isnan(guess) or not count:
                break
            if place > 0:
                low = min(high, max(low, out[t, place - 1]))
            if place > 1:
                guess = 2 * out[t, place - 1] - out[t, place - 2]
            out[t, place] = _mixture_quantile(levels[t, place], low, high, guess, x, z, members, shares, count, phi)
    return out


@compiled(fastmath=False, _nrt=False, no_cpython_wrapper=True)
def _tabulate_piece(x: Floats, z: Floats, edges: Ints, start: float, stop: float, phi: Floats, piece: Floats) -> float:
    """Fill in (4, K), for an interval that holds no knot: each curve's probit, its rise, and the CDF at both ends.

    Returns the largest rise.
    """
    steepest = 0.0
    for k in range(len(edges) - 1):
        i = edges[k]
        while i < edges[k + 1] and x[i] <= start:
            i += 1
        height = PROBIT_END if i > edges[k] else -PROBIT_END
        rise = 0.0
        if edges[k] < i < edges[k + 1]:
            slope = (z[i] - z[i - 1]) / (x[i] - x[i - 1])
            height = z[i - 1] + slope * (start - x[i - 1])
            rise = slope * (stop - start)
        piece[0, k] = height
        piece[1, k] = rise
        piece[2, k] = _normal(height, phi)[0]
        piece[3, k] = _normal(height + rise, phi)[0]
        steepest = max(steepest, rise)
    return steepest


@compiled(fastmath=True)
def candidate_quantiles(
    x: Floats, z: Floats, edges: Ints, knots: Floats, weights: Floats, levels: Floats, phi: Floats
) -> Floats:
    """The quantiles (C, L) of many mixtures (C, K) of one time's curves, whose distinct sorted knots are `knots`.

    The CDFs at a knot are computed once for all mixtures, so that finding the two knots around a quantile takes a few
    dot products, starting from those of the mixture before. Newton's method then solves the smooth piece.
    """
    last = len(knots) - 1
    n_experts = weights.shape[1]
    out = np.empty((len(weights), len(levels)))
    pieces = np.empty((len(knots), 4, n_experts))
    steepest = np.full(len(knots), -1.0)
    cursor = np.full(len(levels), last // 2)
    for c in range(len(weights)):
        for place in range(len(levels)):
            level = levels[place] - _CLOSE
            at = cursor[place]
            stride = 1
            low = -1  # the CDF is below the level here, and reaches it at `high`
            high = last
            under = 0.0
            while high - low > 1:
                at = at if low < at < high else (low + high) // 2
                if steepest[at] < 0:
                    steepest[at] = _tabulate_piece(x, z, edges, knots[at], knots[at + 1], phi, pieces[at])
                cdf = 0.0
                for k in range(n_experts):
                    cdf += weights[c, k] * pieces[at, 2, k]
                if cdf < level:
                    low = at
                    under = cdf
                    at = at + stride
                else:
                    high = at
                    at = at - stride
                stride *= 2
            cursor[place] = low
            out[c, place] = knots[high]
            over = 0.0
            for k in range(n_experts if low >= 0 else 0):
                over += weights[c, k] * pieces[low, 3, k]
            if over <= level:  # a point mass reaches it
                continue
            share = (level - under) / (over - under)
            left = 0.0
            right = 1.0
            for _ in range(60):
                cdf = 0.0
                density = 1e-300
                for k in range(n_experts):
                    height, steepness = _normal(pieces[low, 0, k] + share * pieces[low, 1, k], phi)
                    cdf += weights[c, k] * height
                    density += weights[c, k] * steepness * pieces[low, 1, k]
                step = (level - cdf) / density
                left, right = (share, right) if step > 0 else (left, share)
                if not left <= share + step <= right:
                    share = (left + right) / 2
                    continue
                share += step
                if abs(step) * steepest[low] < 2e-4:  # the error is about the square of the last step, in probits
                    break
            out[c, place] = knots[low] + share * (knots[high] - knots[low])
    return out
