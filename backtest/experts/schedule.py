"""Lists the fits that a study asks for, and refuses settings that cannot work."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.series import ExpertForecasts, Series
from backtest.errors import InputError, pluralise, suggest
from backtest.experts import custom
from backtest.experts.registry import BUILT_IN, CUSTOM, Model
from backtest.study import Study
from backtest.study.experts import ExpertSection

MAX_FORECASTS = 20_000_000
MAX_DRIFTING = 60  # coefficients of a tvp_var; their covariance is drawn in every sweep
MAX_ITERATED = 1000  # periods that a vector autoregression is carried forward


@dataclass(frozen=True)
class ExpertSeries:
    """One expert on the series that it fits together."""

    expert: str
    targets: tuple[str, ...]
    names: tuple[str, ...]
    ahead_names: tuple[str, ...]
    window: int | None
    min_train: int
    lags: int  # the periods that the first row needs before it
    coefficients: int  # in one equation


class FitTask(NamedTuple):
    """One fit."""

    unit: ExpertSeries
    origin: int  # an index of `Series.times`
    horizons: tuple[int, ...]  # those at which every known-in-advance regressor has a value


@dataclass(frozen=True)
class Schedule:
    """Every unit, and the forecasts that are asked of each."""

    units: tuple[ExpertSeries, ...]
    first: int  # the first origin
    horizons: tuple[int, ...]
    outline: ExpertForecasts
    row: dict[str, int]  # a target's first row in the outline; its horizons follow
    ready: dict[tuple[str, ...], Bools]  # (H, T) whether these known-in-advance regressors have values

    def jobs(self) -> Iterator[FitTask]:
        """The fits, unit by unit."""
        for unit in self.units:
            rows = [self.row[name] + at for name in unit.targets for at in range(len(self.horizons))]
            asked = self.outline.listed[rows, :, self.outline.experts.index(unit.expert)].any(axis=0)
            ready = self.ready[unit.ahead_names].T.tolist()
            for at in np.flatnonzero(asked).tolist():
                some = (horizon for horizon, known in zip(self.horizons, ready[at], strict=True) if known)
                yield FitTask(unit, self.first + at, self.horizons if all(ready[at]) else tuple(some))

    def cells(self, job: FitTask) -> list[int]:
        """The flat indices in the outline of a fit's forecasts (targets, horizons)."""
        _, origins, experts = self.outline.listed.shape
        expert = self.outline.experts.index(job.unit.expert)
        steps = [self.horizons.index(h) for h in job.horizons]
        rows = (self.row[name] + step for name in job.unit.targets for step in steps)
        return [(row * origins + job.origin - self.first) * experts + expert for row in rows]


def model_of(section: ExpertSection) -> Model:
    """The registry's entry for an expert."""
    return BUILT_IN[section.model] if section.built_in else CUSTOM


def sections(study: Study) -> dict[str, ExpertSection]:
    """The study's experts, each with all the keys that its model takes. This imports the user's own models."""
    return {name: custom.resolved(section, f"{study.name}, experts.{name}") for name, section in study.experts.items()}


def outline(study: Study, series: Series) -> ExpertForecasts:
    """Which forecasts the study's experts are asked for. Nothing is fitted."""
    for name, section in sections(study).items():
        if not section.built_in:
            custom.pack(section, f"{study.name}, experts.{name}")
    return schedule(study, series).outline


def schedule(study: Study, series: Series) -> Schedule:
    """Without a `first_origin`, a target starts once it is long enough for each of its experts."""
    experts = tuple(study.experts)
    horizons = tuple(sorted(set(series.horizons)))
    units = tuple(unit for name, section in sections(study).items() for unit in _units(study, name, section, series))
    starts = _starts(study, series, units)
    first = min(starts.values())
    origins = np.arange(first, series.last + 1)
    count = len(starts) * len(horizons) * len(origins) * len(experts)
    if count > MAX_FORECASTS:
        raise InputError(
            f"{study.name}: the experts would make {count:,} forecasts, and the limit is {MAX_FORECASTS:,}. "
            "Under [outcomes], name fewer targets or horizons, or set a later first_origin."
        )
    row = {name: at * len(horizons) for at, name in enumerate(starts)}
    places = origins + np.array(horizons)[:, None]
    ready = {names: _ready(series, names, origins, horizons) for names in {unit.ahead_names for unit in units}}
    listed = np.zeros((len(row) * len(horizons), len(origins), len(experts)), dtype=bool)
    for unit in units:
        # Beyond the data, a regressor without a value is no gap: its time has not come.
        asked = ready[unit.ahead_names] | (places <= series.last)
        expert = experts.index(unit.expert)
        for name in unit.targets:
            listed[row[name] : row[name] + len(horizons), :, expert] = asked & (origins >= starts[name])
    names = tuple(name for name in row for _ in horizons)
    times = np.tile(series.times[places], (len(row), 1))
    fitted = ExpertForecasts(
        experts, names, np.tile(np.array(horizons), len(row)), times, series.times[origins], listed
    )
    return Schedule(units, first, horizons, fitted, row, ready)


def _ready(series: Series, names: tuple[str, ...], origins: Ints, horizons: tuple[int, ...]) -> Bools:
    ready = np.ones((len(horizons), len(origins)), dtype=bool)
    for at, origin in enumerate(origins.tolist() if names else ()):
        ahead = series.in_advance(origin, names, horizons[-1])
        ready[:, at] = np.isfinite(ahead[origin + np.array(horizons)]).all(axis=1)
    return ready


