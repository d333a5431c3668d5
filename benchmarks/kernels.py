"""The two costly searches beside the NumPy baseline and this machine's floor, on one thread.

Times are CPU time, and ours include all of `evaluate`. The baseline takes a few minutes; name sizes to run fewer.
"""

import importlib.util
import os
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from backtest.pools import evaluate
from backtest.pools.kernels.simd import WIDTH, broadcast, summed

HOT_LOOPS = ("measure", "_count_cells", "optimise")  # distances, the (ρ, τ) cells, Newton's method
PACKED = (
    r"vfn?m(?:add|sub)\d+pd.*[yz]mm|fml[as]\s.*\.2d",
    r"v(?:div|sqrt)pd.*[yz]mm|f(?:div|sqrt)\s.*\.2d",
)  # x86, ARM


def baseline() -> ModuleType:
    path = Path(os.environ["BACKTEST_DATA"]).resolve().parent / "bench" / "baseline.py"
    spec = importlib.util.spec_from_file_location("baseline", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def fastest(work: Callable[[], object], budget: float = 0.5) -> tuple[float, object]:
    """The shortest of as many runs as fit in `budget` seconds, at least one, and the result."""
    runs = []
    while sum(runs) < budget:
        started = time.process_time()
        result = work()
        runs.append(time.process_time() - started)
    return min(runs), result


@numba.njit
def multiply_add(count: int, x: float) -> float:
    """`count` multiply-adds in registers, in eight independent chains."""
    a, b, c, d = broadcast(x), broadcast(x + 1), broadcast(x + 2), broadcast(x + 3)
    e, f, g, h = broadcast(x + 4), broadcast(x + 5), broadcast(x + 6), broadcast(x + 7)
    for _ in range(count // (8 * WIDTH)):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
    return summed(a + b + c + d + e + f + g + h)


def vector_instructions() -> None:
    """Compile afresh, since cached kernels keep no assembly, and count packed arithmetic in the hot functions."""
    from backtest.pools.kernels import optimal_search, skill_search

    for method in ("local_dm_tau", "local_opt"):
        evaluate(np.eye(2), [0, 1], method)
    assembly = "".join(
        text for search in (skill_search, optimal_search) for text in search._sweep.inspect_asm().values()
    )
    print("| hot function | packed multiply-adds | packed divisions and roots |\n|---|--:|--:|")
    for name in HOT_LOOPS:
        body = re.search(rf"^\S*\d{name}B\S*:$(.*?)^\.Lfunc_end", assembly, re.MULTILINE | re.DOTALL)[1]
        fused, slow = (len(re.findall(pattern, body)) for pattern in PACKED)
        print(f"| `{name}` | {fused} | {slow} |")


def main() -> None:
    reference = baseline()
    sizes = {name: reference.SIZES[name] for name in sys.argv[1:] or reference.SIZES}
    vector_instructions()
    multiply_add(0, 0.5)
    print("\n| method | size | baseline, s | ours, ms | speed-up | floor, ms | ours / floor | largest difference |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for method, cells in (("local_dm_tau", len(reference.RHO) * len(reference.TAU)), ("local_opt", None)):
        ratios = []
        for name, size in sizes.items():
            scores, z = reference.workload(*size)
            slow, expected = fastest(partial(getattr(reference, method), scores, z))
            quick, fit = fastest(partial(evaluate, scores, z, method), budget=1.5)
            # One multiply-add for each cell, expert and time. An optimisation has no such simple floor.
            least = fastest(partial(multiply_add, cells * scores.size, 0.5), 0.05)[0] if cells else None
            floor = f"{least * 1e3:.2f} | {quick / least:.1f}" if least else "|"
            ratios.append(slow / quick)
            shape = "×".join(map(str, size))
            print(
                f"| `{method}` | {name} {shape} | {slow:.2f} | {quick * 1e3:.2f} | {ratios[-1]:.0f}× "
                f"| {floor} | {np.abs(fit.score - expected).max():.0e} |",
                flush=True,
            )
        print(f"| `{method}` | geometric mean | | | **{statistics.geometric_mean(ratios):.0f}×** | | | |")


if __name__ == "__main__":
    baseline()  # loads SciPy's own BLAS, which the limit would otherwise miss
    with threadpool_limits(1), tempfile.TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        main()
