"""Times the reading and scoring of a generated hub, at a quarter of its size and in full."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
LOCATIONS, HORIZONS, MODELS = [f"{number:02}" for number in range(1, 54)], [0, 1, 2, 3], 20
ROWS_A_FILE = len(LOCATIONS) * len(HORIZONS) * len(LEVELS)


def write_hub(folder: Path, rows: int) -> int:
    """A weekly hub of counts with at least this many rows, one CSV file a model and round. Gives the rows written."""
    from scipy.stats import norm

    rng, rounds = np.random.default_rng(0), -(-rows // (MODELS * ROWS_A_FILE))
    weeks = (np.datetime64("2020-01-04") + 7 * np.arange(-4, rounds + 4)).astype(str)
    season = np.sin(np.arange(len(weeks))[:, None] / 8 + rng.uniform(0, 6, len(LOCATIONS)))
    truth = np.rint(np.exp(5 + season + rng.normal(0, 0.1, season.shape)))
    ids = {"reference_date": weeks.tolist(), "target": ["admissions"], "horizon": HORIZONS, "location": LOCATIONS}
    task = {
        "task_ids": {name: {"optional": values} for name, values in {**ids, "target_end_date": weeks.tolist()}.items()},
        "output_type": {"quantile": {"output_type_id": {"required": LEVELS.tolist()}, "value": {"minimum": 0}}},
    }
    for name in ("hub-config", "target-data", *(f"model-output/team-{model}" for model in range(MODELS))):
        (folder / name).mkdir(parents=True)
    config = {"rounds": [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}]}
    (folder / "hub-config/tasks.json").write_text(json.dumps(config))
    series = {
        "date": np.repeat(weeks, len(LOCATIONS)),
        "location": LOCATIONS * len(weeks),
        "observation": truth.ravel(),
    }
    pyarrow.csv.write_csv(pa.table(series), folder / "target-data/time-series.csv")
    location, horizon, level = np.indices((len(LOCATIONS), len(HORIZONS), len(LEVELS))).reshape(3, -1)
    deviates = norm.ppf(LEVELS)[level]
    for week in range(4, 4 + rounds):
        columns = {
            "reference_date": [weeks[week]] * ROWS_A_FILE,
            "target": ["admissions"] * ROWS_A_FILE,
            "horizon": horizon,
            "location": np.array(LOCATIONS)[location],
            "target_end_date": weeks[week + horizon],
            "output_type": ["quantile"] * ROWS_A_FILE,
            "output_type_id": LEVELS[level],
        }
        table = pa.table(columns)
        for model in range(MODELS):
            sd = 0.1 + 0.01 * model
            error = rng.normal(0, sd, (len(LOCATIONS), len(HORIZONS)))[location, horizon]
            value = pa.array(truth[week + horizon, location] * np.exp(error + sd * deviates))
            file = folder / f"model-output/team-{model}/{weeks[week]}-team-{model}.csv"
            pyarrow.csv.write_csv(table.append_column("value", value), file)
    return rounds * MODELS * ROWS_A_FILE


def measure(folder: Path) -> None:
    """Read and score a hub, in a process of its own so that the peak of memory is this work's."""
    start = time.perf_counter()
    from backtest import inputs
    from backtest.study import Study

    warnings.simplefilter("ignore")
    study = Study(forecasts={"hub": folder})
    batch = inputs.align(study, inputs.read(study))
    scores = np.isfinite(batch.entries.log_score[~batch.benchmark[batch.entries.expert]]).sum()
    usage = resource.getrusage(resource.RUSAGE_SELF)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{scores:>10,} {time.perf_counter() - start:>8.1f} {time.process_time():>8.1f} {peak:>8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--hub", type=Path, help="measure this hub instead")
    arguments = parser.parse_args()
    if arguments.hub:
        measure(arguments.hub)
        return
    print(f"{'rows':>12} {'scores':>10} {'wall s':>8} {'CPU s':>8} {'peak GB':>8}")
    for rows in (arguments.rows // 4, arguments.rows):
        with tempfile.TemporaryDirectory() as folder:
            print(f"{write_hub(Path(folder), rows):>12,} ", end="", flush=True)
            subprocess.run([sys.executable, "-m", "benchmarks.reading", "--hub", folder], check=True)


if __name__ == "__main__":
    main()
