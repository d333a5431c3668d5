"""A number for each backtest that changes whenever its results could."""

import json
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from backtest._version import __version__
from backtest.core.code_hash import fingerprint, wrap_errors
from backtest.core.digests import digest
from backtest.pools import Method
from backtest.pools.backtests import Contest, Pool
from backtest.pools.running import is_built_in


class MethodHash(NamedTuple):
    """What a method's results depend on, beside inputs and settings."""

    digest: bytes
    modules: Sequence[ModuleType]  # the user's own


def method_identity(method: Method, folder: Path) -> MethodHash:
    """A method's version and, since users forget to raise it, the code of one that is not ours."""
    code, modules = None, list[ModuleType]()
    if not is_built_in(method):
        with wrap_errors(f'The method "{method.name}"'):
            code, modules = fingerprint((method.function, method.search, method.cost, method.check), folder)
    return MethodHash(digest(__version__, method.name, method.version, code), modules)


def recipe_digest(pool: Pool, identity: MethodHash) -> bytes:
    """What a pool's method and settings add to its fingerprints."""
    return digest(identity.digest, json.dumps(pool.settings, sort_keys=True))


class Fingerprints:
    """Those of one target's backtests. Other targets, and experts who never forecast this one, play no part."""

    def __init__(self, contest: Contest, experts: tuple[str, ...], recipes: dict[str, bytes]) -> None:
        self._contest, self._recipes = contest, recipes
        target = contest.target
        members, listed = target.members, target.present.any(axis=0)
        parts: list[object] = [
            [experts[k] for k in members], target.times, target.known_order, target.n_history, contest.tune,
            contest.scores, target.first_score[:, members], target.present[:, members],
        ]  # fmt: skip
        if target.distributions is not None:
            given = target.distributions[:, listed]
            parts += [given.kind, given.size, given.values, target.outcome, target.first_outcome, target.resolution]
        self._target = digest(*parts)
        self._spaces: dict[str, bytes] = {}

    def of(self, pool: Pool) -> int:
        """One backtest's fingerprint."""
        return int.from_bytes(self._digest(pool)[:8], "little")

    def _digest(self, pool: Pool) -> bytes:
        parts: list[object] = [self._target + self._recipes[pool.name]]
        if (space := pool.space) is not None:
            if space.name not in self._spaces:
                self._spaces[space.name] = digest(space, self._contest.target.vectors(space))
            parts.append(self._spaces[space.name])
        if pool.placebo:
            parts.append((pool.placebo, self._contest.seed))
        return digest(*parts, *((source.index, self._digest(source)) for source in pool.sources))
