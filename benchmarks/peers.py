"""One optimal-weight solve beside mixsqp, ArviZ's stacking and CVXPY, none of which the package depends on.

Each peer's tolerance is tightened until its optimality gap is at most 1e-6, and that run is timed; ours always goes
on to 1e-12. Peers are given densities and charged for their solver alone, while ours starts from log scores.
mixsqp needs `Rscript`. For ArviZ, set ARVIZ_PYTHON to the Python of a separate environment with `arviz<1`.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from backtest.pools.evaluation import optimal_weights
from benchmarks.kernels import baseline, fastest

SIZES = ((100, 4), (1_000, 20), (10_000, 100), (100, 10_000))  # times, experts
GAP = 1e-6
PATIENCE = 60  # CPU seconds for a peer at one size
MEMORY_GB = 12
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")

# Each script reads densities from a file, and prints a line for each tolerance: seconds, then the weights.
# Under a limit on CPU time that clock ticks every 4 ms, so a single solve is timed by the wall clock.
MIXSQP = """
given <- commandArgs(TRUE); n <- as.integer(given[2]); k <- as.integer(given[3])
p <- matrix(readBin(given[1], "double", n * k), n, k, byrow = TRUE)
invisible(mixsqp::mixsqp(diag(2) + 1, control = list(verbose = FALSE)))
for (control in list(list(), list(tol.svd = 0), list(tol.svd = 0, eps = 1e-12, convtol.sqp = 1e-10))) {
  started <- proc.time(); runs <- 0
  while ((spent <- sum((proc.time() - started)[1:2])) < 0.2) {
    w <- mixsqp::mixsqp(p, control = c(control, verbose = FALSE))$x; runs <- runs + 1
  }
  cat(spent / runs, sprintf("%.17g", w), "\\n"); flush(stdout())
}
"""
READ = """
import sys, time, numpy as np
p = np.fromfile(sys.argv[1]).reshape(int(sys.argv[2]), -1)
"""
ARVIZ = """
import arviz, xarray
home = sys.modules[arviz.compare.__module__]
minimize = home.minimize
def timed(**given):
    started = time.perf_counter()
    result = minimize(**given, tol=tolerance, options={"maxiter": 1000})
    print(time.perf_counter() - started, *result.x[np.argsort(order)], flush=True)
    return result
home.minimize = timed
logs = np.log(np.maximum(p, 1e-300))
order = np.argsort(-logs.sum(axis=0), kind="stable")  # compare() sorts the models by their totals
parts = ["elpd_loo", "se", "p_loo", "n_samples", "n_data_points", "warning", "loo_i", "scale"]
models = {
    str(k): arviz.ELPDData([logs[:, k].sum(), 0, 0, 1, len(p), False, xarray.DataArray(logs[:, k]), "log"], index=parts)
    for k in order
}
for tolerance in (1e-6, 1e-8, 1e-10, 1e-12, 1e-14):
    arviz.compare(models, ic="loo", method="stacking")
"""
CVXPY = """
import cvxpy
for tolerance in (1e-6, 1e-8, 1e-10, 1e-12):
    w = cvxpy.Variable(p.shape[1], nonneg=True)
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(cvxpy.log(p @ w)) / len(p)), [cvxpy.sum(w) == 1])
    problem.solve(solver="CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    print(problem.solver_stats.solve_time, *w.value, flush=True)
"""


def gap(density: np.ndarray, weights: np.ndarray) -> float:
    weights = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
    return float((density / (density @ weights)[:, None]).mean(axis=0).max() - 1)


def set_limits() -> None:
    resource.setrlimit(resource.RLIMIT_CPU, (PATIENCE, PATIENCE))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_GB * 10**9, MEMORY_GB * 10**9))


def race(command: list[str] | None, path: Path, density: np.ndarray) -> str:
    """A peer's time and gap at the first tolerance that reaches GAP, or else at its best."""
    if command is None:
        return "not installed"
    results = []
    with subprocess.Popen(
        [*command, path, *map(str, density.shape)],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=os.environ | ONE_THREAD,
        preexec_fn=set_limits,
    ) as peer:
        for line in peer.stdout:
            seconds, *weights = map(float, line.split())
            results.append((gap(density, np.array(weights)), seconds))
            if results[-1][0] <= GAP:
                peer.kill()
                break
    if not results:
        return f"none in {PATIENCE} s" if peer.returncode < 0 else f"failed in {MEMORY_GB} GB"
    reached, seconds = min(results)
    return f"{seconds * 1e3:,.2f} ({reached:.0e})"


def main() -> None:
    arviz = os.environ.get("ARVIZ_PYTHON")
    peers = {
        "mixsqp": ["Rscript", "-e", MIXSQP] if shutil.which("Rscript") else None,
        "ArviZ": [arviz, "-c", READ + ARVIZ] if arviz else None,
        "CVXPY": [sys.executable, "-c", READ + CVXPY],
    }
    print(f"Milliseconds (optimality gap)\n\n| times × experts | ours | {' | '.join(peers)} |\n|---|--:|--:|--:|--:|")
    optimal_weights(np.eye(2))
    with tempfile.TemporaryDirectory() as folder:
        for n_times, n_experts in [tuple(map(int, size.split("x"))) for size in sys.argv[1:]] or SIZES:
            scores, _ = baseline().workload(n_times, n_experts, 4)
            density, path = np.exp(scores - scores.max(axis=1, keepdims=True)), Path(folder) / "density"
            density.tofile(path)
            seconds, weights = fastest(partial(optimal_weights, scores))
            others = " | ".join(race(command, path, density) for command in peers.values())
            ours = f"{seconds * 1e3:,.2f} ({abs(gap(density, weights)):.0e})"
            print(f"| {n_times:,} × {n_experts:,} | {ours} | {others} |", flush=True)


if __name__ == "__main__":
    main()
