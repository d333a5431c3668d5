"""`local_blend`: one pool with no settings, for any kind of forecast. docs/blend.md describes it on one page.

Weights start equal. Four kinds of evidence each propose a change: recent skill, what each expert adds to the pool over
all series, the same in the forecast's own series, and the same where each pooling variable was near its present value.
Each change is used as far as it has paid off. Every figure is a discounted sum of terms from the pass before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from backtest.combine import linear
from backtest.core.arrays import Bools, Floats
from backtest.core.compiling import plain
from backtest.pools import stacking
from backtest.pools.kernels import blend as kernels
from backtest.pools.panel import Setup
from backtest.pools.problem import Choice
from backtest.pools.recalibration import error_sizes, lower_limit
from backtest.pools.sums import Sums, ratio
from backtest.pools.values import Values

# Half-lives, in steps.
_UNIT_HALF_LIFE = 16.0
_SKILL_HALF_LIFE = 4.0
_CREDIT_HALF_LIFE = 128.0
_OWN_HALF_LIFE = 12.0
_VARIABLE_HALF_LIFE = 128.0
_WINDOW_HALF_LIVES = (4.0, 64.0)

# Distances from the members' median, in units. A member is pulled towards it, the more the further away it lies.
_NEAR = 1.0  # no member is moved within this
_MOST = 3.0  # none counts as lying further away; its tails may reach further
_WILD = {"quantiles": 8.0, "median": 12.0, "mean": 12.0}  # one beyond this is left out

# Each prior is worth this many independent outcomes.
_SKILL_PRIOR = 16.0
_CREDIT_PRIOR = 8.0
_OWN_PRIOR = 0.5
_VARIABLE_PRIOR = 2.0
_STACKING_PRIOR = 0.15

_SKILL_RATE = 6.0
_WIS_RATE = 2.0  # a variable's summed gain counts as a log likelihood ratio, but the WIS varies less than those do
_NO_VARIABLE = 30.0  # under a loss, the odds on one of d variables start at 1 to this plus d
_DENSITY_FLOOR = 0.015  # the share of a mixture that is always spread equally


@dataclass(frozen=True)
class _Change:
    """A proposal, with the multiple of it that is used before there is any evidence, and the range of multiples."""

    name: str
    values: Floats  # (R, K) to add to the weights, or (R, L) to add to the forecast, in units
    prior: float
    lowest: float = 0.0
    highest: float = 2.0


class _Averages:
    """Members whose values are averaged. Forecasts are measured in units, from the mean of the members."""

    floor = 0.0

    def __init__(self, values: Values, sums: Sums) -> None:
        self.values = values
        self.row = sums.updates.row
        observed = values.observed(sums.updates.outcome)
        if values.is_numeric:
            median, spread = values.median_and_spread
            sizes = error_sizes(values, observed - median[self.row], self.row)
            unit = sums.typical(sizes, spread, 0.6, _UNIT_HALF_LIFE)
            self.unit = np.where(unit > 1e-12 * np.abs(values.centre(median)), unit, 0.0)[:, None]
            reach = _MOST * (1 + np.abs(values.probits))
            self.apart, kept, self.mean_from_median = kernels.pulled_in(
                plain(values.table),
                values.present,
                median,
                values.middle,
                self.unit[:, 0],
                reach,
                _NEAR,
                _WILD[values.form],
            )
            self.present: Bools = kept
            self.equal = _equal(self.present)
            self.mean = median + self.unit * self.mean_from_median
        else:
            self.unit = np.full((len(values.table), 1), 0.5)
            self.present = values.present
            self.equal = _equal(self.present)
            self.mean = np.einsum("nk,nkl->nl", self.equal, values.table)
            self.apart = (values.table - self.mean[:, None]) * self.present[..., None] / 0.5
        self.miss = ratio(observed - self.mean[self.row], self.unit[self.row])

    @cached_property
    def deviations(self) -> Floats:
        """(m, K, L) how each member differs from the mean, at each update."""
        return np.asarray(self.apart.take(self.row, axis=0))

    def shapes(self) -> list[_Change]:
        """Changes that are no change of weights: towards the median, and towards the width of a mixture."""
        values = self.values
        if not values.is_numeric:
            return []
        if values.form != "quantiles":
            return [_Change("towards the median", -self.mean_from_median, 0.25, -0.75, 1.0)]
        centres = np.einsum("nkl,nl->nk", self.apart, values.middle)
        between = np.sqrt((self.equal * centres**2).sum(axis=1, keepdims=True)) * values.probits
        within = np.abs(ratio(self.mean - values.centre(self.mean)[:, None], self.unit))
        wider = np.sign(values.probits) * (np.hypot(within, between) - within)
        return [_Change("disagreement", wider, 0.25, -0.75, 1.25)]

    def loss(self, fit: Floats) -> Floats:
        """The losses (m, ...) of forecasts (m, ..., L)."""
        return self.values.loss((self.miss if fit.ndim == 2 else self.miss[:, None]) - fit, self.row)

    def newton(self, features: Floats, fit: Floats) -> tuple[Floats, Floats, Floats]:
        """Features (m, F, L) as a regression takes them, with the loss's curvature and pull at the forecasts."""
        return features, *self.values.newton(self.miss - fit, self.row)


