"""`local_blend`: one pool with no settings, for any kind of forecast. docs/blend.md describes it on one page.

Each outcome credits the experts who would have improved the pool. Credits are summed over several neighbourhoods of
a forecast, each candidate turns some of those sums into weights, and the candidates are averaged by their own record.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from backtest.combine import linear
from backtest.core.arrays import Bools, Floats, Ints
from backtest.pools.events import Events
from backtest.pools.learner import Setup
from backtest.pools.method import Method, PoolOptions, Settings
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
from backtest.pools.values import Form

# How much each kind of candidate draws on all targets, the horizon and the target: anywhere, and nearby in the space.
_NEIGHBOURHOODS = {
    "all targets": ((1.0, 0.0), (0.0, 0.0), (0.0, 0.0)),
    "nearby in the space": ((0.5, 1.0), (0.0, 0.0), (0.0, 0.0)),
    "same horizon": ((0.5, 0.0), (0.5, 0.0), (0.0, 0.0)),
    "same target": ((0.25, 0.0), (0.0, 0.0), (1.0, 0.0)),
    "every neighbourhood": ((1 / 3, 1 / 3), (1 / 3, 1 / 3), (1 / 3, 1 / 3)),
}
_RATES = (1.0, 2.0, 4.0)
_HALF_LIVES = np.array([16.0, 128.0])  # like all ages, in steps
_MOVE = 0.2  # the share of the weight whose move to an expert gives its credit
_SHRINKAGE = 4.0  # t statistics whose mean square is this large count half
_BIN_CENTRES, _BIN_WIDTH = np.array([-1.2, 0.0, 1.2]), 0.7  # in standard deviations of a pooling variable
_RECORD_HALF_LIFE = 256.0
_TYPICAL_HALF_LIFE = 64.0  # of a target's typical loss
_LOSS_RATE = 2.0  # of the candidates' record under a loss; under the log score it is 1, as in Bayes' rule
_FLOOR = 0.005  # the share of the weight that is always spread equally
_SLIP = 10.0  # a forecast this many times larger or smaller than the others is left out

# Under the log score, further candidates are fitted to the target's own recent forecasts.
_WINDOW = 256
_BANDWIDTHS = np.array([0.5, 1.0, 2.0, np.inf])
_FIT_HALF_LIVES = np.array([16.0, np.inf])
_PRIORS = np.array([0.1, 1.0])  # in forecasts
_EM_STEPS, _EM_POWER = 10, 1.5

CANDIDATES = ("equal weights", *_NEIGHBOURHOODS, "fitted to the target nearby", "fitted to the whole target")

# Row c says how much candidate c takes of each statistic of `_scores`. The first candidate is equal weights.
_LOADINGS = np.array(
    [np.zeros(6 * len(_HALF_LIVES))]
    + [
        rate * np.kron(np.ravel(parts), one)
        for parts in _NEIGHBOURHOODS.values()
        for rate in _RATES
        for one in np.eye(2)
    ]
)
# Each candidate's index in CANDIDATES, under which it is reported.
_KINDS = np.r_[0, 1 + np.arange(len(_NEIGHBOURHOODS)).repeat(len(_RATES) * len(_HALF_LIVES))]
_FITTED_KINDS = (len(CANDIDATES) - 2 + np.isinf(_BANDWIDTHS)).repeat(len(_FIT_HALF_LIVES) * (len(_PRIORS) + 1))
_EQUAL_PRIOR, _FITTED_PRIOR = np.log(10.0), 1.5  # log prior weights; the other candidates have 0


def _gains(form: Form, totals: Arrays, lesson: Lesson, values: Floats, counted: Bools) -> Floats:
    """(m, A) how much lower the loss of each alternative (m, 1 + A, L) is than that of the first.

    Losses are in units of the target's typical loss, so that targets can share them. For a quantity that cannot be
    negative, the relative errors count as much as the errors, or else the few largest outcomes would decide all.
    """
    outcome, levels = lesson["outcome"], lesson["levels"]
    losses = form.loss(values, outcome, levels)[:, None].repeat(2, axis=1)  # of errors, and of relative errors
    if not form.is_numeric:
        return np.asarray(losses[:, 0, :1] - losses[:, 0, 1:])
    offset = 0.05 * np.maximum(values[:, 0].max(axis=1), outcome)
    relative = (lesson["lower"] >= 0) & (outcome >= 0) & (offset > 0) & (form.objective.scale != "log")
    if relative.any():
        logs = np.log1p(np.maximum(values[relative], 0) / offset[relative, None, None])
        losses[relative, 1] = form.loss(logs, np.log1p(outcome[relative] / offset[relative]), levels[relative])
    usual = (losses[..., 1:] * counted[:, None]).sum(axis=2) / counted.sum(axis=1, keepdims=True)
    usual = np.maximum(usual, losses[..., 0])
    target, sizes = lesson["target"], np.column_stack((usual, np.ones(len(usual))))
    add_by(totals["typical"], target, lesson.change("size", sizes, _TYPICAL_HALF_LIFE))
    typical = totals["typical"][target]
    scale = np.maximum(typical[:, :2] / typical[:, 2:], usual / 100)
    gains = (losses[..., :1] - losses[..., 1:]) / np.where(scale > 0, scale, np.inf)[..., None]
    return np.asarray(gains.mean(axis=1))


@dataclass(frozen=True)
class _Weights:
    """Learns the experts' weights."""

    form: Form
    variable_weights: Floats

    def totals(self, n_targets: int, rows: Arrays) -> Mapping[str, Total]:
        n_experts, n_variables = rows["present"].shape[1], rows["z"].shape[1]
        cells = (1 + MAX_LEAD + n_targets, 1 + len(_BIN_CENTRES) * n_variables, len(_HALF_LIVES))
        totals = {
            "credit": Total((*cells, n_experts), _HALF_LIVES[:, None]),
            "squares": Total((*cells, 2), _HALF_LIVES[:, None]),  # of each round's credits; and the number of rounds
            "record": Total(rows["candidates"].shape[1:2], _RECORD_HALF_LIFE),
            "moments": Total((n_targets, 3, n_variables)),  # of z: the count, the mean, and √(count × variance)
        }
        if self.form.name == "density":
            # The log densities relative to their mean, so that 0 stands for an absent expert; then z and the time.
            window = {"window": n_experts, "window_z": n_variables, "window_time": 1}
            totals |= {name: Total((n_targets, _WINDOW, width)) for name, width in window.items()}
            return totals | {"count": Total((n_targets,))}
        # The sums of both kinds of loss, and their count; then whether there is a latest outcome, and its value.
        return totals | {"typical": Total((n_targets, 3), _TYPICAL_HALF_LIFE), "last": Total((n_targets, 2))}

    def _judge(self, totals: Arrays, lesson: Lesson, weighed: Bools) -> tuple[Floats, Floats]:
        """What the pool would have gained from a move towards each expert (m, K), and from each candidate (m, C)."""
        candidates = lesson["candidates"]
        if self.form.name == "density":
            density = np.exp(lesson["log_density"]) * weighed
            _remember(totals, lesson, density)
            ratio = density / (lesson["weights"] * density).sum(axis=1, keepdims=True)
            return np.log1p(_MOVE * (ratio - 1)), np.log((candidates @ ratio[..., None])[..., 0])
        newest = lesson.latest(lesson["target"])
        newest = newest[lesson.first[newest]]
        totals["last"][lesson["target"][newest]] = np.column_stack((np.ones(len(newest)), lesson["outcome"][newest]))
        pooled = lesson["pooled"][:, None]
        moved = pooled + (_MOVE * weighed[..., None]) * (lesson["values"] - pooled)
        counted = np.column_stack((weighed, np.zeros(candidates.shape[:2], bool)))
        gains = _gains(self.form, totals, lesson, np.concatenate((pooled, moved, candidates), axis=1), counted)
        return gains[:, : weighed.shape[1]], gains[:, weighed.shape[1] :]

    def learn(self, totals: Arrays, lesson: Lesson, rhythm: Rhythm) -> None:
        weighed = lesson["weights"] > 0
        credit, gains = self._judge(totals, lesson, weighed)
        totals["record"] += lesson.change("gains", gains, _RECORD_HALF_LIFE).sum(axis=0)
        # Centred, so that an absent or new expert counts as an average one.
        credit = weighed * (credit - (credit * weighed).sum(axis=1, keepdims=True) / weighed.sum(axis=1, keepdims=True))
        change = lesson.change("credit", credit / _MOVE)
        relevance = lesson["bins"][..., None] * np.exp2(-lesson.age[:, None, None] / _HALF_LIVES)
        parts = relevance[..., None] * np.column_stack((change, np.ones(len(change))))[:, None, None]
        n_weighed = weighed.any(axis=0).sum()
        for group in lesson["groups"].T:
            groups, sums = sum_by(group, parts)
            totals["credit"][groups] += sums[..., :-1]
            totals["squares"][groups, ..., 0] += np.square(sums[..., :-1]).sum(axis=3) / n_weighed
            totals["squares"][groups, ..., 1] += np.minimum(sums[..., -1], 1)
        if lesson.rows["z"].shape[1] and lesson.first.any():
            new, rank = _in_turn(lesson)
            for turn in (new[rank == place] for place in range(rank.max() + 1)):
                target = lesson["target"][turn]
                totals["moments"][target] = _with_value(totals["moments"][target], lesson["z"][turn])

    def forecast(self, totals: Arrays, rows: Arrays, index: Ints, rhythm: Rhythm) -> None:
        present, target, z = rows["present"][index], rows["target"][index], rows["z"][index]
        if "suspect" in rows and rows["suspect"][index].any():
            present = present & ~_slips(self.form, totals, rows, index)
        standard, inverse_sd = _standardised(totals["moments"][target], z)
        bins = softmax(-0.5 * np.square((standard.clip(-3, 3)[..., None] - _BIN_CENTRES) / _BIN_WIDTH))
        bins = (bins * (inverse_sd * self.variable_weights > 0)[..., None]).reshape(len(z), -1)
        rows["bins"][index, 0], rows["bins"][index, 1:] = 1.0, bins
        length = max(float(np.linalg.norm(self.variable_weights)), 1e-300)
        loads = bins * self.variable_weights.repeat(len(_BIN_CENTRES)) / length
        scores = _scores(totals, rows["groups"][index], loads, present, rhythm)
        allowed = present[:, None]
        weights, prior = softmax(_LOADINGS @ scores, allowed), _EQUAL_PRIOR * (_KINDS == 0)
        kinds, rate = _KINDS, _LOSS_RATE
        if self.form.name == "density":
            start = weights.mean(axis=1, keepdims=True)
            fitted = _fitted(totals, rows, index, inverse_sd * self.variable_weights, start, rhythm)
            weights, kinds, rate = np.concatenate((weights, fitted), axis=1), np.r_[_KINDS, _FITTED_KINDS], 1.0
            prior = np.r_[prior, np.full(len(_FITTED_KINDS), _FITTED_PRIOR)]
        weights += _FLOOR * (allowed / np.maximum(allowed.sum(axis=2, keepdims=True), 1) - weights)
        shares = softmax(prior + rate * totals["record"] / (rhythm.overlap * rhythm.width**0.5))
        rows["weights"][index], rows["shares"][index] = shares @ weights, np.bincount(kinds, shares, len(CANDIDATES))
        if self.form.name == "density":
            rows["candidates"][index] = weights  # their densities are known only with the outcome
        else:
            rows["candidates"][index] = candidates = weights @ rows["values"][index]
            rows["pooled"][index] = shares @ candidates


