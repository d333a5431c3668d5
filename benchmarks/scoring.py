"""CPU time of scoring: a hub's quantiles against scoringrules, and mixtures as the experts grow in number."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import scoringrules  # type: ignore[import-untyped]

from backtest import distributions as d
from backtest.combine.pooled import Pooled, Unpooled
from backtest.metrics import Objective, get_metric
from backtest.metrics.objective import measures

LEVELS = np.array(d.HUB_LEVELS)
N_TIMES, N_POOLS = 150, 5


def seconds(*works: Callable[[], object], repeats: int = 7) -> list[float]:
    """The least CPU time of each, taken by turns so that a change in load reaches all."""
    times = np.empty((repeats, len(works)))
    for repeat, place in np.ndindex(times.shape):
        started = time.process_time()
        works[place]()
        times[repeat, place] = time.process_time() - started
    return list(times.min(axis=0))


def hub_quantiles() -> None:
    """Both sides start from forecasts in memory, in their own form. Time does not depend on which outcome is used."""
    parts = []
    for file in sorted(Path(os.environ["BACKTEST_DATA"], "fluhub", "model-output").glob("*/*.parquet")):
        table = pq.read_table(file).filter(pc.field("output_type") == "quantile").to_pandas()
        table["output_type_id"] = table["output_type_id"].astype(float)
        keys = ["reference_date", "target", "horizon", "location"]
        wide = table.drop_duplicates([*keys, "output_type_id"]).set_index([*keys, "output_type_id"])["value"].unstack()
        parts.append(wide.reindex(columns=LEVELS.round(3)).dropna().to_numpy(float))
    values = np.sort(np.concatenate(parts))
    values = values[: len(values) // 32 * 32].reshape(32, -1, len(LEVELS)).transpose(1, 0, 2).copy()
    outcome = np.median(values[:, :, 11], axis=1)
    forecasts = d.quantiles(np.full(values.shape[:2], len(LEVELS)), np.broadcast_to(LEVELS, values.shape), values)
    objective, each = Objective(get_metric("wis")), np.repeat(outcome[:, None], 32, axis=1)
    intervals = values[..., 11].copy(), values[..., :11].copy(), values[..., :11:-1].copy(), 2 * LEVELS[:11]
    works: dict[str, Callable[[], Any]] = {
        "ours": lambda: objective.on(forecasts, outcome).experts,
        "scoringrules.crps_quantile": lambda: scoringrules.crps_quantile(each, values, LEVELS, backend="numba"),
        "scoringrules.weighted_interval_score": lambda: scoringrules.weighted_interval_score(
            each, *intervals, backend="numba"
        ),
    }
    np.testing.assert_allclose(works["ours"](), works["scoringrules.crps_quantile"](), atol=1e-9)
    print(f"| WIS of {each.size:,} forecasts | ms |\n|---|--:|")
    for name, taken in zip(works, seconds(*works.values()), strict=True):
        print(f"| {name} | {1000 * taken:.1f} |")


def mixtures() -> None:
    rng = np.random.default_rng(0)

    def scoring(n_experts: int) -> Callable[[], object]:
        forecasts = d.normal(rng.normal(size=(N_TIMES, n_experts)), rng.uniform(0.5, 2, (N_TIMES, n_experts)))
        outcome, weights = rng.normal(size=N_TIMES), rng.dirichlet(np.ones(n_experts), (N_POOLS, N_TIMES))

        def work() -> object:
            members = Objective().on(forecasts, outcome).members
            return measures(Unpooled(members)), [measures(Pooled(members, each)) for each in weights]

        return work

    counts = (10, 30, 100, 300)
    taken = dict(zip(counts, seconds(*map(scoring, counts), repeats=3), strict=True))
    print(f"\n| experts | {N_POOLS} pools at {N_TIMES} times, s | over a tenth as many |\n|--:|--:|--:|")
    for count in counts:
        ratio = f"{taken[count] / taken[count // 10]:.1f}" if count // 10 in taken else ""
        print(f"| {count} | {taken[count]:.3f} | {ratio} |")


if __name__ == "__main__":
    hub_quantiles()
    mixtures()