def _starts(study: Study, series: Series, units: tuple[ExpertSeries, ...]) -> dict[str, int]:
    """Each target's first origin. It rests on the target's earliest values alone, so a longer sample keeps it."""
    needs: dict[str, tuple[int, str]] = {}
    for unit in units:
        for name in unit.targets:
            needs[name] = max(needs.get(name, (0, "")), (_periods_needed(study, unit, series), unit.expert))
    for name in series.targets:
        if name not in needs:
            raise InputError(
                f'{study.name}: no expert forecasts "{name}". '
                "Add it to the targets of one, or set targets under [outcomes]."
            )
    starts = {}
    for name in series.targets:
        releases = series.releases[name]
        need, expert = needs[name]
        given = np.isfinite(releases.value)
        _, first = np.unique(releases.period[given], return_index=True)
        seen = np.sort(np.maximum(releases.known_from[given][first], releases.period[given][first]))
        seen = seen[seen <= series.last]
        if series.first_origin is not None and len(seen):
            starts[name] = min(max(series.first_origin, int(seen[0])), series.last)
        elif len(seen) >= need:
            starts[name] = int(seen[need - 1])
        else:
            raise InputError(
                f"{study.name}, experts.{expert}: the sample is too short. "
                f'"{name}" has {pluralise(len(seen), "value")}, '
                f"and the first fit needs {need:,}. Give more data, lower min_train or lags, or drop that target."
            )
    return starts


def _periods_needed(study: Study, unit: ExpertSeries, series: Series) -> int:
    section = study.experts[unit.expert]
    direct = unit.lags > 0 and not model_of(section).joint and section.model_name != "random_walk"
    return unit.min_train + unit.lags + (max(series.horizons) - 1) * direct


def _units(study: Study, expert: str, section: ExpertSection, series: Series) -> Iterator[ExpertSeries]:
    where = f"{study.name}, experts.{expert}"
    targets = section.targets or series.targets
    for name in targets:
        if name not in series.targets:
            raise InputError(f'{where}: "{name}" is not a target of [outcomes]. {suggest(name, series.targets)}')
    if section.model_name == "bart" and find_spec("stochtree") is None:
        raise InputError(f'{where}: BART needs the bart extra. In the project folder, run: pip install ".[bart]"')
    series.require([*(section.variables or ()), *(section.regressors or ())], where)
    try:
        series.in_advance(0, section.in_advance, 0)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    for together, names in _groups(section, targets):
        unit = _unit(section, expert, together, names)
        _check_size(section, unit, series, where)
        need = _periods_needed(study, unit, series)
        if section.window and section.window < need:
            raise InputError(
                f"{where}: window is {section.window}, and a fit needs {need} periods with its lags. "
                "Widen the window, or lower min_train."
            )
        yield unit


def _groups(section: ExpertSection, targets: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
    """The targets that are fitted together, and the series that they are fitted on."""
    if model_of(section).joint:
        variables = section.variables or targets
        inside = tuple(name for name in variables if name in targets)
        if inside:
            yield inside, variables
        yield from (((name,), (*variables, name)) for name in targets if name not in variables)
        return
    lagged = [name for name in section.regressors or () if name not in section.in_advance]
    for together in [targets] if section.joint else [(name,) for name in targets]:
        yield together, (*together, *(name for name in lagged if name not in together))


def own_lags(section: ExpertSection, target: str) -> int:
    """A target that is also a regressor gets the larger number of lags."""
    settings = section.settings
    return int(max(settings["lags"], settings["regressor_lags"] * (target in settings["regressors"])))


def _unit(section: ExpertSection, expert: str, targets: tuple[str, ...], names: tuple[str, ...]) -> ExpertSeries:
    model = model_of(section)
    settings = section.settings
    if model.joint:
        lags = settings["lags"]
        coefficients = 1 + settings["lags"] * len(names)
    elif "regressor_lags" in settings:
        own = own_lags(section, targets[0])
        others = settings["regressor_lags"] * (len(names) > 1)
        lags = max(own, others)
        coefficients = 1 + own + others * (len(names) - 1) + len(section.in_advance)
    else:
        lags = int(section.model_name == "random_walk")
        coefficients = 1
    min_train = section.min_train or model.min_train(settings, coefficients)
    if section.window and not section.min_train and not model.joint:
        min_train = min(min_train, max(section.window // 2, coefficients + 2))
    return ExpertSeries(expert, targets, names, section.in_advance, section.window, min_train, lags, coefficients)


def _check_size(section: ExpertSection, unit: ExpertSeries, series: Series, where: str) -> None:
    model = model_of(section)
    k = unit.coefficients
    m = len(unit.names)
    remedy = "Name fewer variables, or lower lags." if model.joint else "Name fewer regressors, or lower their lags."
    if k > model.max_coefficients:
        raise InputError(
            f"{where}: an equation has {k:,} coefficients; the limit is {model.max_coefficients}. {remedy}"
        )
    if model.joint and max(series.horizons) > MAX_ITERATED:
        raise InputError(f"{where}: it forecasts at most {MAX_ITERATED:,} periods ahead. Use shorter horizons.")
    if section.model_name == "tvp_var":
        if k * m > MAX_DRIFTING:
            raise InputError(f"{where}: {k * m:,} coefficients would drift; the limit is {MAX_DRIFTING}. {remedy}")
        training = section.settings["training"]
        if training < k + m + 2:
            raise InputError(
                f"{where}: training is {training}, too few to set the prior. Raise it to {k + m + 2} or more."
            )
        if unit.min_train < training + 5:
            raise InputError(f"{where}: min_train includes the training periods. Raise it to {training + 5} or more.")
