"""The aligned inputs of a study, and the part of them that one backtest sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.spaces import Space
from backtest.core.times import NO_TIME, TimeKind

if TYPE_CHECKING:
    from backtest.distributions import Distributions


@dataclass(frozen=True)
class Aligned:
    """Every input on the axes target (N), time (T), expert (K) and variable (V), each sorted.

    A target has a forecast at the times where its `origin` is not `NO_TIME`.
    """

    time_kind: TimeKind
    targets: tuple[str, ...]
    times: Ints  # (T,) ticks
    experts: tuple[str, ...]
    variables: tuple[str, ...]  # the names that `Space.variables` refers to
    benchmark: Bools  # (K,) ranked, never pooled
    origin: Ints  # (N, T) ticks
    outcome: Floats  # (N, T) the value scored against; NaN where not given
    expert_score: Floats  # (N, T, K) after the floor; NaN for a gap or a pending time
    present: Bools  # (N, T, K) has a score or, at a pending time, is listed
    known_order: Ints  # (N, T) the order in which a target's forecasts enter histories; -1 for never
    n_history: Ints  # (N, T) a forecast's history is the forecasts with 0 <= known_order < n_history
    z: Floats  # (N, T, V) as known to each forecast; NaN where missing
    spaces: tuple[Space, ...] = ()  # subsets spelled out; no placebos
    target_columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # each (N,), text or whole numbers
    distributions: "Distributions | None" = None  # (N, T, K)
    resolution: Floats | None = None  # (N,) width of an outcome's bin; NaN where scores are densities
    # Outcomes that are scored after revision were not known to earlier forecasts, so histories use these two.
    first_outcome: Floats | None = None  # (N, T)
    first_score: Floats | None = None  # (N, T, K)
    categories: tuple[str, ...] = ()  # the labels whose places stand for categorical outcomes
    hashes: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of each input
    hub: Mapping[str, Any] | None = None  # JSON: what is needed to write a submission to the hub that was read

    def target(self, index: int) -> "TargetData":
        """One target, on its own times."""
        rows = np.flatnonzero(self.origin[index] != NO_TIME)
        outcome, score = self.outcome[index, rows], self.expert_score[index, rows]
        return TargetData(
            name=self.targets[index],
            rows=rows,
            times=self.times[rows],
            origin=self.origin[index, rows],
            benchmark=self.benchmark,
            outcome=outcome,
            expert_score=score,
            present=self.present[index, rows],
            known_order=self.known_order[index, rows],
            n_history=self.n_history[index, rows],
            variables=self.variables,
            z=self.z[index, rows],
            first_outcome=outcome if self.first_outcome is None else self.first_outcome[index, rows],
            first_score=score if self.first_score is None else self.first_score[index, rows],
            distributions=None if self.distributions is None else self.distributions[index][rows],
            resolution=np.nan if self.resolution is None else float(self.resolution[index]),
        )


@dataclass(frozen=True)
class TargetData:
    """One target's inputs on its own times (T) and all of the study's experts (K). See `Aligned`."""

    name: str
    rows: Ints  # (T,) places on the study's time axis
    times: Ints
    origin: Ints
    benchmark: Bools
    outcome: Floats
    expert_score: Floats
    present: Bools
    known_order: Ints
    n_history: Ints
    variables: tuple[str, ...]
    z: Floats
    first_outcome: Floats
    first_score: Floats
    distributions: "Distributions | None"
    resolution: float

    @cached_property
    def members(self) -> Ints:
        """The experts who are pooled for this target: no benchmarks, and none who never forecast it."""
        return np.flatnonzero(~self.benchmark & self.present.any(axis=0))

    @cached_property
    def past(self) -> Ints:
        """The forecasts that enter histories, in the order in which they do."""
        known = np.flatnonzero(self.known_order >= 0)
        return known[np.argsort(self.known_order[known])]

    def vectors(self, space: Space) -> Floats:
        """The pooling vectors (T, d) in a space."""
        return self.z[:, [self.variables.index(name) for name in space.variables]]
