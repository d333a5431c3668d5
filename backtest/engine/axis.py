"""Spells a study's pools out along the `pool` axis."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from backtest.core.batch import Aligned
from backtest.core.spaces import Space
from backtest.core.times import NO_TIME
from backtest.errors import InputError, pluralise, suggest
from backtest.pools.backtests import Pool, placebo_shifts
from backtest.study import Study
from backtest.study.pools import PoolSpec

MAX_POOLS = 200_000
MAX_BACKTESTS = 100_000_000


def pool_axis(study: Study, aligned: Aligned) -> tuple[Pool, ...]:
    """Global pools, then each space's with its placebos, then pools that are built on others."""
    recipes = study.recipes()
    local = [recipe for recipe in recipes if recipe.method.needs_space and not recipe.method.combines]
    _refuse_too_many(study, aligned, local)
    _refuse_short_series(study, aligned)
    index = count()
    pools = [
        Pool(next(index), recipe.name, recipe.name, recipe.method, recipe.settings)
        for recipe in recipes
        if not recipe.method.needs_space and not recipe.method.combines
    ]
    for space in aligned.spaces:
        for placebo in range(study.spaces[space.family].placebo + 1):
            where = f"{space.name}~{placebo}" if placebo else space.name
            pools.extend(
                Pool(
                    next(index), f"{recipe.name}[{where}]", recipe.name, recipe.method, recipe.settings, space, placebo
                )
                for recipe in _in_space(local, space)
            )
    for recipe in (recipe for recipe in recipes if recipe.method.combines):
        for name in [recipe.of] if recipe.of else [source.name for source in local]:
            sources = tuple(pool for pool in pools if pool.name == name and not pool.placebo)
            label = f"{recipe.name}[{name}]"
            pools.append(Pool(next(index), label, recipe.name, recipe.method, recipe.settings, sources=sources))
    _refuse_unusable(study, aligned, pools)
    return tuple(pools)


def _in_space(recipes: list[PoolSpec], space: Space) -> Iterator[PoolSpec]:
    return (recipe for recipe in recipes if recipe.spaces is None or space.family in recipe.spaces)


def _refuse_too_many(study: Study, aligned: Aligned, local: list[PoolSpec]) -> None:
    pools = sum(
        (study.spaces[space.family].placebo + 1) * len(list(_in_space(local, space))) for space in aligned.spaces
    )
    for number, noun, limit in ((pools, "pool", MAX_POOLS), (pools * len(aligned.targets), "backtest", MAX_BACKTESTS)):
        if number > limit:
            raise InputError(
                f"{study.name} asks for {pluralise(number, f'local {noun}')}, and the limit is {limit:,}. "
                "Lower subsets.max or placebo, or list fewer methods."
            )


def _refuse_short_series(study: Study, aligned: Aligned) -> None:
    lengths = (aligned.origin != NO_TIME).sum(axis=1)
    shortest = int(np.argmin(lengths))
    shifts = len(placebo_shifts(int(lengths[shortest]), study.seed))
    for name, section in study.spaces.items():
        if section.placebo > shifts:
            raise InputError(
                f'{study.name}, spaces.{name}.placebo: the target "{aligned.targets[shortest]}" has '
                f"{pluralise(int(lengths[shortest]), 'time')}, which allow {pluralise(shifts, 'distinct shift')}, "
                f"not {section.placebo}. Set placebo to {shifts} or less."
            )


def _refuse_unusable(study: Study, aligned: Aligned, pools: list[Pool]) -> None:
    labels = [pool.label for pool in pools if not pool.placebo]
    for key, label in (("pools.in_use", study.pools.in_use), ("alerts.baseline", study.alerts.baseline)):
        if label is not None and label not in labels:
            raise InputError(f'{study.name}, {key}: there is no pool "{label}". {suggest(label, labels)}')
    if by_crps := next((pool.name for pool in pools if pool.settings.get("skill") == "crps"), None):
        scored = aligned.present & ~aligned.benchmark & ~np.isnan(aligned.expert_score)
        bare = scored if aligned.distributions is None else scored & ~aligned.distributions.given
        if bare.any():
            expert = aligned.experts[int(np.argmax(bare.any(axis=(0, 1))))]
            raise InputError(
                f'{study.name}: the pool "{by_crps}" has skill = "crps", but "{expert}" gives log scores and no '
                "distributions. Give its distributions, or remove that setting."
            )