def _scores(totals: Arrays, groups: Ints, loads: Floats, present: Bools, rhythm: Rhythm) -> Floats:
    """(n, 3 × 2 × H, K) each expert's t statistic in each neighbourhood, shrunk where all of them look like noise."""
    distinct, place = np.unique(groups, return_inverse=True)
    credit, squares = totals["credit"][distinct], totals["squares"][distinct]
    one_round = squares[:, :1, :, 0] / np.maximum(squares[:, :1, :, 1], 1)
    t = credit / np.sqrt(squares[..., 0] + one_round + 1e-12)[..., None]
    t = t[place.reshape(groups.shape)]  # (forecast, group, bin, half-life, expert); bin 0 is the whole space
    share = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    signal = np.einsum("ngmhk,nk->ngmh", np.square(t), share)
    t *= (signal / (signal + _SHRINKAGE) / rhythm.overlap**0.5)[..., None]
    nearby = np.einsum("ngmhk,nm->nghk", t[:, :, 1:], loads)
    return np.stack((t[:, :, 0], nearby), axis=2).reshape(len(t), -1, present.shape[1])


def _in_turn(lesson: Lesson) -> tuple[Ints, Ints]:
    """The positions of the first releases by target and time, and each one's rank within its target."""
    new, target = np.flatnonzero(lesson.first), lesson["target"]
    new = new[np.lexsort((lesson["time"][new], target[new]))]
    return new, np.arange(len(new)) - np.searchsorted(target[new], target[new])


