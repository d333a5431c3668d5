"""Times a saved pool on one round of a weekly hub: `python -m benchmarks.production STORE HUB`.

The store is that of a study of the hub. The new round is the hub's last one, moved to its next date.
"""

import argparse
import json
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import backtest
from backtest.estimator import fit, load


def timed(name, work):
    started, used = time.perf_counter(), time.process_time()
    result = work()
    print(f"{name:<24}{time.perf_counter() - started:8.2f} s{time.process_time() - used:8.2f} s of CPU", flush=True)
    return result


def next_round(hub):
    parts = []
    for path in sorted((hub / "model-output").glob("*/*")):
        rows = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, dtype={"location": str})
        rows = rows.astype({"reference_date": "datetime64[s]", "target_end_date": "datetime64[s]"})
        parts.append(rows[rows.reference_date == rows.reference_date.max()].assign(model_id=path.parent.name))
    rows = pd.concat(parts, ignore_index=True)
    rows = rows[rows.reference_date == rows.reference_date.max()]
    last, tasks = rows.reference_date.max(), json.loads((hub / "hub-config" / "tasks.json").read_text())
    listed = pd.to_datetime(tasks["rounds"][-1]["model_tasks"][0]["task_ids"]["reference_date"]["optional"])
    shift = min(listed[listed > last], default=last + pd.Timedelta(weeks=1)) - last
    return rows.assign(**{name: (rows[name] + shift).dt.date for name in ("reference_date", "target_end_date")})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("hub", type=Path)
    parser.add_argument("--pool", default="local_blend")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", backtest.BacktestWarning)
    rows, fitted = next_round(arguments.hub), timed("fit", lambda: fit(arguments.store, arguments.pool))
    with tempfile.TemporaryDirectory() as folder:
        path = timed("save", lambda: fitted.save(Path(folder) / "pool.zarr"))
        pool = timed("load", lambda: load(path))
    print(f"{pool}; the round has {len(rows):,} rows from {rows.model_id.nunique()} models")
    for name in ("first predict", "predict", "predict"):
        timed(name, lambda: pool.predict(rows))
    timed("update", lambda: pool.update(rows))


if __name__ == "__main__":
    main()
