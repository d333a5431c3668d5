"""Reads a store back into the objects that made it, without xarray."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Ints
from backtest.core.batch import Aligned, TargetData
from backtest.core.spaces import Space
from backtest.core.times import within
from backtest.distributions import Distributions
from backtest.errors import InputError
from backtest.pools import Method, get_method, method_names
from backtest.pools.backtests import Contest, Pool
from backtest.store import layout
from backtest.store.checked import ROOT, CheckedStore, DamagedStoreError, open_array, read_attributes
from backtest.store.layout import Chunking
from backtest.store.paths import StorePath

if TYPE_CHECKING:
    from backtest.core.times import TimeKind


class Reader:
    """One store, finished or being built. It keeps the last chunk of inputs that it read."""

    def __init__(self, place: StorePath, methods: Mapping[str, Method] | None = None) -> None:
        attributes = read_attributes(place)
        if attributes is None or "arrays" not in attributes:
            raise DamagedStoreError(place, ROOT, "is missing or unreadable")
        self.place, self.attributes = place, attributes
        self.chunking = Chunking(**attributes["chunking"])
        self._methods = dict(methods or {})
        self._store = CheckedStore(place)
        self._arrays: dict[str, zarr.Array[Any]] = {}
        self._labels: dict[str, tuple[Any, ...]] = {}
        self._places: dict[str, dict[Any, int]] = {}
        self._pools: dict[int, Pool] = {}
        self._inputs: tuple[int, Aligned] | None = None

    def has(self, name: str) -> bool:
        """Whether the store holds an array."""
        return name in self.attributes["arrays"]

    def read(self, name: str, region: Any = Ellipsis) -> NDArray[Any]:
        """Part of an array. Each axis is indexed on its own."""
        if name not in self._arrays:
            self._arrays[name] = open_array(self._store, self.place, name)
        return np.asarray(self._arrays[name].oindex[region])

    def labels(self, coordinate: str) -> tuple[Any, ...]:
        """A coordinate's values."""
        if coordinate not in self._labels:
            self._labels[coordinate] = tuple(self.read(coordinate).tolist())
        return self._labels[coordinate]

    def places(self, coordinate: str) -> dict[Any, int]:
        """Where each label stands on its axis."""
        if coordinate not in self._places:
            self._places[coordinate] = {label: place for place, label in enumerate(self.labels(coordinate))}
        return self._places[coordinate]

    @cached_property
    def times(self) -> Ints:
        """The time axis, as ticks."""
        return self.read("time")

    @cached_property
    def _tune(self) -> Bools:
        return tuned(self.times, self.attributes["time_kind"], self.attributes["evaluation"]["tune_from"])

    def pool(self, index: int) -> Pool:
        """The pool at a place on its axis."""
        if index not in self._pools:
            label, name = self.labels("pool")[index], self.labels("name")[index]
            recipe = self.attributes["pools"].get(label) or self.attributes["pools"][name]
            self._pools[index] = Pool(
                index=index,
                label=label,
                name=name,
                method=self._method(recipe["method"]),
                settings=_with_infinities(recipe["settings"]),
                space=self._space(self.labels("space")[index]),
                placebo=self.labels("placebo")[index],
                sources=tuple(self.pool(source) for source in recipe.get("sources", ())),
            )
        return self._pools[index]

    def _method(self, name: str) -> Method:
        if name in self._methods:
            return self._methods[name]
        if name not in method_names():
            raise InputError(
                f'{self.place} was made with the method "{name}", which is needed to work this out again. '
                "Register it with backtest.register_method, and ask from Python."
            )
        return get_method(name)

    def _space(self, name: str) -> Space | None:
        if not name:
            return None
        stored = self.attributes["spaces"][name].items()
        fields: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in stored}
        return Space(**fields)

    def target(self, index: int) -> TargetData:
        """One target's inputs."""
        size = self.chunking.input_targets
        first, kept = index - index % size, self._inputs
        if kept is None or kept[0] != first:
            self._inputs = kept = first, self._read_inputs(slice(first, first + size))
        return kept[1].target(index - first)

    def contest(self, index: int) -> Contest:
        """One target, ready for its pools."""
        target = self.target(index)
        return Contest(target, self._tune[target.rows], self.attributes["seed"])

    def _read_inputs(self, rows: slice) -> Aligned:
        distributions, group = None, layout.DISTRIBUTIONS
        if self.has(f"{group}/kind"):
            edges = self.read(f"{group}/start", slice(rows.start, rows.stop + 1))
            values = self.read(f"{group}/values", slice(int(edges[0]), int(edges[-1])))
            distributions = Distributions(self.read(f"{group}/kind", rows), self.read(f"{group}/size", rows), values)
        arrays: dict[str, Any] = {name: self.read(name, rows) for name in layout.INPUTS if self.has(name)}
        return Aligned(
            time_kind=self.attributes["time_kind"],
            targets=self.labels("target")[rows],
            times=self.times,
            experts=self.labels("expert"),
            variables=self.labels("variable"),
            benchmark=np.array(self.labels("benchmark"), dtype=bool),
            distributions=distributions,
            **arrays,
        )


def tuned(times: Ints, kind: "TimeKind", tune_from: str | int | None) -> Bools:
    """The times that count towards the choice of cell."""
    return within(times, kind, tune_from, None, names=("tune_from", "end"))


def _with_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value
