"""Times `backtest browse` in headless Chromium: the first view, a change of target in each view, and memory.

python -m benchmarks.browse STORE
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.commands import measure
from tests.views.browser import choose, chromium, serving, settle

TIMES = "{:.2f} s (CPU: server {:.2f} s, page {:.2f} s)"


def resident_mb(process: psutil.Process) -> float:
    """The highest resident size so far where the system keeps it, and else the present one."""
    status = Path(f"/proc/{process.pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    peak = [int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")]
    return max([*peak, process.memory_info().rss]) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--views", nargs="+", default=["Overview", "Over time", "Grid", "Pooling space", "Robustness"])
    parser.add_argument("--changes", type=int, default=5)
    parser.add_argument("--no-report", action="store_true")
    arguments = parser.parse_args()

    with chromium() as browser:
        started = time.perf_counter()
        with serving(arguments.store) as (url, pid):
            print(f"server ready, first totals read: {time.perf_counter() - started:.1f} s")
            server, page = psutil.Process(pid), browser.new_page(viewport={"width": 1366, "height": 768})

            meter = page.context.new_cdp_session(page)
            meter.send("Performance.enable", {"timeDomain": "threadTicks"})

            def clocks() -> np.ndarray:
                metrics = {each["name"]: each["value"] for each in meter.send("Performance.getMetrics")["metrics"]}
                return np.array([time.perf_counter(), sum(server.cpu_times()[:2]), metrics["TaskDuration"]])

            def timed(action, *given) -> np.ndarray:
                before = clocks()
                action(*given)
                settle(page)
                return clocks() - before

            print("first view, from the page request:", TIMES.format(*timed(page.goto, url)), flush=True)
            targets = page.locator(".pick-target option").all_inner_texts()[1:]
            step = 0
            for view in arguments.views:
                if view != "Overview":
                    print(f"{view}, opening it:", TIMES.format(*timed(choose, page, "view", view)), flush=True)
                changes = []
                for _ in range(arguments.changes if len(targets) > 1 else 0):
                    step += 1 + len(targets) // 7  # a new target each time, from another chunk
                    changes.append(timed(choose, page, "target", targets[step % len(targets)]))
                if changes:
                    median, each = (
                        TIMES.format(*np.median(changes, axis=0)),
                        [round(change[0], 2) for change in changes],
                    )
                    print(f"{view}, a change of target: median {median}; in turn", *each, flush=True)
            print(f"server's peak memory: {resident_mb(server):.0f} MB")

    if arguments.no_report:
        return
    with tempfile.TemporaryDirectory() as folder:
        report = measure("report", arguments.store, "--out", out := Path(folder) / "report.html")
        print(f"report: {report.seconds:.1f} s, {report.client_mb:.0f} MB of memory, {out.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