def _with_value(moments: Floats, z: Floats) -> Floats:
    """Welford's update of moments (n, 3, d), in a form that neither overflows nor gives a constant any spread."""
    known = np.isfinite(z)
    count, offset = moments[:, 0] + known, np.where(known, z - moments[:, 1], 0.0)
    share = 1 / np.maximum(count, 1)
    return np.stack((count, moments[:, 1] + share * offset, np.hypot(moments[:, 2], offset * np.sqrt(1 - share))), 1)


def _standardised(moments: Floats, z: Floats) -> tuple[Floats, Floats]:
    """z in standard deviations of the target's history and itself, and 1 / sd. Both are 0 where that is unknown."""
    count, centre, root = _with_value(moments, z).swapaxes(0, 1)
    known = np.isfinite(z) & (root > 1e-300)
    inverse_sd = np.sqrt(count) / np.where(known, root, np.inf)
    return np.where(known, z - centre, 0.0) * inverse_sd, inverse_sd


def _remember(totals: Arrays, lesson: Lesson, density: Floats) -> None:
    """Put each outcome's densities in its target's window, over the oldest. A revision goes over its first release."""
    target, time = lesson["target"], lesson["time"]
    new, rank = _in_turn(lesson)
    lesson.rows["slot"][lesson.index[new]] = totals["count"][target[new]] + rank
    np.add.at(totals["count"], target[new], 1)
    kept = lesson["slot"] >= totals["count"][target] - _WINDOW
    where, given = (target[kept], lesson["slot"][kept] % _WINDOW), density[kept] > 0
    usual = density[kept].sum(axis=1, keepdims=True) / given.sum(axis=1, keepdims=True)
    totals["window"][where] = np.log(np.where(given, density[kept] / usual, 1.0))
    totals["window_z"][where], totals["window_time"][where] = lesson["z"][kept], time[kept, None]


