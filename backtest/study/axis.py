"""Spells a study's pools out along the `pool` axis."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from backtest.combine import get_combiner
from backtest.core.arrays import Ints
from backtest.core.batch import Batch
from backtest.core.spaces import Space
from backtest.distributions import Kind
from backtest.errors import InputError, pluralise, suggest
from backtest.pools.backtests import Pool, placebo_shifts
from backtest.study.model import Study
from backtest.study.pools import PoolSpec

MAX_POOLS = 200_000
MAX_BACKTESTS = 100_000_000


def pool_axis(study: Study, batch: Batch, lengths: Ints) -> tuple[Pool, ...]:
    """Global pools, then each space's with its placebos, then pools that are built on others.

    The batch needs no rows. `lengths` counts those of each target.
    """
    recipes = study.recipes()
    local = [recipe for recipe in recipes if recipe.method.needs_space and not recipe.method.combines and study.spaces]
    _refuse_too_many(study, batch, local)
    _refuse_short_series(study, batch, lengths)
    pools: list[Pool] = []

    def add(spec: PoolSpec, label: str, **others: Any) -> None:
        options = others.pop("options", spec.options)
        combiner = get_combiner(options.combine)
        pools.append(
            Pool(len(pools), label, spec.name, spec.method, spec.settings, options=options, combiner=combiner, **others)
        )

    for recipe in recipes:
        if not recipe.method.combines and recipe not in local:
            add(recipe, recipe.name)
    for space in batch.spaces:
        for placebo in range(study.spaces[space.family].placebo + 1):
            where = f"{space.name}~{placebo}" if placebo else space.name
            for recipe in _in_space(local, space):
                add(recipe, f"{recipe.name}[{where}]", space=space, placebo=placebo)
    for recipe in (recipe for recipe in recipes if recipe.method.combines):
        for name in [recipe.of] if recipe.of else [source.name for source in local]:
            sources = tuple(pool for pool in pools if pool.name == name and not pool.placebo)
            # It issues its sources' forecasts, and judges them by the outcomes that were first known.
            options = replace(sources[0].options, recalibrate=False, learn_from="first")
            add(recipe, f"{recipe.name}[{name}]", sources=sources, options=options)
    _refuse_unknown_names(study, batch, recipes)
    _refuse_unknown_pools(study, batch, pools)
    return tuple(pools)


def _in_space(recipes: list[PoolSpec], space: Space) -> Iterator[PoolSpec]:
    return (recipe for recipe in recipes if recipe.spaces is None or space.family in recipe.spaces)


def _refuse_too_many(study: Study, batch: Batch, local: list[PoolSpec]) -> None:
    pools = sum((study.spaces[space.family].placebo + 1) * len(list(_in_space(local, space))) for space in batch.spaces)
    for number, noun, limit in ((pools, "pool", MAX_POOLS), (pools * len(batch.targets), "backtest", MAX_BACKTESTS)):
        if number > limit:
            raise InputError(
                f"{study.name} asks for {pluralise(number, f'local {noun}')}, and the limit is {limit:,}. "
                "Lower subsets.max or placebo, or list fewer methods."
            )


def _refuse_short_series(study: Study, batch: Batch, lengths: Ints) -> None:
    shortest = int(np.argmin(lengths))
    shifts = len(placebo_shifts(int(lengths[shortest]), study.seed))
    for name, section in study.spaces.items():
        if section.placebo > shifts:
            raise InputError(
                f'{study.name}, spaces.{name}.placebo: the target "{batch.targets[shortest]}" has '
                f"{pluralise(int(lengths[shortest]), 'time')}, which allow {pluralise(shifts, 'distinct shift')}, "
                f"not {section.placebo}. Set placebo to {shifts} or less."
            )


def _refuse_unknown_pools(study: Study, batch: Batch, pools: list[Pool]) -> None:
    labels = [pool.label for pool in pools if not pool.placebo]
    named = {"pools.in_use": (study.pools.in_use, labels)}
    named["alerts.baseline"] = study.alerts.baseline, [*labels, *batch.experts]
    for key, (label, known) in named.items():
        if label is not None and label not in known:
            raise InputError(f'{study.name}, {key}: there is no pool "{label}". {suggest(label, known)}')


def require_usable(study: Study, batch: Batch) -> None:
    """Refuse a pool whose settings need more than log scores, if an expert gives no more."""
    entries = batch.entries
    given = entries.distributions
    bare = ~batch.benchmark[entries.expert] & ~np.isnan(entries.log_score)
    bare = bare if given is None else bare & ~given.given
    without_cdf = bare if entries.pit is None else bare & np.isnan(entries.pit)
    for recipe in study.recipes():
        try:
            if recipe.method.check_inputs is not None:
                recipe.method.check_inputs(batch, recipe.options)
        except InputError as error:
            raise InputError(f"{study.name}: {error}") from None
        where = f'{study.name}: the pool "{recipe.name}" has'
        recalibrates = recipe.options.recalibrate and not recipe.method.defaults.recalibrate
        needs = {
            'skill = "crps"': (recipe.settings.get("skill") == "crps", bare, "its distributions"),
            f'combine = "{recipe.options.combine}"': (recipe.options.combine != "linear", bare, "its forecasts"),
            "recalibrate = true": (recalibrates, without_cdf, "a column pit with its CDF at the outcome"),
        }
        for setting, (asked, lacking, remedy) in needs.items():
            if asked and lacking.any():
                expert = batch.experts[int(entries.expert[lacking].min())]
                raise InputError(
                    f'{where} {setting}, but "{expert}" gives only log scores. Give {remedy}, or remove that setting.'
                )
        kinds = () if given is None or not batch.categories else given.kind
        if recalibrates and len(kinds) and np.isin(kinds, (Kind.NONE, Kind.CATEGORIES)).all():
            raise InputError(f"{where} recalibrate = true, but categories cannot be recalibrated. Remove that setting.")


def _refuse_unknown_names(study: Study, batch: Batch, recipes: list[PoolSpec]) -> None:
    members = [name for name, benchmark in zip(batch.experts, batch.benchmark, strict=True) if not benchmark]
    for recipe in recipes:
        share = recipe.options.share
        where = f'{study.name}, pool "{recipe.name}"'
        columns = list(batch.target_columns) or ["target"]
        for column in () if isinstance(share, bool) else share:
            if column not in columns:
                raise InputError(
                    f'{where}: share names "{column}", which is no column of the targets. {suggest(column, columns)}'
                )
        for name in recipe.options.experts or ():
            if name not in members and name not in study.experts:
                raise InputError(
                    f'{where}: experts names "{name}", which is no pooled expert. {suggest(name, members)}'
                )
