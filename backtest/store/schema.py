"""Every name in a store, and where each value stands. Spaces, options and chunking are kept by their fields' names.

Format 2 holds all that format 1 did under the same names, and adds to it:

- Chunks are cut along time too, and those that hold none of their targets' times are not written. The attribute
  `manifest` lists the others, so that a lost chunk is never taken for a gap.
- A study too sparse for the dimensions `time` and `expert` is packed: `step` counts each target's own times, and
  `member` its own experts.
- The groups `history` and `revisions` date every outcome, `pooled` holds forecasts that are not mixtures, and `details`
  holds what else a method keeps. The group `state` holds what a later run resumes from.

Format 3 adds the arrays `slip` and `bounds`, without which a reader would misjudge its pools.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.history import NEVER
from backtest.core.spaces import Space
from backtest.core.times import NO_TIME
from backtest.pools.backtests import Pool
from backtest.pools.method import PoolOptions

ROOT = "zarr.json"
FORMAT = "pool-backtest"
FORMAT_VERSION = 3

BACKTEST_AXES = ("target", "pool")
RESULT_AXES = ("target", "pool", "time")
ROW_AXES = ("target", "time")
ENTRY_AXES = ("target", "time", "expert")
PACKED_AXES = {"time": "step", "expert": "member"}
POOL_COORDINATES = ("method", "name", "space", "lookahead", "placebo")
STEP_TIME = "step_time"  # (target, step) in a packed store: each step's time
MEMBER_EXPERT = "member_expert"  # (target, member): each member's index on `expert`, or -1

SCALE = "history/scale"  # these two only where experts gave forecasts
SQUARED_SCALE = "history/squared_scale"
# The name on disk, and the field that it holds.
ROW_ARRAYS = {
    "origin": "origin",
    "outcome": "outcome",
    "first_outcome": "first_outcome",  # only where it differs from the outcome
    "known_order": "known_order",
    "n_history": "n_history",
    "z": "z",
    "history/period": "period",
    "history/origin_period": "origin_period",
    "history/made": "made",
    "history/known": "known",
    SCALE: "scale",
    SQUARED_SCALE: "squared_scale",
}
ENTRY_ARRAYS = {
    "expert_score": "log_score",
    "first_score": "first_score",  # only beside `first_outcome`
    "stated/mean": "mean",
    "stated/pit": "pit",
    "stated/pit_below": "pit_below",
    "slip": "slip",
}
CONDITIONS = "conditions/codes"  # (target, time, variable): indexes into the attribute `conditions`
PRESENT = "present"
RESOLUTION = "resolution"
BOUNDS = "bounds"  # (target, side)
RECORD = ("fingerprint", "done")  # of each backtest
# Experts' distributions. Their numbers stand end to end by chunk of time and then by target, so that a new time
# changes only the end. `START` (chunks of time × (targets + 1),) says where each target's begin.
KIND, SIZE, START, VALUES = (f"distributions/{name}" for name in ("kind", "size", "start", "values"))
REVISED_TARGET, REVISED_TIME, REVISED_AT, REVISED_OUTCOME = (
    f"revisions/{name}" for name in ("target", "time", "known", "outcome")
)
POOLED_KIND, POOLED_SIZE, POOLED_VALUES = (f"pooled/{name}" for name in ("kind", "size", "values"))
POOLED_FINGERPRINT = "pooled/fingerprint"  # of each forecast, in a long study; no reader of results needs it
DETAILS = "details/"
STATE = "state"  # a group of files, one for each costly backtest, from which a later run resumes
MEASURES = ("crps", "wis", "pit", "cover50", "cover90")  # where experts gave distributions
LOSS = "loss"  # the study's metric, unless that is the log score
WORK = ("computed", "copied", "resumed", "kernel_seconds", "tasks")

RESERVED = {
    *(name.partition("/")[0] for name in (*ROW_ARRAYS, *ENTRY_ARRAYS, KIND, REVISED_AT, POOLED_KIND, CONDITIONS)),
    DETAILS.rstrip("/"),
    *(f"{prefix}{name}" for name in (*MEASURES, LOSS) for prefix in ("", "expert_")),
    *POOL_COORDINATES, PRESENT, RESOLUTION, BOUNDS, STATE, STEP_TIME, MEMBER_EXPERT,
    "target", "pool", "time", "expert", "variable", "benchmark", "score", "neighbours", "weight", "done", "fingerprint",
}  # fmt: skip


_GAPS = {"known_order": -1, CONDITIONS: -1, "history/known": NEVER}
_GAPS |= dict.fromkeys(("origin", "history/made", STEP_TIME), NO_TIME)


def gap_of(name: str, dtype: np.dtype[Any]) -> Any:
    """What an array holds at a time that a target lacks."""
    return np.nan if dtype.kind == "f" else _GAPS.get(name, 0)


@dataclass(frozen=True)
class Chunking:
    """How many targets, pools and times a chunk spans. It always spans all experts."""

    targets: int
    pools: int
    input_targets: int  # inputs are smaller, so their chunks span several chunks of results
    times: int


def space_from_json(stored: Mapping[str, Any]) -> Space:
    """An entry of the attribute `spaces`."""
    return Space(**_with_tuples(stored))


def options_from_json(stored: Mapping[str, Any]) -> PoolOptions:
    """A pool's `options` in the attribute `pools`."""
    return PoolOptions(**_with_tuples(stored))


