"""Learners: the one way in which a pool takes in events and gives out forecasts.

A backtest is one step through all events, a night is one more step, and a prediction is a step whose state is dropped.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats
from backtest.core.spaces import Space
from backtest.errors import InputError
from backtest.metrics import Objective
from backtest.pools.events import Events
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Checkpoint, Choice, Problem

State = Mapping[str, NDArray[Any]]

_SUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Setup:
    """All that a learner is told before the first event."""

    objective: Objective
    settings: Settings
    space: Space | None = None
    shared: bool = False  # whether the events may be those of several targets
    floor: float | None = None  # of log scores


class Learner(Protocol):
    """A pool that learns as events arrive. However the events are cut into blocks, its forecasts are the same."""

    def start(self) -> State:
        """The state before any event."""

    def step(self, state: State, events: Events) -> tuple[State, Choice]:
        """The state after a block of events, and the block's pooled forecasts. The given state is left as it is.

        A state is plain arrays. It holds whatever is needed of the forecasts that still await an outcome.
        """


def learner_of(method: Method, setup: Setup) -> Learner:
    """A method's own learner, or else one that replays its history."""
    return Replay(method, setup) if method.learner is None else method.learner(setup)


@dataclass(frozen=True)
class Replay:
    """The learner of a method that is a function of a whole `Problem`. Its state is the events so far."""

    method: Method
    setup: Setup

    def start(self) -> State:
        """The state before any event."""
        return {}

    def step(self, state: State, events: Events) -> tuple[State, Choice]:
        """Run the method over all events so far, and keep the new forecasts."""
        method, settings, first = self.method, self.setup.settings, events.first_forecast
        whole = Events.from_arrays(state).then(events) if state else events
        after = whole.to_arrays()
        if whole.outcomes.revises.any() and len(events.forecasts):
            return after, self._by_release(whole, first)
        problem = self.problem(whole)
        if not method.resumes or method.search is None or whole.outcomes.revises.any():
            choice = run_pool(method, problem, settings)
            return after, choice[first:] if first else choice
        # A new expert changes the gaps of the whole history, and with them every total.
        if "totals" in state and state["forecasts.present"].shape[1] == problem.present.shape[1]:
            problem = replace(problem, checkpoint=Checkpoint(first, events.first_outcome, state["totals"]))
        search = method.search(problem, **settings)
        return after | {"totals": search.totals()}, search.choice[first:]

    def _by_release(self, events: Events, first: int) -> Choice:
        """Run the method once for each state of the outcomes that some forecast saw."""
        seen = events.forecasts.n_seen[first:]
        release = np.r_[0, np.cumsum(events.outcomes.revises)][seen]
        parts = []
        for rows in (np.flatnonzero(release == number) for number in np.unique(release)):
            problem = self.problem(events, int(seen[rows].max()))
            parts.append((rows, run_pool(self.method, problem, self.setup.settings)[first + rows]))
        return Choice.assemble(parts)

    @property
    def reads_distributions(self) -> bool:
        """Whether `problem` needs more of the forecasts than their log scores."""
        return not self.setup.objective.is_log_pool or self.setup.settings.get("skill") == "crps"

    def problem(self, events: Events, n_outcomes: int | None = None) -> Problem:
        """The events from the very first as arrays, with each outcome at its newest release among the first few."""
        forecasts, setup = events.forecasts, self.setup
        outcomes = events.outcomes if n_outcomes is None else events.outcomes[:n_outcomes]
        past, n_history, present = outcomes.forecast, forecasts.n_seen, forecasts.present
        if n_outcomes is not None or outcomes.revises.any():
            newest = np.zeros(len(forecasts), np.int64)
            np.maximum.at(newest, past, np.arange(len(past)))
            counts, outcomes = ~outcomes.revises, outcomes[newest[past]]
            if setup.objective.metric.name == "log_score":  # a revision can rule out every expert
                counts = counts & np.isfinite(outcomes.log_scores).any(axis=1)
            present = present & (n_history <= len(past))[:, None]
            n_history = np.r_[0, np.cumsum(counts)][np.minimum(n_history, len(past))]
            past, outcomes = past[counts], outcomes[counts]
        log_scores, outcome = np.full(present.shape, np.nan), np.full(len(present), np.nan)
        log_scores[past], outcome[past] = outcomes.log_scores, outcomes.outcome
        given, space = forecasts.distributions, setup.space or Space("", "", ())
        losses = crps = None
        if given is not None and not setup.objective.is_log_pool:
            stated = log_scores if setup.objective.metric.needs == "density" else None
            losses = setup.objective.on(
                given, outcome, forecasts.resolution, forecasts.means, None, stated, setup.floor
            )
        if given is not None and setup.settings.get("skill") == "crps":
            crps = given.crps(outcome)
        target, period = (forecasts.target, forecasts.time) if setup.shared else (None, None)
        weights = None if space.weights is None else np.array(space.weights)
        return Problem(
            log_scores, present, past, n_history, forecasts.tune, forecasts.z, space.distance, space.standardize,
            weights, crps, losses, target, period,
        )  # fmt: skip


