"""`recalibrate = true`: corrects any pool's forecasts from its own past errors, as far as corrections have paid off.

A mixture under the log score gets a beta transform. Quantiles and points get a small quantile regression. Both are
scored at every round as if they were used, and are phased in as the t statistic of their gain goes from 0.5 to 2.5.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from backtest.combine.combiners import Members
from backtest.combine.recalibration import beta_log_gain
from backtest.core.arrays import Floats, Ints
from backtest.distributions import Distributions, Kind
from backtest.pools.events import Events
from backtest.pools.problem import Choice
from backtest.pools.streaming import (
    MAX_LEAD,
    Arrays,
    Lesson,
    Rhythm,
    State,
    Total,
    add_by,
    in_pieces,
    run_stage,
    softmax,
    sum_by,
)
from backtest.pools.values import Form, centre_of, uncrossed

if TYPE_CHECKING:
    from backtest.pools.learner import Learner, Setup

# "beta" is a, b and share. "correction" is how far it is phased in, the shift of the centre on the study's scale, and
# the factor by which the outermost interval was stretched.
DETAILS = {"beta": 3, "correction": 3}

_RECORD_HALF_LIFE = 128.0  # all half-lives are in steps
_RECORD = {"record": Total((2,), _RECORD_HALF_LIFE)}  # the summed gains, and the summed squares of the rounds' gains


def _note_gains(totals: Arrays, lesson: Lesson, gains: Floats) -> None:
    gain = lesson.change("gain", gains, _RECORD_HALF_LIFE).sum()
    totals["record"] += gain, gain**2


def _trust(totals: Arrays, rhythm: Rhythm) -> float:
    gain, squares = totals["record"].tolist()
    return min(max((gain / (rhythm.overlap * squares + 1e-12) ** 0.5 - 0.5) / 2, 0.0), 1.0)


_SHARPNESS, _TILT = (axis.ravel() for axis in np.meshgrid(np.linspace(-0.6, 1.2, 13), np.linspace(-0.24, 0.24, 7)))
_LOG_SHAPES = np.column_stack((_SHARPNESS + _TILT, _SHARPNESS - _TILT))  # log a and log b
_LOG_PRIOR = -0.5 * ((_SHARPNESS / 0.35) ** 2 + (_TILT / 0.05) ** 2)
_MAX_SHARE = 0.9
_SHAPES = np.column_stack((np.exp(_LOG_SHAPES), np.full(len(_LOG_SHAPES), _MAX_SHARE)))
_GROUP_RATES = np.array([0.25, 0.25, 1.0])  # all targets, the horizon, the target
_BETA_HALF_LIFE = 64.0


class _Beta:
    """Averages a grid of beta shapes by their discounted log scores."""

    def totals(self, n_targets: int, rows: Arrays) -> Mapping[str, Total]:
        return _RECORD | {"scores": Total((1 + MAX_LEAD + n_targets, len(_SHAPES)), _BETA_HALF_LIFE)}

    def learn(self, totals: Arrays, lesson: Lesson, rhythm: Rhythm) -> None:
        weights = lesson["weights"]
        below, upto = (np.where(weights > 0, weights * lesson[name], 0.0).sum(axis=1) for name in ("pit_below", "pit"))
        gains = beta_log_gain(_SHAPES[None], below[:, None], upto[:, None])
        change = np.column_stack((lesson.change("gains", gains, _BETA_HALF_LIFE), np.ones(len(gains))))
        groups, sums = sum_by(lesson["groups"].ravel(), np.repeat(change, 3, axis=0))
        totals["scores"][groups] += sums[:, :-1] / np.sqrt(sums[:, -1:])  # the outcomes of one round are correlated
        _note_gains(totals, lesson, beta_log_gain(lesson["proposed"], below, upto))

    def forecast(self, totals: Arrays, rows: Arrays, index: Ints, rhythm: Rhythm) -> None:
        scores = _GROUP_RATES @ totals["scores"][rows["groups"][index]] / rhythm.overlap
        rows["proposed"][index, :2] = np.exp(softmax(scores + _LOG_PRIOR) @ _LOG_SHAPES)
        rows["proposed"][index, 2], rows["trust"][index] = _MAX_SHARE, _trust(totals, rhythm)


_KNOTS = np.arange(-2.0, 3.0)  # probits of the levels that have coefficients; other levels are interpolated
_N_FEATURES = 5
_HALF_LIFE = 16.0
_RIDGE = 5.0  # about twelve rounds of evidence that nothing needs correcting
_OWN = 0.3  # the share of a regression that comes from the target's own errors
_SMOOTHING = 0.3  # of the absolute error, in units of the typical one
_CLIP = 4.0


@dataclass(frozen=True)
class _Regression:
    """Online quantile regression of the pool's errors, by one reweighted least-squares step for each outcome.

    The features are a constant, the quantile's distance from the centre, the target's latest error, its series' latest
    error, and the distance to the latest outcome. All are in units of the target's typical error.
    """

    form: Form

    def totals(self, n_targets: int, rows: Arrays) -> Mapping[str, Total]:
        moments = (len(_KNOTS), _N_FEATURES, _N_FEATURES + 1)
        return _RECORD | {
            "shared": Total(moments, _HALF_LIFE),
            "own": Total((n_targets, *moments), _HALF_LIFE),
            "errors": Total((n_targets, 2), _HALF_LIFE),  # the sum of absolute errors, and their number
            "target": Total((n_targets, 4)),  # the latest outcome's presence, time, error and value
            "series": Total((n_targets, 4)),
        }

    def learn(self, totals: Arrays, lesson: Lesson, rhythm: Rhythm) -> None:
        outcome, levels, base, target = lesson["outcome"], lesson["levels"], lesson["base"], lesson["target"]
        error = outcome - lesson["centre"]
        # Corrections are multiples of the typical error, so one wild outcome must not inflate it.
        most = np.where(lesson["scale"] > 0, 2 * _CLIP * lesson["scale"], np.inf)
        sizes = np.column_stack((np.minimum(np.abs(error), most), np.ones(len(error))))
        add_by(totals["errors"], target, lesson.change("size", sizes, _HALF_LIFE))
        news = np.column_stack((sizes[:, 1], lesson["time"], error, outcome))
        for name in ("target", "series"):
            group, latest = lesson[name], totals[name]
            newest = lesson.latest(group)
            newest = newest[(latest[group[newest], 0] == 0) | (news[newest, 1] >= latest[group[newest], 1])]
            latest[group[newest]] = news[newest]

        scale, fit, features = lesson["scale"], lesson["fit"], lesson["features"]
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        wanted = (outcome[:, None] - base) * inverse[:, None]
        if self.form.name == "mean":
            curvature, pull = np.full(fit.shape, 0.5), 0.5 * wanted.clip(-2 * _CLIP, 2 * _CLIP)
        else:
            curvature = 0.5 / (np.abs(wanted - fit) + _SMOOTHING)
            pull = curvature * fit + levels - (wanted < fit)
        right = np.concatenate((features * curvature[..., None], pull[..., None]), axis=2)
        knots = lesson["knots"] / np.maximum(lesson["knots"].sum(axis=1, keepdims=True), 1)
        moments = np.einsum("mlj,mla->mjal", knots, features) @ right[:, None]
        change = lesson.change("moments", moments, _HALF_LIFE)
        totals["shared"] += change.sum(axis=0)
        add_by(totals["own"], target, change)
        losses = self.form.loss(np.stack((-wanted, fit - wanted), axis=1), np.zeros(len(fit)), levels)
        _note_gains(totals, lesson, losses[:, 0] - losses[:, 1])

    def forecast(self, totals: Arrays, rows: Arrays, index: Ints, rhythm: Rhythm) -> None:
        target, centre, given = rows["target"][index], rows["centre"][index], rows["levels"][index] > 0
        offsets = (rows["base"][index] - centre[:, None]) * given
        spread = 0.7 * np.abs(offsets).sum(axis=1) / np.maximum(given.sum(axis=1), 1)
        errors, latest = totals["errors"][target], totals["target"][target]
        past = np.maximum(errors[:, 0], 0) / np.maximum(errors[:, 1], 1e-300)
        scale = np.where(past > 0, np.where(spread > 0, (past + spread) / 2, past), spread)
        features = np.empty((*offsets.shape, _N_FEATURES))
        features[..., 0], features[..., 1], features[..., 2] = scale[:, None], offsets, latest[:, 2:3]
        features[..., 3] = totals["series"][rows["series"][index], 2:3]
        features[..., 4] = (latest[:, 0] * (latest[:, 3] - centre))[:, None]
        features = (features / np.where(scale > 0, scale, np.inf)[:, None, None]).clip(-_CLIP, _CLIP)
        moments = (1 - _OWN) / rhythm.width * totals["shared"] + _OWN * totals["own"][target]
        ridge = _RIDGE * rhythm.overlap * np.eye(_N_FEATURES)
        coefficients = np.linalg.solve(moments[..., :-1] + ridge, moments[..., -1:])[..., 0]
        rows["fit"][index] = ((rows["knots"][index] @ coefficients) * features).sum(axis=2)
        rows["features"][index], rows["scale"][index], rows["trust"][index] = features, scale, _trust(totals, rhythm)


@dataclass(frozen=True)
class Recalibrated:
    """A learner that corrects the forecasts of another. It leaves the weights as they are."""

    inner: "Learner"
    setup: "Setup"

    def start(self) -> State:
        """The state before any event."""
        return self.inner.start()

    def step(self, state: State, events: Events) -> tuple[State, Choice]:
        """The inner learner's forecasts, corrected."""
        after, choice = self.inner.step({k: v for k, v in state.items() if not k.startswith("recalibration.")}, events)
        form = Form.of(self.setup.objective)
        if form.name == "categories":
            return after, choice
        if self.setup.objective.is_log_pool:
            own, choice = _transformed(state, events, choice)
            return {**after, **own}, choice

        def piece(before: State, part: Events) -> tuple[State, Choice]:
            first = part.first_forecast - events.first_forecast
            return _corrected(form, before, part, choice[first : first + len(part.forecasts)])

        own_state, corrected = in_pieces(piece, state, events)
        return {**after, **own_state}, corrected


