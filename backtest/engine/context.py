"""What a worker knows of a run, and what it reports."""

from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from backtest import _version
from backtest.engine.checkpoints import Resumer, can_resume
from backtest.engine.reuse import Fingerprints, recipe_key
from backtest.errors import BacktestError
from backtest.pools.backtests import Pool
from backtest.store import schema
from backtest.store.chunks import Chunks, DamagedStoreError
from backtest.store.paths import StorageError, StorePath
from backtest.store.results import Components, Results
from backtest.store.schema import Block
from backtest.store.writer import is_written


@dataclass(frozen=True)
class RunContext:
    """It is small, since inputs come from the store that is being built. Each worker opens the stores once."""

    staging: StorePath
    previous: tuple[StorePath, ...]
    resumed: bool
    components: Components
    fingerprints: Fingerprints
    version: str

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def results(self) -> Results:
        """The store that is being built. A worker that joined after the others were checked is checked here."""
        if _version.__version__ != self.version:
            raise BacktestError(
                f"A worker has pool-backtest {_version.__version__}, and this machine has {self.version}. "
                "Install the same version on every worker."
            )
        if not self.staging.exists():
            raise BacktestError(f"A worker cannot see {self.staging}. Every worker must reach the store at that path.")
        return Results(self.staging, self.components, finished=False)

    @cached_property
    def chunks(self) -> Chunks:
        """The same store, for writing."""
        return Chunks(self.staging, self.results.attrs, self.previous)

    @cached_property
    def earlier(self) -> list[Results]:
        """The finished stores to copy from."""
        found = []
        for path in self.previous:
            with suppress(DamagedStoreError):
                old = Results(path, finished=False)
                for axis in ("target", "pool", "time", "expert"):
                    old.coordinate(axis)
                found.append(old)
        return found

    @property
    def parts(self) -> StorePath:
        """Where backtests that were computed ahead wait for their blocks."""
        return self.staging.beside("-parts")

    def is_done(self, block: Block) -> bool:
        """Whether an interrupted run wrote the whole block, and none of it failed."""
        written = self.resumed and is_written(self.staging, self.results.attrs, block)
        return bool(written and self.results.stored("done", *block.region).all())

    def resumes(self, pool: Pool) -> bool:
        """Whether an earlier store may have checkpoints of a pool, with the same settings."""
        stores = [old for old in self.earlier if old.has_checkpoints and pool.label in old.index("pool")]
        if not (stores and can_resume(pool)):
            return False
        settings = schema.recipe_of(pool)["settings"]
        return any(old.attrs["pools"][pool.name]["settings"] == settings for old in stores)

    def resumer(self, pool: Pool) -> Resumer | None:
        """What runs a pool's method in place of its function, if it can keep checkpoints."""
        if not can_resume(pool) or "weight" not in self.results:
            return None
        return Resumer(pool, self.fingerprints.recipes[recipe_key(pool)], self.staging, self.earlier)


@dataclass
class RunStats:
    """How backtests came to be done."""

    computed: int = 0
    copied: int = 0  # from the previous store
    resumed: int = 0  # written by an interrupted run
    kernel_seconds: float = 0.0  # inside the methods
    tasks: int = 0
    failed: dict[str, str] = field(default_factory=dict)  # each failed target's first error

    def add(self, other: "RunStats") -> None:
        """Count another's work too."""
        for name in schema.WORK:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.failed = other.failed | self.failed


def cause_of(error: Exception) -> str:
    """Why a backtest failed. A failing store is raised instead, since it stops them all."""
    if isinstance(error, StorageError | DamagedStoreError):
        raise error
    return str(error) if isinstance(error, BacktestError) else f"{type(error).__name__}: {error}"
