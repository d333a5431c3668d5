"""A slow and obvious validator of submissions. It expands tasks.json in full, and uses nothing of the package."""

import csv
import re
from collections import defaultdict
from itertools import combinations, product

import pyarrow.feather
import pyarrow.parquet
import pyjson5


def text(value):
    if value is None:
        return "NA"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def listed(given, parts=("required", "optional")):
    return [value for part in parts for value in (given or {}).get(part) or []]


def arrow_type(values):
    names = {int: "int32", float: "double", str: "string"}
    kinds = {"date32[day]" if re.fullmatch(r"\d{4}-\d\d-\d\d", str(v)) else names[type(v)] for v in values if v != "NA"}
    return "double" if kinds == {"int32", "double"} else kinds.pop() if len(kinds) == 1 else "string"


def check_types(config, schema):
    values = defaultdict(list)
    for task in (task for round_ in config["rounds"] for task in round_["model_tasks"]):
        for name, given in task["task_ids"].items():
            values[name] += listed(given)
        for kind, output in task["output_type"].items():
            values["value"].append(0 if output["value"]["type"] == "integer" else 0.5)
            values["output_type_id"] += listed(output.get("output_type_id"))
            if kind == "sample":
                values["output_type_id"].append(0 if output["output_type_id_params"]["type"] == "integer" else "x")
    expected = {name: arrow_type(own) for name, own in values.items()} | {"output_type": "string"}
    if config.get("output_type_id_datatype") == "character":
        expected["output_type_id"] = "string"
    assert {field.name: str(field.type) for field in schema} == {name: expected[name] for name in schema.names}


def is_required(output):
    stated = output.get("is_required", output.get("output_type_id_params", {}).get("is_required"))
    return bool(listed(output.get("output_type_id"), ["required"])) if stated is None else stated


def validate(hub, path):
    """Asserts that the hub would take the file, and gives its rows."""
    config, admin = (pyjson5.loads((hub / f"hub-config/{name}.json").read_text()) for name in ("tasks", "admin"))
    round_id, model, ending = re.fullmatch(r"(\d{4}-\d\d-\d\d|\w+)-(\w+-\w+)\.(\w+)", path.name).groups()
    assert path.parent.name == model

    def ids_of(round_):
        if not round_["round_id_from_variable"]:
            return [round_["round_id"]]
        return [value for task in round_["model_tasks"] for value in listed(task["task_ids"][round_["round_id"]])]

    [round_] = [each for each in config["rounds"] if round_id in ids_of(each)]
    assert ending in round_.get("file_format", admin["file_format"])
    if ending == "csv":
        rows = list(csv.DictReader(path.read_text().splitlines()))
    else:
        table = (pyarrow.parquet if ending == "parquet" else pyarrow.feather).read_table(path)
        check_types(config, table.schema)
        rows = [{name: text(cell) for name, cell in row.items()} for row in table.to_pylist()]
    columns = list(round_["model_tasks"][0]["task_ids"])
    assert rows
    assert set(rows[0]) == {*columns, "output_type", "output_type_id", "value"}
    free = [name for name in columns if name not in config.get("derived_task_ids", ["target_end_date"])]
    if round_["round_id_from_variable"]:
        assert {row[round_["round_id"]] for row in rows} == {round_id}
        free.remove(round_["round_id"])
    assert len({tuple(row[name] for name in (*free, "output_type", "output_type_id")) for row in rows}) == len(rows)
    left, sample_ids = list(rows), []
    for task in round_["model_tasks"]:
        grid = {name: [text(value) for value in listed(task["task_ids"][name])] or ["NA"] for name in columns}
        own = [r for r in left if r["output_type"] in task["output_type"] and all(r[n] in grid[n] for n in columns)]
        left = [row for row in left if row not in own]
        forecasts = defaultdict(dict)
        for row in own:
            forecasts[tuple(row[name] for name in free), row["output_type"]][row["output_type_id"]] = float(
                row["value"]
            )
        for (_, kind), values in forecasts.items():
            check_values(kind, task["output_type"][kind], values)
        check_required(task, free, forecasts)
        sample_ids += check_samples(task, free, [row for row in own if row["output_type"] == "sample"])
    assert not left
    assert len(set(sample_ids)) == len(sample_ids)
    return rows


def check_values(kind, output, values):
    rule, numbers = output["value"], list(values.values())
    assert all(rule.get("minimum", -1e300) <= number <= rule.get("maximum", 1e300) for number in numbers)
    assert rule["type"] != "integer" or all(number.is_integer() for number in numbers)
    if kind == "sample":
        rule = output["output_type_id_params"]
        assert rule["min_samples_per_task"] <= len(values) <= rule["max_samples_per_task"]
        assert all(name.isdigit() if rule["type"] == "integer" else len(name) <= rule["max_length"] for name in values)
        return
    ids = output["output_type_id"]
    assert {*map(text, listed(ids, ["required"]))} <= values.keys() <= ({*map(text, listed(ids))} or {"NA"})
    if kind in ("quantile", "cdf"):
        assert [values[name] for name in sorted(values, key=float)] == sorted(numbers)
    if kind == "pmf":
        assert abs(sum(numbers) - 1) < 1e-8


def check_required(task, free, forecasts):
    required = [[text(value) for value in listed(task["task_ids"][name], ["required"])] for name in free]
    kinds = {kind for kind, output in task["output_type"].items() if is_required(output)}
    needed = set(product(*required)) if kinds else set()
    places = [at for at, values in enumerate(required) if values]
    for values, kind in forecasts:
        kinds.add(kind)
        for swapped in (some for size in range(len(places) + 1) for some in combinations(places, size)):
            needed |= set(product(*(required[at] if at in swapped else [value] for at, value in enumerate(values))))
    assert set(product(needed, kinds)) <= forecasts.keys()


def check_samples(task, free, rows):
    samples = defaultdict(list)
    for row in rows:
        samples[row["output_type_id"]].append(row)
    if samples:
        compound = task["output_type"]["sample"]["output_type_id_params"].get("compound_taskid_set") or free
        assert all(len({tuple(row[name] for name in compound) for row in own}) == 1 for own in samples.values())
        others = [name for name in free if name not in compound]
        assert len({frozenset(tuple(row[name] for name in others) for row in own) for own in samples.values()}) == 1
    return list(samples)