def _fitted(totals: Arrays, rows: Arrays, index: Ints, stretch: Floats, start: Floats, rhythm: Rhythm) -> Floats:
    """(n, C, K) weights that maximise the target's kernel-weighted log score, under a prior centred on `start`.

    They take a few over-relaxed EM steps. The last prior of each kernel is that one expert is right: Bayes' rule.
    """
    target, present = rows["target"][index], rows["present"][index, None]
    count = totals["count"][target]
    filled = slice(max(min(int(count.max()), _WINDOW), 1))
    logs = totals["window"][target, filled]
    apart = (totals["window_z"][target, filled] - rows["z"][index, None]) * stretch[:, None]
    distance = np.where(stretch[:, None] > 0, np.where(np.isnan(apart), 2.0, np.square(apart)), 0.0).sum(axis=2)
    age = np.maximum(rows["origin"][index, None] - totals["window_time"][target, filled, 0], 0) / rhythm.step
    exponent = (
        0.5 * distance[:, None, None] / _BANDWIDTHS[:, None, None] ** 2
        + np.log(2) * age[:, None, None] / _FIT_HALF_LIVES[:, None]
    ).reshape(len(target), -1, logs.shape[1])
    relevance = np.exp(-np.minimum(exponent, 50)) * (np.arange(logs.shape[1]) < count[:, None, None])
    density = np.exp(logs)
    across, repeated = np.ascontiguousarray(density.swapaxes(1, 2)), relevance.repeat(len(_PRIORS), axis=1)
    start = np.where(present.any(axis=2, keepdims=True), start + 1e-9 * present, 1.0)
    pull = np.tile(_PRIORS, relevance.shape[1])[:, None] * start
    weights = np.broadcast_to(start, pull.shape)
    for _ in range(_EM_STEPS):
        slope = (repeated / (weights @ across)) @ density + pull / (weights + 1e-300)
        weights = weights * slope**_EM_POWER
        weights /= weights.sum(axis=2, keepdims=True)
    bayes = softmax(relevance @ logs + np.log(start + 1e-300), present)[:, :, None]
    weights = (weights * present).reshape(*relevance.shape[:2], len(_PRIORS), -1)
    return np.concatenate((weights, bayes), axis=2).reshape(len(target), -1, logs.shape[2])


