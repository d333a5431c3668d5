"""Times the `backtest` command, and watches the memory of each of its processes."""

import contextlib
import resource
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

BACKTEST = Path(sys.executable).parent / "backtest"


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float  # of all its processes
    client_mb: float  # the command's own process, which also holds a local scheduler
    worker_mb: float  # the largest of its children
    said: str  # standard error


def measure(*arguments: object, env: dict[str, str] | None = None, program: Path = BACKTEST) -> Measured:
    """Run the command to its end. Memory is the resident size, sampled ten times a second."""
    peaks: dict[int, int] = {}
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(0.1):
            with contextlib.suppress(psutil.Error):
                for each in [process, *process.children(recursive=True)]:
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)

    with tempfile.TemporaryFile("w+") as errors:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        started = time.perf_counter()
        process = psutil.Popen([program, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=errors, env=env)
        watcher = threading.Thread(target=watch)
        watcher.start()
        process.communicate()
        seconds = time.perf_counter() - started
        ended.set()
        watcher.join()
        errors.seek(0)
        said = errors.read()
    if process.returncode:
        raise SystemExit(f"backtest {arguments[0]} failed:\n{said}")
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return Measured(seconds, cpu, peaks.pop(process.pid, 0) / 1e6, max(peaks.values(), default=0) / 1e6, said)
