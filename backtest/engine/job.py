"""What a worker needs to know of a run. It is small: inputs come from the store that is being built."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from backtest import _version
from backtest.engine.earlier import PreviousStore
from backtest.engine.fingerprints import Fingerprints
from backtest.errors import BacktestError
from backtest.pools import Method
from backtest.pools.backtests import Contest
from backtest.store.checked import DamagedStoreError
from backtest.store.paths import StorePath
from backtest.store.reader import Reader
from backtest.store.writer import Writer


@dataclass(frozen=True)
class RunContext:
    """One run. Each worker opens the stores once and keeps them for its later tasks."""

    staging: StorePath
    previous: tuple[StorePath, ...]
    resumed: bool
    methods: Mapping[str, Method]
    recipes: dict[str, bytes]  # each named pool's part of a fingerprint
    version: str

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def reader(self) -> Reader:
        """The store that is being built. A worker that joined after the others were vetted is vetted here."""
        if _version.__version__ != self.version:
            raise BacktestError(
                f"A worker has pool-backtest {_version.__version__}, and this machine has {self.version}. "
                "Install the same version on every worker."
            )
        if not self.staging.exists():
            raise BacktestError(f"A worker cannot see {self.staging}. Every worker must reach the store at that path.")
        return Reader(self.staging, self.methods)

    @cached_property
    def writer(self) -> Writer:
        """The same store's results."""
        return Writer(self.staging, self.reader.attributes["arrays"])

    @cached_property
    def earlier(self) -> list[PreviousStore]:
        """The finished stores to copy from."""
        found = []
        for place in self.previous:
            with suppress(DamagedStoreError):
                found.append(PreviousStore(Reader(place), self.reader))
        return found

    def fingerprints(self, contest: Contest) -> Fingerprints:
        """Those of a target's backtests."""
        return Fingerprints(contest, self.reader.labels("expert"), self.recipes)
