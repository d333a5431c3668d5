"""The arrays of a store: their names, axes, types and chunks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from backtest.store.checked import ROOT

BACKTEST_AXES = ("target", "pool")
RESULT_AXES = (*BACKTEST_AXES, "time")
EXPERT_AXES = ("target", "time", "expert")
POOL_COORDINATES = ("method", "name", "space", "lookahead", "placebo")
DISTRIBUTIONS = "distributions"  # the subgroup

# Fields of `Aligned` that are stored under their own names, with their axes.
INPUTS = {
    "origin": ("target", "time"),
    "outcome": ("target", "time"),
    "first_outcome": ("target", "time"),
    "known_order": ("target", "time"),
    "n_history": ("target", "time"),
    "resolution": ("target",),
    "expert_score": EXPERT_AXES,
    "first_score": EXPERT_AXES,
    "present": EXPERT_AXES,
    "z": ("target", "time", "variable"),
}


@dataclass(frozen=True)
class Chunking:
    """How many targets and pools a chunk spans. It always spans all times and experts."""

    targets: int
    pools: int
    input_targets: int  # inputs are smaller, so their chunks span several chunks of results


@dataclass(frozen=True)
class Block:
    """The backtests of one chunk of results. One task owns it."""

    targets: range
    pools: range

    @property
    def region(self) -> tuple[slice, slice]:
        """Its place in an array on (target, pool, ...)."""
        return slice(self.targets.start, self.targets.stop), slice(self.pools.start, self.pools.stop)

    def __len__(self) -> int:
        return len(self.targets) * len(self.pools)


def spans(count: int, size: int) -> list[range]:
    """`range(count)` in pieces of `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def chunk_key(name: str, spec: Mapping[str, Any], block: Block) -> str:
    """The key of the chunk of a result array that holds a block."""
    start = {"target": block.targets.start, "pool": block.pools.start}
    places = (start.get(axis, 0) // size for axis, size in zip(spec["axes"], spec["chunks"], strict=True))
    return f"{name}/c/{'/'.join(map(str, places))}"


def keys(name: str, spec: Mapping[str, Any]) -> Iterator[str]:
    """The key of every chunk of an array."""
    counts = (range(-(-length // size)) for length, size in zip(spec["shape"], spec["chunks"], strict=True))
    return (f"{name}/c/{'/'.join(map(str, place))}" for place in product(*counts))


def written_by(block: Block, arrays: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The arrays that a block's task writes to, with `done`, its record, last."""
    names = [
        name
        for name, spec in arrays.items()
        if spec["result"] and name != "done" and ("pool" in spec["axes"] or block.pools.start == 0)
    ]
    return [*names, "done"]


def entries(arrays: Mapping[str, Any]) -> set[str]:
    """What a store's top folder holds."""
    return {ROOT, *(name.partition("/")[0] for name in arrays)}
