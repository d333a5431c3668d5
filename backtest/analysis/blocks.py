"""Reads or computes the scores of a selection, a block of targets at a time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from backtest.combine import linear
from backtest.core.arrays import Bools, Floats, Ints
from backtest.errors import InputError
from backtest.metrics.metric import SCALED
from backtest.pools.scoring import Scores
from backtest.store import schema
from backtest.store.window import Window

if TYPE_CHECKING:
    from backtest.analysis.selection import Selection

_ROUNDING = 1e-12  # an error that is this share of the outcome, or less, is none
_POWERS = {"pinball": 1, "wis": 1, "crps": 1, "mae": 1, "mse": 2, "brier": 2, "rps": 2}  # of an error, in each loss
_FROM_MEASURES = {"crps": ("crps", -1.0), "wis": ("wis", -1.0), "pinball": ("wis", -0.5)}


@dataclass(frozen=True)
class ForecastBlock:
    """The F forecasts that some of a selection's targets have in its period, ordered by target and then by time."""

    selection: "Selection"
    places: slice  # among the selection's targets
    window: Window
    _variables: dict[str, Floats] = field(default_factory=dict, init=False, repr=False)

    def under(self, metric: str) -> "ForecastBlock":
        """The same forecasts under a metric, on the natural scale."""
        if metric == self.selection.metric and self.selection.scale == "natural":
            return self
        return replace(self, selection=self.selection.under(metric))

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """The names of the block's targets."""
        return self.selection.results.coordinate("target")[self.window.targets]

    @property
    def target(self) -> Ints:
        """(F,) each forecast's index among the block's targets."""
        return self.window.index[0]

    @property
    def time(self) -> Ints:
        """(F,) each forecast's index in the period."""
        return self.window.index[1]

    @property
    def ticks(self) -> Ints:
        """(F,) each forecast's time."""
        return self.selection.ticks[self.time]

    @cached_property
    def included(self) -> Bools:
        """(F,) the forecasts whose time the study does not exclude."""
        return self.selection.included[self.time]

    @cached_property
    def counts(self) -> Bools:
        """(F,) the forecasts that are summed: those that the equal pool scored, at times that are not excluded."""
        selection = self.selection
        required = [selection.equal, selection.baseline] if selection.cut_to_baseline else [selection.equal]
        return np.asarray(~np.isnan(self.row_scores[required]).any(axis=0) & self.included)

    def awaited(self) -> Ints:
        """(F,) how many of the target's earlier forecasts still awaited their outcome when each was made."""
        return np.asarray(np.maximum(self.read_targets("known_order") - self.read_targets("n_history"), 0))

    def read_targets(self, variable: str) -> NDArray[Any]:
        """A variable whose first dimensions are target and time: (F, ...)."""
        return self.window.of_rows(variable)

    def read_pools(self, variable: str, pools: Ints) -> Floats:
        """A variable of some pools: (pools, F)."""
        values = self.window.of_pools(variable, pools)
        return self._with_misses(values, pools) if variable == "score" else values

    def read(self, variable: str) -> Floats:
        """A variable of the pools and then of all the experts: (P + K, F)."""
        if variable not in self._variables:
            experts = self._expert_log_scores if variable == "score" else self.window.of_experts(f"expert_{variable}")
            self._variables[variable] = np.concatenate([self.read_pools(variable, self.selection.pools), experts])
        return self._variables[variable]

    @cached_property
    def _expert_log_scores(self) -> Floats:
        return self.window.of_experts("expert_score")

    def _with_misses(self, scores: Floats, pools: Ints) -> Floats:
        """An outcome that all a pool's experts ruled out has no stored log score. It is -inf if any other did not."""
        experts = self._expert_log_scores
        unscored = np.isnan(scores) & np.isneginf(experts).any(axis=0) & np.isfinite(experts).any(axis=0)
        for row in np.flatnonzero(unscored.any(axis=1)):
            members = self.selection.members_of(pools[row])
            scores[row, unscored[row] & np.isneginf(experts[members]).any(axis=0)] = -np.inf
        return scores

    def ruled_out(self) -> Bools:
        """(R, F) the forecasts that a row made of an outcome to which no pooled expert gave any density."""
        selection = self.selection
        scores = self._expert_log_scores
        pooled = scores[~selection.results.coordinate("benchmark")]
        made = np.ones((len(selection.rows), len(self.target)), bool)
        made[len(selection.pools) :] = ~np.isnan(scores[selection.experts])
        return np.asarray(made & np.isneginf(pooled).any(axis=0) & ~np.isfinite(pooled).any(axis=0))

    @cached_property
    def scores(self) -> Floats:
        """(P + K, F) the scores of the pools and of all the experts, in the metric and on the scale."""
        return self._unscaled / self.units[self.target]

    @cached_property
    def row_scores(self) -> Floats:
        """(R, F) those of the selection's rows."""
        return self.scores[self.selection.shown]

    def placebo_scores(self, pools: Ints) -> Floats:
        """(pools, F) the same for some placebos."""
        stored = self._stored(placebos=True)
        scores = self._computed(pools) if stored is None else stored[1] * self.read_pools(stored[0], pools)
        return self._without_rounding(scores, self._unscaled) / self.units[self.target]

    @cached_property
    def units(self) -> Floats:
        """What each target's losses are divided by. It is 1 unless the scale is relative."""
        selection = self.selection
        if selection.scale != "relative":
            return np.ones(len(self.names))
        if selection.scaled_by is not None:
            return selection.scaled_by.units[self.places]
        return self.relative_units(self.included)

    def relative_units(self, wanted: Bools) -> Floats:
        """Each target's mean loss of the baseline on some forecasts, or of equal if it made none. NaN for 0."""
        selection = self.selection
        equal, baseline = self._unscaled[selection.shown[[selection.equal, selection.baseline]]]
        units = np.ones(len(self.names))
        for scores in (equal, baseline):
            counts = wanted & ~np.isnan(equal) & ~np.isnan(scores)
            n = np.bincount(self.target[counts], minlength=len(units))
            total = np.bincount(self.target[counts], scores[counts], len(units))
            units = np.where(n > 0, np.abs(total) / np.maximum(n, 1), units)
        return np.where((units > 0) & np.isfinite(units), units, np.nan)

    @cached_property
    def _unscaled(self) -> Floats:
        stored = self._stored(placebos=False)
        if stored is None:
            pools = self._computed(self.selection.pools)
            window = self.window
            experts = window.spread(-self._scorer.expert_losses()[window.rows].T, window.group.batch.listed)
            scores = np.concatenate([pools, experts])
        else:
            scores = stored[1] * self.read(stored[0])
        return self._without_rounding(scores, scores)

    def _stored(self, *, placebos: bool) -> tuple[str, float] | None:
        """The variable that holds the metric, if any does, and the factor that turns it into a score."""
        selection = self.selection
        if selection.first_release or selection.by_intervals:
            return None
        if not selection.is_loss:
            return "score", 1.0
        in_logs = selection.scale == "log"
        if selection.has_own_metric and in_logs == (selection.results.attrs["evaluation"]["scale"] == "log"):
            return (schema.LOSS, -1.0) if schema.LOSS in selection.results else None
        if placebos or in_logs or "wis" not in selection.results:
            return None
        return _FROM_MEASURES.get(selection.metric)

    def _computed(self, pools: Ints) -> Floats:
        """(pools, F) scores from the stored forecasts and weights."""
        window = self.window
        scores = np.empty((len(pools), len(self.target)))
        for row, pool in enumerate(pools.tolist()):
            if self.selection.by_intervals:
                losses = self._scorer.loss_with_intervals(window.choice(pool), window.intervals(pool))
            else:
                losses = self._scorer.loss(linear, window.choice(pool))
            scores[row] = -losses[window.rows]
        return scores

    @cached_property
    def _scorer(self) -> Scores:
        selection = self.selection
        batch = self.window.group.batch
        outcomes = batch.outcome[self.window.rows]
        offset = selection.objective.log_offset
        negative = np.flatnonzero((outcomes + offset <= 0) & self.included)
        if selection.scale == "log" and len(negative):
            first = negative[0]
            raise InputError(
                f"The log scale takes log(x + {offset:g}), but {self.names[self.target[first]]} at "
                f"{selection.times[self.time[first]]} has the outcome {outcomes[first]:g}. "
                "Use the natural or the relative scale, or raise log_offset under [evaluation]."
            )
        return Scores(batch, selection.objective, first_release=selection.first_release)

    def _without_rounding(self, scores: Floats, everyone: Floats) -> Floats:
        """Scores in which a loss that is zero but for rounding is zero. `everyone` has the pools' and the experts'."""
        selection = self.selection
        metric = SCALED.get(selection.metric, selection.metric)
        if metric not in _POWERS:
            return scores
        scale: Floats | float = 1.0
        if selection.metric in SCALED:
            scale = self.read_targets(schema.SQUARED_SCALE if metric == "mse" else schema.SCALE)
        outcome = np.abs(self.read_targets("outcome"))
        if metric in ("brier", "rps"):
            size = np.ones(len(outcome))
        elif selection.scale == "log":
            size = 1 + np.log1p(outcome)
        else:  # errors that cancel leave a remainder even at an outcome of 0
            least = np.fmin.reduce(np.abs(everyone[len(selection.pools) :]), initial=np.inf)
            size = np.fmax(outcome, (np.nan_to_num(least, posinf=0.0) * scale) ** (1 / _POWERS[metric]))
        return np.where(np.abs(scores) * scale <= (_ROUNDING * size) ** _POWERS[metric], 0.0, scores)