class _Densities:
    """Members whose densities are mixed. A forecast is its density at the outcome over the equal pool's, minus 1."""

    floor = _DENSITY_FLOOR

    def __init__(self, values: Values, sums: Sums) -> None:
        self.row = sums.updates.row
        self.present = values.present
        self.equal = _equal(self.present)
        self.density = values.densities(sums.updates.release)
        self.deviations = ((self.density - 1) * self.present[self.row])[..., None]

    def shapes(self) -> list[_Change]:
        """A mixture is its weights."""
        return []

    def loss(self, fit: Floats) -> Floats:
        """The losses (m, ...) of forecasts (m, ..., 1)."""
        return np.asarray(-np.log(np.maximum(1 + fit[..., 0], 1e-300)))

    def newton(self, features: Floats, fit: Floats) -> tuple[Floats, Floats, Floats]:
        """Features (m, F, 1) as a regression takes them, with the loss's curvature and pull at the forecasts."""
        ones = np.ones(fit.shape)
        return ratio(features, 1 + fit[:, None]).clip(-30, 30), ones, ones


_Members = _Averages | _Densities


def local_blend(values: Values, sums: Sums, setup: Setup) -> Choice:
    """The weights and, for quantiles and points, the forecasts before recalibration."""
    members: _Members = _Densities(values, sums) if values.form == "density" else _Averages(values, sums)
    shapes = members.shapes()
    skill, record = _skill(members, sums)
    start = sum((shape.prior * shape.values[members.row] for shape in shapes), _fit(members, skill.values / 2))
    z = np.nan_to_num(sums.standardised(setup.z, sums.series)).clip(-3, 3)
    if isinstance(members, _Densities):
        changes, nearby = _by_windows(members, sums, skill, start, z)
    else:
        changes, nearby = _by_sums(members, sums, skill, start, z)
    odds = np.ones(z.shape[1]) if setup.space is None or setup.space.weights is None else np.array(setup.space.weights)
    odds = ratio(odds, odds.sum(keepdims=True) + (0.0 if values.form == "density" else _NO_VARIABLE))
    used, evidence = _stacked(members, sums, changes, shapes, nearby)
    with np.errstate(divide="ignore"):
        chance = expit((_WIS_RATE if values.form == "quantiles" else 1.0) * evidence + np.log(odds))[sums.slot]

    parts = {change.name: used[:, [index]] * change.values for index, change in enumerate(changes)}
    names = setup.space.variables if setup.space else ()
    parts |= {f"variable {name}": chance[:, [index]] * nearby[index] for index, name in enumerate(names)}
    weights = _valid(members, sum(parts.values(), members.equal))
    details = {}
    if setup.explains:
        details = {f"weight:{name}": part for name, part in ({"equal": members.equal} | parts).items()}
        details |= {f"record:{name}": by_slot[sums.slot] for name, by_slot in record.items()}
        details |= {f"chance:{name}": chance[:, [index]] for index, name in enumerate(names)}
    choice = Choice.of_weights(np.where(members.present.any(axis=1, keepdims=True), weights, np.nan), details=details)
    if not values.is_numeric or values.panel.objective.combiner != linear:
        return choice
    assert isinstance(members, _Averages)
    averaged = members.mean + members.unit * kernels.weighted(weights, np.arange(len(weights)), members.apart)
    moves = {
        shape.name: members.unit * used[:, [len(changes) + index]] * shape.values for index, shape in enumerate(shapes)
    }
    if setup.explains:
        pulled = {"far members pulled in": averaged - np.einsum("nk,nkl->nl", weights, values.table)}
        details |= {f"move:{name}": move for name, move in (pulled | moves).items()}
    return replace(choice, forecast=values.issue(sum(moves.values(), averaged), lower_limit(values, sums)))


