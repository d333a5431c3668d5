"""`mlpol` and `boa`: online aggregation with learning rates that tune themselves, as in R's opera.

MLpol is from Gaillard, Stoltz and van Erven (2014), and Bernstein online aggregation from Wintenberger (2017). Both
use the gradient of the loss, so they compete with the best fixed combination and not just the best expert. Each
quantile level has weights of its own. A delayed outcome is judged against the forecast as it was issued, and an absent
expert has no regret.
"""

from functools import partial

import numpy as np

from backtest.combine import linear, mean
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import members_of
from backtest.pools.method import Method, Settings
from backtest.pools.panel import Setup
from backtest.pools.problem import Choice
from backtest.pools.rules import Rule
from backtest.pools.sums import Sums, ratio
from backtest.pools.values import Values

_FLOOR = 0.02  # the share that is spread equally under the log score, whose gradient has no bound at a weight of 0


def _mlpol(regret: Floats, squares: Floats, largest: Floats, penalty: Floats) -> Floats:
    """In proportion to the positive part of the regret, over its summed squares plus the largest square."""
    return ratio(np.maximum(regret, 0), squares + np.square(largest.max(axis=-1, keepdims=True)))


def _boa_rates(squares: Floats) -> Floats:
    return ratio(np.ones(1), np.sqrt(2.2 * np.maximum(squares, 0)))


def _boa(regret: Floats, squares: Floats, largest: Floats, penalty: Floats) -> Floats:
    """In proportion to η exp(η × penalised regret). An expert who has had no regret yet keeps an equal share."""
    rates = _boa_rates(squares)
    known = rates > 0
    logs = np.where(known, np.log(np.where(known, rates, 1.0)) + rates * (regret - penalty), -1e300)
    weights = np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), -600)) * known
    return np.where(known, ratio(weights, weights.sum(axis=-1, keepdims=True)) * known.sum(axis=-1, keepdims=True), 1.0)


def _regrets(values: Values, row: Ints, observed: Floats, weights: Floats) -> Floats:
    """(m, S, K) how much better than the pool each expert was, to first order."""
    present = values.present[row, None]
    if values.form == "density":
        density = observed[:, None]
        return np.asarray((density / (weights * density).sum(axis=2, keepdims=True) - 1) * present)
    members = values.table[row].swapaxes(1, 2)
    pooled = (weights * members).sum(axis=2)
    apart = pooled[..., None] - members
    apart[np.abs(apart) <= 1e-13 * np.abs(pooled[..., None])] = 0.0  # rates would blow rounding errors up
    levels = values.levels[row]
    slope = (
        ((pooled > observed) - levels) * (levels > 0) if values.form in ("quantiles", "median") else pooled - observed
    )
    regret = slope[..., None] * apart * present
    return np.asarray(regret if values.form == "quantiles" else regret.sum(axis=1, keepdims=True))


def _aggregate(rule: str, values: Values, sums: Sums, setup: Setup) -> Choice:
    """Each distinct level of quantiles has totals (K,) of its own. Any other forecast has a single set."""
    updates = sums.updates
    present = values.present
    levels = values.levels.round(9) if values.form == "quantiles" else np.full((len(present), 1), 0.5)
    distinct, place = np.unique(levels, return_inverse=True)
    place = place.reshape(levels.shape)
    observed = values.densities(updates.release) if values.form == "density" else values.observed(updates.outcome)
    is_first_release = (updates.sign > 0) & (values.panel.releases.replaces[updates.release] < 0)
    totals = regret, squares, largest, penalty = np.zeros((4, len(distinct), present.shape[1]))
    weights = np.zeros((*levels.shape, present.shape[1]))
    sizes = np.zeros((len(values.panel.batch.targets), 2))  # of each target's regrets: their sum and their number
    unit = np.ones(len(present))  # that each forecast's regret was first added in

    def learn(new: slice) -> None:
        row = updates.row[new]
        sign = updates.sign[new]
        found = _regrets(values, row, observed[new], weights[row])
        if values.panel.shared and values.is_numeric:  # targets may differ in their units
            np.add.at(sizes, sums.target[row], np.column_stack((sign * np.abs(found).max(axis=(1, 2)), sign)))
            first = row[is_first_release[new]]
            unit[first] = ratio(*sizes[sums.target[first]].T)
            found = ratio(found, unit[row, None, None])
        own = place[row]
        squared = sign[:, None, None] * np.square(found)
        np.add.at(regret, own, sign[:, None, None] * found)
        np.add.at(squares, own, squared)
        np.maximum.at(largest, own, np.abs(found))
        if rule == "boa":
            np.add.at(penalty, own, _boa_rates(squares)[own] * squared)

    learnt = 0
    for rows in members_of(sums.slot):
        arrived = int(np.searchsorted(updates.slot, sums.slot[rows[0]], side="right"))
        if arrived > learnt:
            learn(slice(learnt, arrived))
            learnt = arrived
        allowed = present[rows, None]
        shares = (_mlpol if rule == "mlpol" else _boa)(*totals)[place[rows]] * allowed
        shares = np.where(shares.any(axis=2, keepdims=True), shares, allowed)
        shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
        if values.form == "density":
            shares += _FLOOR * (allowed / np.maximum(allowed.sum(axis=2, keepdims=True), 1) - shares)
        weights[rows] = shares

    counted = (levels > 0) | (np.arange(levels.shape[1]) == 0)
    overall = (weights * counted[..., None]).sum(axis=1) / counted.sum(axis=1, keepdims=True)
    overall[~present.any(axis=1)] = np.nan
    if not values.is_numeric or values.panel.objective.combiner not in (linear, mean):
        return Choice.of_weights(overall)
    return Choice.of_weights(overall, forecast=values.issue((weights * values.table.swapaxes(1, 2)).sum(axis=2)))


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 2e-3 + n_times * (1e-4 + 1e-6 * n_experts)


_WORDS = {
    "mlpol": "Each expert's weight grows with the pool's regret for not having followed that expert, at its own rate.",
    "boa": "Each expert's weight is exponential in the pool's regret for not having followed that expert, minus a "
    "penalty for how much that regret varies.",
}
METHODS = tuple(
    Method(rule, on_panel=partial(_aggregate, rule), cost=_cost, explain=Rule(words)) for rule, words in _WORDS.items()
)
