"""What a hub's model-metadata folder says of its models."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from backtest.errors import InputError, join_names, warn
from backtest.study.document import to_text
from backtest.study.sources import Forecasts

SIGNATURE = "Made with pool-backtest"  # marks the metadata that we write
_BASELINE = re.compile(r"baseline|benchmark", re.IGNORECASE)
_ENSEMBLE = re.compile(r"ensemble|(?<![a-z])(ens|lop|linear.?pool)(?![a-z])", re.IGNORECASE)
_MAX_BYTES = 1_000_000


def read_metadata(hub: Path, model: str, mentioning: str = "") -> dict[str, Any] | None:
    """A model's metadata, or None if it has no readable file. Only a file that holds `mentioning` is parsed."""
    import yaml

    for path in (hub / "model-metadata" / f"{model}{ending}" for ending in (".yml", ".yaml")):
        try:
            if path.is_file() and path.stat().st_size <= _MAX_BYTES:
                text = to_text(path.read_bytes())
                document = yaml.safe_load(text) if mentioning in text else None
                return document if isinstance(document, dict) else None
        except (OSError, ValueError, yaml.YAMLError, RecursionError):
            return None
    return None


def is_true(metadata: dict[str, Any] | None, key: str) -> bool:
    """Whether a property is true, also if its writer put it in quotation marks."""
    value = (metadata or {}).get(key)
    return isinstance(value, bool | str) and str(value).lower() in ("true", "yes")


def is_designated(metadata: dict[str, Any] | None) -> bool:
    """Whether a team has put its model forward for the hub's ensemble. Older hubs call such a model primary."""
    return is_true(metadata, "designated_model") or (metadata or {}).get("team_model_designation") == "primary"


def ensembles_and_baselines(hub: Path, models: Sequence[str]) -> tuple[list[str], list[str]]:
    """The hub's ensembles of its other models, and its baselines. Pools that this program made are neither.

    Where the metadata do not say, a name decides. Teams call their own models ensembles too, so such a name counts only
    for the team that runs the hub or, if that team has none, for a model that is called just "ensemble".
    """
    models = [model for model in models if not read_metadata(hub, model, SIGNATURE)]
    baselines = [model for model in models if _BASELINE.search(model)]
    hosts = {
        model.partition("-")[0] for model in models if model in baselines or "hub" in model.partition("-")[0].lower()
    }
    metadata = {model: read_metadata(hub, model) or {} for model in models}
    stated = [model for model in models if is_true(metadata[model], "ensemble_of_hub_models")]
    unsaid = [model for model in models if "ensemble_of_hub_models" not in metadata[model] and _ENSEMBLE.search(model)]
    found = stated + [model for model in unsaid if model.partition("-")[0] in hosts]
    found = found or [model for model in unsaid if model.rpartition("-")[2].lower() == "ensemble"]
    return sorted(set(found) - set(baselines)), baselines


def chosen_models(hub: Path, models: list[str], section: Forecasts, benchmarks: Sequence[str]) -> list[str]:
    """The models to read: those that the study names, and of the others all that are fit to be pooled."""
    named = {*benchmarks, *(section.models if isinstance(section.models, list) else ())}
    others = [model for model in models if model not in named]
    ours = [model for model in others if read_metadata(hub, model, SIGNATURE)]
    if ours:
        warn(
            f"Left out {join_names(ours)}, whose metadata say that this program pooled the other models to make it. "
            "To rank it, list it in benchmarks under [forecasts]."
        )
    kept = [model for model in others if model not in ours]
    if section.models == "designated":
        metadata = {model: read_metadata(hub, model) for model in kept}
        kept = [model for model in kept if is_designated(metadata[model])]
        if not kept:
            raise InputError(
                f'[forecasts] models is "designated", but no file in {hub / "model-metadata"} has '
                "designated_model: true for a model that could be pooled. List the models, or leave the key out."
            )
        unknown = [model for model, found in metadata.items() if found is None]
        if unknown:
            warn(f"Left out {join_names(unknown)}: model-metadata has no readable file that could designate them.")
    return [model for model in models if model in named or model in kept]
