"""Looks at a hub and suggests a study for it."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from backtest.distributions import Kind
from backtest.errors import InputError, join_names, pluralise
from backtest.hub.config import read_config
from backtest.hub.models import is_designated, read_metadata
from backtest.hub.outputs import list_files
from backtest.hub.parsing import ModelFile, Parser
from backtest.hub.target_data import read_target_data
from backtest.inputs.defaults import usual_metric
from backtest.inputs.labels import Labels, group_rows
from backtest.inputs.layouts.rows import ForecastRows, concatenate
from backtest.study.sources import Forecasts

_TRIES = 10  # files of one model, newest first, in the search for one with forecasts


@dataclass(frozen=True)
class Suggestion:
    """The keys of a study that suit a hub."""

    forecasts: dict[str, Any]  # for [forecasts], besides `hub`
    options: dict[str, tuple[Any, str]]  # further keys of [forecasts] to offer as comments: a value, and what it does
    assumptions: list[str]  # whole sentences


def suggest_study(hub: Path) -> Suggestion:
    """The targets to read of a hub, from its configuration and each model's newest forecasts.

    They are those that one metric suits: the targets with a required output type, or else the most popular one.
    """
    config = read_config(hub)
    parser = Parser(config, Forecasts(hub=hub), points=True)
    files: dict[str, list[ModelFile]] = {}
    for file in list_files(parser, hub, parser.context()):
        files.setdefault(file.model, []).insert(0, file)
    newest = {model: records for model, own in files.items() if (records := _first_forecasts(parser, own))}
    if not newest:
        raise InputError(
            f"{hub}: no forecast in {config.admin.model_output_dir} fits tasks.json, so none can be pooled."
        )
    column = next(iter(config.target_columns), "")
    given = {model: _metrics_by_target(records, column) for model, records in newest.items()}
    votes = Counter(pair for metrics in given.values() for pair in metrics.items())
    metrics = {target: metric for (target, metric), _ in votes.most_common()[::-1]}
    data = read_target_data(parser, concatenate(list(newest.values())), hub)
    tables = [*data.series, *data.oracle, *data.binned]
    observed = {
        name for table in tables for name in (table.labels(column).names if column in table.columns else metrics)
    }
    scored = {target: metric for target, metric in metrics.items() if target in observed} or metrics
    required = {
        scored[target]
        for task in config.tasks()
        for target in scored.keys() & task.allowed(column).accepted
        if any(output.required for output in task.output_type.values())
    }
    chosen = required or {max(scored.items(), key=lambda pair: (votes[pair], pair[1] == "wis"))[1]}
    targets = sorted(target for target in scored if scored[target] in chosen)

    forecasts: dict[str, Any] = {}
    assumptions = []
    if column and targets and (others := sorted(metrics.keys() - {*targets})):
        forecasts["include"] = {column: targets}
        assumptions.append(
            f"The study reads {join_names(targets)}. It leaves out {join_names(others)}, for lack of target data "
            "or because another metric would be needed."
        )
    if not tables:
        assumptions.append("The hub has no target-data/time-series or oracle-output. Add [outcomes] with a path.")
    options: dict[str, tuple[Any, str]] = {"min_members": (3, "leave out forecasts with fewer members")}
    if count := sum(is_designated(read_metadata(hub, model)) for model in newest):
        options["models"] = "designated", f"pool only the {pluralise(count, 'model')} that their teams designate"
    return Suggestion(forecasts, options, assumptions)


def _first_forecasts(parser: Parser, files: list[ModelFile]) -> ForecastRows | None:
    return next((records for file in files[:_TRIES] if (records := parser.parse(file)[0])), None)


def _metrics_by_target(records: ForecastRows, column: str) -> dict[str, str]:
    kind, targets = (
        records.distributions.kind,
        records.row_keys.keys.get(column) or Labels.constant("", len(records.row_keys)),
    )
    _, first = group_rows(targets.codes, kind.astype(int))
    return {targets.text(row): usual_metric([int(kind[row])]) for row in first if kind[row] != Kind.NONE}