def pool_score(log_weights: Floats, log_scores: Floats) -> Floats:
    """log Σ wₖ exp(log scoreₖ) at each time: NaN where no expert has a finite score, or there are no weights."""
    terms = log_weights + np.fmax(log_scores, -np.inf)  # fmax turns an absent expert's NaN into -inf
    top = terms.max(axis=-1, initial=-np.inf)
    top[np.isinf(top)] = 0.0
    with np.errstate(divide="ignore"):
        score = top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))
    return np.where(np.isfinite(log_scores).any(axis=-1), score, np.nan)


def run_pool(method: Method, problem: Problem, settings: Settings) -> Choice:
    """A method's weights at each time. What a user's own method returns is checked."""
    if method.function is None:
        raise InputError(f"{method.name} learns from events and not from a Problem. Use backtest.evaluate or a study.")
    choice: Choice = method.function(problem, **settings)
    return choice if is_built_in(method) else _checked(method, problem, choice)


def is_built_in(method: Method) -> bool:
    """Whether the method comes with this package."""
    return (getattr(method.function or method.learner, "__module__", None) or "").startswith("backtest.pools.")


def _checked(method: Method, problem: Problem, choice: object) -> Choice:
    def refuse(fault: str) -> InputError:
        return InputError(f'the method "{method.name}" {fault}')

    def shaped(name: str, values: object, shape: tuple[int, ...]) -> Floats:
        array = np.array(values, dtype=np.float64)
        if array.shape != shape:
            raise refuse(f"returned {name} of shape {array.shape}. It must be {shape}, with one row a time.")
        return array

    if not isinstance(choice, Choice):
        raise refuse(f"returned a {type(choice).__name__}. Return backtest.Choice(log_weights).")
    present, times = problem.present, problem.present.shape[:1]
    log_weights, weighed = shaped("log_weights", choice.log_weights, present.shape), present.any(axis=1)
    with np.errstate(over="ignore"):
        weights = np.exp(log_weights)
    total = weights.sum(axis=1)
    if (rows := np.flatnonzero(weighed & ~(np.abs(total - 1) <= _SUM_TOLERANCE))).size:
        raise refuse(
            f"gave weights that sum to {total[rows[0]]:g} in row {rows[0]}. Return the logs of weights that sum to 1."
        )
    if (rows := np.flatnonzero(weighed & ((weights > 0) & ~present).any(axis=1))).size:
        raise refuse(f"weighed an absent expert in row {rows[0]}. Give -inf wherever problem.present is false.")
    if unknown := [name for name in choice.chosen if name not in method.chooses]:
        raise refuse(f'chose "{unknown[0]}", which it does not declare. Add the name to its `chooses`.')
    log_weights -= np.log(np.where(weighed, total, np.nan))[:, None]
    chosen = {name: shaped(name, values, times) for name, values in choice.chosen.items()}
    neighbours = None if choice.neighbours is None else shaped("neighbours", choice.neighbours, times)
    # Unless some weights are negative, the rescaled logs are what counts.
    signed = choice.signed_weights if choice.signed_weights is not None and (choice.weights < 0).any() else None
    return replace(choice, log_weights=log_weights, chosen=chosen, neighbours=neighbours, signed_weights=signed)
