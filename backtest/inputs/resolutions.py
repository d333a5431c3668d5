"""Settles each target's resolution: the step in which its outcomes are reported, and the width of their bins."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Kind
from backtest.distributions.kinds import DISCRETE
from backtest.distributions.log_score import resolutions_by_group
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs.defaults import metric_of
from backtest.inputs.labels import changes
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.layouts.rows import has_no_values
from backtest.inputs.sources import Sources, match_outcomes, series_of
from backtest.inputs.targets import Targets
from backtest.study import Study

_EARLIEST = 10  # outcomes other than 0
_SMOOTH = (Kind.NONE, Kind.NORMAL, Kind.STUDENT_T, Kind.LOGNORMAL, Kind.NORMAL_MIXTURE, Kind.POINT)
_NO_DENSITY = (Kind.NONE, Kind.POINT, *DISCRETE)


def resolutions_of(study: Study, sources: Sources, forecasts: ForecastTable) -> Floats:
    """Each target's resolution, NaN for none. Those that the sources have settled stay as they are."""
    targets = forecasts.targets
    if forecasts.distributions.are_points and has_no_values(forecasts.score):  # nothing is scored by bins
        stated = _stated(study, targets)
        return np.where(stated > 0, stated, np.nan)
    target = forecasts.cases.target[forecasts.case]
    kinds = np.zeros((len(targets), len(Kind)), dtype=bool)
    kinds[target, forecasts.distributions.kind] = True
    bare_entries = ~np.isnan(forecasts.score) & ~forecasts.distributions.given
    bare = np.bincount(target[bare_entries], minlength=len(targets)) > 0  # some experts state scores alone
    rough = np.delete(kinds, _SMOOTH, axis=1).any(axis=1)
    discrete = kinds[:, DISCRETE].any(axis=1)
    smooth = np.delete(kinds, _NO_DENSITY, axis=1).any(axis=1)
    labelled = kinds[:, Kind.CATEGORIES]
    _refuse(
        targets,
        labelled & np.delete(kinds, (Kind.NONE, Kind.CATEGORIES), axis=1).any(axis=1),
        'Some forecasts of "{}" are for categories and others for numbers, and the two cannot be pooled. '
        "Keep one kind, with output_types or exclude_models.",
    )
    settled = np.array([sources.resolutions.get(label, -1.0) for label in targets.labels])
    new = settled == -1
    stated = _stated(study, targets)
    width = np.where((stated > 0) & ~labelled, stated, np.nan)
    inferred = new & np.isnan(stated) & rough & ~labelled & (discrete | ~bare)
    observed = np.zeros(len(targets), dtype=bool)
    if inferred.any():
        width[inferred], observed[inferred] = _inferred(study, sources, forecasts, inferred)
    _refuse(
        targets,
        new & discrete & smooth & np.isnan(width) & ((stated == 0) | observed),
        'Some forecasts of "{}" give probabilities and others densities, and the two cannot be pooled. '
        "Set resolution under [forecasts] to the step of its outcomes, such as 1 for counts.",
    )
    assumed = new & bare & (discrete | ((width > 0) & smooth))
    above = np.bincount(target[bare_entries & (forecasts.score > 1e-9)], minlength=len(targets)) > 0
    _refuse(
        targets,
        assumed & above,
        'Some log scores of "{}" are above 0, so they are of densities, but the others are scored by probabilities. '
        "Give those experts' distributions, or their log probabilities.",
    )
    if assumed.any():
        names = _names(targets, assumed)
        warn(f"The log scores given for {names} are taken to be of probabilities, like the others there.")
    return np.where(new, width, settled)


def _refuse(targets: Targets, which: Bools, message: str) -> None:
    if which.any():
        raise InputError(message.format(targets.labels[int(which.argmax())]))


def _names(targets: Targets, which: Bools) -> str:
    return join_names((targets.labels[index] for index in np.flatnonzero(which)), 3)


def _stated(study: Study, targets: Targets) -> Floats:
    """The resolutions that the study gives; NaN where it gives none."""
    stated = np.full(len(targets), np.nan)
    for section in (study.outcomes, study.forecasts):
        if section and section.resolution is not None:
            own = np.array(targets.setting(section.resolution), dtype=np.float64)
            stated = np.where(np.isnan(own), stated, own)
    return stated


def _inferred(study: Study, sources: Sources, forecasts: ForecastTable, wanted: Bools) -> tuple[Floats, Bools]:
    """The wanted targets' resolutions, and whether each has any outcome to show one.

    Log scores depend on the resolution, so under them it comes from the earliest outcomes, and later ones must agree.
    No other metric depends on it, so there it is simply the finest step of all.
    """
    own, group, value = _first_releases(sources, forecasts)
    own = own[wanted]
    size = int(max(own.max(), group.max(initial=0))) + 1
    position = np.cumsum(value != 0)
    opening = np.maximum.accumulate(np.where(changes(group), position - (value != 0), 0))
    early = position - opening <= _EARLIEST
    observed = np.bincount(group, minlength=size) > 0
    earliest = np.where(observed, resolutions_by_group(group[early], value[early], size), np.nan)[own]
    finest = np.where(observed, resolutions_by_group(group, value, size), np.nan)[own]
    if metric_of(study, sources) != "log_score":
        return finest, observed[own]
    contradicted = (earliest > 0) & (finest != earliest)
    if contradicted.any():
        at = int(contradicted.argmax())
        raise InputError(
            f'The earliest outcomes of "{forecasts.targets.labels[np.flatnonzero(wanted)[at]]}" come in steps of '
            f"{earliest[at]:g}, but later ones are finer, so the log score does not know how wide an outcome's bin is. "
            f"Under [forecasts], set resolution = {np.nan_to_num(finest[at]):g}, or another step; 0 asks for densities."
        )
    return earliest, observed[own]


def _first_releases(sources: Sources, forecasts: ForecastTable) -> tuple[Ints, Ints, Floats]:
    """Each target's group, and the group and the value of every first release, by group and time.

    Where a table of outcomes has a target's series, the outcomes from before any forecast count too.
    """
    targets = forecasts.targets
    own = np.arange(len(targets))
    group = forecasts.cases.target
    value = match_outcomes(sources, targets, forecasts.cases).first
    if sources.outcomes is not None:
        series = series_of(sources.outcomes, targets)
        first = sources.outcomes.past.all.earliest()
        own = np.where(series >= 0, len(targets) + series, own)
        group = np.append(group, len(targets) + first.group)
        value = np.append(value, first.value)
    known = ~np.isnan(value)
    return own, group[known], value[known]


def describe_resolutions(study: Study, resolution: Floats) -> list[str]:
    """What the log scores are the logs of, for the targets that have a resolution."""
    if study.evaluation.metric != "log_score":
        return []
    widths, counts = np.unique(resolution[resolution > 0], return_counts=True)
    return [
        f"Scores are log probabilities of bins {width:g} wide for {pluralise(int(count), 'target')}."
        for width, count in zip(widths, counts, strict=True)
    ]
