"""Makes small hubs for tests: three models, six weekly rounds, two locations and two horizons."""

import json
from copy import deepcopy
from statistics import NormalDist

import numpy as np
import pandas as pd

WEEKS = pd.date_range("2025-01-04", periods=12, freq="7D").strftime("%Y-%m-%d").tolist()
ROUNDS = range(3, 9)
MODELS = {"a-low": -4, "b-mid": 1, "c-high": 5}  # each one's bias
LEVELS = [0.1, 0.5, 0.9]
NUMBER = {"type": "double", "minimum": 0}
CHANCE = {"type": "double", "minimum": 0, "maximum": 1}
FURTHER = {  # task columns that follow from the round's week and the horizon
    "forecast_date": lambda week, _: str(np.datetime64(WEEKS[week]) - 3),
    "data_date": lambda week, _: WEEKS[week - 1],
    "origin_epiweek": lambda week, _: f"EW2025{week + 1:02}",
    "target_epiweek": lambda week, horizon: f"EW2025{week + horizon + 1:02}",
}


def truth(week):
    return 40 + 3 * week + week % 3


def output(ids=None, value=NUMBER, required=True):
    return {"output_type_id": {"required": ids}, "is_required": required, "value": value}


def samples(count=5, required=False, value=NUMBER, **rule):
    rule = {"type": "integer", "min_samples_per_task": count, "max_samples_per_task": count} | rule
    return {"output_type_id_params": rule, "is_required": required, "value": value}


def task(target="cases", required=(), **types):
    """`required` names the columns whose first value is required; both horizons are."""
    ids = {name: {"required": None, "optional": given} for name, given in {
        "reference_date": [], "target": [target], "horizon": [0, 1], "location": ["01", "02"], "target_end_date": WEEKS,
    }.items()}  # fmt: skip
    for name in required:
        given, count = ids[name]["optional"], 2 if name == "horizon" else 1
        ids[name] = {"required": given[:count], "optional": given[count:] or None}
    about = {"target_keys": {"target": target}, "is_step_ahead": True, "time_unit": "week"}
    return {"task_ids": ids, "output_type": types or {"quantile": output(LEVELS)}, "target_metadata": [about]}


def rounds(tasks, weeks=ROUNDS, named=False, further=()):
    """One entry of `rounds` for all the weeks, or a named one for each."""
    entries = []
    for some in [[week] for week in weeks] if named else [weeks]:
        own = deepcopy(tasks)
        for each in own:
            each["task_ids"]["reference_date"]["optional"] = [WEEKS[week] for week in some]
            for name in further:
                values = sorted({FURTHER[name](week, horizon) for week in some for horizon in (0, 1)})
                each["task_ids"][name] = {"required": None, "optional": values}
        due = {"end": WEEKS[some[0]]} if named else {"relative_to": "reference_date", "end": -3}
        name = f"round_{some[0] + 4}" if named else "reference_date"
        entries.append(
            {"round_id_from_variable": not named, "round_id": name, "model_tasks": own, "submissions_due": due}
        )
    return entries


def values(kind, about, normal):
    """What a model with this normal distribution gives: (id, value) pairs."""
    ids = about.get("output_type_id") or {}
    ids = (ids.get("required") or []) + (ids.get("optional") or [])
    if kind == "quantile":
        return [(level, normal.inv_cdf(min(max(level, 0.001), 0.999))) for level in ids]
    if kind == "sample":
        count = about["output_type_id_params"]["min_samples_per_task"]
        return [(draw, normal.inv_cdf((draw + 0.5) / count)) for draw in range(count)]
    if kind == "cdf":
        return [(at, normal.cdf(at)) for at in ids]
    if kind == "pmf":  # two or three categories or bins, which part at 50 and 60
        return list(zip(ids, np.diff([0, *map(normal.cdf, (50, 60)[: len(ids) - 1]), 1]), strict=True))
    return [("NA", normal.mean)]


def write_hub(folder, entries=None, formats=("csv", "parquet"), skip=lambda *_: False, **config):
    """Models give the first output type of each target. `skip(model, week, location, horizon)` omits one."""
    entries = entries or rounds([task()])
    write(folder / "hub-config/tasks.json", json.dumps({"rounds": entries} | config))
    write(folder / "hub-config/admin.json", json.dumps({"name": "Made up", "file_format": list(formats)}))
    oracle = set()
    for entry in entries:
        first = {each["target_metadata"][0]["target_keys"]["target"]: each for each in entry["model_tasks"][::-1]}
        ids = entry["model_tasks"][0]["task_ids"]
        for day, model in ((day, model) for day in ids["reference_date"]["optional"] for model in MODELS):
            week, rows = WEEKS.index(day), []
            for target, place, horizon in ((t, p, h) for t in first for p in ("01", "02") for h in (0, 1)):
                kind, about = next(iter(first[target]["output_type"].items()))
                further = {name: FURTHER[name](week, horizon) for name in ids if name in FURTHER}
                head = {"reference_date": day, "target": target, "horizon": horizon, "location": place} | further
                head |= {"target_end_date": WEEKS[week + horizon], "output_type": kind}
                pairs = values(kind, about, NormalDist(truth(week + horizon) + MODELS[model], 4 + horizon))
                if not skip(model, week, place, horizon):
                    rows += [head | {"output_type_id": str(name), "value": value} for name, value in pairs]
                if week + horizon < ROUNDS[-1]:
                    sure = values(kind, about, NormalDist(truth(week + horizon), 1e-9))
                    sure = [(str(name), int(value > 0.4)) for name, value in sure]
                    sure = sure if kind in ("pmf", "cdf") else [("NA", truth(week + horizon))]
                    oracle |= {(WEEKS[week + horizon], target, place, kind, *pair) for pair in sure}
            name = day if entry["round_id_from_variable"] else entry["round_id"]
            if rows:
                write(folder / f"model-output/{model}/{name}-{model}.csv", pd.DataFrame(rows).to_csv(index=False))
    columns = ["target_end_date", "target", "location", "output_type", "output_type_id", "oracle_value"]
    write(folder / "target-data/oracle-output.csv", pd.DataFrame(sorted(oracle), columns=columns).to_csv(index=False))
    return folder


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def file_of(hub, model, week):
    return hub / "model-output" / model / f"{WEEKS[week]}-{model}.csv"


def edit(path, change):
    """Rewrite a CSV file as `change` gives its table, in which every cell is text."""
    change(pd.read_csv(path, dtype=str, keep_default_na=False)).to_csv(path, index=False)
