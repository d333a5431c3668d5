"""Prepares a study's variants, sharing the inputs and the fits that they have in common."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from backtest import inputs
from backtest.core.digests import digest
from backtest.engine.executor import Executor
from backtest.engine.fits import FitCount
from backtest.engine.plan import Plan
from backtest.engine.preparation import ValidatedStudy
from backtest.errors import InputError, collected_warnings, warn
from backtest.store.cache import Cache
from backtest.store.paths import StorePath
from backtest.store.workspace import VARIANTS
from backtest.study.axis import MAX_BACKTESTS
from backtest.study.defaults import with_kept
from backtest.study.variants import LEFT_OUT, Variant, variants_of
from backtest.study.vary import INPUT_TABLES, cell

HELD_BYTES = 200_000_000  # of plans that wait in memory for their turn; the others are prepared again


class Variants:
    """A study and its variants, the base first. Making one reads and checks them all, with no fit and no write."""

    def __init__(self, base: ValidatedStudy) -> None:
        self.base = base
        self._said = set[str]()
        head = base.plan.head
        listed = np.unique(base.plan.outline.members)
        members = [head.experts[index] for index in listed[listed >= 0] if not head.benchmark[index]]
        found = variants_of(base.plan.study, members)
        self.all = [replace(variant, study=with_kept(variant.study, base.kept)) for variant in found]
        self.count = base.plan.count
        self.seconds = base.plan.seconds
        self.nbytes = base.plan.layout.nbytes
        self._read: tuple[object, inputs.Sources] = None, base.sources  # the latest that were read
        self._plans: dict[str, Plan] = {}
        self._digests: dict[str, tuple[str, dict[str, str]]] = {}  # each variant's own, and those of its files
        self._fits = Cache()
        self._room = HELD_BYTES
        if self.others:  # its warnings were given already
            with self.warning_once(self.all[0], quiet=True):
                ValidatedStudy.of(base.plan.study, base.sources)
        for variant in self.others:
            plan = self.validated(variant).plan
            self.count += plan.count
            self.seconds += plan.seconds
            self.nbytes += plan.layout.nbytes
            if self.count > MAX_BACKTESTS:
                raise InputError(
                    f"{base.plan.study.name}, vary: the variants ask for over {MAX_BACKTESTS:,} backtests, which is "
                    "the limit. List fewer values."
                )
            if not variant.study.experts:
                self._hold(variant, plan)

    @property
    def others(self) -> list[Variant]:
        """All but the base."""
        return self.all[1:]

    def validated(self, variant: Variant) -> ValidatedStudy:
        """A variant before its experts are fitted. Its inputs are read only if it changes them."""
        with self.warning_once(variant):
            return ValidatedStudy.of(variant.study, self._sources(variant))

    def _sources(self, variant: Variant) -> inputs.Sources:
        key = _inputs_key(variant)
        if key == _inputs_key(self.all[0]):
            return self.base.sources
        if key != self._read[0]:
            self._read = key, self.base.reader(variant.study)
        return self._read[1]

    def fitted(self, cache: StorePath | None, executor: Executor, *, fresh: bool) -> tuple[Plan, FitCount | None]:
        """Make every variant's fits. Gives the base's plan, and the count of all the fits."""
        if not any(study.experts for study in (self.base.plan.study, *(each.study for each in self.others))):
            return self.base.plan, None
        self._fits = Cache(cache)
        with closing(self._fits):
            if fresh:
                self._fits.forget()
            if not self.others:
                return self.base.fitted(self._fits, executor)
            with self.warning_once(self.all[0]):
                base, count = self.base.fitted(self._fits, executor)
            counts = [count or FitCount()]
            for variant in self.others:
                if variant.study.experts:
                    plan, count = self._fitted(variant, executor)
                    self._hold(variant, plan)
                    counts.append(count or FitCount())
        return base, FitCount(*map(sum, zip(*map(astuple, counts), strict=True)))

    def _fitted(self, variant: Variant, executor: Executor) -> tuple[Plan, FitCount | None]:
        validated = self.validated(variant)
        with self.warning_once(variant):
            return validated.fitted(self._fits, executor)

    def _hold(self, variant: Variant, plan: Plan) -> None:
        self._digests[variant.name] = plan.attributes["digest"], plan.attributes["input_hashes"]
        extents = plan.outline.extents
        numbers = extents.rows * (12 + len(plan.head.variables)) + 8 * extents.entries + extents.values
        size = 8 * (int(numbers.sum()) + 50 * len(plan.pools))
        if size <= self._room:
            self._plans[variant.name] = plan
            self._room -= size

    def plan(self, variant: Variant, executor: Executor) -> Plan:
        """A variant's plan, once the fits are made."""
        return self._plans.pop(variant.name, None) or self._fitted(variant, executor)[0]

    def attributes(self, base: Plan) -> dict[str, Any]:
        """What the root of the store records. Its digest changes whenever that of a variant does."""
        attributes = base.attributes | {"defaults": base.study.defaults}
        if not self.all:
            return attributes
        places = zip(self.all, ["", *_groups([each.name for each in self.others])], strict=True)
        listed = [{"name": each.name, "group": group, "values": dict(each.values)} for each, group in places]
        digests = [self._digests[each.name][0] for each in self.others]
        hashes = dict(base.attributes["input_hashes"])
        for _, own in self._digests.values():
            hashes = own | hashes
        whole = digest(base.attributes["digest"], cell(listed), digests).hex()
        return attributes | {"digest": whole, "input_hashes": hashes, VARIANTS: listed}

    def nearest(self, variant: Variant) -> list[Variant]:
        """The earlier variants that may hold some of one's backtests: for each key, one that differs in it alone."""
        found: dict[str, Variant] = {}
        for other in self.others:
            if other is variant:
                break
            keys = [key for key, value in variant.values.items() if other.values[key] != value]
            if len(keys) == 1:
                found.setdefault(keys[0], other)
        return list(found.values())

    @contextmanager
    def warning_once(self, variant: Variant, *, quiet: bool = False) -> Iterator[None]:
        """Pass on only the warnings that no variant has given yet, and say which variant they are about."""
        own = variant.study.name
        base = self.base.plan.study.name
        caught: list[str] = []
        try:
            with collected_warnings() as caught:
                yield
        except InputError as error:
            if own in str(error) or not variant.changed:
                raise
            raise InputError(f"{own}: {error}") from None
        finally:
            for text in caught:
                common = text.replace(own, base)
                if common not in self._said and not quiet:
                    warn(text if own in text or not variant.changed else f"{own}: {text}")
                self._said.add(common)


def _groups(names: list[str]) -> list[str]:
    """Each variant's place in the store. Names that a file system could take for one are told apart by a digest."""
    safe = [re.sub(r"[^\w.=-]+", "_", name.replace(", ", "-"), flags=re.ASCII)[:80].strip("._") for name in names]
    counts = Counter(map(str.lower, safe))
    return [
        f"{VARIANTS}/{own}" if counts[own.lower()] == 1 else f"{VARIANTS}/{own}-{digest(name).hex()[:8]}"
        for name, own in zip(names, safe, strict=True)
    ]


def _inputs_key(variant: Variant) -> object:
    """Equal for variants whose files are read alike."""
    evaluation = variant.study.evaluation
    changes = {key: variant.values[key] for key in variant.changed if key.startswith((*INPUT_TABLES, LEFT_OUT))}
    dated = any(not str(at).isdecimal() for at in (evaluation.start, evaluation.end, evaluation.tune_from) if at)
    points = evaluation.takes_points and "evaluation.metric" not in variant.study.defaults
    return changes, dated, points, evaluation.metric == "log_score"  # these two settle how times and points are read