def _transformed(state: State, events: Events, choice: Choice) -> tuple[Arrays, Choice]:
    n, outcomes, weights = len(events.forecasts), events.outcomes, np.nan_to_num(choice.weights)
    pit = np.full(outcomes.log_scores.shape, np.nan) if outcomes.pit is None else outcomes.pit
    below = pit if outcomes.pit_below is None else np.where(np.isnan(outcomes.pit_below), pit, outcomes.pit_below)
    usable = np.asarray(weights.any(axis=1))
    columns: Arrays = {"weights": weights, "usable": usable}
    columns |= {
        "gains": np.zeros((n, len(_SHAPES))),
        "proposed": np.zeros((n, 3)),
        "gain": np.zeros(n),
        "trust": np.zeros(n),
    }
    own, rows = run_stage(_Beta(), "recalibration", state, events, columns, {"pit": pit, "pit_below": below})
    beta = np.where(rows["trust"][:, None] > 0, rows["proposed"], (1.0, 1.0, 0.0))
    beta[:, 2] *= rows["trust"]
    return own, replace(choice, details={**choice.details, "beta": beta})


def _corrected(form: Form, state: State, events: Events, choice: Choice) -> tuple[State, Choice]:
    from scipy.special import ndtri

    form = replace(form, name="quantiles") if form.name == "density" else form
    members, weights = form.members(events), np.nan_to_num(choice.weights)
    issued = choice.forecast
    if issued is None:
        issued = form.objective.issue(members.distributions, weights, events.forecasts.means)
    columns = _pooled_columns(form, members, weights, issued)
    base, levels = columns["base"], columns["levels"]
    n, given = len(base), levels > 0
    probits = ndtri(np.where(given, levels, 0.5)).clip(_KNOTS[0], _KNOTS[-1])
    columns |= {
        "centre": centre_of(base, levels),
        "knots": np.maximum(1 - np.abs(probits[..., None] - _KNOTS), 0) * given[..., None],
        "features": np.zeros((*base.shape, _N_FEATURES)),
        "moments": np.zeros((n, len(_KNOTS), _N_FEATURES, _N_FEATURES + 1)),
        "fit": np.zeros(base.shape), "size": np.zeros((n, 2)),
        "scale": np.zeros(n), "gain": np.zeros(n), "trust": np.zeros(n),
    }  # fmt: skip
    own, rows = run_stage(_Regression(form), "recalibration", state, events, columns, form.outcomes(events))
    base, levels = rows["base"], rows["levels"]
    values = uncrossed(base + (rows["trust"] * rows["scale"])[:, None] * rows["fit"], levels)
    top = np.arange(n), np.maximum((levels > 0).sum(axis=1) - 1, 0)
    before, after = base[top] - base[:, 0], values[top] - values[:, 0]
    stretch = np.divide(after, before, out=np.ones(n), where=before > 0)
    correction = np.column_stack((rows["trust"], centre_of(values, levels) - rows["centre"], stretch))
    forecast = form.issue(values, rows)
    if issued is not None and not rows["usable"].all():  # categories, say, stay as they were
        forecast = Distributions.concatenate([issued, forecast])[np.arange(n) + n * rows["usable"]]
    return own, replace(choice, forecast=forecast, details={**choice.details, "correction": correction})


def _pooled_columns(form: Form, members: Members, weights: Floats, issued: Distributions | None) -> Arrays:
    """The pool's own quantiles or point, as `base`, whether or not the pool is a mixture."""
    levels = members.levels if form.name == "quantiles" else np.full((len(weights), 1), 0.5)
    base = np.full(levels.shape, np.nan)
    if issued is not None:
        own = Members(issued.where(issued.kind != Kind.CATEGORIES)[:, None], form.objective.parameters(levels))
        values = own.quantiles if form.name == "quantiles" else own.centres
        base = np.where(own.distributions.given, values[:, 0], np.nan)
    if (mixed := np.isnan(base[:, 0]) & weights.any(axis=1) & ~members.is_categorical).any():
        base[mixed] = form.mixture(members, weights, levels)[mixed]
    usable = np.isfinite(base[:, 0])
    return {
        "base": np.where(usable[:, None] & (levels > 0), base, 0.0), "levels": np.nan_to_num(levels),
        "usable": usable, "lower": members.bounds[0], "upper": members.bounds[1],
    }  # fmt: skip
