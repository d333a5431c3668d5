"""Tells which backtests of an earlier store still stand, by their fingerprints, and copies them."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.combine import Combiner, linear
from backtest.core.arrays import Bools, Ints
from backtest.core.code_hash import fingerprint, wrap_errors
from backtest.core.digests import digest
from backtest.metrics import Metric, Objective
from backtest.pools import Method, PoolOptions
from backtest.pools.backtests import Group, Pool
from backtest.store import schema
from backtest.store.chunks import DamagedStoreError
from backtest.store.results import Results, move_experts
from backtest.store.schema import Block
from backtest.store.states import StateKey, list_states

# Part of every fingerprint. Change it when a release changes the results of all methods; else raise a method's version.
RESULTS_VERSION = "0.1.0"


class CodeHash(NamedTuple):
    """What the results of a method, metric or combiner depend on, beside inputs and settings."""

    digest: bytes
    modules: tuple[ModuleType, ...]  # the user's own


def code_hash(component: Method | Metric | Combiner, folder: Path) -> CodeHash:
    """A component's version and, since users forget to raise it, the code of one that is not ours."""
    parts: tuple[Any, ...]
    if isinstance(component, Method):
        parts = (component.function or component.learner, component.search, component.cost, component.check)
    else:
        parts = (component.loss if isinstance(component, Metric) else component.function,)
    code, modules = None, list[ModuleType]()
    if not (getattr(parts[0], "__module__", None) or "").startswith("backtest."):
        with wrap_errors(f'The {type(component).__name__.lower()} "{component.name}"'):
            code, modules = fingerprint(parts, folder)
    return CodeHash(digest(RESULTS_VERSION, component.name, component.version, code), tuple(modules))


def recipe_digest(pool: Pool, objective: Objective, hashes: Mapping[tuple[type, str], CodeHash]) -> bytes:
    """What a pool's method, settings and objective add to its fingerprints. Defaults add nothing, as in format 1."""
    parts: list[object] = [hashes[Method, pool.method.name].digest, json.dumps(pool.settings, sort_keys=True)]
    if not _is_plain(pool, objective):
        parts += [hashes[Metric, objective.metric.name].digest, hashes[Combiner, pool.combiner.name].digest]
        parts += [objective.scale == "log" and objective.log_offset, schema.options_to_json(pool.options)]
    return digest(*parts)


def _is_plain(pool: Pool, objective: Objective) -> bool:
    """Whether a pool learns from its own target's log scores alone."""
    own = pool.options == PoolOptions() and pool.method.learner is None
    return own and pool.combiner == linear and objective.metric.name == "log_score"


class TargetDigests:
    """Digests of one target's inputs. Other targets, and experts who never forecast this one, play no part."""

    def __init__(self, group: Group) -> None:
        self._group = group
        batch, rows, members = group.batch, group.batch.rows, group.batch.members
        parts: list[object] = [
            [batch.experts[k] for k in members], rows.time, rows.known_order, rows.n_history, group.tune,
            group.scores.log_scores, batch.spread(batch.entries.first_score, members), batch.presence(members),
        ]  # fmt: skip
        if (given := batch.forecasts(batch.listed)) is not None:
            parts += [
                given.kind,
                given.size,
                given.values,
                rows.outcome,
                rows.first_outcome,
                float(batch.resolution[0]),
            ]
        if batch.entries.slip is not None and batch.entries.slip.any():
            parts.append(batch.entries.slip)
        self.scores = digest(*parts)
        self._others: dict[object, bytes] = {}

    def of(self, pool: Pool) -> bytes:
        """All of the target's inputs that can reach a pool which is not plain, but for its space."""
        key = pool.options.learn_from
        if key not in self._others:
            batch, rows, entries = self._group.batch, self._group.batch.rows, self._group.batch.entries
            dates = rows.origin, rows.period, rows.origin_period, rows.made, rows.known
            stated = (
                None if each is None or np.isnan(each).all() else each
                for each in (entries.mean, entries.pit, entries.pit_below)
            )
            revisions = batch.revisions.columns().values() if key == "newest" else ()
            self._others[key] = digest(
                self.scores, *dates, *stated, *revisions, batch.floor, batch.benchmark[batch.listed]
            )
        return self._others[key]

    def space(self, pool: Pool) -> bytes:
        """The target's pooling vectors in a pool's space."""
        space = pool.space
        assert space is not None
        if space not in self._others:
            self._others[space] = digest(space, self._group.batch.vectors(space))
        return self._others[space]


