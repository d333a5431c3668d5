"""Times `backtest browse` in headless Chromium: the first view, a change of target in each view, and memory.

python -m benchmarks.browse STORE
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.commands import measure
from tests.views.browser import choose, chromium, serving, settle

CHANGES = 5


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
    arguments = parser.parse_args()

    with chromium() as browser:
        started = time.perf_counter()
        with serving(arguments.store) as (url, pid):
            print(f"server ready, first totals read: {time.perf_counter() - started:.1f} s")
            server, page = psutil.Process(pid), browser.new_page(viewport={"width": 1366, "height": 768})

            def timed(action, *given) -> tuple[float, float]:
                cpu, started = sum(server.cpu_times()[:2]), time.perf_counter()
                action(*given)
                settle(page)
                return time.perf_counter() - started, sum(server.cpu_times()[:2]) - cpu

            print("first view, from the page request: {:.2f} s (server CPU {:.2f} s)".format(*timed(page.goto, url)))
            targets = page.locator(".pick-target option").all_inner_texts()[1:]
            step = 0
            for view in arguments.views:
                opened = timed(choose, page, "view", view)[0] if view != "Overview" else 0.0
                changes = []
                for _ in range(CHANGES if len(targets) > 1 else 0):
                    step += 1 + len(targets) // 7  # a new target each time, from another chunk
                    changes.append(timed(choose, page, "target", targets[step % len(targets)]))
                if changes:
                    wall, cpu = zip(*changes, strict=True)
                    print(
                        f"{view}: change of target, median of {CHANGES}: {statistics.median(wall):.2f} s "
                        f"(slowest {max(wall):.2f} s, server CPU {statistics.median(cpu):.2f} s)"
                        + (f"; opening the view {opened:.2f} s" if opened else "")
                    )
            print(f"server's peak memory: {resident_mb(server):.0f} MB")

    with tempfile.TemporaryDirectory() as folder:
        report = measure("report", arguments.store, "--out", out := Path(folder) / "report.html")
        print(f"report: {report.seconds:.1f} s, {report.client_mb:.0f} MB of memory, {out.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
