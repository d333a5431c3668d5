"""Which arrays a study's store has, and how long their axes are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from backtest.errors import InputError
from backtest.pools.backtests import FOLLOWED, Pool
from backtest.pools.problem import COEFFICIENTS, FITTED
from backtest.store import schema
from backtest.store.outline import Outline

MAX_DENSE_CELLS = 200_000_000  # targets × times × experts; a larger study is packed
MAX_SPARSITY = 10  # cells for each forecast that an expert gave, in a store of more than that many cells
CHUNK_TIMES = 256

Arrays = dict[str, tuple[tuple[str, ...], type]]  # each one's axes and type


def parameters_of(pools: Iterable[Pool]) -> list[str]:
    """The names of what any of some pools chooses for each forecast."""
    chosen = (name for pool in pools for name in ((FOLLOWED,) if pool.sources else pool.method.chooses))
    return list(dict.fromkeys(("rho", "tau", *chosen)))


@dataclass(frozen=True)
class Layout:
    """The arrays of one study's store."""

    outline: Outline
    pools: Sequence[Pool]
    weights: bool  # whether they are kept
    has_loss: bool  # whether the study's metric is other than the log score

    @cached_property
    def packed(self) -> bool:
        """Whether each target stands on times and experts of its own."""
        head = self.outline.head
        return len(head.targets) * len(self.outline.times) * len(head.experts) > MAX_DENSE_CELLS

    @property
    def chunk_times(self) -> int:
        """The times in a chunk. A long study is cut along time, so that a new time rewrites little."""
        return CHUNK_TIMES if self._n_times > 2 * CHUNK_TIMES else self._n_times

    @property
    def _n_times(self) -> int:
        return int(self.outline.extents.rows.max()) if self.packed else len(self.outline.times)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each axis of the results."""
        outline = self.outline
        sizes = {
            "target": len(outline.head.targets),
            "pool": len(self.pools),
            "time": self._n_times,
            "expert": outline.members.shape[1] if self.packed else len(outline.head.experts),
        }
        if schema.POOLED_VALUES in self.results:
            sizes["number"] = outline.pooled_size
        return sizes | {f"{name}_index": width for name, width in self._details.items()}

    @cached_property
    def distinct_pools(self) -> list[Pool]:
        """One pool of each name, and each that chooses among others."""
        return list({pool.label if pool.sources else pool.name: pool for pool in self.pools}.values())

    @cached_property
    def _details(self) -> dict[str, int]:
        widths: dict[str, int] = {}
        if any(pool.recalibrates for pool in self.distinct_pools):
            widths |= {"beta": 3, "correction": 3}
        if any(pool.method.fits_expert for pool in self.distinct_pools):
            widths |= {FITTED: 3, COEFFICIENTS: 2 + len(self.outline.head.variables)}
        return widths

    @cached_property
    def parameters(self) -> list[str]:
        """The parameters that any of the pools chooses."""
        for method in (pool.method for pool in self.distinct_pools):
            for name in method.chooses:
                if name in schema.RESERVED or not name.isidentifier():
                    raise InputError(
                        f'The method "{method.name}" chooses "{name}", which a store cannot hold. Rename it.'
                    )
        return parameters_of(self.distinct_pools)

    @cached_property
    def inputs(self) -> Arrays:
        """The arrays that hold a column of the rows or of the entries."""
        fields = self.outline.fields
        rows = self.outline.head.rows
        arrays: Arrays = {schema.STEP_TIME: (schema.ROW_AXES, np.int64)} if self.packed else {}
        for name, field in schema.ROW_ARRAYS.items():
            if field in fields:
                arrays[name] = (*schema.ROW_AXES, *["variable"] * (name == "z")), getattr(rows, field).dtype.type
        if self.outline.head.conditions and "conditions" in fields:
            arrays[schema.CONDITIONS] = (*schema.ROW_AXES, "variable"), np.int64
        types: dict[str, type] = {
            name: np.bool_ if name == "slip" else np.float64
            for name, field in schema.ENTRY_ARRAYS.items()
            if field in fields
        }
        types[schema.PRESENT] = np.bool_
        if "distributions" in fields:
            types |= {schema.KIND: np.int8, schema.SIZE: np.int32}
        return arrays | {name: (schema.ENTRY_AXES, dtype) for name, dtype in types.items()}

    @cached_property
    def results(self) -> Arrays:
        """The arrays that tasks fill."""
        axes = schema.RESULT_AXES
        measures = [*(schema.MEASURES if self.outline.has_spread else ()), *([schema.LOSS] if self.has_loss else [])]
        arrays: Arrays = dict.fromkeys(("score", "neighbours", *self.parameters, *measures), (axes, np.float64))
        arrays |= {f"expert_{name}": (schema.ENTRY_AXES, np.float64) for name in measures}
        if self.outline.has_spread and self.chunk_times < self._n_times:
            arrays[schema.POOLED_FINGERPRINT] = axes, np.uint64
        if self.weights:
            arrays["weight"] = (*axes, "expert"), np.float64
        if self.outline.pooled_size and any(pool.issues_forecasts for pool in self.distinct_pools):
            arrays |= {schema.POOLED_KIND: (axes, np.int8), schema.POOLED_SIZE: (axes, np.int64)}
            arrays[schema.POOLED_VALUES] = (*axes, "number"), np.float64
        arrays |= {schema.DETAILS + name: ((*axes, f"{name}_index"), np.float64) for name in self._details}
        return arrays | {"fingerprint": (schema.BACKTEST_AXES, np.uint64), "done": (schema.BACKTEST_AXES, np.bool_)}

    def require_within_limit(self, study: str) -> None:
        """Refuse a study whose store would be large and nearly empty, even when packed."""
        cells = prod(self.sizes[axis] for axis in schema.ENTRY_AXES)
        limit = max(MAX_DENSE_CELLS, MAX_SPARSITY * int(self.outline.extents.entries.sum()))
        if cells > limit:
            raise InputError(
                f"{study} has {cells:,} targets × times × experts, counting the most that one target has of "
                f"each, and the limit is {limit:,}. Split the study into several."
            )

    @property
    def nbytes(self) -> int:
        """The size of the store's arrays before compression, without the times that a target lacks."""
        extents = self.outline.extents
        sizes = self.sizes | {"target": 1, "time": int(extents.rows.sum())}
        numbers = sizes["time"] * (len(schema.ROW_ARRAYS) - 2 + len(self.outline.head.variables) + sizes["expert"])
        numbers += sum(prod(sizes[axis] for axis in axes) for axes, _ in self.results.values())
        return 8 * (numbers + int(extents.values.sum()))
