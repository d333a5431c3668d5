"""`mlpol` and `boa`: online aggregation with learning rates that tune themselves.

MLpol is from Gaillard, Stoltz and van Erven (2014), and Bernstein online aggregation from Wintenberger (2017). Both
use the gradient of the loss, so they compete with the best fixed combination and not just the best expert. Each
quantile level has weights of its own. A delayed outcome is judged against the forecast as it was issued, and an absent
expert has no regret.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from backtest.combine import linear, mean
from backtest.core.arrays import Bools, Floats, Ints
from backtest.pools.events import Events
from backtest.pools.learner import Setup
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice
from backtest.pools.streaming import Arrays, Lesson, Rhythm, State, Total, add_by, in_pieces, run_stage, softmax
from backtest.pools.values import Form

_FLOOR = 0.02  # the share that is spread equally under the log score, whose gradient has no bound at a weight of 0


def _mlpol(totals: Arrays, present: Bools) -> Floats:
    """Weights in proportion to the positive part of the regret, over its summed squares plus the largest square."""
    regret, squares = totals["regret"], totals["squares"] + np.square(totals["largest"].max(axis=-1, keepdims=True))
    return np.asarray(np.maximum(regret, 0) / np.maximum(squares, 1e-300) * present)


def _boa_rates(totals: Arrays) -> Floats:
    """Each expert's learning rate; 0 until it has had any regret."""
    largest, known = totals["largest"], totals["largest"] > 0
    count = np.maximum(known.sum(axis=-1, keepdims=True), 2)
    inverse = np.maximum(2 * largest, np.sqrt(np.maximum(totals["squares"], 0) / np.log(count)))
    return np.asarray(np.divide(1, inverse, out=np.zeros(largest.shape), where=known))


def _boa(totals: Arrays, present: Bools) -> Floats:
    """Weights in proportion to η exp(η × penalised regret). A newcomer has the others' mean rate."""
    rates = _boa_rates(totals)
    known = np.maximum((rates > 0).sum(axis=-1, keepdims=True), 1)
    rates = np.where(rates > 0, rates, np.maximum(rates.sum(axis=-1, keepdims=True) / known, 1e-300))
    return softmax(np.log(rates) + rates * (totals["regret"] - totals["penalty"]), present)


@dataclass(frozen=True)
class _Regrets:
    """Totals (S, K) for S slots: one for each level of quantiles, and otherwise a single one."""

    form: Form
    rule: str
    n_slots: int
    shared: bool

    def totals(self, n_targets: int, rows: Arrays) -> Mapping[str, Total]:
        shape = (self.n_slots, rows["present"].shape[1])
        return dict.fromkeys(("regret", "squares", "largest", "penalty"), Total(shape)) | {
            "size": Total((n_targets, 2))
        }

    def learn(self, totals: Arrays, lesson: Lesson, rhythm: Rhythm) -> None:
        regret, slots = self._regret(lesson), lesson["slots"]
        if self.shared and self.form.is_numeric:  # targets may differ in their units
            target, size = lesson["target"], np.abs(regret).max(axis=(1, 2))
            add_by(totals["size"], target, lesson.change("size", np.column_stack((size, np.ones(len(size))))))
            typical = totals["size"][target, 0] / totals["size"][target, 1]
            regret = regret / np.where(typical > 0, typical, np.inf)[:, None, None]
        flat, width = slots.ravel(), regret.shape[2]
        squares = lesson.change("square", np.square(regret)).reshape(-1, width)
        add_by(totals["regret"], flat, lesson.change("regret", regret).reshape(-1, width))
        add_by(totals["squares"], flat, squares)
        np.maximum.at(totals["largest"], flat, np.abs(regret).reshape(-1, width))
        if self.rule == "boa":
            add_by(totals["penalty"], flat, _boa_rates(totals)[flat] * squares)

    def _regret(self, lesson: Lesson) -> Floats:
        """(m, S, K) how much better than the pool each expert was, to first order."""
        present = lesson["present"][:, None]
        if self.form.name == "density":
            density = np.exp(lesson["log_density"])[:, None]
            return np.asarray((density / (lesson["weights"] * density).sum(axis=2, keepdims=True) - 1) * present)
        pooled = lesson["pooled"]
        apart = pooled[..., None] - lesson["values"].swapaxes(1, 2)
        apart[np.abs(apart) <= 1e-13 * np.abs(pooled[..., None])] = 0.0  # rates would blow rounding errors up
        regret = self.form.gradient(pooled, lesson)[..., None] * apart * present
        return np.asarray(regret if self.form.name == "quantiles" else regret.sum(axis=1, keepdims=True))

    def forecast(self, totals: Arrays, rows: Arrays, index: Ints, rhythm: Rhythm) -> None:
        present, slots = rows["present"][index, None], rows["slots"][index]
        own = {name: totals[name][slots] for name in ("regret", "squares", "largest", "penalty")}
        weights = (_mlpol if self.rule == "mlpol" else _boa)(own, present)
        weights = np.where(weights.any(axis=2, keepdims=True), weights, present)
        weights /= np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
        if self.form.name == "density":
            weights += _FLOOR * (present / np.maximum(present.sum(axis=2, keepdims=True), 1) - weights)
        else:
            rows["pooled"][index] = (weights * rows["values"][index].swapaxes(1, 2)).sum(axis=2)
        rows["weights"][index] = weights


