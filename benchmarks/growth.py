"""How time and memory grow with times, experts and pooling variables. Each method runs in a process of its own."""

import math
import multiprocessing
import resource
import sys
import time

from backtest.pools import evaluate, get_method
from benchmarks.kernels import baseline

METHODS = ("equal", "bma", "dynamic", "global_opt", "local_dm", "local_dm_tau", "local_opt")
SHORT, LONG, WIDE = (5_000, 4, 4), (20_000, 4, 4), (300, 500, 20)  # times, experts, pooling variables


def measure(name: str) -> str:
    workload, seconds = baseline().workload, []
    evaluate(*workload(5, 2, 2), name)
    for size in (SHORT, LONG, WIDE):
        # In 20 variables the typical distance is √40, so the default widths would leave most calipers empty.
        rho = {"start": 0, "stop": 10, "step": 0.2} if size == WIDE else None
        scores, z = workload(*size)
        started = time.process_time()
        evaluate(scores, z, name, rho=rho)
        seconds.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    power = math.log(seconds[1] / seconds[0], LONG[0] / SHORT[0])
    estimate = get_method(name).seconds(*LONG, get_method(name).resolve())
    short, long, wide = (f"{each:.3f}" for each in seconds)
    return f"| `{name}` | {short} | {long} | {estimate:.3f} | {power:.2f} | {wide} | {peak:.0f} |"


def main() -> None:
    print("| method | 5,000 times, s | 20,000 times, s | its estimate | power | 300 × 500 × 20, s | peak, MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as processes:
        for row in processes.imap(measure, sys.argv[1:] or METHODS):
            print(row, flush=True)


if __name__ == "__main__":
    main()
