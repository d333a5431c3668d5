"""Settles, for each target, whether scores are densities or the probabilities of the outcome's bin."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions, Kind, infer_resolution
from backtest.distributions.kinds import DISCRETE
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs.labels import changes, split_by
from backtest.inputs.outcomes import match_outcomes, series_of
from backtest.inputs.sources import Sources
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study

EARLIEST = 10  # outcomes other than 0
_SMOOTH = (Kind.NONE, Kind.NORMAL, Kind.STUDENT_T, Kind.LOGNORMAL, Kind.NORMAL_MIXTURE, Kind.POINT)
_NO_DENSITY = (Kind.NONE, Kind.POINT, *DISCRETE)


def resolve_bin_widths(
    study: Study, sources: Sources, targets: Targets, slots: Cases, slot: Ints, given: Distributions, score: Floats
) -> dict[str, float]:
    """Each target's resolution, NaN for none. `slot`, `given` and `score` describe the experts' entries."""

    def having(entries: Bools) -> Bools:
        return np.bincount(slots.target[slot[entries]], minlength=len(targets)) > 0

    rough, discrete = having(~np.isin(given.kind, _SMOOTH)), having(np.isin(given.kind, DISCRETE))
    labelled, smooth = having(given.kind == Kind.CATEGORIES), having(~np.isin(given.kind, _NO_DENSITY))
    bare, above = having(~np.isnan(score) & ~given.given), having((score > 1e-9) & ~given.given)
    mixed = labelled & having(given.given & (given.kind != Kind.CATEGORIES))
    stated, settled, inferred, assumed = _stated(study, targets), dict(sources.resolutions), {}, []
    earliest = _earliest(sources, targets, slots) if rough.any() else {}
    for target, label in enumerate(targets.labels):
        if mixed[target]:
            raise InputError(
                f'Some forecasts of "{label}" are for categories and others for numbers, and the two cannot be pooled. '
                "Keep one kind, with output_types or exclude_models."
            )
        if label in settled:
            continue
        width = stated[target]
        if width is None and rough[target] and not labelled[target] and (discrete[target] or not bare[target]):
            width = infer_resolution(earliest[target])
            if width > 0:
                inferred[label] = width
        settled[label] = width if width and not labelled[target] else np.nan
        binned = settled[label] > 0
        if discrete[target] and smooth[target] and not binned and (width == 0 or len(earliest[target])):
            raise InputError(
                f'Some forecasts of "{label}" give probabilities and others densities, and the two cannot be pooled. '
                "Set resolution under [forecasts] to the step of its outcomes, such as 1 for counts."
            )
        if bare[target] and (discrete[target] or (binned and smooth[target])):
            if above[target]:
                raise InputError(
                    f'Some log scores of "{label}" are above 0, so they are of densities, but the others are '
                    "scored by probabilities. Give those experts' distributions, or their log probabilities."
                )
            assumed.append(label)
    if assumed:
        warn(
            f"The log scores given for {join_names(assumed, 4)} are taken to be of probabilities, "
            "like the others there."
        )
    for width in sorted(set(inferred.values())) if study.evaluation.metric == "log_score" else ():
        labels = [label for label in inferred if inferred[label] == width]
        warn(
            f"Scoring the probability of the outcome's bin, with the resolution {width:g} inferred from the earliest "
            f"outcomes of {pluralise(len(labels), 'target')} ({join_names(labels, 2)}). "
            "Set resolution to choose another."
        )
    return settled


def _stated(study: Study, targets: Targets) -> list[float | None]:
    stated: list[float | None] = [None] * len(targets)
    for section in (study.outcomes, study.forecasts):
        given = section.resolution if section else None
        own = targets.setting(given) if isinstance(given, dict) else [given] * len(targets)
        stated = [before if width is None else width for before, width in zip(stated, own, strict=True)]
    return stated


def _earliest(sources: Sources, targets: Targets, slots: Cases) -> dict[int, Floats]:
    """The first releases of each target's earliest outcomes, those before any forecast included."""
    names, first, earliest = series_of(sources.outcomes, targets), match_outcomes(sources, targets, slots).first, {}
    for target, rows in split_by(slots.target):
        values = first[rows]
        if sources.outcomes is not None and (name := names[target]) is not None:
            vintages = sources.outcomes.past[name]
            values = vintages.value[changes(vintages.period)]
        values = values[~np.isnan(values)]
        earliest[target] = values[values != 0][:EARLIEST] if values.any() else values
    return earliest