@dataclass(frozen=True)
class OnlineRule:
    """The learner of `mlpol` or of `boa`."""

    rule: str
    setup: Setup

    def start(self) -> State:
        """The state before any event."""
        return {"levels": np.zeros(1)}  # slot 0 takes the padding, and all forecasts that are not quantiles

    def step(self, state: State, events: Events) -> tuple[State, Choice]:
        """The state after a block of events, and the block's pooled forecasts."""
        return in_pieces(self._step, state, events)

    def _step(self, state: State, events: Events) -> tuple[State, Choice]:
        form, known = Form.of(self.setup.objective), state["levels"]
        columns = form.columns(form.members(events), events.forecasts.present)
        n, n_experts = columns["present"].shape
        levels = columns["levels"].round(9) if form.name == "quantiles" else np.zeros((n, 1))
        known = np.r_[known, np.setdiff1d(levels, known)]
        order = np.argsort(known)
        columns |= {"slots": order[np.searchsorted(known[order], levels)], "size": np.zeros((n, 2))}
        columns |= {name: np.zeros((*levels.shape, n_experts)) for name in ("weights", "regret", "square")}
        if form.name != "density":
            columns["pooled"] = np.zeros(columns["levels"].shape)
        stage = _Regrets(form, self.rule, len(known), self.setup.shared)
        after, rows = run_stage(stage, "online", state, events, columns, form.outcomes(events))
        counted = (rows["slots"] > 0) | (np.arange(rows["slots"].shape[1]) == 0)
        weights = (rows["weights"] * counted[..., None]).sum(axis=1) / counted.sum(axis=1, keepdims=True)
        weights[~rows["present"].any(axis=1)] = np.nan
        issues = form.is_numeric and self.setup.objective.combiner in (linear, mean)
        forecast = form.issue(rows["pooled"], rows) if issues else None
        return after | {"levels": known}, Choice.of_weights(weights, forecast=forecast)


def _mlpol_learner(setup: Setup) -> OnlineRule:
    return OnlineRule("mlpol", setup)


def _boa_learner(setup: Setup) -> OnlineRule:
    return OnlineRule("boa", setup)


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 2e-3 + n_times * (2.5e-4 + 1e-6 * n_experts)


METHODS = (
    Method("mlpol", learner=_mlpol_learner, issues_forecasts=True, cost=_cost),
    Method("boa", learner=_boa_learner, issues_forecasts=True, cost=_cost),
)