@dataclass(frozen=True)
class Fingerprints:
    """A number for each backtest that changes whenever its results could."""

    objective: Objective
    seed: int
    recipes: Mapping[str, bytes]  # by `recipe_key`
    # For pools that share a history, by `group_key`: a digest of the inputs of each target's whole group.
    groups: Mapping[object, Mapping[int, bytes]]

    def of(self, target: int, inputs: TargetDigests, pool: Pool) -> int:
        """One backtest's fingerprint."""
        return int.from_bytes(self._digest(target, inputs, pool)[:8], "little")

    def _digest(self, target: int, inputs: TargetDigests, pool: Pool) -> bytes:
        own = inputs.scores if _is_plain(pool, self.objective) else inputs.of(pool)
        parts: list[object] = [own + self.recipes[recipe_key(pool)]]
        if pool.space is not None:
            parts.append(inputs.space(pool))
        if pool.placebo:
            parts.append((pool.placebo, self.seed))
        if pool.options.share:
            parts.append(self.groups[group_key(pool)][target])
        return digest(*parts, *((source.index, self._digest(target, inputs, source)) for source in pool.sources))


def recipe_key(pool: Pool) -> str:
    """The same for pools that differ only in their space."""
    return pool.label if pool.sources else pool.name


def group_key(pool: Pool) -> object:
    """The same for pools that read the same inputs of the same groups."""
    return pool.options.share, pool.options.learn_from, pool.space


class PreviousStore:
    """A finished store, seen from the one that is being built."""

    def __init__(self, old: Results, new: Results) -> None:
        self.old, self._new = old, new
        self._indexes = {
            axis: np.array([old.index(axis).get(label, -1) for label in new.labels(axis)], dtype=np.int64)
            for axis in ("target", "pool", "expert")
        }

    @cached_property
    def states(self) -> dict[int, list[StateKey]]:
        """The learners' states that it holds, by fingerprint."""
        return list_states(self.old.path)

    def _overlap(self, block: Block) -> tuple[Ints, Ints, tuple[Ints, Ints]]:
        """The block's rows and columns that the old store has too, and their indexes there."""
        targets, pools = self._indexes["target"][block.region[0]], self._indexes["pool"][block.region[1]]
        rows, columns = np.flatnonzero(targets >= 0), np.flatnonzero(pools >= 0)
        return rows, columns, (targets[rows], pools[columns])

    def holds(self, block: Block, fingerprints: NDArray[np.uint64]) -> Bools:
        """Which of a block's backtests were done there, from the same inputs and settings."""
        found = np.zeros(fingerprints.shape, dtype=bool)
        rows, columns, there = self._overlap(block)
        if len(rows) and len(columns):
            with suppress(DamagedStoreError):
                same = self.old.stored("fingerprint", *there) == fingerprints[np.ix_(rows, columns)]
                found[np.ix_(rows, columns)] = same & self.old.stored("done", *there)
        return found

    def copy(self, block: Block, results: Mapping[str, NDArray[Any]]) -> None:
        """Fill in the backtests that are not done yet. Those in damaged chunks are left to be computed."""
        wanted = self.holds(block, results["fingerprint"]) & ~results["done"]
        # A parameter that the old store lacks belongs to other methods, but its weights cannot be done without.
        if not wanted.any() or ("weight" in results and "weight" not in self.old):
            return
        rows, columns, there = self._overlap(block)
        names = [name for name in results if name not in ("done", "fingerprint") and name in self.old]
        try:
            arrays = {name: self.old.stored(name, *there) for name in names}
            axes = [self.old.own_axes(target) for target in there[0].tolist()]
        except DamagedStoreError:
            return
        for old_row, (row, (old_ticks, old_experts)) in enumerate(zip(rows.tolist(), axes, strict=True)):
            taken, (ticks, experts) = np.flatnonzero(wanted[row, columns]), self._new.own_axes(block.targets[row])
            _, steps, old_steps = np.intersect1d(ticks, old_ticks, assume_unique=True, return_indices=True)
            for name, array in arrays.items() if len(taken) else ():
                values, out = array[old_row][np.ix_(taken, old_steps)], results[name][row]
                if name == "weight":  # a new expert has weight 0
                    moved = self._indexes["expert"][experts]
                    values = move_experts(values, old_experts, np.where(moved < 0, -1 - experts, moved), 0.0)
                trailing = tuple(slice(min(pair)) for pair in zip(values.shape[2:], out.shape[2:], strict=True))
                out[(*np.ix_(columns[taken], steps), *trailing)] = values[(..., *trailing)]
        results["done"][wanted] = True
