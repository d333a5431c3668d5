"""Takes a study to a plan: reads its inputs, refuses bad ones, and has its experts fitted."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from math import inf
from typing import Any

from backtest import inputs
from backtest.core.batch import Batch
from backtest.core.progress import log
from backtest.engine.aligned import Held
from backtest.engine.executor import Executor
from backtest.engine.fits import FitCount, fit_experts
from backtest.engine.partitioned import Partitioned, Sample
from backtest.engine.plan import Plan
from backtest.engine.ranges import Ranges, is_large
from backtest.errors import join_names, warn
from backtest.experts import outline
from backtest.store.cache import Cache
from backtest.store.paths import StorageError, StorePath
from backtest.store.workspace import Workspace
from backtest.study import Study
from backtest.study.axis import require_usable
from backtest.study.defaults import kept_defaults, with_kept

PARSE_SECONDS = 0.5  # of one batch of a hub's files

Reader = Callable[[Study], inputs.Sources]


def reader_in_memory(executor: Executor, cache: StorePath | None) -> Reader:
    """Reads here. A hub's files are parsed as tasks, and kept in `cache`."""

    def parse(function: Callable[[Any], Any], batches: Iterable[Any]) -> Iterator[Any]:
        batches = list(batches)
        executor.expect(PARSE_SECONDS * len(batches))
        parsed = deque(executor.in_order(function, batches, "Reading files"))
        return (parsed.popleft() for _ in batches)  # so that each is freed once it is used

    return partial(inputs.read, mapper=parse, cache=Cache.of_parsed_files(cache) if cache else None)


@contextmanager
def reading(study: Study, workspace: Workspace, executor: Executor, *, keeps: bool = True) -> Iterator[Reader]:
    """The reader that suits a study's size. The workers' files for a large one last as long as the block.

    It `keeps` a hub's parsed files beside the store.
    """
    if not is_large(study):
        yield reader_in_memory(executor, workspace.out.beside(".parsed") if keeps else None)
        return
    folder = workspace.folder / "ranges"
    numbers = count()

    def in_ranges(study: Study) -> inputs.Sources:
        ranges = Ranges.sort(study, folder / str(next(numbers)), executor)
        return inputs.read(study) if ranges is None else Sample.read(study, ranges, executor)

    executor.expect(inf)
    with workspace.held():
        folder.remove()
        try:
            yield in_ranges
        finally:
            with suppress(StorageError):
                folder.remove()


@dataclass(frozen=True)
class ValidatedStudy:
    """A study whose inputs were read and found sound. Its built-in experts have not forecast yet."""

    sources: inputs.Sources
    plan: Plan
    reader: Reader = inputs.read  # reads its variants in the same way
    kept: Mapping[str, Any] = field(default_factory=dict)  # the defaults of an earlier store, for its variants too

    @classmethod
    def read(cls, study: Study, reader: Reader, earlier: Mapping[str, Any] | None = None) -> "ValidatedStudy":
        """Read a study for a run, and say what was assumed.

        `earlier` holds the attributes of a store that this run continues, whose defaults it keeps.
        """
        kept = kept_defaults(study, earlier) if earlier else {}
        study = with_kept(study, kept)
        sources = reader(study)
        for assumption in sources.assumptions:
            log(assumption)
        validated = cls.of(study, sources)
        study = validated.plan.study
        resolutions = inputs.describe_resolutions(study, validated.plan.head.resolution)
        for assumption in (*inputs.describe_defaults(study), *resolutions):
            log(assumption)
        return replace(validated, reader=reader, kept=kept)

    @classmethod
    def of(cls, study: Study, sources: inputs.Sources | None = None) -> "ValidatedStudy":
        """Read and check a study, with no fit and no write."""
        sources = inputs.read(study) if sources is None else sources
        if isinstance(sources, Sample):
            ranges = Partitioned.align(study, sources)
            plan = Plan(inputs.with_defaults(study, replace(sources, other_sizes=tuple(ranges.sizes))), ranges)
        else:
            study = inputs.with_defaults(study, sources)
            fitted = outline(study, sources.series) if study.experts and sources.series else None
            plan = _held(study, inputs.align(study, sources, fitted))
        plan.code_hashes  # noqa: B018  # spelling out the pools and their code refuses what cannot run
        unused = plan.study.pools.unused_settings(plan.study.recipes())
        if unused:
            warn(f"{study.name}, pools: no chosen method takes {join_names(unused)}, so it has no effect.")
        return cls(sources, plan)

    def fitted(self, cache: Cache, executor: Executor) -> tuple[Plan, FitCount | None]:
        """The plan with every forecast in it, and how many fits that took."""
        study = self.plan.study
        series = self.sources.series
        if not study.experts or series is None:
            return self.plan, None
        fitted, fits = fit_experts(study, series, cache, executor)
        return _held(study, inputs.align(study, self.sources, fitted)), fits


def _held(study: Study, batch: Batch) -> Plan:
    require_usable(study, batch)
    return Plan(study, Held(study, batch))