def _with_tuples(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}


def recipe_of(pool: Pool) -> dict[str, Any]:
    """An entry of the attribute `pools`."""
    # JSON has no infinity, and Zarr readers in other languages refuse Python's spelling of it.
    settings = json.loads(json.dumps(dict(pool.settings)), parse_constant=lambda name: name.lower()[:-5])
    sources = {"sources": [source.index for source in pool.sources]} if pool.sources else {}
    return {
        "method": pool.method.name,
        "settings": settings,
        "options": asdict(pool.options),
        **sources,
    }


def column_names(columns: Iterable[str], parameters: Iterable[str] = ()) -> dict[str, str]:
    """The targets' columns, by names that are safe as keys and clash with no other array."""
    taken = {*RESERVED, *PACKED_AXES.values(), *parameters}
    named: dict[str, str] = {}
    for column in columns:
        name = "target_name" if column == "target" else re.sub(r"\W+", "_", column).strip("_") or "column"
        while name.casefold() in {other.casefold() for other in (*taken, *named)}:
            name = f"target_{name}"
        named[name] = column
    return named


def pool_coordinates(pools: Sequence[Pool]) -> dict[str, NDArray[Any]]:
    """The arrays along the axis `pool`."""
    return {
        "pool": np.array([pool.label for pool in pools], object),
        "method": np.array([pool.method.name for pool in pools], object),
        "name": np.array([pool.name for pool in pools], object),
        "space": np.array([pool.space.name if pool.space else "" for pool in pools], object),
        "lookahead": np.array([pool.lookahead for pool in pools]),
        "placebo": np.array([pool.placebo for pool in pools]),
    }


def upgraded(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a store of any released format, with all that the present format has."""
    attributes = {**attributes, "evaluation": {"baseline": "equal"} | attributes["evaluation"]}
    if attributes["format_version"] >= 2:
        return dict(attributes)
    plain = asdict(PoolOptions())
    return {
        **attributes,
        "evaluation": {"metric": "log_score", "scale": "natural", "log_offset": 1.0} | attributes["evaluation"],
        "pools": {name: {"options": plain} | pool for name, pool in attributes["pools"].items()},
        "chunking": {"times": 2**62} | attributes["chunking"],
        "column_names": {name: name for name in attributes["target_columns"]},
        "horizon_column": "horizon",
        "packed": False,
        "floor": None,
        "conditions": {},
    }


@dataclass(frozen=True)
class Block:
    """The backtests whose results share chunks. One task owns it."""

    targets: range
    pools: range

    @property
    def region(self) -> tuple[slice, slice]:
        """Its position in an array on (target, pool, ...)."""
        return slice(self.targets.start, self.targets.stop), slice(self.pools.start, self.pools.stop)

    def __len__(self) -> int:
        return len(self.targets) * len(self.pools)


def spans(count: int, size: int) -> list[range]:
    """`range(count)` in pieces of `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def written_times(attributes: Mapping[str, Any], targets: range) -> range:
    """The chunks of time that are written for some targets, from the manifest. Format 1 wrote its only one."""
    if "manifest" not in attributes:
        return range(1)
    size = attributes["chunking"]["targets"]
    firsts, stops = zip(*attributes["manifest"][targets.start // size : -(-targets.stop // size)], strict=True)
    return range(min(firsts), max(stops))


def chunk_keys(attributes: Mapping[str, Any], name: str, block: Block | None = None) -> Iterator[str]:
    """The key of each chunk of an array that is written, or of those that hold a block."""
    spec = attributes["arrays"][name]
    axes = spec["axes"]
    sizes = dict(zip(spec["axes"], spec["chunks"], strict=True))
    chunks = {axis: range(-(-length // sizes[axis])) for axis, length in zip(axes, spec["shape"], strict=True)}
    if block is not None:
        starts = {"target": block.targets.start, "pool": block.pools.start}
        chunks |= {axis: range(at // sizes[axis], at // sizes[axis] + 1) for axis, at in starts.items() if axis in axes}
    for first in chunks[axes[0]]:
        others = [
            written_times(attributes, range(first * sizes["target"], (first + 1) * sizes["target"]))
            if axis == "time" and axes[0] == "target"
            else chunks[axis]
            for axis in axes[1:]
        ]
        yield from (f"{name}/c/{'/'.join(map(str, index))}" for index in product([first], *others))


def is_gap(attributes: Mapping[str, Any], key: str) -> bool:
    """Whether a chunk was left unwritten because none of its targets has a time in it."""
    name, _, numbers = key.partition("/c/")
    spec = attributes["arrays"].get(name)
    if spec is None or spec["axes"][0] != "target" or "time" not in spec["axes"]:
        return False
    index = dict(zip(spec["axes"], map(int, numbers.split("/")), strict=True))
    size = spec["chunks"][0]
    return index["time"] not in written_times(attributes, range(index["target"] * size, (index["target"] + 1) * size))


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
    return {ROOT, STATE, *(name.partition("/")[0] for name in arrays)}
