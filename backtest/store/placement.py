"""Moves results between a batch's ragged rows and a store's arrays. Nothing else needs to know how those are packed."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Ints
from backtest.core.batch import Batch, find
from backtest.core.times import NO_TIME
from backtest.distributions import Distributions
from backtest.pools import Choice
from backtest.store import schema

if TYPE_CHECKING:
    from backtest.store.results import Results


@dataclass(frozen=True)
class Placement:
    """Where a batch's rows and listed experts stand in a whole store, found by their labels and times.

    Arrays of results are (pools, R, ...), and those of experts (R, listed). What the store lacks is a gap.
    """

    results: "Results"
    batch: Batch

    @cached_property
    def targets(self) -> Ints:
        """(N,) each target's index in the store, or -1."""
        return self.results.positions("target", self.batch.targets)

    @cached_property
    def _steps(self) -> Ints:
        """(R,) each row's position along time, or -1."""
        results = self.results
        own = self.batch.rows.target
        steps = find(self.batch.times, results.ticks)
        if results.attrs["packed"]:
            ticks = results.stored(schema.STEP_TIME, self.targets.clip(0))
            target, step = np.nonzero(ticks != NO_TIME)
            keys = results.cell(target, ticks[target, step])
            steps = np.where(steps < 0, -1, np.append(step, -1)[find(results.cell(own, self.batch.times), keys)])
        return np.where(self.targets[own] < 0, -1, steps)

    @cached_property
    def _columns(self) -> Ints:
        """(N or 1, listed) each expert's position along the experts, or -1."""
        experts = self.results.positions("expert", [self.batch.experts[index] for index in self.batch.listed])
        if not self.results.attrs["packed"]:
            return experts[None]
        same = self.results.coordinate(schema.MEMBER_EXPERT)[self.targets, None] == experts[:, None]
        return np.where(same.any(axis=2) & (experts >= 0), same.argmax(axis=2), -1)

    def _axes(self, name: str) -> dict[str, int]:
        spec = self.results.attrs["arrays"][name]
        return dict(zip(spec["axes"], spec["shape"], strict=True))

    def blank(self, name: str, n_pools: int) -> NDArray[Any]:
        """Gaps in the shape of one of the store's results."""
        sizes = self._axes(name) | {"pool": n_pools, "time": len(self.batch.rows), "expert": len(self.batch.listed)}
        shape = [sizes[axis] for axis in self._axes(name) if axis != "target"]
        dtype = self.results.dtype(name)
        return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)

    def done(self, pool: int) -> bool:
        """Whether the store has finished a pool's backtest of every target."""
        return bool((self.targets >= 0).all() and self.results.stored("done", self.targets, pool).all())

    def read(self, name: str, pools: Ints) -> NDArray[Any]:
        """A result of some pools."""
        values = self.blank(name, len(pools))
        sizes = self.results.chunking
        rows = np.flatnonzero(self._steps >= 0)
        target = self.targets[self.batch.rows.target[rows]]
        for first_pool in np.unique(pools // sizes.pools).tolist():
            columns = np.flatnonzero(pools // sizes.pools == first_pool)[:, None]
            for first_target in np.unique(self.targets[self.targets >= 0] // sizes.targets).tolist():
                own = target // sizes.targets == first_target
                block = self.results.block(name, first_target, first_pool)
                found = block[target[own] % sizes.targets, pools[columns] % sizes.pools, self._steps[rows[own]]]
                values[columns, rows[own]] = self._listed(found, rows[own]) if name == "weight" else found
        return values

    def _listed(self, weights: NDArray[Any], rows: Ints) -> NDArray[Any]:
        """Weights on the store's experts as weights on the listed ones. Who is not there has the weight 0."""
        nothing = np.where(np.isnan(weights).all(axis=-1, keepdims=True), np.nan, 0.0)
        columns = self._columns[self.batch.rows.target[rows]] if len(self._columns) > 1 else self._columns
        return np.take_along_axis(np.concatenate((weights, nothing), axis=-1), columns[None], axis=-1)

    def choice(self, pool: int) -> Choice:
        """What the store keeps of a pool, over the batch's members. The weights are NaN if it keeps none."""
        results = self.results

        def read(name: str) -> NDArray[Any]:
            return np.asarray(self.read(name, np.array([pool]))[0])

        names = [name for name in results.attrs["arrays"] if name.startswith(schema.DETAILS)]
        details = {name.removeprefix(schema.DETAILS): read(name) for name in names}
        forecast = None
        kind = read(schema.POOLED_KIND) if schema.POOLED_KIND in results else np.zeros(0)
        if kind.any():
            size = read(schema.POOLED_SIZE)
            values = read(schema.POOLED_VALUES)
            forecast = Distributions(kind, size, values[np.arange(values.shape[1]) < size[:, None]])
        weights = np.full((len(self.batch.rows), len(self.batch.members)), np.nan)
        if "weight" in results:
            weights = read("weight")[:, ~self.batch.benchmark[self.batch.listed]]
        return Choice.of_weights(
            weights,
            chosen={name: read(name) for name in results.attrs["parameters"]},
            neighbours=read("neighbours"),
            forecast=forecast,
            details={name: values for name, values in details.items() if not np.isnan(values).all()},
        )

    def dense(self, name: str, values: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `read`, for a batch of a whole block: its part of the store's array, on all times."""
        axes = self._axes(name)
        gap = np.nan if values.dtype.kind == "f" else 0
        target = self.batch.rows.target
        if "expert" in axes:
            weighed = ~np.isnan(values).all(axis=-1, keepdims=True) & (name == "weight")
            # The last column takes the experts that a target lacks.
            wide = np.where(weighed, np.zeros(axes["expert"] + 1), np.nan)
            columns = self._columns[target] if len(self._columns) > 1 else self._columns
            np.put_along_axis(wide, np.broadcast_to(columns, values.shape), values, axis=-1)
            values = wide[..., :-1]
        if "pool" not in axes:
            dense = np.full((len(self.targets), axes["time"], *values.shape[1:]), gap, values.dtype)
            dense[target, self._steps] = values
            return dense
        dense = np.full((len(self.targets), len(values), axes["time"], *values.shape[2:]), gap, values.dtype)
        dense[target, :, self._steps] = values.swapaxes(0, 1)
        return dense