def _equal(present: Bools) -> Floats:
    return kernels.valid(np.ones(present.shape), present.astype(np.float64), 0.0)


def _centred(members: _Members, change: Floats) -> Floats:
    return kernels.centred(plain(change), members.equal)


def _valid(members: _Members, weights: Floats) -> Floats:
    return kernels.valid(weights, members.equal, members.floor)


def _fit(members: _Members, weights: Floats) -> Floats:
    """(m, L) where weights (R, K), or a change of them, put the forecast of each update."""
    return kernels.weighted(weights, members.row, members.deviations)


def _skill(members: _Members, sums: Sums) -> tuple[_Change, dict[str, Floats]]:
    """Towards the experts whose own recent losses over all series were lowest. Also gives their record by slot."""
    n_experts = members.present.shape[1]

    def terms() -> list[Floats]:
        present = members.present[members.row]
        losses = members.loss(members.deviations)
        losses = np.minimum(losses, 3.0) if isinstance(members, _Densities) else losses
        lead = (np.einsum("nk,nk->n", losses, members.equal[members.row])[:, None] - losses) * present
        return [
            sums.by_slot(each, life)
            for life in (_SKILL_HALF_LIFE, np.inf)
            for each in (lead, present.astype(np.float64))
        ]

    lead, count, all_leads, all_counts = sums.shared([n_experts] * 4, terms)
    prior = _SKILL_PRIOR * sums.dependence[:, None]
    recent = sums.discounted(lead, _SKILL_HALF_LIFE) / (sums.discounted(count, _SKILL_HALF_LIFE) + prior)
    change = (
        kernels.valid(np.exp((_SKILL_RATE * recent).clip(-300, 300))[sums.slot], members.equal, 0.0) - members.equal
    )
    counts = all_counts.cumsum(axis=0)
    record = {"forecasts": counts, "lead": ratio(all_leads.cumsum(axis=0), counts), "recent lead": recent}
    return _Change("recent skill", change, 0.4, highest=1.0), record


def _credit_terms(members: _Members, start: Floats) -> Floats:
    """(m, 2, K) how fast each update's loss falls as the forecast moves towards each expert, and how that bends."""
    features, curvature, pull = members.newton(members.deviations, start)
    slope = np.einsum("nkl,nl->nk", features, pull)
    bend = np.einsum("nkl,nl->nk", np.square(features), curvature)
    if isinstance(members, _Densities):  # the next outcome may be far less kind than the past ones
        bend += 0.2 * members.present[members.row]
    return np.stack((slope, bend), axis=1)


def _newton_step(sums: Sums, terms: Floats, half_life: float, prior: float) -> Floats:
    slope, bend = np.hsplit(sums.discounted(terms, half_life), 2)
    return np.asarray(slope / (bend + prior * sums.dependence[:, None]))


def _by_sums(
    members: _Averages, sums: Sums, skill: _Change, start: Floats, z: Floats
) -> tuple[list[_Change], list[Floats]]:
    """The changes for averages, and one for each pooling variable: a Newton step for each expert on its own."""
    row = members.row
    terms = _credit_terms(members, start)
    n_experts = terms.shape[2]
    # Each variable moves a weight in proportion to its value, and to its distance from its mean.
    bases = [
        basis for each in z.T for basis in (each.clip(-2, 2), 1.6 * (np.abs(each).clip(max=2) - 0.8) * (each != 0))
    ]

    def shared() -> list[Floats]:
        found = [sums.by_slot(terms, _CREDIT_HALF_LIFE)]
        for basis in (each[row, None] for each in bases):
            weighed = np.hstack((terms[:, 0] * basis, terms[:, 1] * basis, terms[:, 1] * basis**2))
            found.append(sums.by_slot(weighed, _VARIABLE_HALF_LIFE))
        return found

    overall, *by_basis = sums.shared([2 * n_experts] + [3 * n_experts] * len(bases), shared)
    step = _newton_step(sums, overall, _CREDIT_HALF_LIFE, _CREDIT_PRIOR)
    terms[:, 0] -= terms[:, 1] * step[sums.slot[row]]  # what is left after the step that all series took
    slope, bend = np.hsplit(sums.own(terms, sums.series, _OWN_HALF_LIFE), 2)
    own = slope / (bend + _OWN_PRIOR * sums.own_dependence[sums.slot, None])
    local = []
    for basis, totals in zip(bases, by_basis, strict=True):
        slope, shift, bend = np.hsplit(sums.discounted(totals, _VARIABLE_HALF_LIFE), 3)
        coefficient = (slope - shift * step) / (bend + _VARIABLE_PRIOR * sums.dependence[:, None])
        local.append(coefficient[sums.slot] * basis[:, None])
    nearby = [_centred(members, 0.8 * (one + other)) for one, other in zip(local[::2], local[1::2], strict=True)]
    credit = _Change("all series", _centred(members, step[sums.slot]), 1.2)
    return [skill, credit, _Change("own series", _centred(members, own), 0.2)], nearby