def _suspects(form: Form, columns: Arrays) -> Bools:
    """(n, K) the forecasts whose size is far from that of most others, as after a slip of units."""
    present, count = columns["present"], columns["present"].sum(axis=1, keepdims=True)
    natural = form.objective.parameters().from_scale(columns["values"])
    size = (np.abs(natural) @ (columns["levels"] > 0)[..., None].astype(float))[..., 0]
    ordered, quarter = np.sort(np.where(present, size, np.inf), axis=1), np.maximum((count - 1) // 4, 1)
    low, high = (np.take_along_axis(ordered, at.clip(0, size.shape[1] - 1), 1) for at in (quarter, count - 1 - quarter))
    return np.asarray(present & (count > 1) & (high > 0) & ((size > _SLIP * high) | (size < low / _SLIP)))


def _slips(form: Form, totals: Arrays, rows: Arrays, index: Ints) -> Bools:
    """The suspects that are left out. Between two experts, the latest outcome decides."""
    suspect, present, values = (rows[name][index] for name in ("suspect", "present", "values"))
    target, given = rows["target"][index], rows["levels"][index, None] > 0
    centre = (values * given).sum(axis=2) / np.maximum(given.sum(axis=2), 1)
    known, last = totals["last"][target].T
    distance = np.where(present, np.abs(centre - last[:, None]), np.inf)
    trusted = (distance == distance.min(axis=1, keepdims=True)) | (known[:, None] == 0)
    suspect = suspect & ~(trusted & (suspect == present).all(axis=1, keepdims=True))
    if form.name == "quantiles":
        return np.asarray(suspect)
    # A point near 0 differs from others by any factor, so it must also be three typical errors away from them.
    others, typical = present & ~suspect, totals["typical"][target]
    loss = typical[:, :1] / np.maximum(typical[:, 2:], 1e-300)
    error = np.sqrt(np.maximum(loss, 0)) if form.name == "mean" else 2 * loss
    consensus = (centre * others).sum(axis=1, keepdims=True) / np.maximum(others.sum(axis=1, keepdims=True), 1)
    return np.asarray(suspect & (np.abs(centre - consensus) > 3 * error))


@dataclass(frozen=True)
class _Shape:
    """Learns where pooled quantiles should lie between the experts' mean quantiles and those of their mixture."""

    form: Form

    def totals(self, n_targets: int, rows: Arrays) -> Mapping[str, Total]:
        return {"typical": Total((n_targets, 3), _TYPICAL_HALF_LIFE), "record": Total((1,), _RECORD_HALF_LIFE)}

    def learn(self, totals: Arrays, lesson: Lesson, rhythm: Rhythm) -> None:
        gains = _gains(self.form, totals, lesson, lesson["both"], np.ones((len(lesson.index), 1), bool))
        totals["record"] += lesson.change("gains", gains, _RECORD_HALF_LIFE).sum(axis=0)

    def forecast(self, totals: Arrays, rows: Arrays, index: Ints, rhythm: Rhythm) -> None:
        log_odds = _LOSS_RATE * totals["record"][0] / (rhythm.overlap * rhythm.width**0.5)
        rows["mixture"][index] = 0.5 + 0.5 * np.tanh(log_odds / 2)


@dataclass(frozen=True)
class LocalBlend:
    """The learner of `local_blend`, before recalibration."""

    setup: Setup

    def start(self) -> State:
        """The state before any event."""
        return {}

    def step(self, state: State, events: Events) -> tuple[State, Choice]:
        """The state after a block of events, and the block's pooled forecasts."""
        return in_pieces(self._step, state, events)

    def _step(self, state: State, events: Events) -> tuple[State, Choice]:
        form, forecasts, space = Form.of(self.setup.objective), events.forecasts, self.setup.space
        members, outcomes = form.members(events), form.outcomes(events)
        columns = form.columns(members, forecasts.present)
        (n, n_experts), n_variables = forecasts.present.shape, forecasts.z.shape[1]
        by_density = form.name == "density"
        n_candidates, width = (
            (len(_KINDS) + len(_FITTED_KINDS), n_experts) if by_density else (len(_KINDS), columns["values"].shape[2])
        )
        shapes = {
            "weights": (n_experts,), "credit": (n_experts,), "bins": (1 + len(_BIN_CENTRES) * n_variables,),
            "candidates": (n_candidates, width), "gains": (n_candidates,), "shares": (len(CANDIDATES),),
        } | ({} if by_density else {"pooled": (width,), "size": (3,)})  # fmt: skip
        columns |= {name: np.zeros((n, *shape)) for name, shape in shapes.items()}
        columns |= {"z": forecasts.z, "slot": np.zeros(n, np.int64)}
        if form.is_numeric:
            columns["suspect"] = _suspects(form, columns)
        variable_weights = np.ones(n_variables) if space is None or space.weights is None else np.array(space.weights)
        after, rows = run_stage(_Weights(form, variable_weights), "weights", state, events, columns, outcomes)

        forecast, details = None, {"candidates": rows["shares"]}
        if form.is_numeric and self.setup.objective.combiner == linear:
            pooled = rows["pooled"][:, :width]
            if form.name == "quantiles":
                mixture = form.mixture(members, rows["weights"], members.levels)
                both = np.stack((pooled, np.where(np.isfinite(mixture), mixture, pooled)), axis=1)
                given = {name: columns[name] for name in ("levels", "lower", "usable")}
                given |= {"both": both, "size": np.zeros((n, 3)), "gains": np.zeros((n, 1)), "mixture": np.zeros(n)}
                shape_state, shape_rows = run_stage(_Shape(form), "shape", state, events, given, outcomes)
                after, details["mixture"] = after | shape_state, shape_rows["mixture"][:, None]
                pooled = pooled + details["mixture"] * (both[:, 1] - pooled)
            forecast = form.issue(pooled, columns)
        weights = np.where(rows["present"].any(axis=1, keepdims=True), rows["weights"], np.nan)
        return after, Choice.of_weights(weights, forecast=forecast, details=details)


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 2e-3 + n_times * (4e-4 + 1e-5 * n_experts)


METHODS = (
    Method(
        "local_blend", learner=LocalBlend, needs_space=True, optional_space=True, issues_forecasts=True, cost=_cost,
        defaults=PoolOptions(share=True, recalibrate=True, learn_from="newest"),
        details={"candidates": len(CANDIDATES), "mixture": 1},
    ),
)  # fmt: skip