def _by_windows(
    members: _Densities, sums: Sums, skill: _Change, start: Floats, z: Floats
) -> tuple[list[_Change], list[Floats]]:
    """The changes for mixtures. The log score bends too sharply for one step, so a target's own weights are fitted."""
    width = 2 * members.present.shape[1]
    (overall,) = sums.shared([width], lambda: [sums.by_slot(_credit_terms(members, start), _CREDIT_HALF_LIFE)])
    step = _newton_step(sums, overall, _CREDIT_HALF_LIFE, _CREDIT_PRIOR)
    credit = _Change("all series", _centred(members, step[sums.slot]), 0.8)
    shared = _valid(members, members.equal + skill.prior * skill.values + credit.prior * credit.values)
    centre = 0.9 * shared + 0.1 * members.equal
    by_target = np.argsort(sums.target[members.row], kind="stable")
    updates = sums.updates[by_target]
    sweep = np.lexsort((sums.slot, sums.target)), sums.slot, sums.clock, updates.row, updates.slot
    density = members.density[by_target]
    target = plain(sums.target, np.int64)

    def fitted(values: Floats, half_life: float, prior: float) -> Floats:
        position = np.ascontiguousarray(values)
        return kernels.window_fits(*sweep, target, updates.sign, density, centre, position, 0.5, half_life, prior)

    anywhere = np.zeros(len(z))
    own = [
        _Change(name, fitted(anywhere, half_life, 0.2) - shared, 0.25, highest=1.0)
        for name, half_life in zip(("own series, lately", "own series"), _WINDOW_HALF_LIVES, strict=True)
    ]
    overall = fitted(anywhere, np.inf, 0.3) if z.shape[1] else centre
    return [skill, credit, *own], [fitted(each, np.inf, 0.3) - overall for each in z.T]


def _stacked(
    members: _Members, sums: Sums, changes: list[_Change], shapes: list[_Change], nearby: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """The multiple (R, F) of each change and shape that has paid off, and the gains (slots, d) of the variables."""
    prior = np.array([each.prior for each in (*changes, *shapes)])

    def terms() -> list[Floats]:
        weights = sum((change.prior * change.values for change in changes), members.equal)
        shaped = sum(shape.prior * shape.values[members.row] for shape in shapes)
        fit = _fit(members, _valid(members, weights)) + shaped
        features = [*(_fit(members, change.values) for change in changes), *(s.values[members.row] for s in shapes)]
        equations = stacking.normal_equations(sums, *members.newton(np.stack(features, axis=1), fit))
        gains = np.empty((len(fit), len(nearby)))
        for index, change in enumerate(nearby):
            moved = _fit(members, _valid(members, weights + change)) + shaped
            gains[:, index] = members.loss(fit) - members.loss(moved)
        return [equations, sums.by_slot(gains, 2 * _VARIABLE_HALF_LIFE)]

    equations, gains = sums.shared([len(prior) * (len(prior) + 1), len(nearby)], terms)
    bounds = np.array([(each.lowest, each.highest) for each in (*changes, *shapes)]).T
    ridge = _STACKING_PRIOR * (2 if isinstance(members, _Densities) else 1)
    used = stacking.solved(sums, equations, ridge, prior, (bounds[0], bounds[1]))
    evidence = sums.discounted(gains, 2 * _VARIABLE_HALF_LIFE) / sums.dependence[:, None]
    return used[sums.slot], evidence
